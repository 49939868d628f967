"""A study's finished replications, on disk.

The file is JSON Lines: a header with the format version and the settings, then a line for each
finished block. Lines are only ever appended, so a kill can damage the last line alone.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdpro._errors import InputError
from jaxdpro._files import check_format_version, write_atomically
from jaxdpro._status import named_status, status_name
from jaxdpro.batch.program import Records
from jaxdpro.report.document import plain

CHECKPOINT_FORMAT = 1
_KIND = "jaxdpro checkpoint"


class Checkpoint:
    """Opens the file, or starts it. `blocks` holds each stored block by its first replication."""

    def __init__(self, path: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        self.path = Path(path)
        self.blocks: list[tuple[int, Records]] = []
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise InputError(
                f"Cannot read the checkpoint {str(path)!r}: {error.strerror}."
            ) from error
        if not content:
            header = {
                "kind": _KIND,
                "format_version": CHECKPOINT_FORMAT,
                "settings": plain(settings),
            }
            content = json.dumps(header).encode() + b"\n"
            write_atomically(self.path, content)
        self._length = content.rfind(b"\n") + 1
        first, *lines = content[: self._length].splitlines() or [b""]
        self._check_header(first, plain(settings))
        for number, line in enumerate(lines, 2):
            try:
                self.blocks.append(_read_block(json.loads(line)))
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(
                    f"Line {number} of the checkpoint {str(path)!r} is damaged. Delete that line, "
                    "and its replications will run again."
                ) from error

    def _check_header(self, line: bytes, settings: Mapping[str, Any]) -> None:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("kind") != _KIND:
            raise InputError(
                f"{str(self.path)!r} exists and is not a checkpoint. Choose another path."
            )
        check_format_version(header.get("format_version"), CHECKPOINT_FORMAT, self.path)
        stored = {"test": "spec_test"} | header["settings"]  # the test of a file that names none
        for name in ["test", *sorted(stored.keys() | settings.keys())]:
            if stored.get(name) != settings.get(name):
                raise self.refusal(
                    f"{name} was {stored.get(name)!r} and is now {settings.get(name)!r}"
                )

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint {str(self.path)!r} is of different settings: {difference}. Choose "
            "another path, or delete it to start again."
        )

    def add(self, first: int, rows: Records) -> None:
        names = [status_name(int(status)) for status in rows.statuses]
        line = json.dumps(plain({"first": first, **rows._asdict(), "statuses": names})) + "\n"
        with self.path.open("r+b") as stream:
            stream.truncate(self._length)  # drops what a kill left of an unfinished line
            stream.seek(self._length)
            self._length += stream.write(line.encode())
            stream.flush()
            os.fsync(stream.fileno())


def _read_block(block: Mapping[str, Any]) -> tuple[int, Records]:
    rows = Records(
        np.array(block["pvalues"], float),
        np.array(block["statistics"], float),
        np.array([named_status(name) for name in block["statuses"]], int),
        np.array(block["doubts"], int),
    )
    if len({len(part) for part in rows}) != 1:
        raise ValueError("unequal lengths")
    return int(block["first"]), rows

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

from jaxdpro._errors import InputError, named_status, status_name, warn
from jaxdpro._files import check_format_version, write_atomically
from jaxdpro._options import PLAIN_FAMILIES
from jaxdpro.batch.program import Records
from jaxdpro.batch.study import BLOCK, Block, Runner, Study
from jaxdpro.report.render import plain

CHECKPOINT_FORMAT = 1
_KIND = "jaxdpro checkpoint"
# A stored statistic is the same if it is this close: another machine, or float32, moves it less.
_SAME_STATISTIC = 1e-4
# A stored estimate is the same if it is within this share of its standard error.
_SAME_ESTIMATE = 1e-2
# Rounding in float32 moves a checksum by less than this.
_SAME_CHECKSUM = 1e-6
# Rounding may carry a draw across the statistic in one p-value of a block, and hardly in two.
_UNLIKE_PVALUES = 1


def _header_in(line: bytes) -> dict[str, Any] | None:
    try:
        header = json.loads(line)
    except ValueError:
        return None
    return header if isinstance(header, dict) and header.get("kind") == _KIND else None


def _implied_by(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A file that says nothing of `oblique` was written before that option and `families`."""
    if "oblique" in stored:
        return {}
    is_diagnosis = stored.get("test") == "diagnose"
    return {"oblique": False, **({"families": list(PLAIN_FAMILIES)} if is_diagnosis else {})}


def implied_options(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The options under which an earlier release's checkpoint goes on as it began."""
    try:
        with Path(path).open("rb") as stream:
            header = _header_in(stream.readline())
    except OSError:  # there is none yet, or `Checkpoint` will say why it cannot be read
        return {}
    return {} if header is None else _implied_by(header.get("settings", {}))


class Checkpoint:
    """Opens the file, or starts it. `blocks` are those that it holds."""

    def __init__(self, path: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        self.path = Path(path)
        self.blocks: list[Block] = []
        self._has_failed = False
        settings = {"oblique": None, **settings}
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
            if not line.strip():  # as an editor leaves one, where a damaged line was deleted
                continue
            try:
                self.blocks.append(_read_block(json.loads(line)))
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(
                    f"Line {number} of the checkpoint {str(path)!r} is damaged. Delete that line, "
                    "and its replications will run again."
                ) from error

    def _check_header(self, line: bytes, settings: Mapping[str, Any]) -> None:
        if (header := _header_in(line)) is None:
            raise InputError(
                f"{str(self.path)!r} exists and is not a checkpoint. Choose another path."
            )
        check_format_version(header.get("format_version"), CHECKPOINT_FORMAT, self.path)
        stored = {"test": "spec_test"} | header["settings"]  # the test of a file that names none
        stored |= _implied_by(stored)
        for name in ["test", *sorted(stored.keys() | settings.keys())]:
            if stored.get(name) != settings.get(name):
                raise self._refusal(
                    f"{name} was {stored.get(name)!r} and is now {settings.get(name)!r}"
                )

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint {str(self.path)!r} is of different settings: {difference}. Choose "
            "another path, or delete it to start again."
        )

    def verify(self, run: Runner) -> None:
        """Functions cannot be compared, but what they give can.

        Every block's data are drawn again. The block whose p-values vary most is tested again.
        """
        for first, records, stored in self.blocks:
            if stored is None:
                continue
            (now,) = run(Study.checksums, [(first, len(records.pvalues))])
            for name in sorted(stored.keys() | now.keys()):
                if not abs(stored.get(name, np.inf) - now.get(name, np.inf)) <= _SAME_CHECKSUM:
                    raise self._refusal(f"`sample` now gives other data for `{name}`")
        if not self.blocks:
            return
        first, records, _ = max(self.blocks, key=_distinct_pvalues)
        old = records.of(slice(BLOCK))
        (again,) = run(Study.run_block, [(first, len(old.pvalues), BLOCK)])
        new = again.records
        allowed = _UNLIKE_PVALUES * (len(old.pvalues) == BLOCK)
        same = np.isclose(new.statistics, old.statistics, _SAME_STATISTIC, 0, equal_nan=True)
        unlike = ~np.isclose(new.pvalues, old.pvalues, equal_nan=True)
        if not same.all() or unlike.sum() > allowed or not _has_same_estimates(old, new):
            raise self._refusal("the model or `sample` now gives other results")
        if old.rivals is not None:
            unlike = ~np.isclose(new.rivals, old.rivals, _SAME_STATISTIC, equal_nan=True)
            if (unlike.sum(0) > allowed).any():
                raise self._refusal("a rival now gives other p-values")

    def add(self, block: Block) -> None:
        """A block that cannot be written is no reason to lose the study, so it only warns."""
        names = [status_name(int(status)) for status in block.records.statuses]
        values = {"first": block.first, **block.records._asdict(), "statuses": names}
        line = (json.dumps(plain({**values, "checksums": block.checksums})) + "\n").encode()
        try:
            with self.path.open("r+b") as stream:
                stream.truncate(self._length)  # drops what a kill left of an unfinished line
                stream.seek(self._length)
                stream.write(line)
                stream.flush()
                os.fsync(stream.fileno())
            self._length += len(line)
        except OSError as error:
            message = (
                f"Cannot add to the checkpoint {str(self.path)!r}: {error.strerror}. The study "
                "goes on, but the replications that the file lacks would have to run again."
            )
            warn([] if self._has_failed else [message])
            self._has_failed = True


def _has_same_estimates(old: Records, new: Records) -> bool:
    """A model that is written in other parameters has the same statistics, but other estimates."""
    if old.thetas is None or old.std_errors is None or new.thetas is None:
        return True
    if old.thetas.shape != new.thetas.shape:
        return False
    gaps = np.abs(new.thetas - old.thetas)
    # A parameter that runs off stops anywhere, so only most of the fits must agree.
    return bool((gaps > _SAME_ESTIMATE * old.std_errors).mean(0).max(initial=0) <= 0.5)


def _distinct_pvalues(block: Block) -> int:
    pvalues = np.asarray(block.records.pvalues[:BLOCK])
    return len(np.unique(pvalues[np.isfinite(pvalues)]))


def _read_block(block: Mapping[str, Any]) -> Block:
    rows = Records(
        np.array(block["pvalues"], float),
        np.array(block["statistics"], float),
        np.array([named_status(name) for name in block["statuses"]], int),
        np.array(block["doubts"], int),
        *(np.array(block[name], float) for name in Records._fields[4:] if "thetas" in block),
    )
    is_table = all(part.ndim == 2 for part in rows[4:] if part is not None)
    if len({len(part) for part in rows if part is not None}) != 1 or not is_table:
        raise ValueError("unequal lengths")
    checksums = block.get("checksums")
    if checksums is not None:
        checksums = {name: float(value) for name, value in dict(checksums).items()}
    return Block(int(block["first"]), rows, checksums)

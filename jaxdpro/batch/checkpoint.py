"""A study's finished replications, on disk.

The file is JSON Lines: a header with the format version and the settings, then a line for each
finished block. Lines are only ever appended, so a kill can damage the last line alone.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdpro._errors import InputError, named_status, reasons_with, status_name, warn
from jaxdpro._files import check_format_version, write_atomically
from jaxdpro._options import FIELDS, PLAIN_FAMILIES
from jaxdpro.batch.estimates import ParameterLayout
from jaxdpro.batch.plan import Plan
from jaxdpro.batch.records import NOT_RUN, Records
from jaxdpro.batch.results import BatchResult
from jaxdpro.batch.study import BLOCK, Block, Runner, Study
from jaxdpro.report.render import plain

CHECKPOINT_FORMAT = 1
_KIND = "jaxdpro checkpoint"
# A stored statistic is the same if it is this close: another machine, or float32, moves it less.
_SAME_STATISTIC = 1e-4
# A stored estimate, or its standard error, is the same if it is within this share of that error.
_SAME_ESTIMATE = 1e-2
# Rounding in float32 moves a checksum by less than this.
_SAME_CHECKSUM = 1e-6
# Rounding may carry a draw across the statistic in one p-value of a block, and hardly in two.
_UNLIKE_PVALUES = 1
# What a checkpoint's settings say of the test, beside its options. The rest describe the study.
_OPTIONS = ("test", *FIELDS)
_NOT_RUN = "The study stopped before this replication was run."
_OWN_FAULT = "The model reported a fault of its own."


class Stored(NamedTuple):
    """A checkpoint's content. `length` counts the bytes of its whole lines."""

    header: Mapping[str, Any]
    blocks: list[Block]
    length: int

    @property
    def settings(self) -> dict[str, Any]:
        """With what went without saying before there was a choice of test, or of projection."""
        stored = {"test": "spec_test"} | self.header["settings"]
        if "oblique" in stored:
            return stored
        families = {"families": list(PLAIN_FAMILIES)} if stored["test"] == "diagnose" else {}
        return stored | {"oblique": False} | families


def stored_in(content: bytes, path: Path) -> Stored | None:
    """The checkpoint that a file's bytes hold, or None if they are something else."""
    length = content.rfind(b"\n") + 1
    first, *lines = content[:length].splitlines() or [b""]
    try:
        header = json.loads(first)
    except ValueError:
        return None
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        return None
    check_format_version(header.get("format_version"), CHECKPOINT_FORMAT, path)
    blocks = []
    for number, line in enumerate(lines, 2):
        if not line.strip():  # as an editor leaves one, where a damaged line was deleted
            continue
        try:
            blocks.append(_read_block(json.loads(line)))
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Line {number} of the checkpoint {str(path)!r} is damaged. Delete that line, "
                "and its replications will run again."
            ) from error
    return Stored(header, blocks, length)


def result_of(stored: Stored) -> BatchResult:
    """Every replication that it holds, each in its own place. One that it lacks has failed."""
    blocks = stored.blocks
    settings = stored.settings
    count = max((block.first + len(block.records.pvalues) for block in blocks), default=0)
    widths = [block.records.thetas.shape[1] for block in blocks if block.records.thetas is not None]
    unnamed = [f"theta[{j}]" for j in range(max(widths, default=0))]
    names = stored.header.get("parameters", unnamed)
    rows = Records.blank(count, len(names), len(settings.get("rivals", ())))
    for block in blocks:
        rows.fill(block.first, block.records)
    faults = stored.header.get("faults", ())
    reasons = dict.fromkeys(rows.statuses[rows.statuses != 0].tolist(), _OWN_FAULT)
    reasons |= reasons_with(faults) | {NOT_RUN: _NOT_RUN}
    options = {k: v for k, v in settings.items() if k in _OPTIONS and v is not None}
    facts = {k: v for k, v in settings.items() if k not in _OPTIONS}
    by_key = {key: np.array(at, int) for key, at in stored.header.get("keys", {}).items()}
    layout = ParameterLayout(tuple(names), by_key) if names else None
    return BatchResult(rows, facts, options, reasons, layout)


class Checkpoint:
    """Opens the file of a study that has this plan, or starts it. `blocks` are those it holds."""

    def __init__(
        self, path: str | os.PathLike[str], plan: Plan, options: Mapping[str, Any]
    ) -> None:
        self.path = Path(path)
        self._has_failed = False
        settings = plain({"oblique": None, **plan.facts, **options})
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
                "settings": settings,
                "parameters": plan.parameters.names,
                "keys": plan.parameters.by_key,
                "faults": plan.programs.fit.step.model.fault_messages,
            }
            content = json.dumps(plain(header)).encode() + b"\n"
            write_atomically(self.path, content)
        stored = stored_in(content, self.path)
        if stored is None:
            raise InputError(f"{str(path)!r} exists and is not a checkpoint. Choose another path.")
        self.blocks = stored.blocks
        self._length = stored.length
        lacks_estimates = any(block.records.thetas is None for block in self.blocks)
        if lacks_estimates or "oblique" not in stored.header["settings"]:
            raise self._refusal("an earlier release made it, by another method")
        before = stored.settings
        for name in ["test", *sorted(before.keys() | settings.keys())]:
            if before.get(name) != settings.get(name):
                raise self._refusal(
                    f"it has different settings ({name} was {before.get(name)!r} and is now "
                    f"{settings.get(name)!r})"
                )

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint {str(self.path)!r} cannot be extended: {difference}. It is left as it "
            f"is, and jaxdpro.read_result({str(self.path)!r}) opens what it holds. To run this "
            "study, choose another path."
        )

    def verify(self, run: Runner) -> None:
        """Functions cannot be compared, but what they give can.

        Every block's data are drawn again. The block whose p-values vary most is tested again.
        """
        for first, records, checksums in self.blocks:
            stored = checksums or {}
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
            raise self._refusal("the model, `sample` or the method now gives other results")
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
    before, now = (np.array([own.thetas, own.std_errors]) for own in (old, new))
    if before.shape != now.shape:
        return False
    gaps = np.abs(now - before).max(0)
    then, since = np.nan_to_num(1 / np.array([old.df, new.df]))
    differs = (gaps > _SAME_ESTIMATE * before[1]) | ~np.isclose(then, since, _SAME_ESTIMATE)
    # A parameter that runs off stops anywhere, so only most of the fits must agree.
    return bool(differs.mean(0).max(initial=0) <= 0.5)


def _distinct_pvalues(block: Block) -> int:
    pvalues = np.asarray(block.records.pvalues[:BLOCK])
    return len(np.unique(pvalues[np.isfinite(pvalues)]))


def _read_block(block: Mapping[str, Any]) -> Block:
    rows = Records(
        np.array(block["pvalues"], float),
        np.array(block["statistics"], float),
        np.array([named_status(name) for name in block["statuses"]], int),
        np.array(block["doubts"], int),
        *(np.array(block[name], float) for name in Records._fields[4:7] if "thetas" in block),
    )
    if rows.thetas is not None:  # JSON has null for an infinite df, and 1.1.0 stored none
        rows = rows._replace(df=np.array(block.get("df", rows.thetas * np.nan), float))
    is_table = all(part.ndim == 2 for part in rows[4:] if part is not None)
    if len({len(part) for part in rows if part is not None}) != 1 or not is_table:
        raise ValueError("unequal lengths")
    checksums = block.get("checksums")
    if checksums is not None:
        checksums = {name: float(value) for name, value in dict(checksums).items()}
    return Block(int(block["first"]), rows, checksums)

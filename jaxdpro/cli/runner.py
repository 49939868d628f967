"""Carry out a config, and deliver its findings."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxdpro._errors import InputError
from jaxdpro._files import write_atomically
from jaxdpro.cli.cache import turn_on_cache
from jaxdpro.cli.config import Analysis, Studies, TestKeys

if TYPE_CHECKING:
    from jaxdpro.report.page import Findings

_SAVED = (".json", ".md", ".tex")


class Outputs(NamedTuple):
    as_json: bool
    report: Path | None
    save: list[Path]


def _flush() -> None:
    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        stream.flush()
    with contextlib.suppress(OSError, TypeError, AttributeError):  # C's own buffers, where found
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def _printing_to_standard_error() -> Iterator[None]:
    """Whatever a dependency or the user's code prints, from Python or from C."""
    _flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(original, 1)
        os.close(original)


def _findings(config: Analysis | Studies, base: Path, scheduler: str | None) -> "Findings":
    if isinstance(config, Studies):
        from jaxdpro.cli.studies import run_studies

        return run_studies(config, base, scheduler)
    if scheduler is not None:
        raise InputError("--scheduler is for simulation studies, and this config has none.")
    from jaxdpro.cli.analysis import analyse

    return analyse(config, base)


def _kernel(keys: TestKeys) -> str | None:
    return keys.test_options().get("kernel")


def _code_files(config: Analysis | Studies, base: Path) -> list[Path]:
    """The user's own Python files that the config names."""
    from jaxdpro.cli.loading import file_of

    if isinstance(config, Analysis):
        names = [
            name
            for keys in config.models
            for name in (keys.model, keys.outcome_model, _kernel(keys))
        ]
    else:
        names = [
            name
            for study in config.studies
            for name in (
                *study.designs,
                *study.rivals.values(),
                *map(_kernel, [study, *study.options]),
            )
        ]
    return [file for name in names if (file := file_of(name, base))]


def _data_files(config: Analysis | Studies, base: Path) -> list[Path]:
    if isinstance(config, Analysis):
        return [base / config.data] if config.data else []
    return list((base / config.checkpoint).glob("*.jsonl")) if config.checkpoint else []


def _check_targets(targets: list[Path], inputs: list[Path]) -> None:
    """Before any work is done, so that none is lost."""
    for place, target in enumerate(targets):
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise InputError(
                f"{str(target)!r} is an input, and is not written over. Choose another name."
            )
        if target.resolve() in [earlier.resolve() for earlier in targets[:place]]:
            raise InputError(f"Two outputs would be written to {str(target)!r}.")
        folder = next(parent for parent in target.resolve().parents if parent.exists())
        if (target.exists() and not target.is_file()) or not (
            folder.is_dir() and os.access(folder, os.W_OK)
        ):
            raise InputError(
                f"Cannot write {str(target)!r}: it is not a file in a writable folder."
            )


def run(
    config: Analysis | Studies,
    base: Path,
    inputs: list[Path],
    outputs: Outputs,
    scheduler: str | None = None,
) -> None:
    """Paths in the config are relative to `base`; those in `outputs` are not."""
    report = outputs.report or (base / config.report if config.report else None)
    saved = [*outputs.save, *(base / name for name in config.save)]
    for path in saved:
        if path.suffix not in _SAVED:
            raise InputError(
                f"Cannot save to {str(path)!r}: its name must end in .json, .md or .tex."
            )
    code = _code_files(config, base)
    _check_targets([*saved, *filter(None, [report])], [*inputs, *code, *_data_files(config, base)])
    if not code:  # the program of a user's function holds whatever data that closes over
        turn_on_cache()
    aside = _printing_to_standard_error if outputs.as_json else contextlib.nullcontext
    with aside():
        findings = _findings(config, base, scheduler)
    writers = dict(zip(_SAVED, (findings.json, findings.markdown, findings.latex), strict=True))
    # A closed pipe must not cost the files, nor a full disk the printed results.
    try:
        with aside():
            for path in saved:
                write_atomically(path, writers[path.suffix]())
            if report is not None:
                write_atomically(report, findings.html())
    finally:
        print(findings.json() if outputs.as_json else findings.text(), flush=True)

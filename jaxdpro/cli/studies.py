"""Run a config's simulation studies: designs × n × d × options."""

import hashlib
import itertools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count, warn
from jaxdpro.batch.results import BatchResult
from jaxdpro.batch.settings import read_settings
from jaxdpro.batch.simulation import simulate
from jaxdpro.batch.study import connected
from jaxdpro.cli import loading
from jaxdpro.cli.config import Studies
from jaxdpro.report.page import Findings, Part
from jaxdpro.report.render import Document, Table
from jaxdpro.report.summary import values_of


class _Cell(NamedTuple):
    design: str
    n: int
    d: int
    reps: int
    options: dict[str, Any]
    variant: str  # the options that set it apart from its neighbours

    @property
    def name(self) -> str:
        return self.design.rpartition(":")[2]

    @property
    def label(self) -> str:
        return f"{self.name} {self.n}×{self.d} {self.variant}".strip()


def _cells(config: Studies) -> Iterator[_Cell]:
    for study in config.studies:
        for design, n, d, own in itertools.product(study.designs, study.n, study.d, study.options):
            check_count("n", n, 2, _limits.REPLICATIONS)
            check_count("d", d, 1, _limits.MODEL_COLUMNS)
            variant = ", ".join(f"{name}={value}" for name, value in own.test_options().items())
            yield _Cell(
                design, n, d, study.reps, study.test_options() | own.test_options(), variant
            )


def _arguments(cell: _Cell, base: Path) -> tuple[Any, Any, dict[str, Any]]:
    made = loading.call(cell.design, loading.load(cell.design, base), cell.n, cell.d)
    if not isinstance(made, tuple) or len(made) not in (2, 3):
        raise InputError(
            f"{cell.design!r} must return (model, sample), or (model, sample, options)."
        )
    options = {**(made[2] if len(made) == 3 else {}), **loading.with_kernel(cell.options, base)}
    read_settings(made[0], options)
    return made[0], made[1], options


def _checkpoint(cell: _Cell, folder: Path) -> Path:
    """Named without the shared options, so that changing one of those is refused, not ignored."""
    digest = hashlib.sha256(json.dumps([cell.design, cell.variant]).encode()).hexdigest()[:8]
    return folder / f"{cell.name}-{cell.n}-{cell.d}-{digest}.jsonl"


def run_studies(config: Studies, base: Path, scheduler: str | None) -> Findings:
    cells = list(_cells(config))
    arguments = [_arguments(cell, base) for cell in cells]
    results: list[BatchResult] = []
    notes: list[str] = []
    with connected(scheduler) as client:
        for cell, (model, sample, options) in zip(cells, arguments, strict=True):
            path = (
                None if config.checkpoint is None else _checkpoint(cell, base / config.checkpoint)
            )
            with warnings.catch_warnings(record=True):
                results.append(
                    simulate(
                        model, sample, reps=cell.reps, client=client, checkpoint=path, **options
                    )
                )
            notes += (own := [f"{cell.label}: {note}" for note in values_of(results[-1])["notes"]])
            warn(own)
    table = pd.DataFrame(
        {
            "design": cell.name,
            "n": cell.n,
            "d": cell.d,
            "options": cell.variant,
            "reps": cell.reps,
            "failed": int(result.failed.sum()),
            "rejection_rate": result.rejection_rate(),
            "std_error": round(result.standard_error(), 4),
        }
        for cell, result in zip(cells, results, strict=True)
    )

    def plot() -> Any:
        from jaxdpro.report.figures import rejection_rates

        rates, errors = table[["rejection_rate", "std_error"]].to_numpy().T
        return rejection_rates([cell.label for cell in cells], rates, errors)

    first, *others = (values_of(result)["options"] for result in results)
    common = {k: v for k, v in first.items() if all(other.get(k) == v for other in others)}
    caption = "Rejection rates at the 5% level, with Monte Carlo standard errors"
    document = Document(
        "Simulation study", tables=[Table(caption, table)], options=common, notes=notes
    )
    stored = [
        row | values_of(result)
        for row, result in zip(table.to_dict("records"), results, strict=True)
    ]
    return Findings(
        config.title or "Simulation study", Part(document, [plot]), [], {"studies": stored}
    )

"""Run a config's simulation studies, as one grid: designs × n × d × options × their own keys."""

import dataclasses
import functools
import hashlib
import json
from pathlib import Path
from typing import Any

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count
from jaxdpro.batch.grid import simulate_grid
from jaxdpro.batch.study import connected
from jaxdpro.cli import loading
from jaxdpro.cli.config import Studies, StudyKeys
from jaxdpro.report.page import Findings, Part
from jaxdpro.report.summary import document_of, values_of

_OWN_KEYS = ("design", "n", "d", "options")


@dataclasses.dataclass(frozen=True)
class _Variant:
    """A study under one entry of its `options`, which is shown as what sets it apart."""

    study: StudyKeys
    own: dict[str, Any]

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.own.items())


def _name_of(design: str) -> str:
    return design.rpartition(":")[2]


def _grid_of(study: StudyKeys) -> dict[str, Any]:
    for key in study.grid.keys() & set(_OWN_KEYS):
        raise InputError(f"In the config, {key!r} cannot be a key of `grid`.")
    by_name = {_name_of(design): design for design in study.designs}
    return {
        "design": by_name if len(by_name) == len(study.designs) else study.designs,
        "n": study.n,
        "d": study.d,
        "options": [_Variant(study, own.test_options()) for own in study.options],
        **study.grid,
    }


def _design(
    base: Path, folder: str | None, /, design: str, n: int, d: int, options: _Variant, **own: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """A cell's model, sample and keywords. The config's keys replace the design's own."""
    check_count("n", n, 2, _limits.REPLICATIONS)
    check_count("d", d, 1, _limits.MODEL_COLUMNS)
    made = loading.call(design, loading.load(design, base), n, d, **own)
    if not isinstance(made, tuple) or len(made) not in (2, 3):
        raise InputError(f"{design!r} must return (model, sample), or (model, sample, options).")
    study = options.study
    rivals = {name: loading.load(reference, base) for name, reference in study.rivals.items()}
    given: dict[str, Any] = {"reps": study.reps, "null": study.null, "truth": study.truth}
    given["rivals"] = rivals or None
    if folder is not None:
        # It is named without the shared options, so that changing one is refused, not ignored.
        known_by = [design, str(options), *sorted(own.items())]
        digest = hashlib.sha256(json.dumps(known_by).encode()).hexdigest()[:8]
        given["checkpoint"] = base / folder / f"{_name_of(design)}-{n}-{d}-{digest}.jsonl"
    keywords = dict(made[2] if len(made) == 3 else {})
    keywords |= loading.with_kernel(study.test_options() | options.own, base)
    return made[0], made[1], keywords | {k: v for k, v in given.items() if v is not None}


def run_studies(config: Studies, base: Path, scheduler: str | None) -> Findings:
    design = functools.partial(_design, base, config.checkpoint)
    grids = list(map(_grid_of, config.studies))
    with connected(scheduler) as client:
        found = simulate_grid(design, grids, reps=config.studies[0].reps, client=client)
    table = found.table.round({"std_error": 4})
    stored = [
        row | values_of(result)
        for row, result in zip(table.to_dict("records"), found.results, strict=True)
    ]
    part = Part(document_of(found), [found.plot])
    return Findings(config.title or "Simulation study", part, [], {"studies": stored})

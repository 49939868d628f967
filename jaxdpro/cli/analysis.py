"""Read an analysis's data, work through its models, and sum them up."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdpro import datasets
from jaxdpro._errors import FitError, InputError, check_choice, listed, warn
from jaxdpro.cli.chapters import Chapter, chapters_of
from jaxdpro.cli.config import Analysis
from jaxdpro.cli.jobs import checked_job
from jaxdpro.data.files import read_data
from jaxdpro.data.filters import filter_rows
from jaxdpro.inference.scheduling import shared_kernels
from jaxdpro.report.document import Document, Table
from jaxdpro.report.page import Findings, Part
from jaxdpro.report.render import show, show_pvalue

_COLUMNS = ["model", "rows", "verdict", "p-value", "test alone", "misfit", "at least"]
_COLUMNS += ["contrast", "effect", "95% interval"]
_OF_DIAGNOSED = (
    "A diagnosed model's verdict and p-value are those of its diagnosis. Beside them is the "
    "p-value of the double-projection test alone."
)
_OF_REFINED = (
    "A refined model's verdict is that of its diagnosis: on the rows that were searched, or on "
    "those held out."
)


def _read_frame(config: Analysis, base: Path) -> tuple[pd.DataFrame, list[str]]:
    if (config.data is None) == (config.dataset is None):
        raise InputError(
            "The config needs either `data`, a file, or `dataset`, a bundled data set."
        )
    with warnings.catch_warnings(record=True) as caught:
        if config.data is not None:
            how = config.model_dump(include={"delimiter", "decimal", "encoding", "sheet"})
            frame = read_data(base / config.data, **how)
        else:
            check_choice("dataset", config.dataset, datasets.__all__)
            frame = getattr(datasets, str(config.dataset))()
    notes = [str(warning.message) for warning in caught]
    warn(notes)
    if config.filter is not None:
        frame, note = filter_rows(frame, config.filter)
        notes.append(note)
    return frame, notes


def _effect_cells(effect: dict[str, float]) -> dict[str, str]:
    """To the second digit of the standard error."""
    places = max(1 - int(np.floor(np.log10(effect["std_error"] or 1))), 0)
    estimate, lower, upper = (f"{effect[k]:,.{places}f}" for k in ("estimate", "lower", "upper"))
    return {"effect": estimate, "95% interval": f"{lower} to {upper}"}


def _summary(chapters: list[Chapter], source: str, notes: list[str]) -> Document:
    """A row for each model, and one more for each further contrast."""
    rows, estimands = [], {}  # type: ignore[var-annotated]
    for chapter in chapters:
        own = {"model": chapter.name, **chapter.row}
        if "pvalue" in own:
            own |= {"rows": show(own["rows"]), "p-value": show_pvalue(own["pvalue"])}
        effects = own["effects"].to_dict("records") if "effects" in own else []
        first, *rest = [effect | _effect_cells(effect) for effect in effects] or [{}]
        rows += [own | first, *rest]
        if effects:
            estimands.setdefault(own["estimand"], []).append(chapter.name)
    table = pd.DataFrame(rows).reindex(columns=_COLUMNS).dropna(axis=1, how="all").fillna("")
    said = [
        f"The effect{f' of {listed(names)}' * (len(estimands) > 1)} is the {estimand}."
        for estimand, names in estimands.items()
    ]
    if "test alone" in table:
        said.append(_OF_DIAGNOSED)
    if any("refined" in chapter.values for chapter in chapters):
        said.append(_OF_REFINED)
    tables = [Table("Specification tests at the 5% level", table)]
    return Document("Summary", "", {"data": source}, tables, notes=[*said, *notes])


def analyse(config: Analysis, base: Path) -> Findings:
    frame, notes = _read_frame(config, base)
    jobs = [checked_job(keys, frame, base) for keys in config.models]
    chapters, results = [], []
    with shared_kernels():
        for job in jobs:
            try:
                own = chapters_of(job, frame)
            except (InputError, FitError) as error:
                raise type(error)(f"{job.name}: {error}" if len(jobs) > 1 else error) from error
            chapters += own
            results.append({"name": job.name, **own[0].values})
    source = config.dataset or Path(str(config.data)).name
    return Findings(
        config.title or f"Specification tests on {source}",
        Part(_summary(chapters, source, notes)),
        [(chapter.name, chapter.parts) for chapter in chapters],
        {"data": source, "filter": config.filter, "notes": notes, "results": results},
    )

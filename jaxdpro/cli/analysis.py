"""Fit, test and weigh each model of an analysis."""

import dataclasses
import functools
import warnings
from pathlib import Path
from typing import Any, cast

import pandas as pd

from jaxdpro import datasets
from jaxdpro._errors import FitError, InputError, check_choice, warn
from jaxdpro._options import LEVEL, Estimand, Options, check_draws, choices
from jaxdpro.batch.groups import spec_test_by
from jaxdpro.cli import loading
from jaxdpro.cli.config import Analysis, ModelKeys
from jaxdpro.data import frames, parsing
from jaxdpro.data.files import read_data
from jaxdpro.data.filters import filter_rows
from jaxdpro.fitting.fit import fit
from jaxdpro.inference.diagnosis import diagnose
from jaxdpro.inference.effects import treatment_effects
from jaxdpro.inference.scheduling import shared_kernels
from jaxdpro.inference.specification import spec_test
from jaxdpro.models.base import Model
from jaxdpro.models.contract import name_of
from jaxdpro.report.document import Document, Table
from jaxdpro.report.page import Findings, Part
from jaxdpro.report.summary import document_of, values_of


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


def _penalty(text: str | None) -> Any:
    name, _, strength = (text or "").partition(":")
    try:
        return (name, float(strength)) if strength else text
    except ValueError as error:
        raise InputError(f"The penalty {text!r} must be like ridge:0.01 or lasso:0.01.") from error


@dataclasses.dataclass(frozen=True)
class _Job:
    keys: ModelKeys
    model: Model
    of_fit: dict[str, Any]
    of_test: dict[str, Any]

    @property
    def name(self) -> str:
        return self.keys.name or self.keys.model


def _checked_job(keys: ModelKeys, frame: pd.DataFrame, base: Path) -> _Job:
    """Find every slip that can be found before the first model is fitted."""
    settings = keys.model_dump(include={"distribution", "lower", "upper"}, exclude_defaults=True)
    model = loading.read_model(keys.model, keys.tau, base, **settings)
    options = loading.with_kernel(keys.test_options(), base)
    Options(**options)
    check_draws(keys.effects_n_boot, 0)
    check_choice("estimand", keys.estimand, choices(Estimand))
    used = parsing.parse(keys.formula, frame).columns
    for name in filter(None, (keys.weights, keys.clusters, keys.outcome)):
        frames.column(frame, name)
    if keys.outcome and frames.find(frame, keys.outcome) in used:
        raise InputError(f"The outcome {keys.outcome!r} is also in the formula. Take it out.")
    if keys.by and (keys.diagnose or keys.outcome or keys.marginal_effects):
        raise InputError(
            "`by` runs the test alone. Leave out `diagnose`, `outcome` and `marginal_effects`, or "
            "use `filter`."
        )
    of_fit = keys.model_dump(include={"weights", "clusters", "order"}) | {
        "penalty": _penalty(keys.penalty)
    }
    return _Job(keys, model, of_fit, {**options, "condition_on": keys.condition_on})


def _by_group(job: _Job, frame: pd.DataFrame) -> tuple[list[Part], dict[str, Any], dict[str, Any]]:
    table = spec_test_by(
        job.model, job.keys.formula, frame, job.keys.by or [], **job.of_fit, **job.of_test
    )
    if table["pvalue"].isna().all():
        raise InputError(f"No group could be tested. In the first: {table['reason'].iloc[0]}")
    options = Options.among(job.of_test).in_force()
    groups = (
        table.iloc[:, : table.columns.get_loc("n")]
        .astype(str)
        .fillna("missing")
        .agg(", ".join, axis=1)
    )
    remarks = table["reason"].fillna(table["notes"])
    rejected = int((table["adjusted_pvalue"] <= LEVEL).sum())
    document = Document(
        "Specification tests by group",
        f"After Holm's adjustment the model is rejected at the 5% level in {rejected:,} of "
        f"{table['pvalue'].count():,} groups. Not rejecting is no proof of the specification.",
        {"model": name_of(job.model), "formula": job.keys.formula},
        [Table("Groups", table.drop(columns=["reason", "notes"]))],
        options,
        [f"{group}: {text}" for group, text in zip(groups, remarks, strict=True) if pd.notna(text)],
    )
    return [Part(document)], {"groups": table, "options": options}, {"groups rejected": rejected}


def _whole(job: _Job, frame: pd.DataFrame) -> tuple[list[Part], dict[str, Any], dict[str, Any]]:
    """The parts to show, the values to store, and the model's row in the comparison."""
    keys = job.keys
    fitted = fit(job.model, keys.formula, frame, **job.of_fit)
    test = spec_test(fitted, **job.of_test)
    parts = [Part(document_of(fitted)), Part(document_of(test), [test.plot])]
    values = {**values_of(test), "fit": values_of(fitted)}
    row: dict[str, Any] = {
        "rows": fitted.n,
        "log-likelihood": fitted.loglik,
        "statistic": test.statistic,
        "pvalue": test.pvalue,
    }
    row["at 5%"] = "rejected" if test.pvalue <= LEVEL else "not rejected"
    if keys.marginal_effects:
        with warnings.catch_warnings(record=True) as caught:
            values["marginal_effects"] = margins = fitted.marginal_effects().reset_index()
        warn(notes := [str(warning.message) for warning in caught])
        table = Table("Average effects on the prediction, with 95% intervals", margins)
        parts.insert(1, Part(Document("Marginal effects", tables=[table], notes=notes)))
    if keys.diagnose:
        diagnosis = diagnose(fitted, **{k: v for k, v in job.of_test.items() if k != "kernel"})
        parts.append(Part(document_of(diagnosis), [diagnosis.plot]))
        values["diagnosis"], row["diagnosis pvalue"] = values_of(diagnosis), diagnosis.pvalue
    if keys.outcome is not None:
        effects = treatment_effects(
            fitted,
            keys.outcome,
            estimand=cast(Estimand, keys.estimand),
            n_boot=keys.effects_n_boot,
            seed=Options.among(job.of_test).seed,
            reference=keys.reference,
            tau=keys.tau,
        )
        plots = [functools.partial(effects.plot, kind) for kind in ("overlap", "balance")]
        parts.append(Part(document_of(effects), plots))
        values["effects"] = values_of(effects)
    return parts, values, row


def analyse(config: Analysis, base: Path) -> Findings:
    frame, notes = _read_frame(config, base)
    jobs = [_checked_job(keys, frame, base) for keys in config.models]
    chapters, results, rows = [], [], []
    with shared_kernels():
        for job in jobs:
            try:
                parts, values, row = (_by_group if job.keys.by else _whole)(job, frame)
            except (InputError, FitError) as error:
                raise type(error)(f"{job.name}: {error}" if len(jobs) > 1 else error) from error
            chapters.append((job.name, parts))
            results.append({"name": job.name, **values})
            rows.append({"model": job.name, **row})
    tables = [Table("Specification tests", pd.DataFrame(rows))]
    effects = [
        result["effects"]["table"].assign(model=result["name"]).set_index("model").reset_index()
        for result in results
        if "effects" in result
    ]
    if effects:
        tables.append(Table("Treatment effects, with 95% percentile intervals", pd.concat(effects)))
    source = config.dataset or Path(str(config.data)).name
    summary = Document("Summary", facts={"data": source}, tables=tables, notes=notes)
    stored = {"data": source, "filter": config.filter, "notes": notes, "results": results}
    return Findings(
        config.title or f"Specification tests on {source}", Part(summary), chapters, stored
    )

"""An analysis: read its data, make a chapter for each model, and sum them up."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from jaxdpro import datasets
from jaxdpro._errors import FitError, InputError, check_choice, warn
from jaxdpro._options import LEVEL, Options
from jaxdpro.adapters.predictions import fit_predictions
from jaxdpro.batch.groups import spec_test_by
from jaxdpro.cli.chapters import Chapter, answers_of, side_by_side
from jaxdpro.cli.config import Analysis
from jaxdpro.cli.jobs import Job, check_first_steps, checked_job
from jaxdpro.core.kernels.base import shared_kernels
from jaxdpro.data import frames
from jaxdpro.data.design import Design, make_design
from jaxdpro.data.formula.filters import filter_rows
from jaxdpro.data.rows import Rows, frame_rows
from jaxdpro.fitting.fit import Fit, fit, inside
from jaxdpro.inference.confidence.result import confidence_set
from jaxdpro.inference.diagnosis.result import diagnose
from jaxdpro.inference.effects.result import AS_SCALE, treatment_effects
from jaxdpro.inference.effects.shift import effect_shift, shift_in_words, shift_on_the_margin
from jaxdpro.inference.equivalence.result import equivalence_test, in_words
from jaxdpro.inference.misfit.result import misfit
from jaxdpro.inference.refinement.result import Refinement, refine
from jaxdpro.inference.specification import spec_test, verdict
from jaxdpro.inference.targets import rounded
from jaxdpro.io.files import read_data
from jaxdpro.models.base import name_of
from jaxdpro.models.families.treatments import Logit
from jaxdpro.report.guide import AFTER_A_SEARCH
from jaxdpro.report.page import Findings, Part
from jaxdpro.report.render import Document, Table, show_pvalue
from jaxdpro.report.summary import document_of, values_of


def _without_verdict(part: Part, sentence: str) -> Part:
    """A chapter has one verdict, so its other tests give only their p-values."""
    return part._replace(document=dataclasses.replace(part.document, verdict=sentence))


def _by_group(job: Job, frame: pd.DataFrame | Rows, first_step: Fit | None) -> Chapter:
    options = {**job.of_fit, **job.of_test, "first_step": first_step}
    table = spec_test_by(job.model, job.keys.formula, frame, job.keys.by or [], **options)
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
    row = {"verdict": f"rejected in {rejected:,} of {table['pvalue'].count():,} groups"}
    return Chapter(job.name, [Part(document)], {"groups": table, "options": options}, row)


def _fitted(job: Job, frame: pd.DataFrame | Rows, first_step: Fit | None) -> Fit:
    keys = job.keys
    if keys.predicted is None:
        return fit(job.model, keys.formula, frame, **job.of_fit, first_step=first_step)
    of_dependence = {"clusters", "strata", "serial", "time", "location", "reach", "latlon"}
    sampling = keys.model_dump(include={"weights", "order", *of_dependence})

    def read(discrete: bool | None) -> Design:
        return make_design(keys.formula, frame, None, None, discrete=discrete, **sampling)

    return fit_predictions(read, keys.predicted, keys.folds)


@contextlib.contextmanager
def _given_unasked(chapter: Chapter, title: str, what: str) -> Iterator[None]:
    """A part that nobody asked for must not end the run, so its failure becomes a note."""
    try:
        yield
    except (InputError, FitError) as error:
        notes = [f"There is no estimate of {what}: {error}"]
        warn(notes)
        chapter.parts.append(Part(Document(title, notes=notes)))


def _add_misfit(chapter: Chapter, job: Job, fitted: Fit) -> None:
    with _given_unasked(chapter, "Size of the misfit", "the misfit"):
        options = {name: job.of_diagnosis()[name] for name in ("condition_on", "families")}
        found = misfit(fitted, seed=job.seed, **options)
        chapter.add("misfit", found, found.plot)
        size = rounded(found.estimate) if found.estimate else "none found"
        chapter.row |= {"misfit": size, "at least": rounded(found.lower)}


def _add_equivalence(chapter: Chapter, job: Job, fitted: Fit) -> None:
    """With a margin or a share it was asked for, and its failure is an error."""
    chosen = job.keys.model_dump(include={"margin", "share"}, exclude_defaults=True)
    unasked = _given_unasked(chapter, "Largest error in a subgroup", "the largest error")
    with contextlib.nullcontext() if chosen else unasked:
        condition_on = job.of_test["condition_on"]
        found = equivalence_test(fitted, **chosen, condition_on=condition_on, seed=job.seed)
        chapter.add("equivalence", found, found.plot)
        chapter.row["bounds"] = in_words(found, with_place=False)


def _add_marginal_effects(chapter: Chapter, fitted: Fit) -> None:
    with warnings.catch_warnings(record=True) as caught:
        effects = fitted.marginal_effects()
    chapter.values["marginal_effects"] = frame = effects.reset_index()
    notes = [str(warning.message) for warning in caught]
    warn(notes)
    on = effects.columns.name or "the prediction"
    table = Table(f"Average effects on {on}, with 95% intervals", frame)
    chapter.parts.append(Part(Document("Marginal effects", tables=[table], notes=notes)))


def _censoring(job: Job, fitted: Fit) -> Fit | None:
    """A logit for whether the outcome is seen, on the score's rows. It needs no left side."""
    formula = job.keys.censoring
    if formula is None:
        return None
    rows = inside(fitted).design.rows
    rows = rows.keeping(~rows.is_repeat)
    frame = cast(pd.DataFrame, rows.frame)
    if "~" not in formula:
        seen = "seen"
        while seen in frame:
            seen += "_"
        frame = frame.assign(**{seen: frames.column(frame, str(job.keys.outcome)).notna()})
        formula = f"{seen} ~ {formula}"
    try:
        sampling = job.keys.model_dump(include={"weights", "clusters", "strata", "counts"})
        return fit(Logit(), formula, dataclasses.replace(rows, frame=frame), **sampling)
    except (InputError, FitError) as error:
        raise type(error)(f"In `censoring`: {error}") from error


def _add_effects(chapter: Chapter, job: Job, fitted: Fit) -> None:
    keys = job.keys
    shared = keys.model_dump(include={"estimand", "reference", "trim", "scale"})
    shared |= {
        "n_boot": keys.effects_n_boot,
        "seed": job.seed,
        "censoring": _censoring(job, fitted),
    }
    effects = treatment_effects(
        fitted, keys.outcome, tau=keys.tau, outcome_model=job.outcome_model, **shared
    )
    plots = [functools.partial(effects.plot, kind) for kind in ("overlap", "balance")]
    chapter.add("effects", effects, *plots)
    how = [f"{keys.estimand.upper()} on {keys.outcome}{AS_SCALE[keys.scale]}"]
    if job.outcome_model is not None:
        how.append("doubly robust")
    if keys.censoring is not None:
        how.append("weighted for censoring")
    if keys.trim is not None:
        how.append(f"{effects.n_trimmed:,} rows trimmed")
    table = effects.table.reset_index()
    # A doubly robust effect has been corrected already, and a quantile has no outcome model.
    if keys.shift and job.outcome_model is None and keys.estimand != "qte":
        with _given_unasked(chapter, "Shift of the effect", "the shift"):
            shift = effect_shift(fitted, keys.outcome, margin=keys.shift_margin, **shared)
            chapter.add("shift", shift)
            chapter.row["shift on the margin"] = shift_on_the_margin(shift)
            table["moved by misfit"] = list(map(shift_in_words, shift.table.to_dict("records")))
    chapter.row |= {"effects": table, "estimand": ", ".join(how)}


def _add_confidence_sets(chapter: Chapter, job: Job, fitted: Fit) -> None:
    names = job.keys.confidence_set or []
    for name in [names] if isinstance(names, str) else names:
        found = confidence_set(fitted, name, **job.of_test)
        chapter.parts.append(Part(document_of(found), [found.plot], "confidence"))
        chapter.values.setdefault("confidence_sets", []).append(values_of(found))


_ON_COVARIATES = " Its kernel is on the covariates, and this test's is on the fitted values."


def _whole(name: str, job: Job, fitted: Fit) -> Chapter:
    """The verdict comes first: the diagnosis's if there is one, which allows for all that it tries.

    A learner is never exactly right, so its misfit comes even before that.
    """
    keys = job.keys
    chapter = Chapter(name)
    test = spec_test(fitted, **job.of_test)
    chapter.values = values_of(test)
    chapter.row = {"rows": fitted.n}
    of_test = Part(document_of(test), [test.plot], "test")
    if keys.diagnose or keys.refine:  # a refinement starts from one, and must not contradict this
        diagnosis = diagnose(fitted, **job.of_diagnosis())
        chapter.add("diagnosis", diagnosis, diagnosis.plot)
        chapter.judge(diagnosis.pvalue, job.n_boot, "diagnosis")
        chapter.row["test alone"] = alone = show_pvalue(test.pvalue)
        of_test = _without_verdict(
            of_test,
            f"This test alone has the p-value {alone}. The verdict is that of the diagnosis, which "
            "looks in more directions and allows for them all."
            + (_ON_COVARIATES if job.tests_fitted_values else ""),
        )
    else:
        chapter.judge(test.pvalue, job.n_boot, "test")
    chapter.parts.append(of_test)
    if keys.equivalence:
        _add_equivalence(chapter, job, fitted)
    if keys.misfit:
        _add_misfit(chapter, job, fitted)
        if keys.predicted is not None:
            chapter.parts.insert(0, chapter.parts.pop())
    chapter.add("fit", fitted)
    _add_confidence_sets(chapter, job, fitted)
    if keys.marginal_effects:
        _add_marginal_effects(chapter, fitted)
    if keys.outcome is not None:
        _add_effects(chapter, job, fitted)
    return chapter


def _refined(job: Job, fitted: Fit, found: Refinement) -> Chapter:
    """The chapter of a refined model.

    Its verdict is the refinement's own, since its tests on all rows follow a search.
    """
    design = inside(fitted).design  # so that both are judged on the same columns
    own = pd.DataFrame(design.x[:, design.exogenous], design.rows.labels, design.exogenous_columns)
    columns = job.keys.condition_on or own
    job = dataclasses.replace(
        job,
        keys=job.keys.model_copy(update={"confidence_set": None}),  # no set holds after a search
        of_test=job.of_test | ({} if job.tests_fitted_values else {"condition_on": columns}),
    )
    chapter = _whole(f"{job.name}, refined", job, found.fit)
    rows = "held out" if job.keys.holdout else "searched"
    chapter.judge(found.pvalue, job.n_boot, f"diagnosis, on the rows {rows}")
    chapter.row["verdict"] += f" ({rows})"
    for place, part in enumerate(chapter.parts):
        if part.kind in ("test", "misfit", "equivalence", "diagnosis"):
            title = f"{part.document.title}, after a search"
            notes = part.document.notes
            marked = dataclasses.replace(part.document, title=title, notes=[*notes, AFTER_A_SEARCH])
            part = part._replace(document=marked)
            is_test = part.kind in ("test", "diagnosis")
            chapter.parts[place] = _without_verdict(part, "") if is_test else part
    sentence = f"On the rows {rows}, the diagnosis of the refined model gives no p-value."
    if pd.notna(found.pvalue):
        sentence = verdict(f"On the rows {rows}, the refined model", found.pvalue, job.n_boot)
    chapter.parts.insert(0, Part(Document("Verdict", sentence)))
    return chapter


def chapters_of(job: Job, frame: pd.DataFrame | Rows, fits: dict[str | None, Fit]) -> list[Chapter]:
    """The model's own; and its refinement's, whose values are stored within the first's.

    Its fit is left in `fits`, where a later model may find its first step.
    """
    first_step = fits.get(job.keys.first_step)
    if job.keys.by:
        return [_by_group(job, frame, first_step)]
    fitted = fits[job.name] = _fitted(job, frame, first_step)
    chapter = _whole(job.name, job, fitted)
    if not job.keys.refine:
        return [chapter]
    limits = job.keys.model_dump(include={"max_terms", "holdout"})
    found = refine(fitted, **limits, **job.of_diagnosis("condition_on"))
    chapter.add("refinement", found)
    if found.steps.empty:
        return [chapter]
    refined = _refined(job, fitted, found)
    chapter.values["refined"] = refined.values
    return [chapter, refined]


def _read_frame(config: Analysis, base: Path) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """All the data, which rows the filter keeps, and notes."""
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
    if config.filter is None:
        return frame, np.ones(len(frame), bool), notes
    keep, note = filter_rows(frame, config.filter)
    return frame, keep, [*notes, note]


def analyse(config: Analysis, base: Path) -> Findings:
    whole, keep, notes = _read_frame(config, base)
    frame = whole if keep.all() else whole[keep]
    jobs = [checked_job(keys, frame, base) for keys in config.models]
    check_first_steps(jobs)
    fits: dict[str | None, Fit] = {}
    chapters = []
    results = []
    with shared_kernels():
        for job in jobs:
            is_subpopulation = job.keys.strata is not None and not keep.all()
            data = frame_rows(whole).keeping(keep) if is_subpopulation else frame
            try:
                own = chapters_of(job, data, fits)
            except (InputError, FitError) as error:
                raise type(error)(f"{job.name}: {error}" if len(jobs) > 1 else error) from error
            chapters += own
            results.append({"name": job.name, **own[0].values})
    source = config.dataset or Path(str(config.data)).name
    return Findings(
        config.title or f"Specification tests on {source}",
        Part(side_by_side(chapters, source, notes)),
        [(chapter.name, chapter.parts) for chapter in chapters],
        {"data": source, "filter": config.filter, "notes": notes, "results": results},
        list(map(answers_of, chapters)),
    )

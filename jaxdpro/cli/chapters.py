"""All that is asked of one model: its parts of the report, its stored values, its summary."""

import dataclasses
import functools
import warnings
from typing import Any, cast

import pandas as pd

from jaxdpro._errors import InputError, warn
from jaxdpro._options import LEVEL, Estimand, Options
from jaxdpro.batch.groups import spec_test_by
from jaxdpro.cli.jobs import Job
from jaxdpro.data.design import Design, make_design
from jaxdpro.fitting.fit import fit
from jaxdpro.fitting.from_predictions import fit_predictions
from jaxdpro.fitting.result import Fit, inside
from jaxdpro.inference.diagnosis import diagnose
from jaxdpro.inference.effects import treatment_effects
from jaxdpro.inference.misfit.result import misfit, rounded
from jaxdpro.inference.refinement.result import Refinement, refine
from jaxdpro.inference.result import can_reject, verdict
from jaxdpro.inference.specification import spec_test
from jaxdpro.models.contract import name_of
from jaxdpro.report.document import Document, Table
from jaxdpro.report.guide import AFTER_A_SEARCH
from jaxdpro.report.page import Part
from jaxdpro.report.render import show_pvalue
from jaxdpro.report.summary import Summary, document_of, values_of


@dataclasses.dataclass
class Chapter:
    """`row` is the model's in the summary, and `values` are what a result file has of it."""

    name: str
    parts: list[Part] = dataclasses.field(default_factory=list)
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    row: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, key: str, result: Summary, *plots: Any) -> None:
        self.parts.append(Part(document_of(result), plots, key))
        self.values[key] = values_of(result)

    def judge(self, pvalue: float, n_boot: int, by: str) -> None:
        judged = {"verdict": _judged(pvalue, n_boot), "pvalue": pvalue}
        self.row |= judged
        self.values["overall"] = {**judged, "by": by}


def _judged(pvalue: float, n_boot: int) -> str:
    if pd.isna(pvalue) or not can_reject(n_boot):
        return "no test"
    return "rejected" if pvalue <= LEVEL else "not rejected"


def _without_verdict(part: Part, sentence: str) -> Part:
    """A chapter has one verdict, so its other tests give only their p-values."""
    return part._replace(document=dataclasses.replace(part.document, verdict=sentence))


def _by_group(job: Job, frame: pd.DataFrame) -> Chapter:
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
    row = {"verdict": f"rejected in {rejected:,} of {table['pvalue'].count():,} groups"}
    return Chapter(job.name, [Part(document)], {"groups": table, "options": options}, row)


def _fitted(job: Job, frame: pd.DataFrame) -> Fit:
    keys = job.keys
    if keys.predicted is None:
        return fit(job.model, keys.formula, frame, **job.of_fit)
    sampling = keys.model_dump(include={"weights", "clusters", "order"})

    def read(discrete: bool | None) -> Design:
        return make_design(keys.formula, frame, None, None, discrete=discrete, **sampling)

    return fit_predictions(read, keys.predicted, keys.folds)


def _add_misfit(chapter: Chapter, job: Job, fitted: Fit) -> None:
    try:
        found = misfit(fitted, seed=job.seed, condition_on=job.of_test["condition_on"])
    except InputError as error:  # it is given unasked, so it must not end the run
        warn(notes := [f"There is no estimate of the misfit: {error}"])
        chapter.parts.append(Part(Document("Size of the misfit", notes=notes)))
        return
    chapter.add("misfit", found, found.plot)
    size = rounded(found.estimate) if found.estimate else "none found"
    chapter.row |= {"misfit": size, "at least": rounded(found.lower)}


def _add_margins(chapter: Chapter, fitted: Fit) -> None:
    with warnings.catch_warnings(record=True) as caught:
        effects = fitted.marginal_effects()
    chapter.values["marginal_effects"] = margins = effects.reset_index()
    warn(notes := [str(warning.message) for warning in caught])
    on = effects.columns.name or "the prediction"
    table = Table(f"Average effects on {on}, with 95% intervals", margins)
    chapter.parts.append(Part(Document("Marginal effects", tables=[table], notes=notes)))


def _add_effects(chapter: Chapter, job: Job, fitted: Fit) -> None:
    keys = job.keys
    effects = treatment_effects(
        fitted,
        keys.outcome,
        estimand=cast(Estimand, keys.estimand),
        n_boot=keys.effects_n_boot,
        seed=job.seed,
        reference=keys.reference,
        tau=keys.tau,
        trim=cast(Any, keys.trim),
        outcome_model=job.outcome_model,
    )
    plots = [functools.partial(effects.plot, kind) for kind in ("overlap", "balance")]
    chapter.add("effects", effects, *plots)
    how = [f"{keys.estimand.upper()} on {keys.outcome}"]
    how += ["doubly robust"] * (job.outcome_model is not None)
    how += [f"{effects.n_trimmed:,} rows trimmed"] * (keys.trim is not None)
    chapter.row |= {"effects": effects.table.reset_index(), "estimand": ", ".join(how)}


def _whole(name: str, job: Job, fitted: Fit) -> Chapter:
    """The verdict comes first: the diagnosis's if there is one, which allows for all that it tries.

    A learner is never exactly right, so its misfit comes even before that.
    """
    keys, chapter = job.keys, Chapter(name)
    test = spec_test(fitted, **job.of_test)
    chapter.values, chapter.row = values_of(test), {"rows": fitted.n}
    of_test = Part(document_of(test), [test.plot], "test")
    if keys.diagnose or keys.refine:  # a refinement starts from one, and must not contradict this
        diagnosis = diagnose(fitted, **job.without("kernel"))
        chapter.add("diagnosis", diagnosis, diagnosis.plot)
        chapter.judge(diagnosis.pvalue, job.n_boot, "diagnosis")
        chapter.row["test alone"] = alone = show_pvalue(test.pvalue)
        of_test = _without_verdict(
            of_test,
            f"This test alone has the p-value {alone}. The verdict is that of the diagnosis, which "
            "looks in more directions and allows for them all.",
        )
    else:
        chapter.judge(test.pvalue, job.n_boot, "test")
    chapter.parts.append(of_test)
    if keys.misfit:
        _add_misfit(chapter, job, fitted)
        if keys.predicted is not None:
            chapter.parts.insert(0, chapter.parts.pop())
    chapter.add("fit", fitted)
    if keys.marginal_effects:
        _add_margins(chapter, fitted)
    if keys.outcome is not None:
        _add_effects(chapter, job, fitted)
    return chapter


def _refined(job: Job, fitted: Fit, found: Refinement) -> Chapter:
    """Its verdict is the refinement's own, since its tests on all rows follow a search."""
    design = inside(fitted).design  # so that both are judged on the same columns
    columns = job.keys.condition_on or pd.DataFrame(design.x, design.rows.labels, design.columns)
    on_fitted = job.of_test.get("kernel") == "propensity"
    job = dataclasses.replace(
        job, of_test=job.of_test | ({} if on_fitted else {"condition_on": columns})
    )
    chapter = _whole(f"{job.name}, refined", job, found.fit)
    rows = "held out" if job.keys.holdout else "searched"
    chapter.judge(found.pvalue, job.n_boot, f"diagnosis, on the rows {rows}")
    chapter.row["verdict"] += f" ({rows})"
    for place, part in enumerate(chapter.parts):
        if part.kind in ("test", "misfit", "diagnosis"):
            title, notes = f"{part.document.title}, after a search", part.document.notes
            marked = dataclasses.replace(part.document, title=title, notes=[*notes, AFTER_A_SEARCH])
            part = part._replace(document=marked)
            chapter.parts[place] = part if part.kind == "misfit" else _without_verdict(part, "")
    sentence = f"On the rows {rows}, the diagnosis of the refined model gives no p-value."
    if pd.notna(found.pvalue):
        sentence = verdict(f"On the rows {rows}, the refined model", found.pvalue, job.n_boot)
    chapter.parts.insert(0, Part(Document("Verdict", sentence)))
    return chapter


def chapters_of(job: Job, frame: pd.DataFrame) -> list[Chapter]:
    """The model's own; and its refinement's, whose values are stored within the first's."""
    if job.keys.by:
        return [_by_group(job, frame)]
    fitted = _fitted(job, frame)
    chapter = _whole(job.name, job, fitted)
    if not job.keys.refine:
        return [chapter]
    limits = job.keys.model_dump(include={"max_terms", "holdout"})
    found = refine(fitted, **limits, **job.without("kernel", "condition_on"))
    chapter.add("refinement", found)
    if found.steps.empty:
        return [chapter]
    refined = _refined(job, fitted, found)
    chapter.values["refined"] = refined.values
    return [chapter, refined]

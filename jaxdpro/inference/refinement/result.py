"""`refine`, and what it returns."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import FitError, InputError, check_count, warn
from jaxdpro._options import (
    LEVEL,
    Families,
    KernelChoice,
    Levels,
    LevelWeights,
    Method,
    Multipliers,
    Options,
    Precision,
    ProjectionChoice,
)
from jaxdpro.core.kernels.base import shared_kernels
from jaxdpro.data.design import Design
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.asking import options_for, refuse_propensity_kernel
from jaxdpro.inference.diagnosis.terms import LINK
from jaxdpro.inference.refinement.drafts import Draft, written
from jaxdpro.inference.refinement.search import Search, Step, set_up_like, terms_added
from jaxdpro.inference.specification import verdict
from jaxdpro.models.base import takes_any_columns
from jaxdpro.report.guide import AFTER_A_SEARCH, IGNORES_THE_SEARCH
from jaxdpro.report.render import Document, Table, show_pvalue
from jaxdpro.report.summary import Summary, values_of
from jaxdpro.runtime.compiling import float64_scope

_STEPS = ["term", "named", "replaces", "pvalue_before", "pvalue_after"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Refinement(Summary):
    """A model with the terms that its diagnosis asked for.

    Attributes:
        fit: the last model, on all rows.
        formula: its formula, to paste into `fit`.
        pvalue: its diagnosis's. With `holdout` that is from rows that the search never saw;
            without, it follows a search and is too large.
        steps: a row for each step: its `term`, what the diagnosis `named`, any term that it
            `replaces`, and the search's `pvalue_before` and `pvalue_after`.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> refined = jd.refine(fit, max_terms=1)
        >>> refined.steps.term.tolist()
        ['I(medu ** 2)']
        >>> scores = refined.fit.fitted
    """

    fit: Fit
    formula: str
    pvalue: float
    steps: pd.DataFrame
    _verdict: str
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _notes: tuple[str, ...]

    def _document(self) -> Document:
        shown = self.steps.drop(columns=[] if self.steps["replaces"].any() else "replaces")
        shown = shown.rename(
            columns={"pvalue_before": "before: pvalue", "pvalue_after": "after: pvalue"}
        )
        return Document(
            "Refinement",
            self._verdict,
            {"refined formula": self.formula, "p-value": show_pvalue(self.pvalue), **self._facts},
            [Table("Terms added, in order", shown)] if len(shown) else [],
            self._options,
            self._notes,
        )

    def _values(self) -> dict[str, Any]:
        return {
            "formula": self.formula,
            "pvalue": self.pvalue,
            "verdict": self._verdict,
            "steps": self.steps,
            "fit": values_of(self.fit),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def _first_draft(fitted: Fitted) -> Draft:
    model = fitted.model
    design = fitted.design
    if design.formula is None:
        raise InputError(
            "This model cannot be refined: it has no formula of jaxdpro's to add terms to. Fit a "
            'family with one, as in fit(Logit(), "t ~ a + b", data); or change it as '
            "`diagnose` advises."
        )
    if model.fixed or model.thresholds:
        raise InputError(
            "A model with `fixed` parameters or a threshold cannot be refined, since a new term "
            "may replace theirs. Change it as `diagnose` advises."
        )
    if model.first_step and fitted.first is None:
        raise InputError("This fit was stored without its first step. Fit both steps again.")
    columns = design.regressors.shape[1]
    if not (
        design.encoder.endogenous or takes_any_columns(model.family, columns, len(design.levels))
    ):
        raise InputError(
            f"{model.name} cannot be refined: its `init` has no coefficient for a new "
            "term of the formula. Change its function as `diagnose` advises."
        )
    if fitted.estimation.theta is not None:
        raise InputError("A model with a given theta cannot be refined. Fit it without `theta`.")
    draft = Draft.of(design)
    x = draft.evaluated().x
    same = x.shape == design.x.shape and np.allclose(x, design.x)
    if not same or set_up_like(fitted, design)[0] != model:
        raise InputError(
            "This fit cannot be refined: its model or formula no longer computes what it did. A "
            "function of yours reads a variable that has changed since. Fit it again."
        )
    return draft


def _held_out(design: Design, holdout: Any, seed: int) -> np.ndarray:
    """Which rows are kept from the search: the share `holdout` of the independent units."""
    if isinstance(holdout, bool) or not isinstance(holdout, Real) or not 0 <= float(holdout) < 1:
        raise InputError(f"holdout must be a share from 0 to below 1, not {holdout!r}.")
    count, what = design.independent_units
    held = round(float(holdout) * count)
    if holdout and not 2 <= held <= count - 2:
        raise InputError(f"holdout={holdout} would hold out {held:,} of the {count:,} {what}.")
    return design.dependence.random_ranks(seed) < held


def _ending(steps: list[Step], max_terms: int) -> str:
    last = steps[-1].diagnosis
    count = terms_added(steps)
    shown = f"p-value {show_pvalue(last.pvalue)}"
    terms = f"{count} added term{'s' * (count != 1)}"
    if last.pvalue > LEVEL:
        if not count:
            return f"Nothing was added. {last._verdict()}"
        return f"With {terms} the model passes its diagnosis ({shown})."
    why = "max_terms is reached" if count == max_terms else "no further term helps"
    return f"With {terms} the model is still rejected ({shown}), and {why}. {last.advice}"


def _notes(search: Search, steps: list[Step]) -> Iterator[str]:
    yield from (f"Passed over {name}. {why}" for name, why in search.passed_over.items())
    if {step.diagnosis.table["term"].iloc[0] for step in steps[:-1]} == {LINK}:
        yield "The link led the diagnosis at every step. Another link may do with fewer terms."


def _steps_table(steps: list[Step]) -> pd.DataFrame:
    rows = [
        (written(step.change.added), step.named, written(step.change.removed), *pvalues)
        for before, step in pairwise(steps)
        for pvalues in [(before.diagnosis.pvalue, step.diagnosis.pvalue)]
    ]
    return pd.DataFrame(rows, columns=_STEPS).astype(dict.fromkeys(_STEPS[3:], float))


@contextlib.contextmanager
def _saying_where(where: str) -> Iterator[None]:
    try:
        yield
    except (FitError, InputError) as error:
        raise type(error)(f"{where}{str(error).strip()}") from error


def _on_held_rows(check: Search, design: Design, final: Fitted) -> tuple[float, str, list[str]]:
    """The last formula's p-value on rows that the search never saw, its verdict, and any doubts."""
    try:
        refitted = check.fit(design)
        pvalue = check.diagnose(refitted).pvalue
    except (FitError, InputError) as error:
        return (
            np.nan,
            "",
            [f"The rows held out give no p-value. Raise holdout. {str(error).strip()}"],
        )
    judged = verdict(f"On the {check.rows.sum():,} rows held out, it", pvalue, check.options.n_boot)
    new_notes = [note for note in refitted.notes if note not in final.notes]
    return pvalue, judged, [f"On the rows held out: {note}" for note in new_notes]


@float64_scope()
def refine(
    fit: Fit,
    *,
    max_terms: int = 10,
    holdout: float = 0,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: Levels = "all",
    level_weights: LevelWeights = "equal",
    multipliers: Multipliers = "rademacher",
    method: Method = "auto",
    precision: Precision = "float64",
    projection: ProjectionChoice = None,
    kernel: KernelChoice = "projection",
    oblique: bool | None = None,
    families: Families = None,
) -> Refinement:
    """Add the term that `diagnose` names, refit, and repeat until the model passes at 5%.

    It adds products, squares and natural splines of the formula's own variables, a subgroup's
    indicator, or a curve along a direction. It takes a factor whole, and passes over a term that
    would bring separation. Every diagnosis conditions on the first model's columns. The last
    p-value follows a search, and is honest only with `holdout`. Where an instrument is named, the
    endogenous regressor gets that square or product, and the instrument's own is its instrument.

    Args:
        fit: a family that was fitted with a formula.
        max_terms: the most terms to add. One that a later step replaces does not count. A
            product counts as one with the lower terms that it needs, and so does a broken line.
        holdout: the share of the rows, or of the clusters, to keep from the search. The last
            formula is fitted and diagnosed on them for `pvalue`.
        n_boot, seed, standardize, calibrate, levels, level_weights, multipliers, method, precision,
            projection, kernel, oblique, families: as for `diagnose`. The seed also picks the rows
            to hold out.

    Returns:
        The last model, its formula and p-value, and the steps.

    Raises:
        InputError: for a model that has no formula, or a fixed number of parameters.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> jd.refine(fit, max_terms=1).formula
        'smoker ~ mage + medu + I(medu ** 2)'
    """
    start = inside(fit).written_out()
    options = Options.among(locals())
    refuse_propensity_kernel(kernel, "refine")
    check_count("max_terms", max_terms, 0, _limits.ADDED_TERMS)
    draft = _first_draft(start)
    held = _held_out(start.design, holdout, seed)
    search = Search.on(start, ~held, options)
    with (
        _saying_where(f"On the {(~held).sum():,} rows that are not held out: " if holdout else ""),
        shared_kernels(),
    ):
        steps = search.run(draft, max_terms)
    sentence = _ending(steps, max_terms)
    final = steps[-1].fitted
    pvalue = steps[-1].diagnosis.pvalue
    doubts: list[str] = []
    facts = {**start.facts(), "conditioned on": search.variables.names}
    if holdout:
        design = steps[-1].draft.evaluated() if len(steps) > 1 else start.design
        with _saying_where(f"On all rows, with the formula {design.formula!r}: "):
            final = Search(start, np.ones_like(held), options).fit(design)
        pvalue, judged, doubts = _on_held_rows(Search.on(start, held, options), design, final)
        sentence = f"In the search: {sentence} {judged}".strip()
        facts["rows held out"] = int(held.sum())
    if len(steps) > 1:
        caveats = [IGNORES_THE_SEARCH] if holdout else [AFTER_A_SEARCH, IGNORES_THE_SEARCH]
        sentence = " ".join([sentence, *caveats])
    warn([*(note for note in final.notes if note not in start.notes), *doubts])
    shown = options_for(final, options).in_force("kernel")
    return Refinement(
        fit if final is start else Fit(final),
        str(final.design.formula),
        pvalue,
        _steps_table(steps),
        sentence,
        facts,
        {"max_terms": max_terms, "holdout": holdout, **shown},
        (*final.notes, *doubts, *_notes(search, steps)),
    )

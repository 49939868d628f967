"""Diagnose, add a term, refit, and repeat."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdpro._errors import FitError, InputError
from jaxdpro._options import LEVEL, Options
from jaxdpro.data.design import Design
from jaxdpro.fitting.fitted import Fitted, Recipe, fit_design, make_recipe
from jaxdpro.inference.conditioning import Variables
from jaxdpro.inference.diagnosis import Diagnosis, diagnose_on
from jaxdpro.inference.refinement.drafts import Change, Draft, Product, written
from jaxdpro.inference.refinement.proposals import proposals
from jaxdpro.inference.refinement.screening import evidence_for, fits_worse, objection_to
from jaxdpro.inference.terms import Term

# A change is tried if its own score test is this clear. The simplest is preferred that has this
# share of the best one's evidence; if more is needed, a later step replaces it.
_CLEAR, _SHARE = 0.01, 0.7
_MOST_TERMS_TRIED = 10


class Step(NamedTuple):
    change: Change
    named: str
    draft: Draft
    fitted: Fitted
    diagnosis: Diagnosis


def terms_added(steps: list[Step]) -> int:
    """One for each step, unless a later one has replaced what it added."""
    return sum(any(map(steps[-1].draft.has, step.change.added)) for step in steps)


def recipe_like(recipe: Recipe, design: Design) -> Recipe:
    """The user's model, penalty and optimizer, for other columns."""
    if recipe.family is None:
        raise InputError("This fit has no model to make again.")
    return make_recipe(
        recipe.family, design, optimizer=recipe.optimizer, penalty=recipe.given_penalty
    )


@dataclasses.dataclass(frozen=True)
class Search:
    """Works on some of the user's rows. Every diagnosis conditions on the user's own columns.

    Attributes:
        passed_over: why each change was not taken, though the data asked for it.
    """

    start: Fitted
    rows: np.ndarray
    options: Options
    passed_over: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def variables(self) -> Variables:
        return Variables(self.start.design.x[self.rows], self.start.design.columns).varying()

    def fit(self, design: Design) -> Fitted:
        """Of a design on all rows, so that its knots and levels are those of the final model."""
        if design is self.start.design and self.rows.all():
            return self.start
        part = design if self.rows.all() else design.keeping(self.rows, [])
        return fit_design(recipe_like(self.start.recipe, part), part)

    def diagnose(self, fitted: Fitted) -> Diagnosis:
        return diagnose_on(fitted, self.variables, self.options)

    def _asked_for(self, term: Term, draft: Draft, fitted: Fitted) -> list[tuple[Change, Design]]:
        """The changes that have clear evidence, in the order in which to try them."""
        found = []
        for change in proposals(term, self.variables.names, draft):
            try:
                design = draft.after(change).evaluated()
            except InputError as error:
                self.passed_over[written(change.added)] = str(error)
                continue
            evidence = evidence_for(design.regressors[self.rows], fitted, self.options)
            found += [(evidence.excess, change, design)] * (evidence.pvalue <= _CLEAR)
        # A strong square swells its own robust variance, so either statistic may speak for it.
        best = np.max([np.ones(2), *(excess for excess, _, _ in found)], axis=0)
        found.sort(key=lambda one: -min((one[0] / best).max(), _SHARE))
        return [(change, design) for _, change, design in found]

    def _steps(self, last: Step, removed: set[Product]) -> Iterator[Step]:
        """Each widens the model and fits it better, and brings back no term that was `removed`."""
        _, _, draft, fitted, diagnosis = last
        pvalues = diagnosis.table["pvalue"]
        named = [t for t, p in zip(diagnosis._terms, pvalues, strict=True) if p <= LEVEL]
        named = [term for term in named if proposals(term, self.variables.names, draft)]
        for term in named[:_MOST_TERMS_TRIED]:
            for change, design in self._asked_for(term, draft, fitted):
                if (name := written(change.added)) in self.passed_over:
                    continue
                is_narrower = len(design.columns) <= len(fitted.design.columns)
                if is_narrower or removed.intersection(change.added):
                    continue
                try:
                    wider = self.fit(design)
                    if objection := objection_to(wider, fitted):
                        raise FitError(objection)
                    if not (change.removed and fits_worse(wider, fitted)):
                        yield Step(
                            change, term.name, draft.after(change), wider, self.diagnose(wider)
                        )
                except (FitError, InputError) as error:
                    self.passed_over[name] = str(error).partition(". ")[0].rstrip(".") + "."

    def run(self, draft: Draft, max_terms: int) -> list[Step]:
        """The first step is the user's own model."""
        fitted = self.fit(self.start.design)
        steps = [Step(Change(()), "", draft, fitted, self.diagnose(fitted))]
        while steps[-1].diagnosis.pvalue <= LEVEL and terms_added(steps) < max_terms:
            removed = {term for step in steps for term in step.change.removed}
            if (step := next(self._steps(steps[-1], removed), None)) is None:
                break
            steps.append(step)
        return steps

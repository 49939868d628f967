"""Diagnose, add a term that the data ask for and that is safe to fit, refit, and repeat."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxdpro._errors import FitError, InputError
from jaxdpro._options import LEVEL, Options
from jaxdpro.core.moments import standard_scores
from jaxdpro.core.projection import as_seen_by, linear_form, own_process
from jaxdpro.data.design import Design
from jaxdpro.fitting.checks.doubts import distance_to_limits
from jaxdpro.fitting.fitted import Fitted, fit_design
from jaxdpro.fitting.panels import informative
from jaxdpro.fitting.setup import Choices, Estimation, set_up_for
from jaxdpro.inference.asking import Variables, equations_of
from jaxdpro.inference.diagnosis.result import Diagnosis, diagnose_on
from jaxdpro.inference.diagnosis.terms import Term
from jaxdpro.inference.refinement.drafts import Change, Draft, Product, proposals, written
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import TINY, pad_zeros, with_intercept
from jaxdpro.runtime.linalg import reduced_basis
from jaxdpro.runtime.machine import progress

# A row this close to a limit says next to nothing about any coefficient.
_EXTREME = 1e-6
# On columns of unit size, rows that gain less than this in all do so by the solver's tolerance.
_GAIN = 1e-4


# A direction in which columns of unit length reach less than this carries no evidence.
_NEGLIGIBLE = 1e-7


class Evidence(NamedTuple):
    """Score statistics: a robust one, which is χ² if the model lacks nothing, and the plain one."""

    statistic: float
    plain: float
    freedom: int

    @property
    def excess(self) -> np.ndarray:
        return np.array([self.statistic, self.plain]) - self.freedom

    @property
    def pvalue(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.freedom, self.statistic)) if self.freedom else 1.0


def _basis(columns: np.ndarray) -> np.ndarray:
    return reduced_basis(columns, _NEGLIGIBLE)


def _with_one(x: np.ndarray) -> np.ndarray:
    """An intercept and the centred columns, each of length 1 or 0."""
    return with_intercept(standard_scores(x)) / len(x) ** 0.5


def _within(design: Design, x: np.ndarray) -> np.ndarray:
    """The same, less any effects that the design absorbs."""
    if design.absorption is None:
        return _with_one(x)
    return design.absorption.factors(len(x)).demeaned(np.ones(len(x)), _with_one(x))


def _exogenous_columns(design: Design) -> np.ndarray:
    """With any splines' curves."""
    return np.delete(design.regressors, np.array(design.encoder.endogenous, int), 1)


def evidence_for(wider: np.ndarray, fitted: Fitted, options: Options) -> Evidence:
    """The evidence for what `wider` exogenous columns add, in the equation that has most."""
    design = fitted.design
    n = design.n
    known = _basis(_within(design, _exogenous_columns(design)))
    new = _within(design, wider)
    new = _basis(new - known @ (known.T @ new))
    new = pad_zeros(new, len(fitted.sample.x))
    form = linear_form(as_seen_by(own_process(equations_of(fitted, options)), new))
    by_equation = form.contributions(new)
    pairs = list(zip(form.residuals, by_equation, strict=True))
    statistics = [(0.0, 0.0)]
    is_led = fitted.model.transforms or fitted.model.second_equation  # a term moves the first one
    for residuals, by_row in pairs[: 1 if is_led else None]:
        totals = np.asarray(design.dependence.totals(by_row[:n]))
        directions = _basis(totals / np.linalg.norm(totals).clip(TINY))
        plain = n * (totals.sum(0) ** 2).sum() / (residuals @ residuals + TINY)
        statistics.append((float((directions.sum(0) ** 2).sum()), float(plain)))
    return Evidence(*max(statistics), new.shape[1])


def _rank_lost(fitted: Fitted) -> int:
    """How many coefficients rest only on rows that are predicted with near certainty."""
    estimate = fitted.estimate
    model = fitted.model
    n = fitted.design.n
    predicted = estimate.fitted if model.limits else estimate.probabilities
    if predicted is None:
        return 0
    distances = distance_to_limits(model, fitted.design.y, np.asarray(predicted)[:n], np.ones(n))
    x = _with_one(fitted.design.regressors)
    telling = (np.asarray(distances) > _EXTREME).all(1, keepdims=True)
    return _basis(x).shape[1] - _basis(x * telling).shape[1]


def _likelihood_cone(fitted: Fitted) -> np.ndarray:
    """Rows a, such that no row's likelihood falls along a direction d that has every a · d ≥ 0."""
    model = fitted.model
    y = fitted.design.y
    x = _basis(_with_one(fitted.design.regressors)) * len(y) ** 0.5
    if model.limits is not None:
        low, high = model.limits
        return np.vstack([x[y > low], -x[y < high]])
    levels = np.eye(model.levels)
    if model.ordered:  # a row lies between its level's two cuts
        below, above = (np.hstack([x, -levels[cut, :-1]]) for cut in (y - 1, y))
        return np.vstack([below[y > 0], -above[y < model.levels - 1]])
    against = [(levels[y] - other)[:, 1:, None] * x[:, None] for other in levels]
    return np.vstack([rows[y != t].reshape(-1, rows[0].size) for t, rows in enumerate(against)])


def _is_separated(fitted: Fitted) -> bool:
    """Whether some row gains along such a direction: a linear program, as Konis (2007) shows."""
    from scipy.optimize import linprog

    cone = _likelihood_cone(fitted)
    found = linprog(-cone.sum(0), -cone, np.zeros(len(cone)), bounds=(-1, 1))
    return not found.success or -found.fun > _GAIN


def fits_worse(wider: Fitted, fitted: Fitted) -> bool:
    """Whether the wider model has the larger mean loss. Under a penalty or GMM there is none."""
    if wider.estimate.losses is None or wider.penalty.active:
        return False
    after, before = (
        fit.sample.weights @ np.asarray(fit.estimate.losses) for fit in (wider, fitted)
    )
    return bool(after > before)


def objection_to(wider: Fitted, fitted: Fitted) -> str | None:
    """Why the search must not step from a fit to a `wider` one, if there is a reason."""
    flags = (fit.estimate.runaway for fit in (wider, fitted))
    runaway, before = (0 if flag is None else flag.sum() for flag in flags)
    if runaway > before:
        return "A parameter would run off to infinity."
    if _rank_lost(wider) > _rank_lost(fitted) and _is_separated(wider):
        return "It would bring separation."
    return None


# A change is tried if its own score test is this clear. The simplest is preferred that has this
# share of the best one's evidence; if more is needed, a later step replaces it.
_CLEAR = 0.01
_SHARE = 0.7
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


def set_up_like(fitted: Fitted, design: Design) -> tuple[BoundModel, Estimation]:
    """The fit's model, penalty, optimizer, number of starts and first step, for other columns."""
    own = fitted.estimation
    starts = 1 if own.starts is None else len(own.starts) + 1
    earlier = None if fitted.first is None else fitted.first.theta
    choices = Choices(own.optimizer, own.given_penalty, starts, first_step=earlier)
    return set_up_for(design, fitted.model.family, choices)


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

    @classmethod
    def on(cls, start: Fitted, rows: np.ndarray, options: Options) -> "Search":
        """The search on these rows, less any that absorbed effects would then fit exactly."""
        if not rows.all():
            rows, _ = informative(start.design, start.model.family, rows)
        return cls(start, rows, options)

    @functools.cached_property
    def variables(self) -> Variables:
        design = self.start.design
        return Variables(
            design.x[self.rows][:, design.exogenous], design.exogenous_columns
        ).varying()

    def fit(self, design: Design) -> Fitted:
        """Fit the search's rows of a design, whose knots and levels are those of all rows."""
        if design is self.start.design and self.rows.all():
            return self.start
        first = self.start.first
        if not self.rows.all():
            design, first = self.start.both_steps_on(design, self.rows)
        return fit_design(*set_up_like(self.start, design), design, first)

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
            wider = _exogenous_columns(design)[self.rows]
            evidence = evidence_for(wider, fitted, self.options)
            if evidence.pvalue <= _CLEAR:
                found.append((evidence.excess, change, design))
        # A strong square swells its own robust variance, so either statistic may speak for it.
        best = np.max([np.ones(2), *(excess for excess, _, _ in found)], axis=0)
        found.sort(key=lambda one: -min((one[0] / best).max(), _SHARE))
        return [(change, design) for _, change, design in found]

    def _steps(self, last: Step, removed: set[Product], tick: Callable[[], None]) -> Iterator[Step]:
        """The next steps that widen the model, fit it better, and bring back no `removed` term."""
        _, _, draft, fitted, diagnosis = last
        pvalues = diagnosis.table["pvalue"]
        named = [t for t, p in zip(diagnosis._terms, pvalues, strict=True) if p <= LEVEL]
        named = [term for term in named if proposals(term, self.variables.names, draft)]
        for term in named[:_MOST_TERMS_TRIED]:
            tick()
            for change, design in self._asked_for(term, draft, fitted):
                name = written(change.added)
                if name in self.passed_over:
                    continue
                is_narrower = len(design.columns) <= len(fitted.design.columns)
                if is_narrower or removed.intersection(change.added):
                    continue
                try:
                    wider = self.fit(design)
                    objection = objection_to(wider, fitted)
                    if objection:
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
        with progress("Terms added", max_terms) as advance:
            while steps[-1].diagnosis.pvalue <= LEVEL and terms_added(steps) < max_terms:
                removed = {term for step in steps for term in step.change.removed}
                step = next(self._steps(steps[-1], removed, functools.partial(advance, 0)), None)
                if step is None:
                    break
                before = terms_added(steps)
                steps.append(step)
                advance(terms_added(steps) - before)
        return steps

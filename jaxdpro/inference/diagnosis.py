"""What is wrong with the model? Many statistics on one set of draws, and which of them fired."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count
from jaxdpro._options import (
    LEVEL,
    Levels,
    LevelWeights,
    Method,
    Multipliers,
    Options,
    Precision,
    ProjectionChoice,
)
from jaxdpro.core.equations import Hypothesis
from jaxdpro.core.pipeline import run_test
from jaxdpro.core.statistic import Statistics
from jaxdpro.core.stepdown import step_down
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.result import Fit, inside
from jaxdpro.inference import advice, shapes
from jaxdpro.inference.conditioning import Variables, conditioning_variables, link_points
from jaxdpro.inference.culprit import culprit
from jaxdpro.inference.higher_order import TRIPLE_COLUMNS, events_in, higher_order
from jaxdpro.inference.margins import margin
from jaxdpro.inference.paths import Lead, Paths
from jaxdpro.inference.rare_events import draw_factors
from jaxdpro.inference.result import Context, raise_if_empty, verdict
from jaxdpro.inference.scheduling import Computation, make_schedule, shared_kernels
from jaxdpro.inference.selection import hypothesis_of
from jaxdpro.inference.terms import (
    FAMILY_COSTS,
    JOINT_KERNEL,
    LINK,
    Battery,
    Term,
    joint_battery,
    make_battery,
    with_higher_order,
)
from jaxdpro.report.document import Document, Table
from jaxdpro.report.render import show_pvalue
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.memory import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED = 30
_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Summary):
    """Where a model departs from the data.

    Attributes:
        pvalue: for the whole model, allowing for every term that was tried.
        table: `term`, `pvalue` and the step-down `adjusted_pvalue`, strongest first.
        advice: a sentence on what to try next.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> diagnosis = jd.diagnose(fit)
        >>> list(diagnosis.table.columns)
        ['term', 'pvalue', 'adjusted_pvalue']
    """

    pvalue: float
    table: pd.DataFrame
    advice: str
    _context: Context
    _terms: list[Term]  # as in the table
    _paths: Paths
    _distribution: Fit | None

    @property
    def method(self) -> str:
        """The computation that ran: "exact" or "approximate"."""
        return self._context.computation.name

    def plot(self, terms: int = 3) -> "Figure":
        """Cumulative projected residuals along the leading terms, in simultaneous 95% bands.

        For a whole distribution, a quantile plot of its probability transforms comes first, or for
        counts a rootogram.

        Args:
            terms: how many terms to draw.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
            >>> diagnosis = jd.diagnose(fit)
            >>> len(diagnosis.plot(1).axes)
            1
        """
        from jaxdpro.report import figures

        check_count("terms", terms, 1, _MOST_PLOTTED)
        paths, first = list(map(self._paths.along, self._paths.leads[:terms])), None
        if self._distribution is not None:
            fitted = inside(self._distribution)
            shown, design = margin(fitted, self._paths.options), fitted.design
            first = functools.partial(figures.quantile_plot, *shown)
            if fitted.model.distribution and fitted.model.distribution.counts:
                first = functools.partial(figures.rootogram, *shown, design.n, design.outcome)
        return figures.residual_paths(paths, first)

    def _verdict(self) -> str:
        return verdict("The model", self.pvalue, self._context.options["n_boot"])

    def _document(self) -> Document:
        shown = self.table.head(_SHOWN)
        return self._context.document(
            f"{self._verdict()} {self.advice}",
            Table(f"The {len(shown)} strongest of {len(self.table):,} terms", shown),
            **{"p-value": show_pvalue(self.pvalue)},
        )

    def _values(self) -> dict[str, Any]:
        own = {"pvalue": self.pvalue, "verdict": self._verdict(), "advice": self.advice}
        return {**own, "table": self.table, **self._context.values()}


def _advice(
    fitted: Fitted, hypothesis: Hypothesis, found: list[Term], values: np.ndarray, names: list[str]
) -> str:
    """`found` are the significant terms, strongest first. A kernel cannot name what it sees."""
    if not found:
        return advice.NO_CHANGE
    specific = next((term.name for term in found if not term.is_general), None)
    if fitted.design.predictions and specific in (LINK, None):
        return advice.RECALIBRATE if specific else advice.OVERALL
    distribution = fitted.model.distribution
    if distribution is None:
        slopes = [term for term in found if term.joint and term.columns]
        term = slopes[0] if slopes and found[0].name == JOINT_KERNEL else found[0]
        return advice.on_mean(term, values, names, fitted.model.ordered)
    totals = zip(fitted.recipe.binding.equation_names, shapes.totals(hypothesis)[0], strict=True)
    excess = {part: bool(total > 0) for part, total in totals}
    term = culprit(fitted, found, excess)
    if not term.part:
        start = "" if term.is_general else f"The location is wrong along {term.name}. "
        return start + advice.on_mean(term, values, names, False)
    return advice.on_shape(term, excess[term.part], distribution.counts)


def _run(
    runs: list[tuple[Hypothesis, Battery]], options: Options, points: np.ndarray, units: np.ndarray
) -> tuple[Statistics, Computation]:
    """All batteries' statistics in a row. The seed gives them the same multipliers."""
    d, both = points.shape[1], np.hstack([points, units])
    found, computations = [], []
    with shared_kernels():
        for hypothesis, battery in runs:
            features = [lambda rows, of=of: of(rows[:, d:]) for of in battery.features]
            rows = len(hypothesis.sampling.present)
            schedule, computation = make_schedule(options, rows, both, battery.kernels, features, d)
            found.append(
                run_test(hypothesis, schedule, options.n_boot, options.calibrate, battery.choice)
            )
            computations.append(computation)
    parts, draws, informative = zip(*found, strict=True)
    return Statistics(np.hstack(parts), np.vstack(draws), np.hstack(informative)), computations[0]


def diagnose(
    fit: Fit,
    *,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: Levels = "all",
    level_weights: LevelWeights = "equal",
    multipliers: Multipliers = "rademacher",
    condition_on: Any = None,
    method: Method = "auto",
    precision: Precision = "float64",
    projection: ProjectionChoice = None,
) -> Diagnosis:
    """Test the model in many directions at once, and name the term that is most at fault.

    The paper's statistic, a Gaussian kernel, the link, each covariate, products of two and of
    three, and local ripples in each pair share one set of projected draws, which calibrates the
    smallest of their p-values. Past 15 columns the last two kinds are limited, and a note says how.
    A model with several equations is also seen through the joint projection, on the same
    multipliers. For a distribution those terms look at its location, and others at its spread,
    shape and zeros.

        p-value = P*(the strongest term of a draw is at least as strong as the data's)

    Args:
        fit: the fitted model.
        n_boot, seed, standardize, calibrate, levels, level_weights, multipliers, condition_on,
            method, precision: as for `spec_test`.
        projection: "equation" or "joint" for that one alone.

    Returns:
        The overall p-value, a table of terms, and advice.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> diagnosis = jd.diagnose(fit)
        >>> "mage:medu" in set(diagnosis.table.term)
        True
    """
    fitted, options = inside(fit), Options.among(locals())
    fitted, variables = conditioning_variables(fitted, condition_on)
    return diagnose_on(fitted, variables.varying(), options)


@float64_scope()
def diagnose_on(fitted: Fitted, variables: Variables, options: Options) -> Diagnosis:
    """The diagnosis of a fit, conditional on `variables`."""
    n_boot = options.n_boot
    d = len(variables.names)
    if d > _limits.DIAGNOSIS_COLUMNS:
        raise InputError(
            f"diagnose takes up to {_limits.DIAGNOSIS_COLUMNS} columns, and this has {d:,}. Choose "
            "some with `condition_on`."
        )
    options = options.for_model(fitted.recipe.binding.projection)
    hypothesis, equations = hypothesis_of(fitted, options)
    count = (d + 3) ** 2 / 2 + min(d, TRIPLE_COLUMNS) ** 3 / 6
    needed = 8.0 * count * n_boot * (3 * len(equations) + 6)
    require_memory(needed, f"A diagnosis of {d} columns with {n_boot:,} draws", "Lower n_boot.")
    values = np.hstack([variables.values, link_points(fitted)])
    units = Variables(values, []).points(True)
    spanned = fitted.design.regressors if fitted.model.linear_indexes else None
    jointly = (
        len(equations) > 1 and options.projection != "equation" and not fitted.model.distribution
    )
    # The other built-in families already give each equation slopes of its own.
    share_slopes = jointly and (fitted.model.ordered or not fitted.model.linear_indexes)
    own = fitted.design.columns if share_slopes else []
    sloped = [j for j, name in enumerate(variables.names) if name in own]
    battery = make_battery(units, variables.names, spanned, sloped)
    alike = None if fitted.design.levels else 1  # other equations may be in other units
    events = events_in(np.asarray(hypothesis.equations.residuals)[: len(units), :alike])
    higher = higher_order(units, variables.names, fitted.design.encoder.sources, events)
    battery = with_higher_order(battery, higher, variables.names)
    if fitted.model.distribution:
        battery = shapes.with_shapes(
            battery, hypothesis, equations, variables.names, units.shape[1]
        )
    runs = [(hypothesis, battery)]
    if jointly:
        further = joint_battery(variables.names, not hypothesis.joint, sloped)
        runs += [(dataclasses.replace(hypothesis, joint=True), further)] if further.terms else []
    statistics, ran = _run(runs, options, variables.points(options.standardize), units)
    raise_if_empty(statistics)
    if options.calibrate and (chances := fitted.estimate.probabilities) is not None:
        factors = draw_factors(hypothesis, np.asarray(chances), battery.features, units)
        statistics.draws[len(battery.kernels) :][: len(factors)] *= factors[:, None]
    terms = [term for _, battery in runs for term in battery.terms]
    live, first = statistics.informative, len(runs[0][1].terms)
    term_of = np.concatenate([b.term_of + k * first for k, (_, b) in enumerate(runs)])[live]
    families = np.concatenate([battery.family_of for _, battery in runs])[live]
    columns = np.column_stack([statistics.observed, statistics.draws])[live]
    general = np.array([term.is_general for term in terms])[term_of]
    order, raw, adjusted = step_down(columns, families, FAMILY_COSTS, general, term_of, len(terms))
    names = [terms[t].name for t in order]
    table = pd.DataFrame({"term": names, "pvalue": raw[order], "adjusted_pvalue": adjusted[order]})
    parts = statistics.parts[:, live] / statistics.draws[live].mean(1)
    leads = [
        Lead(terms[t], adjusted[t], int(parts[:, term_of == t].sum(1).argmax()))
        for t in [t for t in order if terms[t].columns][:_MOST_PLOTTED]
    ]
    paths = Paths(hypothesis, equations, options, values, leads)
    pvalue = float(adjusted[order[0]])
    facts = {**fitted.facts(), "conditioned on": variables.names}
    context = Context(
        "Diagnosis",
        "The model",
        facts,
        options.in_force("kernel"),
        ran,
        (*fitted.all_notes, *higher.left_out),
    )
    found = [terms[t] for t in order if adjusted[t] <= LEVEL]
    sentence = _advice(fitted, hypothesis, found, values, variables.names)
    whole = Fit(fitted) if fitted.model.distribution else None
    return Diagnosis(pvalue, table, sentence, context, [terms[t] for t in order], paths, whole)

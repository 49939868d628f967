"""What is wrong with the model? Many statistics on one set of draws, and which of them fired."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import check_count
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
from jaxdpro.inference.margins import margin
from jaxdpro.inference.paths import Lead, Paths
from jaxdpro.inference.result import Context, raise_if_empty, verdict
from jaxdpro.inference.scheduling import make_schedule, shared_kernels
from jaxdpro.inference.selection import hypothesis_of
from jaxdpro.inference.survey import Covariates, outline_of, survey
from jaxdpro.inference.terms import (
    FAMILY_COSTS,
    JOINT_KERNEL,
    LINK,
    Battery,
    Term,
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
    _statistic: float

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
            [Table(f"The {len(shown)} strongest of {len(self.table):,} terms", shown)],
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
        several = len(hypothesis.equation_weights) > 1
        return advice.on_mean(term, values, names, fitted.model.ordered, several)
    totals = zip(fitted.recipe.binding.equation_names, shapes.totals(hypothesis)[0], strict=True)
    excess = {part: bool(total > 0) for part, total in totals}
    term = culprit(fitted, found, excess)
    if not term.part:
        start = "" if term.is_general else f"The location is wrong along {term.name}. "
        return start + advice.on_mean(term, values, names, False, False)
    return advice.on_shape(term, excess[term.part], distribution.counts)


def kernel_statistic(diagnosis: Diagnosis) -> float:
    """The paper's statistic, which stands for a diagnosis where a table wants one number."""
    return diagnosis._statistic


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
    design, d = fitted.design, len(variables.names)
    options = options.for_model(fitted.recipe.binding.projection)
    hypothesis, equations = hypothesis_of(fitted, options)
    outline = outline_of(fitted.model, options, variables.names, design.columns, equations)
    what = f"A diagnosis of {d} columns with {options.n_boot:,} draws"
    require_memory(outline.draws_bytes(options.n_boot), what, "Lower n_boot.")
    values = np.hstack([variables.values, link_points(fitted)])
    units = Variables(values, []).points(True)
    both, ran = np.hstack([variables.points(options.standardize), units]), []

    def run(tested: Hypothesis, battery: Battery) -> Statistics:
        features = [lambda rows, of=of: of(rows[:, d:]) for of in battery.features]
        rows = len(tested.sampling.present)
        schedule, computation = make_schedule(options, rows, both, battery.kernels, features, d)
        ran.append(computation)
        return run_test(tested, schedule, options.n_boot, options.calibrate, battery.choice)

    covariates = Covariates(units, design.regressors, fitted.estimate.probabilities)
    with shared_kernels():
        seen = survey(outline, hypothesis, covariates, design.encoder.sources, run)
    terms, statistics, live = seen.terms, seen.statistics, np.asarray(seen.statistics.informative)
    raise_if_empty(statistics)
    columns, families, general, term_of = (
        np.asarray(part)[live] for part in (seen.columns, seen.families, seen.general, seen.term_of)
    )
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
        ran[0],
        (*fitted.all_notes, *seen.left_out),
    )
    found = [terms[t] for t in order if adjusted[t] <= LEVEL]
    sentence = _advice(fitted, hypothesis, found, values, variables.names)
    whole = Fit(fitted) if fitted.model.distribution else None
    ranked, statistic = [terms[t] for t in order], float(statistics.observed[0])
    return Diagnosis(pvalue, table, sentence, context, ranked, paths, whole, statistic)

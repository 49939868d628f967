"""`diagnose`, and what it returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import check_count, warn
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
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.asking import (
    Conditioned,
    Variables,
    conditioned,
    conditioner,
    conditioning_variables,
    link_of,
    options_for,
    refuse_propensity_kernel,
)
from jaxdpro.inference.diagnosis.advice import (
    advice_on,
    column_before_link,
    product_before_direction,
)
from jaxdpro.inference.diagnosis.battery import (
    BatteryResults,
    Covariates,
    kernel_names,
    kernels_of,
    merged,
    outline_of,
    run_battery,
)
from jaxdpro.inference.diagnosis.plots import Lead, Paths, marginal_distribution
from jaxdpro.inference.diagnosis.stepdown import step_down
from jaxdpro.inference.diagnosis.terms import FAMILY_COSTS, SEARCHES, Term
from jaxdpro.inference.hypothesis import Conditioner, Tested
from jaxdpro.inference.specification import Context, computation_of, raise_if_empty, verdict
from jaxdpro.report.render import Document, Table, show_pvalue
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.machine import require_memory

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
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> table = jd.diagnose(fit).table
        >>> table.set_index("term").adjusted_pvalue["medu"].item()
        0.001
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

    @property
    def oblique(self) -> bool:
        """Whether it projected along the estimator's own instruments, and not as the paper does."""
        return bool(self._context.options.get("oblique"))

    def plot(self, terms: int = 3) -> "Figure":
        """Cumulative projected residuals along the leading terms, in simultaneous 95% bands.

        For a whole distribution, a quantile plot of its probability transforms comes first, or for
        counts a rootogram. A term of proportional hazards shows its Schoenfeld residuals over time.

        Args:
            terms: how many terms to draw.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> jd.diagnose(fit).plot(terms=2).savefig("diagnosis.pdf")
        """
        from jaxdpro.report import figures

        check_count("terms", terms, 1, _MOST_PLOTTED)
        paths = list(map(self._paths.along, self._paths.leads[:terms]))
        first = None
        if self._distribution is not None:
            fitted = inside(self._distribution)
            shown = marginal_distribution(fitted, self._paths.options)
            design = fitted.design
            first = functools.partial(figures.quantile_plot, *shown)
            if fitted.model.outcome == "count":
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
    kernel: KernelChoice = "projection",
    oblique: bool | None = None,
    families: Families = None,
) -> Diagnosis:
    """Test the model in many directions at once, and name the term that is most at fault.

    The paper's statistic, a Gaussian kernel, the link, each covariate, products of two and of
    three, and local ripples in each pair share one set of projected draws, which calibrates the
    smallest of their p-values. So do statistics weighted by the inverse of an estimated variance,
    and searches for the best subgroup and the best direction, which every draw repeats. Past 15
    columns some of these are limited, and a note says how.
    A model with several equations is also seen through the joint projection, on the same
    multipliers. For a distribution those terms look at its location, and others at its spread,
    shape and zeros. For a Cox model or a random intercept they look at the form, and others at
    proportional hazards, or at the intercept's independence of each covariate.

        p-value = P*(the strongest term of a draw is at least as strong as the data's)

    Args:
        fit: the fitted model.
        n_boot, seed, standardize, calibrate, levels, level_weights, multipliers, condition_on,
            method, precision, oblique: as for `spec_test`.
        projection: "equation" or "joint" for that one alone.
        kernel: the one that takes the place of the paper's, such as the far cheaper "arcsine".
        families: those that run, by default all: "kernel", "gaussian", "covariates", "link",
            "products", "slopes", "shapes", "triples", "ripples", "weighted", "subgroups" and
            "directions". Choose them before you look.

    Returns:
        The overall p-value, a table of terms, and advice.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> diagnosis = jd.diagnose(fit)
        >>> print(diagnosis.pvalue, diagnosis.advice)
        0.001 Try a more flexible form of medu, such as its square or a spline.
    """
    fitted = inside(fit).written_out()
    options = Options.among(locals())
    refuse_propensity_kernel(kernel, "diagnose")
    fitted, variables = conditioning_variables(fitted, condition_on)
    return diagnose_on(fitted, variables, options, conditioner(condition_on))


def _all_variables(system: Conditioned, link: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The names of all the sets' variables, each once; and their values, then the indexes."""
    if system.is_one_set:
        return list(system.sets[0].names), np.hstack([system.sets[0].values, link])
    columns: dict[str, np.ndarray] = {}
    for one in system.sets:
        for name, column in zip(one.names, one.values.T, strict=True):
            columns[name] = np.where(column == 0, columns.get(name, 0), column)
    return list(columns), np.column_stack([*columns.values(), link])


def _of_set(
    fitted: Fitted,
    system: Conditioned,
    one: Tested,
    link: np.ndarray,
    names: list[str],
    options: Options,
) -> BatteryResults:
    """The battery on one conditioning set. Its terms' columns count among all the sets' `names`."""
    design = fitted.design
    equations = system.names_in(one)
    outline = outline_of(fitted.model, options, list(one.names), design.columns, equations)
    what = f"A diagnosis of {len(one.names)} columns with {options.n_boot:,} draws"
    require_memory(outline.draws_bytes(options.n_boot) * len(system.sets), what, "Lower n_boot.")
    covariates = Covariates.of(one, link, fitted.data, fitted.estimate)
    covariates = covariates._replace(values=np.asarray(one.values))
    kernels = kernels_of(options, one.kernel_points(options.standardize)[one.in_use])
    execution = on_local_devices(options)
    seen = run_battery(
        outline, one, covariates, kernels, execution, options, design.encoder.sources
    )
    if system.is_one_set:
        return seen
    places = [*map(names.index, one.names), len(names)]
    terms = [
        term._replace(
            name=f"{term.name} in {', '.join(equations)}",
            columns=tuple(places[j] for j in term.columns),
        )
        for term in seen.terms[len(kernels) :]
    ]
    return seen._replace(terms=[*seen.terms[: len(kernels)], *terms])


@float64_scope()
def diagnose_on(
    fitted: Fitted, variables: Variables, options: Options, on: Conditioner = "chosen"
) -> Diagnosis:
    """The diagnosis of a fit, conditional on `variables` that are its x, or were chosen."""
    options = options_for(fitted, options)
    system = conditioned(fitted, options, on, variables)
    warn(system.doubts)
    link = link_of(fitted, system.whole)
    names, values = _all_variables(system, link)
    with shared_kernels():
        found_in_sets = [_of_set(fitted, system, one, link, names, options) for one in system.sets]
    seen = merged(found_in_sets, len(kernel_names(options)))
    hypothesis = system.whole
    equations = system.equations
    terms = seen.terms
    statistics = system.in_order(seen.statistics)
    smoothed = fitted.design.encoder.smoothed  # any curve in one of these is part of the model
    is_departure = np.array([term.name not in smoothed for term in terms])
    live = np.asarray(seen.statistics.informative) & is_departure[seen.term_of]
    statistics = statistics._replace(informative=live)
    raise_if_empty(statistics, fitted.design)
    columns, families, general, term_of = (
        np.asarray(part)[live] for part in (seen.columns, seen.families, seen.general, seen.term_of)
    )
    order, raw, adjusted = step_down(
        columns, families, FAMILY_COSTS, general, term_of, len(terms), SEARCHES
    )
    ranked = [terms[t] for t in order]
    table = pd.DataFrame(
        {
            "term": [term.name for term in ranked],
            "pvalue": raw[order],
            "adjusted_pvalue": adjusted[order],
        }
    )
    parts = statistics.parts[:, live] / statistics.draws[live].mean(1)
    found = column_before_link([terms[t] for t in order if adjusted[t] <= LEVEL], values, names)
    found = product_before_direction(found, names, smoothed)
    shown = [*map(terms.index, found), *order[len(found) :]]
    leads = [
        Lead(terms[t], adjusted[t], int(parts[:, term_of == t].sum(1).argmax()))
        for t in [t for t in shown if terms[t].columns][:_MOST_PLOTTED]
    ]
    paths = Paths(
        hypothesis, equations, dataclasses.replace(options, kernel=Options.kernel), values, leads
    )
    pvalue = float(adjusted[order[0]])
    facts = {**fitted.facts(), **system.facts}
    context = Context(
        "Diagnosis",
        "The model",
        facts,
        options.in_force("kernel"),
        computation_of(statistics),
        (*fitted.all_notes, *system.notes, *seen.left_out),
    )
    sentence = advice_on(fitted, found, seen.totals, values, names, len(equations) > 1)
    whole = Fit(fitted) if fitted.model.transforms else None
    statistic = float(statistics.observed[0]) if options.runs("kernel") else np.nan
    return Diagnosis(pvalue, table, sentence, context, ranked, paths, whole, statistic)

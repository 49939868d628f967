"""What is wrong with the model? Many statistics on one set of draws, and which of them fired."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count
from jaxdpro.core import kernels
from jaxdpro.core.machine import require_memory
from jaxdpro.core.projection import Projection, coordinates, project_out
from jaxdpro.core.runtime import float64_scope
from jaxdpro.core.stepdown import step_down
from jaxdpro.fitting.result import Fit, require_fit
from jaxdpro.inference.conditioning import Variables, conditioning_variables, fitted_points
from jaxdpro.inference.engine import run_bootstrap
from jaxdpro.inference.marks import Prepared, prepare_fit
from jaxdpro.inference.options import Options
from jaxdpro.inference.result import LEVEL, Context, require_informative, verdict
from jaxdpro.inference.specification import LevelWeights
from jaxdpro.inference.terms import FAMILY_COSTS, LINK, Term, make_battery, thresholds
from jaxdpro.report.document import Document, Summary, Table
from jaxdpro.report.render import show_pvalue

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxdpro.report.figures import ResidualPath

_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Summary):
    """Where a model departs from the data.

    Attributes:
        pvalue: for the whole model, allowing for every term that was tried.
        table: `term`, `pvalue` and the step-down `adjusted_pvalue`, strongest first.
        advice: a sentence on what to try next.
    """

    pvalue: float
    table: pd.DataFrame
    advice: str
    _context: Context
    _paths: Callable[[int], list["ResidualPath"]]

    @property
    def method(self) -> str:
        """The computation that ran: "exact" or "approximate"."""
        return self._context.method.name

    def plot(self, terms: int = 3) -> "Figure":
        """Cumulative projected residuals along the leading terms, in simultaneous 95% bands."""
        from jaxdpro.report.figures import residual_paths

        check_count("terms", terms, 1, 30)
        return residual_paths(self._paths(terms))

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


def _indexes(fit: Fit) -> np.ndarray:
    """What the link acts on: the declared indexes, or else the fitted values or their log odds."""
    if fit._estimate.index is not None:
        indexes = fit._estimate.index[: fit.n]
    elif fit.fitted is None:
        return np.empty((fit.n, 0))
    else:
        indexes = fitted_points(fit.fitted, bool(fit.levels))
        if fit.levels:
            indexes = np.clip(indexes, 1e-12, 1 - 1e-12)
            indexes = np.log(indexes / (1 - indexes))
    return indexes[:, Variables(indexes, []).points(True).any(0)]


def _advice(term: Term, pvalue: float, values: np.ndarray, covariates: int) -> str:
    if pvalue > LEVEL:
        return "No term stands out, so the diagnosis suggests no change."
    if not term.columns:
        return (
            "No single term explains it: try a more flexible model, with splines and interactions."
        )
    if len(term.columns) == 2:
        return f"Try adding the interaction {term.name}."
    if term.columns[0] >= covariates:
        return "Try another link function, or powers of the index."
    if len(np.unique(values[:, term.columns[0]])) == 2:
        return (
            f"Try giving {term.name} an effect of its own, in each equation or through "
            "interactions."
        )
    return f"Try a more flexible form of {term.name}, such as its square or a spline."


@float64_scope()
def _path(
    prepared: Prepared,
    options: Options,
    term: Term,
    pvalue: float,
    equation: int,
    along: np.ndarray,
) -> "ResidualPath":
    """The process Σ w_i (1(along_i ≤ u) - F(u)) / √n, with a band from the same bootstrap."""
    from jaxdpro.report.figures import ResidualPath

    cuts = np.unique(thresholds(along, 100))
    shares = np.searchsorted(np.sort(along), cuts, side="right") / len(along)
    bins = np.searchsorted(cuts, along)

    def features(rows: np.ndarray) -> np.ndarray:
        return ((rows[:, 0] <= np.arange(len(cuts))[:, None]) - shares[:, None])[:, None]

    only = prepared._replace(equation_weights=np.eye(len(prepared.names))[equation], equalize=False)
    exact = dataclasses.replace(options, method="exact")
    squares = len(along) * run_bootstrap(only, exact, bins[:, None] * 1.0, [], [features])[0].draws
    variances = squares.mean(1, keepdims=True).clip(1e-300)
    band = np.sqrt(variances[:, 0] * np.quantile((squares / variances).max(0), 1 - LEVEL))
    projection = Projection(*(part[equation] for part in prepared.marks.projection))
    residuals = prepared.marks.residuals[equation][:, None]
    projected = jax.device_get(
        project_out(projection, residuals, coordinates(projection, residuals))
    )
    by_bin = np.bincount(bins, projected[: len(along), 0], len(cuts) + 1)
    observed = (np.cumsum(by_bin)[:-1] - shares * by_bin.sum()) / np.sqrt(len(along))
    end = np.quantile(along, 0.999, method="higher")  # so that the last step has a width
    steps = (np.append(array, array[-1]) for array in (observed, band))
    positions = np.append(cuts, end if end > cuts[-1] else along.max())
    label = term.name + (" (centred)" if len(term.columns) == 2 else "")
    label = "fitted index (link)" if term.name == LINK else label
    return ResidualPath(label, prepared.names[equation], pvalue, positions, *steps)


@float64_scope()
def diagnose(
    fit: Fit,
    *,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: str = "all",
    level_weights: LevelWeights = "equal",
    multipliers: str = "rademacher",
    condition_on: Any = None,
    method: str = "auto",
    precision: str = "float64",
) -> Diagnosis:
    """Test the model in many directions at once, and name the term that is most at fault.

    The paper's statistic, a Gaussian kernel, the link, each covariate and each pairwise product
    share one set of projected draws, which calibrates the smallest of their p-values. The options
    are those of `spec_test`.
    """
    require_fit(fit)
    options = Options.among(locals())
    fit, variables = conditioning_variables(fit, condition_on)
    variables = variables.varying()
    d = len(variables.names)
    if d > _limits.DIAGNOSIS_COLUMNS:
        raise InputError(
            f"diagnose takes up to {_limits.DIAGNOSIS_COLUMNS} columns, and this has {d:,}. Choose "
            "some with `condition_on`."
        )
    prepared = prepare_fit(fit, options)
    needed = 8.0 * (d + 3) ** 2 / 2 * n_boot * (3 * len(prepared.names) + 6)
    require_memory(needed, f"A diagnosis of {d} columns with {n_boot:,} draws", "Lower n_boot.")
    values = np.hstack([variables.values, _indexes(fit)])
    units = Variables(values, []).points(True)
    battery = make_battery(units, variables.names, fit._design.x if fit._model._built_in else None)
    outcome, ran = run_bootstrap(
        prepared,
        options,
        np.hstack([variables.points(standardize), units]),
        [kernels.projection, kernels.gaussian],
        [lambda rows, of=of: of(rows[:, d:]) for of in battery.features],  # type: ignore[misc]
        kernel_columns=d,
    )
    require_informative(outcome)
    live = outcome.informative
    columns = np.column_stack([outcome.statistics, outcome.draws])[live]
    families, term_of = battery.family_of[live], battery.term_of[live]
    order, raw, adjusted = step_down(
        columns, families, FAMILY_COSTS, term_of < 2, term_of, len(battery.terms)
    )
    names = [battery.terms[t].name for t in order]
    table = pd.DataFrame({"term": names, "pvalue": raw[order], "adjusted_pvalue": adjusted[order]})
    parts = outcome.parts[:, live] / outcome.draws[live].mean(1)

    def paths(count: int) -> list["ResidualPath"]:
        found = []
        for t in [t for t in order if battery.terms[t].columns][:count]:
            term = battery.terms[t]
            along = values[:, term.columns]
            along = along[:, 0] if len(term.columns) == 1 else (along - along.mean(0)).prod(1)
            equation = int(parts[:, term_of == t].sum(1).argmax())
            found.append(_path(prepared, options, term, adjusted[t], equation, along))
        return found

    pvalue = float(adjusted[order[0]])
    facts = {**fit._facts(), "conditioned on": variables.names}
    context = Context("Diagnosis", "The model", facts, options.in_force("kernel"), ran, fit.notes)
    return Diagnosis(
        pvalue, table, _advice(battery.terms[order[0]], pvalue, values, d), context, paths
    )

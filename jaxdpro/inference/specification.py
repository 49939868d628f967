"""Is the model correctly specified, and is its link? The tests that have one statistic."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import REASONS, InputError, Status, check_fraction, listed, warn
from jaxdpro._options import (
    LEVEL,
    KernelChoice,
    Levels,
    LevelWeights,
    Method,
    Multipliers,
    Options,
    Precision,
    ProjectionChoice,
)
from jaxdpro.core.bootstrap import Computation
from jaxdpro.core.statistic import Statistics, summed
from jaxdpro.data.design import Design
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.fitting.checks.columns import nothing_to_test
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.asking import (
    Variables,
    check_conditioning,
    conditioned,
    conditioner,
    conditioning_variables,
    kernel_for,
    options_for,
    refuse_propensity_kernel,
)
from jaxdpro.inference.hypothesis import Conditioner, test
from jaxdpro.models.binding import BoundModel
from jaxdpro.report.guide import NO_PROOF
from jaxdpro.report.render import Document, Table, show_pvalue
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import float64_scope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# alpha · (B + 1) is meant to be whole where rounding leaves it this far below a whole number.
_WHOLE = 1e-9


def can_reject(n_boot: int) -> bool:
    return 1 / (n_boot + 1) <= LEVEL


def critical_value(draws: np.ndarray, alpha: float) -> float:
    rank = int(alpha * (len(draws) + 1) + _WHOLE)
    return float(np.sort(draws)[-rank]) if rank else np.inf


def verdict(subject: str, pvalue: float, n_boot: int) -> str:
    """A plain sentence. Not rejecting is never put as proof that the model is right."""
    shown = f"p-value {show_pvalue(pvalue)}"
    if not can_reject(n_boot):
        return (
            f"With {n_boot} draws the test cannot reject at the 5% level ({shown}). Raise n_boot."
        )
    if pvalue <= LEVEL:
        return f"{subject} is rejected at the 5% level ({shown}): the data are at odds with it."
    near = ", though it is at 10%" if pvalue <= 0.1 else ""
    return f"{subject} is not rejected at the 5% level{near} ({shown}). {NO_PROOF}"


@dataclasses.dataclass(frozen=True)
class Context:
    """What was tested, and how."""

    title: str
    subject: str
    facts: Mapping[str, Any]
    options: Mapping[str, Any]
    computation: Computation
    notes: tuple[str, ...]

    def document(self, sentence: str, tables: list[Table], **facts: Any) -> Document:
        shown = {**facts, **self.facts, "computed": str(self.computation)}
        return Document(self.title, sentence, shown, tables, self.options, self.notes)

    def values(self) -> dict[str, Any]:
        return {
            "test": self.title,
            "n": self.facts["rows"],
            "method": self.computation.name,
            "resolution": {k: v for k, v in self.computation._asdict().items() if k != "name"},
            "details": self.facts,
            "options": self.options,
            "notes": self.notes,
        }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SpecResult(Summary):
    """A specification test.

    Attributes:
        statistic: the Cramér–von Mises statistic.
        pvalue: (1 + #{draws ≥ statistic}) / (n_boot + 1).
        draws: the bootstrap draws of the statistic.
        by_equation: each equation's part of the statistic, by name.

    Example:
        >>> result = jd.spec_test(jd.fit(jd.MultinomialLogit(), "msmoke ~ mage + medu", births))
        >>> result.pvalue
        0.002
        >>> result.by_equation.idxmax()  # the level that adds most to the statistic
        'msmoke = 0'
    """

    statistic: float
    pvalue: float
    draws: np.ndarray
    by_equation: pd.Series
    _context: Context

    @property
    def method(self) -> str:
        """The computation that ran: "exact" or "approximate"."""
        return self._context.computation.name

    @property
    def oblique(self) -> bool:
        """Whether it projected along the estimator's own instruments, and not as the paper does."""
        return bool(self._context.options.get("oblique"))

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for the p-value to be at most `alpha`.

        Args:
            alpha: the level.

        Returns:
            The ⌊alpha · (n_boot + 1)⌋-th largest draw, or infinity if there are too few.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> result = jd.spec_test(fit)
            >>> print(f"{result.statistic:.3f} against {result.critical_value(0.05):.3f}")
            0.169 against 0.028
        """
        return critical_value(self.draws, check_fraction("alpha", alpha))

    def plot(self) -> "Figure":
        """The bootstrap distribution, with the statistic marked.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> jd.spec_test(fit).plot().savefig("bootstrap.pdf")
        """
        from jaxdpro.report.figures import bootstrap_distribution

        return bootstrap_distribution(
            self.draws, self.statistic, self.critical_value(), self.pvalue
        )

    def _verdict(self) -> str:
        return verdict(self._context.subject, self.pvalue, len(self.draws))

    def _document(self) -> Document:
        tables = []
        if len(self.by_equation) > 1:
            parts = self.by_equation.reset_index()
            parts["share"] = [f"{share:.0%}" for share in self.by_equation / (self.statistic or 1)]
            tables.append(Table("Each equation's share of the statistic", parts))
        return self._context.document(
            self._verdict(),
            tables,
            statistic=f"{self.statistic:.6g}",
            **{"p-value": show_pvalue(self.pvalue)},
        )

    def _values(self) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "verdict": self._verdict(),
            "by_equation": self.by_equation.to_dict(),
            "critical_values": {alpha: self.critical_value(alpha) for alpha in (0.1, 0.05, 0.01)},
            **self._context.values(),
        }


def raise_if_empty(statistics: Statistics, design: Design | None = None) -> None:
    status = int(statistics.status)
    if status == Status.NOTHING_TO_TEST and design is not None:
        raise nothing_to_test(REASONS[status], design)
    if status:
        raise InputError(REASONS[status])


def computation_of(statistics: Statistics) -> Computation:
    assert statistics.computation is not None, "a single test says how it was computed"
    return statistics.computation


def first_statistic(
    statistics: Statistics, equations: list[str]
) -> tuple[float, float, np.ndarray, pd.Series]:
    """The leading fields of a `SpecResult`."""
    raise_if_empty(statistics)
    index = pd.Index(equations, name="equation")
    parts = pd.Series(statistics.parts[:, 0], index, name="statistic")
    draws = np.asarray(statistics.draws[0])
    return float(statistics.observed[0]), float(statistics.pvalues[0]), draws, parts


def spec_test(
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
    kernel: KernelChoice = "projection",
    method: Method = "auto",
    precision: Precision = "float64",
    projection: ProjectionChoice = None,
    oblique: bool | None = None,
) -> SpecResult:
    """Test E[residual | x] = 0 with Sant'Anna and Song's double-projection statistic.

        CvM = Σ_t a(t) · wᵀKw / n²,    w = M e

    For each equation t, M projects the residuals e off the scores, and K is the kernel of x.

    Args:
        fit: the fitted model.
        n_boot: the number of bootstrap draws.
        seed: fixes the draws.
        standardize: scale each conditioning column to unit variance, so that units do not matter.
            False is the paper's choice.
        calibrate: give the draws back what the fit took from the errors, which keeps the size
            right with many covariates or uneven variance. False is the paper's algorithm.
        levels: the equations of a multi-valued treatment: "all", "non_base", or "cumulative" for
            1(T ≤ t).
        level_weights: "equal", "share" for each level's share of the rows, or one number for each
            equation. Equations that are not probabilities are first put on one scale.
        multipliers: "rademacher", "mammen" or "normal".
        condition_on: column names, the right side of a formula, or an array. By default, the
            model's own columns without any offset, or what its `given` or its own instruments say
            for each equation.
        kernel: "projection", the paper's; "arcsine", which is much like it and far cheaper;
            "gaussian", "energy", "indicator" or "propensity"; or a positive semi-definite JAX
            function of two rows, which it gets centred and standardised.
        method: "exact", "approximate", or "auto", which is exact up to 5,000 distinct rows.
        precision: "float64", or "float32" for the kernel and its quadratic forms.
        projection: "equation" projects each equation off its own scores, as the paper does.
            "joint" projects them together, as one θ serves them all, and so sees slopes that differ
            between an ordered model's thresholds. None is the model's own: "joint" for a whole
            distribution, and otherwise "equation".
        oblique: True projects along the estimator's own instruments, H = G / Var(y | x), and False
            by least squares, as the paper does. None is the paper's wherever its size holds, so it
            is True for a mean with a variance function, such as Poisson's, and for a treatment
            with a rare level. The result's `oblique` says which ran.

    Returns:
        The statistic, its p-value and the bootstrap draws.

    References:
        Sant'Anna and Song (2020), <https://arxiv.org/abs/2003.13803>.

        The kernel "indicator": Stute (1997), <https://doi.org/10.1214/aos/1031833666>.

        The kernel "propensity": Sant'Anna and Song (2019),
        <https://doi.org/10.1016/j.jeconom.2019.02.002>.

        The multipliers "mammen": Mammen (1993), <https://doi.org/10.1214/aos/1176349025>.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> jd.spec_test(fit).pvalue
        0.001
        >>> jd.spec_test(fit, condition_on="fbaby").pvalue  # does the score need fbaby?
        0.001
    """
    fitted = inside(fit)
    options = Options.among(locals())
    check_conditioning(kernel, condition_on, bool(fitted.design.encoder.endogenous))
    on = conditioner(condition_on, kernel)
    variables = None
    if on != "fitted":
        fitted, variables = conditioning_variables(fitted, condition_on)
    subject = ("Double-projection specification test", "The model")
    return conditional_test(fitted, options, on, variables, *subject)


@float64_scope()
def conditional_test(
    fitted: Fitted,
    options: Options,
    on: Conditioner,
    variables: Variables | None,
    title: str,
    subject: str,
) -> SpecResult:
    """The test of a fit, with each of its conditioning sets under a kernel of its own."""
    options = options_for(fitted, options)
    system = conditioned(fitted, options, on, variables)
    warn(system.doubts)
    execution = on_local_devices(options)
    found = [test(part, kernel_for(part, options), execution, options) for part in system.sets]
    statistics = summed(found)
    raise_if_empty(statistics, fitted.design)
    saturated = [
        f"{listed(system.names_in(tested))} is saturated, so it has nothing to test, and is left "
        "out."
        for tested, own in zip(system.sets, found, strict=True)
        if not own.informative.any()
    ]
    warn(saturated)
    facts = {**fitted.facts(), **system.facts}
    notes = (*fitted.all_notes, *system.notes, *saturated)
    context = Context(title, subject, facts, options.in_force(), computation_of(statistics), notes)
    return SpecResult(*first_statistic(system.in_order(statistics), system.equations), context)


def refuse_link_test(model: BoundModel) -> None:
    if model.given is not None or (model.sees_groups and model.index is None):
        raise InputError(
            "link_test cannot go with `given` or a GroupMoments, or with instruments, since an "
            "index need not be exogenous in each equation. Use spec_test, and return any further "
            "variables of the index from `given`."
        )
    if model.index is None:
        raise InputError(
            "link_test needs the model's indexes. Declare them, as in "
            "Propensity(q, init, index=lambda theta, x: x @ theta['b'])."
        )


def link_test(
    fit: Fit,
    *,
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
) -> SpecResult:
    """Test E[residual | fitted indexes] = 0: `spec_test` with its kernel built on the indexes.

        CvM = Σ_t a(t) · wᵀKw / n²,    K the kernel of the indexes

    It is strong against a wrong link, and blind to a departure that the indexes do not see. Your
    own model must declare its indexes with `index=`.

    Args:
        fit: the fitted model.
        n_boot, seed, standardize, calibrate, levels, level_weights, multipliers, method, precision,
            projection, kernel, oblique: as for `spec_test`.

    Returns:
        The statistic, its p-value and the bootstrap draws.

    References:
        Section 5.2 of Sant'Anna and Song (2020), <https://arxiv.org/abs/2003.13803>.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> jd.link_test(fit).pvalue
        0.001
    """
    fitted = inside(fit)
    options = Options.among(locals())
    refuse_propensity_kernel(kernel, "link_test")
    refuse_link_test(fitted.model)
    return conditional_test(fitted, options, "indexes", None, "Link test", "The link")

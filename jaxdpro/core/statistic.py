"""Sant'Anna and Song's statistic and its multiplier bootstrap, from the test's four objects.

    equations -> projection -> w -> kernel -> statistic
                     ^
                 dependence (draws V)

A single test, a batch and the pure layer all call `run_test`. They differ only in its `Execution`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxdpro._errors import Status
from jaxdpro.core.absorption import scrambled
from jaxdpro.core.dependence import Dependence, QuadraticForms, SquaredLength
from jaxdpro.core.kernels.base import Kernel, QuadraticForm
from jaxdpro.core.moments import FittedEquations
from jaxdpro.core.projection import (
    Process,
    Projection,
    ScoreProjection,
    leverage_correction,
    linear_form,
    process_of,
    project_off_scores,
)
from jaxdpro.runtime.arrays import AnyArray, column_sums, may_hold, namespace_of, product, ratio

# A draw this close to the statistic, in relative terms, differs by rounding and counts as equal.
_TIE = 1e-10
# The share of wᵀKw that rounding can leave when the scores span all of K, by the kernel's dtype.
_NOISE_IN_FLOAT64 = 1e-11
_NOISE_IN_FLOAT32 = 1e-6


# Enough draws to place a kernel's intracluster correlation within a few percent.
_PROBE_DRAWS = 252
# Two sets of draws on the same multipliers are so alike that this many give their ratio as well.
_PAIRED_DRAWS = 124
# A fit that takes less than this share of the residuals' length changes no draw by a percent.
_LEAST_TAKEN = 1e-3


class Computation(NamedTuple):
    """Which computation ran, and how finely."""

    name: Literal["exact", "approximate"]
    distinct_rows: int
    landmarks: int | None = None
    anchors: int | None = None
    half_spaces: int | None = None

    def __str__(self) -> str:
        if self.name == "exact":
            return f"exact, on {self.distinct_rows:,} distinct rows"
        sizes = {"half-spaces": self.half_spaces, "landmarks": self.landmarks}
        sizes |= {"anchors": self.anchors}
        parts = " and ".join(f"{size:,} {name}" for name, size in sizes.items() if size)
        return f"approximate, with {parts} for {self.distinct_rows:,} distinct rows"


class Statistics(NamedTuple):
    """Several statistics from one set of draws.

    Attributes:
        parts: each equation's part of each statistic.
        draws: the bootstrap draws.
        informative: false where a statistic and its draws are rounding noise.
        computation: which one ran, unless it was inside the caller's own program.
    """

    parts: Float[AnyArray, "equations statistics"]
    draws: Float[AnyArray, "statistics n_boot"]
    informative: Bool[AnyArray, " statistics"]
    computation: Computation | None = None

    @property
    def observed(self) -> Float[AnyArray, " statistics"]:
        return self.parts.sum(0)

    @property
    def pvalues(self) -> Float[AnyArray, " statistics"]:
        """(1 + #{draws ≥ statistic}) / (B + 1); NaN where the statistic is not informative."""
        xp = self.draws.__array_namespace__()
        observed = self.observed[:, None]
        reached = (self.draws >= observed - _TIE * xp.abs(observed)).sum(1)
        pvalues = (1 + reached.astype(self.draws.dtype)) / (1 + self.draws.shape[1])
        return xp.where(self.informative, pvalues, xp.nan)

    @property
    def status(self) -> Int[AnyArray, ""]:
        """Why there is no p-value at all, or `Status.OK`."""
        xp = self.draws.__array_namespace__()
        empty = xp.where(self.informative.any(), Status.OK.value, Status.NOTHING_TO_TEST.value)
        return xp.where(xp.isfinite(self.draws).all(), empty, Status.KERNEL_NOT_FINITE.value)


def summed(parts: Sequence[Statistics]) -> Statistics:
    """The statistics of a system, from those of its conditioning sets on the same multipliers.

    A set that has nothing to test adds nothing. Its computation is that of the largest set.
    """
    if len(parts) == 1:
        return parts[0]
    xp = namespace_of([part.draws for part in parts])
    counted = [part.informative | ~xp.isfinite(part.draws).all(1) for part in parts]
    pairs = list(zip(parts, counted, strict=True))
    computations = [part.computation for part in parts if part.computation is not None]
    return Statistics(
        xp.concatenate([xp.where(counts, part.parts, 0) for part, counts in pairs]),
        xp.stack([xp.where(counts[:, None], part.draws, 0) for part, counts in pairs]).sum(0),
        xp.stack([part.informative for part in parts]).any(0),
        max(computations, key=lambda found: found.distinct_rows, default=None),
    )


class PartialSums(NamedTuple):
    """Statistics that each sum only some of the equations.

    Attributes:
        kernels: for each, which of the kernels' statistics it takes.
        equations: 1 for the equations that it sums.
        trusts_variance: whether its draws take the model's variances. If not, a wrong variance is
            no evidence for it.
    """

    kernels: Int[AnyArray, " statistics"]
    equations: Float[AnyArray, "equations statistics"]
    trusts_variance: Bool[AnyArray, " statistics"]


class Bootstrapped(NamedTuple):
    """The `quadratic_forms` of the data and of their draws.

    Attributes:
        observed: one column, whose multipliers are all 1.
        unprojected: a few draws of V∘e itself, which show how large wᵀKw is before the projection.
        drawn: a column for each draw.
    """

    observed: QuadraticForms
    unprojected: QuadraticForms
    drawn: QuadraticForms


class Bootstrap(Protocol):
    """Kernels that are ready to be used, in some `precision`, with a source of multipliers."""

    precision: DTypeLike
    computation: Computation | None

    def __call__(self, process: Process, n_boot: int, centred: bool = True) -> Bootstrapped:
        """Evaluate `quadratic_forms`. The residuals are `centred` unless they are a probe's."""


# How the work is cut up. It makes the kernels ready for the points that are conditioned on, each
# of which occurs so many times.
Execution = Callable[[Sequence[Kernel], Any, AnyArray], Bootstrap]


def quadratic_forms(
    process: Process, kernel: QuadraticForm, multipliers: Array, projected: AnyArray
) -> QuadraticForms:
    """wᵀKw and the length of w = M (V∘e + G Σᵢ Vᵢψᵢ), for each column V of the multipliers.

    A column that is not `projected` has w = V∘e, with e `scrambled` if effects are absorbed.
    """
    e, estimation_effect, projection, dependence, counts = process

    def forms_of(residuals: Float[Array, " n"], w: Float[Array, "n draws"]) -> QuadraticForms:
        squares: AnyArray = w**2
        if dependence.repeats is not None:  # a row's copies vary around their mean multiplier
            squares += (residuals**2 * (dependence.repeats > 1))[:, None] * (1 - multipliers**2)
        if counts is not None:
            squares = ratio(squares, counts[:, None])
        totals = dependence.totals(w)
        return QuadraticForms(kernel(w), column_sums(squares)[None], column_sums(totals**2)[None])

    is_low_rank = isinstance(projection, ScoreProjection)
    absorbs = isinstance(projection, ScoreProjection) and projection.demeaning is not None
    if absorbs or not is_low_rank:
        perturbed = e[..., None] * multipliers
        effect = 0 if estimation_effect is None else estimation_effect.of(multipliers)
        unprojected = scrambled(e)[..., None] * multipliers if absorbs else perturbed
        w = jnp.where(projected, projection.apply(perturbed + effect), unprojected)
        return jax.lax.map(lambda own: forms_of(*own), (e, w))

    # Multiplied out, the same w needs one product with V and only one equation's draws at a time.
    def of_equation(parts: tuple[Array, Array, Array]) -> QuadraticForms:
        residuals, directions, coordinates = parts
        w = residuals[:, None] * multipliers - product(directions, coordinates)
        return forms_of(residuals, w)

    _, directions, loadings, _ = linear_form(process)
    return jax.lax.map(of_equation, (e, directions, product(loadings.mT, multipliers) * projected))


def run_test(
    equations: FittedEquations,
    projection: Projection,
    kernels: Sequence[Kernel],
    dependence: Dependence,
    execution: Execution,
    n_boot: int,
    calibrate: bool,
    sums: PartialSums | None = None,
) -> Statistics:
    """CvM = Σ_t a(t) · wᵀKw / n² with w = M e, and its draws with w = M (V∘e), for each kernel.

    Without `calibrate` the draws are the paper's. With it, each is

    1. raised by the `_variance_inflation`, where the residuals understate the errors;
    2. rescaled to the length of the observed w, as the dependence measures that;
    3. where another step's error is carried, rescaled by a draw that leaves this error out;
    4. put on the model's own variance, if it has one;
    5. studentised, if the dependence has few degrees of freedom.
    """
    sampling = equations.sampling
    bootstrap = execution(kernels, equations.conditioning, sampling.copies)
    process = process_of(equations, projection, dependence)
    observed, unprojected, drawn = bootstrap(process, n_boot)
    n = sampling.copies.sum()
    a = equations.weights(observed.row_norms[:, 0, 0])[:, None, None]

    statistic = a * observed.values / n**2
    draws = a * drawn.values / n**2
    if calibrate:
        draws = draws * _variance_inflation(equations, process, bootstrap, a * observed.row_norms)
        length = _squared_length(equations, dependence, bootstrap, a)
        if equations.carries_error:
            # A carried error lengthens a draw that V∘e has already made as long as the data's.
            off_all = project_off_scores(equations.without_outcomes())
            drawn = bootstrap(process_of(equations, off_all, dependence), n_boot).drawn
        draws = draws * ratio(length(observed), length(drawn))

    scale = a * unprojected.values / n**2
    if sums is not None:
        statistic, draws, scale = (
            values[:, sums.kernels] * sums.equations[..., None]
            for values in (statistic, draws, scale)
        )
    if calibrate and equations.variance_ratios is not None:
        # Skewed residuals have a small mean square just when their sum is low, and would reject.
        trusted = True if sums is None else sums.trusts_variance[:, None]
        draws = draws * (1 + (equations.variance_ratios[:, None, None] - 1) * trusted)
    informative = _is_informative(statistic, draws, scale, bootstrap.precision)
    draws = draws.sum(0)
    if calibrate:
        draws = dependence.studentized(draws, sampling.row_weights)
    return Statistics(statistic[..., 0], draws, informative, bootstrap.computation)


def run_usual_test(
    equations: FittedEquations,
    kernels: Sequence[Kernel],
    execution: Execution,
    n_boot: int,
    calibrate: bool,
    sums: PartialSums | None = None,
) -> Statistics:
    """`run_test` off the equations' own scores and under their own dependence."""
    projection = project_off_scores(equations)
    dependence = equations.sampling.dependence
    return run_test(equations, projection, kernels, dependence, execution, n_boot, calibrate, sums)


def _squared_length(
    equations: FittedEquations, dependence: Dependence, bootstrap: Bootstrap, a: AnyArray
) -> SquaredLength:
    """|w|² as the dependence measures it: for each equation, or for a joint system as a whole.

    Absorbed effects leave the clusters no totals to measure, so it is then taken over the rows.
    """
    if equations.demeaning is not None:
        return lambda forms: forms.row_norms

    def probe(tried: Dependence) -> QuadraticForms:
        ones = equations.without_outcomes()
        process = process_of(ones, project_off_scores(ones), tried)
        forms = bootstrap(process, _PROBE_DRAWS, centred=False).drawn
        return QuadraticForms(*(part.mean(-1, keepdims=True) for part in forms))

    length = dependence.squared_length(probe, equations.sampling.as_independent)
    return (lambda forms: (a * length(forms)).sum(0)) if equations.joint else length


def _variance_inflation(
    equations: FittedEquations, process: Process, bootstrap: Bootstrap, lengths: AnyArray
) -> Float[AnyArray, "statistics 1"] | float:
    """How much larger the draws would be if the residuals were the errors. It is at least 1.

    Where a few rows with skewed residuals happen to have no large one, they have small residuals of
    one sign. Multipliers take that size for their variance, and would find their sum far too large.
    And under absorbed effects, θ̂ follows the few units whose regressors move most, which are also
    those that the kernel weighs most. `lengths` are the equations' weighted |w|².
    """
    if not equations.floored:
        return 1.0
    e = process.residuals

    def mean_draw(residuals: AnyArray, dependence: Dependence) -> AnyArray:
        probe = process._replace(residuals=residuals, estimation_effect=None, dependence=dependence)
        forms = bootstrap(probe, _PAIRED_DRAWS, centred=False).drawn
        return (lengths * ratio(forms.values, forms.row_norms)).sum(0).mean(-1, keepdims=True)

    def growth(errors: AnyArray, dependence: Dependence) -> AnyArray:
        return ratio(mean_draw(errors, dependence), mean_draw(e, dependence))

    inflation: Any = 1.0
    typical = equations.typical_residuals
    if typical is not None:
        inflation = growth(typical, equations.sampling.as_independent).clip(inflation)
    if equations.demeaning is not None:
        taken = leverage_correction(process)
        matters = (taken**2).sum() > _LEAST_TAKEN**2 * (e**2).sum()
        if may_hold(matters):
            inflation = (matters * growth(e + taken, process.dependence)).clip(inflation)
    return inflation


def _is_informative(
    statistic: AnyArray, draws: AnyArray, unprojected: AnyArray, precision: DTypeLike
) -> Bool[AnyArray, " statistics"]:
    """Whether the projection has left more than rounding error. Each array is by equation."""
    xp = namespace_of(draws)
    noise = _NOISE_IN_FLOAT64 if precision == jnp.float64 else _NOISE_IN_FLOAT32
    size = xp.abs(draws).mean(-1).sum(0)
    is_left = size > noise * xp.abs(unprojected).mean(-1).sum(0)
    # Under a kernel that is a multiple of the identity, rescaled draws all equal the statistic.
    gaps = xp.abs(draws.sum(0) - statistic.sum(0))
    return is_left & (gaps.max(1) > noise * size) & xp.isfinite(gaps).all(1)

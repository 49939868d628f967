"""Sant'Anna and Song's statistic and its multiplier bootstrap, from the test's four objects.

    equations -> projection -> w -> kernel -> statistic
                     ^
                 dependence (draws V)

A single test, a batch and the pure layer all call `run_test`. They differ only in its `Execution`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxdpro._errors import Status
from jaxdpro.core.bootstrap import Computation, Execution
from jaxdpro.core.calibration import PROBE_DRAWS, Calibration, efficient_residuals
from jaxdpro.core.dependence import Dependence
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.moments import FittedEquations
from jaxdpro.core.projection import Projection, process_of, project_off_scores
from jaxdpro.runtime.arrays import AnyArray, namespace_of, ratio

# A draw this close to the statistic, in relative terms, differs by rounding and counts as equal.
_TIE = 1e-10
# The share of wᵀKw that rounding can leave when the scores span all of K, by the kernel's dtype.
_NOISE_IN_FLOAT64 = 1e-11
_NOISE_IN_FLOAT32 = 1e-6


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


def strongest(apart: Statistics) -> Statistics:
    """The sum of statistics that each have one equation, with the p-value of the strongest.

    In a sum, one whose draws vary widely would drown the others. So each cube root is standardised,
    and a draw is the sum that the data would have if their largest were that draw's largest.
    """
    xp = namespace_of(apart.draws)
    roots = xp.cbrt(xp.column_stack([apart.observed, apart.draws]))
    means = roots.mean(1, keepdims=True)
    spreads = roots.std(1, keepdims=True)
    scores = xp.where(apart.informative[:, None], ratio(roots - means, spreads), -np.inf)
    leader = scores[:, 0].argmax()
    largest = xp.where(apart.informative.any(), scores[:, 1:].max(0), 0)
    others = apart.observed.sum() - apart.observed[leader]
    draws = others + (means[leader] + spreads[leader] * largest).clip(0) ** 3
    informative = xp.any(apart.informative, keepdims=True)
    return Statistics(
        apart.parts.sum(1, keepdims=True), draws[None], informative, apart.computation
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
    """CvM = Σ_t a(t) · wᵀKw / n² with w = M e, and its draws, for each kernel.

    The paper's draw is the same with w* = M (V∘e). With `calibrate` it is

        Σ_t a(t) · w*ᵀKw* / n² · ℓ(w) / ℓ(w*) · inflation,    w* = M (V∘ẽ)

    for the efficient residuals ẽ and a length ℓ, which `core.calibration` explains. Under
    dependence in several dimensions, each has its own draws, and those are `combined`.
    """
    sampling = equations.sampling
    bootstrap = execution(kernels, equations.conditioning, sampling.copies)
    residuals = efficient_residuals(equations) if calibrate else equations.residuals
    n = sampling.copies.sum()

    def under(term: Dependence) -> Statistics:
        process = process_of(equations, projection, term)._replace(residuals=residuals)
        observed, unprojected, drawn = bootstrap(process, max(n_boot, calibrate * PROBE_DRAWS))
        a = equations.weights(observed.lengths[:, 0, 0])[:, None, None]
        statistic, scale, draws = (
            a * forms.values / n**2 for forms in (observed, unprojected, drawn)
        )
        if calibrate:
            calibration = Calibration(equations, process, bootstrap, a, observed, drawn)
            draws = draws * calibration.rescaling() * calibration.inflation()
        statistic, scale, draws = (_picked(v, sums) for v in (statistic, scale, draws))
        draws = draws[..., :n_boot] * (_on_models_variance(equations, sums) if calibrate else 1)
        informative = _is_informative(statistic, draws, scale, bootstrap.precision)
        draws = term.studentized(draws.sum(0), sampling.row_weights) if calibrate else draws.sum(0)
        return Statistics(statistic[..., 0], draws, informative, bootstrap.computation)

    found = [under(term) for _, term in dependence.terms]
    draws = dependence.combined([own.draws for own in found], found[0].observed)
    return found[0]._replace(draws=draws)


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


def _picked(values: Float[AnyArray, "equations kernels columns"], sums: PartialSums | None) -> Any:
    return values if sums is None else values[:, sums.kernels] * sums.equations[..., None]


def _on_models_variance(equations: FittedEquations, sums: PartialSums | None) -> Any:
    """A model of the whole distribution gives its residuals' variance, which the draws then take.

    Skewed residuals have a small mean square just when their sum is low, and would reject.
    """
    if equations.variance_ratios is None:
        return 1.0
    trusted = True if sums is None else sums.trusts_variance[:, None]
    return 1 + (equations.variance_ratios[:, None, None] - 1) * trusted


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

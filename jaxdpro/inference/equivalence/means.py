"""Each subgroup's mean error, and how far from the truth that may be.

The mean m = Σ_S s e / Σ_S s, under the weights s, has the draws

    m* = (Σ_S V s (e - m) + Σ_S s G · Σᵢ Vᵢψᵢ) / Σ_S s

They are those of the tests, apart from the centring. But nothing is projected out, since a
projection would measure the errors of another estimate than the user's.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdpro._options import Options
from jaxdpro.core.dependence import Dependence
from jaxdpro.core.kernels.base import LowRank
from jaxdpro.core.moments import EstimationEffect, Generated
from jaxdpro.core.projection import Process, ScoreProjection
from jaxdpro.execution.streamed import StreamedBootstrap
from jaxdpro.inference.equivalence.subgroups import Subgroups
from jaxdpro.runtime.arrays import ratio

# The fit matches a subgroup's mean if it leaves less than this share of its variance.
_MATCHED = 1e-10
# A subgroup's noise cannot be seen unless it has two independent units, give or take the draws'.
_FEWEST_UNITS = 1.7
# The rows that are said to be needed give a verdict with this chance.
POWER = 0.8


class Errors(NamedTuple):
    """One equation's residuals.

    Attributes:
        through: how they move with the estimates, and those with each row. None holds them fixed.
        chances: the predictions, if the outcome is 0 or 1.
    """

    residuals: Float[np.ndarray, " n"]
    through: Generated | None
    chances: Float[np.ndarray, " n"] | None


class Means(NamedTuple):
    """Each array has an entry for each subgroup.

    Attributes:
        freedom: of its t statistic.
        growth: how fast its squared error would grow with its size, if that were larger than it
            seems; and if it were smaller. It is not 0 for skewed residuals.
        is_seen: false for one that lies in a single cluster, and so has no standard error.
    """

    shares: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    freedom: np.ndarray
    growth: Float[np.ndarray, "subgroups 2"]
    is_seen: Bool[np.ndarray, " subgroups"]

    def _reach(self, level: float, side: int) -> np.ndarray:
        """The gap d with d² = t² (error² + growth · d), as in Wilson's (1927) interval."""
        from scipy.special import stdtrit

        t = stdtrit(self.freedom, 1 - level)
        shift = t * self.growth[:, side] / 2
        return t * (shift + np.hypot(self.errors, shift))

    def at_most(self, level: float) -> np.ndarray:
        """Bounds on the true means' sizes, each of which fails with this chance."""
        sizes = np.abs(self.means)
        return np.maximum(self._reach(level, 0) + sizes, self._reach(level, 1) - sizes)

    def at_least(self, level: float) -> np.ndarray:
        return (np.abs(self.means) - self._reach(level, 1)).clip(0)

    def pvalues(self, margin: float) -> np.ndarray:
        """The levels at which `at_most` is the margin."""
        from scipy.special import stdtr

        gaps = margin - np.abs(self.means)[:, None] * [1, -1]
        spreads = np.sqrt(self.errors[:, None] ** 2 + self.growth * gaps.clip(0))
        with np.errstate(divide="ignore", invalid="ignore"):
            return stdtr(self.freedom, -np.nan_to_num(gaps / spreads).min(1))


class Noise(NamedTuple):
    """What each draw's worst subgroup has: its t statistic, and its upper bound."""

    statistics: Float[np.ndarray, " draws"]
    bounds: Float[np.ndarray, " draws"]

    def level_for_all(self, alpha: float) -> float:
        """The level at which the lower bounds all hold at once, with probability 1 - alpha."""
        from scipy.special import ndtr

        critical = np.quantile(self.statistics, 1 - alpha, method="weibull")
        return min(float(ndtr(-critical)), alpha)


def _moments(errors: Errors, weights: np.ndarray) -> Float[np.ndarray, "6 n"]:
    """Each row's part in a sum, in its variance and in its third moment: seen, and then expected.

    A subgroup that happens to have no event or outlier does not show its own skewness.
    """
    e, _, chances = errors
    if chances is None:
        second, third = (np.average(e**power, weights=weights) for power in (2, 3))
    else:
        second = chances * (1 - chances)
        third = second * (1 - 2 * chances)
    parts = weights * e
    return np.stack([weights, parts, parts**2, parts**3, weights**2 * second, weights**3 * third])


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The subgroups of some rows, and how those were sampled."""

    subgroups: Subgroups
    weights: Float[np.ndarray, " n"]
    dependence: Dependence
    options: Options
    alpha: float

    def _draws(
        self, values: np.ndarray, effect: EstimationEffect | None
    ) -> list[Float[np.ndarray, "cells draws"]]:
        """The cells' sums of V∘values + G Σ Vᵢψᵢ, under each of the dependence's terms."""
        subgroups = self.subgroups
        sums = LowRank(subgroups.sums, lambda found: found, subgroups.cell_count, {})
        bootstrap = StreamedBootstrap(self.options, float, [sums], subgroups.points, len(values))
        nothing = np.zeros((1, len(values), 0))
        identity = ScoreProjection(nothing, nothing, joint=False)
        processes = (Process(values[None], effect, identity, t) for _, t in self.dependence.terms)
        return [
            np.asarray(bootstrap(own, self.options.n_boot).drawn.values[0]) for own in processes
        ]

    def _effect(self, errors: Errors) -> EstimationEffect | None:
        if errors.through is None:
            return None
        slopes, influence = errors.through
        return EstimationEffect((self.weights[:, None] * slopes[:, 0])[None], influence[None])

    def _of_crossing(
        self, totals: np.ndarray, of_errors: Sequence[np.ndarray], of_weights: Sequence[np.ndarray]
    ) -> tuple[Means, Noise]:
        """From some subgroups' `_moments`, and their draws of the errors' and the weights' sums."""
        from scipy.special import ndtri

        size, total, seen, skew, expected, expected_skew = totals
        means = total / size
        pairs = zip(of_errors, of_weights, strict=True)
        squares = np.asarray(
            self.dependence.combined([(e - means[:, None] * s) ** 2 for e, s in pairs])
        )
        variances = squares.mean(1)
        # The weights' draws show among how many independent units a subgroup's weight is spread.
        units = ratio(size**2, np.max([(own**2).mean(1) for own in of_weights], 0))
        units = np.where(units > 0, units, np.inf)
        is_matched = (variances <= _MATCHED * seen) & (total**2 <= _MATCHED * seen)
        is_seen = (units > _FEWEST_UNITS) | is_matched
        is_noisy = is_seen & ~is_matched
        spare = (units - 1).clip(1)
        errors = is_noisy * np.sqrt(variances * (1 + 1 / spare)) / size
        freedom = 1 / (1 / np.minimum(spare, self.dependence.freedom) + 1 / squares.shape[1])
        jumps = np.stack([ratio(skew, seen), ratio(expected_skew, expected), 0 * size])
        jumps = jumps * np.where(means < 0, -1, 1) * ratio(variances, seen).clip(1) / size
        growth = is_noisy[:, None] * np.column_stack([jumps.max(0), -jumps.min(0)])
        statistics = np.sqrt(ratio(squares, (is_noisy * variances)[:, None]))
        bounds = (statistics + ndtri(1 - self.alpha)) * errors[:, None]
        found = Means(size / self.weights.sum(), means * is_noisy, errors, freedom, growth, is_seen)
        return found, Noise(statistics.max(0), bounds.max(0))

    def _of_equations(self, equations: Sequence[Errors]) -> Iterator[tuple[Means, Noise]]:
        # The blocks that share a multiplier depend on the number of parameters, so both have it.
        idle = self._effect(equations[0])
        idle = idle and idle._replace(scores=np.zeros_like(idle.scores))
        of_weights = self._draws(self.weights, idle)
        for errors in equations:
            totals = self.subgroups.totals(_moments(errors, self.weights))
            of_errors = self._draws(self.weights * errors.residuals, self._effect(errors))
            for crossing, cells in self.subgroups:
                members = 1.0 * crossing.members
                draws = ([members @ own[cells] for own in of] for of in (of_errors, of_weights))
                yield self._of_crossing(totals[:, cells] @ members.T, *draws)

    def of(self, equations: Sequence[Errors]) -> tuple[Means, Noise]:
        """The means of every subgroup in the first equation, then in the second, and so on."""
        means, noises = zip(*self._of_equations(equations), strict=True)
        return (
            jax.tree.map(lambda *parts: np.concatenate(parts), *means),
            jax.tree.map(lambda *parts: np.max(parts, 0), *noises),
        )


def growth_for_a_verdict(found: Means, noise: Noise, margin: float, alpha: float) -> float:
    """About how many times as large a sample must be to give a verdict, with the chance `POWER`.

    A mean that is clearly not zero is taken to be as it was measured, and any other to be zero.
    """
    from scipy.special import ndtri

    level = noise.level_for_all(alpha)
    is_clear = found.at_least(level) > 0
    gaps = margin - np.abs(found.means[is_clear])
    errors = found.errors[is_clear]
    if (gaps < 0).any():
        factors = (ndtri(POWER) - ndtri(level)) * errors[gaps < 0] / gaps[gaps < 0]
        return float((factors**2).min())
    of_noise = max(np.quantile(noise.bounds, POWER), found.at_most(alpha)[~is_clear].max(initial=0))
    with np.errstate(divide="ignore"):
        factors = (ndtri(POWER) - ndtri(alpha)) * errors / gaps
    return float(factors.max(initial=of_noise / margin) ** 2)

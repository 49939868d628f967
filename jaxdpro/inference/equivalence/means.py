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
from jaxdpro.inference.equivalence.subgroups import SubgroupClass
from jaxdpro.runtime.arrays import TINY, ratio

# The fit matches a subgroup's mean if it leaves less than this share of its variance.
_MATCHED = 1e-10
# It has taken much of that variance if it leaves less than this share.
_TAKEN = 0.5
# A subgroup's noise cannot be seen unless it has two independent units, give or take the draws'.
_FEWEST_UNITS = 1.7
# The rows that are said to be needed give a verdict with this chance.
POWER = 0.8


class EquationErrors(NamedTuple):
    """One equation's residuals.

    Attributes:
        through: how they move with the estimates, and those with each row. None holds them fixed.
        chances: the predictions, if the outcome is 0 or 1.
    """

    residuals: Float[np.ndarray, " n"]
    through: Generated | None
    chances: Float[np.ndarray, " n"] | None


def _reach(t: np.ndarray, errors: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """The gap d with d² = t² (error² + growth · d), as in Wilson's (1927) interval."""
    shift = t * growth / 2
    return t * (shift + np.hypot(errors, shift))


class Means(NamedTuple):
    """Each array has an entry for each subgroup.

    Attributes:
        freedom: of its t statistic.
        growth: how fast its squared error would grow with its size, if that were larger than it
            seems; and if it were smaller. It is not 0 for skewed residuals.
        dilution: the relative error of its share, if that is about the least allowed. The worst
            subgroup may have too few rows by chance, and is then seen only mixed with others.
        is_seen: false for one that lies in a single cluster, and so has no standard error.
    """

    shares: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    freedom: np.ndarray
    growth: Float[np.ndarray, "2 subgroups"]
    dilution: np.ndarray
    is_seen: Bool[np.ndarray, " subgroups"]

    @property
    def _ends(self) -> Float[np.ndarray, "2 subgroups"]:
        """Each mean, as its own side of zero sees it and as the other does."""
        return np.outer([1, -1], np.abs(self.means))

    @property
    def diluted_errors(self) -> np.ndarray:
        return self.errors + np.abs(self.means) * self.dilution

    def _quantiles(self, level: float) -> np.ndarray:
        from scipy.special import stdtrit

        return -stdtrit(self.freedom, level)

    def at_most(self, level: float) -> np.ndarray:
        """Bounds on the true means' sizes, each of which fails with this chance."""
        return (self._ends + _reach(self._quantiles(level), self.diluted_errors, self.growth)).max(
            0
        )

    def at_least(self, level: float) -> np.ndarray:
        reach = _reach(self._quantiles(level), self.errors, self.growth[1])
        return (np.abs(self.means) - reach).clip(0)

    def pvalues(self, margin: float) -> np.ndarray:
        """The levels at which `at_most` is the margin."""
        from scipy.special import stdtr

        gaps = margin - self._ends
        spreads = np.sqrt(self.diluted_errors**2 + self.growth * gaps.clip(0))
        with np.errstate(divide="ignore"):
            return stdtr(self.freedom, -(gaps / spreads).min(0))


class Noise(NamedTuple):
    """What each draw's worst subgroup has: its t statistic, and its upper bound."""

    statistics: Float[np.ndarray, " draws"]
    bounds: Float[np.ndarray, " draws"]

    def level_for_all(self, alpha: float) -> float:
        """The level at which the lower bounds all hold at once, with probability 1 - alpha."""
        from scipy.special import ndtr

        critical = np.quantile(self.statistics, 1 - alpha, method="weibull")
        return min(float(ndtr(-critical)), alpha)


class _Moments(NamedTuple):
    """Sums of the weights, and of the weighted residuals' powers: as seen, and as expected.

    A subgroup that happens to have no event or outlier does not show its own skewness.
    """

    size: np.ndarray
    total: np.ndarray
    second: np.ndarray
    third: np.ndarray
    expected_second: np.ndarray
    expected_third: np.ndarray

    @classmethod
    def of(cls, errors: EquationErrors, weights: np.ndarray) -> "_Moments":
        """Each row's own."""
        e, _, chances = errors
        if chances is None:
            second, third = (np.average(e**power, weights=weights) for power in (2, 3))
        else:
            second = chances * (1 - chances)
            third = second * (1 - 2 * chances)
        parts = weights * e
        return cls(weights, parts, parts**2, parts**3, weights**2 * second, weights**3 * third)

    def growth(self, variances: np.ndarray) -> Float[np.ndarray, "2 subgroups"]:
        """`Means.growth`. A sum's variance grows with it by its third moment over its second.

        Related rows move together, and so in larger steps. Where the fit has taken much of a sum's
        variance, the rest comes from other rows with the opposite sign.
        """
        slopes = np.stack(
            [ratio(self.third, self.second), ratio(self.expected_third, self.expected_second)]
        )
        independent = np.maximum(self.second, self.expected_second)
        slopes *= np.where(self.total < 0, -1, 1) * ratio(variances, independent).clip(1)
        slopes = np.vstack([slopes, -slopes * (variances < _TAKEN * self.second)])
        return np.stack([slopes.max(0), -slopes.min(0)]).clip(0) / self.size


class _Cells(NamedTuple):
    """Some cells' `_Moments`, and the draws of their sums under each of the dependence's terms."""

    totals: Float[np.ndarray, "moments cells"]
    of_errors: list[Float[np.ndarray, "cells draws"]]
    of_weights: list[Float[np.ndarray, "cells draws"]]


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The subgroups of some rows, and how those were sampled."""

    subgroups: SubgroupClass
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

    def _effect(self, errors: EquationErrors) -> EstimationEffect | None:
        if errors.through is None:
            return None
        slopes, influence = errors.through
        return EstimationEffect((self.weights[:, None] * slopes[:, 0])[None], influence[None])

    def _squares(
        self, draws: Sequence[np.ndarray], centres: np.ndarray, of_sizes: Sequence[np.ndarray]
    ) -> Float[np.ndarray, "subgroups draws"]:
        """The squared draws of some ratios' numerators, from those under each term."""
        pairs = zip(draws, of_sizes, strict=True)
        squares = [(own - centres[:, None] * sizes) ** 2 for own, sizes in pairs]
        return np.asarray(self.dependence.combined(squares))

    def _of_crossing(self, members: np.ndarray, cells: _Cells) -> tuple[Means, Noise]:
        """The subgroups that have these cells as their `members`."""
        from scipy.special import ndtri

        moments = _Moments(*cells.totals @ members.T)
        size = moments.size
        means = moments.total / size
        of_weights = [members @ own for own in cells.of_weights]
        squares = self._squares([members @ own for own in cells.of_errors], means, of_weights)
        variances = squares.mean(1)
        is_matched = np.maximum(variances, moments.total**2) <= _MATCHED * moments.second

        # The weights' draws show among how many independent units a subgroup's weight is spread.
        units = size**2 / np.max([(own**2).mean(1) for own in of_weights], 0).clip(TINY**0.5)
        is_seen = (units > _FEWEST_UNITS) | is_matched
        is_noisy = is_seen & ~is_matched
        spare = (units - 1).clip(1)
        errors = is_noisy * np.sqrt(variances * (1 + 1 / spare)) / size
        freedom = 1 / (1 / np.minimum(spare, self.dependence.freedom) + 1 / self.options.n_boot)

        shares = size / self.weights.sum()
        of_shares = self._squares(of_weights, shares, [own.sum(0) for own in cells.of_weights])
        dilution = np.sqrt(of_shares.mean(1)) / size - (shares / self.subgroups.share - 1) / 2
        growth = is_noisy * moments.growth(variances)
        found = Means(shares, means * is_noisy, errors, freedom, growth, dilution.clip(0), is_seen)
        statistics = np.sqrt(ratio(squares, (is_noisy * variances)[:, None]))
        bounds = (statistics + ndtri(1 - self.alpha)) * errors[:, None]
        return found, Noise(statistics.max(0), bounds.max(0))

    def _of_equations(self, equations: Sequence[EquationErrors]) -> Iterator[tuple[Means, Noise]]:
        # The blocks that share a multiplier depend on the number of parameters, so both have it.
        idle = self._effect(equations[0])
        idle = idle and idle._replace(scores=np.zeros_like(idle.scores))
        of_weights = self._draws(self.weights, idle)
        for errors in equations:
            totals = self.subgroups.totals(np.stack(_Moments.of(errors, self.weights)))
            of_errors = self._draws(self.weights * errors.residuals, self._effect(errors))
            for crossing, at in self.subgroups:
                draws = ([own[at] for own in of] for of in (of_errors, of_weights))
                yield self._of_crossing(1.0 * crossing.members, _Cells(totals[:, at], *draws))

    def of(self, equations: Sequence[EquationErrors]) -> tuple[Means, Noise]:
        """The means of every subgroup in the first equation, then in the second, and so on."""
        means, noises = zip(*self._of_equations(equations), strict=True)
        return (
            jax.tree.map(lambda *parts: np.concatenate(parts, -1), *means),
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
    with np.errstate(divide="ignore", over="ignore"):
        factors = (ndtri(POWER) - ndtri(alpha)) * found.diluted_errors[is_clear] / gaps
        return float(factors.max(initial=of_noise / margin) ** 2)

"""Rows that are related in several dimensions at once, such as by firm and by year."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdpro._errors import InputError
from jaxdpro.core.dependence import Clusters, Dependence, Independent
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, namespace_of, ratio

# Each further dimension doubles the work.
MOST_DIMENSIONS = 4
# Chance can leave the signed sum of variances near zero. It is kept above this share of the least.
_LEAST_SHARE = 0.5


def _subsets(count: int) -> list[tuple[int, ...]]:
    """The sets of two or more of so many dimensions."""
    sizes = range(2, count + 1)
    return [own for size in sizes for own in itertools.combinations(range(count), size)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Crossed(Dependence):
    """Two rows are related if they are so in any one dimension.

    As in Cameron, Gelbach and Miller (2011), the variance is the sum of each dimension's, less that
    of the pairs which are counted twice. No multipliers have such a covariance, so each term has a
    bootstrap of its own. Folds are cut along the clusters of which there are fewest.

    Attributes:
        crossing: the dimensions. Only the first may be other than clusters.
        overlaps: for each of their `_subsets`, the rows that are related in all of it.
    """

    crossing: tuple[Dependence, ...]
    overlaps: tuple[Dependence, ...]

    @classmethod
    def of(cls, parts: Sequence[Dependence], present: Bool[AnyArray, " n"]) -> "Crossed":
        def overlap(subset: tuple[int, ...]) -> Dependence:
            first, *others = (parts[place] for place in subset)
            return functools.reduce(lambda own, by: own.within(by.units, present), others, first)

        return cls(tuple(parts), tuple(map(overlap, _subsets(len(parts)))))

    @property
    def parts(self) -> tuple[Dependence, ...]:
        return self.crossing

    @property
    def terms(self) -> list[tuple[int, Dependence]]:
        signs = [(-1) ** (len(subset) + 1) for subset in _subsets(len(self.parts))]
        return [*((1, part) for part in self.parts), *zip(signs, self.overlaps, strict=True)]

    @property
    def units(self) -> AnyArray:
        codes = namespace_of(self).stack([own.groups for own in self.parts if own.is_clustered])
        return codes[codes.max(1).argmin()]

    @property
    def groups(self) -> AnyArray:
        return self.units

    @property
    def lag(self) -> int | None:
        return self.parts[0].lag

    @property
    def reach(self) -> float | None:
        return self.parts[0].reach

    @property
    def freedom(self) -> Any:
        return self.units.max()

    def keeping(self, keep: np.ndarray) -> "Crossed":
        parts = [part.keeping(keep) for part in self.parts]
        return Crossed.of(parts, np.ones(len(parts[0].units), bool))

    def padded(self, size: int) -> "Crossed":
        both = (self.parts, self.overlaps)
        return Crossed(*(tuple(own.padded(size) for own in kinds) for kinds in both))

    def reordered(self, rows: np.ndarray) -> "Crossed":
        both = (self.parts, self.overlaps)
        return Crossed(*(tuple(own.reordered(rows) for own in kinds) for kinds in both))

    def _signed_sum(self, values: Sequence[AnyArray]) -> Any:
        return sum(sign * own for (sign, _), own in zip(self.terms, values, strict=True))

    def combined(
        self,
        draws: Sequence[Float[AnyArray, "statistics n_boot"]],
        observed: AnyArray | None = None,
    ) -> AnyArray:
        """The draws of the dimension that has most variance, scaled to the terms' signed sum.

        That sum is noisy, and is kept at or above the dimensions' mean. A test's mean draw on G
        clusters holds a Gth of the `observed` statistic, which is no variance. And none of its
        draws is more than G times that mean, so what is scaled is the squared t statistic.
        """
        xp = namespace_of(draws)
        stacked = xp.stack(draws)
        is_finite = xp.isfinite(stacked)
        means = ratio(xp.where(is_finite, abs(stacked), 0).sum(2), is_finite.sum(2))
        variances = means
        shares = xp.zeros_like(means)
        if observed is not None:
            shares = xp.asarray([[1 / (term.freedom + 1)] for _, term in self.terms], means.dtype)
            variances = ratio(means - shares * observed, 1 - shares).clip(0)
        of_parts = variances[: len(self.parts)]
        chosen = of_parts.argmax(0)[None]
        total = xp.maximum(self._signed_sum(list(variances)), of_parts.mean(0))
        factor = ratio(total, of_parts.max(0))[:, None]
        largest = xp.take_along_axis(stacked, chosen[..., None], 0)[0]
        of_bound = largest * xp.take_along_axis(ratio(shares, means), chosen, 0).T
        return largest * factor / (1 + (factor - 1) * of_bound.clip(0, 1))

    def variance_by_terms(self, values: Sequence[Float[AnyArray, "n p"]]) -> AnyArray:
        """The terms' signed sum, with any negative eigenvalue made zero."""
        xp = namespace_of(self, values)
        sums = [term.over_pairs(own) for (_, term), own in zip(self.terms, values, strict=True)]
        pairs = zip(self.parts, sums, strict=False)
        one_way = xp.stack([xp.diag(own) for part, own in pairs if part.is_clustered])
        sizes = xp.outer(*[one_way.sum(0) ** 0.5] * 2)
        total = self._signed_sum(sums)
        roots, vectors = linalg.eigh(xp.nan_to_num(ratio(total, sizes)))
        total = total - vectors * roots.clip(max=0) @ vectors.T * sizes
        return total + xp.diag((_LEAST_SHARE * one_way.min(0) - xp.diag(total)).clip(0))

    def variance(self, values: AnyArray) -> AnyArray:
        return self.variance_by_terms([values] * len(self.terms))

    def meat(self, influence: AnyArray) -> AnyArray:
        """The `variance` times G / (G - 1), for the G clusters of which there are fewest."""
        return self.variance(influence) * (self.freedom + 1) / self.freedom


def crossed(one: Dependence, other: Dependence, present: Bool[AnyArray, " n"]) -> Dependence:
    """The dependence of the `present` rows, if they are related in both these ways."""
    if isinstance(one, Independent):
        return other
    if one.stratum_count is not None:
        raise InputError(
            "A survey's sampling units are independent within their `strata`, so those cannot go "
            "with `serial`, `location` or a second dimension of `clusters`."
        )
    parts = sorted([*one.parts, other], key=lambda part: isinstance(part, Clusters))
    if not isinstance(parts[1], Clusters):
        raise InputError(
            "`serial` cannot go with `location`, which already relates nearby rows at all times. "
            "For shocks that all places share, give the periods as `clusters`."
        )
    if len(parts) > MOST_DIMENSIONS:
        raise InputError(f"The rows may be related in at most {MOST_DIMENSIONS} dimensions.")
    return Crossed.of(parts, present)


def with_clusters(
    dependence: Dependence, present: Bool[AnyArray, " n"], labels: Sequence[AnyArray]
) -> Dependence:
    """The dependence of the same rows, if they also have these dimensions of clusters."""
    for own in labels:
        dependence = crossed(dependence, Clusters.of(own, present), present)
    return dependence

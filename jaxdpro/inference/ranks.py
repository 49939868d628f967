"""Smooth functions of each column's rank, which no outlier and no change of units can move."""

from typing import Any, NamedTuple

import numpy as np

from jaxdpro.runtime.arrays import AnyArray, each, namespace_of

_BINS = 32
# A cosine that earlier ones leave less than this share of is one of them, as a dummy's second is.
_DEPENDENT = 1e-8


def thresholds(values: AnyArray, count: int, present: AnyArray | None = None) -> Any:
    """Evenly spaced quantiles, and the share of the `present` rows at or below each: (2, count).

    They are kept below the largest value, so that each splits the rows.
    """
    xp = namespace_of(values)
    ordered = xp.sort(values if present is None else xp.where(present > 0, values, np.inf))
    n = len(values) if present is None else (present > 0).sum()
    places = xp.ceil(n * ((np.arange(count) + 0.5) / count) - 1).astype(int)
    second = xp.where(ordered < ordered[n - 1], ordered, ordered[0]).max()
    cuts = xp.minimum(ordered[places], second)
    return xp.stack([cuts, xp.searchsorted(ordered, cuts, side="right").astype(float) / n])


class Cosines(NamedTuple):
    """cos(kπ · rank) for k = 1, 2, …, centred, as steps between each column's quantiles.

    Attributes:
        cuts: (columns, cuts).
        shares: of the rows at or below each cut.
        steps: (columns, k, cuts + 1).
    """

    cuts: AnyArray
    shares: AnyArray
    steps: AnyArray

    def at(self, rows: AnyArray) -> Any:
        """(columns, k, rows)."""
        xp = namespace_of(self, rows)
        return xp.take_along_axis(self.steps, each(xp.searchsorted, self.cuts, rows.T)[:, None], 2)

    def orthonormal(self) -> "Cosines":
        """Uncorrelated and of unit variance despite ties. Those that a column lacks are zero."""
        xp = namespace_of(self)
        masses, steps = xp.diff(self.shares, prepend=0, append=1), self.steps[:, :0]
        for wave in self.steps.swapaxes(0, 1):
            rest = wave - xp.einsum("cjb,cje,ce->cb", steps, steps, masses * wave)
            variance = (masses * rest**2).sum(1, keepdims=True)
            rest /= xp.sqrt(xp.where(variance > _DEPENDENT, variance, np.inf))
            steps = xp.concatenate([steps, rest[:, None]], axis=1)
        return self._replace(steps=steps)


def rank_cosines(values: AnyArray, count: int, present: AnyArray | None = None) -> Cosines:
    xp = namespace_of(values)
    cuts, shares = each(lambda column: thresholds(column, _BINS, present), values.T).swapaxes(0, 1)
    edges = xp.pad(shares, ((0, 0), (1, 1)), constant_values=(0, 1))[:, None]
    steps = xp.cos(
        np.pi * np.arange(1, count + 1)[:, None] * (edges[..., :-1] + edges[..., 1:]) / 2
    )
    return Cosines(cuts, shares, steps - (steps * xp.diff(edges)).sum(2, keepdims=True))

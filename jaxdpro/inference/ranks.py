"""Smooth functions of each column's rank, which no outlier and no change of units can move."""

from typing import NamedTuple

import numpy as np

_BINS = 32
# A cosine that earlier ones leave less than this share of is one of them, as a dummy's second is.
_DEPENDENT = 1e-8


def thresholds(values: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced quantiles, kept below the largest value so that each splits the rows."""
    cuts = np.quantile(values, (np.arange(count) + 0.5) / count, method="inverted_cdf")
    return np.minimum(cuts, values[values < values.max()].max(initial=values.min()))


class Cosines(NamedTuple):
    """cos(kπ · rank) for k = 1, 2, …, centred, as steps between each column's quantiles.

    Attributes:
        cuts: (columns, cuts).
        shares: of the rows at or below each cut.
        steps: (columns, k, cuts + 1).
    """

    cuts: np.ndarray
    shares: np.ndarray
    steps: np.ndarray

    def at(self, rows: np.ndarray) -> np.ndarray:
        """(columns, k, rows)."""
        bins = np.array([np.searchsorted(u, c) for c, u in zip(rows.T, self.cuts, strict=True)])
        return np.take_along_axis(self.steps, bins[:, None], axis=2)

    def orthonormal(self) -> "Cosines":
        """Uncorrelated and of unit variance despite ties. Those that a column lacks are zero."""
        masses = np.diff(self.shares, prepend=0, append=1)
        steps = np.zeros_like(self.steps)
        for k in range(steps.shape[1]):
            wave = self.steps[:, k]
            rest = wave - np.einsum("cjb,cje,ce->cb", steps, steps, masses * wave)
            variance = (masses * rest**2).sum(1, keepdims=True)
            steps[:, k] = rest / np.sqrt(np.where(variance > _DEPENDENT, variance, np.inf))
        return self._replace(steps=steps)


def rank_cosines(values: np.ndarray, count: int) -> Cosines:
    cuts = np.array([thresholds(column, _BINS) for column in values.T])
    below = [
        np.searchsorted(np.sort(c), u, side="right") for c, u in zip(values.T, cuts, strict=True)
    ]
    shares = np.array(below) / len(values)
    edges = np.pad(shares, ((0, 0), (1, 1)), constant_values=(0, 1))[:, None]
    steps = np.cos(
        np.pi * np.arange(1, count + 1)[:, None] * (edges[..., :-1] + edges[..., 1:]) / 2
    )
    return Cosines(cuts, shares, steps - (steps * np.diff(edges)).sum(2, keepdims=True))

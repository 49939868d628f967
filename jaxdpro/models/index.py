"""What the families with one linear index share: θ = (intercept, slopes)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxdpro.models.base import INTERCEPT, Model


def linear_index(coefficients: Array, x: Float[Array, " d"]) -> Array:
    return coefficients[0] + x @ coefficients[1:]


def weighted_mean(values: Array, weights: Float[Array, " n"]) -> Array:
    return weights @ values / weights.sum()


class SingleIndex(Model):
    _built_in = True
    _index = staticmethod(linear_index)

    def _zeros(self, columns: int) -> np.ndarray:
        return np.zeros(1 + columns)

    def _parameter_names(self, columns: Sequence[str], levels: Sequence[object]) -> list[str]:
        return [INTERCEPT, *columns]

    def _slopes(self) -> np.ndarray:
        return np.arange(len(self._init)) > 0


class TwoIndexes(Model):
    """θ is a dict of two coefficient vectors: the location's, and the log spread's."""

    _built_in = True

    def _parameter_names(self, columns: Sequence[str], levels: Sequence[object]) -> list[str]:
        return [
            f"{part}: {name}"
            for part, values in sorted(self._init.items())
            for name in [INTERCEPT, *columns][len(columns) + 1 - len(values) :]
        ]

    def _slopes(self) -> dict[str, np.ndarray]:
        columns = len(self._init["mean"]) - 1
        return {part: np.arange(len(v))[::-1] < columns for part, v in self._init.items()}

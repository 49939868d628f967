"""What the families with linear indexes share."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdpro.models.base import Model
from jaxdpro.models.pytrees import INTERCEPT


def linear_index(coefficients: Array, x: Float[Array, " d"]) -> Array:
    """A column of x that has no coefficient is an offset."""
    count = len(coefficients) - 1
    index = coefficients[0] + x[:count] @ coefficients[1:]
    return index + x[count] if len(x) > count else index


def offset_in(x: Float[Array, "n d"], slopes: int) -> Float[Array, " n"] | float:
    return x[:, slopes] if x.shape[1] > slopes else 0.0


def weighted_mean(values: Array, weights: Float[Array, " n"]) -> Array:
    return weights @ values / weights.sum()


def log_mean(y: Array, x: Float[Array, "n d"], weights: Array, slopes: int) -> Array:
    """The intercept of an exponential mean that has no slopes."""
    return jnp.log(weighted_mean(y, weights) / jnp.mean(jnp.exp(offset_in(x, slopes))))


class SingleIndex(Model):
    """θ is (intercept, slopes)."""

    linear_indexes = True

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(1 + columns)

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        """Starting values at which the index has mean zero, even with an offset."""
        return theta.at[0].add(-x[:, -1].mean()) if self._offsets else theta

    def index(self, theta: Array, x: Array) -> Array:
        return linear_index(theta, x)

    def penalized(self, theta: PyTree, columns: int) -> PyTree:
        return np.indices(theta.shape)[0] > 0

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return [INTERCEPT, *columns]


class IndexAndShape(Model):
    """θ is (intercept, slopes, one more parameter), which `_last` names."""

    linear_indexes = True
    _last: str

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.append(np.zeros(1 + columns), 1.0)

    def index(self, theta: Array, x: Array) -> Array:
        return linear_index(theta[:-1], x)

    def penalized(self, theta: PyTree, columns: int) -> PyTree:
        return np.pad(np.ones(columns, bool), 1)

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return [INTERCEPT, *columns, self._last]


class TwoIndexes(Model):
    """θ is a dict of two coefficient vectors: the location's, and the log spread's."""

    linear_indexes = True

    def penalized(self, theta: PyTree, columns: int) -> PyTree:
        return {part: np.arange(len(values))[::-1] < columns for part, values in theta.items()}

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return [
            f"{part}: {name}"
            for part, values in sorted(theta.items())
            for name in [INTERCEPT, *columns][len(columns) + 1 - len(values) :]
        ]

"""Conditional means estimated by least squares."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro.models.base import Model, as_parameters, require_functions
from jaxdpro.models.index import SingleIndex, linear_index, weighted_mean


class Regression(Model):
    """A conditional mean written as a JAX function, estimated by least squares.

    Args:
        mean: `mean(theta, x)` for one row: E[y | x].
        init: starting values for `theta`; any pytree.
        index: `index(theta, x)`, the model's index or vector of indexes, for `link_test`.
    """

    _relative_loss = True

    def __init__(
        self,
        mean: Callable[[PyTree, Array], Array],
        init: PyTree,
        *,
        index: Callable[[PyTree, Array], Array] | None = None,
    ) -> None:
        require_functions(mean=mean, index=index)
        self._mean, self._init, self._index = mean, as_parameters(init), index

    def _check(self, y: PyTree, x: np.ndarray) -> None:
        super()._check(y, x)
        self._pin_array("mean", x, size=1)

    def _predict(self, theta: PyTree, x: Array) -> Array:
        return jnp.asarray(self._mean(theta, x), float).squeeze()


class Linear(SingleIndex):
    """E[y | x] = θ₀ + xᵀθ₁, with any heteroskedasticity. θ is (intercept, slopes)."""

    _relative_loss = True

    def _start(self, init: Array, y: Array, weights: Array) -> Array:
        return init.at[0].set(weighted_mean(y, weights))

    def _predict(self, theta: Array, x: Array) -> Array:
        return linear_index(theta, x)

    def _loglik(self, losses: np.ndarray, y: PyTree, weights: np.ndarray) -> float:
        variance = 2 * np.average(losses, weights=weights)
        return float(-weights.sum() / 2 * (np.log(2 * np.pi * variance) + 1))

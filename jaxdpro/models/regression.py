"""Conditional means estimated by least squares."""

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxdpro.models.index import SingleIndex, linear_index, offset_in, weighted_mean
from jaxdpro.models.wrapper import OfX, Wrapper


class Regression(Wrapper):
    """A conditional mean written as a JAX function, estimated by least squares.

    Args:
        mean: `mean(theta, x)` for one row: E[y | x].
        init: starting values for `theta`; any pytree.
        index: `index(theta, x)`, the model's index or vector of indexes, for `link_test`.

    Example:
        >>> def mean(theta, x):
        ...     return theta["a"] + x @ theta["b"]
        >>> model = jd.Regression(mean, {"a": 0.0, "b": np.zeros(3)})
        >>> jd.fit(model, "bweight ~ mage + medu + nprenatal", births).converged
        True
    """

    def __init__(self, mean: OfX, init: PyTree, *, index: OfX | None = None) -> None:
        self._wrap(init, index, mean=mean)
        self._mean, self._spelt = mean, {"predict": "mean"}

    def predict(self, theta: PyTree, x: Array) -> ArrayLike:
        return self._mean(theta, x)


class Linear(SingleIndex):
    """E[y | x] = θ₀ + xᵀθ₁, with any heteroskedasticity. θ is (intercept, slopes).

    Example:
        >>> fit = jd.fit(jd.Linear(), "bweight ~ mage + medu + nprenatal", births)
        >>> bool(np.isclose(fit.residuals.mean(), 0, atol=1e-4))
        True
    """

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        return theta.at[0].set(weighted_mean(y - offset_in(x, len(theta) - 1), weights))

    def predict(self, theta: Array, x: Array) -> Array:
        return linear_index(theta, x)

    def log_likelihood(self, losses: np.ndarray, y: PyTree, weights: np.ndarray) -> float:
        variance = 2 * np.average(losses, weights=weights)
        return float(-weights.sum() / 2 * (np.log(2 * np.pi * variance) + 1))

"""A linear mean with a log-linear variance."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro.models.index import TwoIndexes, linear_index, offset_in, weighted_mean


class MeanVariance(TwoIndexes):
    """E[y | x] = β₀ + xᵀβ₁ and Var[y | x] = exp(γ₀ + xᵀγ₁), by Gaussian quasi-likelihood.

    θ is {"mean": β, "log_variance": γ}, and `fitted` has the mean and the variance as columns. With
    a continuous treatment as y, these are the two moments of a normal generalised propensity score.

    Example:
        >>> jd.fit(jd.MeanVariance(), "bweight ~ mage + medu + nprenatal", births).fitted.shape
        (250, 2)
    """

    likelihood = True

    def initial(self, columns: int, levels: int) -> PyTree:
        return {"mean": np.zeros(1 + columns), "log_variance": np.zeros(1 + columns)}

    def start(self, theta: PyTree, y: Array, x: Array, weights: Array) -> PyTree:
        y = y - offset_in(x, len(theta["mean"]) - 1)
        mean = weighted_mean(y, weights)
        log_variance = jnp.log(weighted_mean((y - mean) ** 2, weights))
        return {
            "mean": theta["mean"].at[0].set(mean),
            "log_variance": theta["log_variance"].at[0].set(log_variance),
        }

    def index(self, theta: PyTree, x: Array) -> Array:
        spread = linear_index(theta["log_variance"], x[: len(x) - self._offsets])
        return jnp.stack([linear_index(theta["mean"], x), spread])

    def predict(self, theta: PyTree, x: Array) -> Array:
        mean, log_variance = self.index(theta, x)
        return jnp.stack([mean, jnp.exp(log_variance)])

    def residuals(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean, variance = self.predict(theta, x)
        return jnp.stack([y - mean, (y - mean) ** 2 - variance])

    def scores(self, theta: PyTree, x: Array) -> PyTree:
        """The derivative of (y - mean)² in β has conditional mean zero."""
        return jax.jacfwd(lambda at: -self.predict(at, x))(theta)

    def loss(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean, log_variance = self.index(theta, x)
        return (log_variance + (y - mean) ** 2 * jnp.exp(-log_variance) + math.log(2 * math.pi)) / 2

    def curvature(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean, log_variance = self.index(theta, x)
        precision = jax.lax.stop_gradient(jnp.exp(-log_variance / 2))
        return jnp.stack([mean * precision, log_variance / math.sqrt(2)])

    def equation_names(self, count: int) -> list[str]:
        return ["mean", "variance"]

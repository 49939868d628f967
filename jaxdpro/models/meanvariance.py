"""A linear mean with a log-linear variance."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro.models.index import TwoIndexes, linear_index, weighted_mean


def _indexes(theta: PyTree, x: Array) -> Array:
    return jnp.stack([linear_index(theta["mean"], x), linear_index(theta["log_variance"], x)])


class MeanVariance(TwoIndexes):
    """E[y | x] = β₀ + xᵀβ₁ and Var[y | x] = exp(γ₀ + xᵀγ₁), by Gaussian quasi-likelihood.

    θ is {"mean": β, "log_variance": γ}, and `fitted` has the mean and the variance as columns. With
    a continuous treatment as y, these are the two moments of a normal generalised propensity score.
    """

    _index = staticmethod(_indexes)

    def _zeros(self, columns: int) -> PyTree:
        return {"mean": np.zeros(1 + columns), "log_variance": np.zeros(1 + columns)}

    def _start(self, init: PyTree, y: Array, weights: Array) -> PyTree:
        mean = weighted_mean(y, weights)
        log_variance = jnp.log(weighted_mean((y - mean) ** 2, weights))
        return {
            "mean": init["mean"].at[0].set(mean),
            "log_variance": init["log_variance"].at[0].set(log_variance),
        }

    def _predict(self, theta: PyTree, x: Array) -> Array:
        mean, log_variance = _indexes(theta, x)
        return jnp.stack([mean, jnp.exp(log_variance)])

    def _residuals(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean, variance = self._predict(theta, x)
        # The derivative of (y - mean)² in β has conditional mean zero, so leaving it out makes the
        # Jacobian the paper's score, a function of x alone.
        return jnp.stack([y - mean, jax.lax.stop_gradient(y - mean) ** 2 - variance])

    def _loss(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean, log_variance = _indexes(theta, x)
        return (log_variance + (y - mean) ** 2 * jnp.exp(-log_variance) + math.log(2 * math.pi)) / 2

    def _stabilized(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean, log_variance = _indexes(theta, x)
        precision = jax.lax.stop_gradient(jnp.exp(-log_variance / 2))
        return jnp.stack([mean * precision, log_variance / math.sqrt(2)])

    def _loglik(self, losses: np.ndarray, y: PyTree, weights: np.ndarray) -> float:
        return -float(weights @ losses)

    def _equation_names(self) -> list[str]:
        return ["mean", "variance"]

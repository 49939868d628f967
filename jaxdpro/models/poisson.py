"""The exponential conditional mean."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro.models.index import SingleIndex, linear_index, weighted_mean


class Poisson(SingleIndex):
    """E[y | x] = exp(θ₀ + xᵀθ₁), by Poisson quasi-likelihood. θ is (intercept, slopes).

    Only the mean is tested, so y may be over-dispersed and need not be whole.
    """

    _relative_loss = True

    def _accepts(self, y: Array) -> Array:
        return y >= 0

    def _start(self, init: Array, y: Array, weights: Array) -> Array:
        return init.at[0].set(jnp.log(weighted_mean(y, weights)))

    def _predict(self, theta: Array, x: Array) -> Array:
        return jnp.exp(linear_index(theta, x))

    def _loss(self, theta: Array, y: Array, x: Array) -> Array:
        """Half the deviance, which is zero at a perfect fit."""
        index = linear_index(theta, x)
        return jnp.exp(index) - y - y * (index - jnp.log(jnp.where(y > 0, y, 1)))

    def _stabilized(self, theta: Array, y: Array, x: Array) -> Array:
        return 2 * jnp.exp(linear_index(theta, x) / 2)[None]

    def _loglik(self, losses: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
        from scipy.special import gammaln, xlogy

        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1) - losses))

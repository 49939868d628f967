"""The logistic mean of a share."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdpro.models.index import SingleIndex, linear_index


class FractionalLogit(SingleIndex):
    """E[y | x] = 1 / (1 + exp(-θ₀ - xᵀθ₁)) for y in [0, 1]. θ is (intercept, slopes).

    It is Papke and Wooldridge's model, estimated by Bernoulli quasi-likelihood, which is also its
    `loglik`. Only the mean is tested.

    Example:
        >>> fit = jd.fit(jd.FractionalLogit(), "I(medu / 17) ~ mage + fbaby + nprenatal", births)
        >>> bool(np.isclose(fit.fitted.mean(), births.medu.mean() / 17))
        True
    """

    likelihood = True
    _limits = (0.0, 1.0)

    def predict(self, theta: Array, x: Array) -> Array:
        return jax.nn.sigmoid(linear_index(theta, x))

    def loss(self, theta: Array, y: Array, x: Array) -> Array:
        index = linear_index(theta, x)
        return -y * jax.nn.log_sigmoid(index) - (1 - y) * jax.nn.log_sigmoid(-index)

    def curvature(self, theta: Array, y: Array, x: Array) -> Array:
        return 2 * jnp.exp(jax.nn.log_sigmoid(linear_index(theta, x) * jnp.array([-1, 1])) / 2)

    def faults(self, theta: Array, y: Array, x: Array) -> Mapping[str, Array]:
        return {"A share must lie between 0 and 1. Divide a percentage by 100.": (y < 0) | (y > 1)}

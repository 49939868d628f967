"""Binary treatments with one linear index: P(T = 1 | x) = F(θ₀ + xᵀθ₁)."""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from jaxdpro.models.index import SingleIndex, linear_index
from jaxdpro.models.propensity import Discrete


class Logit(SingleIndex, Discrete):
    """F is the logistic distribution function. θ is (intercept, slopes)."""

    _binary = True

    def _log_probabilities(self, theta: Array, x: Array) -> Array:
        return jax.nn.log_sigmoid(linear_index(theta, x) * jnp.array([-1.0, 1.0]))

    def _loss(self, theta: Array, y: Array, x: Array) -> Array:
        """Of the observed level alone, which halves the work of a refit."""
        return -jax.nn.log_sigmoid((2 * y - 1) * linear_index(theta, x))


class Probit(SingleIndex, Discrete):
    """F is the standard normal distribution function. θ is (intercept, slopes)."""

    _binary = True

    def _log_probabilities(self, theta: Array, x: Array) -> Array:
        return log_ndtr(linear_index(theta, x) * jnp.array([-1.0, 1.0]))


class Cloglog(SingleIndex, Discrete):
    """F(v) = 1 - exp(-exp(v)). θ is (intercept, slopes)."""

    _binary = True

    def _log_probabilities(self, theta: Array, x: Array) -> Array:
        hazard = jnp.exp(jnp.clip(linear_index(theta, x), -300, 300))
        return jnp.stack([-hazard, jnp.log(-jnp.expm1(-hazard))])

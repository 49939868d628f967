"""The exponential conditional mean."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro._errors import InputError
from jaxdpro._status import REASONS, Status
from jaxdpro.models.index import SingleIndex, linear_index, log_mean


def log_probability(y: Array, log_mean: Array) -> Array:
    return y * log_mean - jnp.exp(log_mean) - jax.lax.lgamma(y + 1)


class Poisson(SingleIndex):
    """E[y | x] = exp(θ₀ + xᵀθ₁), by Poisson quasi-likelihood. θ is (intercept, slopes).

    Args:
        distribution: whether y given x is also tested for being Poisson. Otherwise only the mean
            is, so y may be over-dispersed and need not be whole.

    Example:
        >>> fit = jd.fit(jd.Poisson(), "nprenatal ~ mage + medu + fbaby", births)
        >>> bool(np.isclose(fit.fitted.mean(), births.nprenatal.mean()))
        True
    """

    _limits = (0.0, np.inf)

    def __init__(self, *, distribution: bool = False) -> None:
        if not isinstance(distribution, bool):
            raise InputError(f"distribution must be True or False, not {distribution!r}.")
        if distribution:
            self.outcome = "count"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'distribution=True' * (self.outcome == 'count')})"

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        return theta.at[0].set(log_mean(y, x, weights, len(theta) - 1))

    def predict(self, theta: Array, x: Array) -> Array:
        return jnp.exp(linear_index(theta, x))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        return log_probability(y, linear_index(theta, x))

    def loss(self, theta: Array, y: Array, x: Array) -> Array:
        """Half the deviance, which is zero at a perfect fit."""
        index = linear_index(theta, x)
        return jnp.exp(index) - y - y * (index - jnp.log(jnp.where(y > 0, y, 1)))

    def curvature(self, theta: Array, y: Array, x: Array) -> Array:
        return 2 * jnp.exp(linear_index(theta, x) / 2)

    def log_likelihood(self, losses: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
        from scipy.special import gammaln, xlogy

        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1) - losses))

    def faults(self, theta: Array, y: Array, x: Array) -> Mapping[str, Array]:
        return {REASONS[Status.OUT_OF_RANGE]: y < 0}

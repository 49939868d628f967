"""The zero-inflated Poisson distribution."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro.models import poisson
from jaxdpro.models.index import IndexAndShape, log_mean, weighted_mean

_LEAST_INFLATION = 1e-10


def log_probability(y: Array, log_mean: Array, log_extra: Array, log_rest: Array) -> Array:
    """The last two are the logarithms of the chance of an extra zero, and of its complement."""
    of_count = log_rest + poisson.log_probability(y, log_mean)
    return jnp.where(y == 0, jnp.logaddexp(log_extra, of_count), of_count)


class ZeroInflatedPoisson(IndexAndShape):
    """0 with the chance π, or else Poisson with mean exp(θ₀ + xᵀθ₁). θ is (intercept, slopes, π).

    Example:
        >>> fit = jd.fit(jd.ZeroInflatedPoisson(), "msmoke ~ mage + medu + fbaby", births)
        >>> bool(0.5 < fit.table.estimate["inflation"] < 1)
        True
    """

    outcome = "count"
    _last = "inflation"
    _limits = (0.0, np.inf)

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        theta = theta.at[0].set(log_mean(y, x, weights, len(theta) - 2))
        return theta.at[-1].set(0.01 + 0.9 * weighted_mean(1.0 * (y == 0), weights))

    def floors(self, theta: np.ndarray) -> np.ndarray:
        return np.append(np.full(len(theta) - 1, -np.inf), _LEAST_INFLATION)

    def predict(self, theta: Array, x: Array) -> Array:
        return (1 - theta[-1]) * jnp.exp(self.index(theta, x))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        return log_probability(y, self.index(theta, x), jnp.log(theta[-1]), jnp.log1p(-theta[-1]))

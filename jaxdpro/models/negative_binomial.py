"""The negative binomial distribution with an exponential mean."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxdpro.models.index import IndexAndShape, log_mean

LEAST_ALPHA = 1e-10
# Below this α two log-gammas of 1/α would cancel, and Stirling's series is exact to rounding.
_SMALL_ALPHA = 1e-2


def log_probability(y: Array, log_mean: Array, alpha: Array) -> Array:
    """For the variance μ + αμ². It keeps its digits as α goes to 0."""

    def stirling(value: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * value**2)) / value**2) / value

    size = 1 / alpha
    series = (y + size - 0.5) * jnp.log1p(alpha * y) - y + stirling(y + size) - stirling(size)
    direct = gammaln(y + size) - gammaln(size) + y * jnp.log(alpha)
    rising = jnp.where((alpha > 0) & (alpha < _SMALL_ALPHA), series, direct)
    return (
        rising - gammaln(y + 1) + y * log_mean - (y + size) * jnp.log1p(alpha * jnp.exp(log_mean))
    )


class NegativeBinomial(IndexAndShape):
    """A count with mean μ = exp(θ₀ + xᵀθ₁) and variance μ + αμ². θ is (intercept, slopes, alpha).

    Example:
        >>> list(jd.fit(jd.NegativeBinomial(), "msmoke ~ mage + medu + fbaby", births).table.index)
        ['Intercept', 'mage', 'medu', 'fbaby', 'alpha']
    """

    outcome = "count"
    _last = "alpha"
    _limits = (0.0, np.inf)

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        return theta.at[0].set(log_mean(y, x, weights, len(theta) - 2))

    def floors(self, theta: np.ndarray) -> np.ndarray:
        return np.append(np.full(len(theta) - 1, -np.inf), LEAST_ALPHA)

    def predict(self, theta: Array, x: Array) -> Array:
        return jnp.exp(self.index(theta, x))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        return log_probability(y, self.index(theta, x), theta[-1])

    def curvature(self, theta: Array, y: Array, x: Array) -> Array:
        """That of α is exact at 0, and within a small factor elsewhere."""
        mean, alpha = jax.lax.stop_gradient((self.predict(theta, x), theta[-1]))
        information = mean / (1 + alpha * mean)
        return jnp.stack(
            [self.index(theta, x) * information**0.5, theta[-1] * information / 2**0.5]
        )

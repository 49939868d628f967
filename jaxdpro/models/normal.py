"""The normal linear model."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array

from jaxdpro._status import REASONS, Status
from jaxdpro.models.index import IndexAndShape, offset_in, weighted_mean

# A spread below this share of the mean's terms is rounding error.
_EXACT_FIT = 1e-11


class Normal(IndexAndShape):
    """y given x is normal, with mean θ₀ + xᵀθ₁ and one σ. θ is (intercept, slopes, sigma).

    With a dose as y, this is the usual generalised propensity score of a continuous treatment.

    Example:
        >>> list(jd.fit(jd.Normal(), "bweight ~ mage + medu + nprenatal", births).table.index)
        ['Intercept', 'mage', 'medu', 'nprenatal', 'sigma']
    """

    outcome = "continuous"
    _last = "sigma"

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        y = y - offset_in(x, len(theta) - 2)
        mean = weighted_mean(y, weights)
        return theta.at[0].set(mean).at[-1].set(jnp.sqrt(weighted_mean((y - mean) ** 2, weights)))

    def predict(self, theta: Array, x: Array) -> Array:
        return self.index(theta, x)

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        return norm.logpdf((y - self.index(theta, x)) / theta[-1]) - jnp.log(theta[-1])

    def cdf(self, theta: Array, y: Array, x: Array) -> Array:
        return ndtr((y - self.index(theta, x)) / theta[-1])

    def quantiles(self, theta: Array, levels: Array, x: Array) -> Array | None:
        return self.index(theta, x) + theta[-1] * ndtri(levels)

    def faults(self, theta: Array, y: Array, x: Array) -> Mapping[str, Array]:
        terms = self.index(jnp.abs(theta), jnp.abs(x))
        return {REASONS[Status.PERFECT_FIT]: theta[-1] <= _EXACT_FIT * terms}

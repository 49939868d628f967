"""The gamma distribution with an exponential mean."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc
from jax.scipy.stats import gamma
from jaxtyping import Array

from jaxdpro.models.distributions.inversion import bracket
from jaxdpro.models.index import IndexAndShape, log_mean, weighted_mean


def _standard_quantile(shape: Array, level: Array) -> Array:
    """With its derivative in the shape, by the implicit function theorem."""
    fixed = jax.lax.stop_gradient(shape)

    def curve(value: Array) -> tuple[Array, Array, Array]:
        return gammainc(fixed, value), gamma.pdf(value, fixed), value > 0

    quantile = bracket(curve, fixed, level)[1]
    reached = gammainc(shape, quantile)
    return quantile - (reached - jax.lax.stop_gradient(reached)) / gamma.pdf(quantile, fixed)


class Gamma(IndexAndShape):
    """y given x is gamma, with mean exp(θ₀ + xᵀθ₁) and one shape. θ is (intercept, slopes, shape).

    Example:
        >>> fit = jd.fit(jd.Gamma(), "bweight ~ mage + medu + nprenatal", births)
        >>> bool(np.isclose((births.bweight / fit.fitted).mean(), 1))
        True
    """

    outcome = "continuous"
    _last = "shape"

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        theta = theta.at[0].set(log_mean(y, x, weights, len(theta) - 2))
        relative = y / jax.vmap(self.predict, (None, 0))(theta, x)
        return theta.at[-1].set(0.5 / weighted_mean(relative - 1 - jnp.log(relative), weights))

    def predict(self, theta: Array, x: Array) -> Array:
        return jnp.exp(self.index(theta, x))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        log_rate = jnp.log(theta[-1]) - self.index(theta, x)
        return gamma.logpdf(y * jnp.exp(log_rate), theta[-1]) + log_rate

    def cdf(self, theta: Array, y: Array, x: Array) -> Array:
        return gammainc(theta[-1], y * theta[-1] / self.predict(theta, x))

    def quantiles(self, theta: Array, levels: Array, x: Array) -> Array:
        standard = jax.vmap(_standard_quantile, (None, 0))(theta[-1], levels)
        return standard * self.predict(theta, x) / theta[-1]

    def curvature(self, theta: Array, y: Array, x: Array) -> Array:
        """That of the shape is within a factor of 2."""
        root = jax.lax.stop_gradient(theta[-1]) ** 0.5
        return jnp.stack([self.index(theta, x) * root, jnp.log(theta[-1]) / 2**0.5])

    def faults(self, theta: Array, y: Array, x: Array) -> Mapping[str, Array]:
        return {
            "A gamma outcome must be above 0. For one with zeros, see Tobit or Poisson().": y <= 0
        }

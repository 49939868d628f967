"""The transforms of an outcome with a density, and perhaps some masses, as under censoring."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdpro._errors import InputError
from jaxdpro.models.distributions import components
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.models.distributions.inversion import bracket
from jaxdpro.runtime.arrays import TINY, ratio

OfValue = Callable[[Array, Array], Array]  # of the flat θ and a value of the outcome

FAULTS = (
    "The `cdf` does not belong to the `log_prob`: at some outcomes neither its slope nor its step "
    "is the density. Include every constant in the density; for whole numbers set counts=True.",
)
# A few units in the last place, by which a point lies just below another.
_JUST_BELOW = 1e-15
# A cdf and a density agree to this share, wherever the cdf is this far from 0 and from 1.
_AGREE = 1e-2
# A cdf's step is no mass if it is below this.
STEP = 1e-6


def _slopes_at_quantiles(
    log_density: OfValue, cdf: OfValue, theta: Array, inside: Array
) -> Float[Array, "levels p"]:
    """∂F/∂θ at each quantile. Within a mass it runs straight from one end to the other."""

    def curve(value: Array) -> tuple[Array, Array, Array]:
        probability, log = cdf(theta, value), log_density(theta, value)
        return probability, jnp.exp(log), (log > -jnp.inf) & ~jnp.isnan(probability)

    def at_level(level: Array) -> Array:
        ends = jnp.stack(bracket(curve, inside, level))
        values, _, valid = jax.vmap(curve)(ends)
        slopes = jax.vmap(jax.jacfwd(cdf), (None, 0))(theta, ends)
        values = jnp.where(valid, values, ends > inside)
        slopes = jnp.where(valid[:, None], slopes, 0)
        share = jnp.clip(ratio(level - values[0], values[1] - values[0]), 0, 1)
        return slopes[0] + share * (slopes[1] - slopes[0])

    return jax.vmap(at_level)(jnp.asarray(components.LEVELS))


def _slopes_from(log_density: OfValue, quantiles: OfValue, theta: Array) -> Array:
    """The same from the quantile function Q: ∂F/∂θ = -f · ∂Q/∂θ."""
    levels = jnp.asarray(components.LEVELS)
    logs = jax.vmap(log_density, (None, 0))(theta, quantiles(theta, levels))
    return -jnp.exp(logs)[:, None] * jax.jacfwd(quantiles)(theta, levels)


def _of_row(log_density: OfValue, cdf: OfValue, theta: Array, y: Array) -> Transforms:
    below = y - _JUST_BELOW * jnp.abs(y) - TINY
    upper, slope = jax.jvp(lambda value: cdf(theta, value), (y,), (jnp.ones_like(y),))
    lower = cdf(theta, below)
    in_support = (log_density(theta, below) > -jnp.inf) & ~jnp.isnan(lower)
    lower, density = jnp.where(in_support, lower, 0), jnp.exp(log_density(theta, y))
    has_mass = upper - lower > STEP
    agrees = jnp.abs(jnp.where(has_mass, upper - lower, slope) - density) <= _AGREE * density
    is_seen = has_mass | (jnp.minimum(upper, 1 - upper) > _AGREE)
    slopes = _slopes_at_quantiles(log_density, cdf, theta, y)
    residuals, faults = components.residuals(lower, upper), (is_seen & ~agrees)[None]
    scores, variances = components.QUADRATURE @ slopes, components.variances(lower, upper)
    return Transforms(lower, upper, residuals, scores, variances, faults)


def transforms(
    log_density: OfValue, cdf: OfValue, quantiles: OfValue | None, theta: Array, y: Array
) -> Transforms:
    """With `quantiles` the distribution is taken to have no mass, and its cdf is trusted."""
    if quantiles is not None:
        u = cdf(theta, y)
        scores = components.QUADRATURE @ _slopes_from(log_density, quantiles, theta)
        residuals, variances = components.residuals(u, u), components.variances(u, u)
        return Transforms(u, u, residuals, scores, variances, jnp.zeros(1, bool))
    cdf(theta, y)  # its own errors are not those of a derivative
    try:
        return _of_row(log_density, cdf, theta, y)
    except (ValueError, NotImplementedError, TypeError) as error:
        raise InputError(
            f"JAX cannot differentiate the `cdf` ({str(error).strip().splitlines()[0]}) Hold the "
            "parameter that it lacks fixed, or give the cdf a derivative with jax.custom_jvp. For "
            "whole numbers set counts=True, which sums the probabilities and needs no cdf."
        ) from error

"""The transforms of an outcome with a density, and perhaps some masses, as under censoring."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdpro._errors import InputError
from jaxdpro.models.distributions import components
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.runtime.arrays import TINY, ratio

# Of a point: the cdf, the density, and whether the point is in the support.
Curve = Callable[[Array], tuple[Array, Array, Array]]

_CLOSE = 1e-10  # in probability
_LARGEST_FLOAT = np.finfo(float).max / 2
# Newton's steps have their way at first. Later every other step is a bisection, and 64 of those
# leave two neighbouring floats.
_FREE_STEPS = 12
_MOST_STEPS = 150


def _middle(low: Array, high: Array) -> Array:
    """The float with as many floats between it and either end."""
    ranks = [jax.lax.bitcast_convert_type(jnp.abs(v), jnp.int64) for v in (low, high)]
    first, second = (jnp.where(v < 0, -r, r) for v, r in zip((low, high), ranks, strict=True))
    rank = (first >> 1) + (second >> 1) + (first & second & 1)
    return jnp.sign(rank) * jax.lax.bitcast_convert_type(jnp.abs(rank), jnp.float64)


class _Search(NamedTuple):
    low: Array
    high: Array
    point: Array
    steps: Array
    done: Array


def bracket(curve: Curve, inside: Array, level: Array) -> tuple[Array, Array]:
    """The quantile twice; or where a mass holds it, a point just below that and the mass."""

    def step(search: _Search) -> _Search:
        point = search.point
        cdf, density, valid = curve(point)
        cdf = jnp.where(valid, cdf, point > inside)
        found = valid & (jnp.abs(cdf - level) < _CLOSE)
        low = jnp.where(found | (cdf < level), point, search.low)
        high = jnp.where(found | (cdf >= level), point, search.high)
        # In log odds most cdfs are close to straight.
        gap = jax.scipy.special.logit(level) - jax.scipy.special.logit(cdf)
        newton = point + gap * cdf * (1 - cdf) / density
        trusted = (search.steps < _FREE_STEPS) | (search.steps % 2 == 0)
        middle = _middle(low, high)
        following = jnp.where(trusted & (low < newton) & (newton < high), newton, middle)
        done = ~((low < middle) & (middle < high)) | (search.steps >= _MOST_STEPS)
        return _Search(low, high, following, search.steps + 1, done)

    ends = jnp.array(-_LARGEST_FLOAT), jnp.array(_LARGEST_FLOAT)
    start = _Search(*ends, jnp.asarray(inside, float), jnp.array(0), jnp.array(False))
    end = jax.lax.while_loop(lambda search: ~search.done, step, start)
    return end.low, end.high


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
        probability = cdf(theta, value)
        log = log_density(theta, value)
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
    """∂F/∂θ at each quantile, from the quantile function Q: it is -f · ∂Q/∂θ."""
    levels = jnp.asarray(components.LEVELS)
    logs = jax.vmap(log_density, (None, 0))(theta, quantiles(theta, levels))
    return -jnp.exp(logs)[:, None] * jax.jacfwd(quantiles)(theta, levels)


def _of_row(log_density: OfValue, cdf: OfValue, theta: Array, y: Array) -> Transforms:
    below = y - _JUST_BELOW * jnp.abs(y) - TINY
    upper, slope = jax.jvp(lambda value: cdf(theta, value), (y,), (jnp.ones_like(y),))
    lower = cdf(theta, below)
    in_support = (log_density(theta, below) > -jnp.inf) & ~jnp.isnan(lower)
    lower = jnp.where(in_support, lower, 0)
    density = jnp.exp(log_density(theta, y))
    has_mass = upper - lower > STEP
    agrees = jnp.abs(jnp.where(has_mass, upper - lower, slope) - density) <= _AGREE * density
    is_seen = has_mass | (jnp.minimum(upper, 1 - upper) > _AGREE)
    slopes = _slopes_at_quantiles(log_density, cdf, theta, y)
    residuals = components.residuals(lower, upper)
    faults = (is_seen & ~agrees)[None]
    scores = jnp.matmul(components.QUADRATURE, slopes)
    variances = components.variances(lower, upper)
    return Transforms(lower, upper, residuals, scores, variances, faults)


def transforms(
    log_density: OfValue, cdf: OfValue, quantiles: OfValue | None, theta: Array, y: Array
) -> Transforms:
    """One row's transforms.

    With `quantiles` there is taken to be no mass, and the cdf is trusted.
    """
    if quantiles is not None:
        u = cdf(theta, y)
        scores = jnp.matmul(components.QUADRATURE, _slopes_from(log_density, quantiles, theta))
        residuals = components.residuals(u, u)
        variances = components.variances(u, u)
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

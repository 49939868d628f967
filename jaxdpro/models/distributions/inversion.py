"""Quantiles from a cdf, with nothing known of its support but one point in it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Of a point: the cdf, the density, and whether the point is in the support.
Curve = Callable[[Array], tuple[Array, Array, Array]]

_CLOSE = 1e-10  # in probability
_LARGEST = np.finfo(float).max / 2
# Newton's steps have their way at first. Later every other step is a bisection, and 64 of those
# leave two neighbouring floats.
_FREE_STEPS, _MOST_STEPS = 12, 150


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

    ends = jnp.array(-_LARGEST), jnp.array(_LARGEST)
    start = _Search(*ends, jnp.asarray(inside, float), jnp.array(0), jnp.array(False))
    end = jax.lax.while_loop(lambda search: ~search.done, step, start)
    return end.low, end.high

"""The transforms of a count, by summing its probabilities.

The sum goes from 0 upwards a block at a time. Where the probabilities change slowly, one count
stands for a stride of its neighbours, so a mean of a million takes some dozens of blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdpro.models.distributions import components
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.models.distributions.continuous import OfValue

FAULTS = (
    "The outcome must be whole numbers from 0. To test its mean alone, use Poisson().",
    "The probabilities of 0, 1, 2, … do not sum to 1. Include every constant in `log_prob`, return "
    "-inf for a count that cannot occur, and set counts=True only for whole numbers.",
)
_BLOCK = 24
_MOST_BLOCKS = 2000
_LARGEST = 1e15
# The probability that a stride may misplace; that may be left in the tail; and that all together
# may be off.
_STRIDE_ERROR = 1e-6
_TAIL = 1e-6
_TOTAL_ERROR = 5e-3
# A peak is resolved if the logarithm bends by less than this from one stride to the next.
_GENTLE = 0.1
_GROWTH = 3  # odd, so that a stride has a whole number in its middle


class _Sum(NamedTuple):
    first: Array
    stride: Array
    total: Array
    lower: Array
    scores: Array
    variances: Array
    blocks: Array
    done: Array


def _stride_error(logs: Array, stride: Array) -> Array:
    """The midpoint rule's, at worst; infinite if the block may step over a peak."""
    errors = stride * jnp.abs(jnp.diff(jnp.exp(logs), 2)) / 24
    bends = -jnp.diff(logs, 2)
    slopes = (logs[2:] - logs[:-2]) / 2
    near_a_peak = (bends > _GENTLE) & (jnp.abs(slopes) <= (_GROWTH + 1) * bends)
    return jnp.where(near_a_peak, jnp.inf, errors).max()


def transforms(log_density: OfValue, theta: Array, y: Array) -> Transforms:
    logs_at = jax.vmap(log_density, (None, 0))

    def add_block(state: _Sum) -> _Sum:
        stride = state.stride
        edges = state.first + stride * jnp.arange(-1.0, _BLOCK + 1)  # with a neighbour on each side
        counts = jnp.maximum(edges + (stride - 1) / 2, 0)
        logs = logs_at(theta, counts)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        error = _stride_error(logs, stride)
        accepted = (stride == 1) | (error <= _STRIDE_ERROR)
        masses = accepted * stride * jnp.exp(logs[1:-1])
        cdf = state.total + jnp.cumsum(jnp.pad(masses, (1, 0)))
        weights = jnp.diff(components.integrals(cdf), axis=0)
        possible = jnp.where(masses > 0, counts[1:-1], y)  # whose derivative is not NaN
        has_ended = (cdf[-1] > 1 - _TOTAL_ERROR) & (masses.sum() < _TAIL) & accepted
        has_failed = (state.blocks >= _MOST_BLOCKS) | (state.first > _LARGEST)
        wider = jnp.where(error * _GROWTH**3 <= _STRIDE_ERROR, stride * _GROWTH, stride)
        return _Sum(
            state.first + accepted * stride * _BLOCK,
            jnp.where(accepted, wider, stride / _GROWTH).round(),
            cdf[-1],
            state.lower + masses @ jnp.clip((y - edges[1:-1]) / stride, 0, 1),
            state.scores - jax.jacrev(lambda at: logs_at(at, possible) @ weights)(theta),
            state.variances + (1 / jnp.maximum(masses, _TAIL**2)) @ weights**2,
            state.blocks + 1,
            ~(cdf[-1] < 1 - _TAIL) | has_ended | has_failed,
        )

    zero = jnp.zeros(())
    scores = jnp.zeros((len(components.NAMES), len(theta)))
    start = _Sum(zero, zero + 1, zero, zero, scores, scores.sum(1), jnp.array(0), jnp.array(False))
    end = jax.lax.while_loop(lambda state: ~state.done, add_block, start)
    upper = end.lower + jnp.exp(log_density(theta, y))
    is_count = (y >= 0) & (y == y.round())
    is_short = jnp.isfinite(upper) & (jnp.abs(end.total - 1) > _TOTAL_ERROR)
    residuals = components.residuals(end.lower, upper)
    faults = jnp.stack([~is_count, is_short])
    return Transforms(end.lower, upper, residuals, end.scores, end.variances, faults)

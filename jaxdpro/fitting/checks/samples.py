"""Refuse a function of the whole sample that the rows' weights do not govern.

The standard errors and the draws see what a function takes from other rows only through its
derivative in their weights. So a row must count for nothing as its weight goes to zero, and that
derivative must account for what a change of weights does.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import nudged
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.pytrees import flatten, unflatten
from jaxdpro.models.samples import OfSample
from jaxdpro.runtime.compiling import tuned_jit

# This share of the rows get next to no weight, and then the values of other rows.
_MUTED = 0.25
_NO_WEIGHT = 1e-14
# Replacing them may move the other rows by this share of their size, as an inner solver's may.
_UNMOVED = 1e-5
# The weights move by this share of themselves each way, and Simpson's rule sums the derivative.
_STEP = 0.4
_SIMPSON = np.array([1, 4, 1]) / 3
# It may miss this share of the change.
_MISSED = 0.1


@functools.partial(tuned_jit, static=("function",), runs_once=True)
def _trials(
    function: OfSample, theta: PyTree, y: PyTree, x: Array, trials: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """ρ, or a loss's gradient, and its derivative, for each choice of rows, weights and change."""

    def of_trial(trial: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        rows, weights, change = trial
        own_y, own_x = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], (y, x))

        def values(weights: Array) -> Array:
            if function.result.ndim:
                return function(None, theta, own_y, own_x, weights)
            return ravel_pytree(jax.grad(function, 1)(None, theta, own_y, own_x, weights))[0][None]

        return jax.jvp(values, (weights,), (change,))

    return jax.lax.map(of_trial, trials)


def _refuse_unless_weighted(name: str, function: OfSample, theta: PyTree, sample: Sample) -> None:
    generator = np.random.default_rng(0)
    weights = np.asarray(sample.weights)
    rows = np.arange(len(weights))
    is_muted = generator.random(len(rows)) < _MUTED
    is_kept = ~is_muted & (weights > 0)
    if not is_kept.any():
        return
    muted = np.where(is_muted, _NO_WEIGHT * weights, weights)
    replaced = np.where(is_muted, generator.choice(rows[is_kept], len(rows)), rows)
    change = _STEP * weights * generator.choice([-1, 1], len(rows))
    trials = (
        np.stack([rows, replaced, rows, rows, rows]),
        np.stack([muted, muted, weights - change, weights, weights + change]),
        np.stack([change] * 5),
    )
    values, slopes = map(np.asarray, _trials(function, theta, sample.y, sample.x, trials))
    if values.shape[1] == len(rows):
        values = values[:, is_kept]
        slopes = slopes[:, is_kept]
    rounding = _UNMOVED * np.linalg.norm(values[3], axis=0)
    moved = values[4] - values[2]
    missed = np.linalg.norm(moved - np.tensordot(_SIMPSON, slopes[2:], 1), axis=0)
    if (missed > _MISSED * np.linalg.norm(moved, axis=0) + rounding).any():
        raise InputError(
            f"The function `{name}` is not smooth in the `weights`, as a weighted median or a "
            "stopped gradient is not. The standard errors and the p-value need its derivative in "
            "them. Smooth that step, or make what it estimates a parameter."
        )
    if (np.linalg.norm(values[1] - values[0], axis=0) > rounding).any():
        raise InputError(
            f"The function `{name}` uses rows without their `weights`, so the standard errors and "
            "the p-value would miss the error in what it takes from them. Put the weights in every "
            "sum over rows, as in jnp.average(y, weights=weights), and compute anything that needs "
            "x alone beforehand. For lags, use GroupMoments."
        )
    if np.isfinite(values[3]).all() and not np.isfinite(slopes[3]).all():
        raise InputError(
            f"The function `{name}` has no finite derivative in the `weights`. Some may be zero, "
            "so multiply by them, and do not take their root or logarithm."
        )


def check_sample(model: BoundModel, sample: Sample) -> None:
    """Try any of a user's functions of the whole sample, near the start."""
    for name, function in {"rho": model.residuals, "loss": model.loss}.items():
        if isinstance(function, OfSample) and not model.built_in:
            theta = unflatten(nudged(flatten(model.init), sample.x), model.init)
            with np.errstate(invalid="ignore", over="ignore"):
                _refuse_unless_weighted(name, function, theta, sample)

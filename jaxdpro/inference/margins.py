"""A fitted distribution beside the data, over all rows: a quantile plot, or a rootogram.

Each point of either is a total of residuals 1(in a set) - P(the set | x). Its band comes from
multiplier draws of those residuals, less their regression on the likelihood's scores.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxdpro._options import LEVEL, Options
from jaxdpro.core.bootstrap import FIRST_DRAW
from jaxdpro.core.process import Process
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.problem import Problem, Sample
from jaxdpro.inference.scheduling import make_schedule
from jaxdpro.models.bound import BoundModel
from jaxdpro.runtime.arrays import TINY
from jaxdpro.runtime.compiling import float64_scope, tuned_jit

_LEVELS = np.arange(1, 40) / 40
_MOST_BARS = 25
# Counts are pooled until a bar has this many rows, seen or expected; fewer are far from normal.
_FEWEST_ROWS = 10
# Past this, a mean square is small because a mass covers the point, and not by chance.
_MOST_INFLATION = 3


class Margin(NamedTuple):
    """Shares of the rows, with the half-width of a simultaneous 95% band.

    Attributes:
        positions: levels of the transform; or for counts, the first count of each bar.
    """

    positions: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    band: np.ndarray


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _gradients(model: BoundModel, theta: PyTree, sample: Sample) -> Array:
    problem = Problem(model, theta, sample)
    return jax.jacfwd(lambda at: problem.by_row(model.loss, at))(ravel_pytree(theta)[0])


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _chances_below(model: BoundModel, theta: PyTree, sample: Sample, counts: Array) -> Array:
    """P(Y < count | x) for each row and count."""

    def of_row(x: Array) -> Array:
        assert model.distribution is not None
        return jax.vmap(model.distribution.transforms, (None, 0, None))(theta, counts, x).lower

    return jax.lax.map(of_row, jnp.asarray(sample.x), batch_size=64)


def _band(
    fitted: Fitted, options: Options, residuals: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Its shape is the model's, since each point's own variance is too noisy to divide by."""
    weights, sampling = np.asarray(fitted.sample.weights), fitted.sampling
    gradients = np.asarray(_gradients(fitted.model, fitted.estimate.theta, fitted.sample))
    gradients = gradients / np.abs(gradients).max(0).clip(TINY)
    weighted = weights[:, None] * gradients
    slopes = np.linalg.lstsq(weighted.T @ gradients, weighted.T @ residuals)[0]
    rest = weights * (residuals - gradients @ slopes).T
    rest = rest - weights * (rest.sum(1) / weights.sum())[:, None]
    nothing, exact = np.zeros((*rest.shape, 0)), dataclasses.replace(options, method="exact")
    one = [lambda rows: np.ones((1, 1, len(rows)))]
    schedule = make_schedule(exact, len(weights), np.zeros((fitted.design.n, 1)), [], one)[0]
    process = Process(rest, nothing, nothing, sampling.units)
    squares = schedule.evaluate(process, FIRST_DRAW + options.n_boot).values[:, 0, FIRST_DRAW:]
    # As in the test, the draws of a rare set must not shrink because few rows fell in it.
    ratios = weights @ (chances * (1 - chances)) / (weights @ residuals**2).clip(TINY)
    squares = squares * np.clip(ratios, 1, _MOST_INFLATION)[:, None]
    widths = np.sqrt(weights**2 @ (chances * (1 - chances))).clip(TINY)
    critical = np.quantile((squares / widths[:, None]).max(0), 1 - LEVEL)
    return np.sqrt(critical * widths) / weights.sum()


def _of_transforms(fitted: Fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lower, upper = np.asarray(fitted.estimate.steps).T[..., None]
    below = np.clip((_LEVELS - lower) / np.maximum(upper - lower, TINY), 0, 1)
    return _LEVELS, below, np.broadcast_to(_LEVELS, below.shape)


def _of_counts(fitted: Fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, n = np.asarray(fitted.sample.y), fitted.design.n
    width = max(np.ceil(np.quantile(y[:n], 0.98) / (_MOST_BARS - 1)), 1)
    firsts = np.append(0, 1 + width * np.arange(_MOST_BARS - 1))  # zero has a bar of its own
    expected = np.asarray(
        _chances_below(fitted.model, fitted.estimate.theta, fitted.sample, firsts)
    )
    seen = y[:, None] < firsts
    rows, kept = np.array([seen[:n].sum(0), expected[:n].sum(0)]), [0]
    for bar in range(1, len(firsts)):
        if min((rows[:, bar] - rows[:, kept[-1]]).max(), (n - rows[:, bar]).max()) >= _FEWEST_ROWS:
            kept.append(bar)
    in_bars = (np.diff(1.0 * below[:, kept], append=1) for below in (seen, expected))
    return firsts[kept], *in_bars  # type: ignore[return-value]


@float64_scope()
def margin(fitted: Fitted, options: Options) -> Margin:
    counts = fitted.model.distribution and fitted.model.distribution.counts
    positions, seen, chances = (_of_counts if counts else _of_transforms)(fitted)
    shares = np.asarray(fitted.sample.weights) / fitted.sample.weights.sum()
    band = _band(fitted, options, seen - chances, chances)
    return Margin(positions, shares @ seen, shares @ chances, band)

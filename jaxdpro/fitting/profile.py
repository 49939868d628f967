"""A fit with one parameter held at each of many values, and the others estimated again."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxdpro.fitting.estimate import Data, effects_depend_on_theta, estimate, working_sample
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import Start
from jaxdpro.models.binding import BoundModel, kept_still
from jaxdpro.models.pytrees import flatten, unflatten
from jaxdpro.runtime.arrays import AnyArray, pad_repeat
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.machine import in_threads, threads

# One run of the program fits this many values, or as many as keep their scores within the entries.
_MOST_VALUES = 16
_MOST_ENTRIES = 2**22
_ROWS_PROBED = 256


class HeldFits(NamedTuple):
    """What the fits at all values share.

    Attributes:
        start: at the estimate. Its further starts are tried after the point on the path.
        place: of the held parameter in the flat θ.
        path: how far each parameter is expected to move with a unit of that one.
    """

    data: Data
    start: Start
    place: int
    path: Float[AnyArray, " p"]

    def start_at(self, value: Array) -> Start:
        flat, unravel = ravel_pytree(self.start.theta)
        moved = flat + (value - flat[self.place]) * self.path
        return dataclasses.replace(self.start, theta=unravel(moved.at[self.place].set(value)))


def at_values(
    model: BoundModel, profile: HeldFits, values: Float[Array, " values"], count: Array
) -> Optimum:
    """The estimates at the first `count` values, stacked. The rest are left as zeros.

    The held parameter's place is an argument, so that one program serves all the parameters.
    """
    fixed: Any = (*model.fixed, profile.place)
    model = dataclasses.replace(model, fixed=fixed)
    data = profile.data
    shared = None
    if not effects_depend_on_theta(model, data):
        shared = working_sample(model, data, profile.start)

    def fitted(value: Array) -> Optimum:
        return estimate(model, data, profile.start_at(value), shared)[0]

    def one_more(number: Array, stacked: Optimum) -> Optimum:
        return jax.tree.map(lambda old, new: old.at[number].set(new), stacked, once(values[number]))

    once = jax.jit(fitted)  # so that its shapes need no second trace
    shapes = jax.eval_shape(once, values[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(values), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, one_more, empty)


_at_values = tuned_jit(at_values, static=("model",), one_core=True, quick_compile=True)


def with_parameter_held(fitted: Fitted, place: int) -> BoundModel:
    """The fit's model with one more fixed parameter. A threshold that is fixed needs no search."""
    model = fitted.model
    fixed = tuple(sorted({*model.fixed, place}))
    thresholds = tuple(other for other in model.thresholds if other != place)
    return kept_still(dataclasses.replace(model, fixed=fixed, thresholds=thresholds))


def _profile_of(fitted: Fitted, model: BoundModel, place: int) -> HeldFits:
    matrix, determined = jax.device_get(fitted.sandwich[:2])
    path = np.zeros(len(matrix))
    if determined[place] and matrix[place, place] > 0:
        path = np.where(determined & ~model.held, matrix[place] / matrix[place, place], 0)
    starts = fitted.estimation.starts
    if not (model.linear_indexes or fitted.design.encoder.endogenous or fitted.within is not None):
        # Under weak instruments the estimate may be wild, and a poor optimum would be rejected.
        starts = np.vstack([flatten(model.init), *([] if starts is None else starts)])
    start = Start(
        fitted.estimate.theta, fitted.penalty, starts, fitted.estimation.optimizer, "near"
    )
    return HeldFits(fitted.data, start, place, path)


def profiled(fitted: Fitted, place: int, values: np.ndarray) -> Iterator[Optimum]:
    """The estimate at each value in turn. One that has failed says so in its `status`."""
    if not len(values):
        return
    model = with_parameter_held(fitted, place)
    profile = jax.device_put(_profile_of(fitted, model, place))
    model = dataclasses.replace(model, fixed=fitted.model.fixed)
    size = int(np.clip(_MOST_ENTRIES // fitted.estimate.equations.scores.size, 1, _MOST_VALUES))

    def run(first: int) -> list[Optimum]:
        some = values[first : first + size]
        found = jax.device_get(_at_values(model, profile, pad_repeat(some, size), len(some)))
        return [jax.tree.map(operator.itemgetter((k, ...)), found) for k in range(len(some))]

    for estimates in in_threads(run, range(0, len(values), size), threads()):
        yield from estimates


def _unread(
    model: BoundModel, theta: PyTree, sample: Sample, ends: Float[Array, "2 d"]
) -> Bool[Array, "d equations"]:
    """The columns that can be moved to the other of their `ends` without changing a residual."""
    moved = jnp.where(sample.x == ends[1], ends[0], ends[1])
    unread = Problem(model, theta, sample).unread(ravel_pytree(theta)[0], moved)
    return unread & (ends[0] < ends[1])[:, None]


_compiled_unread = tuned_jit(_unread, static=("model",), runs_once=True)


def identifying_columns(fitted: Fitted, place: int) -> Bool[np.ndarray, "d equations"]:
    """The columns of x that each equation reads only through this parameter, or not at all.

    They are the parameter's own regressor and the excluded instruments. A parameter that has no
    regressor and needs no instrument, such as a threshold, is identified by all columns.
    """
    sample = fitted.sample
    ends = np.stack([np.min(sample.x, 0), np.max(sample.x, 0)])
    if not (sample.groups or fitted.model.sees_sample):
        step = max(fitted.design.n // _ROWS_PROBED, 1)
        sample = jax.tree.map(lambda leaf: leaf[::step], Sample(*sample[:3]))
    flat = flatten(fitted.estimate.theta)

    def unread_at(value: float) -> np.ndarray:
        theta = unflatten(np.where(np.arange(len(flat)) == place, value, flat), fitted.model.init)
        found = _compiled_unread(fitted.model, theta, sample, ends)
        return np.asarray(found)[: len(fitted.design.columns)]

    unread = unread_at(0)
    has_regressor = (unread & ~unread_at(flat[place] or 1)).any()
    influence = fitted.estimate.equations.influence
    needs_instrument = influence is not None and not influence.of_x_alone[:, place].all()
    return unread | (not (has_regressor or needs_instrument))

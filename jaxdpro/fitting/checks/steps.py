"""Find where a user's function jumps in θ, and choose how each such parameter is estimated."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import InputError, listed
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.estimators.steps import crossings, gaps_and_slopes, stepped_function
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import nudged
from jaxdpro.models.binding import BoundModel, kept_still
from jaxdpro.models.groups import OfGroups
from jaxdpro.models.pytrees import flatten, unflatten
from jaxdpro.models.steps import compares_theta
from jaxdpro.runtime.arrays import TINY, AnyArray
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.tracing import Traced

_ROWS = 2048
# A nudge is at most this share of 1 + |θ|, and small enough to move ρ by this share of its spread.
_LONGEST_NUDGE = 0.3
_LARGEST_MOVE = 0.05
_NUDGES = np.array([-1, -0.1, 0.1, 1])
# A jump is so many times what the slopes allow, and more than this share of ρ's spread.
_JUMP = 10
_SMALLEST_JUMP = 1e-3
# A smooth function acts as a step only once some parameter has grown past this size.
_SATURATED = 10
# On a row's very crossing, this share of a nudge shows even a jump that is small beside the slope.
_ACROSS = 1e-6


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _values_and_slopes(
    model: BoundModel, parameters: PyTree, sample: Sample, theta: Array, axis: Array
) -> tuple[Array, Array]:
    """The function that may have steps, at a flat θ; and its slope along an axis."""
    problem = Problem(model, parameters, sample)

    def values(at: Array) -> Array:
        return problem.by_row(stepped_function(model), at).reshape(len(sample.x), -1)

    return jax.jvp(values, (theta,), (axis,))


@np.errstate(all="ignore")
def _probe(
    model: BoundModel, parameters: PyTree, sample: Sample, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, whether ρ jumps in it, and whether its slope is zero on every row.

    A jump is a change, after a nudge, far beyond what the slopes at both ends allow. The nudge is
    this `share` of the usual one.
    """
    theta = flatten(parameters)
    weights = np.asarray(sample.weights)
    evaluate = functools.partial(_values_and_slopes, model, parameters, sample)

    def of_parameter(axis: np.ndarray) -> tuple[Any, Any]:
        here, slope = jax.device_get(evaluate(theta, axis))
        spread = np.sqrt(weights @ here**2 / weights.sum() + TINY)
        steepest = np.abs(slope).max(0)
        reach = _LONGEST_NUDGE * (1 + np.abs(theta @ axis))
        reach = np.minimum(reach, (_LARGEST_MOVE * spread / steepest).min())

        def jumps_within(size: float) -> Any:
            there, far_slope = jax.device_get(evaluate(theta + size * axis, axis))
            allowed = _JUMP * np.abs(size) * np.maximum(steepest, np.abs(far_slope).max(0))
            return (np.abs(there - here).max(0) > allowed + _SMALLEST_JUMP * spread).any()

        return any(map(jumps_within, share * reach * _NUDGES)), not steepest.any()

    jumps, flat = np.array(list(map(of_parameter, np.eye(len(theta))))).T
    return jumps, flat


class _Comparisons(NamedTuple):
    """What the function's comparisons depend on.

    Attributes:
        crossings: each parameter's least, middle and greatest.
        moves: which of them each parameter moves, among those that differ between rows.
        of_y: which of them y moves.
    """

    crossings: Float[AnyArray, "p 3"]
    moves: Bool[AnyArray, "p comparisons"]
    of_y: Bool[AnyArray, " comparisons"]


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _comparisons(model: BoundModel, parameters: PyTree, sample: Sample) -> _Comparisons:
    def of_parameter(place: Array) -> tuple[Array, Array]:
        direction = jax.nn.one_hot(place, len(model.held))
        gaps, slopes = gaps_and_slopes(model, parameters, sample, direction)
        of_data = (gaps != gaps[0]).any(0) | model.sees_groups
        points = crossings(model, parameters, sample, place)
        last = jnp.isfinite(points).sum() - 1
        return points[jnp.stack([0, last // 2, last])], (jnp.abs(slopes) > 0).any(0) & of_data

    def gaps_at(y: PyTree) -> Array:
        still = jnp.zeros(len(model.held))
        return gaps_and_slopes(model, parameters, sample._replace(y=y), still)[0]

    gaps = jax.lax.map(gaps_at, jax.tree.map(lambda y: jnp.stack([y, jnp.roll(y, 1, 0)]), sample.y))
    points, moves = jax.lax.map(of_parameter, jnp.arange(len(model.held)))
    return _Comparisons(points, moves, (gaps[0] != gaps[1]).any(0))


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _are_jumps(model: BoundModel, parameters: PyTree, sample: Sample) -> Bool[Array, " steps"]:
    """Which of the model's `steps` change ρ at all, and by a finite amount."""
    problem = Problem(model, parameters, sample)
    values, _, sizes = problem.jumps(ravel_pytree(parameters)[0])
    largest = (jnp.abs(sizes) / problem.rms(values)).max((0, 2))
    return jnp.isfinite(largest) & (largest > _SMALLEST_JUMP)


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _is_exogenous(model: BoundModel, parameters: PyTree, sample: Sample) -> Bool[Array, ""]:
    problem = Problem(model, parameters, sample)
    theta = ravel_pytree(parameters)[0]
    return problem.of_x_alone(theta, problem.jacobian(theta)).all()


def _may_have_steps(model: BoundModel) -> bool:
    if model.linear_indexes or model.held.all() or model.steps or model.thresholds:
        return False
    function = stepped_function(model)
    program = function.programs[-1] if isinstance(function, OfGroups) else function
    # The slopes of a program's comparisons need forward mode.
    return (
        isinstance(program, Traced) and program.only_mode != "reverse" and compares_theta(program)
    )


def _places(marks: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(marks).tolist())


def _searched(model: BoundModel, culprits: np.ndarray, theta: PyTree, rows: Sample) -> Any:
    """The model with these thresholds; or None if it has nothing by which to compare them."""
    searched = dataclasses.replace(model, thresholds=_places(culprits))
    if model.loss is not None or model.scores is not None:
        return searched
    by_default = model.family.instruments() is None and model.given is model.weighting is None
    if by_default and _is_exogenous(model, theta, rows):  # least squares is then valid
        return dataclasses.replace(searched, instruments=None)
    return None


def with_steps(model: BoundModel, theta: PyTree, sample: Sample, at_start: bool) -> BoundModel:
    """The model, set to search or to smooth wherever it is seen to jump near `theta`.

    A guard against an impossible θ may well jump `at_start`, and be nowhere near the estimate. So
    only a parameter that has no slope at all, or that moves a comparison with y, is then looked at.
    """
    if not _may_have_steps(model):
        return model
    rows = sample.head(_ROWS)
    point = np.where(model.held, flatten(theta), nudged(flatten(theta), rows.x))
    theta = unflatten(point, model.init)
    jumps, flat = (found & ~model.held for found in _probe(model, theta, rows, 1.0))
    jumps &= flat | (not at_start)
    points, moves, of_y = map(np.asarray, _comparisons(model, theta, rows))
    alone = (moves & (moves.sum(0) == 1)).any(1)
    meets_y = np.asarray(moves[:, of_y].any(1)) & (model.transforms is None)
    splits_rows = (points[:, 0] < point) & (point < points[:, 2])
    splits_rows &= meets_y | (alone & (not at_start))
    # A step may lie off all the rows, or be small here. So look again, right on a row's crossing.
    for place in np.flatnonzero((flat | splits_rows) & ~jumps & ~model.held & moves.any(1)):
        on_a_row = unflatten(np.where(np.arange(len(point)) == place, points[:, 1], point), theta)
        shares = [1.0] if flat[place] else [_ACROSS, 1.0] if meets_y[place] else [_ACROSS]
        jumps[place] = any(_probe(model, on_a_row, rows, share)[0][place] for share in shares)
    moves = moves & jumps[:, None]
    if model.transforms is not None:  # a density's own comparisons with y bound its support
        moves &= ~of_y
    involved = moves.any(0)
    if not involved.any():
        return model
    is_threshold = not of_y[involved].any() and moves.sum(0).max() == 1
    if is_threshold and (searched := _searched(model, moves.any(1), theta, rows)) is not None:
        return kept_still(searched)
    has_own_rho = model.scores_may_depend_on_y or model.scores is not None
    if model.sees_groups or not has_own_rho or not (of_y[involved].any() or model.loss is None):
        return model
    real = _are_jumps(dataclasses.replace(model, steps=_places(involved)), theta, rows)
    involved[involved] = real
    smoothed = dataclasses.replace(model, steps=_places(involved))
    return dataclasses.replace(smoothed, scores_may_depend_on_y=True) if smoothed.steps else model


def check_steps(
    model: BoundModel, theta: PyTree, sample: Sample, names: Sequence[str]
) -> list[str]:
    """Refuse a step that `with_steps` could not take. Note a function that has grown into one."""
    if model.steps and model.scores is not None:
        return [
            "rho has a step, so `score` serves only as the instruments, and the derivative of "
            "E[rho | x] is estimated by smoothing. The test was then slightly liberal on a few "
            "hundred rows, with a size of 6% to 8%. `score` can be left out."
        ]
    if model.linear_indexes or model.transforms or model.steps or model.held.all():
        return []
    rows = sample if model.sees_sample else sample.head(_ROWS)
    jumps = _probe(model, theta, rows, 1.0)[0] & ~model.held
    if not jumps.any():
        return []
    culprits = listed(np.array(names)[jumps].tolist())
    if model.scores is not None:
        return [
            f"The model has a step in {culprits} that cannot be smoothed, so `score` is taken for "
            "the derivative of E[rho | x]. If it is only a guess, the p-value and the standard "
            "errors are wrong."
        ]
    # Shrinking θ brings back a saturated unit's slope, but not an indicator's.
    size = np.abs(flatten(theta)).max()
    shrunk = jax.tree.map(lambda leaf: leaf / (1 + size), theta)
    still_jumps, flat = _probe(model, shrunk, rows, 1.0)
    if size < _SATURATED or (still_jumps | flat)[jumps].any():
        raise InputError(
            f"The model has a step in {culprits} that can be neither searched nor smoothed. Write "
            "it with <, >, `jnp.where` or `jnp.sign`, outside any loop. A threshold must be one "
            "parameter; a step in y, or in several parameters, needs Moments without a `loss`. Or "
            "smooth it yourself, with jax.nn.sigmoid."
        )
    return [
        f"The parameters {culprits} grew until the function acts as a step, so no best fit exists "
        "and the p-value may be unreliable. Add a penalty, such as ridge(1e-3)."
    ]

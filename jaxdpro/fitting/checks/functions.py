"""Checks of the user's own function and optimizer, for what would go wrong without a sign.

A function may read past an array's end, have a step in θ, or not multiply the columns that its
parameters are named after. An optimizer runs on a rescaled step from the last estimate, and not on
θ. So weight decay, a constraint or a frozen parameter would leave θ at the plain optimum.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError, listed, warn
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.penalties import PenaltyRule
from jaxdpro.fitting.solver import Sample, padded_sample
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.pytrees import flatten, unflatten
from jaxdpro.runtime.arrays import ratio
from jaxdpro.runtime.compiling import float64_scope, tuned_jit
from jaxdpro.runtime.tracing import Traced


@functools.partial(tuned_jit, static=("function",), runs_once=True)
def _marked(function: Traced, shared: tuple[PyTree, ...], rows: PyTree, marker: Array) -> Array:
    return jax.vmap(lambda row: function.marked(marker, *shared, *row))(rows)


def refuse_reads_past_the_end(model: BoundModel, y: PyTree, x: np.ndarray) -> None:
    """A read that `jnp.where` then discards, as of an ordered model's outer cuts, is let be."""
    functions = model.users_functions.items()
    indexing = {name: found for name, found in functions if found[0].may_read_past_an_end()}
    if not indexing:
        return
    sample = padded_sample(y, x, np.ones(len(x)))
    start = flatten(model.init)
    # A start of zeros would hide whatever it multiplies; a larger nudge could overflow.
    nudge = np.cos(1.0 + np.arange(len(start))) / (10 + np.abs(sample.x).sum(1).max())
    theta = unflatten(start + nudge, model.init)
    for name, (function, takes) in indexing.items():
        shared = (theta,) if "theta" in takes else ()
        rows = (sample.x,)
        rows = (sample.y, *rows) if "y" in takes else rows  # type: ignore[assignment]
        plain, marked = (np.asarray(_marked(function, shared, rows, m)) for m in (0.0, 1.0))
        if not np.array_equal(plain, marked, equal_nan=True):
            columns = sample.x.shape[1]
            shapes = jax.tree.map(np.shape, model.init)
            raise InputError(
                f"The function `{name}` reads past the end of an array, where JAX would quietly "
                f"take the nearest value. x has {columns} column(s), counted from 0 and with no "
                f"intercept among them, and theta has shapes {shapes}."
            )


_ROWS = 2048
# A nudge is at most this share of 1 + |θ|, and small enough to move ρ by this share of its spread.
_LONGEST_NUDGE = 0.3
_LARGEST_MOVE = 0.05
# A jump is so many times what the slopes allow, and more than this share of ρ's spread.
_JUMP = 10
_SMALLEST_JUMP = 1e-3
# A smooth function acts as a step only once some parameter has grown past this size.
_SATURATED = 10


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _probe(model: BoundModel, parameters: PyTree, sample: Sample) -> tuple[Array, Array]:
    """For each parameter, whether ρ jumps in it, and whether its slope is zero on every row.

    A jump is a change, after a nudge, far beyond what the slopes at both ends allow.
    """
    problem = Problem(model, parameters, sample)
    theta = ravel_pytree(parameters)[0]

    def of_parameter(axis: Array) -> tuple[Array, Array]:
        here, slope = jax.jvp(problem.residuals, (theta,), (axis,))
        spread = problem.rms(here)
        steepest = jnp.abs(slope).max(0)
        reach = _LONGEST_NUDGE * (1 + jnp.abs(theta @ axis))
        reach = jnp.minimum(reach, (_LARGEST_MOVE * spread / steepest).min())

        def of_nudge(size: Array) -> Array:
            there, far_slope = jax.jvp(problem.residuals, (theta + size * axis,), (axis,))
            allowed = _JUMP * jnp.abs(size) * jnp.maximum(steepest, jnp.abs(far_slope).max(0))
            return (jnp.abs(there - here).max(0) > allowed + _SMALLEST_JUMP * spread).any()

        return jax.vmap(of_nudge)(reach * jnp.array([-1, -0.1, 0.1, 1])).any(), ~steepest.any()

    return jax.lax.map(of_parameter, jnp.eye(len(theta)))


def check_steps(
    model: BoundModel, theta: PyTree, sample: Sample, names: Sequence[str]
) -> list[str]:
    """Refuse a true step. Return a note if a smooth function has been stretched into one."""
    if model.linear_indexes or model.scores or model.transforms or not names:
        return []
    rows = jax.tree.map(lambda leaf: leaf[:_ROWS], sample)
    jumps = np.asarray(_probe(model, theta, rows)[0])
    if not jumps.any():
        return []
    culprits = listed(np.array(names)[jumps].tolist())
    # Shrinking θ brings back a saturated unit's slope, but not an indicator's.
    size = np.abs(flatten(theta)).max()
    shrunk = jax.tree.map(lambda leaf: leaf / (1 + size), theta)
    still_jumps, flat = jax.device_get(_probe(model, shrunk, rows))
    if size < _SATURATED or (still_jumps | flat)[jumps].any():
        raise InputError(
            f"The model has a step in {culprits}, so its Jacobian is zero where the conditional "
            "mean's is not. Write it as Moments with `score=`, the derivative of E[rho | x]; for "
            "a conditional quantile use Quantile."
        )
    return [
        f"The parameters {culprits} grew until the function acts as a step, so no best fit exists "
        "and the p-value may be unreliable. Add a penalty, such as ridge(1e-3)."
    ]


_ROWS_COMPARED = 2048
# Two derivatives agree if they differ by less than this share, which allows for float32 constants.
_SAME = 1e-6


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool((np.abs(first - second) <= _SAME * np.abs(first).max((0, 1))).all())


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _slope_in_scale_of_x(model: BoundModel, parameters: PyTree, sample: Sample) -> Array:
    def residuals(x: Array) -> Array:
        problem = Problem(model, parameters, sample._replace(x=x))
        return problem.residuals(ravel_pytree(parameters)[0])

    return jax.jvp(residuals, (jnp.asarray(sample.x),), (jnp.asarray(sample.x),))[1]


def _multiplies_x(model: BoundModel, result: Estimate, sample: Sample, places: range) -> bool:
    """Whether some parameters b enter as x @ b, so that each row's scores are proportional to x."""
    scores = np.asarray(result.equations.scores[:_ROWS_COMPARED])
    own = scores[..., places]
    x = np.asarray(sample.x[:_ROWS_COMPARED])[:, None]
    if not own.any() or not np.isfinite(own).all():
        return False
    if len(places) > 1:
        sizes = np.abs(x).max((0, 1))
        own = np.asarray(ratio(own, sizes))
        x = np.asarray(ratio(x, sizes))
        return _agree(own, x * ratio((own * x).sum(2), (x**2).sum(2))[..., None])
    # One number is proportional to anything. Its score must be x times an intercept's, or else
    # scaling it must do what scaling x does.
    others = np.delete(scores, places, 2)
    if any(_agree(own, x * others[..., [j]]) for j in range(others.shape[2])):
        return True
    slope = np.asarray(_slope_in_scale_of_x(model, result.theta, sample))[:_ROWS_COMPARED, :, None]
    return _agree(own * flatten(result.theta)[places], slope)


def parameter_labels(model: BoundModel, result: Estimate, sample: Sample) -> Sequence[str]:
    names = list(model.parameter_names)
    for places, by_column in model.named_by_column.items():
        if _multiplies_x(model, result, sample, places):
            names[places.start : places.stop] = by_column
    return names


# Enough steps for a schedule to leave zero, or for accumulated gradients to be applied.
_STEPS = 64
# Each trial gives every parameter this value, and this gradient.
_TRIALS = ((0.0, 0.0), (1.0, 0.0), (-1.0, 0.0), (1.0, 1.0), (1.0, -1.0))
# Decay as a share of a step: what is rounding, and what is too slight to have been meant as a
# penalty. The defaults of optax's adamw and lion are below the second.
_NO_DECAY = 1e-9
_SLIGHT_DECAY = 2e-3


@functools.partial(tuned_jit, static=("optimizer",), runs_once=True)
def _moves(optimizer: Any, template: PyTree) -> Float[Array, "trials p"]:
    """How far the optimizer takes each parameter in each of the trials."""
    flat, unravel = ravel_pytree(template)
    solver = optax.with_extra_args_support(optimizer)

    def of_trial(trial: Array) -> Array:
        start, gradient = (unravel(jnp.full_like(flat, value)) for value in trial)

        def loss(theta: PyTree) -> Array:
            return 1 + trial[1] * (ravel_pytree(theta)[0] - trial[0]).sum()

        def step(number: Array, walk: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            theta, state = walk
            updates, after = solver.update(
                gradient, state, theta, value=jnp.ones(()), grad=gradient, value_fn=loss
            )
            return optax.apply_updates(theta, updates), optax.tree.cast_like(after, state)

        end = jax.lax.fori_loop(0, _STEPS, step, (start, solver.init(start)))[0]
        return ravel_pytree(end)[0] - trial[0]

    return jax.lax.map(of_trial, jnp.array(_TRIALS))


@float64_scope()
def check_optimizer(optimizer: Any, rule: PenaltyRule, model: BoundModel) -> None:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("`optimizer` must be an optax transformation, such as optax.adam(0.05).")
    if rule.shrinkage is not None and rule.shrinkage.l1:
        raise InputError("A lasso is solved by its own proximal steps. Leave out `optimizer`.")
    if not model.parameter_names:
        return
    try:
        at_zero, *without_gradient, down, up = np.asarray(_moves(optimizer, model.init))
    except Exception as error:
        raise InputError(f"`optimizer` failed on theta: {type(error).__name__}: {error}") from error
    reach = np.abs(up - down) / 2
    if (frozen := reach == 0).any() and not frozen.all():
        names = listed(np.array(model.parameter_names)[frozen].tolist())
        raise InputError(
            f"`optimizer` holds {names} fixed, which it cannot do here, since it runs on rescaled "
            "parameters. Write the fixed values into your function, and take them out of `init`."
        )
    drift = np.abs(without_gradient - at_zero).max(0)  # any added noise is the same in each trial
    if (drift > _SLIGHT_DECAY * reach + _NO_DECAY).any():
        raise InputError(
            "`optimizer` has weight decay or a constraint, which cannot act on theta, since it "
            "runs on rescaled parameters. For decay, pass penalty=ridge(strength). For a "
            "constraint, write it into your function, as with jnp.exp."
        )
    if (drift > _NO_DECAY).any():
        warn(["The slight weight decay of `optimizer` has no effect. Use penalty=ridge(strength)."])

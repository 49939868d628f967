"""Checks of the user's own function and optimizer, for what would go wrong without a sign.

A function may read past an array's end or into a group's padding, or not multiply the columns that
its parameters are named after. An optimizer runs on a rescaled step from the last estimate, and not
on θ. So weight decay, a constraint or a frozen parameter would leave θ at the plain optimum.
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
from jaxdpro.core.moments import standard_scores
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.penalties import PenaltyRule
from jaxdpro.fitting.solver import Sample, padded_sample
from jaxdpro.fitting.starts import nudged
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.groups import OfGroups, by_group
from jaxdpro.models.pytrees import flatten, unflatten
from jaxdpro.runtime.arrays import AnyArray, may_hold, pad_repeat, ratio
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
    theta = unflatten(nudged(flatten(model.init), sample.x), model.init)
    for name, (function, takes) in indexing.items():
        shared = (theta,) if "theta" in takes else ()
        rows: PyTree = (sample.y, sample.x) if "y" in takes else (sample.x,)
        if "present" in takes or "weights" in takes:  # any rows serve for one group
            length = model.row.get("rows") or model.row["lengths"][-1]
            group = jax.tree.map(
                lambda leaf, size=length: pad_repeat(leaf[:size], size)[None], rows
            )
            rows = (*group, np.ones((1, length), float if model.sees_sample else bool))
        plain, marked = (np.asarray(_marked(function, shared, rows, m)) for m in (0.0, 1.0))
        if not np.array_equal(plain, marked, equal_nan=True):
            columns = sample.x.shape[1]
            shapes = jax.tree.map(np.shape, model.init)
            raise InputError(
                f"The function `{name}` reads past the end of an array, where JAX would quietly "
                f"take the nearest value. x has {columns} column(s), counted from 0 and with no "
                f"intercept among them, and theta has shapes {shapes}."
            )


# A result that changes by this share of its size with the padding has read the padding. Less may be
# an inner loop's tolerance.
_READS_PADDING = 1e-5


@functools.partial(tuned_jit, static=("function",), runs_once=True)
def _with_paddings(function: OfGroups, theta: PyTree, sample: Sample, fillers: Array) -> Array:
    y, x = sample[:2]
    groups = sample.groups or ()
    return jax.lax.map(lambda filler: by_group(function, theta, y, x, groups, filler), fillers)


def _typical_rows(columns: PyTree, shares: Sequence[float]) -> np.ndarray:
    """The rows at these quantiles of an arbitrary mix of the columns."""
    table = np.column_stack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(columns)])
    along = standard_scores(1.0 * table) @ np.cos(1.0 + np.arange(table.shape[1]))
    return np.argsort(along)[(np.array(shares) * len(along)).astype(int)]


@functools.partial(tuned_jit, static=("function",), runs_once=True)
def _with_outcomes_of(function: OfGroups, theta: PyTree, sample: Sample, rows: Array) -> Array:
    def of_rows(at: Array) -> Array:
        y = jax.tree.map(lambda leaf: jnp.asarray(leaf)[at], sample.y)
        return by_group(function, theta, y, sample.x, sample.groups or ()).reshape(len(at), -1)

    return jax.lax.map(of_rows, rows)


# The outcomes of a series' last quarter are replaced, and the rows just past its middle watched.
# Those lie beyond the reach of a lead, and of a recursion's start from the sample's variance.
_REPLACED = 0.75
_WATCHED = (0.5, 0.6)
# A statistic of the whole sample moves them by a third as much as the replaced rows, or so.
_READS_LATER_ROWS = 0.03
# Changes that add up to less than this share of their sizes cancel.
_CANCEL = 1e-8


def _refuse_reading_other_outcomes(
    name: str, function: OfGroups, theta: PyTree, sample: Sample, series: np.ndarray
) -> None:
    """Refuse a function of one series that reads far later outcomes, or always has one sum.

    The bootstrap takes each residual for its row's own news, so earlier rows may be read. Under
    clusters, it is each cluster's.
    """
    clusters = None if sample.dependence is None else sample.dependence.groups
    ranks = np.arange(len(series)) if clusters is None else np.asarray(clusters)[series]
    place = ranks / max(ranks.max(), 1)
    replaced = series[place > _REPLACED]
    watched = series[(_WATCHED[0] <= place) & (place <= _WATCHED[1])]
    donors = _typical_rows(jax.tree.map(lambda leaf: leaf[series], sample.y), (0.1, 0.5, 0.9))
    rows = np.tile(np.arange(len(sample.x)), (1 + len(donors), 1))
    rows[1:, replaced] = series[donors, None]
    values = np.asarray(_with_outcomes_of(function, theta, sample, rows))
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(values[1:] - values[0], posinf=0, neginf=0)
    own, far = (np.abs(changes[:, at]).sum((0, 1)) / max(len(at), 1) for at in (replaced, watched))
    cancel = np.abs(changes.sum(1)).sum(0) < _CANCEL * np.abs(changes).sum((0, 1))
    if (far > _READS_LATER_ROWS * own).any() or (cancel.any() and clusters is None):
        raise InputError(
            f"The function `{name}` reads other rows' outcomes, as a Cox baseline or a mean taken "
            "out does. The bootstrap would miss the error in that estimate, and the p-value would "
            "be wrong. In one series a row may read earlier rows and a few leads. Write the model "
            "as SampleMoments, or pass `groups` if the estimate is each unit's own."
        )


def check_groups(model: BoundModel, sample: Sample) -> None:
    """Refuse a function that reads what it must not, and a loss that the rows cannot share."""
    functions = {"rho": model.residuals, "loss": model.loss}
    groups = [np.asarray(places) for places in sample.groups or ()]
    is_one_series = sum((places[:, 0] >= 0).sum() for places in groups) == 1
    if isinstance(model.loss, OfGroups) and not model.loss.is_by_row:
        if is_one_series:
            raise InputError(
                "For one series, `loss` must return a number for each row, and not their sum: the "
                "standard errors and the test need each period's part. For a panel, pass `groups`."
            )
        weights = np.asarray(sample.weights)
        if any((weights[at] != weights[at[:, :1]])[at >= 0].any() for at in groups):
            raise InputError(
                "`weights` differ within a group, and `loss` is one number for the group. Give its "
                "rows one weight, or return a loss for each row."
            )
    theta = unflatten(nudged(flatten(model.init), sample.x), model.init)
    is_padded = any((places[places[:, 0] >= 0] < 0).any() for places in groups)
    for name, function in functions.items():
        if not isinstance(function, OfGroups):
            continue
        if is_one_series:
            series = np.concatenate([places[places >= 0] for places in groups])
            _refuse_reading_other_outcomes(name, function, theta, sample, series)
        if not is_padded:
            continue
        fillers = _typical_rows(sample[:2], (0.25, 0.5, 0.75))
        first, *others = np.nan_to_num(_with_paddings(function, theta, sample, fillers))
        if np.abs(others - first).max() > _READS_PADDING * np.abs(first).max():
            raise InputError(
                f"The function `{name}` reads a short group's padding, which is not zeros but "
                "copies of a real row. Leave it out with `present`, as in y.mean(where=present) or "
                "jnp.where(present, y, 0).sum()."
            )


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


def _multiplies_x(
    model: BoundModel, theta: PyTree, jacobian: AnyArray, sample: Sample, places: range
) -> bool:
    """Whether some parameters b enter as x @ b, so that each row's scores are proportional to x."""
    scores = np.asarray(jacobian)[:_ROWS_COMPARED]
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
    slope = np.asarray(_slope_in_scale_of_x(model, theta, sample))[:_ROWS_COMPARED, :, None]
    return _agree(own * flatten(theta)[places], slope)


def parameter_labels(
    model: BoundModel, theta: PyTree, scores: AnyArray, sample: Sample
) -> Sequence[str]:
    """The parameters' names, by the columns of x for a vector that multiplies them."""
    names = list(model.parameter_names)
    for places, by_column in model.named_by_column.items():
        is_own = places.start not in model.first_step
        if is_own and _multiplies_x(model, theta, scores, sample, places):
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
    if rule.shrinkage is not None and may_hold(rule.shrinkage.l1):
        raise InputError("A lasso is solved by its own proximal steps. Leave out `optimizer`.")
    if not model.parameter_names:
        return
    try:
        at_zero, *without_gradient, down, up = np.asarray(_moves(optimizer, model.init))
    except Exception as error:
        raise InputError(f"`optimizer` failed on theta: {type(error).__name__}: {error}") from error
    reach = np.abs(up - down) / 2
    frozen = reach == 0
    if frozen.any() and not frozen.all():
        names = listed(np.array(model.parameter_names)[frozen].tolist())
        raise InputError(
            f"`optimizer` holds {names} fixed, which it cannot do here, since it runs on rescaled "
            "parameters. Name them in `fixed`."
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

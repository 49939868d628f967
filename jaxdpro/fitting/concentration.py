"""Fit absorbed effects by concentrating them out, so that the usual estimators do the rest.

By Frisch, Waugh and Lovell, demeaned columns beside an offset that holds the effects give the same
slopes, residuals and sandwich as a dummy for every level. For a Poisson mean that holds under the
weights of the estimate, which Newton's method finds first.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdpro.core.absorption import ABSORBED, Factors, FixedEffects
from jaxdpro.fitting.estimators.base import MeanLoss, Problem
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.penalties import penalized
from jaxdpro.fitting.solver import Sample, solve
from jaxdpro.fitting.starts import Start
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.panels import balancing_effects
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, group_sums, namespace_of, ratio
from jaxdpro.runtime.linalg import column_norms

# Newton's method stops once the mean squared change in the log means is below this. A separated
# row's log mean falls by 1 a step, and has then reached what the warning of separation looks for.
_SETTLED = 1e-17
_MOST_STEPS = 200
# A rise in the loss, as a share of the outcomes' total, that is no more than rounding.
_NO_RISE = 1e-13
_SHORTEST = 1e-12
# So many halvings place a logit's effects to the last digit.
_HALVINGS = 56


def _slopes(columns: Float[Array, "n d"], weights: Array, values: Float[Array, " n"]) -> Array:
    """(XᵀWX)⁺ Xᵀ values."""
    rooted = jnp.sqrt(weights)[:, None] * columns
    sizes = column_norms(rooted)
    strengths, axes = linalg.eigh(jnp.nan_to_num(rooted.T @ rooted / sizes / sizes[:, None]))
    along = (values @ columns / sizes) @ axes
    return axes @ (along / jnp.where(strengths > ABSORBED**2, strengths, jnp.inf)) / sizes


def _of_a_count(
    factors: Factors, sample: Sample, slopes: Float[Array, " d"], known: Bool[AnyArray, " d"]
) -> tuple[Array, Array]:
    """A Poisson mean's demeaned columns and then its new offset, and whether they settled.

    The `slopes` that are not `known` are estimated along with the effects.
    """
    weights = jnp.asarray(sample.weights)
    y = jnp.asarray(sample.y, float)
    x = jnp.asarray(sample.x[:, :-1])
    slopes = slopes * known
    offset = sample.x[:, -1] + x @ slopes
    seen = weights * jnp.abs(y)  # a negative count is refused later, in its own words

    def expected(index: Array) -> Array:
        return jnp.where(weights > 0, weights * jnp.exp(index), 0)

    def balanced(index: Array) -> Array:
        """Each factor in turn is given the effects under which its levels' totals are met."""
        for codes, size in zip(factors.codes, factors.sizes, strict=True):
            totals = (group_sums(values, codes, size) for values in (seen, expected(index)))
            shares = ratio(*totals)
            index = index + jnp.log(jnp.where(shares > 0, shares, 1))[codes]
        return index

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, index, columns, _ = state
        means = expected(index)
        columns = factors.demeaned(means, columns)
        change = factors.explained(means, (seen - means)[:, None])[:, 0]
        change += columns @ _slopes(columns * ~known, means, seen - means)
        change = jnp.where(weights > 0, change, 0)

        def is_too_long(length: Array) -> Array:
            rise = means @ jnp.expm1(length * change) - length * seen @ change
            return ~(rise <= _NO_RISE * seen.sum()) & (length > _SHORTEST)

        length = jax.lax.while_loop(is_too_long, lambda length: length / 2, jnp.array(1.0))
        return count + 1, balanced(index + length * change), columns, means @ change**2 / seen.sum()

    start = (jnp.array(0), balanced(offset - offset.max()), x, jnp.array(jnp.inf))
    _, index, columns, moved = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[3] > _SETTLED), step, start
    )
    means = expected(index)
    slopes += _slopes(columns * ~known, means, means * (index - offset))
    return jnp.column_stack([columns, index - columns @ slopes]), moved <= _SETTLED


def _penalized_count(
    model: BoundModel, factors: Factors, sample: Sample, start: Start
) -> tuple[Array, Array]:
    """`_of_a_count` under a penalty: the effects for the slopes, and the slopes for the effects.

    The slopes are solved for on demeaned columns, so each pass is as good as a step of Newton's.
    """

    def one_pass(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, theta, _, _ = state
        x, settled = _of_a_count(factors, sample, theta[1:], np.ones(len(theta) - 1, bool))
        problem = Problem(model, theta, sample._replace(x=x))
        objective = penalized(MeanLoss().objective(problem), penalty, problem.unravel)
        moved = solve(problem, objective, theta, l1=penalty.l1, nonlinear=False).theta.at[0].set(0)
        change = problem.shares @ (x[:, :-1] @ (moved - theta)[1:]) ** 2
        return count + 1, moved, x, settled & (change <= _SETTLED)

    penalty = start.penalty.sparing(model.held)
    first = (jnp.array(0), jnp.asarray(start.theta), jnp.asarray(sample.x), jnp.array(False))
    _, _, x, settled = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & ~state[3], one_pass, first
    )
    return x, settled


def concentrated(
    model: BoundModel, sample: Sample, factors: Factors, start: Start | None
) -> tuple[Float[Array, "n d"], Bool[Array, ""]]:
    """The sample's x with the effects concentrated out, and whether they were found.

    Its last column is an offset. Only a count's depend on θ, and need the `start`.
    """
    xp = namespace_of(sample, factors)
    weights = sample.weights
    if start is None:
        outcome = 0 if model.sees_groups else sample.y  # a conditional likelihood needs no effects
        x = xp.column_stack([sample.x[:, :-1], sample.x[:, -1] - outcome])
        x = factors.demeaned(weights, x)
        x = xp.column_stack([x[:, :-1], x[:, -1] + outcome])
        settled = xp.asarray(True)
    elif start.penalty.active and not start.is_given:
        x, settled = _penalized_count(model, factors, sample, start)
    else:
        x, settled = _of_a_count(factors, sample, start.theta[1:], model.held[1:] | start.is_given)
    x = xp.where(weights[:, None] > 0, x, 0)
    return xp.nan_to_num(x), settled & xp.isfinite(x).all()


def restored(
    model: BoundModel, found: Optimum, sample: Sample, factors: Factors, within: AnyArray
) -> Optimum:
    """The estimate on the concentrated columns `within`, as that of the sample's own.

    Its index leaves the effects out, since their estimates depend on the outcomes.
    """
    assert model.index is not None and model.predict is not None
    x = jnp.asarray(sample.x)
    present = jnp.asarray(sample.weights) > 0
    offset = jnp.asarray(within[:, -1])
    if model.sees_groups:
        (units,) = factors.codes
        index = jax.vmap(model.index, (None, 0))(found.theta, jnp.asarray(within))[:, 0]

        def totals(values: Array) -> AnyArray:
            return group_sums(present * values, units, factors.sizes[0])[units]

        effects = balancing_effects(index, jnp.asarray(sample.y), totals, _HALVINGS)
        offset += effects
        found = found._replace(fitted=jax.nn.sigmoid(index + effects))
    if model.given is not None and found.system is not None:
        found = found._replace(system=found.system._replace(given=jax.vmap(model.given)(x)))
    strength = found.first_stage
    if strength is not None:
        n = present.sum() if sample.counts is None else sample.counts.sum()
        instruments = strength.freedom - 1 + found.equations.scores.any((0, 1)).sum()
        levels = 1 + factors.levels_across(present, [jnp.arange(len(x))])
        spare = (1 - levels / (n - instruments)).clip(1 / len(x))
        found = found._replace(first_stage=strength._replace(statistic=strength.statistic * spare))
    slopes = jnp.ones(len(x)) if model.limits is None else jnp.asarray(found.fitted)
    return found._replace(
        equations=found.equations._replace(effects=FixedEffects(factors, slopes)),
        indexes=jax.vmap(model.index, (None, 0))(found.theta, x),
        offset=offset,
    )


def with_offset_column(x: AnyArray, has_offset: bool) -> Any:
    """x with an offset as its last column. It is zero if x has none of its own."""
    xp = x.__array_namespace__()
    return x if has_offset else xp.pad(x, ((0, 0), (0, 1)))

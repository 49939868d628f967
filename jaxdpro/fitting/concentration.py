"""Fit absorbed effects by concentrating them out, so that the usual estimators do the rest.

By Frisch, Waugh and Lovell, demeaned columns beside an offset that holds the effects give the same
slopes, residuals and sandwich as a dummy for every level. For a Poisson mean that holds under the
weights of the estimate, which Newton's method finds first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdpro._errors import Status
from jaxdpro.core.absorption import ABSORBED, Factors, FixedEffects
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.fitting.solver import Sample
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.panels import balancing_effects
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, group_sums, ratio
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
    factors: Factors, y: Array, x: Array, offset: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """A Poisson mean's demeaned columns and its new offset, and whether Newton's method settled."""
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
        change = jnp.where(weights > 0, change + columns @ _slopes(columns, means, seen - means), 0)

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
    rest = index - columns @ _slopes(columns, means, means * (index - offset))
    return columns, rest, moved <= _SETTLED


class Concentrated(NamedTuple):
    """The demeaned columns and then the offset, and whether the effects were found."""

    x: Float[AnyArray, "n d"]
    settled: Bool[AnyArray, ""]


def concentrated(model: BoundModel, sample: Sample, factors: Factors) -> Concentrated:
    """The sample's x, whose last column is an offset, with the effects concentrated out."""
    y = jnp.asarray(sample.y, float)
    weights = jnp.asarray(sample.weights)
    x = jnp.asarray(sample.x[:, :-1])
    offset = jnp.asarray(sample.x[:, -1])
    settled = jnp.array(True)
    if model.limits is not None:
        x, offset, settled = _of_a_count(factors, y, x, offset, weights)
    else:
        outcome = 0 if model.sees_groups else y  # a conditional likelihood needs no effects
        both = factors.demeaned(weights, jnp.column_stack([x, offset - outcome]))
        x = both[:, :-1]
        offset = both[:, -1] + outcome
    found = jnp.where(weights[:, None] > 0, jnp.column_stack([x, offset]), 0)
    return Concentrated(jnp.nan_to_num(found), settled & jnp.isfinite(found).all())


def restored(
    model: BoundModel, found: Estimate, sample: Sample, factors: Factors, within: Concentrated
) -> tuple[Estimate, Float[Array, " n"]]:
    """The estimate on concentrated columns as that of the sample's own, and the final offset.

    Its index leaves the effects out, since their estimates depend on the outcomes.
    """
    assert model.index is not None and model.predict is not None
    x = jnp.asarray(sample.x)
    present = jnp.asarray(sample.weights) > 0
    offset = jnp.asarray(within.x[:, -1])
    if model.sees_groups:
        (units,) = factors.codes
        index = jax.vmap(model.index, (None, 0))(found.theta, jnp.asarray(within.x))[:, 0]

        def totals(values: Array) -> AnyArray:
            return group_sums(present * values, units, factors.sizes[0])[units]

        effects = balancing_effects(index, jnp.asarray(sample.y), totals, _HALVINGS)
        offset += effects
        found = found._replace(fitted=jax.nn.sigmoid(index + effects))
    if model.given is not None and found.system is not None:
        found = found._replace(system=found.system._replace(given=jax.vmap(model.given)(x)))
    if (strength := found.first_stage) is not None:
        instruments = strength.freedom - 1 + found.equations.scores.any((0, 1)).sum()
        levels = 1 + factors.levels_across(present, jnp.arange(len(x)))
        spare = (1 - levels / (present.sum() - instruments)).clip(1 / len(x))
        found = found._replace(first_stage=strength._replace(statistic=strength.statistic * spare))
    slopes = jnp.ones(len(x)) if model.limits is None else jnp.asarray(found.fitted)
    return found._replace(
        status=jnp.where(within.settled, found.status, Status.EFFECTS_NOT_FOUND.value),
        equations=found.equations._replace(effects=FixedEffects(factors, slopes)),
        indexes=jax.vmap(model.index, (None, 0))(found.theta, x),
    ), offset


def with_offset_column(x: AnyArray, has_offset: bool) -> Any:
    """x with an offset as its last column. It is zero if x has none of its own."""
    xp = x.__array_namespace__()
    return x if has_offset else xp.pad(x, ((0, 0), (0, 1)))

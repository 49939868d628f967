"""Rows that repeat as a panel's do, told from those of discrete data, which repeat by chance.

Rows that share their covariates by chance have unrelated residuals, and come in any numbers. A
unit's rows have the same outcome as well, and come in multiples of the number of periods.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxdpro.runtime.arrays import AnyArray, group_sums, may_hold, namespace_of, pieces, ratio

_MOST_ROWS = 20_000
_FEWEST_SETS = 20
# Fewer repeated rows than this share hardly move the size.
_LEAST_SHARE = 0.2
# Within sets of rows that share a key, the residuals' correlation, its z statistic, and the chance
# that two outcomes are equal must all reach these.
_CORRELATION = 0.5
_CLEAR = 4.0
_AGREEMENT = 2 / 3
_MULTIPLES = 0.9
_PERIODS = np.array([2, 3, 5, 7, 11, 13])
# Times this, a key's fractional part is as good as random.
_SCRAMBLE = 104_729 * np.pi


def _key(columns: Float[AnyArray, "n k"], first: int = 0) -> Float[Any, " n"]:
    """One number for each row, which two rows share only if they are equal."""
    xp = namespace_of(columns)
    sizes = xp.maximum(columns.max(0), -columns.min(0))
    scales = ratio(xp.log(first + 2 + np.pi + np.arange(columns.shape[1])), sizes)
    return xp.concatenate([(columns[at] * scales).sum(1) for at in pieces(columns, _MOST_ROWS)])


def _sets_of(key: AnyArray, present: AnyArray) -> tuple[Any, Any]:
    """Each row's set of those with an equal key, by number; and the size of each set."""
    xp = namespace_of(key, present)
    sets = xp.searchsorted(xp.sort(key), key)
    return sets, group_sums(present, sets, len(key))


def _are_units(key: AnyArray, outcomes: AnyArray, residuals: AnyArray, present: AnyArray) -> Any:
    """Whether the rows that share a key are one unit's."""
    xp = namespace_of(key, residuals)
    n = len(key)
    sets, sizes = _sets_of(key, present)
    is_shared = sizes > 1
    is_common = (is_shared.sum() >= _FEWEST_SETS) & (
        sizes @ is_shared >= _LEAST_SHARE * present.sum()
    )
    if not may_hold(is_common):
        return np.False_
    alike, counts = _sets_of(sets + outcomes / 2, present)
    pairs = sizes * (sizes - 1)
    agreement = ratio(group_sums(present * (counts[alike] - 1), sets, n), pairs).sum()
    squares = group_sums(residuals**2, sets, n).sum(1)
    products = ratio((group_sums(residuals, sets, n) ** 2).sum(1) - squares, pairs)
    are_alike = (
        (agreement >= _AGREEMENT * is_shared.sum())
        & (products.sum() > _CORRELATION * ratio(squares, sizes) @ is_shared)
        & (products.sum() > _CLEAR * xp.linalg.norm(products))
    )
    distinct = (counts > 0).sum()
    periods = xp.append(_PERIODS, counts.min(where=counts > 1, initial=n))
    multiples = ((counts[:, None] % periods == 0) & (counts[:, None] > 0)).sum(0).max()
    return is_common & (are_alike | (multiples >= _MULTIPLES * distinct))


def repeats_as_a_panel(
    y: PyTree,
    x: Float[AnyArray, "n d"],
    residuals: Float[AnyArray, "n equations"],
    present: Float[AnyArray, " n"],
) -> Any:
    """Whether the outcome repeats along with all of x.

    On the host it is also enough that it repeats along with one column, as it does with a unit's
    baseline value while other covariates change.
    """
    xp = namespace_of(y, x, residuals)
    leaves = [1.0 * leaf.reshape(len(x), -1) for leaf in jax.tree.leaves(y)]
    outcomes = _key(xp.nan_to_num(xp.hstack(leaves)), x.shape[1])
    outcomes = ratio(outcomes - outcomes.min(), xp.ptp(outcomes))
    residuals = residuals * present[:, None]
    if xp is not np:
        return _are_units(_key(x), outcomes, residuals, present)
    for key in (_key(x), *(_key(x[:, j : j + 1]) for j in range(x.shape[1] * (x.shape[1] > 1)))):
        # A sample that is drawn by the key keeps each unit whole.
        rows = np.flatnonzero(key * _SCRAMBLE % 1 * len(x) < _MOST_ROWS)[: 4 * _MOST_ROWS]
        if _are_units(key[rows], outcomes[rows], residuals[rows], present[rows]):
            return np.True_
    return np.False_

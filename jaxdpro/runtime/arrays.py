"""For code that runs on NumPy arrays in a single test, and on traced ones in a batch."""

from typing import TypeAlias

import jax
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray

# Added to a divisor that may be zero. No data are small enough to notice it.
TINY = 1e-300
# A direction in which columns of unit length reach less than this is rounding error.
_SPANNED = 1e-7


def group_sums(values: AnyArray, groups: AnyArray, count: int) -> AnyArray:
    """The sum of a vector's values within each of `count` groups, numbered from 0."""
    if isinstance(values, np.ndarray):
        return np.bincount(groups, values, count)
    return jax.ops.segment_sum(values, groups, count)


def unit_columns(columns: np.ndarray) -> np.ndarray:
    """Each of length 1, or 0."""
    return columns / np.linalg.norm(columns, axis=0).clip(TINY)


def basis_of(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of columns that had unit length, without what is rounding error."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > _SPANNED]


def ratio(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """top / bottom, and 0 where the bottom is not positive."""
    xp = top.__array_namespace__()
    return top / xp.where(bottom > 0, bottom, xp.inf)

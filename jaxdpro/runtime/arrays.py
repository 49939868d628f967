"""For code that runs on NumPy arrays in a single test, and on traced ones in a batch."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray

# Added to a divisor that may be zero. No data are small enough to notice it.
TINY = 1e-300
# A direction in which columns of unit length reach less than this is rounding error.
_SPANNED = 1e-7
_BLOCK = 8192


def row_blocks(rows: int) -> list[slice]:
    """Work done on each in turn stays in the cache, and needs no copy of a large array."""
    return [slice(first, first + _BLOCK) for first in range(0, max(rows, 1), _BLOCK)]


def pieces(values: AnyArray, size: int) -> list[slice]:
    """Of the first axis, to bound the host's memory. A traced program takes it whole."""
    if isinstance(values, np.ndarray):
        return [slice(first, first + size) for first in range(0, len(values), size)]
    return [slice(None)]


def only(wanted: AnyArray, *arrays: AnyArray) -> list[Any]:
    """The `wanted` entries of each array. A traced program has fixed shapes, and keeps them all."""
    return [array[wanted] if isinstance(wanted, np.ndarray) else array for array in arrays]


def namespace_of(*trees: Any) -> Any:
    """NumPy, unless some array in them is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def product(left: AnyArray, right: AnyArray) -> Any:
    """left @ right, in full precision on any device."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def column_sums(values: AnyArray) -> Any:
    """Of a matrix. As a product it is several times as fast as XLA's own sum on a CPU."""
    return product(namespace_of(values).ones(len(values), values.dtype), values)


def each(function: Callable[..., Any], *stacks: AnyArray) -> Any:
    """The function along the arrays' first axis."""
    if namespace_of(stacks) is jnp:
        return jax.vmap(function)(*stacks)
    found = list(map(function, *stacks))
    return found[0][None] if len(found) == 1 else np.stack(found)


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

"""Helpers that take NumPy arrays or traced ones, and padding to a few sizes that programs share."""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpro.runtime.devices import full_precision

AnyArray: TypeAlias = jax.Array | np.ndarray
Tree = TypeVar("Tree")

# Added to a divisor that may be zero. No data are small enough to notice it.
TINY = 1e-300
_BLOCK = 8192


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a pytree's dataclass that is no array, and that a program is particular to."""
    return dataclasses.field(default=default, metadata={"static": True})


def row_blocks(rows: int) -> list[slice]:
    """Work done on each in turn stays in the cache, and needs no copy of a large array."""
    return [slice(first, first + _BLOCK) for first in range(0, max(rows, 1), _BLOCK)]


def pieces(values: AnyArray, size: int) -> list[slice]:
    """Slices of the first axis, which bound the host's memory. A traced program takes it whole."""
    if isinstance(values, np.ndarray):
        return [slice(first, first + size) for first in range(0, len(values), size)]
    return [slice(None)]


def only(wanted: AnyArray, *arrays: AnyArray) -> list[Any]:
    """The `wanted` entries of each array. A traced program has fixed shapes, and keeps them all."""
    return [array[wanted] if isinstance(wanted, np.ndarray) else array for array in arrays]


def namespace_of(*trees: Any) -> Any:
    """NumPy, unless some array in them is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(*trees: Any) -> bool:
    """Whether some array in them has no value yet, as under `jax.jit`, `jax.vmap` or `jax.grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def may_hold(condition: Any) -> bool:
    """False only if a condition is known to be false, so that the host can skip needless work."""
    return is_traced(condition) or bool(condition)


def fetched(tree: Tree) -> Tree:
    """A program's results as NumPy arrays, unless they are part of a larger program."""
    return tree if is_traced(tree) else jax.device_get(tree)


def only_columns(wanted: Any, columns: AnyArray) -> Any:
    """The `wanted` columns. A traced program has fixed shapes, and makes the others zero."""
    if namespace_of(wanted, columns) is jnp:
        return jnp.where(wanted, columns, 0)
    return columns if wanted.all() else columns[:, wanted]


def where_chosen(is_chosen: AnyArray, chosen: Tree, other: Any) -> Tree:
    """Two pytrees merged: as wholes, or along their leaves' first axis."""

    def of_leaf(first: AnyArray, second: AnyArray) -> AnyArray:
        xp = namespace_of(is_chosen, first, second)
        trailing = [1] * (np.ndim(first) - is_chosen.ndim)
        return xp.where(is_chosen.reshape((*is_chosen.shape, *trailing)), first, second)

    return jax.tree.map(of_leaf, chosen, other)


def where_needed(is_needed: AnyArray, compute: Callable[[], Tree], found: Tree) -> Tree:
    """`compute()` in place of what was `found`, where that is needed. Otherwise it does not run.

    Traced, it is a loop of at most one pass, since under `jax.vmap` a branch would always run.
    """
    if not is_traced(is_needed):
        return where_chosen(is_needed, compute(), found) if is_needed.any() else found
    start: Any = (is_needed, found)
    return jax.lax.while_loop(lambda state: state[0], lambda _: (False, compute()), start)[1]


def product(left: AnyArray, right: AnyArray) -> Any:
    """left @ right, in full precision on any device."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=full_precision())


def column_sums(values: AnyArray) -> Any:
    """A matrix's column sums, as a product, which on a CPU is faster than XLA's own sum."""
    return product(namespace_of(values).ones(len(values), values.dtype), values)


def each(function: Callable[..., Any], *stacks: AnyArray) -> Any:
    """The function along the arrays' first axis."""
    if namespace_of(stacks) is jnp:
        return jax.vmap(function)(*stacks)
    results = map(function, *stacks)
    first = next(results)
    if len(stacks[0]) == 1:
        return first[None]
    found = np.empty((len(stacks[0]), *first.shape), first.dtype)  # a list would be a second copy
    for place, result in enumerate(itertools.chain([first], results)):
        found[place] = result
    return found


def repeat_while(holds: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """The state after so many steps that the condition no longer holds."""
    if namespace_of(state) is jnp:
        return jax.lax.while_loop(holds, step, state)
    while holds(state):
        state = step(state)
    return state


def group_sums(values: AnyArray, groups: AnyArray, count: int) -> AnyArray:
    """The sum of a vector's values, or of a matrix's rows, in each of `count` groups."""
    if namespace_of(values, groups) is jnp:
        return jax.ops.segment_sum(values, groups, count)
    if values.ndim == 1:
        return np.bincount(groups, values, count)
    if len(values) > _BLOCK * 8 and values.shape[1] > 1:  # one pass, and not one for each column
        from scipy.sparse import csc_array

        entries = (np.ones(len(values)), groups, np.arange(len(values) + 1))
        return csc_array(entries, (max(count, groups.max() + 1), len(values))) @ values
    sums = [np.bincount(groups, column, count) for column in values.T]
    return np.reshape(sums, (values.shape[1], count)).T


def ratio(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """top / bottom, and 0 where the bottom is not positive."""
    xp = namespace_of(top, bottom)
    return top / xp.where(bottom > 0, bottom, xp.inf)


def first_rows(labels: AnyArray, present: AnyArray) -> Any:
    """For each row, the first `present` one that has its label, which is a whole number."""
    xp = namespace_of(labels, present)
    order = xp.lexsort((~present, labels))
    return order[xp.searchsorted(labels[order], labels)]


def in_order_of_occurrence(labels: AnyArray, present: AnyArray | None = None) -> Any:
    """Whole numbers as codes from 0, in the order in which they occur. An absent row has 0."""
    present = np.ones(len(labels), bool) if present is None else present
    firsts = first_rows(labels, present)
    is_first = (firsts == np.arange(len(labels))) & present
    return (is_first.cumsum() - 1)[firsts] * present


def is_nested(levels: AnyArray, within: AnyArray, present: AnyArray | None = None) -> Any:
    """Whether all `present` rows of each level have one value of `within`."""
    present = np.ones(len(levels), bool) if present is None else present
    within = namespace_of(levels, within, present).asarray(within)
    return ((within[first_rows(levels, present)] == within) | ~present).all()


_SMALLEST_SIZE = contextvars.ContextVar("smallest_size", default=128)
# Past this, a padded copy of the data costs more than compiling does.
_MOST_PADDED = 2**21


def rounded_up(count: int, least_step: int = 1) -> int:
    """Round a count up to one of four sizes per doubling, so that programs are reused."""
    step = max(1 << max(count.bit_length() - 3, 0), least_step)
    return -(-count // step) * step


def padded_size(rows: int) -> int:
    """The number of rows, padding included, that a program for so many rows is compiled for."""
    if rows > _MOST_PADDED:
        return rows
    return max(rounded_up(rows, least_step=64), _SMALLEST_SIZE.get())


def padded_width(columns: int) -> int:
    """Round a column count up, so that a model with one more term seldom needs a new program."""
    return 16 * max(-(-columns // 16), 1)


@contextlib.contextmanager
def padded_to_at_least(rows: int) -> Iterator[None]:
    """Let every smaller problem share the programs compiled for `rows` rows."""
    token = _SMALLEST_SIZE.set(padded_size(rows))
    try:
        yield
    finally:
        _SMALLEST_SIZE.reset(token)


def pad_zeros(array: AnyArray, size: int, axis: int = 0) -> np.ndarray:
    """The array filled up with zeros along an axis. It is no copy if it has that size already."""
    if array.shape[axis] == size:
        return np.asarray(array)
    padded = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]), array.dtype)
    padded[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return padded


def pad_repeat(array: AnyArray, size: int) -> np.ndarray:
    """Pad with real rows, on which a user's function is known to be finite."""
    array = np.asarray(array)
    return array if len(array) == size else array[np.arange(size) % len(array)]


class Distinct(NamedTuple):
    rows: np.ndarray
    counts: np.ndarray
    inverse: np.ndarray  # rows[inverse] gives the original rows back


def distinct_rows(x: np.ndarray) -> Distinct:
    """The distinct rows, rarest first, in an order that does not depend on the order of `x`."""
    rows = np.ascontiguousarray(x + 0.0)  # -0.0 becomes 0.0, so that bytes can be compared
    keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, first, index, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.argsort(counts, kind="stable")
    return Distinct(rows[first[order]], counts[order], np.argsort(order)[index])


def with_intercept(columns: AnyArray) -> Any:
    return namespace_of(columns).column_stack([np.ones(len(columns)), columns])

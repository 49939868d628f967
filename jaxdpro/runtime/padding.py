"""Rows and columns are padded to a few sizes, so that compiled programs are reused."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np

from jaxdpro.runtime.arrays import AnyArray

_SMALLEST_SIZE = contextvars.ContextVar("smallest_size", default=128)
# Past this, a padded copy of the data costs more than compiling does.
_MOST_PADDED = 2**21


def padded_size(rows: int) -> int:
    """Round a row count up to one of four sizes per doubling, so that programs are reused."""
    if rows > _MOST_PADDED:
        return rows
    step = 1 << max(rows.bit_length() - 3, 6)
    return max(-(-rows // step) * step, _SMALLEST_SIZE.get())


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
    """It is no copy if the array has that size already."""
    if array.shape[axis] == size:
        return np.asarray(array)
    padded = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]), array.dtype)
    padded[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return padded


def pad_repeat(array: AnyArray, size: int) -> np.ndarray:
    """Pad with real rows, on which a user's function is known to be finite."""
    array = np.asarray(array)
    return array if len(array) == size else array[np.arange(size) % len(array)]

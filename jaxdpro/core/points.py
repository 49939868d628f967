"""The points that a kernel is built on: centred, scaled, and with their ties found."""

from typing import NamedTuple

import numpy as np

from jaxdpro.runtime.arrays import AnyArray, row_blocks

# Values closer than this, in standard deviations, differ by rounding alone and count as tied.
_GRID = 2.0**-38
# A column that varies by less than this share of its mean is a constant with rounding error.
_CONSTANT = 1e-13


class Distinct(NamedTuple):
    rows: np.ndarray
    counts: np.ndarray
    inverse: np.ndarray  # rows[inverse] gives the original rows back


def centred(x: AnyArray, present: AnyArray, standardize: bool) -> AnyArray:
    """Centre the `present` rows' columns and, if asked, scale them to unit variance.

    A constant column becomes zero.
    """
    xp, first = x.__array_namespace__(), x[present.argmax()]
    parts = row_blocks(len(x)) if xp is np else [slice(None)]
    shares = present[:, None] / present.sum()
    mean = sum((shares[at] * x[at]).sum(0) for at in parts)
    spread = xp.sqrt(sum((shares[at] * (x[at] - mean) ** 2).sum(0) for at in parts))
    varies = xp.stack([xp.where(present[at, None], abs(x[at] - first), 0).max(0) for at in parts])
    spread = xp.where(varies.max(0) > _CONSTANT * xp.abs(mean), spread, 0)

    def of_rows(rows: AnyArray) -> AnyArray:
        unit = xp.round((rows - mean) / xp.where(spread > 0, spread, xp.inf) / _GRID) * _GRID
        return unit if standardize else unit * spread

    if len(parts) == 1:
        return of_rows(x)
    points = np.empty(x.shape)
    for at in parts:
        points[at] = of_rows(x[at])
    return points


def distinct_rows(x: np.ndarray) -> Distinct:
    """The distinct rows, rarest first, in an order that does not depend on the order of `x`."""
    rows = np.ascontiguousarray(x + 0.0)  # -0.0 becomes 0.0, so that bytes can be compared
    keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, first, index, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.argsort(counts, kind="stable")
    return Distinct(rows[first[order]], counts[order], np.argsort(order)[index])


def spread_sample(x: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """How many rows are distinct, and the numbers of `size` rows that stand for all of them.

    They are evenly spaced along a fixed direction, so neither depends on the order of `x`.
    """
    direction, along = np.random.default_rng(0).normal(size=x.shape[1:]), np.zeros(len(x))
    for part in row_blocks(len(x)):
        for j in range(x.shape[1]):
            along[part] += (
                direction[j] * x[part, j]
            )  # a matrix product may round equal rows differently
    order = np.argsort(along)
    count = 1 + np.count_nonzero(np.diff(along[order]))
    return int(count), order[(2 * np.arange(size) + 1) * len(x) // (2 * size)]

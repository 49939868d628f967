"""The bootstrap for large n: one pass over the rows, after which no draw depends on n.

Independent units are dealt at random into blocks, and a block has one multiplier. A draw needs only
each block's sums, which are again independent with mean zero.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdpro._options import Multipliers
from jaxdpro.core.bootstrap import QuadraticForms, is_projected, unit_multipliers
from jaxdpro.core.process import Process
from jaxdpro.core.schedules.sketches import Sketch
from jaxdpro.runtime.compiling import on_cpu, tuned_jit
from jaxdpro.runtime.machine import in_threads, threads
from jaxdpro.runtime.memory import pieces_that_fit
from jaxdpro.runtime.padding import pad_zeros

BLOCKS = 2048
_BLOCKS_PER_DIRECTION = 16
_COLUMNS = 256


def block_count(units: int, directions: int) -> int:
    """Far more than there are directions to project off."""
    return min(units, BLOCKS * max(-(-_BLOCKS_PER_DIRECTION * directions // BLOCKS), 1))


def _dealt(units: np.ndarray, blocks: int, seed: int) -> np.ndarray:
    """Each row's block. Dealt in turn, those of a frame sorted by its outcome would be alike."""
    if (count := int(units.max()) + 1) <= blocks:
        return units
    return (np.random.default_rng([seed, count]).permutation(count) % blocks)[units]


def _summed(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(equations, n, k) to (equations, count, k)."""
    totals = np.empty((len(values), count, values.shape[2]))
    for t, j in np.ndindex(len(values), values.shape[2]):
        totals[t, :, j] = np.bincount(groups, values[t, :, j], count)
    return totals


class _Lengths(NamedTuple):
    """Enough for Σᵢ (Vᵢ eᵢ - directionsᵢ · coordinates)², whatever V and the coordinates are."""

    squares: Float[np.ndarray, "equations blocks"]
    crossed: Float[np.ndarray, "equations blocks k"]
    gram: Float[np.ndarray, "equations k k"]

    def of(self, drawn: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        taken = coordinates * (self.gram @ coordinates - 2 * self.crossed.mT @ drawn)
        return self.squares @ drawn**2 + taken.sum(1)


def _cluster_lengths(process: Process, clusters: np.ndarray, blocks: int, seed: int) -> _Lengths:
    count, e = int(clusters.max()) + 1, np.asarray(process.residuals)[..., None]
    directions = _summed(clusters, np.asarray(process.directions), count)
    # With signs by row, a cluster's total varies like one sign times its root sum of squares.
    by_cluster = np.array_equal(process.units, clusters)
    e = _summed(clusters, e, count) if by_cluster else np.sqrt(_summed(clusters, e**2, count))
    block_of = _dealt(np.arange(count), blocks, seed)
    squares, crossed = (_summed(block_of, e * other, blocks) for other in (e, directions))
    return _Lengths(squares[..., 0], crossed, directions.mT @ directions)


class _Totals(NamedTuple):
    """What the pass over the rows leaves. The lists have an array for each sketch."""

    by_block: list[Float[np.ndarray, "equations blocks features"]]  # features × residuals
    overall: list[Float[np.ndarray, "equations k features"]]  # features × directions
    loadings: Float[np.ndarray, "equations blocks k"]
    lengths: _Lengths


def _tile_rows(n: int, blocks: int) -> int:
    return 8192 if not on_cpu() else 1024 if n >= 32 * blocks else 256


def _bytes_of_an_equation(features: int, n: int, blocks: int, directions: int) -> float:
    """It has sums for each block, for the tiles that are under way, and for a chunk of draws."""
    of_a_tile = directions + _tile_rows(n, blocks) * blocks / n
    return 8.0 * features * (blocks + (4 * threads() + 4) * of_a_tile + 4 * _COLUMNS)


def _totals(
    sketches: Sequence[Sketch],
    points: np.ndarray,
    process: Process,
    block_of: Int[np.ndarray, " n"],
    blocks: int,
    advance: Callable[[float], None],
) -> _Totals:
    """The rows come in order of their blocks, so that a tile of them meets only a few."""
    (count, _, k), n = process.directions.shape, len(points)
    order = np.argsort(block_of.astype(np.min_scalar_type(blocks)), kind="stable")
    size = _tile_rows(n, blocks)
    tiles = [order[first : first + size] for first in range(0, n, size)]
    span = max(block_of[rows[-1]] - block_of[rows[0]] for rows in tiles) + 1
    width = 8 * -(-count * (k + span) // 8)

    def of_tile(rows: np.ndarray) -> tuple[int, list[np.ndarray], list[np.ndarray]]:
        e, directions, loadings = (np.take(part, rows, 1) for part in process[:3])
        member = 1.0 * (block_of[rows] - (first := block_of[rows[0]]) == np.arange(span)[:, None])
        columns = np.concatenate([directions.mT, e[:, None] * member], 1).reshape(-1, len(rows))
        padded = pad_zeros(points[rows], size), pad_zeros(pad_zeros(columns, size, 1), width)
        sums = (np.asarray(sketch.sums(*padded))[: len(columns)] for sketch in sketches)
        own = [member @ loadings, e**2 @ member.T, e[:, None] * member @ directions]
        shaped = [part.reshape(count, k + span, -1) for part in sums]
        by_block = [*own, *(part[:, k:] for part in shaped)]
        return first, by_block, [directions.mT @ directions, *(part[:, :k] for part in shaped)]

    by_block: list[np.ndarray] = []
    overall: list[np.ndarray] = []
    for first, of_blocks, of_all in in_threads(of_tile, tiles, threads()):
        by_block = by_block or [np.zeros((count, blocks + span, *a.shape[2:])) for a in of_blocks]
        overall = overall or [np.zeros(part.shape) for part in of_all]
        for total, part in zip(by_block, of_blocks, strict=True):
            total[:, first : first + span] += part
        for total, part in zip(overall, of_all, strict=True):
            total += part
        advance(1 / len(tiles))
    loadings, squares, crossed, *of_sketches = (total[:, :blocks] for total in by_block)
    return _Totals(of_sketches, overall[1:], loadings, _Lengths(squares, crossed, overall[0]))


def block_multipliers(seed: Array, start: Array, kind: Multipliers, blocks: int) -> Array:
    return unit_multipliers(jax.random.key(seed), kind, np.arange(blocks), start, _COLUMNS, float)


_block_multipliers = tuned_jit(block_multipliers, static=("kind", "blocks"), quick_compile=True)


def _forms(
    sketches: Sequence[Sketch],
    totals: _Totals,
    of_clusters: _Lengths,
    drawn: np.ndarray,
    start: int,
) -> QuadraticForms:
    """The columns from `start`, for which the blocks' multipliers are `drawn`."""
    coordinates = totals.loadings.mT @ drawn * is_projected(start + np.arange(drawn.shape[1]))
    values = [
        sketch.reduce(by_block.mT @ drawn - overall.mT @ coordinates)
        for sketch, by_block, overall in zip(sketches, *totals[:2], strict=True)
    ]
    lengths = (which.of(drawn, coordinates) for which in (totals.lengths, of_clusters))
    return QuadraticForms(np.concatenate(values, 1), *lengths)


def _concatenated(parts: list[QuadraticForms], axis: int) -> QuadraticForms:
    return QuadraticForms(*(np.concatenate(part, axis) for part in zip(*parts, strict=True)))


def streamed_columns(
    seed: int,
    kind: Multipliers,
    sketches: Sequence[Sketch],
    points: np.ndarray,
    process: Process,
    columns: int,
    advance: Callable[[float], None] = lambda share: None,
    scrambled: bool = False,
) -> QuadraticForms:
    """The bootstrap of the rows that have `points`, holding no n × n and no n × columns array.

    Where the equations' sums would take too much memory together, a few have a pass at a time.

    Residuals whose mean is not zero would pile up within a block. They must be `scrambled`, by a
    sign for each unit, and only their draws then have a meaning.
    """
    n = len(points)
    e, directions, loadings = (np.asarray(part)[:, :n] for part in process[:3])
    units, clusters = (None if a is None else np.asarray(a)[:n] for a in process[3:])
    assert units is not None
    blocks = block_count(count := int(units.max()) + 1, directions.shape[2])
    if scrambled and blocks < count:
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], count)[units]
        e, loadings = e * signs, loadings * signs[:, None]
    features = sum(sketch.features for sketch in sketches)
    groups = pieces_that_fit(
        len(e),
        _bytes_of_an_equation(features, n, blocks, directions.shape[2]),
        f"The approximate test on {n:,} rows",
        "Condition on fewer columns, or give the process more memory.",
    )
    block_of = _dealt(units, blocks, seed)
    share = n / (n + 32 * columns)  # of the work, which the pass over the rows takes

    def of_equations(group: slice) -> QuadraticForms:
        def tell(done: float) -> None:
            advance(done / len(groups))

        part = Process(e[group], directions[group], loadings[group], units)
        totals = _totals(sketches, points, part, block_of, blocks, lambda s: tell(s * share))
        of_clusters = totals.lengths
        if clusters is not None:
            of_clusters = _cluster_lengths(part, clusters, blocks, seed)
        chunks = []
        for start in range(0, columns, _COLUMNS):
            drawn = _block_multipliers(seed, start, kind, BLOCKS * -(-blocks // BLOCKS))
            drawn = np.asarray(drawn)[:blocks, : columns - start]
            chunks.append(_forms(sketches, totals, of_clusters, drawn, start))
            tell((1 - share) * drawn.shape[1] / columns)
        return _concatenated(chunks, -1)

    return _concatenated(list(map(of_equations, groups)), 0)

"""The bootstrap for large n: one pass over the rows, after which no draw depends on n.

The dependence puts the rows into blocks, and a block has one multiplier. A draw needs only each
block's sums. Independent units are dealt at random, and a series is cut into stretches.
Absorbed factors that have many levels across the units leave no such sums, and nor do rows that
stand for several, or a model that profiles many things out. With hundreds of parameters on a few
thousand rows, the sums are larger than the draws. Those are then written out, a few to each pass.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxdpro._options import Multipliers, Options
from jaxdpro.core.absorption import LowRankDemeaning, low_rank_demeaning, scrambled
from jaxdpro.core.bootstrap import Bootstrapped, Computation, QuadraticForms
from jaxdpro.core.dependence import Dependence, dealt
from jaxdpro.core.kernels.base import LowRank
from jaxdpro.core.projection import LinearForm, Process, ScoreProjection, as_seen_by, linear_form
from jaxdpro.execution.exact import (
    FIRST_DRAW,
    by_role,
    column_multipliers,
    columns_of,
    is_projected,
)
from jaxdpro.runtime.arrays import AnyArray, group_sums, is_nested, pad_zeros, pieces
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.devices import on_cpu
from jaxdpro.runtime.machine import (
    Advance,
    device_share,
    in_threads,
    pieces_that_fit,
    progress,
    threads,
)

BLOCKS = 2048
_BLOCKS_PER_DIRECTION = 16
_COLUMNS = 256
# Draws that are written out take about this many arrays of rows × columns.
_ARRAYS_HELD = 8
# The least and the most memory for one pass's sums. Passes over few rows are cheap, so may be many.
_BYTES_OF_A_PASS = (2e8, 1e9)
_BYTES_PER_ROW = 1e4
# So many half-spaces look at a profiled model, and may miss this share of their spread in it.
_PROBES = 16
_UNSEEN = 0.03


def block_count(units: int, directions: int) -> int:
    """How many blocks the units are dealt into: far more than the directions to project off."""
    return min(units, BLOCKS * max(-(-_BLOCKS_PER_DIRECTION * directions // BLOCKS), 1))


def _summed(groups: AnyArray, values: np.ndarray, count: int) -> np.ndarray:
    """Each equation's sums within groups: from (equations, n, k) to (equations, count, k)."""
    return np.stack([group_sums(of_equation, groups, count) for of_equation in values])


class _Lengths(NamedTuple):
    """The sums that give Σᵢ (Vᵢ eᵢ - directionsᵢ · coordinates)² for any V and coordinates."""

    squares: Float[np.ndarray, "equations blocks"]
    crossed: Float[np.ndarray, "equations blocks k"]
    gram: Float[np.ndarray, "equations k k"]

    def of(self, drawn: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        taken = coordinates * (self.gram @ coordinates - 2 * self.crossed.mT @ drawn)
        return self.squares @ drawn**2 + taken.sum(1)


def _group_lengths(
    form: LinearForm, groups: np.ndarray, row_blocks: np.ndarray | None, blocks: int, seed: int
) -> _Lengths:
    """The lengths of the totals within groups of correlated rows.

    `row_blocks` gives each row's block, if a group's rows share their multiplier.
    """
    signed_by_group = row_blocks is not None
    count = int(groups.max()) + 1
    e = np.asarray(form.residuals)[..., None]
    directions = _summed(groups, np.asarray(form.directions), count)
    # With signs by row, a group's total varies like one sign times its root sum of squares.
    e = _summed(groups, e, count) if signed_by_group else np.sqrt(_summed(groups, e**2, count))
    block_of = dealt(np.arange(count), blocks, seed)
    if row_blocks is not None:
        block_of[groups] = row_blocks
    squares, crossed = (_summed(block_of, e * other, blocks) for other in (e, directions))
    return _Lengths(squares[..., 0], crossed, directions.mT @ directions)


class _Totals(NamedTuple):
    """What the pass over the rows leaves. The lists have an array for each kernel."""

    by_block: list[Float[np.ndarray, "equations blocks features"]]  # features × residuals
    overall: list[Float[np.ndarray, "equations k features"]]  # features × directions
    loadings: Float[np.ndarray, "equations blocks k"]
    lengths: _Lengths


def _tile_rows(n: int, blocks: int) -> int:
    return 8192 if not on_cpu() else 1024 if n >= 32 * blocks else 256


def _bytes_of_an_equation(features: int, n: int, blocks: int, directions: int) -> float:
    """The memory of one equation's sums: for each block, each tile under way, and some draws."""
    of_a_tile = directions + _tile_rows(n, blocks) * blocks / n
    return 8.0 * features * (blocks + (4 * threads() + 4) * of_a_tile + 4 * _COLUMNS)


# From some rows' numbers to their part of a linear form.
_OnRows = Callable[[np.ndarray], LinearForm]


def _on_rows(form: LinearForm, effects: LowRankDemeaning | None) -> _OnRows:
    """Any effects add their directions, and a last one that only the unprojected columns take."""
    if effects is None:
        return lambda rows: jax.tree.map(lambda part: np.take(part, rows, 1), form)
    unprojected = scrambled(form.residuals)[..., None]

    def with_effects(rows: np.ndarray) -> LinearForm:
        directions, loadings = (part[None] for part in effects.on(rows))
        last = unprojected[:, rows]
        return LinearForm(
            effects.residuals[None, rows],
            np.concatenate([form.directions[:, rows], directions, last], 2),
            np.concatenate([form.loadings[:, rows], loadings, 0 * last], 2),
        )

    return with_effects


def _totals(
    kernels: Sequence[LowRank],
    points: np.ndarray,
    form: _OnRows,
    block_of: Int[np.ndarray, " n"],
    blocks: int,
    advance: Advance,
) -> _Totals:
    """The rows come in order of their blocks, so that a tile of them meets only a few."""
    count, _, k = form(np.arange(1)).directions.shape
    n = len(points)
    order = np.argsort(block_of.astype(np.min_scalar_type(blocks)), kind="stable")
    size = _tile_rows(n, blocks)
    tiles = [order[first : first + size] for first in range(0, n, size)]
    span = max(block_of[rows[-1]] - block_of[rows[0]] for rows in tiles) + 1
    width = 8 * -(-count * (k + span) // 8)

    def of_tile(rows: np.ndarray) -> tuple[int, list[np.ndarray], list[np.ndarray]]:
        e, directions, loadings = map(np.asarray, form(rows)[:3])
        first = block_of[rows[0]]
        member = 1.0 * (block_of[rows] - first == np.arange(span)[:, None])
        columns = np.concatenate([directions.mT, e[:, None] * member], 1).reshape(-1, len(rows))
        padded = pad_zeros(points[rows], size), pad_zeros(pad_zeros(columns, size, 1), width)
        sums = (np.asarray(kernel.sums(*padded))[: len(columns)] for kernel in kernels)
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
    loadings, squares, crossed, *of_kernels = (total[:, :blocks] for total in by_block)
    return _Totals(of_kernels, overall[1:], loadings, _Lengths(squares, crossed, overall[0]))


def block_multipliers(seed: Array, start: Array, blocks: Dependence, law: Multipliers) -> Array:
    return column_multipliers(blocks, jax.random.key(seed), law, start, _COLUMNS, float)


_block_multipliers = tuned_jit(block_multipliers, static=("law",), quick_compile=True)


def _forms(
    kernels: Sequence[LowRank],
    totals: _Totals,
    of_groups: Sequence[_Lengths],
    drawn: np.ndarray,
    start: int,
    absorbs: bool,
) -> QuadraticForms:
    """The columns from `start`, for which the blocks' multipliers are `drawn`."""
    projected = is_projected(start + np.arange(drawn.shape[1]))
    coordinates = np.asarray(totals.loadings.mT @ drawn * projected)
    if absorbs:
        coordinates[:, -1] = ~projected
    values = [
        kernel.reduce(by_block.mT @ drawn - overall.mT @ coordinates)
        for kernel, by_block, overall in zip(kernels, *totals[:2], strict=True)
    ]
    lengths = [which.of(drawn, coordinates) for which in (totals.lengths, *of_groups)]
    return QuadraticForms(np.concatenate(values, 1), np.stack(lengths, 1))


def _concatenated(parts: list[QuadraticForms], axis: int) -> QuadraticForms:
    return QuadraticForms(*(np.concatenate(part, axis) for part in zip(*parts, strict=True)))


def written_columns(
    start: Array, seed: Array, process: Process, law: Multipliers, count: int
) -> QuadraticForms:
    """Some columns, with w itself in place of wᵀKw."""
    return columns_of(process, lambda w: w, jax.random.key(seed), law, start, count)


_written_columns = tuned_jit(written_columns, static=("law", "count"), quick_compile=True)


class StreamedBootstrap:
    """Kernels of low rank, and a bootstrap that holds no n × n and no n × draws array.

    Where the equations' sums would take too much memory together, a few have a pass at a time.
    """

    def __init__(
        self,
        options: Options,
        precision: DTypeLike,
        kernels: Sequence[LowRank],
        points: np.ndarray,
        distinct: int,
    ) -> None:
        self._options = options
        self._points = points
        self._kernels = kernels
        sizes = dict(item for kernel in self._kernels for item in kernel.resolution.items())
        if "landmarks" in sizes:
            sizes["landmarks"] = min(sizes["landmarks"], distinct)
        self.precision = precision
        self.computation: Computation | None = Computation("approximate", distinct, **sizes)

    def _written_out(self, process: Process, columns: int) -> QuadraticForms:
        """The columns under any projection, with a pass for each few."""
        n = len(self._points)
        equations = len(process.residuals)
        room = np.clip(device_share() / (8 * _ARRAYS_HELD * n * equations), 8, _COLUMNS)
        count = 1 << int(room).bit_length() - 1
        size = _tile_rows(n, 1)
        process = jax.device_put(process)

        def of_chunk(start: int) -> QuadraticForms:
            found = _written_columns(
                start, self._options.seed, process, self._options.multipliers, count
            )
            w, lengths = map(np.asarray, found)
            w = np.hstack(list(w))[:n]

            def of_tile(rows: slice) -> list[np.ndarray]:
                padded = pad_zeros(self._points[rows], size), pad_zeros(w[rows].T, size, 1)
                return [np.asarray(kernel.sums(*padded), float) for kernel in self._kernels]

            sums = [np.zeros((equations * count, kernel.features)) for kernel in self._kernels]
            for parts in in_threads(of_tile, pieces(self._points, size), threads()):
                sums = list(map(np.add, sums, parts))
            values = [
                k.reduce(own.reshape(equations, count, -1).mT)
                for k, own in zip(self._kernels, sums, strict=True)
            ]
            forms = (np.concatenate(values, 1), lengths)
            return QuadraticForms(*(part[..., : columns - start] for part in forms))

        chunks = []
        with progress("Bootstrap") as advance:
            for start in range(0, columns, count):
                chunks.append(of_chunk(start))
                advance(min(count, columns - start) / columns)
        return _concatenated(chunks, -1)

    def _of_low_rank(self, process: Process) -> Process:
        """A profiled process as random half-spaces see it, if they see only a few directions."""
        generator = np.random.default_rng(0)
        along = self._points @ generator.normal(size=(self._points.shape[1], _PROBES))
        beyond = along > along[generator.integers(len(along), size=_PROBES), np.arange(_PROBES)]
        features = pad_zeros(beyond - beyond.mean(0), process.residuals.shape[1])
        found = as_seen_by(process, features, _UNSEEN)
        before, after = (np.shape(own.estimation_effect[0])[2] for own in (process, found))  # type: ignore[index]
        return found if after - before <= 1 + len(process.residuals) + _PROBES / 2 else process

    def __call__(self, process: Process, n_boot: int, centred: bool = True) -> Bootstrapped:
        dependence = process.dependence
        n = len(self._points)
        seed = self._options.seed
        columns = FIRST_DRAW + n_boot
        process = self._of_low_rank(process) if process.is_profiled else process
        residuals, effect, projection = process[:3]
        assert isinstance(projection, ScoreProjection), "only a projection of low rank is streamed"
        demeaning = projection.demeaning
        e = np.asarray(residuals)[:, :n]
        units = np.asarray(dependence.multiplied)[:n]
        unit_count = int(units.max()) + 1
        effects = demeaning and low_rank_demeaning(demeaning, e[0], units)
        if (demeaning and not effects) or process.counts is not None or process.is_profiled:
            return by_role(self._written_out(process, columns))
        rank = projection.left.shape[2] + (0 if effect is None else effect.scores.shape[2])
        rank += len(effects.inverse) if effects else 0
        blocks = block_count(unit_count, rank)
        if rank > _COLUMNS and blocks == unit_count and not (projection.joint or effects):
            each = [self._written_out(process.of_equation(t), columns) for t in range(len(e))]
            return by_role(_concatenated(each, 0))
        signs = None
        if not centred and blocks < unit_count:
            # They would pile up within a block, so each unit gets a sign. Only the draws are read.
            signs = np.random.default_rng(seed).choice([-1.0, 1.0], unit_count)[units]
            effects = effects and effects._replace(residuals=effects.residuals * signs)
        features = sum(kernel.features for kernel in self._kernels)
        passes = pieces_that_fit(
            len(e),
            _bytes_of_an_equation(features, n, blocks, rank),
            float(np.clip(_BYTES_PER_ROW * n, *_BYTES_OF_A_PASS)),
            f"The approximate test on {n:,} rows",
            "Condition on fewer columns, or give the process more memory.",
        )
        block_of, of_blocks = dependence.in_blocks(n, blocks, seed)
        of_blocks = of_blocks.padded(BLOCKS * -(-blocks // BLOCKS))
        share = n / (n + 32 * columns)  # of the work, which the pass over the rows takes

        def of_equations(some: slice, advance: Advance) -> QuadraticForms:
            e, directions, loadings = (np.asarray(v)[:, :n] for v in linear_form(process, some)[:3])
            if signs is not None:
                e = e * signs
                loadings = loadings * signs[:, None]
            form = LinearForm(e, directions, loadings)
            totals = _totals(
                self._kernels,
                self._points,
                _on_rows(form, effects),
                block_of,
                blocks,
                lambda done: advance(done * share),
            )

            def lengths_in(dimension: Dependence) -> _Lengths:
                """Only clusters have sums for their totals. Other kinds leave none to measure."""
                if dimension.groups is None:
                    return _Lengths(*map(np.zeros_like, totals.lengths))
                groups = np.asarray(dimension.groups)[:n]
                shared = block_of if np.array_equal(units, groups) else None
                if not effects:
                    return _group_lengths(form, groups, shared, blocks, seed)
                has_totals = not (effects.units.any() and is_nested(effects.units, groups))
                return _Lengths(*(has_totals * part for part in totals.lengths))

            of_groups = list(map(lengths_in, process.dimensions))
            chunks = []
            for start in range(0, columns, _COLUMNS):
                drawn = _block_multipliers(seed, start, of_blocks, self._options.multipliers)
                drawn = np.asarray(drawn)[:blocks, : columns - start]
                chunks.append(_forms(self._kernels, totals, of_groups, drawn, start, bool(effects)))
                advance((1 - share) * drawn.shape[1] / columns)
            return _concatenated(chunks, -1)

        with progress("Bootstrap") as advance:
            found = [of_equations(at, lambda done: advance(done / len(passes))) for at in passes]
        return by_role(_concatenated(found, 0))

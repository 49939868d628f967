"""The exact bootstrap, a chunk of columns at a time: in one traced program, or over devices.

The data and their draws are columns of one computation, and a column's number decides its
multipliers. Column 0 has them all 1, and is the data's. Those up to `FIRST_DRAW` are left
unprojected. The rest are the draws.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray

from jaxdpro._options import Multipliers, Options
from jaxdpro.core.bootstrap import (
    Bootstrapped,
    Computation,
    Execution,
    QuadraticForms,
    quadratic_forms,
)
from jaxdpro.core.dependence import Dependence
from jaxdpro.core.kernels.base import FeatureMatrix, Kernel, KernelMatrix, QuadraticForm
from jaxdpro.core.profiling import Profiling
from jaxdpro.core.projection import Process
from jaxdpro.runtime.arrays import AnyArray, distinct_rows, pad_zeros, padded_size
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.devices import device_count, on_cpu
from jaxdpro.runtime.machine import (
    across_devices,
    device_share,
    halving,
    in_threads,
    progress,
    require_memory,
    threads,
)

FIRST_DRAW = 4


_FEATURES_AT_ONCE = 128
# A chunk's program holds about this many arrays of rows × columns.
_CHUNKS_HELD = 16


def column_multipliers(
    dependence: Dependence,
    key: PRNGKeyArray,
    law: Multipliers,
    start: Array,
    count: int,
    dtype: Any,
) -> Float[Array, "n count"]:
    drawn = dependence.multipliers(key, law, start, count, dtype)
    return jnp.where(start + jnp.arange(count) == 0, 1, drawn)


def is_projected(column: AnyArray) -> AnyArray:
    return (column == 0) | (column >= FIRST_DRAW)


def by_role(columns: QuadraticForms) -> Bootstrapped:
    """Part the data's column from the unprojected ones, and those from the draws."""
    roles = (slice(1), slice(1, FIRST_DRAW), slice(FIRST_DRAW, None))
    return Bootstrapped(*(QuadraticForms(*(part[..., at] for part in columns)) for at in roles))


def columns_of(
    process: Process, kernel: QuadraticForm, key: Array, law: Multipliers, start: Array, count: int
) -> QuadraticForms:
    """Columns `start` to `start + count`. The equations share their multipliers."""
    drawn = column_multipliers(process.dependence, key, law, start, count, process.residuals.dtype)
    return quadratic_forms(process, kernel, drawn, is_projected(start + jnp.arange(count)))


def _chunk_size(rows: int) -> int:
    """Columns per chunk: a power of two that keeps a rows × columns array within a budget."""
    budget = 2**21 if on_cpu() else int(device_share() / (8 * _CHUNKS_HELD))
    return int(np.clip(1 << max(budget // rows, 1).bit_length() - 1, 8, 256 if on_cpu() else 1024))


def _joined(chunks: QuadraticForms, columns: int) -> QuadraticForms:
    """Put chunks that are stacked on a leading axis side by side, and keep so many columns."""

    def join(stack: AnyArray) -> AnyArray:
        side_by_side = stack.transpose(*range(1, stack.ndim - 1), 0, stack.ndim - 1)
        return side_by_side.reshape(*side_by_side.shape[:-2], -1)[..., :columns]

    return QuadraticForms(*map(join, chunks))


@dataclasses.dataclass
class TracedBootstrap:
    """Every step inside the caller's own JAX program, with kernels that it has already built."""

    key: PRNGKeyArray
    law: Multipliers
    forms: Sequence[QuadraticForm]
    precision: DTypeLike
    computation: Computation | None = None

    def __call__(self, process: Process, n_boot: int, centred: bool = True) -> Bootstrapped:
        columns = FIRST_DRAW + n_boot
        chunks = -(-columns // (2 * _chunk_size(process.residuals.shape[1])))
        count = -(-columns // chunks)

        def kernels(w: Array) -> Array:
            return jnp.concatenate([form(w) for form in self.forms])

        def of_chunk(start: Array) -> QuadraticForms:
            return columns_of(process, kernels, self.key, self.law, start, count)

        return by_role(_joined(jax.lax.map(of_chunk, jnp.arange(chunks) * count), columns))


def in_program(key: PRNGKeyArray, law: Multipliers) -> Execution:
    """The execution for a caller that is itself being traced."""

    def prepare(kernels: Sequence[Kernel], points: Any, present: AnyArray) -> TracedBootstrap:
        forms = [kernel.matrix(points, present, float) for kernel in kernels]
        dense = [form.panels[0].dtype for form in forms if isinstance(form, KernelMatrix)]
        return TracedBootstrap(key, law, forms, dense[0] if dense else jnp.result_type(float))

    return prepare


class Pooling(NamedTuple):
    """Kernels are held on the distinct rows. Summing the residuals of equal rows first is exact."""

    inverse: Int[AnyArray, " n"]  # each row's distinct row
    counts: Int[AnyArray, " m"]  # of each distinct row

    def __call__(self, w: Float[Array, "n draws"]) -> Float[Array, "m draws"]:
        return jax.ops.segment_sum(w, self.inverse, len(self.counts))


def pooled_columns(
    starts: Array, seed: Array, process: Process, pooling: Pooling, law: Multipliers, count: int
) -> QuadraticForms:
    """A chunk on each device. In place of wᵀKw it leaves w, so that all kernels share it."""

    def on_device(start: Array, shared: tuple[Array, Process, Pooling]) -> QuadraticForms:
        seed, process, pooling = shared
        forms = columns_of(process, pooling, jax.random.key(seed), law, start[0], count)
        return QuadraticForms(*(part[None] for part in forms))

    return across_devices(on_device)(starts, (seed, process, pooling))


def apply_form(form: QuadraticForm, w: Float[Array, "devices equations m draws"]) -> Array:
    return across_devices(lambda own, shared: jax.lax.map(shared, own[0])[None])(w, form)


_pooled_columns = tuned_jit(pooled_columns, static=("law", "count"), quick_compile=True)
_apply_form = tuned_jit(apply_form, quick_compile=True)


def _tiled(form: QuadraticForm) -> list[QuadraticForm]:
    """Features go in tiles of one shape, so that their number decides no program."""
    if not isinstance(form, FeatureMatrix):
        return [form]
    rows = form.features.reshape(-1, 1, form.features.shape[2])
    size = _FEATURES_AT_ONCE * (1 if on_cpu() else 8)
    return [
        FeatureMatrix(pad_zeros(rows[at : at + size], size)) for at in range(0, len(rows), size)
    ]


def _values(form: QuadraticForm, of_tiles: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate(of_tiles, 2)
    if not isinstance(form, FeatureMatrix):
        return values
    statistics, k, _ = form.features.shape
    return values[:, :, : statistics * k].reshape(*values.shape[:2], statistics, k, -1).sum(3)


def _with_padded_parameters(process: Process) -> Process:
    """Pad the parameters' axis of every array that has three, so a new term compiles nothing."""
    rows = process.residuals.shape[1]
    step = 64 if rows <= 1024 else 16 if rows <= 2**15 else 1

    def padded(leaf: Any) -> Any:
        if isinstance(leaf, Profiling) or np.ndim(leaf) != 3:
            return leaf
        return pad_zeros(leaf, step * -(-leaf.shape[2] // step), 2)

    return jax.tree.map(padded, process, is_leaf=lambda part: isinstance(part, Profiling))


class ExactBootstrap:
    """Kernels on the distinct rows, and a chunk of columns for each local device at a time.

    No program depends on the number of draws.
    """

    def __init__(
        self,
        options: Options,
        precision: DTypeLike,
        kernels: Sequence[Kernel],
        points: np.ndarray,
        copies: np.ndarray,
    ) -> None:
        """Each of the points occurs as often as its `copies`. One with none has no residual."""
        used = copies > 0
        rows, _, of_used = distinct_rows(points[used])
        counts = np.bincount(of_used, copies[used]).astype(int)
        inverse = np.zeros(len(points), int)
        inverse[used] = of_used
        ranks = [kernel.rank(rows) for kernel in kernels]
        matrices = ranks.count(None)
        square = 1.0 * len(rows) ** 2 * np.dtype(precision).itemsize
        low_rank = 8.0 * len(rows) * sum(filter(None, ranks))
        require_memory(
            square * (3 + matrices) * bool(matrices) + 3 * low_rank,
            f"The exact test on {len(rows):,} distinct rows",
            'Use method="approximate", or "auto".',
            on_device=square * matrices + low_rank,
        )
        self._options = options
        self._forms = [kernel.matrix(rows, counts, options.precision) for kernel in kernels]
        self._pooling = Pooling(inverse, pad_zeros(counts, padded_size(len(rows))))
        self.precision = precision
        self.computation: Computation | None = Computation("exact", len(rows))

    def __call__(self, process: Process, n_boot: int, centred: bool = True) -> Bootstrapped:
        process = _with_padded_parameters(process)
        count, rows = process.residuals.shape
        size = _chunk_size(rows * max(count // 4, 1))
        # Two rounds in flight fill the gaps between matrix products, unless memory is the concern.
        workers = min(threads(), 2) if rows <= 2**17 else 1
        held = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(process))
        require_memory(
            2.0 * held + 24.0 * count * rows * size * workers,
            f"Drawing {count:,} equation(s) on {rows:,} rows",
            'Use method="approximate", or a sample of the rows.',
        )
        pooling = self._pooling._replace(inverse=pad_zeros(self._pooling.inverse, rows))
        process, pooling, tiles = jax.device_put((process, pooling, list(map(_tiled, self._forms))))
        columns = FIRST_DRAW + n_boot
        devices = device_count()

        def run(size: int, first: int) -> QuadraticForms:
            starts = first + size * np.arange(devices)
            w, lengths = _pooled_columns(
                starts, self._options.seed, process, pooling, self._options.multipliers, size
            )
            found = [[np.asarray(_apply_form(tile, w)) for tile in own] for own in tiles]
            values = np.concatenate(list(map(_values, self._forms, found)), 2)
            return QuadraticForms(values, np.asarray(lengths))

        def in_chunks_of(size: int) -> QuadraticForms:
            rounds = range(0, columns, size * devices)
            parts = []
            with progress("Bootstrap") as advance:
                for part in in_threads(functools.partial(run, size), rounds, workers):
                    parts.append(part)
                    advance(1 / len(rounds))
            return _joined(QuadraticForms(*map(np.concatenate, zip(*parts, strict=True))), columns)

        return by_role(halving(in_chunks_of, size))

"""The exact bootstrap, a chunk of columns at a time: in one traced program, or over devices."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdpro._options import Multipliers
from jaxdpro.core.bootstrap import QuadraticForms, bootstrap_columns
from jaxdpro.core.pipeline import Schedule
from jaxdpro.core.process import Process, make_process
from jaxdpro.core.quadratic_forms import FeatureKernels, Form, Pooling
from jaxdpro.runtime.arrays import AnyArray
from jaxdpro.runtime.compiling import on_cpu, tuned_jit
from jaxdpro.runtime.machine import across_devices, in_threads, threads
from jaxdpro.runtime.memory import device_share, halving, require_memory
from jaxdpro.runtime.padding import pad_zeros

_FEATURES_AT_ONCE = 128
# A chunk's program holds about this many arrays of rows × columns.
_CHUNKS_HELD = 16


def _chunk_size(rows: int) -> int:
    """Columns per chunk: a power of two that keeps a rows × columns array within a budget."""
    budget = 2**21 if on_cpu() else int(device_share() / (8 * _CHUNKS_HELD))
    return int(np.clip(1 << max(budget // rows, 1).bit_length() - 1, 8, 256 if on_cpu() else 1024))


def _joined(chunks: QuadraticForms, columns: int) -> QuadraticForms:
    """From chunks stacked on a leading axis to one run of `columns` columns."""

    def join(stack: AnyArray) -> AnyArray:
        side_by_side = stack.transpose(*range(1, stack.ndim - 1), 0, stack.ndim - 1)
        return side_by_side.reshape(*side_by_side.shape[:-2], -1)[..., :columns]

    return QuadraticForms(*map(join, chunks))


def traced_schedule(
    key: PRNGKeyArray, kind: Multipliers, forms: Sequence[Form], dtype: DTypeLike
) -> Schedule:
    """Every step inside the caller's own JAX program."""

    def kernels(w: Array) -> Array:
        return jnp.concatenate([form(w) for form in forms])

    def evaluate(process: Process, columns: int) -> QuadraticForms:
        chunks = -(-columns // (2 * _chunk_size(len(process.units))))
        count = -(-columns // chunks)
        stack = jax.lax.map(
            lambda start: bootstrap_columns(key, kind, process, kernels, start, count),
            jnp.arange(chunks) * count,
        )
        return _joined(stack, columns)

    return Schedule(make_process, evaluate, dtype)


def pooled_columns(
    starts: Array, seed: Array, process: Process, pooling: Pooling, kind: Multipliers, count: int
) -> QuadraticForms:
    """A chunk on each device. In place of wᵀKw it leaves w, so that all kernels share it."""

    def on_device(start: Array, shared: tuple[Array, Process, Pooling]) -> QuadraticForms:
        seed, process, pooling = shared
        key = jax.random.key(seed)
        forms = bootstrap_columns(key, kind, process, pooling.totals, start[0], count)
        return QuadraticForms(*(part[None] for part in forms))

    return across_devices(on_device)(starts, (seed, process, pooling))


def apply_form(form: Form, w: Float[Array, "devices equations m draws"]) -> Array:
    return across_devices(lambda own, shared: jax.lax.map(shared, own[0])[None])(w, form)


_pooled_columns = tuned_jit(pooled_columns, static=("kind", "count"), quick_compile=True)
_apply_form = tuned_jit(apply_form, quick_compile=True)


def _tiled(form: Form) -> list[Form]:
    """Features go in tiles of one shape, so that their number decides no program."""
    if not isinstance(form, FeatureKernels):
        return [form]
    rows = form.features.reshape(-1, 1, form.features.shape[2])
    size = _FEATURES_AT_ONCE * (1 if on_cpu() else 8)
    return [
        FeatureKernels(pad_zeros(rows[at : at + size], size)) for at in range(0, len(rows), size)
    ]


def _values(form: Form, of_tiles: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate(of_tiles, 2)
    if not isinstance(form, FeatureKernels):
        return values
    statistics, k, _ = form.features.shape
    return values[:, :, : statistics * k].reshape(*values.shape[:2], statistics, k, -1).sum(3)


def sharded_columns(
    seed: int,
    kind: Multipliers,
    forms: Sequence[Form],
    pooling: Pooling,
    process: Process,
    columns: int,
    advance: Callable[[float], None] = lambda share: None,
    count: int | None = None,
) -> QuadraticForms:
    """All columns, a chunk per local device at a time. No program depends on `columns`."""
    (equations, rows, k), devices = process.directions.shape, jax.local_device_count()
    count = count or _chunk_size(rows * max(equations // 4, 1))
    step = 64 if rows <= 1024 else 16 if rows <= 2**15 else 1  # so that a new term compiles nothing
    width = step * -(-k // step)
    # Two rounds in flight fill the gaps between matrix products, unless memory is the concern.
    workers = min(threads(), 2) if rows <= 2**17 else 1
    column = 8.0 * equations * rows  # bytes; the process has 2 k + 1 of them, and a copy
    require_memory(
        column * (4 * width + 2 + 2 * count * workers),
        f"Drawing {equations:,} equation(s) on {rows:,} rows",
        'Use method="approximate", or a sample of the rows.',
    )
    directions, loadings = (pad_zeros(part, width, 2) for part in process[1:3])
    process = process._replace(directions=directions, loadings=loadings)
    process, pooling, tiles = jax.device_put((process, pooling, list(map(_tiled, forms))))

    def run(size: int, first: int) -> QuadraticForms:
        starts = first + size * np.arange(devices)
        w, *lengths = _pooled_columns(starts, seed, process, pooling, kind, size)
        found = [[np.asarray(_apply_form(tile, w)) for tile in own] for own in tiles]
        values = np.concatenate(list(map(_values, forms, found)), 2)
        return QuadraticForms(values, *map(np.asarray, lengths))

    def in_chunks_of(size: int) -> QuadraticForms:
        rounds, parts = range(0, columns, size * devices), []
        for part in in_threads(functools.partial(run, size), rounds, workers):
            parts.append(part)
            advance(1 / len(rounds))
        return _joined(QuadraticForms(*map(np.concatenate, zip(*parts, strict=True))), columns)

    return halving(in_chunks_of, count)

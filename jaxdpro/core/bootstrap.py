"""The multiplier bootstrap: perturb the residuals, project them, and apply the forms.

The observed statistic is column 0 of the same computation, with every multiplier 1. Columns 1 to
3 are left unprojected, to show how large the forms are before the scores are taken out. The
draws proper start at column `RESERVED`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdpro.core.forms import Forms
from jaxdpro.core.machine import across_devices, in_threads, threads
from jaxdpro.core.multipliers import multipliers
from jaxdpro.core.projection import Projection, coordinates, project_out
from jaxdpro.core.runtime import on_cpu, tuned_jit

RESERVED = 4


class Marks(NamedTuple):
    """What is perturbed. Rows that are padding have zero residuals and zero scores."""

    residuals: Any  # (equations, n)
    projection: Projection
    units: Any  # (n,): rows of one unit share a multiplier
    clusters: Any = None  # (n,), numbered from 0


class Tally(NamedTuple):
    """The forms and the squared lengths of the projected columns."""

    values: Any  # (equations, statistics, columns)
    row_norms: Any  # (equations, columns)
    cluster_norms: Any  # the same after summing within clusters


def column_multipliers(
    key: PRNGKeyArray, kind: str, marks: Marks, start: Array, count: int
) -> Float[Array, "n count"]:
    drawn = multipliers(key, kind, marks.units, start, count, marks.residuals.dtype)
    return jnp.where(start + jnp.arange(count) == 0, 1, drawn)


def column_coordinates(projection: Projection, perturbed: Array, start: Array) -> Array:
    column = start + jnp.arange(perturbed.shape[1])
    return coordinates(projection, perturbed) * ((column == 0) | (column >= RESERVED))


def tally_chunk(
    key: PRNGKeyArray, kind: str, marks: Marks, forms: Forms, start: Array, count: int
) -> Tally:
    """Columns `start` to `start + count`, all at once; the equations share their multipliers."""
    drawn = column_multipliers(key, kind, marks, start, count)

    def equation(one: tuple[Array, Projection]) -> Tally:
        residuals, projection = one
        perturbed = residuals[:, None] * drawn
        amounts = column_coordinates(projection, perturbed, start)
        projected = project_out(projection, perturbed, amounts)
        totals = projected
        if marks.clusters is not None:
            totals = jax.ops.segment_sum(projected, marks.clusters, len(projected))
        return Tally(forms(projected), (projected**2).sum(0), (totals**2).sum(0))

    return jax.lax.map(equation, (marks.residuals, marks.projection))


def chunk_size(rows: int) -> int:
    """Columns per chunk: a power of two that keeps a rows × columns array within a budget."""
    budget = 2**21 if on_cpu() else 2**25
    return int(np.clip(1 << max(budget // rows, 1).bit_length() - 1, 8, 256 if on_cpu() else 1024))


def join_chunks(chunks: Tally, columns: int) -> Tally:
    """From tallies stacked on a leading axis to one tally of `columns` columns."""

    def join(stack: Any) -> Any:
        side_by_side = stack.transpose(*range(1, stack.ndim - 1), 0, stack.ndim - 1)
        return side_by_side.reshape(*side_by_side.shape[:-2], -1)[..., :columns]

    return Tally(*map(join, chunks))


def traced_tally(key: PRNGKeyArray, kind: str, marks: Marks, forms: Forms, columns: int) -> Tally:
    """All columns as one JAX program, a chunk at a time."""
    chunks = -(-columns // (2 * chunk_size(len(marks.units))))
    count = -(-columns // chunks)
    stack = jax.lax.map(
        lambda start: tally_chunk(key, kind, marks, forms, start, count), jnp.arange(chunks) * count
    )
    return join_chunks(stack, columns)


def chunk_per_device(
    starts: Array, seed: Array, marks: Marks, forms: Forms, kind: str, count: int
) -> Tally:
    def on_device(start: Array, shared: tuple[Array, Marks, Forms]) -> Tally:
        tally = tally_chunk(jax.random.key(shared[0]), kind, *shared[1:], start[0], count)
        return Tally(*(part[None] for part in tally))

    return across_devices(on_device)(starts, (seed, marks, forms))


_chunk_per_device = tuned_jit(chunk_per_device, static=("kind", "count"), brief=True)


def sharded_tally(
    seed: int,
    kind: str,
    forms: Forms,
    marks: Marks,
    columns: int,
    advance: Callable[[float], None] = lambda share: None,
    count: int | None = None,
) -> Tally:
    """All columns, a chunk per local device at a time. The program does not depend on `columns`."""
    count = count or chunk_size(len(marks.units))
    devices = jax.local_device_count()
    marks, forms = jax.device_put((marks, forms))
    rounds = range(0, columns, count * devices)

    def run(first: int) -> Tally:
        starts = first + count * np.arange(devices)
        return jax.device_get(_chunk_per_device(starts, seed, marks, forms, kind, count))

    # Two rounds in flight fill the gaps between matrix products, unless memory is the concern.
    workers = min(threads(), 2) if len(marks.units) <= 2**17 else 1
    parts = [run(0)]  # alone, so that the program is compiled once
    for part in in_threads(run, rounds[1:], workers):
        parts.append(part)
        advance(1 / (len(rounds) - 1))
    return join_chunks(Tally(*map(np.concatenate, zip(*parts, strict=True))), columns)

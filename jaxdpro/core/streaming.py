"""The bootstrap for large n: low-rank kernels, and rows that pass through a block at a time.

Any kernel that does not depend on the outcomes gives a valid test, so the approximation can cost
power but not size.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro.core import kernels
from jaxdpro.core.bootstrap import Marks, Tally, column_coordinates, column_multipliers
from jaxdpro.core.machine import across_devices
from jaxdpro.core.points import Distinct
from jaxdpro.core.projection import Projection, project_out
from jaxdpro.core.runtime import on_cpu, pad_repeat, pad_zeros, tuned_jit
from jaxdpro.core.tiling import apply_kernel

LANDMARKS = 1024
_COLUMNS = 1024
_ANCHORS: dict[kernels.Kernel, int] = {kernels.projection: 32, kernels.indicator: 512}

_cross = tuned_jit(apply_kernel, static=("kernel",))


class Sketch(NamedTuple):
    """Statistics that depend on the marks w only through a few sums, features @ w."""

    features: Callable[[np.ndarray], Any]  # row numbers to (features, rows)
    reduce: Callable[[np.ndarray], np.ndarray]  # sums to (equations, statistics, columns)


def anchor_count(kernel: kernels.Kernel) -> int:
    """How many sampled rows stand in for the kernel's sum over r; 0 if it has no such sum."""
    return _ANCHORS.get(kernel, 0)


def nystrom_sketch(kernel: kernels.Kernel, points: Distinct) -> Sketch:
    """K ≈ C W⁺ Cᵀ, where C is the kernel against sampled landmarks and W that among them."""
    generator = np.random.default_rng(0)  # fixed, so the statistic does not depend on the seed
    n, rows = len(points.inverse), points.rows
    shares = points.counts / n
    chosen = generator.choice(len(rows), min(LANDMARKS, len(rows)), replace=False, p=shares)
    landmarks = pad_repeat(rows[chosen], LANDMARKS)
    count = anchor_count(kernel) or 4
    anchors = rows[generator.choice(len(rows), count, p=shares)]
    reference = kernels.reference_of(anchors, np.full(count, n / count, rows.dtype), count)
    reference = reference._replace(variance=rows[points.inverse].var(0).sum())
    among = np.asarray(_cross(kernel, landmarks, landmarks, reference), float)
    values, vectors = np.linalg.eigh(among)
    kept = values > np.finfo(rows.dtype).eps ** (2 / 3) * values[-1]
    whitener = (vectors[:, kept] / np.sqrt(values[kept])).T
    return Sketch(
        lambda numbers: _cross(kernel, landmarks, rows[points.inverse[numbers]], reference),
        lambda sums: ((whitener @ sums) ** 2).sum(1, keepdims=True),
    )


def block_totals(
    totals: Any,
    starts: Array,
    amounts: Any,
    shared: tuple[Array, Marks, Any],
    kind: str,
    count: int,
) -> Any:
    """Add one block of rows to `totals`, with a run of `count` columns on each device.

    Without `amounts` it adds up the columns' coordinates. With them it projects the columns, and
    adds up their squared lengths and their sums against the features.
    """

    def on_device(split: tuple[Array, Any], shared: tuple[Array, Marks, Any]) -> Any:
        (start, known), (seed, marks, features) = jax.tree.map(lambda a: a[0], split), shared
        drawn = column_multipliers(jax.random.key(seed), kind, marks, start, count)

        def equation(one: tuple[Array, Projection, Array | None]) -> Any:
            residuals, projection, amount = one
            perturbed = residuals[:, None] * drawn
            if amount is None:
                return column_coordinates(projection, perturbed, start)
            projected = project_out(projection, perturbed, amount)
            sums = [part @ projected.astype(part.dtype) for part in features]
            return (projected**2).sum(0), [part.astype(projected.dtype) for part in sums]

        added = jax.lax.map(equation, (marks.residuals, marks.projection, known))
        return jax.tree.map(lambda a: a[None], added)

    added = across_devices(on_device)((starts, amounts), shared)
    return added if totals is None else jax.tree.map(jnp.add, totals, added)


_block_totals = tuned_jit(block_totals, static=("kind", "count"))


def _blocks(marks: Marks, rows: int) -> Iterator[tuple[np.ndarray, Marks]]:
    size = 1024 if on_cpu() else 16384
    for first in range(0, rows, size):
        part = slice(first, min(first + size, rows))
        residuals, left, right = (
            pad_zeros(array[:, part], size, 1) for array in (marks.residuals, *marks.projection)
        )
        block = Marks(residuals, Projection(left, right), pad_zeros(marks.units[part], size))
        yield np.minimum(first + np.arange(size), rows - 1), block


def _cluster_totals(marks: Marks) -> Marks:
    """The marks with one row per cluster, or per row where rows have their own multipliers."""
    count = int(marks.clusters.max()) + 1

    def summed(array: np.ndarray) -> np.ndarray:
        totals = np.zeros((count, len(array), *array.shape[2:]))
        np.add.at(totals, marks.clusters, array.swapaxes(0, 1))
        return totals.swapaxes(0, 1)

    left = summed(marks.projection.left)
    # With signs by row, a cluster's total varies like one sign times its root sum of squares.
    by_cluster = np.array_equal(marks.units, marks.clusters)
    residuals = summed(marks.residuals) if by_cluster else np.sqrt(summed(marks.residuals**2))
    return Marks(residuals, Projection(left, left), np.arange(count))


def streamed_tally(
    seed: int,
    kind: str,
    sketches: Sequence[Sketch],
    rows: int,
    marks: Marks,
    columns: int,
    advance: Callable[[float], None] = lambda share: None,
) -> Tally:
    """The tally of the first `rows` rows, holding no n × n and no n × columns array."""
    marks = jax.device_get(marks)
    devices = jax.local_device_count()
    count = -(-min(_COLUMNS, 256 * -(-columns // 256)) // devices)
    passes = range(0, columns, count * devices)

    def sweep(marks: Marks, rows: int, starts: np.ndarray, amounts: Any, sketched: bool) -> Any:
        totals = None
        for numbers, block in _blocks(marks, rows):
            features = [sketch.features(numbers) for sketch in sketches if sketched]
            totals = _block_totals(totals, starts, amounts, (seed, block, features), kind, count)
            jax.block_until_ready(totals)  # or queued blocks would fill the memory
            advance(sketched * len(np.unique(numbers)) / rows / len(passes))
        return totals

    def side_by_side(by_device: Array) -> np.ndarray:
        return np.concatenate(np.asarray(by_device), axis=-1)

    parts = []
    for first in passes:
        starts = first + count * np.arange(devices)
        amounts = sweep(marks, rows, starts, None, False)
        norms, sums = sweep(marks, rows, starts, amounts, True)
        values = [s.reduce(side_by_side(part)) for s, part in zip(sketches, sums, strict=True)]
        cluster_norms = norms
        if marks.clusters is not None:
            totals = _cluster_totals(marks)
            cluster_norms = sweep(totals, len(totals.units), starts, amounts, False)[0]
        parts.append((np.concatenate(values, 1), side_by_side(norms), side_by_side(cluster_norms)))
    return Tally(*(np.concatenate(part, -1)[..., :columns] for part in zip(*parts, strict=True)))

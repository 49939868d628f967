"""Schedule one test, on any set of kernels and features: exactly, or approximately."""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxdpro import _limits
from jaxdpro._options import Options
from jaxdpro.core import kernels
from jaxdpro.core.bootstrap import QuadraticForms
from jaxdpro.core.pipeline import Schedule
from jaxdpro.core.points import Distinct, distinct_rows, spread_sample
from jaxdpro.core.process import Process, make_process
from jaxdpro.core.quadratic_forms import (
    FeatureKernels,
    KernelMatrix,
    LineKernel,
    Pooling,
    in_panels,
    on_a_line,
)
from jaxdpro.core.schedules import sketches
from jaxdpro.core.schedules.chunked import sharded_columns
from jaxdpro.core.schedules.streamed import streamed_columns
from jaxdpro.core.schedules.tiling import kernel_matrix
from jaxdpro.core.statistic import Evaluate
from jaxdpro.report.progress import progress
from jaxdpro.runtime.memory import require_memory
from jaxdpro.runtime.padding import pad_zeros, padded_size

Advance = Callable[[float], None]
Columns = Callable[[Process, int, Advance], QuadraticForms]
Features = Callable[[Any], Any]  # rows of points to (statistics, k, rows)

_SHARED: contextvars.ContextVar[dict[Any, KernelMatrix] | None] = contextvars.ContextVar(
    "shared_kernels", default=None
)

# A user tries one model after another on the same covariates, so a small kernel outlasts its test.
_RECENT: dict[Any, KernelMatrix] = {}
_MOST_ROWS_KEPT = 2048  # 21 MB


def forget_kernels() -> None:
    _RECENT.clear()


class Computation(NamedTuple):
    """Which computation ran, and how finely."""

    name: Literal["exact", "approximate"]
    distinct_rows: int
    landmarks: int | None = None
    anchors: int | None = None
    half_spaces: int | None = None

    def __str__(self) -> str:
        if self.name == "exact":
            return f"exact, on {self.distinct_rows:,} distinct rows"
        sizes = {"half-spaces": self.half_spaces, "landmarks": self.landmarks}
        sizes |= {"anchors": self.anchors}
        parts = " and ".join(f"{size:,} {name}" for name, size in sizes.items() if size)
        return f"approximate, with {parts} for {self.distinct_rows:,} distinct rows"


@contextlib.contextmanager
def shared_kernels() -> Iterator[None]:
    """Within this block, tests that condition on the same rows share even a large kernel."""
    token = _SHARED.set({} if (outer := _SHARED.get()) is None else outer)
    try:
        yield
    finally:
        _SHARED.reset(token)


def _exact_kernel(kernel: kernels.Kernel, points: Distinct, size: int) -> LineKernel | KernelMatrix:
    if kernels.is_line(kernel, points.rows):
        return LineKernel(
            *(pad_zeros(v, size) for v in on_a_line(points.rows[:, 0], points.counts))
        )
    digest = hashlib.sha256(points.rows.tobytes() + points.counts.tobytes()).digest()
    key, shared = (kernel, points.rows.shape, size, digest), _SHARED.get()
    known = _RECENT if size <= _MOST_ROWS_KEPT else {} if shared is None else shared
    if (found := known.get(key)) is None:
        with progress("Kernel") as advance:
            matrix = kernel_matrix(kernel, points.rows, points.counts, advance)
        # One matrix of each of the last two kinds bounds the memory.
        others = [other for other in list(known) if other[0] != kernel][-1:]
        for other in [other for other in list(known) if other not in others]:
            known.pop(other, None)
        found = known[key] = in_panels(np.pad(matrix, (0, size - len(matrix))))
    return found


def _exact_columns(
    options: Options,
    padded_rows: int,
    pooled: Distinct,
    kernel_list: Sequence[kernels.Kernel],
    features: Sequence[Features],
    kernel_columns: int | None,
) -> Columns:
    seen = pooled._replace(rows=pooled.rows[:, :kernel_columns].astype(options.precision))
    count, size = len(pooled.rows), padded_size(len(pooled.rows))
    matrices = sum(not kernels.is_line(kernel, seen.rows) for kernel in kernel_list)
    square = 1.0 * count * count * seen.rows.itemsize
    low_rank = 8.0 * count * sum(feature(pooled.rows[:1]).size for feature in features)
    require_memory(
        square * (3 + matrices) * bool(matrices) + 3 * low_rank,
        f"The exact test on {count:,} distinct rows",
        'Use method="approximate", or "auto".',
        on_device=square * matrices + low_rank,
    )
    forms = (
        *(_exact_kernel(kernel, seen, size) for kernel in kernel_list),
        *(FeatureKernels(pad_zeros(feature(pooled.rows), size, 2)) for feature in features),
    )
    pooling = Pooling(pad_zeros(pooled.inverse, padded_rows), pad_zeros(pooled.counts, size))
    return functools.partial(sharded_columns, options.seed, options.multipliers, forms, pooling)


def _sketch(kernel: kernels.Kernel, points: np.ndarray, sample: np.ndarray) -> sketches.Sketch:
    """The kernel sees as many columns as the `sample` has."""
    n, d = len(points), sample.shape[1]
    if isinstance(kernel, kernels.Projection):
        sketch = sketches.half_spaces(sample, n)
    else:
        variance = sum(column.var() for column in points[:, :d].T)
        sketch = sketches.nystrom(kernel, sample, n, variance)
    return sketch._replace(sums=lambda rows, columns: sketch.sums(rows[:, :d], columns))


def _approximation(count: int, kernel_list: Sequence[kernels.Kernel]) -> Computation:
    others = [kernel for kernel in kernel_list if kernel != kernels.projection]
    return Computation(
        "approximate",
        count,
        min(count, sketches.LANDMARKS) if others else None,
        sketches.INDICATOR_ANCHORS if kernels.indicator in others else None,
        sketches.HALF_SPACES if kernels.projection in kernel_list else None,
    )


def make_schedule(
    options: Options,
    padded_rows: int,
    points: np.ndarray,
    kernel_list: Sequence[kernels.Kernel],
    features: Sequence[Features] = (),
    kernel_columns: int | None = None,
) -> tuple[Schedule, Computation]:
    """One statistic for each kernel, then those of the features, all on the same draws.

    The kernels see the first `kernel_columns` columns of `points`, and the features all of them.
    """
    matrices = any(
        not kernels.is_line(kernel, points[:, :kernel_columns]) for kernel in kernel_list
    )
    dtype = options.precision if matrices else "float64"
    exact = options.method == "exact" or (options.method == "auto" and not (matrices or features))
    if not exact:
        count, chosen = spread_sample(points, sketches.LANDMARKS)
        exact = options.method == "auto" and count <= _limits.EXACT_ROWS

    def shown(columns_of: Columns) -> Evaluate:
        def evaluate(process: Process, columns: int) -> QuadraticForms:
            with progress("Bootstrap") as advance:
                return columns_of(process, columns, advance)

        return evaluate

    if exact:
        pooled = distinct_rows(points)
        of = _exact_columns(options, padded_rows, pooled, kernel_list, features, kernel_columns)
        schedule = Schedule(make_process, shown(of), np.dtype(dtype))
        return schedule, Computation("exact", len(pooled.rows))
    sample = points[chosen, :kernel_columns].astype(dtype)
    low_rank = [
        *(_sketch(kernel, points, sample) for kernel in kernel_list),
        *(sketches.of_features(feature, points[:1]) for feature in features),
    ]
    of = functools.partial(streamed_columns, options.seed, options.multipliers, low_rank, points)
    of_probe = shown(functools.partial(of, scrambled=True))
    schedule = Schedule(make_process, shown(of), np.dtype(dtype), of_probe)
    return schedule, _approximation(count, kernel_list)

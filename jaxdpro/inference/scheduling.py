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
from jaxdpro.core.points import Distinct, distinct_rows
from jaxdpro.core.process import Process, make_process
from jaxdpro.core.quadratic_forms import (
    FeatureKernels,
    KernelMatrix,
    LineKernel,
    PooledKernels,
    in_panels,
)
from jaxdpro.core.schedules import streamed
from jaxdpro.core.schedules.chunked import sharded_columns
from jaxdpro.core.schedules.tiling import kernel_matrix
from jaxdpro.report.progress import progress
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.memory import require_memory
from jaxdpro.runtime.padding import pad_zeros, padded_size

compiled_process = tuned_jit(make_process, runs_once=True)

Advance = Callable[[float], None]
Features = Callable[[np.ndarray], np.ndarray]  # rows of points to (statistics, k, rows)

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

    def __str__(self) -> str:
        if self.name == "exact":
            return f"exact, on {self.distinct_rows:,} distinct rows"
        anchors = f" and {self.anchors} anchors" if self.anchors else ""
        return (
            f"approximate, with {self.landmarks:,} landmarks{anchors} for "
            f"{self.distinct_rows:,} distinct rows"
        )


@contextlib.contextmanager
def shared_kernels() -> Iterator[None]:
    """Within this block, tests that condition on the same rows share even a large kernel."""
    token = _SHARED.set({} if (outer := _SHARED.get()) is None else outer)
    try:
        yield
    finally:
        _SHARED.reset(token)


def _is_line(kernel: kernels.Kernel, points: Distinct) -> bool:
    return kernel is kernels.projection and points.rows.shape[1] == 1


def _exact_kernel(kernel: kernels.Kernel, points: Distinct, size: int) -> LineKernel | KernelMatrix:
    if _is_line(kernel, points):
        ranks = np.unique(points.rows[:, 0], return_inverse=True)[1]
        return LineKernel(pad_zeros(ranks, size), np.bincount(ranks, points.counts, size))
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


def _feature_sketch(features: Features, points: Distinct) -> streamed.Sketch:
    statistics, k, _ = features(points.rows[:1]).shape
    return streamed.Sketch(
        lambda numbers: features(points.rows[points.inverse[numbers]]).reshape(statistics * k, -1),
        lambda sums: (sums**2).reshape(len(sums), statistics, k, -1).sum(2),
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
    pooled = distinct_rows(points)
    seen = pooled._replace(rows=pooled.rows[:, :kernel_columns].astype(options.precision))
    count = len(pooled.rows)
    matrices = sum(not _is_line(kernel, seen) for kernel in kernel_list)
    small = count <= _limits.EXACT_ROWS or not (matrices or features)
    columns_of: Callable[[Process, int, Advance], QuadraticForms]
    if options.method == "exact" or (options.method == "auto" and small):
        width = sum(feature(pooled.rows[:1]).size for feature in features)
        require_memory(
            count * (count * seen.rows.itemsize * (3.0 + matrices) * bool(matrices) + 24.0 * width),
            f"The exact test on {count:,} distinct rows",
            'Use method="approximate", or "auto".',
        )
        size = padded_size(count)
        parts = (
            *(_exact_kernel(kernel, seen, size) for kernel in kernel_list),
            *(FeatureKernels(pad_zeros(feature(pooled.rows), size, 2)) for feature in features),
        )
        index = pad_zeros(pooled.inverse, padded_rows)
        exact = PooledKernels(parts, index, pad_zeros(pooled.counts, size))
        columns_of = functools.partial(sharded_columns, options.seed, options.multipliers, exact)
        computation = Computation("exact", count)
    else:
        sketches = [
            *(streamed.nystrom_sketch(kernel, seen) for kernel in kernel_list),
            *(_feature_sketch(feature, pooled) for feature in features),
        ]
        columns_of = functools.partial(
            streamed.streamed_columns, options.seed, options.multipliers, sketches, len(points)
        )
        anchors = max(map(streamed.anchor_count, kernel_list), default=0) or None
        computation = Computation("approximate", count, min(count, streamed.LANDMARKS), anchors)

    def evaluate(process: Process, columns: int) -> QuadraticForms:
        with progress("Bootstrap") as advance:
            return columns_of(process, columns, advance)

    dtype = seen.rows.dtype if matrices else np.float64
    return Schedule(compiled_process, evaluate, dtype), computation

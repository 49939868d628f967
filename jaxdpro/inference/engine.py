"""Run the one bootstrap on any set of kernels and features, exactly or approximately."""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdpro import _limits
from jaxdpro.core import kernels, streaming
from jaxdpro.core.bootstrap import Marks, Tally, sharded_tally
from jaxdpro.core.forms import FeatureForm, Forms, LineForm, MatrixForm, matrix_form
from jaxdpro.core.machine import require_memory
from jaxdpro.core.points import Distinct, distinct_rows
from jaxdpro.core.runtime import pad_zeros, padded_size
from jaxdpro.core.statistic import Outcome, bootstrap_outcome, noise_floor
from jaxdpro.core.tiling import kernel_matrix
from jaxdpro.inference.marks import Prepared
from jaxdpro.inference.options import Options
from jaxdpro.report.progress import progress

Advance = Callable[[float], None]
Features = Callable[[np.ndarray], np.ndarray]  # rows of points to (statistics, k, rows)

_SHARED: contextvars.ContextVar[dict[Any, MatrixForm] | None] = contextvars.ContextVar(
    "shared_kernels", default=None
)


class Method(NamedTuple):
    """Which computation ran, and how finely."""

    name: str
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
    """Within this block, tests that condition on the same rows compute their kernel once."""
    token = _SHARED.set({})
    try:
        yield
    finally:
        _SHARED.reset(token)


def _is_line(kernel: kernels.Kernel, points: Distinct) -> bool:
    return kernel is kernels.projection and points.rows.shape[1] == 1


def _kernel_form(kernel: kernels.Kernel, points: Distinct, size: int) -> LineForm | MatrixForm:
    if _is_line(kernel, points):
        ranks = np.unique(points.rows[:, 0], return_inverse=True)[1]
        return LineForm(pad_zeros(ranks, size), np.bincount(ranks, points.counts, size))
    digest = hashlib.sha256(points.rows.tobytes() + points.counts.tobytes()).digest()
    key, shared = (kernel, points.rows.shape, size, digest), _SHARED.get()
    known = {} if shared is None else shared
    if key not in known:
        with progress("Kernel") as advance:
            matrix = kernel_matrix(kernel, points.rows, points.counts, advance)
        for other in [other for other in known if other[0] == kernel]:
            del known[other]  # one matrix of each kind bounds the memory
        known[key] = matrix_form(np.pad(matrix, (0, size - len(matrix))))
    return known[key]


def _feature_sketch(features: Features, points: Distinct) -> streaming.Sketch:
    statistics, k, _ = features(points.rows[:1]).shape
    return streaming.Sketch(
        lambda numbers: features(points.rows[points.inverse[numbers]]).reshape(statistics * k, -1),
        lambda sums: (sums**2).reshape(len(sums), statistics, k, -1).sum(2),
    )


def run_bootstrap(
    prepared: Prepared,
    options: Options,
    points: np.ndarray,
    kernel_list: Sequence[kernels.Kernel],
    features: Sequence[Features] = (),
    kernel_columns: int | None = None,
) -> tuple[Outcome, Method]:
    """One statistic for each kernel, then those of the features, all on the same draws.

    The kernels see the first `kernel_columns` columns of `points`, and the features all of them.
    """
    pooled = distinct_rows(points)
    seen = pooled._replace(rows=pooled.rows[:, :kernel_columns].astype(options.precision))
    count = len(pooled.rows)
    matrices = sum(not _is_line(kernel, seen) for kernel in kernel_list)
    small = count <= _limits.EXACT_ROWS or not (matrices or features)
    tally: Callable[[Marks, int, Advance], Tally]
    if options.method == "exact" or (options.method == "auto" and small):
        width = sum(feature(pooled.rows[:1]).size for feature in features)
        require_memory(
            count * (count * seen.rows.itemsize * (3.0 + matrices) * bool(matrices) + 24.0 * width),
            f"The exact test on {count:,} distinct rows",
            'Use method="approximate", or "auto".',
        )
        size = padded_size(count)
        parts = (
            *(_kernel_form(kernel, seen, size) for kernel in kernel_list),
            *(FeatureForm(pad_zeros(feature(pooled.rows), size, 2)) for feature in features),
        )
        index = pad_zeros(pooled.inverse, len(prepared.row_weights))
        forms = Forms(parts, index, pad_zeros(pooled.counts, size))
        tally = functools.partial(sharded_tally, options.seed, options.multipliers, forms)
        method = Method("exact", count)
    else:
        sketches = [
            *(streaming.nystrom_sketch(kernel, seen) for kernel in kernel_list),
            *(_feature_sketch(feature, pooled) for feature in features),
        ]
        tally = functools.partial(
            streaming.streamed_tally, options.seed, options.multipliers, sketches, len(points)
        )
        anchors = max(map(streaming.anchor_count, kernel_list), default=0) or None
        method = Method("approximate", count, min(count, streaming.LANDMARKS), anchors)

    def run(marks: Marks, columns: int) -> Tally:
        with progress("Bootstrap") as advance:
            return tally(marks, columns, advance)

    outcome = bootstrap_outcome(
        run,
        prepared.marks,
        prepared.row_weights,
        prepared.equation_weights,
        n_boot=options.n_boot,
        calibrate=options.calibrate,
        equalize=prepared.equalize,
        noise=noise_floor(seen.rows.dtype if matrices else np.float64),
    )
    return outcome, method

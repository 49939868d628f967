"""The execution of a single test, which is exact unless there are many distinct rows."""

from collections.abc import Sequence

import numpy as np

from jaxdpro import _limits
from jaxdpro._options import Options
from jaxdpro.core.bootstrap import Bootstrap, Execution
from jaxdpro.core.kernels.base import LANDMARKS, Kernel
from jaxdpro.execution.exact import ExactBootstrap
from jaxdpro.execution.streamed import StreamedBootstrap
from jaxdpro.runtime.arrays import AnyArray, row_blocks

_LEAST_COPIES = 8 * LANDMARKS


def spread_sample(x: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """How many rows are distinct, and the numbers of `size` rows that stand for all of them.

    They are evenly spaced along a fixed direction, so neither depends on the order of `x`.
    """
    direction = np.random.default_rng(0).normal(size=x.shape[1:])
    along = np.zeros(len(x))
    for part in row_blocks(len(x)):
        for j in range(x.shape[1]):
            # A matrix product may round equal rows differently.
            along[part] += direction[j] * x[part, j]
    order = np.argsort(along)
    count = 1 + np.count_nonzero(np.diff(along[order]))
    return int(count), order[(2 * np.arange(size) + 1) * len(x) // (2 * size)]


def on_local_devices(options: Options) -> Execution:
    """The execution that `method` asks for, with the options' seed, multipliers and precision."""

    def prepare(kernels: Sequence[Kernel], points: np.ndarray, copies: AnyArray) -> Bootstrap:
        counts = np.asarray(copies[: len(points)])
        ranks = [kernel.rank(points) for kernel in kernels]
        precision = np.dtype(options.precision if None in ranks else "float64")
        holds_nothing = set(ranks) == {0}
        if options.method == "exact" or (options.method == "auto" and holds_nothing):
            return ExactBootstrap(options, precision, kernels, points, counts)
        used = points if counts.all() else points[counts > 0]
        distinct, chosen = spread_sample(used, LANDMARKS)
        if options.method == "auto" and distinct <= _limits.EXACT_ROWS:
            return ExactBootstrap(options, precision, kernels, points, counts)
        if counts.max() > 1:  # evenly spaced copies stand for all of them
            size = max(len(used), _LEAST_COPIES)
            places = (np.arange(size) + 0.5) * counts.sum() / size
            used = points[np.searchsorted(counts.cumsum(), places)]
            chosen = spread_sample(used, LANDMARKS)[1]
        landmarks = used[chosen].astype(precision)
        forms = [kernel.low_rank(used, landmarks) for kernel in kernels]
        forms = [form.times(counts.sum() / len(used)) for form in forms]
        return StreamedBootstrap(options, precision, forms, points, distinct)

    return prepare

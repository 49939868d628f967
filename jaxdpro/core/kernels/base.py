"""What a kernel provides, and the ways in which one is held.

A kernel is a sum over the sample, so that it grows with n as Lemma 1's does and every statistic is
wᵀKw / n². Any kernel that does not depend on the outcomes gives a valid test. So a low-rank form
can cost power but not size. None depends on the seed, or on the order of the rows.
"""

import abc
import contextlib
import contextvars
import hashlib
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxdpro._errors import InputError
from jaxdpro.runtime.arrays import AnyArray, column_sums, pad_zeros, padded_size, product
from jaxdpro.runtime.devices import on_cpu
from jaxdpro.runtime.machine import Advance, device_share, progress

Features = Callable[[Any], Any]  # from rows of points to (statistics, k, rows)

# So many rows stand for all of them in a low-rank form.
LANDMARKS = 1024


class QuadraticForm(Protocol):
    """A kernel as it is held. It is a pytree, so that a compiled program can take it."""

    def __call__(self, w: Float[Array, "rows draws"]) -> Float[Array, "statistics draws"]:
        """wᵀKw for each column of w."""


class LowRank(NamedTuple):
    """Statistics that depend on the residuals w only through a few sums, features @ w.

    Attributes:
        sums: from some rows' points (rows, d) and columns (q, rows), to (q, features).
        reduce: from (equations, features, draws) to (equations, statistics, draws).
        features: how many there are.
        resolution: how fine it is, by the names of the fields of `Computation`.
    """

    sums: Callable[[np.ndarray, np.ndarray], AnyArray]
    reduce: Callable[[np.ndarray], np.ndarray]
    features: int
    resolution: Mapping[str, int]

    def times(self, factor: float) -> "LowRank":
        return self._replace(reduce=lambda sums: factor * self.reduce(sums))


class Kernel(Protocol):
    """A positive semi-definite K on the points that are conditioned on, or several at once."""

    def rank(self, points: Float[AnyArray, "n d"]) -> int | None:
        """How many numbers its `matrix` holds for each row. It is None for an n × n matrix."""

    def matrix(
        self, rows: Float[AnyArray, "m d"], counts: Float[AnyArray, " m"], precision: DTypeLike
    ) -> QuadraticForm:
        """The exact K, for rows that occur `counts` times.

        On NumPy arrays it is for `padded_size(m)` rows. On traced ones it is part of their program.
        """

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        """A stand-in for K at large n. The `landmarks` are some of the points, in its precision."""


class KernelMatrix(NamedTuple):
    """A symmetric K, held as row panels of its lower triangle, to save nearly half the work."""

    panels: tuple[Float[AnyArray, "rows columns"], ...]

    def __call__(self, w: Float[Array, "m draws"]) -> Float[Array, "1 draws"]:
        total = jnp.zeros(w.shape[1], w.dtype)
        for panel in self.panels:
            height, end = panel.shape
            weighed = product(panel, w[:end].astype(panel.dtype))
            total += column_sums(w[end - height : end] * weighed)
        return total[None]


def in_panels(matrix: Float[AnyArray, "m m"]) -> KernelMatrix:
    """Cut a symmetric matrix into panels, doubling what lies off their diagonal."""
    xp = matrix.__array_namespace__()
    count = 1 if len(matrix) < 512 else 4 if len(matrix) < 1792 else 8
    edges = [len(matrix) * k // count for k in range(count + 1)]
    return KernelMatrix(
        tuple(
            xp.concatenate([2 * matrix[top:end, :top], matrix[top:end, top:end]], axis=1)
            for top, end in pairwise(edges)
        )
    )


class FeatureMatrix(NamedTuple):
    """Many low-rank kernels at once: statistic s is Σ_k (features[s, k] · w)²."""

    features: Float[AnyArray, "statistics k m"]

    def __call__(self, w: Float[Array, "m draws"]) -> Float[Array, "statistics draws"]:
        sums = product(self.features.reshape(-1, len(w)), w)
        return (sums**2).reshape(*self.features.shape[:2], -1).sum(1)


class FeatureKernel(NamedTuple):
    """Kernels that are of low rank as they stand: each statistic is Σ_k (features[k] · w)²."""

    features: Features

    def rank(self, points: AnyArray) -> int:
        return self.features(points[:1]).size

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> FeatureMatrix:
        features = self.features(rows)
        if isinstance(rows, np.ndarray):
            features = pad_zeros(features, padded_size(len(rows)), 2)
        return FeatureMatrix(features)

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        statistics, k, _ = self.features(points[:1]).shape

        def sums(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return columns @ self.features(rows).reshape(statistics * k, -1).T

        def reduce(found: np.ndarray) -> np.ndarray:
            return (found**2).reshape(len(found), statistics, k, -1).sum(2)

        return LowRank(sums, reduce, statistics * k, {})


class BuiltKernel(NamedTuple):
    """A kernel whose matrix has been built already, by the user or by an earlier program."""

    form: QuadraticForm

    def rank(self, points: AnyArray) -> None:
        return None

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> QuadraticForm:
        return self.form

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        raise InputError('A kernel that is given as a matrix needs method="exact".')


class OnColumns(NamedTuple):
    """A kernel that sees only some columns of the points."""

    kernel: Kernel
    columns: slice

    def rank(self, points: AnyArray) -> int | None:
        return self.kernel.rank(points[:, self.columns])

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> QuadraticForm:
        return self.kernel.matrix(rows[:, self.columns], counts, precision)

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        form = self.kernel.low_rank(points[:, self.columns], landmarks[:, self.columns])
        return form._replace(sums=lambda rows, columns: form.sums(rows[:, self.columns], columns))


# A user tries one model after another on the same covariates, so a small matrix outlasts its test.
_KEPT: dict[tuple[Any, ...], KernelMatrix] = {}
_MOST_ROWS_KEPT = 2048  # 21 MB
_SHARING = contextvars.ContextVar("sharing_kernels", default=False)


def forget_kernels(above: int = 0) -> None:
    """Drop the matrices that are kept, if they have more rows than `above`."""
    for key in [key for key in list(_KEPT) if key[1] > above]:
        _KEPT.pop(key, None)


@contextlib.contextmanager
def shared_kernels() -> Iterator[None]:
    """Within this block, tests that condition on the same rows share even a large matrix."""
    token = _SHARING.set(True)
    try:
        yield
    finally:
        _SHARING.reset(token)
        if not _SHARING.get():
            forget_kernels(above=_MOST_ROWS_KEPT)


class DenseKernel(abc.ABC):
    """A kernel that is held as an n × n matrix. Two that are equal have the same matrix."""

    @abc.abstractmethod
    def on_host(self, rows: np.ndarray, counts: np.ndarray, advance: Advance) -> np.ndarray:
        """K from tiles, a thread to a core. No program's shape has the number of rows in it."""

    @abc.abstractmethod
    def traced(self, rows: Array, counts: Array) -> Array:
        """K as one JAX program, for use under `jax.jit` and `jax.vmap`."""

    def rank(self, points: AnyArray) -> int | None:
        return None

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> QuadraticForm:
        if not isinstance(rows, np.ndarray):
            return in_panels(self.traced(rows.astype(precision), jnp.asarray(counts, precision)))
        rows = rows.astype(np.dtype(precision))
        size = padded_size(len(rows))
        key = (self, size, rows.shape, hashlib.sha256(rows.tobytes() + counts.tobytes()).digest())
        found = _KEPT.get(key)
        if found is not None:
            return found
        with progress("Kernel") as advance:
            matrix = self.on_host(rows, np.asarray(counts), advance)
        found = in_panels(np.pad(matrix, (0, size - len(matrix))))
        if size <= _MOST_ROWS_KEPT or _SHARING.get():
            # One matrix for each of the last two kernels bounds the memory.
            other = [kept for kept in list(_KEPT) if kept[0] != self][-1:]
            for kept in set(_KEPT).difference(other):
                _KEPT.pop(kept, None)
            _KEPT[key] = found
        return found


# A tile's program holds about this many arrays of its size.
_TILES_HELD = 16


def tile_size() -> int:
    """A CPU wants a tile that stays in its cache; an accelerator wants one that fills it."""
    if on_cpu():
        return 128
    side = int((device_share() / (8 * _TILES_HELD)) ** 0.5)
    return int(np.clip(1 << max(side, 1).bit_length() - 1, 128, 1024))


_COLUMNS_AT_ONCE = 16


def _row(array: Array, number: Array) -> Array:
    # A plain subscript allows for negative numbers, and that check stops the vectorisation.
    return jax.lax.dynamic_index_in_dim(array, number, keepdims=False, allow_negative_indices=False)


def squared_distances(a: Float[Array, "i d"], b: Float[Array, "j d"]) -> Float[Array, "i j"]:
    """Squared distances between rows, from differences, so that equal rows are at exactly zero."""
    steps = -(-a.shape[1] // _COLUMNS_AT_ONCE)
    width = -(-a.shape[1] // steps)
    left, right = (jnp.pad(rows.T, ((0, steps * width - a.shape[1]), (0, 0))) for rows in (a, b))

    def add(step: Array, total: Array) -> Array:
        for k in range(width):
            total += (_row(left, step * width + k)[:, None] - _row(right, step * width + k)) ** 2
        return total

    left, right = jax.lax.optimization_barrier((left, right))
    return jax.lax.fori_loop(0, steps, add, jnp.zeros((len(a), len(b)), a.dtype))

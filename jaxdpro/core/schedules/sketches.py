"""Kernels of low rank, which stand in for the exact ones at large n.

Any kernel that does not depend on the outcomes gives a valid test, so they can cost power but not
size. None depends on the seed, or on the order of the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdpro.core import kernels
from jaxdpro.core.schedules.tiling import kernel_between
from jaxdpro.runtime.arrays import TINY, AnyArray, product
from jaxdpro.runtime.compiling import on_cpu, tuned_jit

HALF_SPACES = 4096
LANDMARKS = 1024
INDICATOR_ANCHORS = 512
# Keeps float32's rounding from parting the rows that are tied with a cut.
_SLACK = 1e-6


class Sketch(NamedTuple):
    """Statistics that depend on the residuals w only through a few sums, features @ w.

    Attributes:
        sums: from some rows' points (rows, d) and columns (q, rows), to (q, features).
        reduce: from (equations, features, draws) to (equations, statistics, draws).
        features: how many there are.
    """

    sums: Callable[[np.ndarray, np.ndarray], AnyArray]
    reduce: Callable[[np.ndarray], np.ndarray]
    features: int


def sums_below(
    rows: Float[Array, "n d"],
    columns: Float[Array, "q n"],
    directions: Float[Array, "groups d k"],
    cuts: Float[Array, "groups k"],
) -> Float[Array, "q features"]:
    """Each column's sum over each half-space, a group at a time so that it stays in the cache."""

    def of_group(group: tuple[Array, Array]) -> Array:
        return product(columns, (product(rows, group[0]) <= group[1]).astype(columns.dtype))

    return jnp.concatenate(jax.lax.map(of_group, (directions, cuts)), axis=1)


_sums_below = tuned_jit(sums_below, one_core=True)


def half_spaces(sample: np.ndarray, n: int) -> Sketch:
    """Lemma 1's integral by simulation: 1(xᵀβ ≤ x_rᵀβ) for sampled β and r, and its complement.

    The directions come in orthogonal sets, and x_rᵀβ has evenly spread ranks in the `sample`.
    A tile's sums are in float32, whose rounding is nothing beside the simulation's own error.
    """
    generator, (count, d) = np.random.default_rng(0), sample.shape
    frames = generator.normal(size=(-(-HALF_SPACES // d), d, d))
    directions = np.linalg.qr(frames)[0].mT.reshape(-1, d)[:HALF_SPACES]
    size = max(float(np.abs(sample).max()), TINY)
    along = np.sort(directions @ (sample / size).T, axis=1)
    ranks = (2 * generator.permutation(HALF_SPACES) + 1) * (count - 1) // (2 * HALF_SPACES)
    low, high = (along[np.arange(HALF_SPACES), np.minimum(ranks + k, count - 1)] for k in (0, 1))
    cuts = (low + high) / 2 + _SLACK
    groups = HALF_SPACES // (64 if on_cpu() else 1024)
    grouped = directions.reshape(groups, -1, d).mT, cuts.reshape(groups, -1)
    fixed = jax.device_put([part.astype(np.float32) for part in grouped])

    def sums(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        sizes = np.abs(columns).max(1, keepdims=True).clip(TINY)
        single = (part.astype(np.float32) for part in (rows / size, columns / sizes))
        return np.column_stack([columns.sum(1), sizes * np.asarray(_sums_below(*single, *fixed))])

    def reduce(found: np.ndarray) -> np.ndarray:
        total, below = found[:, :1], found[:, 1:]
        return n * (below**2 + (total - below) ** 2).mean(1, keepdims=True) / 2

    return Sketch(sums, reduce, HALF_SPACES + 1)


def kernel_sums(
    kernel: kernels.Tiled, rows: Array, columns: Array, landmarks: Array, on: kernels.Reference
) -> Float[Array, "q landmarks"]:
    return product(columns, kernel(rows, landmarks, on))


_kernel_sums = tuned_jit(kernel_sums, static=("kernel",), one_core=True)


def nystrom(kernel: kernels.Tiled, landmarks: np.ndarray, n: int, variance: float) -> Sketch:
    """K ≈ C W⁺ Cᵀ, where C is the kernel against the landmarks and W that among them."""
    dtype, count = landmarks.dtype, INDICATOR_ANCHORS if kernel is kernels.indicator else 1
    anchors = landmarks[np.arange(count) * len(landmarks) // count]
    reference = kernels.reference_of(anchors, np.full(count, n / count, dtype), count)
    reference = reference._replace(variance=np.asarray(variance, dtype))
    among = np.asarray(kernel_between(kernel, landmarks, landmarks, reference), float)
    values, vectors = np.linalg.eigh(among)
    kept = values > np.finfo(dtype).eps ** (2 / 3) * values[-1]
    whitener, fixed = (vectors[:, kept] / np.sqrt(values[kept])).T, jax.device_put(landmarks)

    def sums(rows: np.ndarray, columns: np.ndarray) -> Array:
        return _kernel_sums(kernel, rows.astype(dtype), columns.astype(dtype), fixed, reference)

    def reduce(found: np.ndarray) -> np.ndarray:
        return ((whitener @ found) ** 2).sum(1, keepdims=True)

    return Sketch(sums, reduce, len(landmarks))


def of_features(features: Callable[[np.ndarray], np.ndarray], row: np.ndarray) -> Sketch:
    """Statistics that are of low rank as they stand. `row` is any one row of the points."""
    statistics, k, _ = features(row).shape
    return Sketch(
        lambda rows, columns: columns @ features(rows).reshape(statistics * k, -1).T,
        lambda found: (found**2).reshape(len(found), statistics, k, -1).sum(2),
        statistics * k,
    )

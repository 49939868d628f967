"""Kernels that are written for a pair of rows. Their matrix and low-rank form follow from that."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdpro.core.kernels.base import DenseKernel, LowRank, squared_distances, tile_size
from jaxdpro.runtime.arrays import AnyArray, pad_repeat, pad_zeros, padded_width, product
from jaxdpro.runtime.compiling import float64_scope, tuned_jit
from jaxdpro.runtime.derivatives import root
from jaxdpro.runtime.devices import on_cpu
from jaxdpro.runtime.linalg import differentiable_in_turn
from jaxdpro.runtime.machine import Advance, cores, in_threads

# The anchors of a `Reference` come in whole blocks of at most this many.
ANCHOR_BLOCK = 128


class Reference(NamedTuple):
    """The sample that a kernel integrates over. Rows with count 0 are padding, and come last.

    Attributes:
        blocks: how many of the anchors' blocks are in use.
        variance: summed over the columns.
        dimension: how many of the columns vary.
    """

    anchors: Float[AnyArray, "blocks rows d"]
    counts: Float[AnyArray, "blocks rows"]
    blocks: int
    variance: Float[AnyArray, ""]
    dimension: Float[AnyArray, ""]

    @property
    def n(self) -> Array:
        return jnp.sum(self.counts)


def reference_of(rows: AnyArray, counts: AnyArray, block: int, capacity: int = 0) -> Reference:
    """Cut rows into blocks of anchors, with room for `capacity` blocks."""
    xp = rows.__array_namespace__()
    blocks = -(-len(rows) // block)
    extra = max(blocks, capacity) * block - len(rows)
    shares = counts[:, None] / counts.sum()
    variance = (shares * (rows - (shares * rows).sum(0)) ** 2).sum()
    anchors = xp.pad(rows, ((0, extra), (0, 0))).reshape(-1, block, rows.shape[1])
    dimension = (shares * rows != 0).any(0).sum().astype(rows.dtype)  # centred, a constant is 0
    return Reference(
        anchors, xp.pad(counts, (0, extra)).reshape(-1, block), blocks, variance, dimension
    )


def _between(kernel: "PairwiseKernel", a: Array, b: Array, reference: Reference) -> Array:
    return kernel.between(a, b, reference)


def _weighted_sums(
    kernel: "PairwiseKernel", rows: Array, columns: Array, landmarks: Array, reference: Reference
) -> Float[Array, "q landmarks"]:
    return product(columns, kernel.between(rows, landmarks, reference))


kernel_between = tuned_jit(_between, static=("kernel",))
_tile = tuned_jit(_between, static=("kernel",), one_core=True)
_landmark_sums = tuned_jit(_weighted_sums, static=("kernel",), one_core=True)


@dataclasses.dataclass(frozen=True)
class PairwiseKernel(DenseKernel):
    """Subclass it as a frozen dataclass, and give `between`.

    Attributes:
        ignores_zero_columns: if so, the points are padded, and one more column compiles nothing.
        anchors: how many rows of the reference sample its low-rank form integrates over.
    """

    ignores_zero_columns: ClassVar[bool] = False
    anchors: ClassVar[int] = 1

    @abc.abstractmethod
    def between(
        self, a: Float[Array, "i d"], b: Float[Array, "j d"], reference: Reference
    ) -> Float[Array, "i j"]:
        """K between two blocks of centred rows, in their dtype."""

    @float64_scope()
    def on_host(self, rows: np.ndarray, counts: np.ndarray, advance: Advance) -> np.ndarray:
        size = tile_size()
        if self.ignores_zero_columns:
            rows = pad_zeros(rows, padded_width(rows.shape[1]), 1)
        tiles = -(-len(rows) // size)
        blocks = pad_repeat(rows, tiles * size).reshape(tiles, size, -1)
        capacity = 1 << max((len(rows) // ANCHOR_BLOCK).bit_length(), 6)
        reference = reference_of(rows, counts.astype(rows.dtype), ANCHOR_BLOCK, capacity)
        reference = jax.device_put(reference)
        matrix = np.empty((tiles, size, tiles, size), rows.dtype)

        def fill(pair: tuple[int, int]) -> None:
            i, j = pair
            tile = np.asarray(_tile(self, blocks[i], blocks[j], reference))
            if i == j:
                tile = (tile + tile.T) / 2
            matrix[i, :, j] = tile
            matrix[j, :, i] = tile.T

        pairs = [(i, j) for i in range(tiles) for j in range(i + 1)]
        for _ in in_threads(fill, pairs, cores() if on_cpu() else 1):
            advance(1 / len(pairs))
        return matrix.reshape(tiles * size, -1)[: len(rows), : len(rows)]

    def traced(self, rows: Array, counts: Array) -> Array:
        """K in strips of rows. Mirroring a triangle would take longer than computing the other."""
        n = len(rows)
        reference = reference_of(rows, counts, -(-n // -(-n // ANCHOR_BLOCK)))
        strips = -(-n // tile_size())
        height = -(-n // strips)

        def matrix(rows: Array, anchors: Array, counts: Array, *spread: Array) -> Array:
            own = Reference(anchors, counts, reference.blocks, *spread)
            blocks = jnp.pad(rows, ((0, strips * height - n), (0, 0))).reshape(strips, height, -1)
            whole = jax.lax.map(lambda block: self.between(block, rows, own), blocks)
            return whole.reshape(-1, n)[:n]

        return differentiable_in_turn(matrix, rows, *reference[:2], *reference[3:])

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        """Nyström's K ≈ C W⁺ Cᵀ, where C is the kernel against the landmarks and W among them."""
        dtype = landmarks.dtype
        anchors = landmarks[np.arange(self.anchors) * len(landmarks) // self.anchors]
        counts = np.full(self.anchors, len(points) / self.anchors, dtype)
        variances = np.array([column.var() for column in points.T])
        reference = reference_of(anchors, counts, self.anchors)._replace(
            variance=np.asarray(variances.sum(), dtype),
            dimension=np.asarray(np.count_nonzero(variances), dtype),
        )
        among = np.asarray(kernel_between(self, landmarks, landmarks, reference), float)
        values, vectors = np.linalg.eigh(among)
        kept = values > np.finfo(dtype).eps ** (2 / 3) * values[-1]
        whitener = (vectors[:, kept] / np.sqrt(values[kept])).T
        fixed = jax.device_put(landmarks)

        def sums(rows: np.ndarray, columns: np.ndarray) -> Array:
            return _landmark_sums(self, rows.astype(dtype), columns.astype(dtype), fixed, reference)

        def reduce(found: np.ndarray) -> np.ndarray:
            return ((whitener @ found) ** 2).sum(1, keepdims=True)

        resolution = {"landmarks": len(landmarks)}
        if self.anchors > 1:
            resolution["anchors"] = self.anchors
        return LowRank(sums, reduce, len(landmarks), resolution)


@dataclasses.dataclass(frozen=True)
class GaussianKernel(PairwiseKernel):
    """n · exp(-|a - b|² / s), with s the mean squared distance between two rows."""

    ignores_zero_columns = True

    def between(self, a: Array, b: Array, reference: Reference) -> Array:
        return reference.n * jnp.exp(-squared_distances(a, b) / (2 * reference.variance))


@dataclasses.dataclass(frozen=True)
class EnergyKernel(PairwiseKernel):
    """n · (|a| + |b| - |a - b|) / 2 for centred rows: the kernel of the energy distance."""

    ignores_zero_columns = True

    def between(self, a: Array, b: Array, reference: Reference) -> Array:
        lengths = root((a**2).sum(1))[:, None] + root((b**2).sum(1))
        return reference.n * (lengths - root(squared_distances(a, b))) / 2


@dataclasses.dataclass(frozen=True)
class IndicatorKernel(PairwiseKernel):
    """Stute (1997): Σ_r 1(a ≤ x_r) 1(b ≤ x_r), column by column."""

    anchors = 512

    def between(self, a: Array, b: Array, reference: Reference) -> Array:
        anchors = jnp.asarray(reference.anchors)
        counts = jnp.asarray(reference.counts)

        def add(k: Array, total: Array) -> Array:
            left, right = ((rows[:, None] <= anchors[k]).all(-1).astype(a.dtype) for rows in (a, b))
            return total + product(left * counts[k], right.T)

        return jax.lax.fori_loop(0, reference.blocks, add, jnp.zeros((len(a), len(b)), a.dtype))


@dataclasses.dataclass(frozen=True)
class FunctionKernel(PairwiseKernel):
    """n · function(a, b), for a user's function of two rows, which was traced in float64."""

    function: Callable[[Array, Array], Array]

    def between(self, a: Array, b: Array, reference: Reference) -> Array:
        all_pairs = jax.vmap(jax.vmap(self.function, (None, 0)), (0, None))
        values = all_pairs(a.astype(float), b.astype(float))
        return reference.n * values.reshape(len(a), len(b)).astype(a.dtype)

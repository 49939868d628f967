"""The paper's kernel: Lemma 1, which integrates over all half-spaces through the sample's rows.

Its cubic part is a sum of angles. That is written so that XLA fuses and vectorises it, and small
edits can undo this: run `python -m benchmarks.speed kernel` after one.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxdpro.core.kernels.base import (
    DenseKernel,
    LowRank,
    QuadraticForm,
    squared_distances,
    tile_size,
)
from jaxdpro.runtime.arrays import (
    TINY,
    AnyArray,
    group_sums,
    pad_zeros,
    padded_size,
    padded_width,
    product,
)
from jaxdpro.runtime.compiling import float64_scope, for_one_core, tuned_jit
from jaxdpro.runtime.derivatives import with_slope
from jaxdpro.runtime.devices import on_cpu
from jaxdpro.runtime.linalg import differentiable_in_turn
from jaxdpro.runtime.machine import Advance, cores, in_threads


@functools.cache
def _coefficients(degree: int) -> tuple[float, ...]:
    """Least-squares polynomial for arccos(c) / sqrt(1 - c) on [0, 1], highest power first."""
    nodes = (1 + np.cos(np.pi * (np.arange(200) + 0.5) / 200)) / 2
    root = np.sqrt(1 - nodes)
    return tuple(np.polyfit(nodes, np.arccos(nodes) / root, degree, w=root + 0.05).tolist())


def _horner(coefficients: tuple[float, ...], value: Array) -> Array:
    total = jnp.full_like(value, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * value + coefficient
    return total


def _arcsin(value: Array) -> Array:
    """Arc sine within 4e-10 in float64 and to rounding in float32; clips to [-1, 1].

    XLA's own is a scalar library call on CPUs, which also stops the fusion around it.
    """
    size = jnp.where(jnp.abs(value) > 1, 1, jnp.abs(value))
    if value.dtype == jnp.float64:  # two short chains of products run side by side
        odd, even = (_horner(_coefficients(9)[first::2], size * size) for first in (0, 1))
        polynomial = odd * size + even
    else:
        polynomial = _horner(_coefficients(6), size)
    angle = math.pi / 2 - jnp.sqrt(1 - size) * polynomial
    # Flipping the sign bit is one instruction; a comparison and a choice are three.
    unsigned = np.dtype(f"uint{8 * value.dtype.itemsize}")
    sign = value.view(unsigned) & unsigned.type(1 << (8 * unsigned.itemsize - 1))
    return (angle.view(unsigned) ^ sign).view(value.dtype)


# A cosine this close to ±1 is that of three rows on a line, where the angle has a kink.
_ON_A_LINE = 1e-12


def _slope_of_arcsin(value: Array) -> Array:
    return jax.lax.rsqrt(jnp.where(1 - value**2 > _ON_A_LINE, 1 - value**2, jnp.inf))


arcsin = with_slope(_arcsin, _slope_of_arcsin)


def triples_of(blocks: int) -> Int[np.ndarray, "triples 3"]:
    """The blocks of rows (a, b, anchors) on which `wedge_sums` meets every triangle.

    Each triangle has its angles measured at two corners, and the third is what they leave of π.
    """
    a, b, c = grid = np.indices((blocks,) * 3).reshape(3, -1)
    return grid.T[(b == c) | ((a < b) & (a < c))]


# A block's rows are a multiple of this, which fills the widest vectors.
_STRIPS = 8


def _over_rows(counts: Float[Array, " i"], values: Float[Array, "i j"]) -> Float[Array, " j"]:
    """counts @ values, by adding up strips of rows.

    How XLA computes a vector times a matrix depends on its version and on the caller's settings,
    and can cost as much as all the angles. Every version vectorises plain additions.
    """
    strips = zip(jnp.split(counts, _STRIPS), jnp.split(values, _STRIPS), strict=True)
    left = jax.lax.optimization_barrier(sum(own[:, None] * strip for own, strip in strips))
    return functools.reduce(jnp.add, (left[k] for k in range(len(left))))


def wedge_sums(
    between: Float[Array, "i j"],
    to_a: Float[Array, "r i"],
    to_b: Float[Array, "r j"],
    counts_a: Float[Array, " i"],
    counts: Float[Array, " r"],
    all_one: Bool[AnyArray, ""],
) -> tuple[Float[Array, "i j"], Float[Array, "r j"]]:
    """What a triple of blocks adds to M at (a, b) and at (anchors, b), from squared distances.

    M + Mᵀ is Σ_r arcsin(cosine of the angle at r). A triangle's three sum to π/2, even with a side
    of zero, at whose ends the cosine is taken as 0. `all_one` says that the blocks are the same.
    """
    over_a, over_b = (1 / jnp.sqrt(jnp.where(side > 0, 2 * side, jnp.inf)) for side in (to_a, to_b))
    # Equal rows get a cosine well past 1, since one rounded to just below it costs half the digits.
    between = jnp.where(between > 0, between, -to_a.max(0)[:, None])
    tables = jax.lax.optimization_barrier((to_a * over_a, to_b * over_b, over_a, over_b, counts))

    def add(total: Array, anchor: tuple[Array, ...]) -> tuple[Array, Array]:
        side_a, side_b, scale_a, scale_b, count = anchor
        cosine = (side_a[:, None] - between * scale_a[:, None]) * scale_b
        total += count * arcsin(cosine + scale_a[:, None] * side_b)
        return total, _over_rows(counts_a, total)

    # Differences of the running total spare a second array. Anchors that are rare should be first.
    at_anchors, running = jax.lax.scan(add, jnp.zeros_like(between), tables)
    over_rows = jnp.diff(running, axis=0, prepend=0) / jnp.where(counts > 0, counts, 1)[:, None]
    at_rows = math.pi / 4 * counts_a.sum() - over_rows
    return jnp.where(all_one, at_anchors / 2, at_anchors), jnp.where(all_one, 0, at_rows)


def sphere_shares(
    arcsines: Float[AnyArray, "i j"],
    equal: Bool[AnyArray, "i j"],
    tied_a: Float[AnyArray, " i"],
    tied_b: Float[AnyArray, " j"],
    total: Float[AnyArray, ""],
) -> Float[AnyArray, "i j"]:
    """Σ_r A0[i, j, r] / 2π over anchors of `total` count, of which `tied` equal each row.

    A0 is π less the angle at the anchor, that is π/2 + arcsin(cosine). Ties follow Lemma 1.
    """
    xp = arcsines.__array_namespace__()
    of_a = total + tied_a[:, None]
    return xp.where(equal, of_a / 2, arcsines / (2 * math.pi) + (of_a + tied_b) / 4)


# On a CPU a step's overhead is worth about this many more rows in its block.
_STEP_COST = 20


def _traced_block(n: int) -> int:
    """Small blocks waste least, and large ones take fewer steps and can be shared between cores.

    A multiple of 8 fills the widest vectors, and any other size is a third slower on them.
    """
    if n > 1024 or not on_cpu():
        return 8 * -(-n // (8 * -(-n // (256 if on_cpu() else 1024))))

    def cost(size: int) -> int:
        return len(triples_of(-(-n // size))) * size**2 * (size + _STEP_COST)

    return min(range(min(8 * -(-n // 8), 40), 136, 8), key=cost)


def _traced_matrix(rows: Float[Array, "n d"], counts: Float[Array, " n"]) -> Float[Array, "n n"]:
    """K from triples of blocks of rows, as one JAX program."""
    n = len(rows)
    size = _traced_block(len(rows))
    blocks = -(-n // size)
    padded = jnp.pad(rows, ((0, blocks * size - n), (0, 0)))
    whole = squared_distances(padded, padded)
    squares = whole.reshape(blocks, size, blocks, size).swapaxes(1, 2)
    by_block = jnp.pad(counts, (0, blocks * size - n)).reshape(blocks, size)

    @jax.checkpoint  # or its derivative would hold all n³ angles
    def add(sums: Array, triple: Array) -> tuple[Array, None]:
        a, b, c = triple
        sides = squares[a, b], squares[c, a], squares[c, b]
        at_ab, at_cb = wedge_sums(*sides, by_block[a], by_block[c], (a == b) & (b == c))
        sums = sums.at[a, b].set(sums[a, b] + at_ab)
        return sums.at[c, b].set(sums[c, b] + at_cb), None

    sums = jax.lax.scan(add, jnp.zeros_like(squares), jnp.asarray(triples_of(blocks), "int32"))[0]
    sums = sums.swapaxes(1, 2).reshape(whole.shape)[:n, :n]
    equal = whole[:n, :n] == 0
    tied = product(equal.astype(counts.dtype), counts)
    matrix = sphere_shares(sums + sums.T, equal, tied, tied, counts.sum())
    # Equal rows must have the very same entries, or rounding would pass for something to test.
    firsts = equal.argmax(1)
    return jnp.asarray(matrix)[firsts].T[firsts]


def _threaded_matrix(
    rows: np.ndarray, counts: np.ndarray, size: int, advance: Advance
) -> np.ndarray:
    """K from triples of blocks of `size` rows, which threads work through."""
    n = len(rows)
    blocks = -(-len(rows) // size)
    workers = cores() + 1 if on_cpu() else 1  # one of them is always between two calls
    rows = pad_zeros(pad_zeros(rows, blocks * size), padded_width(rows.shape[1]), 1)
    rows = rows.reshape(blocks, size, -1)
    counts = pad_zeros(counts.astype(rows.dtype), blocks * size).reshape(blocks, size)
    squares = np.empty((blocks, blocks, size, size), rows.dtype)
    matrix = np.zeros((blocks, size, blocks, size), rows.dtype)
    distances = for_one_core(squared_distances, rows[0], rows[0])
    wedges = for_one_core(wedge_sums, *[squares[0, 0]] * 3, counts[0], counts[0], True)

    def measure(a: int) -> tuple[np.ndarray, np.ndarray]:
        for b in range(blocks):
            squares[a, b] = distances(rows[a], rows[b])
        equal = (squares[a] == 0).swapaxes(0, 1).reshape(size, -1)
        return np.einsum("ij,j->i", equal, counts.ravel()), equal.argmax(1)

    tied, firsts = map(np.array, zip(*in_threads(measure, range(blocks), workers), strict=True))

    def sums(triple: list[int]) -> list[np.ndarray]:
        a, b, c = triple
        sides = squares[a, b], squares[c, a], squares[c, b]
        return list(map(np.asarray, wedges(*sides, counts[a], counts[c], a == b == c)))

    triples = triples_of(blocks).tolist()
    for (a, b, c), (at_ab, at_cb) in zip(triples, in_threads(sums, triples, workers), strict=True):
        matrix[a, :, b] += at_ab
        matrix[c, :, b] += at_cb
        advance(1 / len(triples))

    def finish(a: int) -> None:
        for b in range(a + 1):
            arcsines = matrix[a, :, b] + matrix[b, :, a].T
            tile = sphere_shares(arcsines, squares[a, b] == 0, tied[a], tied[b], counts.sum())
            matrix[a, :, b] = tile
            matrix[b, :, a] = tile.T

    list(in_threads(finish, range(blocks), workers))
    whole = matrix.reshape(blocks * size, -1)[:n, :n]
    firsts = firsts.ravel()[:n]
    return whole if (firsts == np.arange(n)).all() else whole[np.ix_(firsts, firsts)]


class _OnALine(NamedTuple):
    """Lemma 1 for one variable, where the sphere is β = ±1: sums from below and from above."""

    ranks: Int[AnyArray, " m"]  # equal rows have the same
    counts: Float[AnyArray, " m"]  # of each rank

    def __call__(self, w: Float[Array, "m draws"]) -> Float[Array, "1 draws"]:
        ordered = jax.ops.segment_sum(w, self.ranks, len(self.counts))
        below = jnp.cumsum(ordered, axis=0)
        above = below[-1] - below + ordered
        return ((below**2 + above**2) * self.counts[:, None]).sum(0)[None] / 2


def _on_a_line(values: Float[AnyArray, " m"], counts: Float[AnyArray, " m"]) -> _OnALine:
    xp = values.__array_namespace__()
    ranks = xp.searchsorted(xp.sort(values), values)
    return _OnALine(ranks, group_sums(counts, ranks, len(values)))


HALF_SPACES = 4096
# One variable has no directions to sample, but only cuts.
_HALF_LINES = 256
# Keeps float32's rounding from parting the rows that are tied with a cut.
_SLACK = 1e-6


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


@dataclasses.dataclass(frozen=True)
class HalfSpaceKernel(DenseKernel):
    """Lemma 1: K[i, j] = Σ_r P(xᵢᵀβ ≤ x_rᵀβ and xⱼᵀβ ≤ x_rᵀβ), for β uniform on the sphere."""

    def rank(self, points: AnyArray) -> int | None:
        """One variable needs no matrix, but only its ranks."""
        return 0 if points.shape[1] == 1 else None

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> QuadraticForm:
        if rows.shape[1] > 1:
            return super().matrix(rows, counts, precision)
        line = _on_a_line(rows[:, 0].astype(np.dtype(precision)), counts)
        if isinstance(rows, np.ndarray):
            return _OnALine(*(pad_zeros(part, padded_size(len(rows))) for part in line))
        return line

    @float64_scope()
    def on_host(self, rows: np.ndarray, counts: np.ndarray, advance: Advance) -> np.ndarray:
        return _threaded_matrix(rows, counts, tile_size(), advance)

    def traced(self, rows: Array, counts: Array) -> Array:
        return differentiable_in_turn(_traced_matrix, rows, counts)

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        """The integral by simulation: 1(xᵀβ ≤ x_rᵀβ) for sampled β and r, and its complement.

        The directions come in orthogonal sets, and x_rᵀβ has evenly spread ranks among the
        landmarks. A tile's sums are in float32, whose rounding is far below the simulation's error.
        """
        generator = np.random.default_rng(0)
        count, d = landmarks.shape
        spaces = HALF_SPACES if d > 1 else _HALF_LINES
        frames = generator.normal(size=(-(-spaces // d), d, d))
        directions = np.linalg.qr(frames)[0].mT.reshape(-1, d)[:spaces]
        size = max(float(np.abs(landmarks).max()), TINY)
        along = np.sort(directions @ (landmarks / size).T, axis=1)
        ranks = (2 * generator.permutation(spaces) + 1) * (count - 1) // (2 * spaces)
        low, high = (along[np.arange(spaces), np.minimum(ranks + k, count - 1)] for k in (0, 1))
        cuts = (low + high) / 2 + _SLACK
        groups = max(spaces // (64 if on_cpu() else 1024), 1)
        grouped = directions.reshape(groups, -1, d).mT, cuts.reshape(groups, -1)
        fixed = jax.device_put([part.astype(np.float32) for part in grouped])

        def sums(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            sizes = np.abs(columns).max(1, keepdims=True).clip(TINY)
            single = (part.astype(np.float32) for part in (rows / size, columns / sizes))
            return np.column_stack(
                [columns.sum(1), sizes * np.asarray(_sums_below(*single, *fixed))]
            )

        def reduce(found: np.ndarray) -> np.ndarray:
            total = found[:, :1]
            below = found[:, 1:]
            return len(points) * (below**2 + (total - below) ** 2).mean(1, keepdims=True) / 2

        return LowRank(sums, reduce, spaces + 1, {"half_spaces": spaces})

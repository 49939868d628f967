"""Sums of angles: the cubic part of Lemma 1, written so that XLA fuses and vectorises it."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdpro.runtime.arrays import AnyArray

_COLUMNS_AT_ONCE = 16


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


def arcsin(value: Array) -> Array:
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


def _row(array: Array, number: Array) -> Array:
    # A plain subscript allows for negative numbers, and that check stops the vectorisation.
    return jax.lax.dynamic_index_in_dim(array, number, keepdims=False, allow_negative_indices=False)


def squared_distances(a: Float[Array, "i d"], b: Float[Array, "j d"]) -> Float[Array, "i j"]:
    """From differences, not inner products, so that equal rows are at exactly zero."""
    steps = -(-a.shape[1] // _COLUMNS_AT_ONCE)
    width = -(-a.shape[1] // steps)
    left, right = (jnp.pad(rows.T, ((0, steps * width - a.shape[1]), (0, 0))) for rows in (a, b))

    def add(step: Array, total: Array) -> Array:
        for k in range(width):
            total += (_row(left, step * width + k)[:, None] - _row(right, step * width + k)) ** 2
        return total

    left, right = jax.lax.optimization_barrier((left, right))
    return jax.lax.fori_loop(0, steps, add, jnp.zeros((len(a), len(b)), a.dtype))


def triples_of(blocks: int) -> Int[np.ndarray, "triples 3"]:
    """The blocks of rows (a, b, anchors) on which `wedge_sums` meets every triangle.

    Each triangle has its angles measured at two corners, and the third is what they leave of π.
    """
    a, b, c = grid = np.indices((blocks,) * 3).reshape(3, -1)
    return grid.T[(b == c) | ((a < b) & (a < c))]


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
    over_a, over_b = (jnp.where(side > 0, 1 / jnp.sqrt(2 * side), 0) for side in (to_a, to_b))
    # Equal rows get a cosine well past 1, since one rounded to just below it costs half the digits.
    between = jnp.where(between > 0, between, -to_a.max(0)[:, None])
    tables = jax.lax.optimization_barrier((to_a * over_a, to_b * over_b, over_a, over_b, counts))

    def add(total: Array, anchor: tuple[Array, ...]) -> tuple[Array, Array]:
        side_a, side_b, scale_a, scale_b, count = anchor
        cosine = (side_a[:, None] - between * scale_a[:, None]) * scale_b
        total += count * arcsin(cosine + scale_a[:, None] * side_b)
        return total, jnp.matmul(counts_a, total, precision="highest")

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
    xp, of_a = arcsines.__array_namespace__(), total + tied_a[:, None]
    return xp.where(equal, of_a / 2, arcsines / (2 * math.pi) + (of_a + tied_b) / 4)

"""Sums of angles: the cubic part of Lemma 1, written so that XLA fuses and vectorises it."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Anchors handled by one fused loop body. Anchor counts must be a multiple of it.
UNROLL = 4
_COLUMNS_AT_ONCE = 12


@functools.cache
def _coefficients(degree: int) -> tuple[float, ...]:
    """Least-squares polynomial for arccos(c) / sqrt(1 - c) on [0, 1], highest power first."""
    nodes = (1 + np.cos(np.pi * (np.arange(200) + 0.5) / 200)) / 2
    root = np.sqrt(1 - nodes)
    return tuple(np.polyfit(nodes, np.arccos(nodes) / root, degree, w=root + 0.05).tolist())


def arcsin(value: Array) -> Array:
    """Arc sine within 4e-10 in float64 and to rounding in float32; clips to [-1, 1].

    XLA's own is a scalar library call on CPUs, which also stops the fusion around it.
    """
    first, *rest = _coefficients(9 if value.dtype == jnp.float64 else 6)
    size = jnp.minimum(jnp.abs(value), 1)
    polynomial = jnp.full_like(size, first)
    for coefficient in rest:
        polynomial = polynomial * size + coefficient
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


class Wedges(NamedTuple):
    """Sums over anchors, each counted as often as it occurs."""

    arcsines: Float[Array, "i j"]  # of the cosine of the angle at the anchor
    tied_a: Float[Array, " i"]  # anchors equal to the row
    tied_b: Float[Array, " j"]


def add_wedges(
    sums: Wedges,
    a: Float[Array, "i d"],
    b: Float[Array, "j d"],
    between: Float[Array, "i j"],
    anchors: Float[Array, "r d"],
    counts: Float[Array, " r"],
) -> Wedges:
    """Add a block of anchors, given the squared distances `between` a and b.

    The cosine comes from the law of cosines, so the number of columns drops out of the cubic loop.
    Where an anchor equals a row, the cosine is taken as 0.
    """
    to_a, to_b = squared_distances(anchors, a), squared_distances(anchors, b)
    over_a, over_b = (jnp.where(side > 0, 1 / jnp.sqrt(2 * side), 0) for side in (to_a, to_b))
    tables = jax.lax.optimization_barrier((to_a * over_a, to_b * over_b, over_a, over_b, counts))

    def add(step: Array, total: Array) -> Array:
        for r in range(UNROLL):
            side_a, side_b, scale_a, scale_b, count = (_row(t, step * UNROLL + r) for t in tables)
            cosine = (side_a[:, None] - between * scale_a[:, None]) * scale_b
            total += count * arcsin(cosine + scale_a[:, None] * side_b)
        return total

    return Wedges(
        jax.lax.fori_loop(0, len(anchors) // UNROLL, add, sums.arcsines),
        sums.tied_a + jnp.matmul(counts, (to_a == 0).astype(a.dtype), precision="highest"),
        sums.tied_b + jnp.matmul(counts, (to_b == 0).astype(a.dtype), precision="highest"),
    )


def sphere_shares(sums: Wedges, between: Float[Array, "i j"], total: Array) -> Float[Array, "i j"]:
    """Σ_r A0[i, j, r] / 2π over anchors of `total` count.

    A0 is π less the angle at the anchor, that is π/2 + arcsin(cosine). Ties follow Lemma 1.
    """
    apart = sums.arcsines / (2 * math.pi) + (total + sums.tied_a[:, None] + sums.tied_b) / 4
    return jnp.where(between == 0, (total + sums.tied_a[:, None]) / 2, apart)

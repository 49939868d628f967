"""Sums of angles: the cubic part of Lemma 1, written so that XLA fuses and vectorises it."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Anchors handled by one fused loop body. Anchor counts must be a multiple of it.
UNROLL = 4


@functools.cache
def _coefficients(degree: int) -> tuple[float, ...]:
    """Least-squares polynomial for arccos(c) / sqrt(1 - c) on [0, 1], highest power first."""
    nodes = (1 + np.cos(np.pi * (np.arange(200) + 0.5) / 200)) / 2
    root = np.sqrt(1 - nodes)
    return tuple(np.polyfit(nodes, np.arccos(nodes) / root, degree, w=root + 0.05).tolist())


def arcsin(value: Array) -> Array:
    """Arc sine within 1e-10 in float64 and to rounding in float32; clips to [-1, 1].

    XLA's own is a scalar library call on CPUs, which also stops the fusion around it.
    """
    first, *rest = _coefficients(10 if value.dtype == jnp.float64 else 6)
    size = jnp.minimum(jnp.abs(value), 1)
    polynomial = jnp.full_like(size, first)
    for coefficient in rest:
        polynomial = polynomial * size + coefficient
    angle = math.pi / 2 - jnp.sqrt(1 - size) * polynomial
    return jnp.where(value < 0, -angle, angle)


def squared_distances(a: Float[Array, "i d"], b: Float[Array, "j d"]) -> Float[Array, "i j"]:
    """From differences, not inner products, so that equal rows are at exactly zero."""

    def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (columns[0][:, None] - columns[1]) ** 2, None

    return jax.lax.scan(add, jnp.zeros((len(a), len(b)), a.dtype), (a.T, b.T), unroll=5)[0]


def wedge_sums(
    a: Float[Array, "i d"],
    b: Float[Array, "j d"],
    anchors: Float[Array, "r d"],
    counts: Float[Array, " r"],
    between: Float[Array, "i j"],
) -> Float[Array, "i j"]:
    """Σ_r counts[r] · A0[i, j, r] / 2π, given the squared distances `between` a and b.

    A0 is π less the angle at the anchor, that is π/2 + arcsin(cosine). The cosine comes from the
    law of cosines, so the number of columns drops out of the cubic loop.
    """
    to_a, to_b = squared_distances(anchors, a), squared_distances(anchors, b)
    over_a, over_b = (jnp.where(side > 0, 1 / jnp.sqrt(2 * side), 0) for side in (to_a, to_b))

    def add(total: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        for r in range(UNROLL):
            side_a, side_b, scale_a, scale_b, count = (row[r] for row in rows)
            cosine = (side_a[:, None] + side_b - between) * scale_a[:, None] * scale_b
            total += count * arcsin(cosine)
        return total, None

    by_step = tuple(
        array.reshape(-1, UNROLL, *array.shape[1:]) for array in (to_a, to_b, over_a, over_b, counts)
    )
    angles = jax.lax.scan(add, jnp.zeros_like(between), by_step)[0]
    # An anchor equal to a row was given cosine 0 above, a quarter sphere; Lemma 1 gives it a half.
    tied_a, tied_b = (jnp.where(side == 0, counts[:, None], 0).sum(0) for side in (to_a, to_b))
    apart = angles / (2 * math.pi) + (counts.sum() + tied_a[:, None] + tied_b) / 4
    return jnp.where(between == 0, (counts.sum() + tied_a[:, None]) / 2, apart)

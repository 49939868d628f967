"""Kernels between two blocks of rows.

Each is a sum over a reference sample, so that it grows with n as Lemma 1's does and every
statistic is wᵀKw / n².
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdpro.core.angles import squared_distances
from jaxdpro.runtime.arrays import AnyArray

# The anchors of `Reference` come in whole blocks of at most this many.
ANCHOR_BLOCK = 128


class Reference(NamedTuple):
    """The sample that a kernel integrates over. Rows with count 0 are padding, and come last."""

    anchors: Float[AnyArray, "blocks rows d"]
    counts: Float[AnyArray, "blocks rows"]
    blocks: int  # how many are in use
    variance: Float[AnyArray, ""]  # summed over the columns


@dataclasses.dataclass(frozen=True)
class Projection:
    """Lemma 1: Σ_r P(aᵀβ ≤ x_rᵀβ and bᵀβ ≤ x_rᵀβ), for β uniform on the sphere.

    Its tiles share their angles, so it is computed whole, from `angles.py`.
    """


projection = Projection()
Tiled = Callable[[Float[Array, "i d"], Float[Array, "j d"], Reference], Float[Array, "i j"]]
Kernel = Tiled | Projection


def is_line(kernel: Kernel, points: AnyArray) -> bool:
    """Whether it is Lemma 1's on one variable, which needs no matrix."""
    return kernel == projection and points.shape[1] == 1


def indicator(a: Array, b: Array, reference: Reference) -> Array:
    """Stute (1997): Σ_r 1(a ≤ x_r) 1(b ≤ x_r), column by column."""
    anchors, counts = jnp.asarray(reference.anchors), jnp.asarray(reference.counts)

    def add(k: Array, total: Array) -> Array:
        left, right = ((rows[:, None] <= anchors[k]).all(-1).astype(a.dtype) for rows in (a, b))
        return total + jnp.matmul(left * counts[k], right.T, precision="highest")

    return jax.lax.fori_loop(0, reference.blocks, add, jnp.zeros((len(a), len(b)), a.dtype))


def gaussian(a: Array, b: Array, reference: Reference) -> Array:
    """n · exp(-|a - b|² / s), with s the mean squared distance between two rows."""
    return jnp.sum(reference.counts) * jnp.exp(-squared_distances(a, b) / (2 * reference.variance))


def energy(a: Array, b: Array, reference: Reference) -> Array:
    """n · (|a| + |b| - |a - b|) / 2 for centred rows: the kernel of the energy distance."""
    lengths = jnp.linalg.norm(a, axis=1)[:, None] + jnp.linalg.norm(b, axis=1)
    return jnp.sum(reference.counts) * (lengths - jnp.sqrt(squared_distances(a, b))) / 2


@dataclasses.dataclass(frozen=True)
class Pairwise:
    """n · function(a, b), for a function of two rows."""

    function: Callable[[Array, Array], Array]

    def __call__(self, a: Array, b: Array, reference: Reference) -> Array:
        left, right = a.astype(float), b.astype(float)  # it was traced in float64
        values = jax.vmap(lambda row: jax.vmap(lambda other: self.function(row, other))(right))(
            left
        )
        return jnp.sum(reference.counts) * values.reshape(len(a), len(b)).astype(a.dtype)


NAMED: dict[str, Kernel] = {
    "projection": projection,
    "gaussian": gaussian,
    "energy": energy,
    "indicator": indicator,
}


def reference_of(rows: AnyArray, counts: AnyArray, block: int, capacity: int = 0) -> Reference:
    """Cut rows into blocks of anchors, with room for `capacity` blocks."""
    xp = rows.__array_namespace__()
    blocks = -(-len(rows) // block)
    extra = max(blocks, capacity) * block - len(rows)
    shares = counts[:, None] / counts.sum()
    variance = (shares * (rows - (shares * rows).sum(0)) ** 2).sum()
    anchors = xp.pad(rows, ((0, extra), (0, 0))).reshape(-1, block, rows.shape[1])
    return Reference(anchors, xp.pad(counts, (0, extra)).reshape(-1, block), blocks, variance)

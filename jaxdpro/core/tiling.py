"""Assemble a symmetric kernel matrix from tiles of its lower triangle."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdpro._errors import InputError
from jaxdpro.core import kernels
from jaxdpro.core.angles import UNROLL
from jaxdpro.core.kernels import ANCHOR_BLOCK, Kernel, Reference, reference_of
from jaxdpro.core.machine import cores, in_threads
from jaxdpro.core.points import distinct_rows
from jaxdpro.core.runtime import on_cpu, pad_repeat, tuned_jit


def tile_size() -> int:
    """A CPU wants a tile that stays in its cache; an accelerator wants one that fills it."""
    return 128 if on_cpu() else 1024


def apply_kernel(kernel: Kernel, a: Array, b: Array, reference: Reference) -> Array:
    return kernel(a, b, reference)


_tile = tuned_jit(apply_kernel, static=("kernel",), one_core=True)


def kernel_matrix(
    kernel: Kernel,
    rows: np.ndarray,
    counts: np.ndarray,
    advance: Callable[[float], None] = lambda share: None,
) -> np.ndarray:
    """The kernel of distinct `rows` that occur `counts` times, one thread per core.

    The tile program has no shape that depends on the number of rows, so it compiles once.
    """
    size = tile_size()
    tiles = -(-len(rows) // size)
    blocks = pad_repeat(rows, tiles * size).reshape(tiles, size, -1)
    capacity = 1 << max((len(rows) // ANCHOR_BLOCK).bit_length(), 6)
    reference = reference_of(rows, counts.astype(rows.dtype), ANCHOR_BLOCK, capacity)
    reference = jax.device_put(reference)
    matrix = np.empty((tiles, size, tiles, size), rows.dtype)

    def fill(pair: tuple[int, int]) -> None:
        i, j = pair
        tile = np.asarray(_tile(kernel, blocks[i], blocks[j], reference))
        if i == j:
            tile = (tile + tile.T) / 2
        matrix[i, :, j], matrix[j, :, i] = tile, tile.T

    pairs = [(i, j) for i in range(tiles) for j in range(i + 1)]
    for _ in in_threads(fill, pairs, cores() if on_cpu() else 1):
        advance(1 / len(pairs))
    return matrix.reshape(tiles * size, -1)[: len(rows), : len(rows)]


def traced_kernel_matrix(
    kernel: Kernel, rows: Float[Array, "n d"], counts: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """The same matrix as one JAX program, for use under `jax.jit` and `jax.vmap`."""
    n = len(rows)
    small = on_cpu() and n <= 512
    # Large tiles have less overhead, but small ones waste less of a small matrix's upper triangle.
    tiles = -(-n // (64 if small else 2 * tile_size()))
    size = 8 * -(-n // (8 * tiles))
    anchors = UNROLL * -(-n // (UNROLL * -(-n // ANCHOR_BLOCK)))
    reference = reference_of(rows, counts, anchors)
    blocks = jnp.pad(rows, ((0, tiles * size - n), (0, 0))).reshape(tiles, size, -1)
    below, beside = np.tril_indices(tiles)
    lower = jax.lax.map(
        lambda pair: kernel(blocks[pair[0]], blocks[pair[1]], reference), (below, beside)
    )
    grid = jnp.zeros((tiles, tiles, size, size), rows.dtype).at[below, beside].set(lower)
    matrix = grid.transpose(0, 2, 1, 3).reshape(tiles * size, -1)[:n, :n]
    return jnp.tril(matrix) + jnp.tril(matrix, -1).T


def projection_kernel(x: Float[ArrayLike, "n d"]) -> Float[Array, "n n"]:
    """K[i, j] = Σ_r A0[i, j, r] / 2π: Lemma 1 of Sant'Anna and Song.

    The directions β are uniform on the sphere with total mass 1, so the lemma's constant in d is
    left out. `x` is used as given, not standardised, and the result has its dtype and device. A
    plain call runs on distinct rows and all cores; under `jax.jit` or `jax.vmap` it is one traced
    program on all rows.
    """
    rows = jnp.asarray(x)
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise InputError(f"x must have shape (n, d) or (n,), not {rows.shape}.")
    dtype = rows.dtype if rows.dtype in (jnp.float32, jnp.float64) else jnp.result_type(float)
    if isinstance(rows, jax.core.Tracer):
        rows = rows.reshape(len(rows), -1).astype(dtype)
        rows = jnp.ldexp(rows, -jnp.frexp(jnp.abs(rows).max())[1])
        return traced_kernel_matrix(kernels.projection, rows, jnp.ones(len(rows), dtype))
    values = np.asarray(rows, dtype).reshape(len(rows), -1)
    if not np.isfinite(values).all():
        raise InputError("x has NaN or infinite values.")
    # A common power of two changes no angle and no digit, and keeps squares from overflowing.
    distinct = distinct_rows(np.ldexp(values, -np.frexp(np.abs(values).max())[1]))
    matrix = kernel_matrix(kernels.projection, distinct.rows, distinct.counts)
    device = next(iter(rows.devices())) if rows.committed else None
    return jax.device_put(matrix.take(distinct.inverse, 0).take(distinct.inverse, 1), device)

"""Assemble a symmetric kernel matrix from tiles of its lower triangle."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdpro.core import kernels
from jaxdpro.core.kernels import ANCHOR_BLOCK, Kernel, Reference, Tiled, reference_of
from jaxdpro.core.schedules.triangles import projection_matrix, traced_projection_matrix
from jaxdpro.runtime.compiling import float64_scope, on_cpu, tuned_jit
from jaxdpro.runtime.machine import cores, in_threads
from jaxdpro.runtime.memory import device_share
from jaxdpro.runtime.padding import pad_repeat, pad_zeros, padded_width

# A tile's program holds about this many arrays of its size.
_TILES_HELD = 16


def tile_size() -> int:
    """A CPU wants a tile that stays in its cache; an accelerator wants one that fills it."""
    if on_cpu():
        return 128
    side = int((device_share() / (8 * _TILES_HELD)) ** 0.5)
    return int(np.clip(1 << max(side, 1).bit_length() - 1, 128, 1024))


def _apply(kernel: Tiled, a: Array, b: Array, reference: Reference) -> Array:
    return kernel(a, b, reference)


kernel_between = tuned_jit(_apply, static=("kernel",))
_tile = tuned_jit(_apply, static=("kernel",), one_core=True)


@float64_scope()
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
    if isinstance(kernel, kernels.Projection):
        return projection_matrix(rows, counts, size, advance)
    if kernel in (kernels.gaussian, kernels.energy):
        rows = pad_zeros(rows, padded_width(rows.shape[1]), 1)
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
    if isinstance(kernel, kernels.Projection):
        return traced_projection_matrix(rows, counts)
    n = len(rows)
    small = on_cpu() and n <= 512
    # Large tiles have less overhead, but small ones waste less of a small matrix's upper triangle.
    tiles = -(-n // (64 if small else 2 * tile_size()))
    size = 8 * -(-n // (8 * tiles))
    anchors = -(-n // -(-n // ANCHOR_BLOCK))
    reference = reference_of(rows, counts, anchors)
    blocks = jnp.pad(rows, ((0, tiles * size - n), (0, 0))).reshape(tiles, size, -1)
    below, beside = np.tril_indices(tiles)
    lower = jax.lax.map(
        lambda pair: kernel(blocks[pair[0]], blocks[pair[1]], reference), (below, beside)
    )
    grid = jnp.zeros((tiles, tiles, size, size), rows.dtype).at[below, beside].set(lower)
    matrix = grid.transpose(0, 2, 1, 3).reshape(tiles * size, -1)[:n, :n]
    return jnp.tril(matrix) + jnp.tril(matrix, -1).T

"""Assemble Lemma 1's kernel from triples of blocks of rows: by threads, or as one program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdpro.core.angles import sphere_shares, squared_distances, triples_of, wedge_sums
from jaxdpro.runtime.compiling import for_one_core, on_cpu
from jaxdpro.runtime.linalg import one_at_a_time
from jaxdpro.runtime.machine import cores, in_threads
from jaxdpro.runtime.padding import pad_zeros, padded_width

# On a CPU a step's overhead is worth about this many more rows in its block.
_STEP_COST = 45


def projection_matrix(
    rows: np.ndarray, counts: np.ndarray, size: int, advance: Callable[[float], None]
) -> np.ndarray:
    """For `rows` that occur `counts` times, in blocks of `size`. No program's shape has n in it."""
    n, blocks = len(rows), -(-len(rows) // size)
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
            matrix[a, :, b], matrix[b, :, a] = tile, tile.T

    list(in_threads(finish, range(blocks), workers))
    whole, firsts = matrix.reshape(blocks * size, -1)[:n, :n], firsts.ravel()[:n]
    return whole if (firsts == np.arange(n)).all() else whole[np.ix_(firsts, firsts)]


def _traced_block(n: int) -> int:
    """Small blocks waste least, and large ones take fewer steps and can be shared between cores."""
    if n > 1024 or not on_cpu():
        return 8 * -(-n // (8 * -(-n // (256 if on_cpu() else 1024))))

    def cost(size: int) -> int:
        return len(triples_of(-(-n // size))) * size**2 * (size + _STEP_COST)

    return min(range(min(4 * -(-n // 4), 40), 132, 4), key=cost)


@one_at_a_time
def traced_projection_matrix(
    rows: Float[Array, "n d"], counts: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """The same matrix as one JAX program, for use under `jax.jit` and `jax.vmap`."""
    n, size = len(rows), _traced_block(len(rows))
    blocks = -(-n // size)
    padded = jnp.pad(rows, ((0, blocks * size - n), (0, 0)))
    whole = squared_distances(padded, padded)
    squares = whole.reshape(blocks, size, blocks, size).swapaxes(1, 2)
    by_block = jnp.pad(counts, (0, blocks * size - n)).reshape(blocks, size)

    def add(sums: Array, triple: Array) -> tuple[Array, None]:
        a, b, c = triple
        sides = squares[a, b], squares[c, a], squares[c, b]
        at_ab, at_cb = wedge_sums(*sides, by_block[a], by_block[c], (a == b) & (b == c))
        sums = sums.at[a, b].set(sums[a, b] + at_ab)
        return sums.at[c, b].set(sums[c, b] + at_cb), None

    sums = jax.lax.scan(add, jnp.zeros_like(squares), jnp.asarray(triples_of(blocks), "int32"))[0]
    sums, equal = sums.swapaxes(1, 2).reshape(whole.shape)[:n, :n], whole[:n, :n] == 0
    tied = jnp.matmul(equal.astype(counts.dtype), counts, precision="highest")
    matrix = sphere_shares(sums + sums.T, equal, tied, tied, counts.sum())
    # Equal rows must have the very same entries, or rounding would pass for something to test.
    firsts = equal.argmax(1)
    return jnp.asarray(matrix)[firsts].T[firsts]

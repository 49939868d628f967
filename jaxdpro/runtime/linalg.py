"""Matrix decompositions that run on the host for NumPy arrays, and are safe under `jax.vmap`.

On a CPU, jaxlib spreads a batch of decompositions over XLA's thread pool and waits for them. When
every thread of the pool waits like that, the process hangs. So a batch runs one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdpro.runtime.arrays import AnyArray, namespace_of, product, row_blocks
from jaxdpro.runtime.devices import on_cpu


def one_at_a_time(
    function: Callable[..., Any], always: bool = False, **keywords: Any
) -> Callable[..., Any]:
    """The function, which `jax.vmap` turns into a loop on a CPU, or `always`."""

    def call(*matrices: Any) -> Any:
        return function(*matrices, **keywords)

    sequential = jax.custom_batching.sequential_vmap(call)
    return functools.wraps(function)(
        lambda *matrices: (sequential if always or on_cpu() else call)(*matrices)
    )


def _decomposition(
    name: str, in_jax: Callable[..., Any] | None = None, **keywords: Any
) -> Callable[..., Any]:
    """NumPy's for NumPy arrays, which compiles nothing. As in JAX, NaN in gives NaN out."""
    traced = one_at_a_time(in_jax or functools.partial(getattr(jnp.linalg, name), **keywords))
    on_host = functools.partial(getattr(np.linalg, name), **keywords)

    def call(*matrices: Any) -> Any:
        if not all(isinstance(matrix, np.ndarray) for matrix in matrices):
            return traced(*matrices)
        if all(np.isfinite(matrix).all() for matrix in matrices):
            return on_host(*matrices)
        stand_ins = (np.eye(*matrix.shape[-2:]) + np.zeros(matrix.shape) for matrix in matrices)
        found = on_host(*stand_ins)
        return jax.tree.map(lambda part: part * np.nan, found)

    return call


def _r_alone(matrix: jax.Array) -> jax.Array:
    """The R of a QR. JAX's own `mode="r"` also forms Q, and leaves it to the compiler to drop."""
    reflectors = jnp.linalg.qr(matrix, mode="raw")[0].mT
    return jnp.triu(reflectors[..., : min(matrix.shape[-2:]), :])


svd = _decomposition("svd", full_matrices=False)
triangular_factor = _decomposition("qr", _r_alone, mode="r")
eigh = _decomposition("eigh")
solve = _decomposition("solve")


_TALL = 2**15
# Up to this condition number, one pass leaves a basis orthonormal to twelve digits.
_WELL_CONDITIONED = 1e4


def _cutoff(array: AnyArray) -> float:
    """Relative size below which a singular value is rounding noise."""
    return float(jnp.finfo(array.dtype).eps) ** (2 / 3)


def column_norms(columns: Float[AnyArray, "... n p"]) -> Float[Any, "... p"]:
    """Lengths to divide by: 1 for a column of zeros."""
    xp = columns.__array_namespace__()
    norms = xp.sqrt(xp.einsum("...np,...np->...p", columns, columns))
    return xp.where(norms > 0, norms, 1)


def singular_axes(columns: Float[AnyArray, "n p"]) -> tuple[Any, Any]:
    """The singular values and the right singular vectors, from the columns' triangular factor.

    For CUDA, JAX would give the SVD of up to 32 columns an n × n left factor, for every data set.
    """
    return svd(triangular_factor(columns))[1:]


def _left_vectors(columns: Float[AnyArray, "n p"], least: Callable[[Any], Any]) -> Any:
    """The left singular vectors, with zeros for those whose value is not above `least(values)`."""
    if isinstance(columns, np.ndarray) or on_cpu():  # LAPACK begins with a QR by itself
        basis, values, _ = svd(columns)
        return basis * (values > least(values))
    # A QR's own Q is formed for one data set at a time on a GPU, so the basis comes from R alone.
    values, directions = singular_axes(columns)
    is_kept = values > least(values)
    basis = product(columns, directions.T / jnp.where(is_kept, values, jnp.inf))
    # Ill-conditioned columns leave it a little skew. Each Newton–Schulz step squares that error.
    for _ in range(2):
        basis = 1.5 * basis - 0.5 * product(basis, product(basis.T, basis))
    return basis


def _tall_basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis by tall-skinny QR, which needs no second copy of the columns."""
    for _ in range(2):  # the second time restores what ill-conditioned columns lose
        factors = [triangular_factor(columns[at]) for at in row_blocks(len(columns))]
        norms = column_norms(square := triangular_factor(np.vstack(factors)))
        _, values, directions = svd(square / norms)
        kept = np.where(values <= _cutoff(columns) * values[0], np.inf, values)
        columns = columns @ (directions.T / kept / norms[:, None])
        if values[0] < _WELL_CONDITIONED * kept.min():
            break
    return columns


def orthonormal_basis(columns: Float[AnyArray, "n p"], negligible: float | None = None) -> Any:
    """An orthonormal basis of the columns' span, filled up with columns of zeros.

    By default the columns' units do not matter, and only rounding error is left out. With
    `negligible` they are taken as they are, and a direction shorter than that is left out.
    """
    if not columns.size:
        return columns
    if negligible is not None:
        return _left_vectors(columns, lambda values: negligible)
    if isinstance(columns, np.ndarray) and len(columns) > _TALL:
        return _tall_basis(columns)
    return _left_vectors(columns / column_norms(columns), lambda v: _cutoff(columns) * v[0])


def reduced_basis(columns: np.ndarray, negligible: float | None = None) -> np.ndarray:
    """The `orthonormal_basis` without its columns of zeros, so that its width is the rank."""
    basis = orthonormal_basis(columns, negligible)
    return basis[:, basis.any(0)]


def pseudo_inverse(matrix: Float[AnyArray, "p p"]) -> Float[AnyArray, "p p"]:
    left, values, right = svd(matrix)
    kept = namespace_of(matrix).where(values > _cutoff(matrix) * values[0], values, np.inf)
    return product(right.T / kept, left.T)

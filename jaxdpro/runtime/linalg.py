"""Matrix decompositions that run on the host for NumPy arrays, and are safe under `jax.vmap`.

On a CPU, jaxlib spreads a batch of decompositions over XLA's thread pool and waits for them. When
every thread of the pool waits like that, the process hangs. So a batch runs one matrix at a time.

A decomposition has no derivative here, since that is NaN at repeated or zero values. What is built
from one has its own: a basis, and an inverse.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdpro.runtime.arrays import AnyArray, namespace_of, product, ratio, row_blocks
from jaxdpro.runtime.derivatives import hoisted, root
from jaxdpro.runtime.devices import on_cpu


def one_at_a_time(function: Callable[..., Any], always: bool = False) -> Callable[..., Any]:
    """The function, which `jax.vmap` turns into a loop on a CPU, or `always`."""
    sequential = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: (sequential if always or on_cpu() else function)(*arrays)


def differentiable_in_turn(function: Callable[..., Any], *arrays: Any) -> Any:
    """`one_at_a_time(function)(*arrays)`, with the function's own derivative."""
    closed, constants = hoisted(function, *arrays)
    wrapped = jax.custom_jvp(one_at_a_time(closed))
    wrapped.defjvp(functools.partial(jax.jvp, closed))
    return wrapped(constants, *arrays)


def _decomposition(
    name: str, in_jax: Callable[..., Any] | None = None, **keywords: Any
) -> Callable[..., Any]:
    """NumPy's for NumPy arrays, which compiles nothing. As in JAX, NaN in gives NaN out."""
    traced = one_at_a_time(in_jax or functools.partial(getattr(jnp.linalg, name), **keywords))
    on_host = functools.partial(getattr(np.linalg, name), **keywords)

    def call(*matrices: Any) -> Any:
        if not all(isinstance(matrix, np.ndarray) for matrix in matrices):
            return traced(*jax.lax.stop_gradient(matrices))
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
        square = triangular_factor(np.vstack(factors))
        norms = column_norms(square)
        _, values, directions = svd(square / norms)
        kept = np.where(values <= _cutoff(columns) * values[0], np.inf, values)
        columns = columns @ (directions.T / kept / norms[:, None])
        if values[0] < _WELL_CONDITIONED * kept.min():
            break
    return columns


@jax.custom_jvp
def _as_basis_of(columns: Float[AnyArray, "n p"], basis: Float[AnyArray, "n p"]) -> Any:
    """The `basis`, which moves with the columns' span and does not turn within it."""
    return basis


@_as_basis_of.defjvp
def _move_basis(at: tuple[Any, Any], along: tuple[Any, Any]) -> tuple[Any, Any]:
    columns = at[0]
    basis = _as_basis_of(*at)
    sizes = column_norms(jax.lax.stop_gradient(columns))
    moved = along[0] / sizes @ pseudo_inverse(basis.T @ columns / sizes)
    return basis, moved - basis @ (basis.T @ moved)


def orthonormal_basis(columns: Float[AnyArray, "n p"], negligible: float | None = None) -> Any:
    """An orthonormal basis of the columns' span, filled up with columns of zeros.

    By default the columns' units do not matter, and only rounding error is left out. With
    `negligible` they are taken as they are, and a direction shorter than that is left out.
    """
    if not columns.size:
        return columns
    on_host = isinstance(columns, np.ndarray)
    values = columns if on_host else jax.lax.stop_gradient(columns)
    if negligible is not None:
        basis = _left_vectors(values, lambda sizes: negligible)
    elif on_host and len(columns) > _TALL:
        basis = _tall_basis(np.asarray(values))
    else:
        basis = _left_vectors(values / column_norms(values), lambda v: _cutoff(values) * v[0])
    return basis if on_host else _as_basis_of(columns, basis)


def reduced_basis(columns: np.ndarray, negligible: float | None = None) -> np.ndarray:
    """The `orthonormal_basis` without its columns of zeros, so that its width is the rank."""
    basis = orthonormal_basis(columns, negligible)
    return basis[:, basis.any(0)]


@jax.custom_jvp
def as_inverse_of(matrix: Float[AnyArray, "p p"], inverse: Float[AnyArray, "p p"]) -> Any:
    """The `inverse`, which moves with the matrix on the directions that it inverts."""
    return inverse


@as_inverse_of.defjvp
def _move_inverse(at: tuple[Any, Any], along: tuple[Any, Any]) -> tuple[Any, Any]:
    inverse = as_inverse_of(*at)
    return inverse, -inverse @ along[0] @ inverse


@jax.custom_jvp
def _as_inverse_root_of(matrix: Float[AnyArray, "p p"], found: Float[AnyArray, "p p"]) -> Any:
    """The root R that was `found`, which moves so that RᵀR stays the matrix's inverse."""
    return found


@_as_inverse_root_of.defjvp
def _move_root(at: tuple[Any, Any], along: tuple[Any, Any]) -> tuple[Any, Any]:
    found = _as_inverse_root_of(*at)
    return found, -found @ along[0] @ found.T @ found / 2


def inverse_root(matrix: Float[AnyArray, "p p"], negligible: float) -> tuple[Any, Any]:
    """R, with RᵀR an inverse of a covariance matrix; and its rank.

    A direction is left out if its eigenvalue in the correlation matrix is `negligible`.
    """
    xp = namespace_of(matrix)
    sizes = root(xp.diag(matrix))
    values, vectors = eigh(xp.nan_to_num(ratio(matrix, xp.outer(sizes, sizes))))
    counts = values > negligible
    found = ratio(vectors.T, sizes) / xp.sqrt(xp.where(counts, values, np.inf))[:, None]
    return found if xp is np else _as_inverse_root_of(matrix, found), counts.sum()


def pseudo_inverse(matrix: Float[AnyArray, "p p"]) -> Float[AnyArray, "p p"]:
    left, values, right = svd(matrix)
    kept = namespace_of(matrix).where(values > _cutoff(matrix) * values[0], values, np.inf)
    inverse = product(right.T / kept, left.T)
    return inverse if isinstance(matrix, np.ndarray) else as_inverse_of(matrix, inverse)

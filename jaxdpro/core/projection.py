"""The rank-safe projection M = I - G (HᵀG)⁺ Hᵀ, with fixed shapes so that it jits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdpro.core import linalg


class Projection(NamedTuple):
    """M = I - left @ right.T, for one equation or a stack of them."""

    left: Any  # (n, p), or (equations, n, p)
    right: Any


def _cutoff(array: Array) -> float:
    """Relative size below which a singular value is rounding noise."""
    return float(jnp.finfo(array.dtype).eps) ** (2 / 3)


def column_norms(columns: Float[Array, "n p"]) -> Float[Array, " p"]:
    """Lengths to divide by: 1 for a column of zeros."""
    norms = jnp.linalg.norm(columns, axis=0)
    return jnp.where(norms > 0, norms, 1)


def orthonormal_basis(columns: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """A basis of the columns' span, whatever their units, filled up with columns of zeros."""
    basis, values, _ = linalg.svd(columns / column_norms(columns))
    return basis * (values > _cutoff(columns) * values[0])


def _pseudo_inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    left, values, right = linalg.svd(matrix)
    kept = jnp.where(values > _cutoff(matrix) * values[0], values, jnp.inf)
    return jnp.matmul(right.T / kept, left.T, precision="highest")


def _without_noise(scores: Float[Array, "equations n p"]) -> Float[Array, "equations n p"]:
    """Zero a column that is rounding error beside the same parameter's other equations."""
    norms = jnp.linalg.norm(scores, axis=1, keepdims=True)
    return scores * (norms > 10 * jnp.finfo(scores.dtype).eps * norms.max(0))


def make_projection(
    scores: Float[Array, "equations n p"],
    instruments: Float[Array, "equations n p"] | None = None,
    *,
    same_units: bool = False,
) -> Projection:
    """M for scores G and instruments H. Without H it is the paper's least-squares projection.

    With `same_units`, the equations can be compared to tell a small score from a zero one.
    """

    def bases(columns: Array) -> Array:
        return jax.vmap(orthonormal_basis)(_without_noise(columns) if same_units else columns)

    left = bases(scores)
    if instruments is None:
        return Projection(left, left)
    right = bases(instruments)
    inverse = jax.vmap(_pseudo_inverse)(jnp.matmul(right.mT, left, precision="highest"))
    return Projection(jnp.matmul(left, inverse, precision="highest"), right)


def coordinates(projection: Projection, marks: Float[Array, "n draws"]) -> Float[Array, "p draws"]:
    """How much of each score is in each column of `marks`. It adds up over blocks of rows."""
    return jnp.matmul(projection.right.T, marks, precision="highest")


def project_out(
    projection: Projection, marks: Float[Array, "n draws"], amounts: Float[Array, "p draws"]
) -> Float[Array, "n draws"]:
    """M @ marks, given their `coordinates`."""
    return marks - jnp.matmul(projection.left, amounts, precision="highest")

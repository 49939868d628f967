"""The projection M = I - G (HᵀG)⁺ Hᵀ off the scores, safe at any rank and with fixed shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, each, product, row_blocks

_TALL = 2**15
# Up to this condition number, one pass leaves a basis orthonormal to twelve digits.
_WELL_CONDITIONED = 1e4


class Projection(NamedTuple):
    """M = I - left @ right.T, for each equation."""

    left: Float[AnyArray, "equations n p"]
    right: Float[AnyArray, "equations n p"]


def _cutoff(array: AnyArray) -> float:
    """Relative size below which a singular value is rounding noise."""
    return float(jnp.finfo(array.dtype).eps) ** (2 / 3)


def column_norms(columns: Float[AnyArray, "... n p"]) -> Float[Any, "... p"]:
    """Lengths to divide by: 1 for a column of zeros."""
    xp = columns.__array_namespace__()
    norms = xp.sqrt(xp.einsum("...np,...np->...p", columns, columns))
    return xp.where(norms > 0, norms, 1)


def _tall_basis(columns: np.ndarray) -> np.ndarray:
    """The same a block of rows at a time, which stays in the cache and needs no second copy."""
    for _ in range(2):  # the second time restores what ill-conditioned columns lose
        factors = [linalg.triangular_factor(columns[at]) for at in row_blocks(len(columns))]
        norms = column_norms(square := linalg.triangular_factor(np.vstack(factors)))
        _, values, directions = linalg.svd(square / norms)
        kept = np.where(values <= _cutoff(columns) * values[0], np.inf, values)
        columns = columns @ (directions.T / kept / norms[:, None])
        if values[0] < _WELL_CONDITIONED * kept.min():
            break
    return columns


def orthonormal_basis(columns: Float[AnyArray, "n p"]) -> Float[Any, "n p"]:
    """A basis of the columns' span, whatever their units, filled up with columns of zeros."""
    if not columns.size:
        return columns
    if isinstance(columns, np.ndarray) and len(columns) > _TALL:
        return _tall_basis(columns)
    basis, values, _ = linalg.svd(columns / column_norms(columns))
    return basis * (values > _cutoff(columns) * values[0])


def _pseudo_inverse(matrix: Float[AnyArray, "p p"]) -> Float[AnyArray, "p p"]:
    left, values, right = linalg.svd(matrix)
    kept = matrix.__array_namespace__().where(values > _cutoff(matrix) * values[0], values, np.inf)
    return product(right.T / kept, left.T)


def without_noise(scores: Float[AnyArray, "equations n p"]) -> Float[AnyArray, "equations n p"]:
    """Zero a column that is rounding error beside the same parameter's other equations.

    Scaled to unit length it would pass for a score. The equations must have the same units.
    """
    xp = scores.__array_namespace__()
    norms = xp.linalg.norm(scores, axis=1, keepdims=True)
    return scores * (norms > 10 * xp.finfo(scores.dtype).eps * norms.max(0))


def make_projection(
    scores: Float[AnyArray, "equations n p"],
    instruments: Float[AnyArray, "equations n p"] | None = None,
    joint: bool = False,
) -> Projection:
    """M for scores G and instruments H. Without H it is the paper's least-squares projection.

    The `joint` one is that of the equations stacked into one, cut up again.
    """
    if joint:
        stacked = (1, scores.shape[0] * scores.shape[1], scores.shape[2])
        whole = make_projection(*jax.tree.map(lambda a: a.reshape(stacked), (scores, instruments)))
        return Projection(*(part.reshape(scores.shape) for part in whole))
    left = each(orthonormal_basis, scores)
    if instruments is None or not scores.size:
        return Projection(left, left)
    right = each(orthonormal_basis, instruments)
    return Projection(product(left, each(_pseudo_inverse, product(right.mT, left))), right)

"""Quadratic forms wᵀKw. Each maps columns of marks to one row of values per statistic."""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class MatrixForm(NamedTuple):
    """A symmetric K, held as row panels of its lower triangle, which saves 3/8 of the work."""

    panels: tuple[Any, ...]

    def __call__(self, marks: Float[Array, "m draws"]) -> Float[Array, "1 draws"]:
        total = jnp.zeros(marks.shape[1], marks.dtype)
        for panel in self.panels:
            height, end = panel.shape
            used = marks[:end].astype(panel.dtype)
            total += (marks[end - height : end] * jnp.matmul(panel, used, precision="highest")).sum(
                0
            )
        return total[None]


def matrix_form(matrix: Any) -> MatrixForm:
    """Cut a symmetric NumPy or JAX matrix into panels, doubling what lies off their diagonal."""
    xp = matrix.__array_namespace__()
    count = 4 if len(matrix) >= 1024 else 1
    edges = [len(matrix) * k // count for k in range(count + 1)]
    return MatrixForm(
        tuple(
            xp.concatenate([2 * matrix[top:end, :top], matrix[top:end, top:end]], axis=1)
            for top, end in pairwise(edges)
        )
    )


class LineForm(NamedTuple):
    """Lemma 1 for one variable, where the sphere is β = ±1: sums from below and from above."""

    ranks: Any  # of each row among the distinct values
    counts: Any  # of each rank

    def __call__(self, marks: Float[Array, "m draws"]) -> Float[Array, "1 draws"]:
        ordered = jax.ops.segment_sum(marks, self.ranks, len(self.counts))
        below = jnp.cumsum(ordered, axis=0)
        above = below[-1] - below + ordered
        return (self.counts[:, None] * (below**2 + above**2)).sum(0)[None] / 2


class FeatureForm(NamedTuple):
    """Many low-rank kernels at once: statistic s is Σ_k (features[s, k] · w)²."""

    features: Any  # (statistics, k, m)

    def __call__(self, marks: Float[Array, "m draws"]) -> Float[Array, "statistics draws"]:
        return (jnp.matmul(self.features, marks, precision="highest") ** 2).sum(1)


class Forms(NamedTuple):
    """Forms on the distinct rows. Summing the marks of equal rows first is exact."""

    parts: tuple[MatrixForm | LineForm | FeatureForm, ...]
    inverse: Any = None  # each row's distinct row; None where rows are not pooled
    counts: Any = None  # of each distinct row

    def __call__(self, marks: Float[Array, "n draws"]) -> Float[Array, "statistics draws"]:
        if self.inverse is not None:
            marks = jax.ops.segment_sum(marks, self.inverse, len(self.counts))
        return jnp.concatenate([part(marks) for part in self.parts])

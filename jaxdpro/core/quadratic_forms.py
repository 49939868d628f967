"""Ways to hold a kernel K. Each maps columns w of residuals to wᵀKw, a row for each statistic."""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdpro.runtime.arrays import AnyArray, column_sums, group_sums


class KernelMatrix(NamedTuple):
    """A symmetric K, held as row panels of its lower triangle, to save nearly half the work."""

    panels: tuple[Float[AnyArray, "rows columns"], ...]

    def __call__(self, w: Float[Array, "m draws"]) -> Float[Array, "1 draws"]:
        total = jnp.zeros(w.shape[1], w.dtype)
        for panel in self.panels:
            height, end = panel.shape
            product = jnp.matmul(panel, w[:end].astype(panel.dtype), precision="highest")
            total += column_sums(w[end - height : end] * product)
        return total[None]


def in_panels(matrix: Float[AnyArray, "m m"]) -> KernelMatrix:
    """Cut a symmetric matrix into panels, doubling what lies off their diagonal."""
    xp = matrix.__array_namespace__()
    count = 1 if len(matrix) < 1024 else 4 if len(matrix) < 1792 else 8
    edges = [len(matrix) * k // count for k in range(count + 1)]
    return KernelMatrix(
        tuple(
            xp.concatenate([2 * matrix[top:end, :top], matrix[top:end, top:end]], axis=1)
            for top, end in pairwise(edges)
        )
    )


class LineKernel(NamedTuple):
    """Lemma 1 for one variable, where the sphere is β = ±1: sums from below and from above."""

    ranks: Int[AnyArray, " m"]  # equal rows have the same
    counts: Float[AnyArray, " m"]  # of each rank

    def __call__(self, w: Float[Array, "m draws"]) -> Float[Array, "1 draws"]:
        ordered = jax.ops.segment_sum(w, self.ranks, len(self.counts))
        below = jnp.cumsum(ordered, axis=0)
        above = below[-1] - below + ordered
        return ((below**2 + above**2) * self.counts[:, None]).sum(0)[None] / 2


def on_a_line(values: Float[AnyArray, " m"], counts: Float[AnyArray, " m"]) -> LineKernel:
    xp = values.__array_namespace__()
    ranks = xp.searchsorted(xp.sort(values), values)
    return LineKernel(ranks, group_sums(counts, ranks, len(values)))


class FeatureKernels(NamedTuple):
    """Many low-rank kernels at once: statistic s is Σ_k (features[s, k] · w)²."""

    features: Float[AnyArray, "statistics k m"]

    def __call__(self, w: Float[Array, "m draws"]) -> Float[Array, "statistics draws"]:
        sums = jnp.matmul(self.features.reshape(-1, len(w)), w, precision="highest")
        return (sums**2).reshape(*self.features.shape[:2], -1).sum(1)


class Pooling(NamedTuple):
    """Kernels are held on the distinct rows. Summing the residuals of equal rows first is exact."""

    inverse: Int[AnyArray, " n"]  # each row's distinct row
    counts: Int[AnyArray, " m"]  # of each distinct row

    def totals(self, w: Float[Array, "n draws"]) -> Float[Array, "m draws"]:
        return jax.ops.segment_sum(w, self.inverse, len(self.counts))


Form = KernelMatrix | LineKernel | FeatureKernels

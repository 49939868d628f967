"""A kernel of half-spaces, like the paper's, whose cost is only quadratic in n."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxdpro.core.kernels.base import squared_distances
from jaxdpro.core.kernels.half_spaces import arcsin
from jaxdpro.core.kernels.pairwise import PairwiseKernel, Reference
from jaxdpro.runtime.derivatives import root


@dataclasses.dataclass(frozen=True)
class ArcsineKernel(PairwiseKernel):
    """n · (1/4 + arcsin(zᵢᵀzⱼ) / 2π), where z is (1, x / √d) scaled to length 1.

    That is n times the chance that both rows lie in a half-space whose direction and cut are drawn
    from a normal law. Lemma 1 takes its cuts from the data, which costs it a sum over a third row.
    """

    ignores_zero_columns = True

    def between(self, a: Array, b: Array, reference: Reference) -> Array:
        def on_the_sphere(x: Array) -> Array:
            z = jnp.pad(x / jnp.sqrt(reference.dimension), ((0, 0), (1, 0)), constant_values=1)
            return z / jnp.linalg.norm(z, axis=1, keepdims=True)

        # The angle is taken from the chord. From the cosine, close rows would lose half the digits.
        chords = root(squared_distances(on_the_sphere(a), on_the_sphere(b)))
        return reference.n * (0.5 - arcsin(chords / 2) / math.pi)

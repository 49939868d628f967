"""A model and a sample, seen as functions of one flat parameter vector."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxdpro.models.bound import BoundModel
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.runtime.arrays import TINY, AnyArray
from jaxdpro.runtime.padding import pad_repeat, pad_zeros, padded_size

_BLOCK = 512
_LONG, _LONG_BLOCK = 2**16, 4096


class Sample(NamedTuple):
    """The rows that a model is fitted on. Those of weight zero are padding."""

    y: PyTree
    x: Float[AnyArray, "n d"]
    weights: Float[AnyArray, " n"]
    units: Int[AnyArray, " n"]  # each row's cluster, or its own number


def padded_sample(
    y: PyTree, x: AnyArray, weights: AnyArray, clusters: np.ndarray | None = None
) -> Sample:
    size = padded_size(len(x))
    y, x = jax.tree.map(lambda leaf: pad_repeat(leaf, size), (y, x))
    units = np.arange(size) if clusters is None else pad_zeros(clusters, size)
    return Sample(y, x, pad_zeros(np.asarray(weights), size), units)


class WeightedRows:
    """A sample's shares and θ's structure, inside a traced program."""

    def __init__(self, template: PyTree, sample: Sample) -> None:
        self.sample = sample
        self.unravel = ravel_pytree(template)[1]
        self.present = jnp.asarray(sample.weights) > 0
        self.n = self.present.sum()
        self.shares = jnp.asarray(sample.weights) / sample.weights.sum()


class Problem(WeightedRows):
    """The same with a model."""

    def __init__(self, model: BoundModel, template: PyTree, sample: Sample) -> None:
        super().__init__(template, sample)
        self.model = model

    def by_row(self, function: Callable[..., Any] | None, theta: Array) -> Any:
        """A function of (θ, y, x) on every row; None if the model has no such function."""
        if function is None:
            return None
        return jax.vmap(function, (None, 0, 0))(self.unravel(theta), self.sample.y, self.sample.x)

    def of_x(self, function: Callable[..., Any] | None, theta: Array) -> Any:
        """The same for a function of (θ, x)."""
        if function is None:
            return None
        return jax.vmap(function, (None, 0))(self.unravel(theta), self.sample.x)

    def residuals(self, theta: Array) -> Float[Array, "n equations"]:
        return self.by_row(self.model.residuals, theta)

    def transforms(self, theta: Array) -> Transforms | None:
        """A distribution's, a block of rows at a time, since each row's search is wide."""
        if (distribution := self.model.distribution) is None:
            return None
        rows, parameters = (self.sample.y, self.sample.x), self.unravel(theta)
        if len(self.sample.x) <= 2 * _BLOCK:
            return self.by_row(distribution.transforms, theta)
        return jax.lax.map(
            lambda row: distribution.transforms(parameters, *row), rows, batch_size=_BLOCK
        )

    def jacobian(self, theta: Array) -> Float[Array, "n equations p"]:
        return jax.jacfwd(self.residuals)(theta)

    @property
    def is_long(self) -> bool:
        return len(self.shares) > _LONG

    def in_blocks(self, function: Callable[["Problem"], Array]) -> Array:
        """On a leading axis. A long sample goes a block at a time, and any other is one block."""
        if not self.is_long:
            return function(self)[None]

        def of_block(first: Array) -> Array:
            start, block = jnp.minimum(first, len(self.shares) - _LONG_BLOCK), copy.copy(self)
            block.sample, block.present, shares = jax.tree.map(
                lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, _LONG_BLOCK),
                (self.sample, self.present, self.shares),
            )
            # The last block overlaps the one before it.
            block.shares = shares * (start + jnp.arange(_LONG_BLOCK) >= first)
            return function(block)

        return jax.lax.map(of_block, np.arange(0, len(self.shares), _LONG_BLOCK))

    def rms(self, values: Float[Array, "n k"]) -> Float[Array, " k"]:
        """Weighted root mean squares, kept above zero so that they can divide."""
        return jnp.sqrt(self.shares @ values**2 + TINY)

    def stacked(self, jacobian: Float[Array, "n equations p"]) -> Float[Array, "rows p"]:
        """R, with RᵀR the weighted mean of JᵀJ."""
        weighted = jnp.sqrt(self.shares)[:, None, None] * jacobian
        return weighted.reshape(len(jacobian) * jacobian.shape[1], jacobian.shape[2])

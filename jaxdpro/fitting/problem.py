"""A model and a sample, seen as functions of one flat parameter vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxdpro.core.runtime import pad_repeat, pad_zeros, padded_size
from jaxdpro.models.base import Model


class Sample(NamedTuple):
    """Rows of weight zero are padding."""

    y: Any
    x: Any
    weights: Any


def padded_sample(y: PyTree, x: np.ndarray, weights: np.ndarray) -> Sample:
    size = padded_size(len(x))
    y, x = jax.tree.map(lambda leaf: pad_repeat(leaf, size), (y, x))
    return Sample(y, x, pad_zeros(weights, size))


def flatten(tree: PyTree) -> np.ndarray:
    """`ravel_pytree` on the host, where it would compile."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def unflatten(vector: np.ndarray, template: PyTree) -> PyTree:
    leaves = jax.tree.leaves(template)
    pieces = np.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = (piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True))
    return jax.tree.unflatten(jax.tree.structure(template), shaped)


class Problem:
    """Built inside a traced program."""

    def __init__(self, model: Model, template: PyTree, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self.unravel = ravel_pytree(template)[1]
        self.present = sample.weights > 0
        self.n = self.present.sum()
        self.shares = sample.weights / sample.weights.sum()

    def by_row(self, hook: Callable[[PyTree, PyTree, Array], Any], theta: Array) -> Any:
        return jax.vmap(hook, (None, 0, 0))(self.unravel(theta), self.sample.y, self.sample.x)

    def of_x(self, hook: Callable[[PyTree, Array], Any], theta: Array) -> Any:
        return self.by_row(lambda parameters, y, x: hook(parameters, x), theta)

    def residuals(self, theta: Array) -> Float[Array, "n equations"]:
        return self.by_row(self.model._residuals, theta)

    def jacobian(self, theta: Array) -> Float[Array, "n equations p"]:
        return jax.jacfwd(self.residuals)(theta)

    def rms(self, values: Float[Array, "n k"]) -> Float[Array, " k"]:
        """Weighted root mean squares, kept above zero so that they can divide."""
        return jnp.sqrt(self.shares @ values**2 + 1e-300)

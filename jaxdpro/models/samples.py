"""Functions that see the whole sample and its weights."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxdpro.runtime.arrays import AnyArray, where_chosen
from jaxdpro.runtime.tracing import Traced


@dataclasses.dataclass(frozen=True)
class OfSample:
    """A function of (θ, y, x, weights). A user's is `Traced` for one number of rows."""

    program: Callable[..., Array]
    result: jax.ShapeDtypeStruct = dataclasses.field(compare=False)

    @property
    def shapes(self) -> Any:
        """Of what it gives for each row."""
        return jax.ShapeDtypeStruct(self.result.shape[1:], self.result.dtype)

    @property
    def digest(self) -> str | None:
        return self.program.digest if isinstance(self.program, Traced) else None

    @property
    def tracers(self) -> list[Any] | None:
        return self.program.tracers if isinstance(self.program, Traced) else None

    def __call__(
        self,
        closed_over: list[Any] | None,
        theta: PyTree,
        y: PyTree,
        x: AnyArray,
        weights: Float[AnyArray, " n"],
    ) -> Array:
        """Its value, with any other `tracers` in the place of its own.

        A row of weight zero becomes a copy of another, so that the function is finite on it.
        """
        weights = jnp.asarray(weights)
        is_used = weights > 0
        y, x = jax.tree.map(
            lambda leaf: where_chosen(is_used, leaf, jnp.asarray(leaf)[is_used.argmax()]), (y, x)
        )
        if not isinstance(self.program, Traced):
            return self.program(theta, y, x, weights)
        return self.program.closing_over(closed_over, theta, y, x, weights)

    def by_row(self, theta: PyTree, y: PyTree, x: AnyArray, weights: AnyArray) -> Array:
        """A row's part of one number for the sample is that number's derivative in its weight."""
        function = self if self.result.ndim else jax.grad(self, 4)
        return function(None, theta, y, x, weights)

"""How a draw moves whatever a model estimates from the whole sample, such as a Cox baseline.

A draw is the derivative of the weighted residuals s∘ρ(θ̂(s), s) in the rows' weights s, along s∘V:

    V∘s∘ρ  +  s∘ ∂ρ/∂θ · Σᵢ Vᵢψᵢ  +  s∘ ∂ρ/∂s · (s∘V)

A model of one row has only the first two terms. This file has the third, which is a `jax.jvp`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxdpro.runtime.arrays import AnyArray, fetched, static
from jaxdpro.runtime.compiling import float64_scope, tuned_jit
from jaxdpro.runtime.tracing import steps_of

# So many draws are differentiated together that no array of theirs has more numbers than this.
_MOST_NUMBERS = 2**24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Profiling:
    """The linear map from V to ∂ρ/∂s · (s∘V).

    Attributes:
        picks: of the model's equations, the ones that are tested.
        residuals: ρ of the `arguments` and then the weights, with a column for each equation.
        factors: by which the tested residuals are multiplied, such as the sampling weights.
    """

    arguments: PyTree
    weights: Float[AnyArray, " n"]
    picks: Float[AnyArray, "tested equations"]
    residuals: Callable[..., Array] = static()
    factors: Float[AnyArray, "tested n"] | float = 1.0

    def tested_under(self, multipliers: Float[Array, " n"]) -> Float[Any, "tested n"]:
        """The tested residuals, when each row's weight is multiplied by so much."""
        found = self.residuals(*self.arguments, self.weights * multipliers)
        return self.factors * (self.picks @ found.T)

    def of(self, multipliers: Float[AnyArray, "n draws"]) -> Float[Any, "tested n draws"]:
        return fetched(_pushed(self, multipliers))

    @float64_scope()
    def transposed(self, columns: Float[AnyArray, "tested n k"]) -> Float[Any, "n k"]:
        """What each row's multiplier adds to the sum of each column times the residuals."""
        return fetched(_pulled(self, columns))


@functools.partial(tuned_jit, quick_compile=True)
def _pushed(profiling: Profiling, multipliers: Array) -> Array:
    ones = jnp.ones(len(multipliers))
    _, derivative = jax.linearize(profiling.tested_under, ones)
    steps = steps_of(jax.make_jaxpr(derivative)(ones))
    shapes = (getattr(made.aval, "shape", ()) for step in steps for made in step.outvars)
    together = max(_MOST_NUMBERS // max(map(math.prod, shapes), default=1), 1)
    return jnp.moveaxis(jax.lax.map(derivative, multipliers.T, batch_size=together), 0, -1)


@functools.partial(tuned_jit, runs_once=True)
def _pulled(profiling: Profiling, columns: Array) -> Array:
    _, pull_back = jax.vjp(profiling.tested_under, jnp.ones(columns.shape[1]))
    return jax.lax.map(pull_back, jnp.moveaxis(columns, -1, 0))[0].T

"""Where a user's function jumps in θ: the comparisons in its program, and what each one decides."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float, PyTree

from jaxdpro.runtime.arrays import AnyArray
from jaxdpro.runtime.tracing import Traced

# For each comparison of a with b, whether it holds where a is the greater.
_HOLDS_ABOVE = {"gt": True, "ge": True, "lt": False, "le": False}


def _is_comparison(step: Any) -> bool:
    name = step.primitive.name
    is_ordering = name in _HOLDS_ABOVE or name == "sign"
    return is_ordering and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)


def compares_theta(program: Traced) -> bool:
    """Whether the program compares anything that may depend on its first argument."""
    return any(map(_is_comparison, program.steps_from_first_argument()))


def _compared(program: Traced, sides: Array | None, *args: PyTree) -> tuple[Array, Array]:
    """The program's result, and the gap a - b of each number that it compares outside any loop.

    A comparison whose entry in `sides` is 1 or -1 comes out as if its gap had that sign.
    """
    gaps = [jnp.zeros(0)]

    def rule(step: Any, values: Sequence[Any]) -> Array | None:
        if not _is_comparison(step):
            return None
        gap = jnp.asarray(values[0] - sum(values[1:]), float)
        first = sum(map(len, gaps))
        gaps.append(gap.ravel())
        if sides is None:
            return None
        own = step.primitive.bind(*values, **step.params)
        side = sides[first : first + gap.size].reshape(gap.shape)
        holds_above = _HOLDS_ABOVE.get(step.primitive.name)
        forced = side if holds_above is None else (side > 0) == holds_above
        return jnp.where(side == 0, own, forced).astype(own.dtype)

    return program.under(rule, *args), jnp.concatenate(gaps)


def gaps_in(program: Traced, *args: PyTree) -> Float[Array, " comparisons"]:
    return _compared(program, None, *args)[1]


class Jumps(NamedTuple):
    """Some of a function's comparisons on each row.

    Attributes:
        values: of the function, when a gap of 0 counts as negative.
        sizes: how much they rise as each gap turns positive.
    """

    values: Float[Array, "n equations"]
    gaps: Float[Array, "n steps"]
    sizes: Float[Array, "n steps equations"]

    def smoothed(self, widths: Float[Array, "... steps"]) -> Float[Array, "n equations"]:
        """The function with the normal cdf of gap / width in place of each 1(gap > 0)."""
        changes = ndtr(self.gaps / widths) - (self.gaps > 0)
        return self.values + (changes[..., None] * self.sizes).sum(1)


def jumps_in(program: Traced, steps: Sequence[int], *args: PyTree) -> Jumps:
    """The `Jumps` of one row, at the comparisons that have these numbers."""
    gaps = gaps_in(program, *args)
    chosen = np.array(steps, int)
    sides = jnp.zeros(len(gaps)).at[chosen].set(jnp.where(gaps[chosen] > 0, 1, -1))

    def size(step: AnyArray) -> Array:
        above, below = (_compared(program, sides.at[step].set(s), *args)[0] for s in (1, -1))
        return above - below

    return Jumps(_compared(program, sides, *args)[0], gaps[chosen], jax.vmap(size)(chosen))

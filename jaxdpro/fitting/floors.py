"""Minimise where a parameter has a floor, as a dispersion has at 0. It acts as flat below that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro.fitting.solver import Solution
from jaxdpro.models.bound import BoundModel

# Shares of the way from the floor to the starting value. The first is just off the floor.
_TRIALS = (1e-12, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6, 0.9, 1)


def floors_of(model: BoundModel, size: int) -> np.ndarray:
    floors = np.full(size, -np.inf)
    for place, floor in model.distribution.floors if model.distribution else ():
        floors[place] = floor
    return floors


def solve_above(
    floors: np.ndarray,
    start: Array,
    value: Callable[[Array], Array],
    solve: Callable[[Array], Solution],
) -> Solution:
    """Solve at the floors first; then, if leaving them gains, from the best point that does.

    Descent from there cannot come back to a floor, where it would stick. The two passes are a loop
    so that the solver is compiled once.
    """
    bounded = np.isfinite(floors)
    base = np.where(bounded, floors, 0)
    raised = base + np.array(_TRIALS)[:, None] * (start - base)

    def one_pass(state: tuple[Array, Array, Solution, Array]) -> tuple[Array, ...]:
        number, solution = state[0], solve(state[1])
        theta = jnp.maximum(solution.theta, floors)
        trials = jnp.vstack([jnp.where(bounded, raised, theta), start])
        values = jnp.nan_to_num(jax.lax.map(value, trials), nan=jnp.inf)
        slopes = jax.grad(value)(trials[0])
        gains = (bounded & (slopes < 0)).any() | (values[1:].min() < value(theta))
        again = (number == 0) & (gains | ~solution.converged)
        return number + 1, trials[values.argmin()], solution._replace(theta=theta), again  # type: ignore[return-value]

    nothing = Solution(start, jnp.zeros(()), jnp.array(False))
    state = (jnp.array(0), jnp.where(bounded, base, start), nothing, jnp.array(True))
    return jax.lax.while_loop(lambda state: state[-1], one_pass, state)[2]  # type: ignore[arg-type]

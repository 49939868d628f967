"""Find parameters in which a user's function jumps, so that `jax.jacfwd` misses their effect."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError, listed
from jaxdpro.fitting.problem import Problem, Sample
from jaxdpro.models.bound import BoundModel
from jaxdpro.models.parameters import flatten
from jaxdpro.runtime.compiling import tuned_jit

_ROWS = 2048
# A nudge is at most this share of 1 + |θ|, and small enough to move ρ by this share of its spread.
_LONGEST_NUDGE, _LARGEST_MOVE = 0.3, 0.05
# A jump is so many times what the slopes allow, and more than this share of ρ's spread.
_JUMP, _SMALLEST_JUMP = 10, 1e-3
# A smooth function acts as a step only once some parameter has grown past this size.
_SATURATED = 10


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _probe(model: BoundModel, parameters: PyTree, sample: Sample) -> tuple[Array, Array]:
    """For each parameter, whether ρ jumps in it, and whether its slope is zero on every row.

    A jump is a change, after a nudge, far beyond what the slopes at both ends allow.
    """
    problem = Problem(model, parameters, sample)
    theta = ravel_pytree(parameters)[0]

    def of_parameter(axis: Array) -> tuple[Array, Array]:
        here, slope = jax.jvp(problem.residuals, (theta,), (axis,))
        spread, steepest = problem.rms(here), jnp.abs(slope).max(0)
        reach = _LONGEST_NUDGE * (1 + jnp.abs(theta @ axis))
        reach = jnp.minimum(reach, (_LARGEST_MOVE * spread / steepest).min())

        def of_nudge(size: Array) -> Array:
            there, far_slope = jax.jvp(problem.residuals, (theta + size * axis,), (axis,))
            allowed = _JUMP * jnp.abs(size) * jnp.maximum(steepest, jnp.abs(far_slope).max(0))
            return (jnp.abs(there - here).max(0) > allowed + _SMALLEST_JUMP * spread).any()

        return jax.vmap(of_nudge)(reach * jnp.array([-1, -0.1, 0.1, 1])).any(), ~steepest.any()

    return jax.lax.map(of_parameter, jnp.eye(len(theta)))


def check_steps(
    model: BoundModel, theta: PyTree, sample: Sample, names: Sequence[str]
) -> list[str]:
    """Refuse a true step. Return a note if a smooth function has been stretched into one."""
    if model.linear_indexes or model.scores or model.distribution or not names:
        return []
    rows = jax.tree.map(lambda leaf: leaf[:_ROWS], sample)
    jumps = np.asarray(_probe(model, theta, rows)[0])
    if not jumps.any():
        return []
    culprits = listed(np.array(names)[jumps].tolist())
    # Shrinking θ brings back a saturated unit's slope, but not an indicator's.
    size = np.abs(flatten(theta)).max()
    shrunk = jax.tree.map(lambda leaf: leaf / (1 + size), theta)
    still_jumps, flat = jax.device_get(_probe(model, shrunk, rows))
    if size < _SATURATED or (still_jumps | flat)[jumps].any():
        raise InputError(
            f"The model has a step in {culprits}, so its Jacobian is zero where the conditional "
            "mean's is not. Write it as Moments with `score=`, the derivative of E[rho | x]; for "
            "a conditional quantile use Quantile."
        )
    return [
        f"The parameters {culprits} grew until the function acts as a step, so no best fit exists "
        "and the p-value may be unreliable. Add a penalty, such as ridge(1e-3)."
    ]

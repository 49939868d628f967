"""Find parameters that have no best value, such as the logarithm of a coefficient that is 0."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.solver import Objective, curvature_of, triangular

# In units of log-likelihood: a loss that is none at all, and one that shows a parameter to matter.
_NO_LOSS = 1e-4
_REAL_LOSS = 0.1
# Singular values of the column-scaled Jacobian: of a valley's floor, and of an ordinary direction.
_FLOOR = 1e-4
_ORDINARY = 1e-2
# A parameter runs along a valley if it has this share of the direction, and has gone so many
# times its start, or 1.
_SHARE = 0.1
_FAR = 5


def _alone(
    problem: Problem, objective: Objective, start: Array, theta: Array, onward: float
) -> Bool[Array, " p"]:
    """Which parameters run off alone: going back, to the start or 0, costs; going on does not."""
    tuning = objective.tuning(theta, jnp.array(objective.warmup_rounds))
    best = objective.value(theta, tuning, problem.shares)
    scale = objective.scale(theta, tuning)

    def loss(step: Array) -> Array:
        return problem.n * (objective.value(theta + step, tuning, problem.shares) - best) / scale

    def of_parameter(axis: Array) -> Array:
        travelled = axis * jnp.stack([theta - start, theta])
        back, on = jax.vmap(loss)(jnp.concatenate([-travelled, onward * travelled])).reshape(2, 2)
        return (~(back <= _REAL_LOSS) & (jnp.abs(on) < _NO_LOSS)).any()

    return jax.lax.map(of_parameter, jnp.eye(len(theta)))


def _in_a_valley(objective: Objective, start: Array, theta: Array) -> Bool[Array, " p"]:
    """Which parameters run off together, as a and 1/b do in a · (1 - exp(-b x)) on a line.

    Their scores are then collinear at the estimate, but not a little way from the start.
    """
    tuning = objective.tuning(theta, jnp.array(0))
    size = jnp.maximum(jnp.abs(start), 1)
    both = jax.lax.map(
        lambda at: curvature_of(triangular(objective.hessian_root(at, tuning))),
        jnp.stack([theta, start + jnp.clip(theta - start, -size, size) / 2]),
    )
    flat = both.values[0] < _FLOOR
    has_formed = flat.sum() > (both.values[1] < _ORDINARY).sum()
    has_gone_far = jnp.abs(theta - start) > _FAR * size
    return has_formed & (flat @ both.directions[0] ** 2 > _SHARE) & has_gone_far


def runaway_parameters(
    problem: Problem, objective: Objective, start: Array, theta: Array, onward: float
) -> Bool[Array, " p"]:
    return _alone(problem, objective, start, theta, onward) | _in_a_valley(objective, start, theta)

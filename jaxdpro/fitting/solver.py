"""Minimise with optax in whitened coordinates, so that the columns' units do not matter.

Each round measures the objective's curvature, changes to coordinates in which it is the identity,
and runs the optimizer there. The squared gradient in those coordinates, times n, is the squared
distance to the optimum in standard errors: the `distance` by which convergence is judged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from jaxdpro.core.projection import column_norms
from jaxdpro.fitting.estimators.base import Objective
from jaxdpro.fitting.problem import WeightedRows
from jaxdpro.fitting.proximal import lasso_step
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray

# Squared distances in standard errors: where the solver stops, and what counts as converged.
_AIM, _CONVERGED = 1e-15, 1e-2
_EARLY = 1e-4  # where `solve_gently` stops
# Kinks and flat valleys stop any gradient method short. Within a standard error of the optimum, θ
# is still root-n consistent, which is all that the test asks of it.
_NEAR_ENOUGH = 1.0
_ROUNDS = 60
# A change in the scaled objective that float64 cannot tell from none.
_ROUNDING = 1e-14
# A direction whose curvature is below this share of the largest is flat.
_FLAT = 1e-11
# Added to the curvature, it keeps nearly flat directions from counting in the distance.
_DAMPING = 1e-4
# A round that gains less log-likelihood than this is idle. After so many rounds a non-linear model
# must gain the larger amount, since it may creep along a valley for ever.
_GAIN, _LATE_GAIN, _LATE_ROUND = 1e-10, 1e-3, 20


class Solution(NamedTuple):
    theta: Array
    distance: Array
    converged: Array


class Curvature(NamedTuple):
    """The SVD of a root R, of columns scaled to unit length."""

    norms: Array
    values: Array
    directions: Array

    @property
    def identified(self) -> Array:
        return self.values > _FLAT * self.values[0]

    def whitener(self, damping: Any = 0.0) -> Float[Array, "p p"]:
        """L, with LᵀRᵀRL = I on the directions in which the objective moves, and 0 on the rest."""
        inverse = jnp.where(self.identified, 1 / jnp.sqrt(self.values**2 + damping), 0)
        return (self.directions.T * inverse) @ self.directions / self.norms[:, None]


def triangular(root: Float[Array, "rows p"]) -> Float[Array, "p p"]:
    """A square matrix with the same RᵀR."""
    if not root.size:
        return root[:0]
    return linalg.triangular_factor(jnp.where(jnp.isfinite(root), root, 0))


def curvature_of(square_root: Float[Array, "p p"]) -> Curvature:
    norms = column_norms(square_root)
    _, values, directions = linalg.svd(square_root / norms)
    return Curvature(norms, values, directions * (square_root != 0).any(0))


def curvature_at(objective: Objective, theta: Array) -> Curvature:
    tuning = objective.tuning(theta, jnp.array(0))
    return curvature_of(triangular(objective.hessian_root(theta, tuning)))


def _lbfgs() -> optax.GradientTransformationExtraArgs:
    # Backtracking compiles far faster than the zoom search, and its slack lets gradient steps go
    # on where the loss no longer changes in float64.
    search = optax.scale_by_backtracking_linesearch(
        40, decrease_factor=0.3, increase_factor=1e3, atol=_ROUNDING
    )
    return optax.lbfgs(memory_size=10, linesearch=search)


class _Walk(NamedTuple):
    point: PyTree
    state: optax.OptState
    best: PyTree
    lowest: Array
    steps: Array
    going: Array


def _descend(
    function: Callable[[Any], Array], origin: Any, optimizer: Any, aim: Array, going: Array
) -> tuple[Any, Array]:
    """Run the optimizer from `origin`; return the best point seen and its value."""
    default = optimizer is None
    solver = _lbfgs() if default else optax.with_extra_args_support(optimizer)

    def step(walk: _Walk) -> _Walk:
        value, gradient = jax.value_and_grad(function)(walk.point)
        better = value <= walk.lowest + _ROUNDING
        updates, state = solver.update(
            gradient, walk.state, walk.point, value=value, grad=gradient, value_fn=function
        )
        going = jnp.isfinite(value) & (optax.tree.vdot(gradient, gradient) > aim)
        if default:
            going &= better & (optax.tree.vdot(updates, gradient) < 0)
        best, lowest = optax.tree.where(better, (walk.point, value), (walk.best, walk.lowest))
        state = optax.tree.cast_like(state, walk.state)
        return _Walk(
            optax.apply_updates(walk.point, updates), state, best, lowest, walk.steps + 1, going
        )

    start = _Walk(origin, solver.init(origin), origin, jnp.array(jnp.inf), jnp.array(0), going)
    end = jax.lax.while_loop(lambda w: w.going & (w.steps < (40 if default else 500)), step, start)
    return end.best, end.lowest


class _Round(NamedTuple):
    theta: Array
    number: Array
    idle: Array  # rounds in a row without progress
    distance: Array
    damped_distance: Array
    done: Array


def solve(
    problem: WeightedRows,
    objective: Objective,
    start: Float[Array, " p"],
    optimizer: Any = None,
    l1: AnyArray | None = None,
    *,
    nonlinear: bool,
    move: bool = True,
    aim: float = _AIM,
) -> Solution:
    """Minimise the objective plus l1 · |θ|. With `move=False`, only measure the distance.

    `nonlinear` is for a model that is not known to have a convex objective.
    """
    if not start.size:
        return Solution(start, jnp.zeros(()), jnp.array(True))

    def one_round(state: _Round) -> _Round:
        theta, number = state.theta, state.number
        tuning = objective.tuning(theta, number)
        scale = objective.scale(theta, tuning)

        def scaled(point: Array) -> Array:
            return objective.value(point, tuning, problem.shares) / scale

        value, gradient = jax.value_and_grad(scaled)(theta)
        root = triangular(objective.hessian_root(theta, tuning)) / jnp.sqrt(scale)
        if l1 is not None:
            moved, gain, distance = lasso_step(
                scaled, theta, value, gradient, root, jnp.asarray(l1) / scale
            )
            distance = damped = problem.n * distance
        else:
            curvature = curvature_of(root)
            distance, damped = (
                problem.n * ((gradient @ curvature.whitener(damping)) ** 2).sum()
                for damping in (0, _DAMPING)
            )
        final = number >= objective.warmup_rounds
        done = (final & ~(distance > aim)) | (state.idle >= 2) | (number >= _ROUNDS) | (not move)
        if not move:
            return _Round(theta, number, state.idle, distance, damped, done)
        if l1 is None:
            # A user's model may be far from convex, where full Newton steps run off along flat
            # directions. Damping every other round keeps it on course without slowing the end.
            damping = (
                0.1 * jnp.linalg.norm(gradient / curvature.norms) * (nonlinear & (number % 2 == 0))
            )
            whitener = curvature.whitener(damping)

            def place(point: Any) -> Array:
                return theta + whitener @ jax.flatten_util.ravel_pytree(point)[0]

            origin = jnp.zeros_like(theta)
            best, lowest = _descend(
                lambda point: scaled(place(point)),
                origin if optimizer is None else problem.unravel(origin),
                optimizer,
                aim / problem.n / 10,
                ~done,
            )
            moved, gain = place(best), value - lowest
        progress = problem.n * gain > jnp.where(
            nonlinear & (number >= _LATE_ROUND), _LATE_GAIN, _GAIN
        )
        idle = jnp.where(done, state.idle, jnp.where(final & ~progress, state.idle + 1, 0))
        return _Round(jnp.where(done, theta, moved), number + 1, idle, distance, damped, done)

    first = jnp.array(0 if move else objective.warmup_rounds)
    state = _Round(start, first, jnp.array(0), jnp.array(0.0), jnp.array(0.0), jnp.array(False))
    end = jax.lax.while_loop(lambda state: ~state.done, one_round, state)
    converged = end.distance <= _CONVERGED
    if not move:
        converged = end.distance <= _NEAR_ENOUGH
    elif optimizer is None and (nonlinear or objective.warmup_rounds):
        converged |= (end.idle >= 2) & (end.damped_distance <= _NEAR_ENOUGH)
    return Solution(end.theta, end.distance, converged)


def solve_gently(
    problem: WeightedRows, objective: Objective, start: Array, **options: Any
) -> Solution:
    """Stop early, and end with one Newton step: exact at an optimum, and short where there is none.

    A user's density loses its digits as a dispersion runs off, and rounding then passes for gains.
    """
    solution = solve(problem, objective, start, aim=_EARLY, **options)
    if options.get("l1") is not None or not start.size:
        return solution
    theta = solution.theta
    whitener, tuning = (
        curvature_at(objective, theta).whitener(),
        objective.tuning(theta, jnp.array(0)),
    )

    def value(step: Array) -> Array:
        return objective.value(theta + whitener @ step, tuning, problem.shares)

    origin = jnp.zeros_like(theta)
    values, vectors = linalg.eigh(jnp.nan_to_num(jax.hessian(value)(origin)))
    before, gradient = jax.value_and_grad(value)(origin)
    step = -vectors @ (gradient @ vectors / jnp.where(values > _DAMPING, values, jnp.inf))
    return solution._replace(theta=jnp.where(value(step) <= before, theta + whitener @ step, theta))

"""The whole fit as one pure function, in which failure is a value."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxdpro.fitting.objectives import Objective, make_objective
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Problem, Sample
from jaxdpro.fitting.scores import Equations, make_equations
from jaxdpro.fitting.solver import Solution, solve
from jaxdpro.models.base import Model
from jaxdpro.models.moments import Moments
from jaxdpro.models.propensity import Discrete


class Status(enum.IntEnum):
    """Where several apply, the first is reported."""

    OK = 0
    BAD_DATA = enum.auto()
    LEVEL_ABSENT = enum.auto()
    OUT_OF_RANGE = enum.auto()
    NOT_PROBABILITIES = enum.auto()
    NOT_SUMMING_TO_ONE = enum.auto()
    SEPARATED = enum.auto()
    PERFECT_FIT = enum.auto()
    NOT_FINITE = enum.auto()
    FLAT = enum.auto()
    UNIDENTIFIED = enum.auto()
    TIED_QUANTILE = enum.auto()
    NOT_CONVERGED = enum.auto()
    NOTHING_TO_TEST = enum.auto()


class Estimate(NamedTuple):
    theta: PyTree
    status: Any
    at_optimum: Any
    distance: Any
    equations: Equations
    losses: Any
    fitted: Any
    index: Any


def _finite_start(problem: Problem, objective: Objective, start: Array) -> Array:
    """Shrink a start at which the loss overflows, as 0.1 · earnings does inside an exponential."""

    def value(theta: Array) -> Array:
        loss = objective.value(theta, objective.settle(theta, jnp.array(0)), problem.shares)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    candidates = start * jnp.array([1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 0])[:, None]
    values = jax.lax.map(value, candidates)
    return candidates[jnp.where(jnp.isfinite(values[0]), 0, values.argmin())]


def _treatment_faults(
    problem: Problem, model: Discrete, start: Array, solution: Solution, penalised: bool
) -> dict[Status, Array]:
    fitted = problem.of_x(model._probabilities, solution.theta)
    observed = problem.sample.y[:, None] == jnp.arange(model._levels)
    errors = jnp.where(problem.present[:, None], jnp.abs(observed - fitted), 0).max(0)
    # If a linear index puts every row on its own side, stretching it always fits better.
    sides = (errors.max() < 0.5) & (model._built_in | ~solution.converged) & (not penalised)
    faults = {
        Status.LEVEL_ABSENT: (model._shares(problem.sample.y, problem.shares) == 0).any(),
        Status.SEPARATED: sides | (errors.min() < 1e-4),
    }
    if not model._built_in:
        both = jnp.stack([fitted, problem.of_x(model._probabilities, start)])
        faults[Status.NOT_PROBABILITIES] = ((both < -1e-9) | (both > 1 + 1e-9)).any()
        faults[Status.NOT_SUMMING_TO_ONE] = (jnp.abs(both.sum(-1) - 1) > 1e-6).any()
    return faults


def unidentified(strength: Any) -> Any:
    """Whether the identification statistic is within what chance gives, at about the 1% level."""
    statistic, freedom = strength
    return statistic < freedom + 3 * (2 * freedom) ** 0.5 + 2


def weakly_identified(strength: Any) -> Any:
    return unidentified(strength) | (strength[0] - strength[1] < 30)


def estimate(
    model: Model, init: PyTree, sample: Sample, penalty: Penalty, optimizer: Any, given: bool
) -> Estimate:
    """Fit the model from `init`, or with `given` take `init` as θ; then evaluate and check it."""
    problem = Problem(model, init, sample)
    objective = make_objective(problem, penalty)
    start = ravel_pytree(init if given else model._start(init, sample.y, sample.weights))[0]
    first = start if given or model._built_in else _finite_start(problem, objective, start)
    solution = solve(problem, objective, first, optimizer, penalty.l1, move=not given)
    theta = solution.theta
    residuals, jacobian = problem.residuals(theta), problem.jacobian(theta)
    equations = make_equations(problem, theta, residuals, jacobian)

    faults = {
        Status.OUT_OF_RANGE: ~jax.vmap(model._accepts)(sample.y).all(),
        Status.NOT_FINITE: ~(jnp.isfinite(residuals).all() & jnp.isfinite(equations.scores).all()),
        Status.FLAT: (equations.scores == 0).all(),
        Status.NOT_CONVERGED: ~solution.converged & (not given),
    }
    if isinstance(model, Discrete):
        faults |= _treatment_faults(problem, model, start, solution, penalty.active)
    else:
        terms = problem.rms(jnp.abs(jacobian) @ jnp.abs(theta))
        faults[Status.PERFECT_FIT] = (problem.rms(residuals) <= 1e-11 * terms + 1e-149).any()
    if equations.on_quantile is not None:
        faults[Status.TIED_QUANTILE] = equations.on_quantile > 2 * len(theta) / problem.n + 0.01
    if isinstance(model, Moments) and equations.strength is not None and not given:
        faults[Status.UNIDENTIFIED] = unidentified(equations.strength) & (model._given_loss is None)
    ranked, index = sorted(faults), model._index
    return Estimate(
        problem.unravel(theta),
        jnp.select([faults[status] for status in ranked], [int(status) for status in ranked], 0),
        solution.converged,
        solution.distance,
        equations,
        problem.by_row(model._loss, theta),
        problem.of_x(model._predict, theta),
        index and problem.of_x(lambda t, x: jnp.asarray(index(t, x)).ravel(), theta),
    )

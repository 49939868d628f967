"""The whole fit as one pure function, in which failure is a value."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdpro._status import Status, codes_of, priority
from jaxdpro.core.equations import Equations
from jaxdpro.core.projection import orthonormal_basis
from jaxdpro.fitting.estimators.base import Evaluation, Objective
from jaxdpro.fitting.estimators.choice import estimator_of
from jaxdpro.fitting.estimators.first_stage import FirstStage
from jaxdpro.fitting.estimators.influence import with_influence
from jaxdpro.fitting.estimators.instruments import Polynomials, no_polynomials
from jaxdpro.fitting.estimators.search import solve_on_fewest_instruments
from jaxdpro.fitting.floors import floors_of, solve_above
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.problem import Problem, Sample
from jaxdpro.fitting.runaway import runaway_parameters
from jaxdpro.fitting.solver import Solution, solve, solve_gently
from jaxdpro.models.bound import BoundModel
from jaxdpro.runtime.arrays import TINY, AnyArray, ratio

# The multiples of a start that are tried when the loss overflows there.
_SHRINKAGES = (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 0)
# A level whose every row is predicted this well is separated from the others.
_PERFECT_PREDICTION = 1e-4
# Residuals below this share of the terms that they are the difference of are rounding error.
_EXACT_FIT = 1e-11


class Estimate(NamedTuple):
    """A fit, on padded rows. What the model does not have is None.

    Attributes:
        at_optimum: false if a given θ is not what the estimator would have found.
        distance: the squared distance to the optimum, in standard errors.
        first_stage, polynomials: GMM's.
        runaway: the parameters that fit no worse however much further they go.
        explained: of a given or penalised θ, each equation's n·R² of the residuals on the scores;
            0 if it is the model's own estimate.
        steps: a distribution's F(y− | x) and F(y | x).
        at_floor: which of its parameters are on their boundary.
    """

    theta: PyTree
    status: Int[AnyArray, ""]
    at_optimum: Bool[AnyArray, ""]
    distance: Float[AnyArray, ""]
    equations: Equations
    first_stage: FirstStage | None
    polynomials: Polynomials | None
    runaway: Bool[AnyArray, " p"] | None
    explained: Float[AnyArray, " equations"] | None
    losses: Float[AnyArray, " n"] | None
    fitted: Float[AnyArray, "n ..."] | None
    probabilities: Float[AnyArray, "n levels"] | None
    indexes: Float[AnyArray, "n indexes"] | None
    steps: Float[AnyArray, "n 2"] | None
    at_floor: Bool[AnyArray, " p"] | None


def _finite_start(problem: Problem, objective: Objective, start: Array) -> Array:
    """Shrink a start at which the loss overflows, as 0.1 · earnings does inside an exponential."""

    def value(theta: Array) -> Array:
        loss = objective.value(theta, objective.tuning(theta, jnp.array(0)), problem.shares)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    candidates = start * jnp.array(_SHRINKAGES)[:, None]
    values = jax.lax.map(value, candidates)
    return candidates[jnp.where(jnp.isfinite(values[0]), 0, values.argmin())]


def treatment_faults(
    problem: Problem, probabilities: Float[Array, "n levels"], can_stretch: Array | bool = False
) -> dict[Status, Array]:
    """`can_stretch` says that if every row is on its own side, a steeper θ always fits better."""
    observed = problem.sample.y[:, None] == jnp.arange(probabilities.shape[1])
    errors = jnp.where(problem.present[:, None], jnp.abs(observed - probabilities), 0).max(0)
    on_own_sides = errors.max() < 0.5
    return {
        Status.LEVEL_ABSENT: (problem.shares @ observed == 0).any(),
        Status.SEPARATED: (on_own_sides & can_stretch) | (errors.min() < _PERFECT_PREDICTION),
    }


def _explained(problem: Problem, equations: Equations) -> Float[Array, " equations"]:
    root = jnp.sqrt(problem.shares)
    scores = equations.scores if equations.instruments is None else equations.instruments

    def of_equation(residuals: Array, columns: Array) -> Array:
        coordinates = (root * residuals) @ orthonormal_basis(root[:, None] * columns)
        return problem.n * (coordinates**2).sum() / (problem.shares @ residuals**2 + TINY)

    return jax.vmap(of_equation, 1)(jnp.asarray(equations.residuals), jnp.asarray(scores))


def of_predictions(sample: Sample, has_levels: bool) -> Estimate:
    """For a sample whose x holds the predictions themselves, in NumPy."""
    given, levels = np.asarray(sample.x), sample.x.shape[1]
    observed = sample.y[:, None] == np.arange(levels) if has_levels else sample.y[:, None]
    tested = slice(int(levels == 2), None)
    residuals = (observed - given)[:, tested]
    absent = dict.fromkeys(Estimate._fields)
    return Estimate(**absent)._replace(  # type: ignore[arg-type]
        theta=np.zeros(0),
        status=np.array(Status.OK.value),
        at_optimum=np.array(True),
        distance=np.zeros(()),
        equations=Equations(residuals, np.zeros((*residuals.shape, 0))),
        fitted=given if levels > 2 else given[:, -1],
        probabilities=given if has_levels else None,
        indexes=given[:, tested],
    )


def estimate(
    model: BoundModel,
    init: PyTree,
    sample: Sample,
    penalty: Penalty,
    optimizer: optax.GradientTransformation | None,
    given: bool,
    near: bool = False,
) -> Estimate:
    """Fit the model from `init`, or with `given` take `init` as θ; then evaluate and check it.

    An `init` that is `near` the estimate takes the place of the model's own start.
    """
    problem, nonlinear = Problem(model, init, sample), not model.linear_indexes
    start = init if given or near else model.start(init, sample.y, sample.x, sample.weights)
    start = ravel_pytree(start)[0].astype(float)

    def objective_on(polynomials: Polynomials | None) -> Objective:
        estimator = estimator_of(problem, polynomials)
        return penalized(estimator.objective(problem), penalty, problem.unravel)

    def solve_on(polynomials: Polynomials | None, start: Array) -> Solution:
        objective = objective_on(polynomials)
        if nonlinear and not given:
            start = _finite_start(problem, objective, start)
        solve_from = functools.partial(
            solve_gently if nonlinear and model.distribution and not given else solve,
            problem,
            objective,
            optimizer=optimizer,
            l1=penalty.l1,
            nonlinear=nonlinear,
            move=not given,
        )
        if given or np.isinf(floors := floors_of(model, len(start))).all():
            return solve_from(start)
        return solve_above(
            floors, start, lambda at: objective.value(at, None, problem.shares), solve_from
        )

    polynomials = no_polynomials(problem, True) if model.instruments == "polynomial" else None
    if model.instruments == "fewest":
        solution, polynomials = solve_on_fewest_instruments(problem, start, solve_on, given)
    else:
        solution = solve_on(polynomials, start)
    theta, estimator = solution.theta, estimator_of(problem, polynomials)
    if (transforms := problem.transforms(theta)) is None:
        residuals, jacobian = problem.residuals(theta), problem.jacobian(theta)
        evaluation = estimator.evaluate(problem, theta, jacobian)
    else:
        residuals, jacobian = transforms.residuals, transforms.scores
        ratios = ratio(problem.shares @ transforms.variances, problem.shares @ residuals**2)
        evaluation = Evaluation(Equations(residuals, jacobian, variance_ratios=ratios), {})
    equations, of_estimator, first_stage = evaluation
    if model.scores_may_depend_on_y:
        equations = with_influence(problem, estimator, theta, equations)
    runaway = None
    if nonlinear and not given and theta.size:
        runaway = runaway_parameters(problem, objective_on(polynomials), start, theta)
    probabilities = problem.of_x(model.probabilities, theta)

    faults: dict[int, Array] = {
        Status.NOT_FINITE: ~(jnp.isfinite(residuals).all() & jnp.isfinite(equations.scores).all()),
        Status.FLAT: jnp.all(equations.scores == 0) & (theta.size > 0),
        Status.NOT_CONVERGED: ~solution.converged & (not given),
    }
    faults.update(of_estimator.items())
    if given:
        faults.pop(Status.UNIDENTIFIED, None)
    if model.fault_messages:
        own = [problem.by_row(model.faults, theta), transforms and transforms.faults]
        by_row = jnp.hstack([part for part in own if part is not None])
        holds = (by_row & problem.present[:, None]).any(0)
        faults.update(zip(codes_of(model.fault_messages), holds, strict=True))
    if probabilities is not None:
        can_stretch = (model.linear_indexes | ~solution.converged) & (not penalty.active)
        faults.update(treatment_faults(problem, probabilities, can_stretch).items())
    elif transforms is None:
        terms = problem.rms(jnp.abs(jacobian) @ jnp.abs(theta))
        exact = problem.rms(residuals) <= _EXACT_FIT * terms + 10 * TINY**0.5
        faults[Status.PERFECT_FIT] = exact.any()
    explained = None
    if given or penalty.active:
        explained = _explained(problem, equations) * (penalty.active | ~solution.converged)
    ranked = sorted(faults, key=priority)
    return Estimate(
        theta=problem.unravel(theta),
        status=jnp.select([faults[code] for code in ranked], [int(code) for code in ranked], 0),
        at_optimum=solution.converged,
        distance=solution.distance,
        equations=equations,
        first_stage=first_stage,
        polynomials=polynomials,
        runaway=runaway,
        explained=explained,
        losses=problem.by_row(model.loss, theta),
        fitted=problem.of_x(model.predict, theta),
        probabilities=probabilities,
        indexes=problem.of_x(model.index, theta),
        steps=transforms and jnp.stack([transforms.lower, transforms.upper], 1),
        at_floor=transforms and theta <= floors_of(model, len(theta)),
    )

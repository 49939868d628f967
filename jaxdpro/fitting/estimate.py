"""The whole fit as one pure function, in which failure is a value."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdpro._errors import Status, codes_of, priority
from jaxdpro.core.dependence import Dependence
from jaxdpro.core.moments import ModelEquations
from jaxdpro.fitting.checks.runaway import runaway_parameters
from jaxdpro.fitting.estimators.base import Estimator, Evaluation, FirstStage, MeanLoss, Problem
from jaxdpro.fitting.estimators.gmm import (
    GMM,
    Polynomials,
    ScoreEquations,
    instrument_basis,
    no_polynomials,
    solve_on_fewest_instruments,
)
from jaxdpro.fitting.estimators.influence import sandwich, with_influence
from jaxdpro.fitting.estimators.losses import CheckLoss, MaximumLikelihood
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.solver import (
    Objective,
    Sample,
    Solution,
    solve,
)
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import TINY, AnyArray
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.linalg import orthonormal_basis

# The multiples of a start that are tried when the loss overflows there.
_SHRINKAGES = (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 0)
# A level whose every row is predicted this well is separated from the others.
_PERFECT_PREDICTION = 1e-4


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
    equations: ModelEquations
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


def estimator_of(
    problem: Problem, polynomials: Polynomials | None = None, strength: FirstStage | None = None
) -> Estimator:
    """The estimator that the model asks for. The other arguments complete GMM's."""
    model = problem.model
    if model.quantile_level is not None:
        return CheckLoss(model.quantile_level)
    if model.transforms is not None:
        return MaximumLikelihood()
    if model.loss is not None:
        return MeanLoss()
    if model.scores is not None:
        return ScoreEquations()
    return GMM(instrument_basis(problem, polynomials), strength)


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
    """Whether a level is absent, and whether the levels are separated.

    `can_stretch` says that if every row is on its own side, a steeper θ always fits better.
    """
    observed = problem.sample.y[:, None] == jnp.arange(probabilities.shape[1])
    errors = jnp.where(problem.present[:, None], jnp.abs(observed - probabilities), 0).max(0)
    on_own_sides = errors.max() < 0.5
    return {
        Status.LEVEL_ABSENT: (problem.shares @ observed == 0).any(),
        Status.SEPARATED: (on_own_sides & can_stretch) | (errors.min() < _PERFECT_PREDICTION),
    }


def _explained(problem: Problem, equations: ModelEquations) -> Float[Array, " equations"]:
    root = jnp.sqrt(problem.shares)
    scores = equations.scores if equations.instruments is None else equations.instruments

    def of_equation(residuals: Array, columns: Array) -> Array:
        coordinates = (root * residuals) @ orthonormal_basis(root[:, None] * columns)
        return problem.n * (coordinates**2).sum() / (problem.shares @ residuals**2 + TINY)

    return jax.vmap(of_equation, 1)(jnp.asarray(equations.residuals), jnp.asarray(scores))


def _faults(problem: Problem, theta: Array, found: Evaluation) -> dict[int, Array]:
    """Whether each fault of the estimator's, of the scores, and of the model's own has occurred."""
    model = problem.model
    scores = found.equations.scores
    faults: dict[int, Array] = dict(found.faults.items())
    faults[Status.NOT_FINITE] |= ~jnp.isfinite(scores).all()
    faults[Status.FLAT] = jnp.all(scores == 0) & (theta.size > 0)
    if model.fault_messages:
        own = [problem.by_row(model.faults, theta), found.row_faults]
        by_row = jnp.hstack([part for part in own if part is not None])
        holding = (by_row & problem.present[:, None]).any(0)
        for code, holds in zip(codes_of(model.fault_messages), holding, strict=True):
            faults[code] = holds | faults.get(code, False)
    return faults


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
    problem = Problem(model, init, sample)
    nonlinear = not model.linear_indexes
    start = init if given or near else model.start(init, sample.y, sample.x, sample.weights)
    start = ravel_pytree(start)[0].astype(float)

    def solve_on(polynomials: Polynomials | None, start: Array) -> Solution:
        estimator = estimator_of(problem, polynomials)
        objective = penalized(estimator.objective(problem), penalty, problem.unravel)
        options: dict[str, Any] = {"optimizer": optimizer, "l1": penalty.l1, "nonlinear": nonlinear}
        if given:
            return solve(problem, objective, start, move=False, **options)
        if nonlinear:
            start = _finite_start(problem, objective, start)
        return estimator.minimize(problem, objective, start, **options)

    polynomials = no_polynomials(problem, True) if model.instruments == "polynomial" else None
    strength = None
    if model.instruments == "fewest":
        solution, polynomials, strength, _ = solve_on_fewest_instruments(
            problem, start, solve_on, given
        )
    else:
        solution = solve_on(polynomials, start)
    theta = solution.theta
    estimator = estimator_of(problem, polynomials, strength)
    found = estimator.evaluate(problem, theta)
    equations = found.equations
    if model.scores_may_depend_on_y:
        equations = with_influence(problem, estimator, theta, equations)
    runaway = explained = None
    if nonlinear and not given and theta.size:
        objective = penalized(estimator.objective(problem), penalty, problem.unravel)
        runaway = runaway_parameters(problem, objective, start, theta, estimator.onward)
    if given or penalty.active:
        explained = _explained(problem, equations) * (penalty.active | ~solution.converged)
    probabilities = problem.of_x(model.probabilities, theta)
    faults = _faults(problem, theta, found)
    faults[Status.NOT_CONVERGED] = ~solution.converged & (not given)
    if given:
        faults.pop(Status.UNIDENTIFIED, None)
    if probabilities is not None:
        can_stretch = (model.linear_indexes | ~solution.converged) & (not penalty.active)
        faults.update(treatment_faults(problem, probabilities, can_stretch).items())
    ranked = sorted(faults, key=priority)
    return Estimate(
        theta=problem.unravel(theta),
        status=jnp.select([faults[code] for code in ranked], [int(code) for code in ranked], 0),
        at_optimum=solution.converged,
        distance=solution.distance,
        equations=equations,
        first_stage=found.first_stage,
        polynomials=polynomials,
        runaway=runaway,
        explained=explained,
        losses=problem.by_row(model.loss, theta),
        fitted=problem.of_x(model.predict, theta),
        probabilities=probabilities,
        indexes=problem.of_x(model.index, theta),
        steps=found.steps,
        at_floor=found.at_floor,
    )


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def covariance(
    model: BoundModel,
    theta: PyTree,
    sample: Sample,
    penalty: Penalty,
    equations: ModelEquations,
    polynomials: Polynomials | None,
    dependence: Dependence,
) -> tuple[Float[AnyArray, "p p"], Bool[Array, " p"]]:
    """The `sandwich` of the model's own estimator, at its estimate."""
    problem = Problem(model, theta, sample)
    estimator = estimator_of(problem, polynomials)
    return sandwich(problem, estimator, ravel_pytree(theta)[0], equations, penalty, dependence)

"""Find an estimator's optimum on a sample, and evaluate the model there. Failure is a value."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdpro._errors import Status, codes_of, priority
from jaxdpro.core.moments import ModelEquations
from jaxdpro.fitting.checks.runaway import runaway_parameters
from jaxdpro.fitting.estimators.base import Estimator, Evaluation, FirstStage, MeanLoss, Problem
from jaxdpro.fitting.estimators.gmm import (
    GMM,
    Polynomials,
    ScoreEquations,
    instrument_basis,
    no_polynomials,
    optimal_weighting,
    solve_on_fewest_instruments,
)
from jaxdpro.fitting.estimators.influence import (
    Sensitivity,
    sensitivity,
    with_implicit_derivative,
    with_influence,
)
from jaxdpro.fitting.estimators.losses import CheckLoss, MaximumLikelihood, SampleLoss
from jaxdpro.fitting.estimators.steps import Smoothed, search_thresholds
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.solver import (
    Objective,
    Sample,
    Solution,
    solve,
)
from jaxdpro.fitting.starts import Candidate, Start, best_of_starts, rescued, without_effect
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.distributions.continuous import FAULTS as CDF_FAULTS
from jaxdpro.runtime.arrays import TINY, AnyArray, may_hold
from jaxdpro.runtime.derivatives import as_constant, by_differences
from jaxdpro.runtime.linalg import orthonormal_basis

# The multiples of a start that are tried when the loss overflows there.
_SHRINKAGES = (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 0)
# A level whose every row is predicted this well is separated from the others.
_PERFECT_PREDICTION = 1e-4


class System(NamedTuple):
    """What sets a system's equations apart. Each is None where the model does not set them apart.

    Attributes:
        has: which rows have each equation.
        given: what is conditioned on, by all equations or by each.
    """

    has: Bool[AnyArray, "n equations"] | None
    given: Float[AnyArray, "n sets k"] | None


def may_be_masked(model: BoundModel) -> bool:
    """Whether the model's own ρ may say with a zero that a row lacks an equation."""
    has_several = model.equations > 1 and not (model.levels or model.built_in)
    return model.scores_may_depend_on_y and (has_several or model.sees_groups)


def given_on(model: BoundModel, x: AnyArray) -> Float[Array, "n sets k"] | None:
    """What the equations are given: what the model says, or else their own instruments."""
    given = model.given or model.instruments
    return jax.vmap(given)(jnp.asarray(x)) if callable(given) else None


def system_of(problem: Problem, equations: ModelEquations) -> System | None:
    """Without `where`, a row lacks an equation if both its residual and its scores are zero."""
    model = problem.model
    has = problem.has_equations()
    if has is None and may_be_masked(model):
        is_used = (equations.residuals != 0) | (equations.scores != 0).any(2)
        has = problem.present[:, None] & is_used
    given = given_on(model, problem.sample.x)
    return None if has is None and given is None else System(has, given)


class Optimum(NamedTuple):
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
        pilot, hansen: under optimal weighting, the flat θ that gave the weights; and J with its
            degrees of freedom.
        idle: the parameters that are `without_effect`.
        variances: of a mean, the variance function that its loss assumes.
        offset: under absorbed effects, the one that holds them.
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
    pilot: Float[AnyArray, " p"] | None = None
    hansen: Float[AnyArray, " 2"] | None = None
    idle: Bool[AnyArray, " p"] | None = None
    system: System | None = None
    variances: Float[AnyArray, " n"] | None = None
    offset: Float[AnyArray, " n"] | None = None


def without_parameters(equations: ModelEquations) -> Optimum:
    """The estimate of a model that was fitted elsewhere, and gave these equations."""
    absent: dict[str, Any] = dict.fromkeys(Optimum._fields)
    return Optimum(**absent)._replace(
        theta=np.zeros(0),
        status=np.array(Status.OK.value),
        at_optimum=np.array(True),
        distance=np.zeros(()),
        equations=equations,
    )


def estimator_of(
    problem: Problem,
    polynomials: Polynomials | None = None,
    strength: FirstStage | None = None,
    pilot: AnyArray | None = None,
) -> Estimator:
    """The estimator that the model asks for. The other arguments complete GMM's."""
    model = problem.model
    if model.quantile_level is not None:
        return CheckLoss(model.quantile_level)
    if model.transforms is not None:
        return MaximumLikelihood()
    if model.loss is not None:
        return SampleLoss() if model.sees_sample else MeanLoss()
    estimator: Estimator = ScoreEquations()
    if model.instruments is not None:
        basis = instrument_basis(problem, polynomials)
        weights = None if pilot is None else optimal_weighting(problem, basis, jnp.asarray(pilot))
        estimator = GMM(basis, strength, weights)
    return Smoothed(estimator) if model.steps else estimator


def _finite_start(problem: Problem, objective: Objective, start: Array) -> Array:
    """Shrink a start at which the loss overflows, as 0.1 · earnings does inside an exponential."""

    def value(theta: Array) -> Array:
        loss = objective.value(theta, objective.tuning(theta, jnp.array(0)), problem.shares)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    candidates = jnp.where(problem.model.held, start, start * jnp.array(_SHRINKAGES)[:, None])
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


def _variance_function(problem: Problem, theta: Array) -> Float[Array, " n"] | None:
    """V(x), such that a mean's estimator solves Σ G e / V = 0, as a quasi-likelihood does.

    It comes from the loss's mixed derivative in y and θ, along a direction that moves every row.
    A row that θ does not move gets the least of the others'.
    """
    loss = problem.model.loss
    if (
        not (problem.model.has_loss_of_a_mean and loss and theta.size)
        or problem.model.equations > 1
    ):
        return None
    means = problem.sample.y - problem.residuals(theta)[:, 0]
    rows = jnp.asarray(problem.sample.x)

    def slope_in_y(at: PyTree, mean: Array, x: Array) -> Array:
        return jax.jvp(lambda y: loss(at, y, x), (mean,), (jnp.ones_like(mean),))[1]

    def of(at: Array) -> tuple[Array, Array]:
        slopes = jax.vmap(slope_in_y, (None, 0, 0))(problem.unravel(at), means, rows)
        return problem.residuals(at)[:, 0], slopes

    try:
        variances = jnp.divide(*jax.jvp(of, (theta,), (jnp.cos(jnp.arange(theta.size) + 1.0),))[1])
    except (NotImplementedError, TypeError, ValueError):  # a loss need have no derivative in y
        return None
    is_known = jnp.isfinite(variances) & (variances > 0)
    least = jnp.where(is_known.any(), variances.min(where=is_known, initial=jnp.inf), 1)
    return jnp.where(is_known, variances, least)


def _faults(problem: Problem, theta: Array, found: Evaluation) -> dict[int, Array]:
    """Whether each fault of the estimator's, of the scores, and of the model's own has occurred."""
    model = problem.model
    scores = found.equations.scores
    faults: dict[int, Array] = dict(found.faults.items())
    faults[Status.NOT_FINITE] |= ~jnp.isfinite(scores).all()
    faults[Status.FLAT] = jnp.all(scores == 0) & ~model.held.all()
    if model.fault_messages:
        own = [problem.by_row(model.faults, theta), found.row_faults]
        by_row = jnp.hstack([part for part in own if part is not None])
        holding = (by_row & problem.present[:, None]).any(0)
        for code, holds in zip(codes_of(model.fault_messages), holding, strict=True):
            faults[code] = holds | faults.get(code, False)
    return faults


def _badness(problem: Problem, objective: Objective, l1: Any, theta: Array) -> Array:
    """What starts and thresholds are compared by. Its differences are like log-likelihoods."""
    model = problem.model
    if model.thresholds and model.loss is None:  # its equations hold exactly at any threshold
        residuals = problem.residuals(theta)
        value = problem.count(problem.rows_having(residuals)) @ jnp.log(problem.spreads(residuals))
    else:
        tuning = objective.tuning(theta, jnp.array(objective.warmup_rounds))
        value = objective.value(theta, tuning, problem.shares)
        if model.outcome == "count":
            # A start may lie where a density has lost its digits, and gives probabilities above 1.
            is_possible = problem.shares @ problem.by_row(model.loss, theta) >= 0
            value = jnp.where(is_possible, value, jnp.inf)
        value += 0 if l1 is None else l1 @ jnp.abs(theta)
        has_units = model.loss is not None and not model.likelihood
        value = problem.n * (jnp.arcsinh(value / TINY**0.5) if has_units else value)
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _solution(problem: Problem, estimator: Estimator, how: Start, origin: Array) -> Solution:
    """The estimator's optimum, from `origin` and any further starts; or a given θ's distance."""
    model = problem.model
    nonlinear = not model.linear_indexes
    l1 = how.penalty.l1
    objective = penalized(estimator.objective(problem), how.penalty, problem.unravel)
    options: dict[str, Any] = {"optimizer": how.optimizer, "l1": l1, "nonlinear": nonlinear}
    if how.is_given:
        return solve(problem, objective, origin, move=False, **options)

    def minimum(start: Array) -> Solution:
        start = (
            _finite_start(problem, objective, start) if nonlinear and not how.is_hasty else start
        )
        return estimator.minimize(problem, objective, start, **options)

    def attempt(start: Array) -> Candidate:
        found = minimum(start)
        return Candidate(found, _badness(problem, objective, l1, found.theta))

    def with_search(start: Array) -> Candidate:
        return search_thresholds(problem, start, attempt) if model.thresholds else attempt(start)

    if how.further is not None:
        return best_of_starts(problem, origin, how.further, with_search).solution
    return with_search(origin).solution if model.thresholds else minimum(origin)


class _Found(NamedTuple):
    """Where a search has ended. The fields are those of `Optimum`."""

    solution: Solution
    polynomials: Polynomials | None
    first_stage: FirstStage | None
    pilot: Array | None
    runaway: Array | None = None
    idle: Array | None = None


def _search(problem: Problem, start: Start) -> _Found:
    """Choose any instruments, solve, solve again under any optimal weights, and look around."""
    model = problem.model
    may_be_idle = not (start.penalty.active or model.steps or model.linear_indexes)
    start = dataclasses.replace(start, is_hasty=start.is_hasty and may_be_idle)
    origin = start.theta
    if start.kind == "initial":
        origin = model.start(origin, *problem.sample[:3])
    origin = jnp.where(model.held, ravel_pytree(start.theta)[0], ravel_pytree(origin)[0])
    origin = origin.astype(float)

    def solve_on(polynomials: Polynomials | None, origin: Array) -> Solution:
        return _solution(problem, estimator_of(problem, polynomials), start, origin)

    polynomials = no_polynomials(problem, True) if model.instruments == "polynomial" else None
    strength = None
    if model.instruments == "fewest":
        attempt = solve_on_fewest_instruments(problem, origin, solve_on, start.is_given)
        solution, polynomials, strength, _ = attempt
    else:
        solution = solve_on(polynomials, origin)
    pilot = solution.theta if model.weighting else None
    estimator = estimator_of(problem, polynomials, strength, pilot)
    if pilot is not None:
        solution = _solution(problem, estimator, dataclasses.replace(start, further=None), pilot)
    found = _Found(solution, polynomials, strength, pilot)
    theta = solution.theta
    # In any other built-in family, the fitted values show a coefficient that runs off.
    if (model.linear_indexes and not model.sees_sample) or start.is_given or not theta.size:
        return found
    if start.is_hasty:
        is_doubtful = (solution.is_faint & ~model.held) | ~solution.converged
        return found._replace(runaway=jnp.zeros_like(is_doubtful), idle=is_doubtful)
    objective = penalized(estimator.objective(problem), start.penalty, problem.unravel)
    runaway = runaway_parameters(problem, objective, origin, theta, estimator.onward)
    found = found._replace(runaway=runaway & ~model.held)
    if not may_be_idle:
        return found
    is_stuck = (theta == origin) | (model.loss is not None and model.curvature is None)
    return found._replace(idle=without_effect(problem, origin, theta) & is_stuck)


def has_idle(found: "_Found | Optimum") -> Any:
    return None if found.idle is None else found.idle.any()


def _differentiable_search(problem: Problem, start: Start) -> _Found:
    """The `_search`, whose θ has its derivative from the first-order condition alone."""
    found = as_constant(lambda: rescued(functools.partial(_search, problem), start, has_idle))
    given = ravel_pytree(start.theta)[0]

    def moving(theta: Array, pilot: Array | None) -> Array:
        if start.is_given or not theta.size:
            return given
        estimator = estimator_of(problem, found.polynomials, None, pilot)
        return with_implicit_derivative(problem, estimator, start.penalty, theta, given)

    pilot = None if found.pilot is None else moving(found.pilot, None)
    solution = found.solution._replace(theta=moving(found.solution.theta, pilot))
    return found._replace(solution=solution, pilot=pilot)


def _tested(
    problem: Problem, estimator: Estimator, theta: Array, found: Evaluation
) -> ModelEquations:
    """The equations, with no score for what is fixed or as good as known, and any influence."""
    model = problem.model
    equations = found.equations
    if problem.sample.generated is not None:
        slopes = problem.slopes_in_first_step(lambda moved: moved.residuals(theta))
        generated = problem.sample.generated.variables._replace(slopes=slopes)
        equations = equations._replace(generated=generated)
    known = model.marks(model.fixed, model.thresholds)
    if may_hold(known.any()):
        scores, instruments = jax.tree.map(lambda v: jnp.where(known, 0, v), equations[1:3])
        equations = equations._replace(scores=scores, instruments=instruments)
    may_be_guessed = model.scores is not None and model.outcome == "any" and theta.size
    if model.scores_may_depend_on_y or model.first_step or may_be_guessed:
        return with_influence(problem, estimator, theta, equations)
    return equations


def _ranked(model: BoundModel, faults: dict[int, Array]) -> list[int]:
    """The faults in the order in which they are reported. Far from an optimum, no cdf is exact."""
    of_cdf = [
        code
        for code, text in zip(codes_of(model.fault_messages), model.fault_messages, strict=True)
        if text in CDF_FAULTS
    ]
    return sorted(faults, key=lambda code: (code in of_cdf, priority(code)))


def optimum(model: BoundModel, sample: Sample, start: Start) -> Optimum:
    """Find θ, or take the one that is given; then evaluate the model there, and check it."""
    if start.is_pure and model.transforms is not None:  # they come from searches and long sums
        transforms = functools.partial(by_differences, model.transforms)
        model = dataclasses.replace(model, transforms=transforms)
    problem = Problem(model, start.theta, sample)
    penalty = start.penalty.sparing(model.held)
    start = dataclasses.replace(start, penalty=penalty)
    search = _differentiable_search if start.is_pure else _search
    solution, polynomials, strength, pilot, runaway, idle = search(problem, start)
    theta = solution.theta
    estimator = estimator_of(problem, polynomials, strength, pilot)
    found = estimator.evaluate(problem, theta)
    equations = _tested(problem, estimator, theta, found)
    explained = None
    if start.is_given or penalty.shrinks:
        explained = _explained(problem, equations) * (penalty.shrinks | ~solution.converged)
    probabilities = problem.of_x(model.probabilities, theta)
    faults = _faults(problem, theta, found)
    faults[Status.NOT_CONVERGED] = ~solution.converged & (not start.is_given)
    if start.is_given:
        faults.pop(Status.UNIDENTIFIED, None)
    if probabilities is not None:
        can_stretch = (model.linear_indexes | ~solution.converged) & (not penalty.shrinks)
        faults.update(treatment_faults(problem, probabilities, can_stretch).items())
    ranked = _ranked(model, faults)
    return Optimum(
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
        pilot=pilot,
        hansen=found.hansen,
        idle=idle,
        system=system_of(problem, equations),
        variances=_variance_function(problem, theta),
    )


def sensitivity_at(
    model: BoundModel, sample: Sample, found: Optimum, penalty: Penalty
) -> Sensitivity:
    """The `sensitivity` of the model's own estimator, at its estimate."""
    problem = Problem(model, found.theta, sample)
    estimator = estimator_of(problem, found.polynomials, None, found.pilot)
    theta = ravel_pytree(found.theta)[0]
    return sensitivity(problem, estimator, theta, found.equations, penalty)

"""An estimator's expansion θ̂ - θ ≈ Σᵢ ψᵢ.

The sandwich covariance is the variance of that sum. The draws need ψ itself where the scores depend
on the outcome. The same first-order condition gives θ̂ its derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdpro.core.moments import Influence, ModelEquations
from jaxdpro.fitting.estimators.base import Estimator, Problem
from jaxdpro.fitting.estimators.gmm import GMM, instrument_basis, no_polynomials, regression_on
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.solver import Curvature, curvature_at, curvature_of, triangular
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, ratio
from jaxdpro.runtime.derivatives import as_constant, root
from jaxdpro.runtime.linalg import column_norms, orthonormal_basis

# In whitened coordinates the Hessian is near the identity, so an eigenvalue this small is zero.
_SINGULAR = 1e-12
# A parameter is determined if no more than this share of it lies along flat directions.
_UNDETERMINED = 1e-8


class Expansion(NamedTuple):
    """ψᵢ = -Hessian⁻¹ · gradientᵢ, with the eigenvalues of the whitened Hessian."""

    influence: Float[Array, "n p"]
    eigenvalues: Float[Array, " p"]
    curvature: Curvature

    @property
    def is_at_a_minimum(self) -> Array:
        """Whether the Hessian is positive wherever it is needed."""
        positive = self.eigenvalues > _SINGULAR * jnp.abs(self.eigenvalues).max()
        return (positive.sum() >= self.curvature.identified.sum()) & jnp.isfinite(
            self.influence
        ).all()


def expand(
    problem: Problem,
    estimator: Estimator,
    theta: Array,
    equations: ModelEquations,
    penalty: Penalty,
) -> Expansion:
    """The estimator's expansion around θ. It is NaN if the Hessian is not finite.

    A first step's error adds its own ψ₁ times the derivative of the gradient in that step's
    parameters.
    """
    objective = penalized(estimator.objective(problem), penalty, problem.unravel)
    curvature = jax.lax.stop_gradient(curvature_at(objective, theta))  # ψ does not depend on it
    whitener = curvature.whitener()
    of_first_step = problem.model.marks(problem.model.first_step)
    axes = whitener + np.diag(1.0 * of_first_step)
    gradients, hessian = estimator.linearize(problem.with_first_step_free(), theta, equations, axes)
    carried: Any = 0.0
    if problem.sample.first_step is not None:
        carried = problem.sample.first_step @ np.eye(len(theta))[of_first_step]
        gradients = (gradients + carried @ hessian.T) * ~of_first_step
        hessian *= np.outer(~of_first_step, ~of_first_step)
    if problem.sample.generated is not None:
        tuning = objective.tuning(theta, jnp.array(objective.warmup_rounds))

        def gradient(moved: Problem) -> Array:
            return jax.grad(estimator.objective(moved).value)(theta, tuning, problem.shares) @ axes

        pulls = problem.slopes_in_first_step(gradient)
        gradients += problem.sample.generated.variables.influence @ pulls.T
    if penalty.active:
        of_penalty = jax.hessian(penalty.smooth_part)(theta, problem.unravel)
        hessian += whitener.T @ of_penalty @ whitener
    values, vectors = linalg.eigh(jnp.nan_to_num(hessian))
    regular = jnp.abs(values) > _SINGULAR * jnp.abs(values).max()
    inverse = vectors / jnp.where(regular, values, jnp.inf) @ vectors.T
    inverse = jnp.where(
        jnp.isfinite(hessian).all(), linalg.as_inverse_of(hessian, inverse), jnp.nan
    )
    return Expansion(carried - gradients @ inverse @ whitener.T, values, curvature)


# A score is taken for a guess if the instruments explain what it leaves of the Jacobian with a χ²
# so many standard deviations above its mean. That is far out, so a right score is kept.
_GUESSED = 6


def _is_a_guess(problem: Problem, scores: Array, jacobian: Array) -> Bool[Array, ""]:
    """Whether the mean of ρ's Jacobian given x is plainly no combination of the model's scores."""
    roots = jnp.sqrt(problem.shares)[:, None]
    polynomials = instrument_basis(problem, no_polynomials(problem, complete=True))

    def of_equation(known: Array, slopes: Array, instruments: Array) -> Array:
        basis = orthonormal_basis(roots * known)

        def rest_of(columns: Array) -> Array:
            return roots * columns - basis @ (basis.T @ (roots * columns))

        rest = rest_of(slopes)
        rest *= column_norms(rest) > _UNDETERMINED * column_norms(roots * slopes)
        others = orthonormal_basis(rest_of(instruments), negligible=_UNDETERMINED)
        explained = ratio((others.T @ rest) ** 2, (others**2).T @ rest**2).sum(0)
        freedom = others.any(0).sum()
        return (explained > freedom + _GUESSED * jnp.sqrt(2 * freedom) + _GUESSED).any()

    instruments = jnp.broadcast_to(polynomials, (scores.shape[1], *polynomials.shape[1:]))
    return jax.vmap(of_equation, (1, 1, 0))(scores, jacobian, instruments).any()


def with_influence(
    problem: Problem, estimator: Estimator, theta: Array, equations: ModelEquations
) -> ModelEquations:
    """The equations with the influence function of the estimator, less any penalty.

    At its own optimum Σψᵢ = 0. At a given or penalised θ it is one Newton step to that optimum, so
    the statistic and its draws belong to the same estimator. A loss that is made of straight pieces
    has no Hessian, and the step is then to GMM on 1 and x.
    """
    model = problem.model
    scores = jnp.asarray(equations.scores)
    linear = instrument_basis(problem)
    if model.scores is not None and not model.steps:
        jacobian = problem.with_first_step_free().jacobian(theta)
        jacobian = jnp.where(jacobian.any(0), jacobian, scores)
        is_a_guess = _is_a_guess(problem, scores, jacobian)
        scores = jnp.where(is_a_guess, jacobian, scores)
        equations = equations._replace(scores=scores)
        of_x = jnp.broadcast_to(~is_a_guess, scores.shape[1:])
    elif (
        model.sees_groups
        or model.steps
        or model.second_equation
        or equations.instruments is not None
    ):
        of_x = jnp.zeros(scores.shape[1:], bool)
    elif model.scores_may_depend_on_y:
        of_x = problem.of_x_alone(theta, scores)
    else:
        of_x = jnp.ones(scores.shape[1:], bool)
    own = expand(problem, estimator, theta, equations, Penalty())
    values = own.influence
    if model.loss is not None and not model.built_in:  # ours all have a Hessian
        by_gmm = expand(problem, GMM(linear), theta, equations, Penalty())
        values = jnp.where(own.is_at_a_minimum, values, by_gmm.influence)
    instruments = jnp.where(of_x, scores, regression_on(linear, problem, scores)[1])
    return equations._replace(
        instruments=instruments, influence=Influence(values, of_x & ~model.marks(model.first_step))
    )


class Sensitivity(NamedTuple):
    """How the estimate depends on each row.

    Attributes:
        influence: ψ, whose meat is the sandwich A⁻¹BA⁻¹.
        determined: which parameters the data determine.
        regressors: the estimator's, times the roots of the weights.
    """

    influence: Float[AnyArray, "n p"]
    determined: Bool[AnyArray, " p"]
    regressors: Float[AnyArray, "n k p"]


def sensitivity(
    problem: Problem,
    estimator: Estimator,
    theta: Array,
    equations: ModelEquations,
    penalty: Penalty,
) -> Sensitivity:
    influence, eigenvalues, curvature = expand(problem, estimator, theta, equations, penalty)
    determined = curvature.identified @ curvature.directions**2 > 1 - _UNDETERMINED
    determined &= estimator.has_hessian(eigenvalues, curvature.identified.sum())
    model = problem.model
    determined = (determined & ~model.held) | model.marks(model.first_step)
    regressors = root(problem.shares)[:, None, None] * estimator.regressors(
        problem, theta, equations
    )
    if penalty.only_smooths:  # a column that the penalty decides gives no row any leverage
        regressors *= (regressors**2).sum((0, 1)) > penalty.l2
    return Sensitivity(influence, determined, jnp.where(jnp.isfinite(regressors), regressors, 0))


def with_implicit_derivative(
    problem: Problem, estimator: Estimator, penalty: Penalty, theta: Array, given: Array
) -> Array:
    """The optimum θ, with the derivative that the implicit function theorem gives it.

        dθ = -(∂F/∂θ)⁺ dF,    F the gradient of the objective, under the weights of θ itself

    A held parameter moves as its `given` value does. One that a lasso has made zero, one on its
    floor, and a threshold do not move.
    """
    model = problem.model
    objective = penalized(estimator.objective(problem), penalty, problem.unravel)
    l1 = jnp.zeros_like(theta) if penalty.l1 is None else jnp.asarray(penalty.l1)
    stays = model.held | ((l1 > 0) & (theta == 0)) | (theta <= np.array(model.floors or -np.inf))
    anchor = jnp.where(model.marks(model.fixed, model.first_step), given, theta)

    def condition(at: Array) -> Array:
        tuning = objective.tuning(at, jnp.array(objective.warmup_rounds))
        gradient = jax.grad(objective.value)(at, tuning, problem.shares) + l1 * jnp.sign(theta)
        return jnp.where(stays, at - anchor, gradient)

    def free_axes() -> Array:
        rows = objective.hessian_root(theta, objective.tuning(theta, jnp.array(0)))
        return curvature_of(triangular(rows * ~stays)).whitener()

    def solve(linear: Callable[[Array], Array], target: Array) -> Array:
        slopes = axes.T @ jax.vmap(linear, 1, 1)(axes)
        free = axes @ (linalg.pseudo_inverse(slopes) @ (axes.T @ target))
        return jnp.where(stays, target, free)

    axes = as_constant(free_axes)
    return jax.lax.custom_root(condition, theta, lambda condition, at: at, solve)

"""The expansion θ̂ - θ ≈ Σᵢ ψᵢ, which the draws need where the scores depend on the outcome."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdpro.core.equations import Equations, Influence
from jaxdpro.fitting.estimators.base import Estimator
from jaxdpro.fitting.estimators.gmm import GMM
from jaxdpro.fitting.estimators.instruments import instrument_basis, regression_on
from jaxdpro.fitting.problem import Problem
from jaxdpro.fitting.solver import curvature_at
from jaxdpro.runtime import linalg

# A change in the Jacobian, or an eigenvalue of the whitened Hessian, below this share of the
# largest is rounding error.
_ROUNDING = 1e-10


def of_x_alone(problem: Problem, theta: Array, jacobian: Array) -> Bool[Array, "equations p"]:
    """Which columns of the Jacobian stay as they are when every row is given the first one's y."""
    same_y = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[0], leaf.shape), problem.sample.y)
    other = Problem(problem.model, problem.unravel(theta), problem.sample._replace(y=same_y))
    change = jnp.abs(jacobian - other.jacobian(theta)).max(0)
    return change <= _ROUNDING * jnp.abs(jacobian).max(0)


def _influence(
    problem: Problem, estimator: Estimator, theta: Array, equations: Equations
) -> tuple[Float[Array, "n p"], Bool[Array, ""]]:
    """ψᵢ = -Hessian⁻¹ · gradientᵢ, and whether the Hessian is positive wherever it is needed."""
    curvature = curvature_at(estimator.objective(problem), theta)
    whitener = curvature.whitener()
    gradients, hessian = estimator.linearize(problem, theta, equations, whitener)
    values, vectors = linalg.eigh(jnp.nan_to_num(hessian))
    positive = values > _ROUNDING * jnp.abs(values).max()
    inverse = vectors / jnp.where(positive, values, jnp.inf) @ vectors.T
    influence = -gradients @ inverse @ whitener.T
    return influence, (positive.sum() >= curvature.identified.sum()) & jnp.isfinite(influence).all()


def with_influence(
    problem: Problem, estimator: Estimator, theta: Array, equations: Equations
) -> Equations:
    """The equations with the influence function of the estimator, less any penalty.

    At its own optimum Σψᵢ = 0. At a given or penalised θ it is one Newton step to that optimum, so
    the statistic and its draws belong to the same estimator. A loss that is made of straight pieces
    has no Hessian, and the step is then to GMM on 1 and x.
    """
    scores, linear = jnp.asarray(equations.scores), instrument_basis(problem)
    values, has_hessian = _influence(problem, estimator, theta, equations)
    if problem.model.loss is not None:
        values = jnp.where(
            has_hessian, values, _influence(problem, GMM(linear), theta, equations)[0]
        )
    of_x = of_x_alone(problem, theta, scores)
    instruments = jnp.where(of_x, scores, regression_on(linear, problem, scores)[1])
    return Equations(equations.residuals, scores, instruments, Influence(values, of_x))

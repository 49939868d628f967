"""An estimator's expansion θ̂ - θ ≈ Σᵢ ψᵢ.

The sandwich covariance is the variance of that sum. The draws need ψ itself where the scores depend
on the outcome.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdpro.core.dependence import Dependence
from jaxdpro.core.moments import Influence, ModelEquations
from jaxdpro.fitting.estimators.base import Estimator, Problem
from jaxdpro.fitting.estimators.gmm import GMM, instrument_basis, regression_on
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.solver import Curvature, curvature_at
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray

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
    """The estimator's expansion around θ. It is NaN if the Hessian is not finite."""
    objective = penalized(estimator.objective(problem), penalty, problem.unravel)
    curvature = curvature_at(objective, theta)
    whitener = curvature.whitener()
    gradients, hessian = estimator.linearize(problem, theta, equations, whitener)
    if penalty.active:
        of_penalty = jax.hessian(penalty.smooth_part)(theta, problem.unravel)
        hessian += whitener.T @ of_penalty @ whitener
    values, vectors = linalg.eigh(jnp.nan_to_num(hessian))
    regular = jnp.abs(values) > _SINGULAR * jnp.abs(values).max()
    inverse = vectors / jnp.where(regular, values, jnp.inf) @ vectors.T
    inverse = jnp.where(jnp.isfinite(hessian).all(), inverse, jnp.nan)
    return Expansion(-gradients @ inverse @ whitener.T, values, curvature)


def with_influence(
    problem: Problem, estimator: Estimator, theta: Array, equations: ModelEquations
) -> ModelEquations:
    """The equations with the influence function of the estimator, less any penalty.

    At its own optimum Σψᵢ = 0. At a given or penalised θ it is one Newton step to that optimum, so
    the statistic and its draws belong to the same estimator. A loss that is made of straight pieces
    has no Hessian, and the step is then to GMM on 1 and x.
    """
    scores = jnp.asarray(equations.scores)
    linear = instrument_basis(problem)
    own = expand(problem, estimator, theta, equations, Penalty())
    values = own.influence
    if problem.model.loss is not None:
        by_gmm = expand(problem, GMM(linear), theta, equations, Penalty())
        values = jnp.where(own.is_at_a_minimum, values, by_gmm.influence)
    of_x = problem.of_x_alone(theta, scores)
    instruments = jnp.where(of_x, scores, regression_on(linear, problem, scores)[1])
    return ModelEquations(equations.residuals, scores, instruments, Influence(values, of_x))


def sandwich(
    problem: Problem,
    estimator: Estimator,
    theta: Array,
    equations: ModelEquations,
    penalty: Penalty,
    dependence: Dependence,
) -> tuple[Float[AnyArray, "p p"], Bool[Array, " p"]]:
    """A⁻¹BA⁻¹, with A the Hessian and B the dependence's meat; and which θ the data determine."""
    influence, eigenvalues, curvature = expand(problem, estimator, theta, equations, penalty)
    determined = curvature.identified @ curvature.directions**2 > 1 - _UNDETERMINED
    determined &= estimator.has_hessian(eigenvalues, curvature.identified.sum())
    return dependence.meat(influence), determined

"""The sandwich covariance."""

import functools

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxdpro.core.equations import Equations
from jaxdpro.fitting.estimators.choice import estimator_of
from jaxdpro.fitting.estimators.instruments import Polynomials
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.problem import Problem, Sample
from jaxdpro.fitting.solver import curvature_at
from jaxdpro.models.bound import BoundModel
from jaxdpro.runtime import linalg
from jaxdpro.runtime.compiling import tuned_jit

# In whitened coordinates the Hessian is near the identity, so an eigenvalue this small is zero.
_SINGULAR = 1e-12
# A parameter is determined if no more than this share of it lies along flat directions.
_UNDETERMINED = 1e-8
# A likelihood's Hessian is about its gradients' outer product. This share of that is next to none.
_KINKED = 5e-3


@functools.partial(tuned_jit, static=("model", "clustered"), runs_once=True)
def sandwich(
    model: BoundModel,
    parameters: PyTree,
    sample: Sample,
    penalty: Penalty,
    equations: Equations,
    polynomials: Polynomials | None,
    clustered: bool,
) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
    """A⁻¹BA⁻¹ (HC0), or with clusters the same times G / (G - 1); and which θ the data determine.

    A is the objective's Hessian, and B the outer product of each row's part of its gradient.
    """
    problem = Problem(model, parameters, sample)
    estimator, theta = estimator_of(problem, polynomials), ravel_pytree(parameters)[0]
    objective = penalized(estimator.objective(problem), penalty, problem.unravel)
    curvature = curvature_at(objective, theta)
    whitener = curvature.whitener()
    gradients, hessian = estimator.linearize(problem, theta, equations, whitener)
    if penalty.active:
        of_penalty = jax.hessian(penalty.smooth_part)(theta, problem.unravel)
        hessian += whitener.T @ of_penalty @ whitener
    if clustered:
        count = sample.units.max() + 1
        gradients = jax.ops.segment_sum(gradients, sample.units, len(gradients))
        gradients *= jnp.sqrt(count / (count - 1))
    influence = gradients @ jnp.linalg.pinv(hessian, rtol=_SINGULAR, hermitian=True) @ whitener.T
    determined = curvature.identified @ curvature.directions**2 > 1 - _UNDETERMINED
    if model.distribution is not None:  # a density with a kink, as Laplace's, lacks part of it
        values = jnp.abs(linalg.eigh(jnp.nan_to_num(hessian))[0])
        determined &= (values > _KINKED).sum() >= curvature.identified.sum()
    # A user's loss may be made of straight pieces, and have no Hessian at all.
    return influence.T @ influence, determined & (hessian != 0).any()

"""Sandwich standard errors."""

import functools

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxdpro.core.runtime import tuned_jit
from jaxdpro.fitting.objectives import make_objective
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Problem, Sample
from jaxdpro.fitting.scores import Equations
from jaxdpro.fitting.solver import curvature_of, triangular
from jaxdpro.models.base import Model
from jaxdpro.models.moments import Moments
from jaxdpro.models.quantile import Quantile


@functools.partial(tuned_jit, static=("model",), brief=True)
def standard_errors(
    model: Model,
    parameters: PyTree,
    sample: Sample,
    penalty: Penalty,
    equations: Equations,
    clusters: Array | None,
) -> Float[Array, " p"]:
    """Roots of the diagonal of A⁻¹BA⁻¹ (HC0), or with clusters the same times G / (G - 1).

    A is the objective's Hessian, and B the outer product of each row's pull on its gradient. A
    parameter that the data do not determine gets NaN.
    """
    problem = Problem(model, parameters, sample)
    objective = make_objective(problem, penalty)
    theta = ravel_pytree(parameters)[0]
    rounds = jnp.array([0, objective.warmup])
    curvature = curvature_of(triangular(objective.root(theta, objective.settle(theta, rounds[0]))))
    whitener, context = curvature.whitener(), objective.settle(theta, rounds[1])

    def value(step: Array, shares: Array) -> Array:
        return objective.value(theta + whitener @ step, context, shares)

    origin, shares = jnp.zeros_like(theta), problem.shares
    pulls = shares[:, None] * jax.jacfwd(jax.grad(value, 1))(origin, shares)
    hessian = jax.hessian(value)(origin, shares)
    if isinstance(model, Quantile):  # its loss has no Hessian; this is Powell's estimate of one
        slopes, scores = (a[:, 0] @ whitener for a in (equations.instruments, equations.scores))
        hessian = slopes.T @ (shares[:, None] * scores)
        hessian += jax.hessian(value)(origin, jnp.zeros_like(shares))  # the penalty's
    if clusters is not None:
        count = clusters.max() + 1
        pulls = jax.ops.segment_sum(pulls, clusters, len(pulls)) * jnp.sqrt(count / (count - 1))
    influence = pulls @ jnp.linalg.pinv(hessian, rtol=1e-12, hermitian=True) @ whitener.T
    determined = curvature.identified @ curvature.directions**2 > 1 - 1e-8
    if isinstance(model, Moments):  # a user's loss may be made of straight pieces
        determined &= (hessian != 0).any()
    return jnp.where(determined, jnp.linalg.norm(influence, axis=0), jnp.nan)

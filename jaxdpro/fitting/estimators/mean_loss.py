"""M-estimation: maximum likelihood, least squares, or any loss of the model's own."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdpro.core.equations import Equations
from jaxdpro.fitting.estimators.base import Evaluation, Linearization, Objective, by_autodiff
from jaxdpro.fitting.problem import Problem
from jaxdpro.fitting.solver import triangular
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import TINY, ratio

# An eigenvalue of a Hessian with a unit diagonal that is rounding error.
_FLAT = 1e-12


def _absolute_root(hessian: Array) -> Array:
    """R, with RᵀR the Hessian after its eigenvalues have lost their signs."""
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    sizes = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    values, vectors = linalg.eigh(ratio(hessian, jnp.outer(sizes, sizes)))
    return (
        jnp.sqrt(jnp.where(jnp.abs(values) > _FLAT, jnp.abs(values), 0))[:, None]
        * vectors.T
        * sizes
    )


class MeanLoss:
    def objective(self, problem: Problem) -> Objective:
        model = problem.model

        def losses(theta: Array) -> Array:
            return problem.by_row(model.loss, theta)

        def scale(theta: Array, tuning: None) -> Array:
            if model.likelihood:
                return jnp.array(1.0)
            return problem.shares @ jnp.abs(losses(theta)) + TINY

        def root_of(function: Any, theta: Array, unit: Any = 1.0) -> Array:
            """R, with RᵀR the mean of JᵀJ for the Jacobian J of a row's function over `unit`."""

            def of_rows(rows: Problem) -> Array:
                jacobian = jax.jacfwd(lambda at: rows.by_row(function, at) / unit)(theta)
                root = rows.stacked(jacobian if jacobian.ndim == 3 else jacobian[:, None])
                return triangular(root) if problem.is_long else root

            return jax.lax.collapse(problem.in_blocks(of_rows), 0, 2)

        def hessian_root(theta: Array, tuning: None) -> Array:
            if model.curvature is not None:
                return root_of(model.curvature, theta)
            root = root_of(model.loss, theta, jnp.sqrt(scale(theta, None)))
            if model.distribution is None:
                return root
            # The gradients alone vanish on a row that has a parameter to itself.
            hessian = jax.hessian(lambda at: problem.shares @ losses(at))(theta)
            return jnp.vstack([root, _absolute_root(hessian)]) / 2**0.5

        return Objective(
            lambda theta, number: None,
            lambda theta, tuning, shares: shares @ losses(theta),
            hessian_root,
            scale,
        )

    def evaluate(self, problem: Problem, theta: Array, jacobian: Array) -> Evaluation:
        model, residuals = problem.model, problem.residuals(theta)
        scores = jacobian if model.scores is None else problem.of_x(model.scores, theta)
        return Evaluation(Equations(residuals, scores), {})

    def linearize(
        self, problem: Problem, theta: Array, equations: Equations, basis: Array
    ) -> Linearization:
        return by_autodiff(self.objective(problem), problem, theta, basis)

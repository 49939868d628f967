"""Losses that need more than their mean: a distribution's, a whole sample's, and a quantile's."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro._errors import Status
from jaxdpro.core.moments import ModelEquations
from jaxdpro.fitting.estimators.base import Estimator, Evaluation, Linearization, MeanLoss, Problem
from jaxdpro.fitting.solver import (
    Objective,
    Solution,
    solve,
    solve_above,
    solve_with_newton_finish,
    triangular,
)
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.models.samples import OfSample
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import ratio

# So many rows are transformed at a time, since each row's search for its quantiles is wide.
_BLOCK = 512
# A likelihood's Hessian is about its gradients' outer product. This share of that is next to none.
_KINKED = 5e-3
# So much of the gradients keeps a direction that the equations miss, and adds 1% to any other.
_OF_GRADIENTS = 0.1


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


def _transforms(problem: Problem, theta: Array) -> Transforms:
    of_row = problem.model.transforms
    assert of_row is not None
    if len(problem.sample.x) <= 2 * _BLOCK:
        return problem.by_row(of_row, theta)
    parameters = problem.unravel(theta)
    rows = (problem.sample.y, problem.sample.x)
    return jax.lax.map(lambda row: of_row(parameters, *row), rows, batch_size=_BLOCK)


class MaximumLikelihood(MeanLoss):
    """Maximum likelihood, tested by polynomials in the probability transform F(y | x)."""

    onward = 0.1  # a density may have lost its digits twice as far out

    def objective(self, problem: Problem) -> Objective:
        mean_loss = super().objective(problem)
        if problem.model.curvature is not None:
            return mean_loss

        def hessian_root(theta: Array, tuning: None) -> Array:
            # The gradients alone vanish on a row that has a parameter to itself.
            hessian = jax.hessian(mean_loss.value)(theta, tuning, problem.shares)
            root = mean_loss.hessian_root(theta, tuning)
            return jnp.vstack([root, _absolute_root(hessian)]) / 2**0.5

        return mean_loss._replace(hessian_root=hessian_root)

    def minimize(
        self, problem: Problem, objective: Objective, start: Array, **options: Any
    ) -> Solution:
        solver: Any = solve_with_newton_finish if options["nonlinear"] else solve
        solve_from = functools.partial(solver, problem, objective, **options)
        if not problem.model.floors:
            return solve_from(start)

        def value(theta: Array) -> Array:
            return objective.value(theta, None, problem.shares)

        return solve_above(np.array(problem.model.floors), start, value, solve_from)

    def evaluate(self, problem: Problem, theta: Array) -> Evaluation:
        found = _transforms(problem, theta)
        ratios = ratio(problem.shares @ found.variances, problem.shares @ found.residuals**2)
        return Evaluation(
            ModelEquations(found.residuals, found.scores, variance_ratios=ratios),
            {Status.NOT_FINITE: ~jnp.isfinite(found.residuals).all()},
            steps=jnp.stack([found.lower, found.upper], 1),
            at_floor=theta <= np.array(problem.model.floors or -np.inf),
            row_faults=found.faults,
        )

    def regressors(self, problem: Problem, theta: Array, equations: ModelEquations) -> Array:
        """The equations' scores are less noisy than the gradients, but may miss a direction."""
        own = super().regressors(problem, theta, equations)
        if problem.model.curvature is not None:
            return own
        return jnp.hstack([equations.scores, _OF_GRADIENTS * own])

    def has_hessian(self, eigenvalues: Array, rank: Array) -> Array:
        """A density with a kink, as Laplace's has, lacks a part of it."""
        return (jnp.abs(eigenvalues) > _KINKED).sum() >= rank


# A log-likelihood that falls by less than this is as good.
_NO_LOSS = 1e-8


class SampleLoss(MeanLoss):
    """The minimum of one number for the whole sample, which is a function of the rows' weights."""

    def objective(self, problem: Problem) -> Objective:
        """A user's loss may have any units. The rows' gradients and its Hessian give its scale."""
        loss = problem.model.loss
        assert isinstance(loss, OfSample)

        def value(theta: Array, tuning: None, shares: Array) -> Array:
            parameters = problem.unravel(theta)
            return loss(None, parameters, *problem.sample[:2], problem.n * shares) / problem.n

        if problem.model.curvature is not None:
            return super().objective(problem)._replace(value=value)

        @jax.jit  # so that it is traced once
        def curvatures(theta: Array) -> tuple[Array, Array]:
            def slopes(at: Array) -> tuple[Array, Array]:
                return jax.grad(value, (0, 2))(at, None, problem.shares)

            hessian, by_row = jax.jacfwd(slopes)(theta)
            gradients = triangular(problem.stacked(by_row[:, None]))
            sizes = ratio((gradients**2).sum(0), jnp.abs(jnp.diag(hessian)))
            scale = jnp.nan_to_num(jnp.nanmedian(jnp.where(sizes > 0, sizes, jnp.nan)), nan=1)
            return jnp.vstack([gradients / scale**0.5, _absolute_root(hessian)]) / 2**0.5, scale

        return Objective(
            lambda theta, number: None,
            value,
            lambda theta, tuning: curvatures(theta)[0],
            lambda theta, tuning: curvatures(theta)[1],
        )

    def minimize(
        self, problem: Problem, objective: Objective, start: Array, **options: Any
    ) -> Solution:
        """A parameter with a floor is a spread, whose sign is idle. The first may be zero."""
        solution = solve(problem, objective, start, **options)
        if not problem.model.floors:
            return solution
        are_spreads = np.isfinite(problem.model.floors)
        theta = jnp.where(are_spreads, jnp.abs(solution.theta), solution.theta)
        trials = jnp.stack([theta, theta.at[are_spreads.argmax()].set(0)])
        inside, at_zero = jax.lax.map(lambda at: objective.value(at, None, problem.shares), trials)
        return solution._replace(theta=trials[1 * (problem.n * (at_zero - inside) < _NO_LOSS)])

    def evaluate(self, problem: Problem, theta: Array) -> Evaluation:
        found = super().evaluate(problem, theta)
        floors = problem.model.floors
        return found._replace(at_floor=theta <= np.array(floors)) if floors else found


_SMOOTHING_ROUNDS = 9
# The last smoothing width, as a share of the mean gap: the estimate then has about seven digits.
_FINAL_WIDTH = 1e-8
# Keeps the square of a width above zero when the fit is exact.
_SMALLEST_GAP = 1e-100
# A gap below this share of the mean one is the smoothing's doing: the row lies on the quantile.
_ON_THE_QUANTILE = 1e-5
# A fit passes through p rows. Twice as many, and this share of the rest, mean that y has ties.
_MOST_TIED = 0.01
# The density's bandwidth is this many median gaps times n^(-1/5): Silverman's rule, near enough.
_BANDWIDTH = 1.5


@dataclasses.dataclass(frozen=True)
class CheckLoss(Estimator):
    """Quantile regression. The model's residuals are the gaps y - quantile."""

    tau: float

    def objective(self, problem: Problem) -> Objective:
        """|gap| becomes sqrt(gap² + width²), and the width shrinks each round."""

        def scale(theta: Array, width: Array | None = None) -> Array:
            return problem.shares @ jnp.abs(problem.residuals(theta)[:, 0]) + _SMALLEST_GAP

        def smoothing_width(theta: Array, number: Array) -> Array:
            return scale(theta) * _FINAL_WIDTH ** jnp.minimum(number / _SMOOTHING_ROUNDS, 1)

        def value(theta: Array, width: Array, shares: Array) -> Array:
            gaps = problem.residuals(theta)[:, 0]
            return shares @ ((self.tau - 0.5) * gaps + jnp.sqrt(gaps**2 + width**2) / 2)

        def hessian_root(theta: Array, width: Array) -> Array:
            # A wider width, or rows left over from the last round would have no curvature.
            gaps = problem.residuals(theta) / (3 * width)
            curvature = (gaps**2 + 1) ** -1.5 / (6 * width)
            return problem.stacked(jnp.sqrt(curvature)[..., None] * problem.jacobian(theta))

        return Objective(smoothing_width, value, hessian_root, scale, _SMOOTHING_ROUNDS)

    def equations(
        self, problem: Problem, theta: Array, residuals: Array, jacobian: Array
    ) -> Evaluation:
        """e = 1(y < quantile) - τ, H = ∂quantile/∂θ, and G is H times the density there."""
        gaps = residuals
        sizes = jnp.abs(gaps[:, 0])
        # Rounding decides the side of the rows that the fit passes through: they count for neither.
        on_line = sizes <= _ON_THE_QUANTILE * (problem.shares @ sizes)
        typical = problem.median(jnp.where(problem.present & ~on_line, sizes, jnp.nan))
        bandwidth = _BANDWIDTH * typical * problem.n**-0.2
        density = jnp.exp(-((gaps / bandwidth) ** 2) / 2) / (bandwidth * jnp.sqrt(2 * jnp.pi))
        residuals = jnp.where(on_line[:, None], 0, (gaps < 0) - self.tau)
        parameters = (jacobian != 0).any((0, 1)).sum()
        tied = problem.count(on_line) > 2 * parameters + _MOST_TIED * problem.n
        equations = ModelEquations(residuals, -density[..., None] * jacobian, -jacobian)
        return Evaluation(equations, {Status.TIED_QUANTILE: tied})

    def linearize(
        self, problem: Problem, theta: Array, equations: ModelEquations, basis: Array
    ) -> Linearization:
        """The first-order condition, with Powell's estimate of the Hessian that the loss lacks."""
        gradients = super().linearize(problem, theta, equations, basis).gradients
        slopes = jnp.asarray(equations.instruments)[:, 0] @ basis
        hessian = slopes.T @ (problem.shares[:, None] * (equations.scores[:, 0] @ basis))
        return Linearization(gradients, hessian)

    def regressors(self, problem: Problem, theta: Array, equations: ModelEquations) -> Array:
        return problem.jacobian(theta)

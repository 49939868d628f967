"""Quantile regression. The model's residuals are the gaps y - quantile."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxdpro._status import Status
from jaxdpro.core.equations import Equations
from jaxdpro.fitting.estimators.base import Evaluation, Linearization, Objective, by_autodiff
from jaxdpro.fitting.problem import Problem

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
class CheckLoss:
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

    def evaluate(self, problem: Problem, theta: Array, jacobian: Array) -> Evaluation:
        """e = 1(y < quantile) - τ, H = ∂quantile/∂θ, and G is H times the density there."""
        gaps = problem.residuals(theta)
        sizes = jnp.abs(gaps[:, 0])
        # Rounding decides the side of the rows that the fit passes through: they count for neither.
        on_line = sizes <= _ON_THE_QUANTILE * (problem.shares @ sizes)
        typical = jnp.nanmedian(jnp.where(problem.present & ~on_line, sizes, jnp.nan))
        bandwidth = _BANDWIDTH * typical * problem.n**-0.2
        density = jnp.exp(-((gaps / bandwidth) ** 2) / 2) / (bandwidth * jnp.sqrt(2 * jnp.pi))
        residuals = jnp.where(on_line[:, None], 0, (gaps < 0) - self.tau)
        parameters = (jacobian != 0).any((0, 1)).sum()
        tied = (on_line & problem.present).sum() > 2 * parameters + _MOST_TIED * problem.n
        equations = Equations(residuals, -density[..., None] * jacobian, -jacobian)
        return Evaluation(equations, {Status.TIED_QUANTILE: tied})

    def linearize(
        self, problem: Problem, theta: Array, equations: Equations, basis: Array
    ) -> Linearization:
        """With Powell's estimate of the Hessian: the check loss has none of its own."""
        gradients = by_autodiff(self.objective(problem), problem, theta, basis).gradients
        slopes = jnp.asarray(equations.instruments)[:, 0] @ basis
        hessian = slopes.T @ (problem.shares[:, None] * (equations.scores[:, 0] @ basis))
        return Linearization(gradients, hessian)

"""What is minimised: a mean loss, a smoothed check loss, or a GMM distance, plus a penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdpro.core import linalg
from jaxdpro.core.projection import orthonormal_basis
from jaxdpro.fitting.instruments import instrument_basis
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Problem
from jaxdpro.models.moments import Moments
from jaxdpro.models.quantile import Quantile

_SMOOTHING_ROUNDS = 9


class Objective(NamedTuple):
    """`settle(theta, round)` fixes a context, such as GMM weights, for one round of the solver."""

    settle: Callable[[Array, Array], Any]
    value: Callable[[Array, Any, Array], Array]  # of θ, the context and the rows' shares
    root: Callable[[Array, Any], Array]  # R, with RᵀR close to the Hessian
    scale: Callable[[Array, Any], Array]  # n · value / scale is like a log-likelihood
    warmup: int = 0  # rounds before the context is the final one


def _stack(problem: Problem, jacobian: Array) -> Array:
    weighted = jnp.sqrt(problem.shares)[:, None, None] * jacobian
    return weighted.reshape(-1, jacobian.shape[-1])


def _mean_loss(problem: Problem) -> Objective:
    model = problem.model

    def losses(theta: Array) -> Array:
        return problem.by_row(model._loss, theta)

    def scale(theta: Array, context: None) -> Array:
        relative = model._relative_loss
        return problem.shares @ jnp.abs(losses(theta)) + 1e-300 if relative else jnp.array(1.0)

    def stabilized(theta: Array) -> Array:
        return problem.by_row(model._stabilized, theta)

    def root(theta: Array, context: None) -> Array:
        if isinstance(model, Moments):  # nothing is known of a user's loss but its rows' gradients
            return _stack(
                problem, jax.jacfwd(losses)(theta)[:, None] / jnp.sqrt(scale(theta, None))
            )
        return _stack(problem, jax.jacfwd(stabilized)(theta))

    return Objective(
        lambda theta, number: None, lambda theta, _, shares: shares @ losses(theta), root, scale
    )


def _check_loss(problem: Problem, tau: float) -> Objective:
    """|r| becomes sqrt(r² + width²), and the width shrinks each round to 1e-8 of the residuals."""

    def scale(theta: Array, width: Any = None) -> Array:
        return problem.shares @ jnp.abs(problem.residuals(theta)[:, 0]) + 1e-100

    def settle(theta: Array, number: Array) -> Array:
        return scale(theta) * 1e-8 ** jnp.minimum(number / _SMOOTHING_ROUNDS, 1)

    def value(theta: Array, width: Array, shares: Array) -> Array:
        gaps = problem.residuals(theta)[:, 0]
        return shares @ ((tau - 0.5) * gaps + jnp.sqrt(gaps**2 + width**2) / 2)

    def root(theta: Array, width: Array) -> Array:
        # The wider of two widths, or rows left over from the last round would have no curvature.
        gaps = problem.residuals(theta) / (3 * width)
        curvature = (gaps**2 + 1) ** -1.5 / (6 * width)
        return _stack(problem, jnp.sqrt(curvature)[..., None] * problem.jacobian(theta))

    return Objective(settle, value, root, scale, _SMOOTHING_ROUNDS)


def _distance(
    problem: Problem,
    settle: Callable[[Array, Array], Any],
    moments: Callable[[Array, Any, Array], Array],
) -> Objective:
    return Objective(
        settle,
        lambda theta, context, shares: (moments(theta, context, shares) ** 2).sum() / 2,
        lambda theta, context: jax.jacfwd(moments)(theta, context, problem.shares),
        lambda theta, context: jnp.array(1.0),
    )


def _gmm(problem: Problem) -> Objective:
    """Two-stage least squares on polynomials in x, each equation divided by its own spread."""
    basis = instrument_basis(problem)

    def moments(theta: Array, spread: Array, shares: Array) -> Array:
        return (basis.T @ (shares[:, None] * problem.residuals(theta) / spread)).ravel()

    return _distance(problem, lambda theta, _: problem.rms(problem.residuals(theta)), moments)


def _score_equations(problem: Problem, model: Moments) -> Objective:
    """Solve Σ scoreᵀρ = 0. Where ρ is a step in a parameter, the score stands in for its slope."""

    def settle(theta: Array, number: Array) -> tuple[Array, Array]:
        scores = problem.of_x(model._known_scores, theta)
        spread = problem.rms(problem.residuals(theta))[:, None]
        basis = orthonormal_basis(_stack(problem, scores / spread)).reshape(scores.shape)
        root = jnp.sqrt(jnp.where(problem.present, problem.shares, 1))[:, None, None]
        return basis / root / spread, scores * (problem.jacobian(theta) == 0).all(0)

    def moments(theta: Array, context: tuple[Array, Array], shares: Array) -> Array:
        instruments, slopes = context
        residuals = problem.residuals(theta) + slopes @ (theta - jax.lax.stop_gradient(theta))
        return jnp.einsum("n,ntp,nt->p", shares, instruments, residuals)

    return _distance(problem, settle, moments)


def _unpenalised(problem: Problem) -> Objective:
    model = problem.model
    if isinstance(model, Quantile):
        return _check_loss(problem, model._tau)
    if isinstance(model, Moments) and model._given_loss is None:
        return _gmm(problem) if model._score is None else _score_equations(problem, model)
    return _mean_loss(problem)


def make_objective(problem: Problem, penalty: Penalty) -> Objective:
    """The model's objective with the smooth part of the penalty; the lasso is the solver's job."""
    base = _unpenalised(problem)

    def of_user(theta: Array) -> Array:
        function = penalty.function
        return jnp.asarray(function(problem.unravel(theta)) if function else 0, float)

    def value(theta: Array, context: Any, shares: Array) -> Array:
        ridge = 0 if penalty.l2 is None else penalty.l2 @ theta**2 / 2
        return base.value(theta, context, shares) + ridge + of_user(theta)

    def root(theta: Array, context: Any) -> Array:
        extra = jnp.diag(jnp.zeros_like(theta) if penalty.l2 is None else jnp.sqrt(penalty.l2))
        if penalty.function is not None:
            values, vectors = linalg.eigh(jnp.nan_to_num(jax.hessian(of_user)(theta)))
            extra = jnp.sqrt(jnp.abs(values))[:, None] * vectors.T
        return jnp.vstack([base.root(theta, context), extra])

    return base._replace(value=value, root=root)

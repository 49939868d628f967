"""A fitted model's residuals e, scores G and instruments H."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxdpro.fitting.instruments import conditional_scores
from jaxdpro.fitting.problem import Problem
from jaxdpro.models.moments import Moments
from jaxdpro.models.quantile import Quantile


class Equations(NamedTuple):
    residuals: Any  # (n, equations)
    scores: Any  # (n, equations, p)
    instruments: Any = None  # like the scores; None where those are a function of x alone
    strength: Any = None  # Moments: a χ² statistic for identification, and its degrees of freedom
    on_quantile: Any = None  # Quantile: the share of rows that lie on the fitted quantile


def _quantile_equations(problem: Problem, gaps: Array, slopes: Array, tau: float) -> Equations:
    """G is a kernel estimate of the density at the quantile times H = ∂quantile/∂θ."""
    sizes = jnp.abs(gaps[:, 0])
    # The fit passes through p rows, whose side is decided by rounding: they count for neither.
    on_line = sizes <= 1e-5 * (problem.shares @ sizes)
    typical = jnp.nanmedian(jnp.where(problem.present & ~on_line, sizes, jnp.nan))
    bandwidth = 1.5 * typical * problem.n**-0.2
    density = jnp.exp(-((gaps / bandwidth) ** 2) / 2) / (bandwidth * jnp.sqrt(2 * jnp.pi))
    residuals = jnp.where(on_line[:, None], 0, (gaps < 0) - tau)
    tied = (on_line & problem.present).sum() / problem.n
    return Equations(residuals, density[..., None] * slopes, slopes, on_quantile=tied)


def make_equations(problem: Problem, theta: Array, residuals: Array, jacobian: Array) -> Equations:
    model = problem.model
    if isinstance(model, Quantile):
        return _quantile_equations(problem, residuals, -jacobian, model._tau)
    if not isinstance(model, Moments):
        return Equations(residuals, jacobian)
    if model._score is not None:
        return Equations(residuals, problem.of_x(model._known_scores, theta))
    return Equations(residuals, *conditional_scores(problem, theta, jacobian))

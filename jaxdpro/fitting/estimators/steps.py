"""Estimation where the model jumps in θ.

If the outcome decides where ρ jumps, as in 1(y ≤ quantile), E[ρ | x] is smooth, and ρ is smoothed.
If x alone does, as in 1(x > threshold), the threshold converges at the rate n. It is then found by
a search, and is as good as known.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxdpro.core.moments import ModelEquations
from jaxdpro.fitting.estimators.base import Estimator, Evaluation, Linearization, Problem
from jaxdpro.fitting.solver import Objective, Sample
from jaxdpro.fitting.starts import Attempter, Candidate, better, untried
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.groups import gathered
from jaxdpro.models.steps import gaps_in
from jaxdpro.runtime.arrays import TINY
from jaxdpro.runtime.tracing import Traced

_NARROWING_ROUNDS = 8
# The first width, in median deviations of the gaps. It makes the equations all but linear.
_WIDEST = 4


@dataclasses.dataclass(frozen=True)
class Smoothed(Estimator):
    """An estimator from the moments, on a ρ whose steps are smoothed less with each round.

    The last width is the gaps' median deviation times n^(-1/3), whose bias is small beside the
    standard error.
    """

    estimator: Estimator

    def objective(self, problem: Problem) -> Objective:
        def at(widths: Array) -> Objective:
            return self.estimator.objective(problem.smoothed(widths))

        def tuning(theta: Array, number: Array) -> tuple[Array, PyTree]:
            gaps = problem.gaps_that_count(problem.jumps(theta))
            deviation = problem.median(jnp.abs(gaps - problem.median(gaps)))
            deviation = jnp.where(deviation > 0, deviation, jnp.nanstd(gaps, 0))
            share = jnp.minimum(number / _NARROWING_ROUNDS, 1)
            widths = deviation * _WIDEST ** (1 - share) * problem.n ** (-share / 3)
            # A start with all rows on one side needs a width that reaches them.
            out_of_reach = jnp.maximum(jnp.nanmin(gaps, 0), -jnp.nanmax(gaps, 0))
            widths += jnp.maximum(out_of_reach, 0) / 2 + TINY**0.5
            return widths, at(widths).tuning(theta, number)

        return Objective(
            tuning,
            lambda theta, fixed, shares: at(fixed[0]).value(theta, fixed[1], shares),
            lambda theta, fixed: at(fixed[0]).hessian_root(theta, fixed[1]),
            lambda theta, fixed: at(fixed[0]).scale(theta, fixed[1]),
            _NARROWING_ROUNDS,
        )

    def equations(
        self, problem: Problem, theta: Array, residuals: Array, jacobian: Array
    ) -> Evaluation:
        return self.estimator.equations(problem, theta, residuals, jacobian)

    def linearize(
        self, problem: Problem, theta: Array, equations: ModelEquations, basis: Array
    ) -> Linearization:
        return self.estimator.linearize(problem, theta, equations, basis)

    def regressors(self, problem: Problem, theta: Array, equations: ModelEquations) -> Array:
        return self.estimator.regressors(problem, theta, equations)


def stepped_function(model: BoundModel) -> Any:
    """The function of a row, or of a group, in which the model's steps are looked for."""
    return model.residuals if model.transforms is None else model.loss


def gaps_and_slopes(
    model: BoundModel, parameters: PyTree, sample: Sample, direction: Array
) -> tuple[Float[Array, "calls comparisons"], Float[Array, "calls comparisons"]]:
    """The gap in each of the function's comparisons on each row, and its slope along a direction.

    The groups of a model that sees them are all one call. Padding has the slope 0.
    """
    function = stepped_function(model)
    theta, unravel = ravel_pytree(parameters)

    def gaps(at: Array) -> Array:
        def of_calls(program: Traced, *calls: PyTree) -> Array:
            return jax.vmap(functools.partial(gaps_in, program, unravel(at)))(*calls)

        if not sample.groups:
            return of_calls(function, sample.y, sample.x)
        buckets = (
            of_calls(function.for_length(places.shape[1]), *gathered(places, sample.y, sample.x))
            for places in sample.groups
        )
        return jnp.concatenate([bucket.ravel() for bucket in buckets])[None]

    values, slopes = jax.jvp(gaps, (theta,), (direction,))
    return values, slopes if sample.groups else slopes * (sample.weights[:, None] > 0)


def crossings(model: BoundModel, parameters: PyTree, sample: Sample, place: Array) -> Array:
    """The values of one parameter at which some comparison turns, in order, and then NaN."""
    theta = ravel_pytree(parameters)[0]
    gaps, slopes = gaps_and_slopes(model, parameters, sample, jax.nn.one_hot(place, len(theta)))
    found = theta[place] - gaps / slopes
    return jnp.sort(jnp.where(jnp.isfinite(found), found, jnp.nan), None)


# A threshold leaves at least this share of the rows on each side.
_TRIMMED = 0.05
_CANDIDATES = 32
_MOST_SWEEPS = 5
# Crossings that move by less than this share are the same: the gap is linear in the threshold.
_UNMOVED = 1e-9


def search_thresholds(problem: Problem, start: Array, attempt: Attempter) -> Candidate:
    """Search each threshold in turn, with the other parameters estimated at every value tried.

    The values are a grid of midpoints between the rows' crossings, which closes in on its best.
    """
    model = problem.model

    def crossings_at(theta: Array, place: Array) -> Array:
        return crossings(model, problem.unravel(theta), problem.sample, place)

    def along(place: Array, best: Candidate) -> tuple[Candidate, Array]:
        points = crossings_at(best.solution.theta, place)
        count = jnp.isfinite(points).sum()
        least = jnp.floor(_TRIMMED * count).astype(int)
        ordered = jnp.nan_to_num(points, nan=jnp.inf)

        def narrow(state: tuple[Array, Array, Candidate]) -> tuple[Array, Array, Candidate]:
            low, high, best = state
            ranks = jnp.round(jnp.linspace(low, high, _CANDIDATES)).astype(int)
            following = jnp.searchsorted(ordered, ordered[ranks], "right")
            values = (points[ranks] + points[jnp.minimum(following, count - 1)]) / 2
            tried = jax.lax.map(lambda v: attempt(best.solution.theta.at[place].set(v)), values)
            winner = tried.value.argmin()
            best = better(best, jax.tree.map(lambda leaf: leaf[winner], tried))
            is_fine = high - low < _CANDIDATES
            above = ranks[jnp.minimum(winner + 1, _CANDIDATES - 1)]
            return ranks[jnp.maximum(winner - 1, 0)], jnp.where(is_fine, -1, above), best

        state = (least, count - 2 - least, best)
        best = jax.lax.while_loop(lambda state: state[0] <= state[1], narrow, state)[2]
        again = crossings_at(best.solution.theta, place)
        return best, (jnp.abs(again - points) > _UNMOVED * jnp.nanstd(points)).any()

    def turn(state: tuple[Array, Array, Candidate]) -> tuple[Array, Array, Candidate]:
        number, settled, before = state
        best, has_moved = along(places[number % len(places)], before)
        has_gained = best.value < before.value
        return number + 1, jnp.where(has_gained, 1 - has_moved, settled + 1), best

    def going(state: tuple[Array, Array, Candidate]) -> Array:
        return (state[1] < len(places)) & (state[0] < _MOST_SWEEPS * len(places))

    places = jnp.array(model.thresholds)
    return jax.lax.while_loop(going, turn, (jnp.array(0), jnp.array(0), untried(start)))[2]

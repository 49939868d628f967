"""Normalised inverse-probability weighting, plain or augmented, and a bootstrap that refits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxdpro._options import Estimand
from jaxdpro.core.dependence import Dependence
from jaxdpro.fitting.estimate import estimator_of, treatment_faults
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.solver import Objective, Sample, Solution, solve, triangular
from jaxdpro.inference.effects.augmentation import Outcomes
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import TINY, AnyArray, group_sums
from jaxdpro.runtime.compiling import on_cpu, tuned_jit
from jaxdpro.runtime.machine import Advance, across_devices, in_threads, threads

# A refit stops a thousandth of a standard error from its optimum, which no interval can show.
_AIM = 1e-6
# A cumulative weight this close below tau, or a probability below its floor, has reached it.
_REACHED = 1e-12


class Task(NamedTuple):
    """The data of an effect. Rows are in increasing order of the outcome."""

    cells: Sample  # the distinct (y, x), which are all that a refit needs
    cell_of: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    outcome: Float[AnyArray, " n"]
    dependence: Dependence
    probabilities: Float[AnyArray, "cells levels"]
    theta: PyTree
    penalty: Penalty
    others: Int[AnyArray, " contrasts"]  # the levels that are compared with the reference
    reference: int
    taus: Float[AnyArray, " quantiles"]
    floors: Float[AnyArray, " levels"] | None = None  # a row with a probability below is trimmed
    ramps: Float[AnyArray, " levels"] | None = None  # the widths by which `jitter` blurs the floors
    outcomes: Outcomes | None = None


class Refitting(NamedTuple):
    """What a compiled bootstrap is particular to. A `score` with no parameter is None."""

    estimand: Estimand
    score: BoundModel | None
    outcome: BoundModel | None = None


class Roots(NamedTuple):
    """Roots of the whole sample's curvature, which is near every resample's and far cheaper."""

    score: Float[Array, "p p"]
    outcomes: Float[Array, "levels q q"]


def untrimmed(probabilities: AnyArray, floors: AnyArray | None) -> Any:
    return (probabilities >= (0 if floors is None else floors) - _REACHED).all(1)


def _tilts(probabilities: AnyArray, others: AnyArray, estimand: Estimand) -> AnyArray:
    """How much each row counts in each contrast's population.

    For "att" that is the rows that took the contrast's level. For "ato" it is Li and Li's (2019)
    overlap population, 1 / Σ 1/p, which for two levels is p (1 - p).
    """
    xp = probabilities.__array_namespace__()
    if estimand == "ato":
        return 1 / (1 / xp.maximum(probabilities, TINY)).sum(1)[None]
    return probabilities.T[others] if estimand == "att" else xp.ones((len(others), 1))


def arm_weights(
    probabilities: AnyArray,
    codes: AnyArray,
    weights: AnyArray,
    others: AnyArray,
    reference: int,
    estimand: Estimand,
) -> tuple[Any, Any]:
    """The rows' weights in each contrast's two arms, (contrasts, n) each. NumPy or JAX arrays."""
    xp = probabilities.__array_namespace__()
    own = xp.where(codes[:, None] == xp.arange(probabilities.shape[1]), probabilities, 0).sum(1)
    inverse = weights / xp.where(weights > 0, xp.maximum(own, TINY), 1)
    tilted = inverse * _tilts(probabilities, others, estimand)
    arms = (tilted * (codes == level) for level in (others[:, None], reference))
    first, second = (arm / arm.sum(1, keepdims=True) for arm in arms)
    return first, second


def contrasts(
    probabilities: AnyArray,
    weights: AnyArray,
    task: Task,
    estimand: Estimand,
    means: AnyArray | None = None,
) -> AnyArray:
    """The effects, by contrast and then by quantile, from the cells' probabilities.

    With each row's predicted `means` by level, an arm's is theirs over the population, plus its
    weighted mean residual.
    """
    by_row = probabilities[task.cell_of]
    codes = task.cells.y[task.cell_of]
    if task.floors is not None:
        weights = weights * untrimmed(by_row, task.floors)
    arms = arm_weights(by_row, codes, weights, task.others, task.reference, estimand)
    if means is not None:
        people = arms[0] if estimand == "att" else weights * _tilts(by_row, task.others, estimand)
        people = people / people.sum(1, keepdims=True)
        first, second = (
            (people * mean + arm * (task.outcome - mean)).sum(1)
            for arm, mean in zip(arms, (means.T[task.others], means.T[task.reference]), strict=True)
        )
        return first - second
    if estimand != "qte":
        return (arms[0] - arms[1]) @ task.outcome
    first, second = (
        task.outcome[(arm.cumsum(1)[:, None] >= task.taus[:, None] - _REACHED).argmax(2)]
        for arm in arms
    )
    # An arm that trimming has emptied has no quantile.
    return (first - second + 0 * (arms[0] + arms[1]).sum(1, keepdims=True)).ravel()


def jitter(probabilities: AnyArray, task: Task, estimand: Estimand, means: AnyArray | None) -> Any:
    """How far the estimate under sharp floors is from that under gradual ones.

    Rows near a floor come and go between draws. Part of what that does is a real change of
    population, which gradual floors keep. The rest is those rows' own noise, which resampling has
    already counted. A draw has the sample's jitter in place of its own.
    """
    if task.floors is None or task.ramps is None:
        return 0.0
    xp = probabilities.__array_namespace__()
    above = probabilities - task.floors + _REACHED
    kept = xp.clip(0.5 + above / (task.ramps + TINY), 0, 1).prod(1)[task.cell_of]
    gradual = contrasts(
        probabilities, task.weights * kept, task._replace(floors=None), estimand, means
    )
    return contrasts(probabilities, task.weights, task, estimand, means) - gradual


class _Refit(NamedTuple):
    """A model that each draw estimates again, from the whole sample's θ."""

    problem: Problem
    start: Array
    penalty: Penalty

    def _objective(self) -> Objective:
        objective = estimator_of(self.problem).objective(self.problem)
        return penalized(objective, self.penalty, self.problem.unravel)

    def curvature_root(self) -> Float[Array, "p p"]:
        return triangular(self._objective().hessian_root(self.start, None))

    def solve(self, root: Float[Array, "p p"]) -> Solution:
        objective = self._objective()._replace(hessian_root=lambda theta, tuning: root)
        nonlinear = not self.problem.model.linear_indexes
        return solve(
            self.problem, objective, self.start, l1=self.penalty.l1, nonlinear=nonlinear, aim=_AIM
        )


def _of_score(model: BoundModel, task: Task, weights: AnyArray) -> _Refit:
    totals = group_sums(weights, task.cell_of, len(task.cells.x))
    problem = Problem(model, task.theta, task.cells._replace(weights=totals))
    return _Refit(problem, ravel_pytree(task.theta)[0], task.penalty)


def _of_outcome(model: BoundModel, task: Task, weights: AnyArray, level: Array) -> _Refit:
    assert task.outcomes is not None
    y, x, in_use, thetas = task.outcomes[:4]
    theta = jax.tree.map(lambda leaf: leaf[level], thetas)
    sample = Sample(y, x * in_use[level], weights * (task.cells.y[task.cell_of] == level))
    return _Refit(Problem(model, theta, sample), ravel_pytree(theta)[0], Penalty())


def _curvature_roots(method: Refitting, task: Task) -> Roots:
    of_score = of_outcomes = jnp.empty(0)
    if method.score is not None:
        of_score = _of_score(method.score, task, task.weights).curvature_root()
    if (outcome := method.outcome) is not None:
        of_outcomes = jax.lax.map(
            lambda level: _of_outcome(outcome, task, task.weights, level).curvature_root(),
            jnp.arange(len(task.others) + 1),
        )
    return Roots(of_score, of_outcomes)


def _refitted_means(model: BoundModel, task: Task, weights: Array, roots: Array) -> Array:
    """Each row's predicted outcome under each level, (n, levels). It is NaN if a refit fails."""
    assert task.outcomes is not None
    origin, unit = task.outcomes[4:]

    def of_level(level: Array) -> Array:
        refit = _of_outcome(model, task, weights, level)
        solution = refit.solve(roots[level])
        means = refit.problem.of_x(model.predict, solution.theta)
        return jnp.where(solution.converged, origin + unit * means, jnp.nan)

    return jax.lax.map(of_level, jnp.arange(len(roots))).T


def _draw(method: Refitting, key: Array, task: Task, roots: Roots) -> Array:
    """One resample's effects; NaN if a level is absent, or a refit fails or separates."""
    weights = task.dependence.resample(key) * task.weights
    codes = task.cells.y[task.cell_of]
    usable = weights @ (codes == task.reference) > 0
    usable &= ((codes == task.others[:, None]) @ weights > 0).all()
    probabilities = task.probabilities
    if method.score is not None:
        refit = _of_score(method.score, task, weights)
        solution = refit.solve(roots.score)
        probabilities = refit.problem.of_x(method.score.probabilities, solution.theta)
        faults = treatment_faults(refit.problem, jnp.asarray(probabilities))
        usable &= solution.converged & ~jnp.stack(list(faults.values())).any()
    means = None
    if method.outcome is not None:
        means = _refitted_means(method.outcome, task, weights, roots.outcomes)
    effects = contrasts(probabilities, weights, task, method.estimand, means)
    return jnp.where(usable, effects - jitter(probabilities, task, method.estimand, means), jnp.nan)


def draw_many(numbers: Array, seed: Array, task: Task, roots: Roots, method: Refitting) -> Array:
    def on_device(own: Array, shared: tuple[Array, Task, Roots]) -> Array:
        key = jax.random.key(shared[0])
        return jax.vmap(lambda b: _draw(method, jax.random.fold_in(key, b), *shared[1:]))(own)

    return across_devices(on_device)(numbers, (seed, task, roots))


_roots = tuned_jit(_curvature_roots, static=("method",), runs_once=True)
_draw_many = tuned_jit(draw_many, static=("method",), one_core=True)


def bootstrap_effects(
    method: Refitting,
    task: Task,
    n_boot: int,
    seed: int,
    advance: Advance,
) -> np.ndarray:
    """The effects in each resample, (n_boot, effects). Draw b depends on the seed and b alone."""
    task = jax.device_put(task)
    roots = _roots(method._replace(estimand="ate"), task)  # one program for every estimand
    rows = len(task.cells.x if method.outcome is None else task.outcome) * (len(task.others) + 1)
    budget, most = (2**17, 32) if on_cpu() else (2**24, 512)
    chunk = int(np.clip(budget // rows, 1, most)) * jax.local_device_count()

    def run(first: int) -> np.ndarray:
        return np.asarray(_draw_many(first + np.arange(chunk), seed, task, roots, method))

    parts = []
    for part in in_threads(run, range(0, n_boot, chunk), threads()):
        parts.append(part)
        advance(chunk / n_boot)
    return np.concatenate(parts)[:n_boot]

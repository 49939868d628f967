"""Normalised inverse-probability weighting, plain or augmented, and a bootstrap that refits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxdpro._errors import InputError
from jaxdpro._options import Estimand
from jaxdpro.core.dependence import Dependence
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.optimum import estimator_of, treatment_faults
from jaxdpro.fitting.penalties import Penalty, penalized
from jaxdpro.fitting.solver import Objective, Sample, Solution, solve, triangular
from jaxdpro.inference.effects.augmentation import Outcomes
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import TINY, AnyArray, group_sums, pad_zeros
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.devices import device_count, on_cpu
from jaxdpro.runtime.machine import Advance, across_devices, in_threads, threads

# A refit stops a thousandth of a standard error from its optimum, which no interval can show.
_AIM = 1e-6
# A cumulative weight this close below tau, or a probability below its floor, has reached it.
_REACHED = 1e-12


class FirstStep(NamedTuple):
    """A model's first step, on a task's rows. A draw moves its estimate by Σᵢ (timesᵢ - 1) ψᵢ.

    Attributes:
        influence: ψ, which is zero on padding.
        columns: the derivative of x in that estimate, if it made a regressor.
    """

    influence: Float[AnyArray, "n parameters"]
    columns: Float[AnyArray, "n d parameters"] | None

    @classmethod
    def of(cls, sample: Sample, rows: np.ndarray, size: int) -> "FirstStep | None":
        """Any that a fit's sample has, on these rows of it and then padding."""
        if sample.generated is not None:
            directions, (slopes, influence) = jax.tree.map(
                lambda leaf: pad_zeros(leaf[rows], size), sample.generated
            )
            return cls(influence, directions @ slopes)
        if sample.first_step is None:
            return None
        return cls(pad_zeros(sample.first_step[rows], size), None)

    def moved(self, model: BoundModel, theta: PyTree, x: AnyArray, times: Array) -> tuple[Any, Any]:
        """θ and x, when the rows are drawn so many times."""
        change = (times - 1) @ self.influence
        if self.columns is not None:
            return theta, x + self.columns @ change
        flat, unravel = ravel_pytree(theta)
        return unravel(flat.at[np.array(model.first_step)].add(change)), x


class Censoring(NamedTuple):
    """The data and the estimate of a model for whether the outcome is seen, at the level `seen`."""

    y: Int[AnyArray, " n"]
    x: Float[AnyArray, "n d"]
    theta: PyTree
    penalty: Penalty
    seen: int
    first_step: FirstStep | None = None


class Task(NamedTuple):
    """The data of an effect. Rows are in increasing order of the outcome.

    Attributes:
        means: for a doubly robust estimate, each row's predicted outcome under each level.
        follow_up: under censoring, 1 / P(seen | x) where the outcome is seen, and otherwise 0.
    """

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
    means: Float[AnyArray, "n levels"] | None = None
    censoring: Censoring | None = None
    follow_up: Float[AnyArray, " n"] | None = None
    first_step: FirstStep | None = None


class Refitting(NamedTuple):
    """What a compiled bootstrap is particular to. A model with no parameter is None."""

    estimand: Estimand
    score: BoundModel | None
    outcome: BoundModel | None = None
    censoring: BoundModel | None = None


class Roots(NamedTuple):
    """Roots of the whole sample's curvature, which is near every resample's and far cheaper."""

    score: Float[Array, "p p"]
    outcomes: Float[Array, "levels q q"]
    censoring: Float[Array, "r r"]


def refuse_unless_refittable(fitted: Fitted) -> None:
    if fitted.design.absorption is not None:
        raise InputError(
            "treatment_effects needs each row's probability of treatment, and a model with "
            "absorbed effects has no consistent one. With few large levels, write the factor as "
            "dummies."
        )
    if not fitted.design.levels:
        raise InputError(
            f"treatment_effects needs a model of a treatment's levels, not {fitted.model.name}."
        )
    if fitted.model.thresholds:
        raise InputError(
            "treatment_effects cannot go with a threshold, whose part in the error its bootstrap "
            "would miss."
        )
    if not fitted.estimate.at_optimum:
        raise InputError(
            "The bootstrap refits the model by maximum likelihood, and the given theta is not that "
            "estimate, so its standard errors would describe another estimator. Estimate the model "
            "with fit, and `penalty` if it has one."
        )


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


def inverse_weights(
    probabilities: AnyArray,
    codes: AnyArray,
    weights: AnyArray,
    others: AnyArray,
    estimand: Estimand,
) -> Float[Any, "contrasts n"]:
    """Each row's weight in each contrast's population, before any is normalised."""
    xp = probabilities.__array_namespace__()
    own = xp.where(codes[:, None] == xp.arange(probabilities.shape[1]), probabilities, 0).sum(1)
    inverse = weights / xp.where(weights > 0, xp.maximum(own, TINY), 1)
    return inverse * _tilts(probabilities, others, estimand) * xp.ones((len(others), 1))


def arm_weights(
    probabilities: AnyArray,
    codes: AnyArray,
    weights: AnyArray,
    others: AnyArray,
    reference: int,
    estimand: Estimand,
) -> tuple[Any, Any]:
    """The rows' weights in each contrast's two arms, (contrasts, n) each. NumPy or JAX arrays."""
    tilted = inverse_weights(probabilities, codes, weights, others, estimand)
    arms = (tilted * (codes == level) for level in (others[:, None], reference))
    first, second = (arm / arm.sum(1, keepdims=True) for arm in arms)
    return first, second


def arm_values(task: Task, estimand: Estimand) -> Float[Any, "2 effects"]:
    """The mean or quantile at each contrast's level, and at its reference; by contrast, then tau.

    With predicted `means`, an arm's is theirs over the population, plus its weighted mean residual.
    """
    xp = task.probabilities.__array_namespace__()
    by_row = task.probabilities[task.cell_of]
    codes = task.cells.y[task.cell_of]
    weights = task.weights if task.floors is None else task.weights * untrimmed(by_row, task.floors)
    seen = weights if task.follow_up is None else weights * task.follow_up
    arms = xp.stack(arm_weights(by_row, codes, seen, task.others, task.reference, estimand))
    if task.means is not None:
        is_treated = codes == task.others[:, None]
        people = weights * (
            is_treated if estimand == "att" else _tilts(by_row, task.others, estimand)
        )
        people = people / people.sum(1, keepdims=True)
        means = task.means.T[xp.stack([task.others, 0 * task.others + task.reference])]
        return (people * means + arms * (task.outcome - means)).sum(2)
    if estimand != "qte":
        return arms @ task.outcome
    reached = arms.cumsum(2)[:, :, None] >= task.taus[:, None] - _REACHED
    # An arm that trimming has emptied has no quantile.
    return (task.outcome[reached.argmax(3)] + 0 * arms.sum(2, keepdims=True)).reshape(2, -1)


def jitter(task: Task, estimand: Estimand) -> Any:
    """How far the arms' values under sharp floors are from those under gradual ones.

    Rows near a floor come and go between draws. Part of what that does is a real change of
    population, which gradual floors keep. The rest is those rows' own noise, which resampling has
    already counted. A draw has the sample's jitter in place of its own.
    """
    if task.floors is None or task.ramps is None:
        return 0.0
    above = task.probabilities - task.floors + _REACHED
    kept = (0.5 + above / (task.ramps + TINY)).clip(0, 1).prod(1)[task.cell_of]
    gradual = task._replace(weights=task.weights * kept, floors=None)
    return arm_values(task, estimand) - arm_values(gradual, estimand)


def follow_up_weights(probabilities: AnyArray, censoring: Censoring) -> Any:
    xp = probabilities.__array_namespace__()
    is_seen = censoring.y == censoring.seen
    return is_seen / xp.where(is_seen, probabilities[:, censoring.seen].clip(TINY), 1)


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


def _of_score(model: BoundModel, task: Task) -> _Refit:
    totals = group_sums(task.weights, task.cell_of, len(task.cells.x))
    problem = Problem(model, task.theta, task.cells._replace(weights=totals))
    return _Refit(problem, ravel_pytree(task.theta)[0], task.penalty)


def _of_censoring(model: BoundModel, task: Task) -> _Refit:
    assert task.censoring is not None
    y, x, theta, penalty = task.censoring[:4]
    return _Refit(
        Problem(model, theta, Sample(y, x, task.weights)), ravel_pytree(theta)[0], penalty
    )


def _of_outcome(model: BoundModel, task: Task, level: Array) -> _Refit:
    assert task.outcomes is not None
    y, x, in_use, thetas = task.outcomes[:4]
    theta, penalty = jax.tree.map(lambda leaf: leaf[level], (thetas, task.outcomes.penalties))
    used = task.cells.y[task.cell_of] == level
    used &= True if task.follow_up is None else task.follow_up > 0
    sample = Sample(y, x * in_use[level], task.weights * used)
    return _Refit(Problem(model, theta, sample), ravel_pytree(theta)[0], penalty)


def _curvature_roots(method: Refitting, task: Task) -> Roots:
    of_score = of_outcomes = of_censoring = jnp.empty(0)
    if method.score is not None:
        of_score = _of_score(method.score, task).curvature_root()
    outcome = method.outcome
    if outcome is not None:
        of_outcomes = jax.lax.map(
            lambda level: _of_outcome(outcome, task, level).curvature_root(),
            jnp.arange(len(task.others) + 1),
        )
    if method.censoring is not None:
        of_censoring = _of_censoring(method.censoring, task).curvature_root()
    return Roots(of_score, of_outcomes, of_censoring)


def _refitted_means(model: BoundModel, task: Task, roots: Array) -> Array:
    """Each row's predicted outcome under each level, (n, levels). It is NaN if a refit fails."""
    assert task.outcomes is not None
    origin, unit = task.outcomes[4:6]

    def of_level(level: Array) -> Array:
        refit = _of_outcome(model, task, level)
        solution = refit.solve(roots[level])
        means = refit.problem.of_x(model.predict, solution.theta)
        return jnp.where(solution.converged, origin + unit * means, jnp.nan)

    return jax.lax.map(of_level, jnp.arange(len(roots))).T


def _refitted_probabilities(refit: _Refit, root: Array) -> tuple[Array, Array]:
    """A model's probabilities of its levels, and whether it has converged without separation."""
    solution = refit.solve(root)
    probabilities = refit.problem.of_x(refit.problem.model.probabilities, solution.theta)
    faults = treatment_faults(refit.problem, probabilities)
    return probabilities, solution.converged & ~jnp.stack(list(faults.values())).any()


def _resampled(method: Refitting, task: Task, times: Array) -> Task:
    """The task when its rows are drawn so many times, with any first steps' estimates moved."""
    task = task._replace(weights=times * task.weights)
    if task.first_step is not None and method.score is not None:
        theta, x = task.first_step.moved(method.score, task.theta, task.cells.x, times)
        task = task._replace(theta=theta, cells=task.cells._replace(x=x))
    censoring = task.censoring
    if censoring is not None and censoring.first_step is not None and method.censoring is not None:
        theta, x = censoring.first_step.moved(method.censoring, censoring.theta, censoring.x, times)
        task = task._replace(censoring=censoring._replace(theta=theta, x=x))
    return task


def _draw(method: Refitting, key: Array, task: Task, roots: Roots) -> Array:
    """One resample's `arm_values`; NaN if a level is absent, or a refit fails or separates."""
    of_sample = task.weights
    task = _resampled(method, task, task.dependence.resample(key))
    codes = task.cells.y[task.cell_of]
    usable = task.weights @ (codes == task.reference) > 0
    usable &= ((codes == task.others[:, None]) @ task.weights > 0).all()
    if method.score is not None:
        chances, is_fitted = _refitted_probabilities(_of_score(method.score, task), roots.score)
        task = task._replace(probabilities=chances)
        usable &= is_fitted
    if method.censoring is not None and task.censoring is not None:
        refit = _of_censoring(method.censoring, task)
        chances, is_fitted = _refitted_probabilities(refit, roots.censoring)
        task = task._replace(follow_up=follow_up_weights(chances, task.censoring))
        usable &= is_fitted
    if method.outcome is not None:
        task = task._replace(means=_refitted_means(method.outcome, task, roots.outcomes))
    # The jitter is that of the sample's own rows, under this draw's models.
    moved = jitter(task._replace(weights=of_sample), method.estimand)
    return jnp.where(usable, arm_values(task, method.estimand) - moved, jnp.nan)


def draw_many(numbers: Array, seed: Array, task: Task, roots: Roots, method: Refitting) -> Array:
    def on_device(own: Array, shared: tuple[Array, Task, Roots]) -> Array:
        key = jax.random.key(shared[0])
        return jax.vmap(lambda b: _draw(method, jax.random.fold_in(key, b), *shared[1:]))(own)

    return across_devices(on_device)(numbers, (seed, task, roots))


_roots = tuned_jit(_curvature_roots, static=("method",), runs_once=True)
_draw_many = tuned_jit(draw_many, static=("method",), one_core=True)
_draw_few = tuned_jit(
    draw_many, static=("method",), one_core=True, quick_compile=True, optimize=False
)
# Up to so many rows in all the draws, optimising takes seconds and saves at most a tenth of one.
_LITTLE_WORK = 2**18


def bootstrap_arms(
    method: Refitting,
    task: Task,
    n_boot: int,
    seed: int,
    advance: Advance,
) -> np.ndarray:
    """The `arm_values` of each resample, stacked. Draw b depends on the seed and b alone."""
    task = jax.device_put(task)
    roots = _roots(method._replace(estimand="ate"), task)  # one program for every estimand
    on_cells = method.outcome is method.censoring is None
    rows = len(task.cells.x if on_cells else task.outcome) * (len(task.others) + 1)
    budget, most = (2**17, 32) if on_cpu() else (2**24, 512)
    chunk = int(np.clip(budget // rows, 1, most)) * device_count()
    draw = _draw_many if rows * n_boot > _LITTLE_WORK else _draw_few

    def run(first: int) -> np.ndarray:
        return np.asarray(draw(first + np.arange(chunk), seed, task, roots, method))

    parts = []
    for part in in_threads(run, range(0, n_boot, chunk), threads()):
        parts.append(part)
        advance(chunk / n_boot)
    return np.concatenate(parts)[:n_boot]

"""The best of several starting points, and the sign that one start was not enough."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxdpro import _limits
from jaxdpro._errors import check_count
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.solver import Solution
from jaxdpro.models.pytrees import FIRST_STEP
from jaxdpro.runtime.arrays import AnyArray, Tree, namespace_of, static, where_needed

Starts = int | Sequence[PyTree]

# So many starts are tried, unasked, once the first has left a parameter without effect.
RESCUING_STARTS = 8
# A random start moves the model by about so many times the spread of its losses, in turn.
_REACHES = (1.0, 1.0, 0.3, 3.0)
# A later start must gain this much log-likelihood, or it has found the same optimum again.
_REAL_GAIN = 1e-3
# A parameter is without effect if a change of its own size moves the fit by less than this, in
# standard errors.
_NO_EFFECT = 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Start:
    """Where the search for θ starts, and how it goes.

    Attributes:
        theta: it also gives θ its structure, and the held parameters their values.
        further: other starts, as `read_starts` gives them.
        kind: an "initial" θ is first improved by the model's own rule, and one that is "near" the
            estimate is not. A "given" one is only evaluated.
        is_pure: whether the search is part of a caller's own program. It then tries any further
            starts by itself, and θ has a derivative.
        is_hasty: whether the search may leave out what few fits need, and all would compile. It
            then marks as idle any parameter that calls for a closer look.
    """

    theta: PyTree
    penalty: Penalty
    further: Float[AnyArray, "starts p"] | None = None
    optimizer: optax.GradientTransformation | None = static(None)
    kind: Literal["initial", "near", "given"] = static("initial")
    is_pure: bool = static(False)
    is_hasty: bool = static(False)

    @property
    def is_given(self) -> bool:
        return self.kind == "given"

    def after(self, first_step: PyTree) -> "Start":
        """The same with this estimate of a first step."""
        return dataclasses.replace(self, theta={**self.theta, FIRST_STEP: first_step})


class Candidate(NamedTuple):
    """A solution, and minus its log-likelihood or the like. That is infinite if it is of no use."""

    solution: Solution
    value: Float[Array, ""]


Attempter = Callable[[Array], Candidate]


def untried(start: Array) -> Candidate:
    return Candidate(Solution.at(start, jnp.inf), jnp.array(jnp.inf))


def better(best: Candidate, rival: Candidate, margin: float = 0.0) -> Candidate:
    """One that has converged beats one that has not, whose value may be on its way to infinity."""
    is_lower = rival.value < best.value - margin
    alike = rival.solution.converged == best.solution.converged
    wins = jnp.where(alike, is_lower, rival.solution.converged)
    return optax.tree.where(wins | ~jnp.isfinite(best.value), rival, best)


def read_starts(starts: Starts, read: Callable[[PyTree], np.ndarray], size: int) -> Any:
    """The starts after `init`, as rows of flat θ; a row of NaN is drawn at random. None if none."""
    if isinstance(starts, list | tuple) or np.ndim(starts) > 0:
        further = np.array([read(start) for start in cast(Sequence[PyTree], starts)])
    else:
        check_count("starts", starts, 1, _limits.STARTS)
        further = np.full((cast(int, starts) - 1, size), np.nan)
    return further if further.size else None


def rescued(attempt: Callable[[Start], Tree], start: Start, is_idle: Callable[[Tree], Any]) -> Tree:
    """Up to three attempts, each where the last has left a parameter idle.

    The first is hasty, the second is not, and the third has several starts. `is_idle` gives None
    for a model that has no such parameters.
    """
    if start.further is not None:
        return attempt(start)

    def unless_idle(how: Start, otherwise: Callable[[], Tree]) -> Tree:
        found = attempt(how)
        is_needed = is_idle(found)
        return found if is_needed is None else where_needed(is_needed, otherwise, found)

    size = sum(leaf.size for leaf in jax.tree.leaves(start.theta))
    several = dataclasses.replace(start, further=np.full((RESCUING_STARTS - 1, size), np.nan))
    thorough = functools.partial(unless_idle, start, lambda: attempt(several))
    if start.is_pure:  # a caller's own program would compile them all
        return thorough()
    return unless_idle(dataclasses.replace(start, is_hasty=True), thorough)


def _effects(problem: Problem, theta: Array) -> Float[Array, " p"]:
    """How far a unit of each parameter moves the rows' losses or residuals, in their own spread."""

    def values(at: Array) -> Array:
        if problem.model.loss is None:
            return problem.straightened(theta).residuals(at)
        return problem.by_row(problem.model.loss, at)[:, None]

    here = values(theta)
    spread = problem.rms(here - problem.shares @ here)
    slopes = jnp.nan_to_num(jax.jacfwd(values)(theta) / spread[:, None])
    return jnp.sqrt(jnp.einsum("n,ntp->p", problem.shares, slopes**2))


def without_effect(problem: Problem, start: Array, theta: Array) -> Bool[Array, " p"]:
    """The parameters that move nothing at the estimate, although they would near the start.

    A mixture's component has then died, or equals another; or a factor of a product is stuck at 0.
    """
    nearby = nudged(start, problem.sample.x)
    here, there = jax.lax.map(functools.partial(_effects, problem), jnp.stack([theta, nearby]))
    return (jnp.sqrt(problem.n) * here * jnp.maximum(jnp.abs(theta), 1) < _NO_EFFECT) & (there > 0)


def nudged(theta: AnyArray, x: AnyArray) -> Any:
    """A point close to θ that hides nothing, as a zero does. A larger nudge could overflow."""
    return theta + np.cos(1.0 + np.arange(len(theta))) / (10 + namespace_of(x).abs(x).sum(1).max())


def best_of_starts(
    problem: Problem, first: Array, further: Float[AnyArray, "starts p"], attempt: Attempter
) -> Candidate:
    """Try `first`, and then the others. Random ones lie around it and around the best, in turns.

    They do not depend on any seed, so a fit is always the same.
    """
    starts = jnp.vstack([first, further])
    noise = jnp.asarray(np.random.RandomState(0).normal(size=starts.shape))  # a frozen stream
    free = ~problem.model.held

    def one_more(number: Array, best: Candidate) -> Candidate:
        around_best = (number % 2 == 0) & jnp.isfinite(best.value)
        centre = jnp.where(around_best, best.solution.theta, first)
        scales = jnp.minimum(1 / _effects(problem, centre), jnp.maximum(jnp.abs(centre), 1))
        reach = jnp.array(_REACHES)[(number - 1) // 2 % len(_REACHES)]
        start = jnp.where(
            jnp.isnan(starts[number]), centre + reach * scales * noise[number], starts[number]
        )
        return better(best, attempt(jnp.where(free, start, first)), _REAL_GAIN)

    return jax.lax.fori_loop(0, len(starts), one_more, untried(first))

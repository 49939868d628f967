"""Minimise with optax in whitened coordinates, so that the columns' units do not matter.

Each round measures the objective's curvature, changes to coordinates in which it is the identity,
and runs the optimizer there. The squared gradient in those coordinates, times n, is the squared
distance to the optimum in standard errors: the `distance` by which convergence is judged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxdpro.core.dependence import Dependence
from jaxdpro.core.moments import Generated
from jaxdpro.models.groups import Places
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, pad_repeat, pad_zeros, padded_size
from jaxdpro.runtime.linalg import column_norms

_SWEEPS = 300
# The Hessian has a unit diagonal. This much more keeps it invertible with collinear columns.
_RIDGE = 1e-12
# A squared step, a loss in the objective and a step length that are no more than rounding.
_NO_STEP = 1e-24
_NO_LOSS = 1e-14
_SHORTEST = 1e-12


def _sweep(point: Array, hessian: Array, linear: Array, l1: Array) -> Array:
    """Soft-threshold each coordinate in turn, for ½ uᵀHu + linear · u + l1 · |u|, diag H = 1."""

    def update(j: Array, point: Array) -> Array:
        target = point[j] - hessian[j] @ point - linear[j]
        return point.at[j].set(jnp.sign(target) * jnp.maximum(jnp.abs(target) - l1[j], 0))

    return jax.lax.fori_loop(0, len(point), update, point)


def _minimise_quadratic(start: Array, hessian: Array, linear: Array, l1: Array) -> Array:
    """Sweeps find the zeros; a Newton move on the rest spares them correlated columns' crawl."""

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = _sweep(state[0], hessian, linear, l1)
        free = (point != 0) | (l1 == 0)
        slope = (hessian @ point + linear + l1 * jnp.sign(point)) * free
        block = hessian * free * free[:, None] + jnp.diag(jnp.where(free, _RIDGE, 1))
        move = -linalg.solve(block, slope)
        to_zero = jnp.where((l1 > 0) & (move * point < 0), -point / move, jnp.inf)
        length = jnp.minimum(to_zero.min(), 1)
        point = jnp.where(to_zero <= length, 0, point + length * move)
        change = point - state[0]
        return point, change @ hessian @ change, state[2] + 1

    state = (start, jnp.array(jnp.inf), jnp.array(0))
    return jax.lax.while_loop(lambda s: (s[1] > _NO_STEP) & (s[2] < _SWEEPS), iterate, state)[0]


def lasso_step(
    function: Callable[[Array], Array],
    theta: Float[Array, " p"],
    value: Array,
    gradient: Float[Array, " p"],
    root: Float[Array, "p p"],
    l1: Float[Array, " p"],
) -> tuple[Array, Array, Array]:
    """The next θ, the fall in function + l1 · |θ|, and the squared length of the full step."""
    norms = column_norms(root)
    hessian = (root / norms).T @ (root / norms)
    linear = gradient / norms - hessian @ (theta * norms)
    target = _minimise_quadratic(theta * norms, hessian, linear, l1 / norms) / norms
    before = value + l1 @ jnp.abs(theta)

    def towards(length: Array) -> Array:
        return target + (1 - length) * (theta - target)  # exact zeros at length 1

    def gain(length: Array) -> Array:
        return before - function(towards(length)) - l1 @ jnp.abs(towards(length))

    length = jax.lax.while_loop(
        lambda length: ~(gain(length) >= -_NO_LOSS) & (length > _SHORTEST),
        lambda length: length / 2,
        jnp.array(1.0),
    )
    return towards(length), gain(length), ((root @ (target - theta)) ** 2).sum()


# Squared distances in standard errors: where the solver stops, and what counts as converged.
_AIM = 1e-15
_CONVERGED = 1e-2
_EARLY = 1e-4  # where `solve_gently` stops
# Kinks and flat valleys stop any gradient method short. Within a standard error of the optimum, θ
# is still root-n consistent, which is all that the test asks of it.
_NEAR_ENOUGH = 1.0
_ROUNDS = 60
# A change in the scaled objective that float64 cannot tell from none.
_ROUNDING = 1e-14
# A direction whose curvature is below this share of the largest is flat.
_FLAT = 1e-11
# Added to the curvature, it keeps nearly flat directions from counting in the distance.
_DAMPING = 1e-4
# A round that gains less log-likelihood than this is idle. After so many rounds a non-linear model
# must gain the larger amount, since it may creep along a valley for ever.
_GAIN = 1e-10
_LATE_GAIN = 1e-3
_LATE_ROUND = 20


class GeneratedColumns(NamedTuple):
    """How x depends on a first step, through variables that were computed from its estimate.

    Attributes:
        directions: the derivative of x in each of those variables.
    """

    directions: Float[AnyArray, "n d variables"]
    variables: Generated


class Sample(NamedTuple):
    """The rows that a model is fitted on. Those of weight zero are padding.

    Attributes:
        dependence: only GMM reads it. Other fits leave it out, and share a program.
        groups: of a model that sees them.
        first_step: the influence function of a first step's estimate, which θ holds.
        counts: how many equal rows each stands for. The weights include that.
    """

    y: PyTree
    x: Float[AnyArray, "n d"]
    weights: Float[AnyArray, " n"]
    dependence: Dependence | None = None
    groups: Places | None = None
    first_step: Float[AnyArray, "n parameters"] | None = None
    generated: GeneratedColumns | None = None
    counts: Float[AnyArray, " n"] | None = None

    def head(self, rows: int) -> "Sample":
        """Some first rows, for a quick check. A sample of groups cannot be cut, and stays whole."""
        return self if self.groups else jax.tree.map(lambda leaf: leaf[:rows], self)


def padded_sample(y: PyTree, x: AnyArray, weights: AnyArray) -> Sample:
    size = padded_size(len(x))
    y, x = jax.tree.map(lambda leaf: pad_repeat(leaf, size), (y, x))
    return Sample(y, x, pad_zeros(np.asarray(weights), size))


class WeightedRows:
    """A sample's shares and θ's structure, inside a traced program."""

    def __init__(self, template: PyTree, sample: Sample) -> None:
        self.sample = sample
        self.unravel = ravel_pytree(template)[1]
        self.present = jnp.asarray(sample.weights) > 0
        self.copies = self.present if sample.counts is None else jnp.asarray(sample.counts)
        self.n = self.copies.sum()
        self.shares = jnp.asarray(sample.weights) / sample.weights.sum()

    def count(self, holds: Bool[AnyArray, "n ..."]) -> Array:
        """How many observations something holds for."""
        return jnp.tensordot(self.copies.astype(int), jnp.asarray(holds, int), 1)

    def median(self, values: Float[Array, "n ..."]) -> Array:
        """The observations' median of the values that are not NaN."""
        if self.sample.counts is None:
            return jnp.nanmedian(values, 0)
        if values.ndim > 1:
            return jax.vmap(self.median, 1)(values)
        order = jnp.argsort(values)
        ranks = (self.copies * ~jnp.isnan(values))[order].cumsum()
        middle = jnp.stack([ranks[-1] + 1, ranks[-1] + 2]) // 2
        return values[order[jnp.searchsorted(ranks, middle)]].mean()


class Objective(NamedTuple):
    """What the solver minimises, a round at a time.

    Attributes:
        tuning: of θ and the round's number: what is held fixed within a round, such as GMM's
            weighting matrix or a smoothing width.
        value: of θ, the tuning and the rows' shares.
        hessian_root: of θ and the tuning: R, with RᵀR close to the Hessian.
        scale: of θ and the tuning: n · value / scale is like a log-likelihood.
        warmup_rounds: how many rounds pass before the tuning is the final one.
    """

    tuning: Callable[[Array, Array], PyTree]
    value: Callable[[Array, PyTree, Array], Array]
    hessian_root: Callable[[Array, PyTree], Array]
    scale: Callable[[Array, PyTree], Array]
    warmup_rounds: int = 0


class Solution(NamedTuple):
    """Where a search has ended.

    Attributes:
        is_faint: the parameters that the objective barely depends on there, alone or together.
    """

    theta: Array
    distance: Array
    converged: Array
    is_faint: Array

    @classmethod
    def at(cls, theta: Array, distance: float = 0.0, converged: bool = False) -> "Solution":
        return cls(theta, jnp.array(distance), jnp.array(converged), jnp.zeros(theta.shape, bool))


class Curvature(NamedTuple):
    """The SVD of a root R, of columns scaled to unit length."""

    norms: Array
    values: Array
    directions: Array

    @property
    def identified(self) -> Array:
        return self.values > _FLAT * self.values[0]

    def whitener(self, damping: Any = 0.0) -> Float[Array, "p p"]:
        """L, with LᵀRᵀRL = I on the directions in which the objective moves, and 0 on the rest."""
        inverse = jnp.where(self.identified, 1 / jnp.sqrt(self.values**2 + damping), 0)
        return (self.directions.T * inverse) @ self.directions / self.norms[:, None]

    def squared_lengths(self, gradient: Float[Array, " p"], dampings: tuple[float, ...]) -> Array:
        """Those of a gradient in the coordinates of each damping's `whitener`."""
        squares = (self.directions * (gradient / self.norms)).sum(1) ** 2
        curvatures = self.values**2 + np.array(dampings)[:, None]
        return jnp.where(self.identified, squares / curvatures, 0).sum(1)


def triangular(root: Float[Array, "rows p"]) -> Float[Array, "p p"]:
    """A square matrix with the same RᵀR."""
    if not root.size:
        return root[:0]
    return linalg.triangular_factor(jnp.where(jnp.isfinite(root), root, 0))


def curvature_of(square_root: Float[Array, "p p"]) -> Curvature:
    norms = column_norms(square_root)
    _, values, directions = linalg.svd(square_root / norms)
    return Curvature(norms, values, directions * (square_root != 0).any(0))


def curvature_at(objective: Objective, theta: Array) -> Curvature:
    tuning = objective.tuning(theta, jnp.array(0))
    return curvature_of(triangular(objective.hessian_root(theta, tuning)))


def _lbfgs() -> optax.GradientTransformationExtraArgs:
    # Backtracking compiles far faster than the zoom search, and its slack lets gradient steps go
    # on where the loss no longer changes in float64.
    search = optax.scale_by_backtracking_linesearch(
        40, decrease_factor=0.3, increase_factor=1e3, atol=_ROUNDING
    )
    return optax.lbfgs(memory_size=10, linesearch=search)


class _Walk(NamedTuple):
    point: PyTree
    state: optax.OptState
    best: PyTree
    lowest: Array
    steps: Array
    going: Array


def _descend(
    function: Callable[[Any], Array], origin: Any, optimizer: Any, aim: Array, going: Array
) -> tuple[Any, Array]:
    """Run the optimizer from `origin`; return the best point seen and its value."""
    default = optimizer is None
    solver = _lbfgs() if default else optax.with_extra_args_support(optimizer)

    def step(walk: _Walk) -> _Walk:
        value, gradient = jax.value_and_grad(function)(walk.point)
        better = value <= walk.lowest + _ROUNDING
        updates, state = solver.update(
            gradient, walk.state, walk.point, value=value, grad=gradient, value_fn=function
        )
        going = jnp.isfinite(value) & (optax.tree.vdot(gradient, gradient) > aim)
        if default:
            going &= better & (optax.tree.vdot(updates, gradient) < 0)
        best, lowest = optax.tree.where(better, (walk.point, value), (walk.best, walk.lowest))
        state = optax.tree.cast_like(state, walk.state)
        return _Walk(
            optax.apply_updates(walk.point, updates), state, best, lowest, walk.steps + 1, going
        )

    start = _Walk(origin, solver.init(origin), origin, jnp.array(jnp.inf), jnp.array(0), going)
    end = jax.lax.while_loop(lambda w: w.going & (w.steps < (40 if default else 500)), step, start)
    return end.best, end.lowest


class _Round(NamedTuple):
    theta: Array
    number: Array
    idle: Array  # rounds in a row without progress
    distance: Array
    damped_distance: Array
    done: Array
    steepest: Array  # each parameter's largest curvature so far
    is_faint: Array


# A parameter is faint if its curvature has fallen to this share and its way here is within a
# standard error; or if a step of its own size, or of 1, has this little of a squared one.
_FALLEN = 1e-2
# It is so with others if it has a part in a direction whose singular value is below this.
_NEARLY_FLAT = 1e-3


def _is_faint(
    curvature: Curvature, information: Array, steepest: Array, start: Array, theta: Array
) -> Bool[Array, " p"]:
    """A sign, far on the safe side, that a parameter may have run off or have no effect."""
    way = jnp.minimum((theta - start) ** 2, theta**2)
    has_faded = (information < _FALLEN * steepest) & (information * way < 1)
    is_weak = ~(information * jnp.maximum(theta**2, 1) > _FALLEN)
    in_valley = (curvature.values < _NEARLY_FLAT) @ curvature.directions**2 > _FALLEN
    return has_faded | is_weak | in_valley


def solve(
    problem: WeightedRows,
    objective: Objective,
    start: Float[Array, " p"],
    optimizer: Any = None,
    l1: AnyArray | None = None,
    *,
    nonlinear: bool,
    move: bool = True,
    aim: float = _AIM,
) -> Solution:
    """Minimise the objective plus l1 · |θ|. With `move=False`, only measure the distance.

    `nonlinear` is for a model that is not known to have a convex objective.
    """
    if not start.size:
        return Solution.at(start, converged=True)

    def one_round(state: _Round) -> _Round:
        theta = state.theta
        number = state.number
        tuning = objective.tuning(theta, number)
        scale = objective.scale(theta, tuning)

        def scaled(point: Array) -> Array:
            return objective.value(point, tuning, problem.shares) / scale

        value, gradient = jax.value_and_grad(scaled)(theta)
        root = triangular(objective.hessian_root(theta, tuning)) / jnp.sqrt(scale)
        information = problem.n * (root**2).sum(0)
        steepest = jnp.maximum(state.steepest, information)
        is_faint = state.is_faint
        if l1 is not None:
            moved, gain, distance = lasso_step(
                scaled, theta, value, gradient, root, jnp.asarray(l1) / scale
            )
            distance = damped = problem.n * distance
        else:
            curvature = curvature_of(root)
            if nonlinear:
                is_faint = _is_faint(curvature, information, steepest, start, theta)
            distance, damped = problem.n * curvature.squared_lengths(gradient, (0, _DAMPING))
        final = number >= objective.warmup_rounds
        done = (final & ~(distance > aim)) | (state.idle >= 2) | (number >= _ROUNDS) | (not move)
        if not move:
            return _Round(theta, number, state.idle, distance, damped, done, steepest, is_faint)
        if l1 is None:
            # A user's model may be far from convex, where full Newton steps run off along flat
            # directions. Damping every other round keeps it on course without slowing the end.
            damping = (
                0.1 * jnp.linalg.norm(gradient / curvature.norms) * (nonlinear & (number % 2 == 0))
            )
            whitener = curvature.whitener(damping)

            def place(point: Any) -> Array:
                return theta + whitener @ jax.flatten_util.ravel_pytree(point)[0]

            origin = jnp.zeros_like(theta)
            best, lowest = _descend(
                lambda point: scaled(place(point)),
                origin if optimizer is None else problem.unravel(origin),
                optimizer,
                aim / problem.n / 10,
                ~done,
            )
            moved = place(best)
            gain = value - lowest
        progress = problem.n * gain > jnp.where(
            nonlinear & (number >= _LATE_ROUND), _LATE_GAIN, _GAIN
        )
        idle = jnp.where(done, state.idle, jnp.where(final & ~progress, state.idle + 1, 0))
        theta = jnp.where(done, theta, moved)
        return _Round(theta, number + 1, idle, distance, damped, done, steepest, is_faint)

    first = jnp.array(0 if move else objective.warmup_rounds)
    _, zero, no, none = Solution.at(start)
    state = _Round(start, first, jnp.array(0), zero, zero, no, jnp.zeros_like(start), none)
    end = jax.lax.while_loop(lambda state: ~state.done, one_round, state)
    converged = end.distance <= _CONVERGED
    if not move:
        converged = end.distance <= _NEAR_ENOUGH
    elif optimizer is None and (nonlinear or objective.warmup_rounds):
        converged |= (end.idle >= 2) & (end.damped_distance <= _NEAR_ENOUGH)
    return Solution(end.theta, end.distance, converged, end.is_faint)


def solve_with_newton_finish(
    problem: WeightedRows, objective: Objective, start: Array, **options: Any
) -> Solution:
    """Stop early, and end with one Newton step: exact at an optimum, and short where there is none.

    A user's density loses its digits as a dispersion runs off, and rounding then passes for gains.
    """
    solution = solve(problem, objective, start, aim=_EARLY, **options)
    if options.get("l1") is not None or not start.size:
        return solution
    theta = solution.theta
    whitener = curvature_at(objective, theta).whitener()
    tuning = objective.tuning(theta, jnp.array(0))

    def value(step: Array) -> Array:
        return objective.value(theta + whitener @ step, tuning, problem.shares)

    origin = jnp.zeros_like(theta)
    values, vectors = linalg.eigh(jnp.nan_to_num(jax.hessian(value)(origin)))
    before, gradient = jax.value_and_grad(value)(origin)
    step = -vectors @ (gradient @ vectors / jnp.where(values > _DAMPING, values, jnp.inf))
    return solution._replace(theta=jnp.where(value(step) <= before, theta + whitener @ step, theta))


# Shares of the way from the floor to the starting value. The first is just off the floor.
_TRIALS = (1e-12, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6, 0.9, 1)


def solve_above(
    floors: np.ndarray,
    start: Array,
    value: Callable[[Array], Array],
    solve: Callable[[Array], Solution],
) -> Solution:
    """Solve at the floors first; then, if leaving them gains, from the best point that does.

    Descent from there cannot come back to a floor, where it would stick. The two passes are a loop
    so that the solver is compiled once.
    """
    bounded = np.isfinite(floors)
    base = np.where(bounded, floors, 0)
    raised = base + np.array(_TRIALS)[:, None] * (start - base)

    def one_pass(state: tuple[Array, Array, Solution, Array]) -> tuple[Array, ...]:
        number = state[0]
        solution = solve(state[1])
        theta = jnp.maximum(solution.theta, floors)
        trials = jnp.vstack([jnp.where(bounded, raised, theta), start])
        values = jnp.nan_to_num(jax.lax.map(value, trials), nan=jnp.inf)
        slopes = jax.grad(value)(trials[0])
        gains = (bounded & (slopes < 0)).any() | (values[1:].min() < value(theta))
        again = (number == 0) & (gains | ~solution.converged)
        return number + 1, trials[values.argmin()], solution._replace(theta=theta), again  # type: ignore[return-value]

    nothing = Solution.at(start)
    state = (jnp.array(0), jnp.where(bounded, base, start), nothing, jnp.array(True))
    return jax.lax.while_loop(lambda state: state[-1], one_pass, state)[2]  # type: ignore[arg-type]

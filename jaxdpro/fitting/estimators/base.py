"""A model and a sample as functions of one flat θ, and what every estimator provides."""

import abc
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdpro._errors import EXACT_FIT, Status
from jaxdpro.core.moments import CLIP, ModelEquations, centred
from jaxdpro.fitting.solver import Objective, Sample, Solution, WeightedRows, solve, triangular
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.groups import OfGroups, by_group
from jaxdpro.models.samples import OfSample
from jaxdpro.models.steps import Jumps, jumps_in
from jaxdpro.runtime.arrays import TINY, AnyArray, may_hold, ratio, with_intercept
from jaxdpro.runtime.derivatives import root
from jaxdpro.runtime.linalg import orthonormal_basis
from jaxdpro.runtime.tracing import Traced

_LONG = 2**16
_LONG_BLOCK = 4096
# A sample is also long if its Jacobian has so many entries, and a block then has about so many.
_LONG_ENTRIES = 2**24
_BLOCK_ENTRIES = 2**20


# A change in the Jacobian below this share of its largest value is rounding error.
_UNCHANGED = 1e-10


# A treatment's level or an equation with fewer rows than this has too few for the bootstrap.
FEW_ROWS = 10
# The reciprocal of a mean square has a finite variance only beyond so many rows.
_ROWS_SPENT = 4
# An equation without that many is divided by so many times its size.
_UNTRUSTED = 1e3


# A step's slope is estimated with this many median gaps times n^(-1/5). More widens the intervals.
_SLOPE_WIDTH = 0.7
# A gap that is nearer to zero than this share of the median says nothing more about the spread.
_LEAST_SIZE = 0.05


# A step that is spread over so many times its gaps' size is all but a straight line.
_WIDE = 3


class Problem(WeightedRows):
    """A model on a weighted sample, inside a traced program."""

    def __init__(self, model: BoundModel, template: PyTree, sample: Sample) -> None:
        super().__init__(template, sample)
        self.model = model
        self._widths: Array | None = None
        self._structured = self.unravel
        self._template = ravel_pytree(template)[0]
        self._hold(model.marks(model.fixed, model.first_step))

    def _hold(self, given: np.ndarray) -> None:
        """The `given` parameters keep their values, and no threshold has a derivative.

        So no solver moves any of them.
        """
        structured = self._structured
        template = self._template
        searched = self.model.marks(self.model.thresholds)

        def holding(theta: Array) -> PyTree:
            theta = jnp.where(searched, jax.lax.stop_gradient(theta), theta)
            return structured(jnp.where(given, template, theta))

        self.unravel = holding if may_hold((given | searched).any()) else structured

    def with_first_step_free(self) -> "Problem":
        """The same problem with derivatives in a first step's estimate as well."""
        freed = copy.copy(self)
        freed._hold(self.model.marks(self.model.fixed))
        return freed

    def slopes_in_first_step(self, function: Callable[["Problem"], Array]) -> Array:
        """The derivative of a function of the problem in the estimate that generated some of x."""
        assert self.sample.generated is not None
        directions, (slopes, _) = self.sample.generated

        def after(change: Array) -> Array:
            moved = copy.copy(self)
            x = self.sample.x + jnp.einsum("ndk,nk->nd", directions, slopes @ change)
            moved.sample = self.sample._replace(x=x)
            return function(moved)

        return jax.jacfwd(after)(jnp.zeros(slopes.shape[2]))

    def smoothed(self, widths: Float[Array, "... steps"]) -> "Problem":
        """The same problem, with each of ρ's steps spread over so wide a range of its gap."""
        smooth = copy.copy(self)
        smooth._widths = widths
        return smooth

    def by_row(self, function: Callable[..., Any] | None, theta: Array) -> Any:
        """A function of (θ, y, x) on every row; None if the model has no such function."""
        if function is None:
            return None
        y, x = self.sample[:2]
        if isinstance(function, OfGroups):
            return by_group(function, self.unravel(theta), y, x, self.sample.groups or ())
        if isinstance(function, OfSample):
            return function.by_row(self.unravel(theta), y, x, self.n * self.shares)
        return jax.vmap(function, (None, 0, 0))(self.unravel(theta), y, x)

    def of_x(self, function: Callable[..., Any] | None, theta: Array) -> Any:
        """A function of (θ, x) on every row; None if the model has no such function."""
        if function is None:
            return None
        return jax.vmap(function, (None, 0))(self.unravel(theta), self.sample.x)

    def residuals(self, theta: Array) -> Float[Array, "n equations"]:
        if self._widths is None:
            return self.by_row(self.model.residuals, theta)
        return self.jumps(theta).smoothed(self._widths)

    def _typical_sizes(self, sizes: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each row's median size, taken to be log-linear in x. A size of NaN does not count.

        One width for all would be too wide just where the density is highest, and matters most.
        """
        counts = ~jnp.isnan(sizes)
        logs = jnp.log(jnp.maximum(sizes, _LEAST_SIZE * self.median(sizes)) + TINY)
        points = jnp.clip(centred(self.sample.x, self.copies, standardize=True), -CLIP, CLIP)
        roots = jnp.sqrt(1.0 * self.copies.clip(1))
        basis = orthonormal_basis(with_intercept(points) * (counts * roots)[:, None])
        trend = jnp.exp(basis @ (basis.T @ jnp.where(counts, roots * logs, 0)) / roots)
        return trend * self.median(sizes / trend)

    def jumps(self, theta: Array) -> Jumps:
        program = cast(Traced, self.model.residuals)
        return self.by_row(functools.partial(jumps_in, program, self.model.steps), theta)

    def straightened(self, theta: Array) -> "Problem":
        """The problem, with any steps so wide that they are all but straight lines near θ.

        A narrow width adds noise to the Jacobian, which would look like weak instruments.
        """
        if not self.model.steps:
            return self
        gaps = self.gaps_that_count(self.jumps(theta))
        return self.smoothed(_WIDE * jnp.sqrt(jnp.nanmean(gaps**2, 0)))

    def gaps_that_count(self, jumps: Jumps) -> Float[Array, "n steps"]:
        """The gaps as constants, with NaN on the rows whose residuals do not jump at them."""
        counts = self.present[:, None] & (jumps.sizes != 0).any(2)
        return jax.lax.stop_gradient(jnp.where(counts | ~counts.any(0), jumps.gaps, jnp.nan))

    def has_equations(self) -> Bool[Array, "n equations"] | None:
        """Which rows have each equation, if the model says so."""
        if self.model.where is None:
            return None
        return jax.vmap(self.model.where)(self.sample.y, self.sample.x) & self.present[:, None]

    def rows_having(self, residuals: Array) -> Bool[Array, "n equations"]:
        """The same; or else, in a system, the rows whose residual is not masked by a zero."""
        has = self.has_equations()
        if has is not None:
            return has
        return self.present[:, None] & ((residuals != 0) | (residuals.shape[1] == 1))

    def spreads(self, residuals: Float[Array, "n equations"]) -> Float[Array, " equations"]:
        """The scale by which a system's fit divides each equation: its own rows' root mean square.

        A few rows may have small residuals by chance, and the fit would then pass through them. So
        their weight is shrunk, and is next to nothing for an equation that has no more than four.
        """
        has = self.rows_having(residuals)
        rows = self.count(has)
        own = jnp.sqrt(ratio(self.shares @ residuals**2, self.shares @ has) + TINY)
        trust = ratio((rows - _ROWS_SPENT) * self.n, rows * (self.n - _ROWS_SPENT))
        trust = jnp.where(rows == self.n, 1, trust)
        return jnp.where(trust > 0, own / jnp.sqrt(trust), _UNTRUSTED * jnp.maximum(own, 1))

    def jacobian(self, theta: Array) -> Float[Array, "n equations p"]:
        """∂ρ/∂θ. Where ρ jumps in θ it is that of a smoothed ρ, whose mean estimates ∂E[ρ]/∂θ."""
        if self.model.steps or not self.is_long or len(self.shares) % self._block:
            return jax.jacfwd(self.with_slopes(theta).residuals)(theta)
        return jax.lax.collapse(
            self.in_blocks(lambda rows: jax.jacfwd(rows.residuals)(theta)), 0, 2
        )

    def with_slopes(self, theta: Array) -> "Problem":
        """The problem, with any steps smoothed so as to estimate their slopes at θ."""
        if not self.model.steps or self._widths is not None:
            return self
        sizes = jnp.abs(self.gaps_that_count(self.jumps(theta)))
        typical = jax.vmap(self._typical_sizes, 1, 1)(sizes)
        return self.smoothed(_SLOPE_WIDTH * typical * self.n**-0.2 + TINY**0.5)

    def of_x_alone(self, theta: Array, jacobian: Array) -> Bool[Array, "equations p"]:
        """Which columns of the Jacobian stay as they are when every row has the first one's y."""
        same_y = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[0], leaf.shape), self.sample.y)
        other = Problem(self.model, self.unravel(theta), self.sample._replace(y=same_y))
        change = jnp.abs(jacobian - other.jacobian(theta)).max(0)
        return change <= _UNCHANGED * jnp.abs(jacobian).max(0)

    def unread(self, theta: Array, moved: Float[Array, "n d"]) -> Bool[Array, "d equations"]:
        """The columns of x that can each take their `moved` values without changing a residual."""
        x = jnp.asarray(self.sample.x)

        def residuals(j: Array) -> Array:
            changed = self.sample._replace(x=jnp.where(jnp.arange(x.shape[1]) == j, moved, x))
            return Problem(self.model, self.unravel(theta), changed).residuals(theta)

        # The last pass changes nothing, and gives the residuals with the very same rounding.
        found = jax.lax.map(residuals, jnp.arange(x.shape[1] + 1))
        return (found[:-1] == found[-1]).all(1)

    @property
    def is_long(self) -> bool:
        """Whether its Jacobian is so large that it is made a block of rows at a time."""
        is_large = len(self.shares) > max(_LONG_ENTRIES // self._entries_of_a_row, self._block)
        is_large |= len(self.shares) > _LONG
        return is_large and not (self.model.sees_groups or self.model.sees_sample)

    @property
    def _entries_of_a_row(self) -> int:
        return max(self.model.equations * len(self._template), 1)

    @property
    def _block(self) -> int:
        """A power of two, and no fewer rows than the parameters would fill."""
        rows = max(
            _BLOCK_ENTRIES // self._entries_of_a_row,
            64,
            len(self._template) // self.model.equations,
        )
        return min(1 << rows.bit_length(), _LONG_BLOCK)

    def in_blocks(self, function: Callable[["Problem"], Array]) -> Array:
        """The function of each block of rows, stacked. A sample that is not long is one block."""
        if not self.is_long:
            return function(self)[None]

        def of_block(first: Array) -> Array:
            start = jnp.minimum(first, len(self.shares) - self._block)
            block = copy.copy(self)
            block.sample, block.present, shares = jax.tree.map(
                lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, self._block),
                (self.sample, self.present, self.shares),
            )
            # The last block overlaps the one before it.
            block.shares = shares * (start + jnp.arange(self._block) >= first)
            return function(block)

        return jax.lax.map(of_block, np.arange(0, len(self.shares), self._block))

    def rms(self, values: Float[Array, "n k"]) -> Float[Array, " k"]:
        """Weighted root mean squares, kept above zero so that they can divide."""
        return jnp.sqrt(self.shares @ values**2 + TINY)

    def stacked(self, jacobian: Float[Array, "n equations p"]) -> Float[Array, "rows p"]:
        """R, with RᵀR the weighted mean of JᵀJ."""
        weighted = root(self.shares)[:, None, None] * jacobian
        return weighted.reshape(len(jacobian) * jacobian.shape[1], jacobian.shape[2])


# Montiel Olea and Pflueger's (2013) critical value for one instrument: above this effective F, the
# estimate's bias is under a tenth of its worst case. More instruments need less, so it is safe.
STRONG = 23.1


class FirstStage(NamedTuple):
    """The first stage of the combination of parameters that the instruments say least about.

    Attributes:
        statistic: Cragg and Donald's statistic over its degrees of freedom. With one endogenous
            regressor it is the usual F of the excluded instruments. It is infinite if the
            instruments span the Jacobian.
        effective: Montiel Olea and Pflueger's F, which allows for heteroskedasticity and clusters.
        freedom: the number of moments, less that of parameters, plus 1.
        has_estimate: false if the moments leave that combination quite undetermined.
    """

    statistic: Float[AnyArray, ""]
    effective: Float[AnyArray, ""]
    freedom: Int[AnyArray, ""]
    has_estimate: Bool[AnyArray, ""]

    @property
    def is_weak(self) -> Bool[AnyArray, ""]:
        return (self.statistic < STRONG) | (self.effective < STRONG)

    @property
    def is_within_chance(self) -> Bool[AnyArray, ""]:
        """Whether irrelevant instruments would do as well, at about the 0.5% level."""
        critical = 1 + (3 * (2 * self.freedom) ** 0.5 + 2) / self.freedom
        return (self.statistic < critical) | (self.effective < critical)


class Evaluation(NamedTuple):
    """What an estimator finds at its estimate.

    Attributes:
        equations: what is tested.
        faults: whether each of its own ways to fail has occurred.
        first_stage: how well the instruments identify θ, if there are any.
        hansen: J and its degrees of freedom, after optimal weighting.
        steps, at_floor: a distribution's, as in `Optimum`.
        row_faults: whether each of a distribution's own sentences holds, row by row.
    """

    equations: ModelEquations
    faults: Mapping[Status, Array]
    first_stage: FirstStage | None = None
    steps: Float[Array, "n 2"] | None = None
    at_floor: Bool[Array, " p"] | None = None
    row_faults: Bool[Array, "n faults"] | None = None
    hansen: Float[Array, " 2"] | None = None


class Linearization(NamedTuple):
    """An estimator's first-order condition near its solution, without any penalty.

    Attributes:
        gradients: each row's part of the objective's gradient.
        hessian: the derivative of their sum.
    """

    gradients: Float[Array, "n p"]
    hessian: Float[Array, "p p"]


class Estimator(abc.ABC):
    """A way to estimate θ. It says what it minimises, and what equations that leaves to test.

    Attributes:
        onward: how much further a parameter is tried, as a share of the way that it has come, to
            see whether it runs off.
    """

    onward = 1.0

    @abc.abstractmethod
    def objective(self, problem: Problem) -> Objective: ...

    def minimize(
        self, problem: Problem, objective: Objective, start: Array, **options: Any
    ) -> Solution:
        """Move from `start` to the objective's minimum. The options are those of `solve`."""
        return solve(problem, objective, start, **options)

    def evaluate(self, problem: Problem, theta: Array) -> Evaluation:
        residuals = problem.residuals(theta)
        jacobian = problem.with_first_step_free().jacobian(theta)
        found = self.equations(problem, theta, residuals, jacobian)
        faults = {Status.NOT_FINITE: ~jnp.isfinite(residuals).all(), **found.faults}
        if not problem.model.levels:  # a treatment that is predicted exactly is separated
            terms = problem.rms(jnp.abs(jacobian) @ jnp.abs(theta))
            exact = problem.rms(residuals) <= EXACT_FIT * terms + 10 * TINY**0.5
            rows = problem.count(problem.rows_having(abs(residuals) + abs(jacobian).sum(2)))
            is_left_out = (rows < FEW_ROWS) & (rows < rows.max())
            faults[Status.PERFECT_FIT] = (exact & ~is_left_out).any()
        return found._replace(faults=faults)

    def equations(
        self, problem: Problem, theta: Array, residuals: Array, jacobian: Array
    ) -> Evaluation:
        """What is tested: by default the residuals, with the model's scores or their Jacobian."""
        known = problem.of_x(problem.model.scores, theta)
        if known is None or problem.model.steps:
            return Evaluation(ModelEquations(residuals, jacobian), {})
        has = problem.has_equations()
        if has is not None:
            known = jnp.where(has[..., None], known, 0)
        of_first_step = problem.model.marks(problem.model.first_step)
        return Evaluation(ModelEquations(residuals, jnp.where(of_first_step, jacobian, known)), {})

    def linearize(
        self, problem: Problem, theta: Array, equations: ModelEquations, basis: Array
    ) -> Linearization:
        """The first-order condition, in coordinates whose axes are the columns of `basis`."""
        objective = self.objective(problem)
        tuning = objective.tuning(theta, jnp.array(objective.warmup_rounds))

        def value(step: Array, shares: Array) -> Array:
            return objective.value(theta + basis @ step, tuning, shares)

        origin = jnp.zeros_like(theta)
        gradients = problem.shares[:, None] * jax.jacfwd(jax.grad(value, 1))(origin, problem.shares)
        return Linearization(gradients, jax.hessian(value)(origin, problem.shares))

    @abc.abstractmethod
    def regressors(
        self, problem: Problem, theta: Array, equations: ModelEquations
    ) -> Float[Array, "n k p"]:
        """Each row's part, before any weight, in the least squares that it is like near θ."""

    def has_hessian(self, eigenvalues: Array, rank: Array) -> Array:
        """Whether a whitened Hessian supports standard errors. Straight pieces have none."""
        return (eigenvalues != 0).any()


class MeanLoss(Estimator):
    """Minimise the mean of the model's loss."""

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
                stacked = rows.stacked(jacobian if jacobian.ndim == 3 else jacobian[:, None])
                return triangular(stacked) if problem.is_long else stacked

            return jax.lax.collapse(problem.in_blocks(of_rows), 0, 2)

        def hessian_root(theta: Array, tuning: None) -> Array:
            if model.curvature is not None:
                return root_of(model.curvature, theta)
            return root_of(model.loss, theta, jnp.sqrt(scale(theta, None)))

        return Objective(
            lambda theta, number: None,
            lambda theta, tuning, shares: shares @ losses(theta),
            hessian_root,
            scale,
        )

    def regressors(self, problem: Problem, theta: Array, equations: ModelEquations) -> Array:
        """The root of the expected Hessian, or for want of that the loss's gradient."""
        function = problem.model.curvature or problem.model.loss
        jacobian = jax.jacfwd(functools.partial(problem.by_row, function))(theta)
        return jacobian if jacobian.ndim == 3 else jacobian[:, None]

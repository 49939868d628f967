"""Estimation from the moments themselves: the instruments, their strength, and GMM on them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdpro._errors import Status
from jaxdpro.core.dependence import Independent
from jaxdpro.core.moments import ModelEquations, centred
from jaxdpro.fitting.estimators.base import (
    FEW_ROWS,
    Estimator,
    Evaluation,
    FirstStage,
    Linearization,
    Problem,
)
from jaxdpro.fitting.solver import Objective, Solution
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, ratio
from jaxdpro.runtime.derivatives import root
from jaxdpro.runtime.linalg import column_norms, orthonormal_basis

_MOST_COLUMNS_FOR_CUBICS = 8
# "polynomial" has squares with this many rows a term, and cubes and products with this many.
_ROWS_FOR_SQUARES = 5
_ROWS_FOR_CUBICS = 15
# Its powers are of values clipped at so many standard deviations, so that no row fits itself.
_CLIP = 3


class Polynomials(NamedTuple):
    """Which instruments there are besides 1 and x.

    Attributes:
        added: for each of `monomials`, whether it is one.
        complete: all those of instruments="polynomial", in their place.
    """

    added: Bool[AnyArray, " monomials"]
    complete: Bool[AnyArray, ""]


def monomials(columns: int) -> list[tuple[int, ...]]:
    """The columns that each term multiplies: squares, and for few columns cubes and products."""
    squares: list[tuple[int, ...]] = [(j, j) for j in range(columns)]
    if columns > _MOST_COLUMNS_FOR_CUBICS:
        return squares
    return [*squares, *((j, j, j) for j in range(columns)), *combinations(range(columns), 2)]


def monomial_names(columns: Sequence[str]) -> list[str]:
    return [
        f"{columns[term[0]]}**{len(term)}"
        if term[0] == term[1]
        else ":".join(columns[j] for j in term)
        for term in monomials(len(columns))
    ]


def no_polynomials(problem: Problem, complete: bool = False) -> Polynomials:
    count = len(monomials(exogenous(problem).shape[2]))
    return Polynomials(jnp.zeros(count, bool), jnp.array(complete))


def _of_equations(problem: Problem, values: Float[Array, "n sets k"]) -> Float[Array, "sets n k"]:
    """Some values for all equations or for each. They are 0 on a row that lacks the equation."""
    has = problem.has_equations()
    return (values if has is None else jnp.where(has[..., None], values, 0)).swapaxes(0, 1)


def exogenous(problem: Problem) -> Float[Array, "sets n d"]:
    """What the equations are conditioned on, standardised. If they share it, there is one set."""
    x = jnp.asarray(problem.sample.x)
    given = x[:, None] if problem.model.given is None else jax.vmap(problem.model.given)(x)
    has = problem.has_equations()
    if has is None and given.shape[1] == 1:
        return jnp.asarray(centred(given[:, 0], problem.copies, standardize=True))[None]
    sets = _of_equations(problem, given)
    rows = jnp.broadcast_to(problem.copies * (True if has is None else has.T), sets.shape[:2])
    return jnp.nan_to_num(jax.vmap(functools.partial(centred, standardize=True))(sets, rows))


def monomial_values(z: Float[Array, "n d"]) -> Float[Array, "n monomials"]:
    d = z.shape[1]
    factors = np.array([(*term, d)[:3] for term in monomials(d)], int).reshape(-1, 3)
    return jnp.hstack([z, jnp.ones((len(z), 1))])[:, factors].prod(2)


def _weighted_basis(problem: Problem, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
    roots = root(problem.shares)[:, None]
    return jnp.asarray(ratio(orthonormal_basis(roots * columns), roots))


def _with_polynomials(problem: Problem, polynomials: Polynomials | None, z: Array) -> Array:
    blocks = [jnp.ones((len(z), 1)), z]
    if polynomials is not None:
        d = z.shape[1]
        count = len(polynomials.added)
        enough = jnp.where(
            jnp.arange(count) < d,
            problem.n >= _ROWS_FOR_SQUARES * (1 + 2 * d),
            problem.n >= _ROWS_FOR_CUBICS * (1 + d + count),
        )
        values = monomial_values(jnp.where(polynomials.complete, jnp.clip(z, -_CLIP, _CLIP), z))
        blocks.append(values * jnp.where(polynomials.complete, enough, polynomials.added))
    return jnp.hstack(blocks)


def instrument_basis(
    problem: Problem, polynomials: Polynomials | None = None
) -> Float[Array, "equations n k"]:
    """Each equation's instruments, orthonormal under the sample's weights on its own rows.

    They are those of the model's own function, or else 1, what is conditioned on, and any
    polynomials. Where all equations have the same, the first axis has length 1.
    """
    own = problem.model.instruments
    if callable(own):
        values = jax.vmap(own)(jnp.asarray(problem.sample.x))
    else:
        of_set = functools.partial(_with_polynomials, problem, polynomials)
        values = jax.vmap(of_set, 0, 1)(exogenous(problem))
    return jax.vmap(functools.partial(_weighted_basis, problem))(_of_equations(problem, values))


def regression_on(
    basis: Float[Array, "equations n k"], problem: Problem, values: Float[Array, "n equations p"]
) -> tuple[Float[Array, "equations k p"], Float[Array, "n equations p"]]:
    """The coefficients and the fitted values of each equation's columns on its instruments."""
    coefficients = basis.mT @ (problem.shares[:, None] * values.swapaxes(0, 1))
    return coefficients, (basis @ coefficients).swapaxes(0, 1)


# ρ does not move along a direction whose singular value is below this share of the largest.
_STILL = 1e-10
# A correlation of the Jacobian with the instruments this small is zero but for rounding.
_NO_CORRELATION = 1e-7
# Where the instruments leave no more of the Jacobian than this share, they span it.
_SPANNED = 1e-9


def first_stage(
    problem: Problem, basis: Float[Array, "equations n k"], theta: Array
) -> tuple[FirstStage, Float[Array, "n equations"]]:
    """The statistics, and what the instruments leave of the Jacobian along that combination.

    Directions in which ρ does not move at all are redundant, not unidentified, and are skipped.
    """
    spread = problem.spreads(problem.residuals(theta))
    jacobian = problem.straightened(theta).jacobian(theta) / spread[:, None]
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    norms = column_norms(problem.stacked(jacobian))
    sizes, axes = linalg.singular_axes(problem.stacked(jacobian) / norms)
    moves = sizes > _STILL * sizes[0]
    jacobian = jacobian @ (axes.T / norms[:, None] / jnp.where(moves, sizes, jnp.inf))
    coefficients, fitted = regression_on(basis, problem, jacobian)
    coefficients = coefficients.reshape(-1, len(theta))
    # The singular values are the canonical correlations. A still direction is given the value 1.
    correlations, right = linalg.singular_axes(jnp.vstack([coefficients, jnp.diag(1.0 * ~moves)]))
    explained = correlations[-1] ** 2
    rest = (jacobian - fitted) @ right[-1]

    ranks = jnp.broadcast_to(basis.any(1).sum(1), spread.shape)
    freedom = jnp.maximum(ranks.sum() - moves.sum() + 1, 1)
    spare = jnp.maximum(problem.n - ranks.max(), 1)
    by_row = basis.swapaxes(0, 1) * (problem.shares[:, None] * rest)[..., None]
    by_unit = (problem.sample.dependence or Independent(len(rest))).totals(
        by_row.reshape(len(rest), -1)
    )
    others = ratio(coefficients @ right[:-1].T, correlations[:-1])
    chance = ((by_unit - by_unit @ others @ others.T) ** 2).sum() * problem.n / spare
    statistics = (spare * explained / (1 - explained) / freedom, explained / chance)
    has_estimate = correlations[-1] > _NO_CORRELATION
    classical, effective = (
        jnp.select([~has_estimate, 1 - explained < _SPANNED], [0, jnp.inf], f) for f in statistics
    )
    return FirstStage(classical, effective, freedom, has_estimate), rest


def squared_moments(
    problem: Problem,
    tuning: Callable[[Array, Array], PyTree],
    moments: Callable[[Array, PyTree, Array], Array],
) -> Objective:
    """Half the squared length of `moments(theta, tuning, shares)`."""
    return Objective(
        tuning,
        lambda theta, fixed, shares: (moments(theta, fixed, shares) ** 2).sum() / 2,
        lambda theta, fixed: jax.jacfwd(moments)(theta, fixed, problem.shares),
        lambda theta, fixed: jnp.array(1.0),
    )


# An eigenvalue of the moments' correlation matrix below this belongs to a redundant moment.
_REDUNDANT = 1e-10
# The variance that is given to the moments of an equation with too few rows to estimate theirs.
_UNKNOWN_VARIANCE = 1e6


class MomentWeights(NamedTuple):
    """Optimal GMM's weights, from the first of its two steps.

    Attributes:
        spreads: by which the equations are divided.
        root: R, with RᵀR the inverse of n times the variance of the moments' means.
        rank: how many of the moments count.
    """

    spreads: Float[Array, " equations"]
    root: Float[Array, "moments moments"]
    rank: Int[Array, ""]


def optimal_weighting(problem: Problem, basis: Array, theta: Array) -> MomentWeights:
    """The weights at a consistent θ. They allow for dependence and a first step's error."""
    residuals = problem.residuals(theta)
    spreads = problem.spreads(residuals)
    by_row = basis.swapaxes(0, 1) * (problem.shares[:, None] * residuals / spreads)[..., None]
    is_thin = problem.count(problem.rows_having(residuals)) < FEW_ROWS
    thin = jnp.broadcast_to(is_thin[:, None] & basis.any(1), by_row.shape[1:]).ravel()
    by_row = by_row.reshape(len(by_row), -1)
    influence = problem.sample.first_step
    if influence is not None:
        slopes = problem.with_first_step_free().jacobian(theta)[..., problem.model.first_step]
        moved = regression_on(basis, problem, slopes / spreads[:, None])[0]
        by_row += influence @ jax.lax.collapse(moved, 0, 2).T
    dependence = problem.sample.dependence
    if dependence is None or problem.model.weighting == "by row":
        dependence = Independent(len(by_row), counts=problem.sample.counts)
    variance = problem.n * dependence.variance(by_row) + jnp.diag(_UNKNOWN_VARIANCE * thin)
    whitener, rank = linalg.inverse_root(variance, _REDUNDANT)
    return MomentWeights(spreads, whitener, rank - thin.sum())


@dataclasses.dataclass(frozen=True)
class GMM(Estimator):
    """Two-stage least squares on orthonormal instruments, each equation over its own spread.

    With a `weighting` it is Hansen's (1982) two-step estimator.
    """

    basis: Float[Array, "equations n k"]
    strength: FirstStage | None = None  # at the estimate, if the search for instruments has it
    weighting: MomentWeights | None = None

    def _spreads(self, problem: Problem, residuals: Array) -> Array:
        return problem.spreads(residuals) if self.weighting is None else self.weighting.spreads

    def _moments(self, residuals: Array, spreads: Array, shares: Array) -> Array:
        means = ((shares[:, None] * residuals / spreads).T[:, None] @ self.basis).ravel()
        return means if self.weighting is None else self.weighting.root @ means

    def objective(self, problem: Problem) -> Objective:
        return squared_moments(
            problem,
            lambda theta, number: self._spreads(problem, problem.residuals(theta)),
            lambda theta, spreads, shares: self._moments(problem.residuals(theta), spreads, shares),
        )

    def equations(
        self, problem: Problem, theta: Array, residuals: Array, jacobian: Array
    ) -> Evaluation:
        strength = self.strength or first_stage(problem, self.basis, theta)[0]
        faults = {Status.UNIDENTIFIED: ~jnp.asarray(strength.has_estimate)}
        found = Evaluation(ModelEquations(residuals, jacobian), faults, strength)
        if self.weighting is None:
            return found
        moments = self._moments(residuals, self.weighting.spreads, problem.shares)
        estimated = orthonormal_basis(problem.stacked(jacobian * ~problem.model.held)).any(0).sum()
        freedom = jnp.maximum(self.weighting.rank - estimated, 0)
        return found._replace(hansen=jnp.stack([problem.n * moments @ moments, freedom]))

    def linearize(
        self, problem: Problem, theta: Array, equations: ModelEquations, basis: Array
    ) -> Linearization:
        """The textbook's DᵀW zᵢeᵢ and DᵀWD, where D is the derivative of the moments' means."""
        residuals = jnp.asarray(equations.residuals)
        spreads = self._spreads(problem, residuals)
        scores = jnp.asarray(equations.scores) @ basis / spreads[:, None]
        slopes = weighted = regression_on(self.basis, problem, scores)[0]
        if self.weighting is not None:
            whitened = self.weighting.root @ jax.lax.collapse(slopes, 0, 2)
            weighted = (self.weighting.root.T @ whitened).reshape(slopes.shape)
        gradients = jnp.einsum(
            "n,tnp,nt->np", problem.shares, self.basis @ weighted, residuals / spreads
        )
        return Linearization(gradients, jnp.einsum("tkp,tkq->pq", slopes, weighted))

    def regressors(self, problem: Problem, theta: Array, equations: ModelEquations) -> Array:
        """Those of the second of two stages."""
        spreads = self._spreads(problem, jnp.asarray(equations.residuals))
        scores = jnp.asarray(equations.scores) / spreads[:, None]
        return regression_on(self.basis, problem, scores)[1]


class ScoreEquations(Estimator):
    """Solve Σ scoreᵀρ = 0, where the score is the model's own or else ρ's Jacobian.

    If ρ has no slope in a parameter, the score stands in for it.
    """

    def _scores(self, problem: Problem, theta: Array, jacobian: Array) -> Array:
        known = problem.of_x(problem.model.scores, theta)
        scores = (jacobian if known is None else known) * ~problem.model.held
        has = problem.has_equations()
        return scores if has is None else jnp.where(has[..., None], scores, 0)

    def regressors(self, problem: Problem, theta: Array, equations: ModelEquations) -> Array:
        spreads = problem.spreads(jnp.asarray(equations.residuals))
        return self._scores(problem, theta, jnp.asarray(equations.scores)) / spreads[:, None]

    def _instruments_and_slopes(self, problem: Problem, theta: Array) -> tuple[Array, Array]:
        jacobian = problem.jacobian(theta)
        scores = self._scores(problem, theta, jacobian)
        spread = problem.spreads(problem.residuals(theta))[:, None]
        basis = orthonormal_basis(problem.stacked(scores / spread)).reshape(scores.shape)
        roots = jnp.sqrt(jnp.where(problem.present, problem.shares, 1))[:, None, None]
        return basis / roots / spread, scores * (jacobian == 0).all(0)

    def objective(self, problem: Problem) -> Objective:
        def moments(theta: Array, tuning: tuple[Array, Array], shares: Array) -> Array:
            instruments, slopes = tuning
            residuals = problem.residuals(theta) + slopes @ (theta - jax.lax.stop_gradient(theta))
            return jnp.einsum("n,ntp,nt->p", shares, instruments, residuals)

        return squared_moments(
            problem, lambda theta, number: self._instruments_and_slopes(problem, theta), moments
        )

    def linearize(
        self, problem: Problem, theta: Array, equations: ModelEquations, basis: Array
    ) -> Linearization:
        """Dᵀzᵢeᵢ and DᵀD, which hold even where the moments are not quite zero."""
        problem = problem.with_slopes(theta)
        tuning = self._instruments_and_slopes(problem, theta)
        slopes = self.objective(problem).hessian_root(theta, tuning) @ basis
        by_row = jnp.einsum("n,ntp,nt->np", problem.shares, tuning[0], equations.residuals)
        return Linearization(by_row @ slopes, slopes.T @ slopes)


# To replace instruments that give some estimate, a polynomial needs a t² this large. The best of
# fifty irrelevant ones reaches it twice in a million samples.
_DECISIVE = 30
# A polynomial of which the instruments leave less than this share is one of them already.
_NEW = 1e-10


class Attempt(NamedTuple):
    solution: Solution
    polynomials: Polynomials
    strength: FirstStage
    usable: Bool[Array, ""]


def _of_excluded_columns(problem: Problem, theta: Array) -> Bool[Array, " monomials"]:
    """The monomials in a column that ρ does not read: the instruments proper, not the controls.

    All of them if there is no such column, or if nothing is endogenous.
    """
    x = jnp.asarray(problem.sample.x)
    excluded = problem.unread(theta, jnp.roll(x, 1, 0)).all(1)
    terms = monomials(x.shape[1])
    has = np.array([[j in term for j in range(x.shape[1])] for term in terms], bool)
    unrestricted = ~excluded.any()
    if not problem.model.steps:
        unrestricted |= problem.of_x_alone(theta, problem.jacobian(theta)).all()
    return (has & excluded).any(1) | unrestricted


def _fewest(problem: Problem, theta: Array, wanted: Array, must: Array) -> Polynomials:
    """Add the polynomial that says most about the weakest direction, while that is unidentified.

    `must` says that 1 and x gave no estimate, so that a control's polynomial may serve too.
    """
    has = problem.has_equations()
    fullest = 0 if has is None else has.sum(0).argmax()
    candidates = monomial_values(exogenous(problem)[fullest])
    candidates *= 1 if has is None else has[:, fullest, None]
    allowed = _of_excluded_columns(problem, theta) | must
    shares = problem.shares

    def add_one(state: tuple[Polynomials, Array]) -> tuple[Polynomials, Array]:
        chosen = state[0]
        basis = instrument_basis(problem, chosen)
        strength, rest = first_stage(problem, basis, theta)
        new = candidates - basis[fullest] @ (basis[fullest].T @ (shares[:, None] * candidates))
        lengths = shares @ new**2
        is_new = lengths > _NEW * (shares @ candidates**2)
        new = new * ratio(1.0 * is_new, jnp.sqrt(lengths))
        slopes = new.T @ (shares[:, None] * rest)
        gains = (slopes**2).sum(1) * allowed
        best = gains.argmax()
        errors = ((rest - new[:, best, None] * slopes[best]) ** 2).sum(1)
        chance = jnp.maximum(shares @ errors / problem.n, (shares * new[:, best]) ** 2 @ errors)
        decisive = strength.is_within_chance & (gains[best] > _DECISIVE * chance)
        going = (gains[best] > 0) & (~strength.has_estimate | decisive)
        return chosen._replace(
            added=chosen.added | (going & (jnp.arange(len(gains)) == best))
        ), going

    return jax.lax.while_loop(lambda state: state[1], add_one, (no_polynomials(problem), wanted))[0]


def solve_on_fewest_instruments(
    problem: Problem, start: Array, solve: Callable[[Polynomials, Array], Solution], given: bool
) -> Attempt:
    """Estimate by GMM on 1 and x, adding polynomials only where those do not identify θ.

    It takes up to three fits, in a loop so that the solver is compiled once.
    The first is on 1 and x. If that fails, or is no better than chance, the second is on all the
    polynomials, and at its estimate a few are chosen for the third. The result is the third if it
    is usable, or else the first, or else the second.
    """

    def stage(state: tuple[Array, Polynomials, Array, Attempt, Array]) -> tuple[object, ...]:
        number, polynomials, theta, best, _ = state
        solution = solve(polynomials, theta)
        strength = first_stage(problem, instrument_basis(problem, polynomials), solution.theta)[0]
        usable = (solution.converged | given) & strength.has_estimate
        is_pilot = number == 1
        better = (number == 0) | jnp.where(is_pilot, ~best.usable, usable)
        pilot = jnp.where(jnp.isfinite(solution.theta).all(), solution.theta, start)
        following = _fewest(problem, pilot, is_pilot, ~best.usable)._replace(complete=number == 0)
        done = jnp.select(
            [number == 0, is_pilot],
            [usable & ~strength.is_within_chance, best.usable & ~following.added.any()],
            True,
        )
        best = optax.tree.where(better, Attempt(solution, polynomials, strength, usable), best)
        return number + 1, following, jnp.where(is_pilot, pilot, start), best, done

    no = jnp.array(False)
    linear = no_polynomials(problem)
    unknown = FirstStage(jnp.zeros(()), jnp.zeros(()), jnp.zeros((), int), no)
    nothing = Attempt(Solution.at(start), linear, unknown, no)
    state = (jnp.array(0), linear, start, nothing, no)
    return jax.lax.while_loop(lambda state: ~state[-1], stage, state)[3]  # type: ignore[arg-type]

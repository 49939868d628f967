"""The equations that are tested: E[e | x] = 0 for each of T residuals e.

They give the residuals, their scores G, and the points x that they are conditioned on. Where the
scores depend on the outcome they cannot be projected out. The estimator's influence function ψ then
allows for the estimation of θ.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.core.absorption import Demeaning, FixedEffects
from jaxdpro.core.dependence import Dependence, Independent
from jaxdpro.core.profiling import Profiling
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import (
    AnyArray,
    namespace_of,
    pad_zeros,
    pieces,
    product,
    ratio,
    row_blocks,
    static,
)
from jaxdpro.runtime.derivatives import root, rounded

# Beyond so many standard deviations, one row would be the whole of a product of columns.
CLIP = 4.0


# Values closer than this, in standard deviations, differ by rounding alone and count as tied.
_GRID = 2.0**-38
# A column that varies by less than this share of its mean is a constant with rounding error.
_CONSTANT = 1e-13
# On the host, the equations are weighted and combined so many numbers at a time.
_AT_ONCE = 2**21


class Influence(NamedTuple):
    """How the estimate responds to each row, for scores that depend on the outcome.

    Attributes:
        values: ψ, with θ̂ - θ ≈ Σᵢ ψᵢ. It includes any sampling weights.
        of_x_alone: the columns of the scores that do not depend on the outcome after all.
    """

    values: Float[AnyArray, "n p"]
    of_x_alone: Bool[AnyArray, "equations p"]


class Generated(NamedTuple):
    """Something that was computed from a first step: its derivative in that step's θ, and ψ."""

    slopes: Float[AnyArray, "n outputs parameters"]
    influence: Float[AnyArray, "n parameters"]


class ModelEquations(NamedTuple):
    """A fitted model's conditional moments, row by row, before any are chosen or weighted.

    Attributes:
        residuals: e, with E[e | x] = 0 if the model is right.
        scores: G, the derivative of e with respect to the parameters.
        instruments: H, a function of x alone that stands for G. None where G is one itself.
        influence: if given, it allows for the estimation of θ in place of H.
        variance_ratios: where the model gives e's variance, that over its mean square.
        effects: those that are absorbed. They are parameters too, and have no column in G.
        generated: how e moves with a first step that made a regressor. It has no column in G.
        profiling: how e moves with what the model takes from the whole sample.
    """

    residuals: Float[AnyArray, "n equations"]
    scores: Float[AnyArray, "n equations p"]
    instruments: Float[AnyArray, "n equations p"] | None = None
    influence: Influence | None = None
    variance_ratios: Float[AnyArray, " equations"] | None = None
    effects: FixedEffects | None = None
    generated: Generated | None = None
    profiling: Profiling | None = None


class EstimationEffect(NamedTuple):
    """G Σᵢ Vᵢψᵢ: how a draw's residuals move with θ̂, along scores that depend on the outcome.

    Any `profiling` adds how they move with what is estimated beside θ.
    """

    scores: Float[AnyArray, "equations n p"]
    influence: Float[AnyArray, "1 n p"]
    profiling: Profiling | None = None

    def of(self, multipliers: Float[AnyArray, "n draws"]) -> Float[Any, "equations n draws"]:
        moved = product(self.scores, product(self.influence.mT, multipliers))
        return moved if self.profiling is None else moved + self.profiling.of(multipliers)


class Sampling(NamedTuple):
    """How the rows were drawn.

    Attributes:
        present: 1 for a row in use, and 0 for padding or a weight of zero.
        weights: sampling weights with mean 1, times any counts. None if all are equal.
        counts: how many equal rows each stands for, unless that is one.
    """

    present: Float[AnyArray, " n"]
    weights: Float[AnyArray, " n"] | None
    dependence: Dependence
    counts: Float[AnyArray, " n"] | None = None

    @property
    def row_weights(self) -> Float[AnyArray, " n"]:
        return self.present if self.weights is None else self.weights

    @property
    def copies(self) -> Float[AnyArray, " n"]:
        """How many observations each row is."""
        return self.present if self.counts is None else self.counts

    @property
    def as_independent(self) -> Independent:
        return Independent.among(self.present, self.counts)

    def per_copy(self, values: Float[AnyArray, "... n"]) -> Any:
        """Each observation's part of values that are sums over a row's copies."""
        return values if self.counts is None else ratio(values, self.counts)

    def within(self, rows: Bool[AnyArray, " n"]) -> "Sampling":
        """The same design, with only these rows in use."""
        present, weights, counts = jax.tree.map(
            lambda values: values * rows, (self.present, self.weights, self.counts)
        )
        return Sampling(present, weights, self.dependence, counts)


def sampling_of(
    rows: Float[AnyArray, " n"],
    weights: AnyArray | None,
    dependence: Dependence,
    counts: AnyArray | None = None,
) -> Sampling:
    """The sampling of the rows where `rows` is 1, from weights on any scale."""
    if counts is not None:
        weights = counts if weights is None else counts * weights
    if weights is None:
        return Sampling(rows, None, dependence)
    present = rows * (weights > 0)
    if counts is None:
        return Sampling(present, weights * (present.sum() / weights.sum()), dependence)
    counts = counts * present
    if isinstance(dependence, Independent):
        dependence = dataclasses.replace(dependence, counts=counts)
    return Sampling(present, weights * (counts.sum() / weights.sum()), dependence, counts)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FittedEquations:
    """Some combinations of a fitted model's equations, under its sampling weights s.

    The residuals are s∘e and the scores s∘G. The instruments are H, or else G, without the weights.
    Rows that are padding are zero throughout.

    Attributes:
        combinations: of equations in the same units, such as probabilities. None tests the model's
            equations as they are.
        equation_weights: a(t).
        equalize: divide each equation by its mean square, as those in different units need.
        joint: whether the equations are stacked into one system, which has one projection.
        probabilities: of a treatment's levels, if the equations are theirs.
        conditioning: the points that the kernels compare, unless those are given as matrices.
        carries_error: whether some parameters come from another step or equation.
        oblique: a variance by which the instruments are divided, as a quasi-likelihood's are.
        expected_squares: E[e² | x] under some model, up to a factor for each equation. It is
            None where the calibration needs none.
        factors: functions of x, by which the residuals and their scores are multiplied.
        has_few_events: whether those squares are needed, which a traced program cannot know.
        has_splines: whether the scores hold some, which give outlying rows much leverage.
    """

    of_model: ModelEquations
    sampling: Sampling
    combinations: Float[AnyArray, "tested equations"] | None
    equation_weights: Float[AnyArray, " tested"]
    equalize: bool = static(False)
    joint: bool = static(False)
    probabilities: Float[AnyArray, "n levels"] | None = None
    conditioning: Float[AnyArray, "rows d"] | None = None
    carries_error: bool = static(False)
    oblique: Float[AnyArray, "tested n"] | None = None
    expected_squares: Float[AnyArray, "tested n"] | None = None
    factors: Float[AnyArray, "tested n"] | None = None
    has_few_events: Bool[AnyArray, ""] | None = None
    has_splines: bool = static(False)

    @classmethod
    def given(
        cls, equations: ModelEquations, weights: AnyArray, joint: bool = False
    ) -> "FittedEquations":
        """Equations that are tested just as they are, on independent rows."""
        present = namespace_of(equations).ones_like(equations.residuals[:, 0])
        return cls(
            equations,
            Sampling(present, None, Independent(len(present))),
            None,
            weights,
            joint=joint,
        )

    @property
    def row_weights(self) -> AnyArray:
        return self.sampling.row_weights

    @property
    def residuals(self) -> Float[AnyArray, "tested n"]:
        """e, times any sampling weights."""
        return self._tested(self.of_model.residuals, self.sampling.row_weights)

    @property
    def scores(self) -> Float[AnyArray, "tested n p"]:
        """G, as far as it is a function of x, times any sampling weights."""
        return self._tested(self._scores(of_x=True), self.sampling.row_weights)

    @property
    def instruments(self) -> AnyArray | None:
        """H, along which the scores are projected out. None stands for G itself."""
        instruments = self.of_model.instruments
        if self.of_model.influence is not None:
            instruments = None
        elif self.joint and self.probabilities is not None and self.combinations is not None:
            found = _likelihood_instruments(
                self.of_model.scores, self.probabilities, self.combinations
            )
            return found * self.present[:, None]
        if instruments is None and self.sampling.weights is self.oblique is None:
            return None
        instruments = self._scores(of_x=True) if instruments is None else instruments
        tested = self._tested(instruments, self.present)
        return tested if self.oblique is None else ratio(tested, self.oblique[..., None])

    @property
    def estimation_effect(self) -> EstimationEffect | None:
        """The rest of G, with ψ, and any profiling. It is None for the paper's models."""
        xp = namespace_of(self)
        residuals = self.of_model.residuals
        profiling = self.of_model.profiling
        through = []
        if self.of_model.influence is not None:
            through.append((self._scores(of_x=False), self.of_model.influence.values))
        if self.of_model.generated is not None:
            through.append(self.of_model.generated)
        if profiling is not None:
            factors = self._tested(xp.ones_like(residuals), self.row_weights)
            profiling = dataclasses.replace(profiling, factors=factors)
            through.append((self.of_model.scores[..., :0], residuals[:, :0]))
        if not through:
            return None
        scores, influence = (xp.concatenate(parts, -1) for parts in zip(*through, strict=True))
        return EstimationEffect(self._tested(scores, self.row_weights), influence[None], profiling)

    @property
    def demeaning(self) -> Demeaning | None:
        """The projection off any absorbed effects."""
        effects = self.of_model.effects
        if effects is None:
            return None
        slopes = effects.slopes * (1 if self.factors is None else self.factors[0])
        instruments = slopes if self.oblique is None else ratio(slopes, self.oblique[0])
        return Demeaning(
            effects.factors, slopes * self.sampling.row_weights, instruments * self.present
        )

    @property
    def present(self) -> AnyArray:
        """1 for each row that has the equations."""
        return self.sampling.present

    @property
    def variance_ratios(self) -> AnyArray | None:
        """The model's own variance of each residual over its mean square, if the model has one."""
        return self.of_model.variance_ratios

    @property
    def unweighted_residuals(self) -> Float[AnyArray, "tested n"]:
        return self._tested(self.of_model.residuals, self.present)

    @property
    def level_variances(self) -> Float[AnyArray, "tested n"] | None:
        """p(1 - p) for each tested equation of a treatment. It keeps its digits where p nears 1."""
        if self.probabilities is None:
            return None
        picks = np.array([[0.0, 1.0]]) if self.combinations is None else self.combinations
        return (picks @ self.probabilities.T) * ((1 - picks) @ self.probabilities.T)

    def weights(self, sums_of_squares: AnyArray) -> AnyArray:
        """a(t), which may depend on the size of each equation's projected residuals."""
        if self.equalize and not self.joint:
            return ratio(self.sampling.copies.sum() * self.equation_weights, sums_of_squares)
        return self.equation_weights

    def without_outcomes(self) -> "FittedEquations":
        """Equations with the same rows and scores, but residuals of 1 and no joint projection."""
        residuals, scores, instruments, influence = self.of_model[:4]
        xp = namespace_of(self)
        if influence is not None and instruments is not None:
            scores = instruments
            instruments = None
        if self.of_model.generated is not None:
            slopes = self.of_model.generated.slopes
            scores, instruments = jax.tree.map(
                lambda own: xp.concatenate([own, slopes], 2), (scores, instruments)
            )
        ones = xp.ones_like(residuals)
        of_model = ModelEquations(ones, scores, instruments, effects=self.of_model.effects)
        return dataclasses.replace(self, of_model=of_model, joint=False)

    def _scores(self, of_x: bool) -> AnyArray:
        """The model's scores in the columns that x alone decides, or else in the other columns."""
        if self.of_model.influence is None:
            return self.of_model.scores
        of_x_alone: Any = self.of_model.influence.of_x_alone
        if self.joint or self.combinations is not None:
            of_x_alone = of_x_alone.all(0)
        return self.of_model.scores * (of_x_alone == of_x)

    def _tested(self, by_row: AnyArray, row_weights: AnyArray) -> AnyArray:
        """An array of the model's, weighted and combined, with the equations on its first axis."""
        xp = namespace_of(self)
        factor = row_weights[None]
        if self.joint and self.equalize:  # stacked, they must already have one scale
            squares = self.sampling.per_copy(self.row_weights**2) @ self.of_model.residuals**2
            sizes = root(squares / self.sampling.copies.sum())
            factor = ratio(xp.ones_like(sizes), sizes)[:, None] * row_weights
        has_parameters = by_row.ndim == 3
        columns = by_row if has_parameters else by_row[..., None]

        def of_rows(rows: slice) -> AnyArray:
            weighted = xp.moveaxis(columns[rows], 1, 0) * factor[:, rows, None]
            if self.combinations is None:
                return weighted
            return xp.tensordot(self.combinations, weighted, 1)

        # With many levels the scores are the largest array that there is, so it is made only once.
        first, *others = pieces(xp.asarray(columns), max(_AT_ONCE // max(columns[0].size, 1), 1))
        tested: Any = of_rows(first)
        if others:
            tested = pad_zeros(tested, len(columns), 1)
            for rows in others:
                tested[:, rows] = of_rows(rows)
        if self.combinations is not None and has_parameters:
            tested *= is_signal(tested)
        if self.factors is not None:
            tested *= self.factors[..., None]
        return tested if has_parameters else tested[..., 0]


def _likelihood_instruments(
    scores: AnyArray, probabilities: AnyArray, combinations: AnyArray
) -> Float[AnyArray, "tested n p"]:
    """H = G / P(level), so that Hᵀe is the likelihood's score, for the tested combinations.

    At the maximum M then leaves e as it is. Least squares would move θ, and take away part of a
    difference in slopes. The levels' residuals sum to 0, so the combinations give them all back.
    """
    back = linalg.solve(combinations.T @ combinations + 1, combinations.T)
    return namespace_of(scores).tensordot(back, ratio(scores, probabilities[..., None]), (0, 1))


def is_signal(scores: Float[AnyArray, "equations n p"]) -> Bool[AnyArray, "equations 1 p"]:
    """False for a column that is rounding error beside the same parameter's other equations.

    Scaled to unit length it would pass for a score. The equations must have the same units.
    """
    xp = scores.__array_namespace__()
    norms = xp.sqrt(xp.einsum("tnp,tnp->tp", scores, scores))[:, None]
    return norms > 10 * xp.finfo(scores.dtype).eps * norms.max(0)


def centred(x: AnyArray, present: AnyArray, standardize: bool) -> AnyArray:
    """Centre the `present` rows' columns and, if asked, scale them to unit variance.

    A row counts as often as `present` says. A constant column becomes zero.
    """
    xp = namespace_of(x, present)
    x = xp.asarray(x)
    first = x[present.argmax()]
    parts = row_blocks(len(x)) if xp is np else [slice(None)]
    shares = present[:, None] / present.sum()
    mean = sum((shares[at] * x[at]).sum(0) for at in parts)
    spread = root(sum((shares[at] * (x[at] - mean) ** 2).sum(0) for at in parts))
    varies = xp.stack([xp.where(present[at, None], abs(x[at] - first), 0).max(0) for at in parts])
    spread = xp.where(varies.max(0) > _CONSTANT * xp.abs(mean), spread, 0)

    def of_rows(rows: AnyArray) -> AnyArray:
        unit = rounded((rows - mean) / xp.where(spread > 0, spread, xp.inf) / _GRID) * _GRID
        return unit if standardize else unit * spread

    if len(parts) == 1:
        return of_rows(x)
    points = np.empty(x.shape)
    for at in parts:
        points[at] = of_rows(x[at])
    return points


def dummies_in(x: Float[AnyArray, "n d"], present: AnyArray) -> tuple[Bool[Any, " d"], Any, Any]:
    """Which columns have just two values on the `present` rows; and each one's least and most."""
    used = present[:, None] > 0
    low = x.min(0, where=used, initial=np.inf)
    high = x.max(0, where=used, initial=-np.inf)
    return (((x == low) != (x == high)) | ~used).all(0), low, high


def standard_scores(x: np.ndarray, standardize: bool = True) -> np.ndarray:
    """All rows `centred`, on the host."""
    return np.asarray(centred(x, np.ones(len(x), bool), standardize))

"""The statistics of a diagnosis that weigh each row by the inverse of its estimated variance.

A term f that the index lacks moves the mean by μ′f, so its efficient score is Σ f e μ′ / Var. The
null is the same for any weights that are functions of x. The two searches use them too.
"""

import dataclasses
from typing import NamedTuple

from jaxtyping import Float

from jaxdpro.core.calibration import share_for_skewness, squared_skewness, variance_inflation
from jaxdpro.core.kernels.base import Features
from jaxdpro.core.moments import FittedEquations, Influence
from jaxdpro.core.projection import projected_residuals
from jaxdpro.inference.diagnosis.subgroups import Residuals
from jaxdpro.inference.variances import modelled_variances
from jaxdpro.runtime.arrays import AnyArray, namespace_of, pieces, ratio, with_intercept

_CHUNK = 512
# No row's weight is more than about this many times a typical one's.
_MOST_WEIGHT = 10
# One of many statistics counts only far in its tail, where squared skewness matters this much more.
_IN_THE_TAIL = 10


def _with_lines(hypothesis: FittedEquations, x: AnyArray) -> FittedEquations:
    """The hypothesis with 1 and x as further scores, if some of its own depend on the outcome.

    Those go through the unweighted estimator's ψ, whose noise would drown the precise rows. It
    moves the residuals mostly along lines in x, so it is projected out with them.
    """
    scores, instruments, influence = hypothesis.of_model[1:4]
    if influence is None:
        return hypothesis
    xp = namespace_of(hypothesis, x)
    lines = xp.pad(with_intercept(x), ((0, len(scores) - len(x)), (0, 0)))[:, None]
    lines = xp.broadcast_to(lines, (*scores.shape[:2], lines.shape[2]))
    added = ((0, 0), (0, lines.shape[2]))
    of_model = hypothesis.of_model._replace(
        scores=xp.concatenate([scores, lines], 2),
        instruments=None if instruments is None else xp.concatenate([instruments, lines], 2),
        influence=Influence(
            xp.pad(influence.values, added),
            xp.pad(influence.of_x_alone, added, constant_values=True),
        ),
    )
    return dataclasses.replace(hypothesis, of_model=of_model)


class Weighted(NamedTuple):
    """A hypothesis with efficient weights, and the variance of its residuals."""

    hypothesis: FittedEquations
    variances: Float[AnyArray, "tested n"]

    def residuals(self, n: int, seen: AnyArray) -> Residuals:
        """What the searches look at: the first n rows, of the equations where `seen` is 1."""
        hypothesis = self.hypothesis
        w = projected_residuals(hypothesis)
        squares = (w**2).sum(1)
        a = hypothesis.weights(squares) * seen
        variances = self.variances * hypothesis.sampling.row_weights**2
        pooled = ratio(a * squares, variances.sum(1)) @ variances
        return Residuals(a[:, None] ** 0.5 * w[:, :n], pooled[:n], hypothesis.present[:n])


def weighted(
    hypothesis: FittedEquations,
    variances: AnyArray,
    function: AnyArray | None,
    x: AnyArray,
    *,
    has_offset: bool = False,
) -> Weighted:
    """The hypothesis for the residuals e μ′ / Var, with H = G / μ′.

    μ′ is taken to be the estimator's variance `function`, as it is under the usual link. So a
    treatment's weights are all 1. Equations that are stacked into one keep their own.
    """
    xp = namespace_of(hypothesis, variances)
    plain = dataclasses.replace(hypothesis, expected_squares=None)
    if hypothesis.joint:
        return Weighted(plain, variances)
    if hypothesis.probabilities is not None:
        return Weighted(dataclasses.replace(plain, oblique=variances), variances)
    present = hypothesis.present
    slopes = xp.ones_like(present) if function is None else function
    relative = ratio(variances, slopes)
    # A mean with an estimated effect or an offset may depend on outcomes, and so is no weight.
    is_endogenous = has_offset or hypothesis.demeaning is not None
    modelled = modelled_variances(hypothesis, function) if is_endogenous else None
    if modelled is not None:
        relative = ratio(variances, modelled)
    logs = xp.log(xp.where(present * relative > 0, relative, 1))
    relative = relative / xp.exp(logs @ present / present.sum())[:, None]
    factors = 1 / (relative + 1 / _MOST_WEIGHT)
    reweighted = dataclasses.replace(
        _with_lines(plain, x), factors=factors, oblique=factors * slopes
    )
    return Weighted(reweighted, factors**2 * variances)


def draw_factors(
    hypothesis: FittedEquations, variances: AnyArray, features: list[Features], rows: AnyArray
) -> AnyArray:
    """Each low-rank statistic's `variance_inflation` for skewed errors, which needs no probe.

    Features may rest on few events however many the sample has. A treatment's residuals are skewed
    one way where it is likely and the other where it is not, so they always get it.
    """
    xp = namespace_of(rows)
    n = len(rows)
    e = hypothesis.unweighted_residuals
    both = xp.stack([variances, e**2])[..., :n]
    if hypothesis.probabilities is None:  # the equations have units of their own
        both = ratio(both, both @ hypothesis.present[:n, None])
    both = hypothesis.equation_weights @ both * hypothesis.sampling.row_weights[:n] ** 2
    shares = ratio(both, both.sum(1, keepdims=True))

    def sums(of: Features, part: slice) -> AnyArray:
        lengths = (of(rows[part]) ** 2).sum(1).T
        return xp.vstack([shares[:, part] @ lengths, shares[0, part] ** 2 @ lengths**2])

    totals = [sum(sums(of, part) for part in pieces(rows, _CHUNK)) for of in features]
    expected, seen, squares = xp.hstack(totals)
    if hypothesis.probabilities is not None:
        return variance_inflation(expected, seen)
    of_errors = squared_skewness(e, variances**0.5, hypothesis.present).max()
    of_sums = of_errors * ratio(squares, expected**2)
    return variance_inflation(expected, seen, share_for_skewness(_IN_THE_TAIL * of_sums))

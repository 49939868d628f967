"""The test along the estimator's own instruments, H = G / Var(y | x), and when it is the default.

The paper projects by least squares, H = G. Where the variance is very uneven that is a poor
estimator, w is far from e, and a few rows decide the statistic. Three more things hold the size on
such data: a floor under the draws, a kernel that leaves out large factors, and an efficient index.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.core.moments import FittedEquations, dummies_in
from jaxdpro.fitting.checks.doubts import level_counts
from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.variance import along_variance_function, events_in, is_uneven
from jaxdpro.runtime.arrays import AnyArray, may_hold, namespace_of, pieces, ratio
from jaxdpro.runtime.derivatives import root
from jaxdpro.runtime.linalg import orthonormal_basis

# By simulation, the paper's projection rejects too many true models where a level has fewer than
# 100 of the n rows, or fewer than 2√n. That ends once it has the ample number, or the ample share.
_RARE_ROWS = 100
_RARE_ROOTS = 2.0
_AMPLE_ROWS = 250
_AMPLE_SHARE = 0.15
# Residuals that rest on this many events need no floor under their draws.
_AMPLE_EVENTS = 200
# A factor with this many levels makes the kernel nearly diagonal.
MANY_LEVELS = 10
# An efficient step moves no mean by more than this, in logarithms. Past it, it is far from linear.
_LONGEST_STEP = 2.0
# The step's variance has settled after this many estimates.
_VARIANCE_ROUNDS = 3
# A row with a dummy of its own has leverage 1 and no residual to correct.
_MOST_LEVERAGE = 0.95
_ROWS_AT_ONCE = 8192


def needs_oblique(data: Data, estimate: Optimum) -> Any:
    """Whether the model has a variance function or a rare level, so that H = G is invalid.

    A treatment's scores also depend on any offset, and its H = G / Var need not.
    """
    copies = data.sampling.copies
    if estimate.probabilities is None:
        return is_uneven(estimate.variances, copies)
    if data.roles.offset:
        return np.True_
    n = copies.sum()
    rarest = level_counts(data.y, copies, estimate.probabilities.shape[1]).min()
    is_few = rarest < (_RARE_ROOTS * n**0.5).clip(_RARE_ROWS, _AMPLE_ROWS)
    return is_few & (rarest < _AMPLE_SHARE * n)


def modelled_variances(
    hypothesis: FittedEquations, function: AnyArray | None
) -> Float[Any, "tested n"] | None:
    """A treatment's variances, or the best power of a mean's variance `function`, if it has one."""
    if function is None:
        return hypothesis.level_variances
    residuals = hypothesis.of_model.residuals[:, 0]
    return along_variance_function(function, residuals, hypothesis.sampling.copies)[None]


def made_oblique(hypothesis: FittedEquations, function: AnyArray | None) -> FittedEquations:
    """The hypothesis under H = G / Var. It stays as it is if the estimator assumes no variance."""
    expected = modelled_variances(hypothesis, function)
    if expected is None:
        return hypothesis
    own = expected if function is None else function[None]
    xp = namespace_of(hypothesis)
    sampling = hypothesis.sampling
    residuals = sampling.per_copy(hypothesis.residuals)
    events = xp.stack([events_in(one[:, None], sampling.counts) for one in residuals])
    is_ample = events.min() >= _AMPLE_EVENTS
    if not may_hold(~is_ample):
        return dataclasses.replace(hypothesis, oblique=own)
    expected = xp.where(is_ample, hypothesis.unweighted_residuals**2, expected)
    return dataclasses.replace(hypothesis, oblique=own, expected_squares=expected)


def left_out_of_kernel(
    x: Float[AnyArray, "rows d"], hypothesis: FittedEquations
) -> Bool[Any, " d"]:
    """The dummies of factors with many levels, if each has a coefficient and the test is oblique.

    A factor's dummies are known by never being raised together, and a coefficient by a score that
    is zero on all other rows. None is left out if no other column varies.
    """
    xp = namespace_of(x, hypothesis)
    if hypothesis.oblique is None or x.shape[1] < MANY_LEVELS:
        return xp.zeros(x.shape[1], bool)
    used = hypothesis.present[: len(x), None] > 0
    is_dummy, low, high = dummies_in(x, used[:, 0])
    scores = hypothesis.of_model.scores[: len(x)]
    together = elsewhere = moved_rows = xp.zeros(())
    for at in pieces(x, _ROWS_AT_ONCE):
        raised = 1.0 * ((x[at] == high) & used[at])
        moved = 1.0 * ((scores[at] != 0).any(1) & used[at])
        together = together + raised.T @ raised
        elsewhere = elsewhere + (1 - raised).T @ moved
        moved_rows = moved_rows + moved.sum(0)
    is_fitted = is_dummy & ((elsewhere == 0) & (moved_rows > 0)).any(1)
    marked = is_fitted & (((together == 0) & is_fitted).sum(1) >= MANY_LEVELS - 2)
    return marked & ((low < high) & ~marked).any()


def efficient_index(
    indexes: Float[AnyArray, "rows indexes"],
    estimate: Optimum,
    hypothesis: FittedEquations,
    offset: Float[AnyArray, " rows"] | None = None,
) -> Any:
    """A positive mean's one index, as the log of its value after a step to the efficient estimate.

    If the estimator's variance function is wrong, a row's residual is correlated with its own
    fitted value. With many parameters that looks like a wrong link. Any other index is left alone,
    and so is that of a model with absorbed effects, which leaves them out. If the `indexes` leave
    out an `offset`, only a log link's takes the step, since any other's would depend on it.
    """
    function = estimate.variances
    is_one_mean = estimate.fitted is not None and indexes.shape[1] == 1
    is_one_mean &= estimate.equations.effects is None
    if hypothesis.oblique is None or function is None or not is_one_mean:
        return indexes
    xp = namespace_of(hypothesis, indexes)
    sampling = hypothesis.sampling
    residuals, scores = (part[:, 0] for part in hypothesis.of_model[:2])
    left = residuals
    # The estimator fits the noisiest rows too closely, so its residuals understate the variance's
    # power. Each round takes those of the last step, corrected for their leverage.
    for _ in range(_VARIANCE_ROUNDS):
        variances = along_variance_function(function, left, sampling.copies)
        roots = root(sampling.row_weights / variances)
        basis = orthonormal_basis(roots[:, None] * scores)
        changes = ratio(basis @ (basis.T @ (roots * residuals)), roots)
        leverages = sampling.per_copy((basis**2).sum(1))
        left = (residuals - changes) / (1 - leverages.clip(0, _MOST_LEVERAGE)) ** 0.5
    means = xp.reshape(estimate.fitted, -1)
    steps = ratio(changes, means)
    logs = xp.log(xp.where(means > 0, means, 1))
    can_move = means > 0
    if offset is not None:
        can_move &= xp.isclose(logs, indexes[:, 0] + offset)
        logs = indexes[:, 0]
    moved = logs + steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return xp.where(
        (can_move | (sampling.present == 0)).all(), moved[: len(indexes), None], indexes
    )

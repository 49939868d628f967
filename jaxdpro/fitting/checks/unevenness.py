"""Variances that are so uneven that a mean's test loses its size. The limits are from simulation.

Outliers that may fall on any row do little harm. So rows are judged by their modelled variance, and
not by their own residuals.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.core.moments import Sampling, centred, dummies_in
from jaxdpro.fitting.variance import along_covariates, along_variance_function, events_in, is_uneven
from jaxdpro.runtime.arrays import AnyArray, may_hold, namespace_of, ratio, with_intercept
from jaxdpro.runtime.linalg import orthonormal_basis

# The variance must rest on so many rows: for an oblique test, for least squares, and for least
# squares with residuals that are `_SKEWED`.
_FEWEST_ROWS = 1.5
_FEWEST_FOR_LEAST_SQUARES = 3.0
_FEWEST_IF_SKEWED = 40.0
_SKEWED = 1.0
# Residuals that rest on this many events have no such trouble.
_MANY_EVENTS = 100
# So many dummies make the kernel nearly diagonal. The draws then vary so little that it matters if
# the mean leverage is this much higher when rows are weighted by their variance.
_MANY_DUMMIES = 10
_EXCESS_LEVERAGE = 0.004


class Unevenness(NamedTuple):
    """What is wrong with the variance.

    Attributes:
        on_few_rows: multipliers take a residual to be as likely as its opposite, and too few rows
            are left for that to average out.
        with_dummies: the noisiest rows are fitted most closely, so their residuals understate it.
    """

    on_few_rows: Bool[AnyArray, ""] | np.bool_
    with_dummies: Bool[AnyArray, ""] | np.bool_


def unevenness(
    residuals: Float[AnyArray, " n"], function: AnyArray | None, x: AnyArray, sampling: Sampling
) -> Unevenness:
    """`function` is the estimator's variance function, if it has one."""
    xp = namespace_of(residuals, x, sampling)
    present = sampling.copies
    weights = sampling.per_copy(sampling.row_weights)
    is_oblique = is_uneven(function, present)
    has_few_events = events_in((weights * residuals)[:, None], sampling.counts) < _MANY_EVENTS
    is_wide = x.shape[1] >= max(_MANY_DUMMIES, _EXCESS_LEVERAGE * len(x))
    with_dummies = np.False_
    if is_wide:
        with_dummies = (dummies_in(x, present)[0].sum() >= _MANY_DUMMIES) & ~is_oblique
    if not may_hold(has_few_events | with_dummies):
        return Unevenness(np.False_, np.False_)
    known = xp.ones_like(present)
    if function is not None:
        known = along_variance_function(function, residuals, present)
    points = centred(x, present, True)
    variances = along_covariates(known, residuals, points, present)
    if is_wide:
        basis = orthonormal_basis(with_intercept(points) * present[:, None] ** 0.5)
        leverages = sampling.per_copy((basis**2).sum(1))
        shares = ratio(present * variances, present @ variances) - present / present.sum()
        with_dummies = with_dummies & (shares @ leverages > _EXCESS_LEVERAGE)
    rows = events_in((weights * variances**0.5)[:, None], sampling.counts)
    scaled = ratio(residuals, variances**0.5)
    skewness = present @ ratio(scaled, (present @ scaled**2) ** 0.5) ** 3 * present.sum() ** 0.5
    needed = xp.where(abs(skewness) > _SKEWED, _FEWEST_IF_SKEWED, _FEWEST_FOR_LEAST_SQUARES)
    needed = xp.minimum(xp.where(is_oblique, _FEWEST_ROWS, needed), present.sum() / 4)
    return Unevenness(has_few_events & (rows > 0) & (rows < needed), with_dummies)

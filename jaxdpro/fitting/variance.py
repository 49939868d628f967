"""A model of the residuals' variance given x, with few enough parameters for skewed residuals.

No test relies on its being right. It decides weights, which can only cost power; a step along the
scores, which vanishes as n grows; and a floor under the draws, which can only lower the size.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdpro.core.moments import CLIP
from jaxdpro.runtime.arrays import TINY, AnyArray, namespace_of, pieces, ratio

# The model is estimated on about this many rows.
_MOST_ROWS = 20_000
# From a constant variance to the square of the estimator's own, which for a Poisson mean is μ².
_POWERS = np.linspace(0, 2, 41)
# A variance function is kept above this share of its mean. Rows below it are all but fitted
# exactly, and would decide the power.
_LEAST_SHARE = 0.01
# This share of the mean absolute residual is added to each, so that its logarithm has no long tail.
_LOG_OFFSET = 0.1
# A shape of a column enters if its t² is this far above 2 log(shapes), which noise seldom is.
_CLEAR = 8.0
_MOST_SHAPES = 4
# A shape that earlier ones leave less than this share of is not a new one.
_SPANNED = 1e-6
# A variance function that varies by less than this factor is that of least squares.
_CONSTANT = 1.01


def some_rows(n: int) -> slice:
    """Evenly spaced rows, which are enough to estimate a few numbers."""
    return slice(0, n, max(n // _MOST_ROWS, 1))


def events_in(residuals: Float[AnyArray, "n equations"], counts: AnyArray | None = None) -> Any:
    """The rows that residuals rest on: about the events, if the outcome is rare."""
    lengths = namespace_of(residuals).linalg.norm(residuals, axis=1)
    squares = (lengths / lengths.max().clip(TINY)) ** 2
    counted = squares if counts is None else counts * squares
    return ratio(counted.sum() ** 2, (counted * squares).sum())


def with_mean_one(values: Float[AnyArray, " n"], present: AnyArray) -> Any:
    return ratio(values * present.sum(), present @ values)


def best_power(base: Float[AnyArray, " n"], squares: AnyArray, present: AnyArray) -> Any:
    """The power of `base` that the squared residuals follow, by gamma quasi-likelihood."""
    xp = namespace_of(base, squares, present)
    at = some_rows(len(base))
    logs = xp.log(base)
    logs = xp.where(present > 0, logs - present @ logs / present.sum(), 0)
    misfits = (present * squares)[at] @ xp.exp(-logs[at, None] * _POWERS)
    return xp.exp(logs * xp.asarray(_POWERS)[misfits.argmin()])


def along_variance_function(function: AnyArray, residuals: AnyArray, present: AnyArray) -> Any:
    """A variance that is a power of the estimator's own variance function."""
    base = with_mean_one(function, present) + _LEAST_SHARE
    return best_power(base, with_mean_one(residuals**2, present), present)


def _shapes(standardized: AnyArray) -> Any:
    """What the log variance may be linear in: each column, its size, and the log of its size."""
    xp = namespace_of(standardized)
    clipped = standardized.clip(-CLIP, CLIP)
    return xp.hstack([clipped, abs(clipped), xp.log(_LOG_OFFSET + xp.abs(clipped))])


def _selected_slopes(shapes: AnyArray, target: AnyArray, present: AnyArray) -> Any:
    """Least-squares slopes on the few shapes that forward selection finds clearly needed."""
    xp = namespace_of(shapes, target, present)
    rows = present.sum()
    both = xp.column_stack([shapes, target])
    both = (both - present @ both / rows) * present[:, None] ** 0.5
    count = shapes.shape[1]
    sizes = (both[:, :-1] ** 2).sum(0)
    tried = (sizes > _SPANNED).sum().clip(1)
    recipes = xp.eye(count + 1)  # of each column of `both`, in terms of the original ones
    for _ in range(_MOST_SHAPES):
        left = (both**2).sum(0)
        gains = ratio((both[:, -1] @ both[:, :-1]) ** 2, left[:-1] * (left[:-1] > _SPANNED * sizes))
        best = gains.argmax()
        is_clear = rows * gains[best] > (2 * xp.log(tried) + _CLEAR) * left[-1]
        slopes = ratio(both[:, best] @ both, left[best]) * is_clear
        both = both - both[:, best][:, None] * slopes
        recipes = recipes - recipes[:, best][:, None] * slopes
    return -recipes[:-1, -1]


def along_covariates(
    known: Float[AnyArray, " n"], residuals: AnyArray, standardized: AnyArray, present: AnyArray
) -> Any:
    """A `known` variance, times a function of the few columns along which it is clearly wrong.

    The columns are chosen by the residuals' logarithms. Their squares would follow a few outliers,
    and so depend on the sign of a skewed residual.
    """
    xp = namespace_of(known, residuals, standardized)
    at = some_rows(len(known))
    sizes = with_mean_one(ratio(xp.abs(residuals), known**0.5), present)
    slopes = _selected_slopes(
        _shapes(standardized[at]), 2 * xp.log(sizes[at] + _LOG_OFFSET), present[at]
    )
    logs = xp.concatenate([_shapes(standardized[at]) @ slopes for at in pieces(known, _MOST_ROWS)])
    return known * best_power(xp.exp(logs), sizes**2, present)


def is_uneven(function: AnyArray | None, present: AnyArray) -> Any:
    """Whether the estimator has a variance function that is not a constant."""
    if function is None:
        return np.False_
    used = present > 0
    least = function.min(where=used, initial=np.inf)
    return function.max(where=used, initial=0) > _CONSTANT * least

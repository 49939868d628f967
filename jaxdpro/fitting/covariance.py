"""An estimate's covariance, and the degrees of freedom of its intervals.

They are the usual sandwich's, as other software gives them, unless its intervals are too short.
Then they are Bell and McCaffrey's. Both take NumPy arrays or traced ones.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.leverage import Leverage
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.running import sensitivity_of
from jaxdpro.fitting.setup import hides_intercept
from jaxdpro.fitting.solver import Sample
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import AnyArray, may_hold, namespace_of

# The usual intervals stand unless the correction makes one of them this many times as long.
_LONGER = 1.05
# Even then the errors stay those of other software, unless it makes one so many times as large.
_LARGER = 1.03
# Student's 97.5% quantile over the normal's, as a polynomial in 1 / df. It is good from df = 3.
_STUDENT = np.array([1.3, 1.44, 1.21, 1])


class Covariance(NamedTuple):
    """θ's covariance. A fit that an earlier release stored has only the first two fields.

    Attributes:
        determined: which parameters the data determine.
        freedom: of each one's t statistic. It is NaN if its error cannot be estimated.
        is_corrected: whether the intervals are Bell and McCaffrey's.
        influence: the function behind the matrix.
    """

    matrix: Float[AnyArray, "p p"]
    determined: Bool[AnyArray, " p"]
    freedom: Float[AnyArray, " p"] | float = np.inf
    is_corrected: Bool[AnyArray, ""] | bool = False
    influence: Float[AnyArray, "n p"] | None = None

    @classmethod
    def unknown(cls, size: int) -> "Covariance":
        return cls(np.full((size, size), np.nan), np.zeros(size, bool), np.full(size, np.inf))


def absorbed_share(data: Data) -> Any:
    """The effects that units share, per row. They shrink the residuals, which units' sums miss."""
    if data.factors is None:
        return 0.0
    sampling = data.sampling
    n = sampling.copies.sum()
    spent = data.factors.levels_across(sampling.present > 0, sampling.dependence.units)
    return 1 - (n - spent).clip(1) / n


def _estimated(model: BoundModel, data: Data) -> Bool[np.ndarray, " p"]:
    """The parameters that the fit itself moves, and that no absorbed effect holds."""
    free = ~model.held
    free[0] &= not hides_intercept(model, data.roles)
    return free


def leverage_of(model: BoundModel, data: Data, regressors: AnyArray) -> Leverage:
    return Leverage.of(regressors, data.sampling, _estimated(model, data), absorbed_share(data))


def _squared_lengths(matrix: AnyArray, freedom: AnyArray) -> Any:
    """Of the 95% intervals, up to a factor."""
    xp = namespace_of(matrix, freedom)
    return xp.diag(matrix) * xp.polyval(_STUDENT, 1 / freedom) ** 2


def covariance(
    model: BoundModel, data: Data, sample: Sample, found: Optimum, penalty: Penalty
) -> Covariance:
    """A⁻¹BA⁻¹ under the data's dependence. A lasso has none, and nor has a θ off its optimum."""
    size = len(model.held)
    if penalty.l1 is not None or not size or not may_hold(found.at_optimum):
        return Covariance.unknown(size)
    influence, determined, regressors = sensitivity_of(model, sample, found, penalty)
    xp = namespace_of(influence)
    dependence = data.sampling.dependence
    leverage = leverage_of(model, data, regressors)
    usual = dependence.meat(influence) / (1 - leverage.absorbed)
    usual_freedom = xp.full(size, 1.0 * dependence.freedom)
    determined = determined & found.at_optimum
    if not may_hold(leverage.may_matter):
        return Covariance(usual, determined, usual_freedom, False, influence)
    corrected = dependence.variance(leverage.corrected(influence)) / (1 - leverage.absorbed)
    freedom = leverage.freedom(np.eye(size))
    lengths = _squared_lengths(corrected, freedom)
    is_short = lengths > _LONGER**2 * _squared_lengths(usual, usual_freedom)
    is_small = xp.diag(corrected) > _LARGER**2 * xp.diag(usual)
    is_own = _estimated(model, data)
    has_error = is_own & determined & ~xp.isnan(freedom)
    is_corrected = (is_short & has_error).any()
    return Covariance(
        xp.where(is_corrected & (is_small & has_error).any(), corrected, usual),
        determined,
        xp.where((is_corrected & is_own) | xp.isnan(freedom), freedom, usual_freedom),
        is_corrected,
        influence,
    )


def critical_values(freedom: Any, alpha: float) -> Any:
    """The half-widths of intervals at the level 1 - alpha, in standard errors."""
    from scipy.special import ndtri, stdtrit

    return np.where(np.isinf(freedom), ndtri(1 - alpha / 2), stdtrit(freedom, 1 - alpha / 2))

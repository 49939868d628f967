"""An estimate's covariance, and the degrees of freedom of its intervals.

They are the usual sandwich's, as other software gives them, unless its intervals are too short.
Then they are Bell and McCaffrey's. Both take NumPy arrays or traced ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.estimators.influence import Sensitivity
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
    """The effects that units share, per row. They shrink the residuals, which units' sums miss.

    An effect that lies within the units of any one dimension is not counted.
    """
    if data.factors is None:
        return 0.0
    present = data.sampling.present > 0
    n = data.sampling.copies.sum()
    units = [part.units for part in data.sampling.dependence.parts]
    return 1 - (n - data.factors.levels_across(present, units)).clip(1) / n


def _estimated(model: BoundModel, data: Data) -> Bool[np.ndarray, " p"]:
    """The parameters that the fit itself moves, and that no absorbed effect holds."""
    free = ~model.held
    free[0] &= not hides_intercept(model, data.roles)
    return free


def leverages_of(model: BoundModel, data: Data, regressors: AnyArray) -> list[Leverage]:
    """That of the units of each of the dependence's terms."""
    free = _estimated(model, data)
    dependence = data.sampling.dependence
    absorbed = absorbed_share(data)
    samplings = (data.sampling._replace(dependence=term) for _, term in dependence.terms)
    return [Leverage.of(regressors, sampling, free, absorbed) for sampling in samplings]


def least_freedom(leverages: Sequence[Leverage], contrasts: Float[AnyArray, "k p"]) -> Any:
    """The degrees of freedom of these combinations of θ, in the dimension that leaves fewest."""
    freedoms = [leverage.freedom(contrasts) for leverage in leverages]
    return namespace_of(freedoms).stack(freedoms).min(0)


def _squared_lengths(matrix: AnyArray, freedom: AnyArray) -> Any:
    """Of the 95% intervals, up to a factor."""
    xp = namespace_of(matrix, freedom)
    return xp.diag(matrix) * xp.polyval(_STUDENT, 1 / freedom) ** 2


def sensitivity_if_any(
    model: BoundModel, sample: Sample, found: Optimum, penalty: Penalty
) -> Sensitivity | None:
    """A lasso has no covariance, and nor has a θ off its optimum."""
    if penalty.l1 is not None or not len(model.held) or not may_hold(found.at_optimum):
        return None
    return sensitivity_of(model, sample, found, penalty)


def covariance(
    model: BoundModel, data: Data, found: Optimum, sensitivity: Sensitivity | None
) -> Covariance:
    """A⁻¹BA⁻¹ under the data's dependence. It calls none of the model's functions."""
    size = len(model.held)
    if sensitivity is None:
        return Covariance.unknown(size)
    influence, determined, regressors = sensitivity
    xp = namespace_of(influence)
    dependence = data.sampling.dependence
    leverages = leverages_of(model, data, regressors)
    left = 1 - leverages[0].absorbed
    usual = dependence.meat(influence) / left
    usual_freedom = xp.full(size, 1.0 * dependence.freedom)
    determined = determined & found.at_optimum
    if not any(may_hold(leverage.may_matter) for leverage in leverages):
        return Covariance(usual, determined, usual_freedom, False, influence)
    by_term = [leverage.corrected(influence) for leverage in leverages]
    corrected = dependence.variance_by_terms(by_term) / left
    freedom = least_freedom(leverages, np.eye(size))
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

"""Is the link right, given the indexes? Section 5.2 of the paper."""

from jaxdpro._errors import InputError
from jaxdpro._options import (
    Levels,
    LevelWeights,
    Method,
    Multipliers,
    Options,
    Precision,
    ProjectionChoice,
)
from jaxdpro.fitting.result import Fit, inside
from jaxdpro.inference.conditioning import numbered
from jaxdpro.inference.result import SpecResult
from jaxdpro.inference.specification import conditional_test

NEEDS_INDEXES = (
    "link_test needs the model's indexes. Declare them, as in "
    "Propensity(q, init, index=lambda theta, x: x @ theta['b'])."
)


def link_test(
    fit: Fit,
    *,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: Levels = "all",
    level_weights: LevelWeights = "equal",
    multipliers: Multipliers = "rademacher",
    method: Method = "auto",
    precision: Precision = "float64",
    projection: ProjectionChoice = None,
) -> SpecResult:
    """Test E[residual | fitted indexes] = 0: `spec_test` with its kernel built on the indexes.

        CvM = Σ_t a(t) · wᵀKw / n²,    K the kernel of the indexes

    It is strong against a wrong link, and blind to a departure that the indexes do not see. Your
    own model must declare its indexes with `index=`.

    Args:
        fit: the fitted model.
        n_boot, seed, standardize, calibrate, levels, level_weights, multipliers, method, precision,
            projection: as for `spec_test`.

    Returns:
        The statistic, its p-value and the bootstrap draws.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> result = jd.link_test(fit)
        >>> list(result.by_equation.index)
        ['smoker = 1']
    """
    fitted, options = inside(fit), Options.among(locals())
    if fitted.estimate.indexes is None:
        raise InputError(NEEDS_INDEXES)
    indexes = numbered(fitted.estimate.indexes[: fit.n], "index")
    return conditional_test(fitted, indexes, options, "Link test", "The link")

"""Is the link right, given the indexes? Section 5.2 of the paper."""

from jaxdpro._errors import InputError
from jaxdpro.fitting.result import Fit, require_fit
from jaxdpro.inference.options import Options
from jaxdpro.inference.result import SpecResult
from jaxdpro.inference.specification import LevelWeights, conditional_test, numbered


def link_test(
    fit: Fit,
    *,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: str = "all",
    level_weights: LevelWeights = "equal",
    multipliers: str = "rademacher",
    method: str = "auto",
    precision: str = "float64",
) -> SpecResult:
    """Test E[residual | fitted indexes] = 0: `spec_test` with its kernel built on the indexes.

    It is strong against a wrong link, and blind to a departure that the indexes do not see. Your
    own model must declare its indexes with `index=`. The options are those of `spec_test`.
    """
    require_fit(fit)
    options = Options.among(locals())
    if fit._estimate.index is None:
        raise InputError(
            "link_test needs the model's indexes. Declare them, as in "
            "Propensity(q, init, index=lambda theta, x: x @ theta['b'])."
        )
    indexes = numbered(fit._estimate.index[: fit.n], "index")
    return conditional_test(fit, indexes, options, "Link test", "The link")

"""Is the model correctly specified?"""

from typing import Any

from jaxdpro._options import (
    KernelChoice,
    Levels,
    LevelWeights,
    Method,
    Multipliers,
    Options,
    Precision,
    ProjectionChoice,
)
from jaxdpro.core.pipeline import run_test
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.result import Fit, inside
from jaxdpro.inference.conditioning import (
    Variables,
    check_conditioning,
    conditioning_variables,
    fitted_points,
    numbered,
    read_kernel,
)
from jaxdpro.inference.result import Context, SpecResult, first_statistic
from jaxdpro.inference.scheduling import make_schedule
from jaxdpro.inference.selection import hypothesis_of
from jaxdpro.runtime.compiling import float64_scope


def spec_test(
    fit: Fit,
    *,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: Levels = "all",
    level_weights: LevelWeights = "equal",
    multipliers: Multipliers = "rademacher",
    condition_on: Any = None,
    kernel: KernelChoice = "projection",
    method: Method = "auto",
    precision: Precision = "float64",
    projection: ProjectionChoice = None,
) -> SpecResult:
    """Test E[residual | x] = 0 with Sant'Anna and Song's double-projection statistic.

        CvM = Σ_t a(t) · wᵀKw / n²,    w = M e

    For each equation t, M projects the residuals e off the scores, and K is the kernel of x.

    Args:
        fit: the fitted model.
        n_boot: the number of bootstrap draws.
        seed: fixes the draws.
        standardize: scale each conditioning column to unit variance, so that units do not matter.
            False is the paper's choice.
        calibrate: rescale each draw to the length of the projected residuals, which keeps the
            size right with many covariates. False is the paper's algorithm.
        levels: the equations of a multi-valued treatment: "all", "non_base", or "cumulative" for
            1(T ≤ t).
        level_weights: "equal", "share" for each level's share of the rows, or one number for each
            equation. Equations that are not probabilities are first put on one scale.
        multipliers: "rademacher", "mammen" or "normal".
        condition_on: column names, the right side of a formula, or an array. By default, the
            model's own columns.
        kernel: "projection", "gaussian", "energy", "indicator", "propensity", or a positive
            semi-definite JAX function of two rows, which it gets centred and standardised.
        method: "exact", "approximate", or "auto", which is exact up to 5,000 distinct rows.
        precision: "float64", or "float32" for the kernel and its quadratic forms.
        projection: "equation" projects each equation off its own scores, as the paper does.
            "joint" projects them together, as one θ serves them all, and so sees slopes that differ
            between an ordered model's thresholds. None is the model's own: "joint" for a whole
            distribution, and otherwise "equation".

    Returns:
        The statistic, its p-value and the bootstrap draws.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> result = jd.spec_test(fit)
        >>> result.method, result.draws.shape
        ('exact', (999,))
    """
    fitted, options = inside(fit), Options.among(locals())
    check_conditioning(kernel, condition_on)
    if kernel == "propensity":
        variables = numbered(fitted_points(fitted.estimate)[: fit.n], "fitted value")
    else:
        fitted, variables = conditioning_variables(fitted, condition_on)
    return conditional_test(
        fitted, variables, options, "Double-projection specification test", "The model"
    )


@float64_scope()
def conditional_test(
    fitted: Fitted, variables: Variables, options: Options, title: str, subject: str
) -> SpecResult:
    """The test of a fit, conditional on `variables`."""
    options = options.for_model(fitted.recipe.binding.projection)
    (hypothesis, equations), variables = hypothesis_of(fitted, options), variables.varying()
    points = variables.points(options.standardize)
    kernel = read_kernel(options.kernel, points)
    schedule, computation = make_schedule(options, len(fitted.sample.x), points, [kernel])
    statistics = run_test(hypothesis, schedule, options.n_boot, options.calibrate)
    facts = {**fitted.facts(), "conditioned on": variables.names}
    context = Context(title, subject, facts, options.in_force(), computation, fitted.all_notes)
    return SpecResult(*first_statistic(statistics, equations), context)

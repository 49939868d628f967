"""Is the model correctly specified?"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtyping import Array

from jaxdpro.core.runtime import float64_scope
from jaxdpro.fitting.result import Fit, require_fit
from jaxdpro.inference.conditioning import (
    Variables,
    check_conditioning,
    conditioning_variables,
    fitted_points,
    read_kernel,
)
from jaxdpro.inference.engine import run_bootstrap
from jaxdpro.inference.marks import prepare_fit
from jaxdpro.inference.options import Options
from jaxdpro.inference.result import Context, SpecResult, first_statistic

LevelWeights = str | Sequence[float] | Mapping[Any, float]


def spec_test(
    fit: Fit,
    *,
    n_boot: int = 999,
    seed: int = 0,
    standardize: bool = True,
    calibrate: bool = True,
    levels: str = "all",
    level_weights: LevelWeights = "equal",
    multipliers: str = "rademacher",
    condition_on: Any = None,
    kernel: str | Callable[[Array, Array], Array] = "projection",
    method: str = "auto",
    precision: str = "float64",
) -> SpecResult:
    """Test E[residual | x] = 0 with Sant'Anna and Song's double-projection statistic.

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
    """
    require_fit(fit)
    options = Options.among(locals())
    check_conditioning(kernel, condition_on)
    if kernel != "propensity":
        fit, variables = conditioning_variables(fit, condition_on)
    else:
        points = fitted_points(fit.fitted, bool(fit.levels))
        variables = numbered(points, "fitted value")
    return conditional_test(
        fit, variables, options, "Double-projection specification test", "The model"
    )


def numbered(values: Any, name: str) -> Variables:
    count = values.shape[1]
    return Variables(values, [name if count == 1 else f"{name} {j + 1}" for j in range(count)])


@float64_scope()
def conditional_test(
    fit: Fit, variables: Variables, options: Options, title: str, subject: str
) -> SpecResult:
    """The test of `fit`, conditional on `variables`."""
    prepared, variables = prepare_fit(fit, options), variables.varying()
    points = variables.points(options.standardize)
    outcome, method = run_bootstrap(
        prepared, options, points, [read_kernel(options.kernel, points)]
    )
    facts = {**fit._facts(), "conditioned on": variables.names}
    context = Context(title, subject, facts, options.in_force(), method, fit.notes)
    return SpecResult(*first_statistic(outcome, prepared.names), context)

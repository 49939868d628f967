"""Fit a model to the user's data, and say plainly if that fails."""

from collections.abc import Sequence
from typing import Any

import optax
from jaxtyping import PyTree

from jaxdpro._errors import warn
from jaxdpro.data.design import make_design
from jaxdpro.fitting.fitted import fit_design, make_recipe
from jaxdpro.fitting.penalties import PenaltyChoice
from jaxdpro.fitting.result import Fit
from jaxdpro.models.base import Model
from jaxdpro.models.contract import has_levels, require_model


def fit(
    model: Model,
    formula: str | None = None,
    data: Any = None,
    *,
    y: Any = None,
    x: Any = None,
    theta: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    penalty: PenaltyChoice = None,
    weights: Any = None,
    clusters: Any = None,
    order: Sequence[Any] | None = None,
) -> Fit:
    """Estimate a model, from a formula and a data frame or from arrays.

    Args:
        model: a built-in family such as `Logit()`; `Propensity`, `Regression`, `Moments` or
            `Quantile` around your own function; or your own subclass of `Model`.
        formula: such as "treated ~ age + C(region)". It is evaluated as code.
        data: a pandas or polars frame. Rows with a missing value are dropped, with a warning.
        y: the treatment or outcome; for `Moments`, any pytree of columns.
        x: the covariates, without an intercept: a matrix, or a pytree such as {"price": ...,
            "income": ...}, whose leaves may have further axes. Your functions get one row of it.
            With `data`, `y` and `x` may name columns.
        theta: parameters to use as they are, without estimating.
        optimizer: an optax transformation; L-BFGS by default. It runs on rescaled parameters, so
            a learning rate need not suit the data's units. One with weight decay, a constraint or
            frozen parameters is refused: use `penalty`, or write that into your function.
        penalty: `ridge(...)`, `lasso(...)`, or a function of θ, added to the mean loss.
        weights: sampling weights, as a column name or an array.
        clusters: cluster labels, as a column name or an array.
        order: the treatment's levels from the base, or lowest, upwards.

    Returns:
        The fitted model.

    Raises:
        InputError: if the data, the function or an argument cannot be used.
        FitError: if θ cannot be estimated.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> fit.n, fit.converged
        (250, True)
    """
    discrete = has_levels(require_model(model))
    design = make_design(
        formula, data, y, x, discrete=discrete, weights=weights, clusters=clusters, order=order
    )
    recipe = make_recipe(model, design, theta=theta, optimizer=optimizer, penalty=penalty)
    fitted = fit_design(recipe, design)
    warn(fitted.notes)
    return Fit(fitted)

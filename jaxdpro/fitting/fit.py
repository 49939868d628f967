"""Fit a model to the user's data, and say plainly if that fails."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError, warn
from jaxdpro.core.machine import require_memory
from jaxdpro.core.runtime import float64_scope, tuned_jit
from jaxdpro.data.design import Design, make_design
from jaxdpro.data.treatment import no_order
from jaxdpro.fitting import checks
from jaxdpro.fitting.estimate import Status, estimate
from jaxdpro.fitting.penalties import Penalty, read_penalty
from jaxdpro.fitting.problem import flatten, padded_sample, unflatten
from jaxdpro.fitting.result import Fit, Recipe
from jaxdpro.fitting.steps import check_steps
from jaxdpro.models.base import Model, as_parameters

_estimate = tuned_jit(estimate, static=("model", "optimizer", "given"), brief=True)


def fit(
    model: Model,
    formula: str | None = None,
    data: Any = None,
    *,
    y: Any = None,
    x: Any = None,
    theta: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    penalty: Any = None,
    weights: Any = None,
    clusters: Any = None,
    order: Sequence[Any] | None = None,
) -> Fit:
    """Estimate a model, from a formula and a data frame or from arrays.

    Args:
        model: a built-in family such as `Logit()`, or `Propensity`, `Regression`, `Moments` or
            `Quantile` around your own function.
        formula: such as "treated ~ age + C(region)". It is evaluated as code.
        data: a pandas or polars frame. Rows with a missing value are dropped, with a warning.
        y: the treatment or outcome; for `Moments`, any pytree of columns.
        x: the covariates, without an intercept. With `data`, `y` and `x` may name columns.
        theta: parameters to use as they are, without estimating.
        optimizer: any optax transformation; L-BFGS by default. It runs on rescaled parameters, so
            a learning rate need not suit the data's units.
        penalty: `ridge(...)`, `lasso(...)`, or a function of θ, added to the mean loss.
        weights: sampling weights, as a column name or an array.
        clusters: cluster labels, as a column name or an array.
        order: the treatment's levels from the base, or lowest, upwards.

    Raises:
        InputError: if the data, the function or an argument cannot be used.
        FitError: if θ cannot be estimated.
    """
    require_model(model)
    design = make_design(
        formula,
        data,
        y,
        x,
        discrete=model._discrete,
        weights=weights,
        clusters=clusters,
        order=order,
    )
    result = fit_design(Recipe(model, theta, optimizer, penalty), design)
    warn(result.notes)
    return result


def require_model(model: object) -> None:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass a model, not its class: {model.__name__}(...).")
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model such as Logit() or Propensity(q, init), not {type(model).__name__}."
        )


def check_optimizer(optimizer: Any, penalty: Penalty) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("`optimizer` must be an optax transformation, such as optax.adam(0.05).")
    if optimizer is not None and penalty.l1 is not None:
        raise InputError("A lasso is solved by its own proximal steps. Leave out `optimizer`.")


def _given_theta(theta: PyTree, template: PyTree) -> PyTree:
    """`theta` in the template's structure, given in that structure or as one flat vector."""
    given = as_parameters(theta, "theta")
    shapes = jax.tree.map(np.shape, template)
    is_flat = isinstance(given, np.ndarray) and given.ndim <= 1
    if jax.tree.map(np.shape, given) != shapes and not (
        is_flat and given.size == flatten(template).size
    ):
        raise InputError(
            f"`theta` must have shapes {shapes}, not {jax.tree.map(np.shape, given)}. "
            "The model's docstring gives its layout."
        )
    return unflatten(flatten(given), template)


@float64_scope()
def fit_design(recipe: Recipe, design: Design) -> Fit:
    """`fit`, on data that have been read. It leaves warning the user to its caller."""
    if recipe.model._ordered and not design.has_order:
        raise no_order(design.outcome, design.levels, repr(recipe.model))
    if recipe.model._built_in and not design.intercept:
        raise InputError(f"{recipe.model!r} always has an intercept. Take `0 +` or `- 1` out.")
    model = recipe.model._bound(design.y, len(design.columns), len(design.levels))
    names = model._parameter_names(design.columns, design.levels)
    checks.refuse_too_few_rows(len(names), design.n)
    require_memory(
        40.0 * design.n * len(names) * max(len(design.levels), 1),
        f"Differentiating {len(names):,} parameters on {design.n:,} rows",
        "Use fewer parameters, or a sample of the rows.",
    )
    penalty, penalty_name = read_penalty(recipe.penalty, model, names, design.n)
    check_optimizer(recipe.optimizer, penalty)
    given = recipe.theta is not None
    init = _given_theta(recipe.theta, model._init) if given else model._init

    aliased = checks.aliased_columns(design.x)
    zeroed = model._built_in and not given and not penalty.active
    x = np.where(aliased, 0.0, design.x) if zeroed and aliased.any() else design.x
    sample = padded_sample(design.y, x, design.unit_weights)
    result = jax.device_get(_estimate(model, init, sample, penalty, recipe.optimizer, given))
    may_be_a_step = result.status == Status.OK or result.status >= Status.FLAT
    saturated = check_steps(model, result.theta, sample, names) if may_be_a_step else []
    checks.raise_failure(result, design)
    notes = (
        *design.notes,
        *saturated,
        *checks.column_notes(design, aliased, zeroed),
        *checks.fit_notes(model, design, result, names, given or penalty.active),
    )
    return Fit(recipe, model, design, sample, penalty, penalty_name, result, names, notes)


def on_complete_rows(fitted: Fit, table: pd.DataFrame) -> tuple[Fit, np.ndarray]:
    """Refit without the rows where a later input is missing; also return which rows stay."""
    keep, notes = fitted._design.rows.complete([table])
    if not notes:
        return fitted, keep
    notes = [f"{notes[0]} The model was fitted again on the rest."]
    refitted = fit_design(fitted._recipe, fitted._design.keeping(keep, notes))
    warn(note for note in refitted.notes if note not in fitted.notes)
    return refitted, keep

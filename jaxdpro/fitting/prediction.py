"""A fit's predictions for other rows, and their average response to each variable."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError, warn
from jaxdpro.data.changes import Contrast, changes
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.models.bound import OfX
from jaxdpro.runtime.compiling import float64_scope, tuned_jit
from jaxdpro.runtime.padding import pad_repeat, padded_size

_compiled = functools.partial(tuned_jit, static=("predict",), runs_once=True)


@_compiled
def _on_rows(predict: OfX, theta: PyTree, x: Float[Array, "n d"]) -> Array:
    return jax.vmap(predict, (None, 0))(theta, x)


@_compiled
def _averages(
    predict: OfX, parameters: PyTree, x: Array, direction: Array, shares: Array
) -> tuple[Float[Array, "2 outputs"], Float[Array, "2 outputs p"]]:
    """The mean prediction and its slope along `direction`; and their derivatives in θ."""
    theta, unravel = ravel_pytree(parameters)

    def mean_and_slope(theta: Array) -> Array:
        def mean(rows: Array) -> Array:
            return shares @ jax.vmap(predict, (None, 0))(unravel(theta), rows).reshape(len(x), -1)

        return jnp.stack(jax.jvp(mean, (x,), (direction,)))

    return mean_and_slope(theta), jax.jacfwd(mean_and_slope)(theta)


@_compiled
def _gradients(predict: OfX, parameters: PyTree, x: Float[Array, "n d"]) -> Array:
    theta, unravel = ravel_pytree(parameters)
    return jax.jacfwd(lambda at: jax.vmap(predict, (None, 0))(unravel(at), x).reshape(len(x), -1))(
        theta
    )


@float64_scope()
def gradients(fitted: Fitted) -> Float[np.ndarray, "n outputs p"]:
    """Of the fitted values in θ, on the padded rows."""
    return np.asarray(_gradients(_predictor(fitted), fitted.estimate.theta, fitted.sample.x))


def _predictor(fitted: Fitted) -> OfX:
    if fitted.design.predictions is not None:
        raise InputError(
            "This fit holds predictions for its own rows, and no model to make others. Use the "
            "learner itself."
        )
    if fitted.model.predict is None:
        raise InputError(
            f"{fitted.recipe.binding.name} makes no predictions. Write the model as a Regression, "
            "or as a Model with `predict`."
        )
    return fitted.model.predict


@float64_scope()
def on_rows(fitted: Fitted, x: np.ndarray) -> np.ndarray:
    return np.asarray(_on_rows(_predictor(fitted), fitted.estimate.theta, x))


def predictions(fitted: Fitted, data: Any) -> np.ndarray:
    _predictor(fitted)  # its refusal comes before any about the data
    x, complete = fitted.design.encoder.encode(data)
    found = on_rows(fitted, pad_repeat(x, padded_size(len(x))))
    result = np.full((len(complete), *found.shape[1:]), np.nan)
    result[complete] = found[: len(x)]
    return result


def _prefixes(fitted: Fitted) -> list[str]:
    """What sets a variable's rows apart when the model predicts several things."""
    shape, names = (
        np.asarray(fitted.estimate.fitted).shape[1:],
        fitted.recipe.binding.equation_names,
    )
    if not shape:
        return [""]
    labels = fitted.design.levels or names
    return [f"{label}: " for label in (labels if len(labels) == shape[0] else range(shape[0]))]


@float64_scope()
def marginal_effects(fitted: Fitted, alpha: float) -> pd.DataFrame:
    from scipy.special import ndtri

    predict, weights, prefixes = _predictor(fitted), fitted.sample.weights, _prefixes(fitted)
    (covariance, _), shares = fitted.sandwich, weights / weights.sum()
    # A column that was set aside as collinear has the coefficient 0, which is no estimate.
    in_use = np.asarray(fitted.sample.x).any(0)

    def averages(x: np.ndarray, direction: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        padded = (pad_repeat(array, len(shares)) for array in (x, direction))
        value, gradient = _averages(predict, fitted.estimate.theta, *padded, shares)
        return np.asarray(value)[row], np.asarray(gradient)[row]

    names, estimates, variances = [], [], []
    for change in changes(fitted.design.encoder):
        if isinstance(change, Contrast):
            moves = change.at_level - change.at_base
            level, base = (averages(x, moves, 0) for x in (change.at_level, change.at_base))
            effect, gradient = level[0] - base[0], level[1] - base[1]
            known = moves[:, in_use].any() or not moves.any()
        else:
            moves = 0 * fitted.design.x if change.direction is None else change.direction
            effect, gradient = averages(fitted.design.x, moves, 1)
            known = moves[:, in_use].any()
            warn([change.note] if change.note else [])
        names += [prefix + change.name for prefix in prefixes]
        estimates += list(np.where(known, effect, np.nan))
        variances += list(np.where(known, ((gradient @ covariance) * gradient).sum(1), np.nan))
    estimate, error = np.array(estimates), np.sqrt(np.maximum(variances, 0))
    margin = ndtri(1 - alpha / 2) * error
    return pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - margin,
            "upper": estimate + margin,
        },
        pd.Index(names, name="variable"),
    )

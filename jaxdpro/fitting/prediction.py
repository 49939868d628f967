"""A fit's predictions for other rows, and their average response to each variable."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError, listed, warn
from jaxdpro.core.absorption import Factors, spread
from jaxdpro.data.changes import Contrast, Slope, changes
from jaxdpro.data.design import Design
from jaxdpro.data.new_rows import read_new_rows
from jaxdpro.data.panels import Absorption
from jaxdpro.fitting.concentration import with_offset_column
from jaxdpro.fitting.covariance import absorbed_share, critical_values, least_freedom, leverages_of
from jaxdpro.fitting.estimate import effects_depend_on_theta
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.table import no_error_note
from jaxdpro.models.base import OfX
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import is_nested, pad_repeat, padded_size, ratio, row_blocks
from jaxdpro.runtime.compiling import float64_scope, tuned_jit
from jaxdpro.runtime.linalg import column_norms

# A direction of θ is flat if its singular value is below this share of the largest.
_FLAT = 1e-10
# A quantity is estimable if no more than this share of its gradient lies along such directions.
_ESTIMABLE = 1e-6
# A change in the effects of about 1 that moves a new row by less than this does so by rounding.
_CONNECTED = 1e-5
_WHY_NOT_ESTIMABLE = (
    "as when it needs a cell that has no rows, or moves one of some collinear columns"
)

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
def prediction_gradients(fitted: Fitted, x: np.ndarray) -> Float[np.ndarray, "n outputs p"]:
    return np.asarray(_gradients(fitted.predictor(), fitted.estimate.theta, x))


def with_offset_at(x: np.ndarray, value: float) -> np.ndarray:
    """An x whose last column is an offset, with the same offset on every row."""
    return np.column_stack([x[:, :-1], np.full(len(x), value)])


@float64_scope()
def predictions_on(fitted: Fitted, x: np.ndarray) -> np.ndarray:
    return np.asarray(_on_rows(fitted.predictor(), fitted.estimate.theta, x))


def _gradient_blocks(fitted: Fitted, x: np.ndarray) -> Iterator[Float[np.ndarray, "n outputs p"]]:
    for rows in (x[at] for at in row_blocks(len(x))):
        padded = pad_repeat(rows, padded_size(len(rows)))
        yield np.asarray(_gradients(fitted.predictor(), fitted.estimate.theta, padded))[: len(rows)]


class _Flat(NamedTuple):
    """The directions of θ that change no fitted value, with each parameter on its own scale."""

    scales: Float[np.ndarray, " p"]
    directions: Float[np.ndarray, "p flat"]

    def moves(self, gradients: Float[np.ndarray, "... p"]) -> np.ndarray:
        """Whether they change a quantity with these gradients, which is then not estimable."""
        scaled = gradients / self.scales
        along = np.linalg.norm(scaled @ self.directions, axis=-1)
        return along > _ESTIMABLE * np.linalg.norm(scaled, axis=-1)


def _flat_directions(fitted: Fitted) -> _Flat | None:
    """The directions of θ that the data leave open. A θ that the user gave has none to mind."""
    size = len(fitted.names)
    if not size or (fitted.estimation.theta is not None and fitted.estimation.source is None):
        return None
    root = np.zeros((size, size))
    for block in _gradient_blocks(fitted, fitted.model_x):
        root = linalg.triangular_factor(np.vstack([root, np.nan_to_num(block).reshape(-1, size)]))
    scales = column_norms(root)
    _, values, directions = linalg.svd(root / scales)
    return _Flat(scales, directions[values <= _FLAT * values[0]].T)


def _with_effects(
    fitted: Fitted, absorption: Absorption, x: np.ndarray, levels: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """New rows in the coordinates of `Fitted.within`, and which of them the effects determine.

    Effects are found only up to changes that no fitted row shows. A random change of that kind
    moves just the new rows whose levels are not connected.
    """
    design = fitted.design
    factors = absorption.factors(design.n)
    order = np.argsort([-own.max() for own in absorption.codes], kind="stable")
    levels = [levels[j] for j in order]
    generator = np.random.default_rng(0)
    random = [generator.normal(size=(size, 1)) for size in factors.sizes]
    own, x = (with_offset_column(rows, design.encoder.offset) for rows in (design.x, x))
    taken = np.hstack([own - fitted.model_x, spread(random, factors.codes)])
    found = spread(factors.effects(np.ones(design.n), taken), levels)
    is_connected = np.abs(found[:, -1:] - spread(random, levels))[:, 0] < _CONNECTED
    return x - found[:, :-1], is_connected & (np.min(levels, 0) >= 0)


@float64_scope()
def predictions_for(fitted: Fitted, data: Any) -> np.ndarray:
    fitted.predictor()  # its refusal comes before any about the data
    x, complete = read_new_rows(fitted.design.encoder, data)
    absorption = fitted.design.absorption
    if absorption is not None:
        levels = [own[complete] for own in absorption.levels_in(data)]
        x, is_known = _with_effects(fitted, absorption, x, levels)
        note = (
            f"The fit has no effect for {(~is_known).sum():,} row(s), so their predictions are "
            "NaN. A level is missing, new or was dropped, or no fitted rows connect their levels."
        )
        warn([] if is_known.all() else [note])
        x = x[is_known]
        complete = complete.copy()
        complete[complete] = is_known
    result = np.full((len(complete), *np.asarray(fitted.estimate.fitted).shape[1:]), np.nan)
    if not len(x):
        return result
    result[complete] = found = predictions_on(fitted, pad_repeat(x, padded_size(len(x))))[: len(x)]
    undefined = int((~np.isfinite(found)).reshape(len(x), -1).any(1).sum())
    if undefined:
        warn([f"The model's prediction is NaN or infinite for {undefined:,} complete row(s)."])
    flat = _flat_directions(fitted) if fitted.has_aliased_columns else None
    if flat is not None:
        is_lost = np.concatenate([flat.moves(one).any(1) for one in _gradient_blocks(fitted, x)])
        then = "The penalty decides it." if fitted.penalty.shrinks else "It is NaN."
        start = f"The data do not determine the prediction for {is_lost.sum():,} row(s)"
        warn([f"{start}, {_WHY_NOT_ESTIMABLE}. {then}"] if is_lost.any() else [])
        if not fitted.penalty.shrinks:
            result[np.flatnonzero(complete)[is_lost]] = np.nan
    return result


def _prefixes(fitted: Fitted) -> list[str]:
    """What sets a variable's rows apart when the model predicts several things."""
    shape = np.asarray(fitted.estimate.fitted).shape[1:]
    names = fitted.model.equation_names
    if not shape:
        return [""]
    labels = fitted.design.levels or names
    return [f"{label}: " for label in (labels if len(labels) == shape[0] else range(shape[0]))]


def _is_absorbed(design: Design, change: Slope | Contrast) -> bool:
    """Whether the effects hold the variable's own term, whatever it is interacted with."""
    if design.absorption is None or change.moved is None or not np.ptp(change.moved, axis=0).all():
        return False
    left = design.absorption.factors(design.n).demeaned(np.ones(design.n), change.moved)
    return not left.any(0).all()


def _variance_with_effects(fitted: Fitted, change: Slope | Contrast, of_theta: np.ndarray) -> float:
    """The variance of a Poisson mean's marginal effect, which moves with the estimated effects.

    A level's residuals sum to zero, so a cluster cannot show the noise in an effect that lies
    within it. That part comes from the rows, as if they were independent. `of_theta` is each row's
    influence on the marginal effect through θ.
    """
    design = fitted.design
    assert design.absorption is not None
    n = design.n
    weights = design.unit_weights
    means = np.asarray(fitted.estimate.fitted)[:n]
    coefficients = np.append(np.asarray(fitted.estimate.theta)[1:], [1] * design.encoder.offset)
    if isinstance(change, Contrast):
        ends = [np.exp((at - design.x) @ coefficients) for at in (change.at_level, change.at_base)]
        by_row = weights * means * (ends[0] - ends[1]) / n
    else:
        by_row = weights * means * (np.asarray(change.direction) @ coefficients) / n
    sizes = weights * means
    residuals = weights * (design.y - means)
    constant = by_row.sum() / sizes.sum()  # the intercept's part, which θ's influence has

    def through(codes: Sequence[np.ndarray]) -> np.ndarray:
        return Factors.of(codes, n).explained(sizes, by_row[:, None])[:, 0] * residuals

    influence = of_theta[:n] + through(design.absorption.codes) - constant * residuals
    units = np.asarray(design.dependence.units)
    variance = float(design.dependence.meat(influence[:, None])[0, 0])
    nested = [own for own in design.absorption.codes if is_nested(own, units)]
    if nested:
        finest = max(nested, key=np.max)
        spare = 1 - sizes / np.bincount(finest, sizes)[finest]
        variance += float(ratio(influence**2 - (influence - through(nested)) ** 2, spare).sum())
    return variance / (1 - absorbed_share(fitted.data))


def _effects(fitted: Fitted) -> Iterator[tuple[Slope | Contrast, np.ndarray, np.ndarray]]:
    """Each change, its effect on each prediction, and the gradients of those in θ."""
    predict = fitted.predictor()
    weights = fitted.sample.weights
    shares = weights / weights.sum()
    x = fitted.design.x

    def averages(x: np.ndarray, direction: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        if fitted.within is not None:
            has_offset = fitted.design.encoder.offset
            x = fitted.within + with_offset_column(x - fitted.design.x, has_offset)
            direction = with_offset_column(direction, has_offset)
        padded = (pad_repeat(array, len(shares)) for array in (x, direction))
        value, gradient = _averages(predict, fitted.estimate.theta, *padded, shares)
        mean = np.asarray(value)[0]  # if it is NaN or infinite, its slope may yet come out as 0
        undefined = np.where(np.isfinite(mean), 0, np.nan)
        return np.asarray(value)[row] + undefined, np.asarray(gradient)[row] + undefined[:, None]

    for change in changes(fitted.design.encoder):
        if _is_absorbed(fitted.design, change):
            why = "since the fixed effects absorb the variable itself"
            warn([f"The data do not determine the effect of {change.name!r}, {why}. It is NaN."])
            yield change, np.full(1, np.nan), np.full((1, len(fitted.names)), np.nan)
            continue
        if isinstance(change, Contrast):
            level, base = (averages(at, 0 * x, 0) for at in (change.at_level, change.at_base))
            effect = level[0] - base[0]
            gradient = level[1] - base[1]
        else:
            effect, gradient = averages(
                x, 0 * x if change.direction is None else change.direction, 1
            )
            warn([change.note] if change.note else [])
            if change.direction is None:
                yield change, effect * np.nan, gradient * np.nan
                continue
        if not np.isfinite(effect).all():
            why = "a prediction, or a slope of the model's own function, is NaN or infinite"
            warn([f"{change.name!r} has no marginal effect: on some rows {why}."])
        yield change, effect, gradient


def _freedom(fitted: Fitted, gradients: Float[np.ndarray, "effects p"]) -> np.ndarray:
    """Each effect's degrees of freedom, which are NaN if its error cannot be estimated."""
    usual = fitted.design.dependence.freedom
    if not fitted.sandwich.determined.any():
        return np.full(len(gradients), usual)
    leverages = leverages_of(fitted.model, fitted.data, fitted.sensitivity.regressors)
    own = least_freedom(leverages, np.nan_to_num(gradients))
    return np.where(fitted.sandwich.is_corrected | np.isnan(own), own, usual)


@float64_scope()
def average_effects(fitted: Fitted, alpha: float) -> pd.DataFrame:
    fitted.predictor()
    if fitted.model.sees_groups:
        raise InputError(
            "A conditional logit has no marginal effects, since they depend on each unit's own "
            "effect, which a few rows cannot estimate. Its coefficients are log odds ratios."
        )
    if effects_depend_on_theta(fitted.model, fitted.data):
        fitted = fitted.written_out()  # the noise in the effects comes from single rows
    covariance, determined = fitted.sandwich[:2]
    prefixes = _prefixes(fitted)
    may_be_flat = fitted.has_aliased_columns or not determined.all()
    flat = _flat_directions(fitted) if may_be_flat else None
    names = []
    estimates = []
    variances = []
    gradients = []
    undetermined = []
    influence = None
    if effects_depend_on_theta(fitted.model, fitted.data):
        influence = fitted.influence
    for change, effect, gradient in _effects(fitted):
        name = change.name
        variance = ((gradient @ covariance) * gradient).sum(1)
        if influence is not None and np.isfinite(variance).all():
            variance = np.array([_variance_with_effects(fitted, change, influence @ gradient[0])])
        is_lost = flat is not None and flat.moves(gradient).any()
        if is_lost:
            undetermined.append(name)
        factor = np.nan if is_lost and not fitted.penalty.shrinks else 1
        names += [prefix + name for prefix in prefixes]
        estimates += list(factor * effect)
        variances += list(factor * variance)
        gradients += list(gradient)
    if undetermined:
        then = "The penalty decides it." if fitted.penalty.shrinks else "It is NaN."
        start = f"The data do not determine the effect of {listed(undetermined)}"
        warn([f"{start}, {_WHY_NOT_ESTIMABLE}. {then}"])
    estimate = np.array(estimates)
    freedom = _freedom(fitted, np.reshape(gradients, (len(names), len(fitted.names))))
    lacks_error = np.isnan(freedom) & np.isfinite(variances)
    if lacks_error.any():
        warn([no_error_note(fitted, list(itertools.compress(names, lacks_error)))])
    error = np.sqrt(np.where(lacks_error, np.nan, np.maximum(variances, 0)))
    half_width = np.nan if fitted.is_weak else critical_values(freedom, alpha) * error
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
        },
        pd.Index(names, name="variable"),
    )
    design = fitted.design
    if len(design.levels) == 2:
        table.columns.name = f"P({design.outcome} = {design.levels[1]!r})"
    return table

"""The outcome's model in a doubly robust estimate: fitted within each level, and in every draw."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import FitError, InputError
from jaxdpro.data import frames
from jaxdpro.data.design import Design, LaterInput, read_formula, read_outcome
from jaxdpro.data.encoding import Encoder
from jaxdpro.fitting.fitted import Fitted, fit_design, set_up_for
from jaxdpro.fitting.prediction import predictions_on
from jaxdpro.models.base import Model, has_levels, name_of, require_model, sees_groups
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.means import Linear
from jaxdpro.runtime.arrays import AnyArray, pad_repeat, padded_size

OutcomeModel = Model | str | tuple[Model, str] | None


class Outcomes(NamedTuple):
    """An outcome model's data and estimates.

    Attributes:
        y: as the model reads it. One of two values is 0 or 1.
        in_use: the columns that have a coefficient at each level.
        thetas: stacked by level.
        origin, unit: the outcome's mean is origin + unit · prediction.
    """

    y: Float[AnyArray, " n"]
    x: Float[AnyArray, "n d"]
    in_use: Bool[AnyArray, "levels d"]
    thetas: PyTree
    origin: float
    unit: float

    def on(self, rows: np.ndarray) -> "Outcomes":
        return self._replace(y=self.y[rows], x=self.x[rows])


class Augmentation(NamedTuple):
    """A fitted outcome model. `means` is each row's prediction under each level, (n, levels)."""

    model: BoundModel
    outcomes: Outcomes
    means: np.ndarray
    name: str
    notes: list[str]


def _read_choice(given: Any) -> tuple[Model, str | None]:
    """A model, and a formula or None for the score's own columns."""
    if isinstance(given, str):
        return Linear(), given
    if isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], str):
        return require_model(given[0]), given[1]
    try:
        return require_model(given), None
    except InputError as error:
        raise InputError(
            "`outcome_model` takes a model that is not yet fitted, a formula, or a pair of both. "
            f"{error}"
        ) from error


def _read_covariates(design: Design, formula: str, outcome: str) -> tuple[LaterInput, Encoder]:
    """The right side of a formula, whose left side can only be the outcome."""
    if (frame := design.rows.frame) is None:
        raise InputError(
            "`outcome_model` has a formula, but the score was given no data frame. Pass a model "
            "such as Linear(), which takes the score's columns."
        )
    left, _, right = formula.partition("~") if "~" in formula else ("", "", formula)
    if left.strip() and frames.find(frame, left.strip().strip("`")) != outcome:
        raise InputError(
            f"`outcome_model` must be of the outcome {outcome!r}, not {left.strip()!r}."
        )
    later, encoder = read_formula(design, right.strip())
    for name in {outcome, design.outcome} & {*encoder.variables.columns}:
        raise InputError(
            f"`outcome_model` is fitted to {outcome!r} within each level of {design.outcome!r}, so "
            f"take {name!r} out of its right side."
        )
    return later, encoder


def _outcome_design(
    model: Model, design: Design, values: np.ndarray, name: str
) -> tuple[Design, float, float]:
    plain = dataclasses.replace(design, y=values, outcome=name, levels=(), control=None, notes=())
    if not has_levels(model):
        return plain, 0.0, 1.0
    found, codes = np.unique(values, return_inverse=True)
    if len(found) != 2:
        raise InputError(
            f"{model!r} needs an outcome with two values, and {name!r} has {len(found):,}."
        )
    binary = dataclasses.replace(plain, y=codes, levels=tuple(found.tolist()), has_order=True)
    return binary, float(found[0]), float(found[1] - found[0])


def _refuse_unless_a_mean(fitted: Fitted, name: str) -> None:
    model = fitted.model
    is_mean = model.predict and model.loss and np.asarray(fitted.estimate.fitted).ndim == 1
    if model.floors or not is_mean or model.quantile_level is not None:
        raise InputError(
            f"`outcome_model` must be a model of the mean, and {name} is not one that can be "
            "refitted in each draw. Use Linear, Poisson, Logit, FractionalLogit or a Regression."
        )


def _augment(model: Model, design: Design, values: np.ndarray, outcome: str) -> Augmentation:
    """Fit the outcome's model within each level of the design's y, on the design's columns."""
    whole, origin, unit = _outcome_design(model, design, values, outcome)
    if sees_groups(model):
        raise InputError("A GroupMoments makes no predictions, so it cannot be an `outcome_model`.")
    bound, estimation = set_up_for(whole, model)
    fits = []
    notes = []
    for t, level in enumerate(design.levels):
        where = f"The outcome model where {design.outcome} = {level!r}:"
        try:
            fits.append(fit_design(bound, estimation, whole.keeping(design.y == t, [])))
        except (InputError, FitError) as error:
            raise type(error)(f"{where} {str(error).strip()}") from error
        _refuse_unless_a_mean(fits[-1], name_of(model))
        notes += [f"{where} {note}" for note in fits[-1].notes]
    linear = bound.linear_indexes
    in_use = np.array([np.asarray(fit.sample.x).any(0) | (not linear) for fit in fits])
    in_use[:, design.regressors.shape[1] :] = True  # an offset needs no coefficient
    x = pad_repeat(design.x, padded_size(design.n))
    means = np.column_stack(
        [predictions_on(fit, x * used) for fit, used in zip(fits, in_use, strict=True)]
    )
    if not np.isfinite(means).all():
        raise FitError("The outcome model's prediction for another level's rows is not finite.")
    thetas = jax.tree.map(lambda *leaves: np.stack(leaves), *(fit.estimate.theta for fit in fits))
    outcomes = Outcomes(whole.y, design.x, in_use, thetas, origin, unit)
    return Augmentation(bound, outcomes, origin + unit * means[: design.n], name_of(model), notes)


def with_outcomes(
    fitted: Fitted, outcome: Any, outcome_model: OutcomeModel
) -> tuple[Fitted, LaterInput, Augmentation | None]:
    """The fit on the rows that have an outcome and its covariates, and those two."""
    later = read_outcome(fitted.design, outcome)
    fitted = fitted.with_input(later)
    if outcome_model is None:
        return fitted, later, None
    model, formula = _read_choice(outcome_model)
    name = later.names[0]
    encoder = fitted.design.encoder
    if formula is not None:
        covariates, encoder = _read_covariates(fitted.design, formula, name)
        fitted = fitted.with_input(covariates)
        later = later._replace(values=later.values[covariates.keep])
    elif encoder.offset or not encoder.intercept:  # those belong to the score
        kept = len(encoder.columns) - encoder.offset
        x = encoder.x[:, :kept]
        columns = encoder.columns[:kept]
        encoder = dataclasses.replace(encoder, x=x, columns=columns, offset=False, intercept=True)
    found = _augment(model, dataclasses.replace(fitted.design, encoder=encoder), later.values, name)
    on = "the score's columns" if formula is None else formula.rpartition("~")[2].strip()
    return fitted, later, found._replace(name=f"{found.name} within each level, on {on}")

"""The outcome's model in a doubly robust estimate: fitted within each level, and in every draw."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import FitError, InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.design import Design, LaterInput, read_formula
from jaxdpro.data.encoding import Encoder
from jaxdpro.data.outcomes import columns_by_level, match_level
from jaxdpro.data.rows import over_repetitions
from jaxdpro.fitting.fitted import Fitted, fit_design
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.prediction import predictions_on
from jaxdpro.fitting.setup import set_up_for
from jaxdpro.models.base import Model, has_levels, name_of, require_model, sees_groups
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.means import Linear
from jaxdpro.models.families.mixed import has_random_intercept
from jaxdpro.runtime.arrays import AnyArray, pad_repeat, padded_size

# A model, a formula, a pair of both, or a learner's predictions.
OutcomeModel: TypeAlias = (
    Model | str | Sequence[Any] | Mapping[Any, Any] | np.ndarray | pd.DataFrame | None
)


class Observed(NamedTuple):
    """The outcome. Where it is not `seen`, it has some other row's value, which gets no weight."""

    name: str
    values: Float[np.ndarray, " n"]
    seen: Bool[np.ndarray, " n"]


class Outcomes(NamedTuple):
    """An outcome model's data and estimates.

    Attributes:
        y: as the model reads it. One of two values is 0 or 1.
        in_use: the columns that have a coefficient at each level.
        thetas, penalties: stacked by level. Only splines have a penalty.
        origin, unit: the outcome's mean is origin + unit · prediction.
    """

    y: Float[AnyArray, " n"]
    x: Float[AnyArray, "n d"]
    in_use: Bool[AnyArray, "levels d"]
    thetas: PyTree
    origin: float
    unit: float
    penalties: Penalty

    def on(self, rows: np.ndarray) -> "Outcomes":
        return self._replace(y=self.y[rows], x=self.x[rows])


class Augmentation(NamedTuple):
    """Each row's predicted outcome under each level, and any model that the draws fit again."""

    means: Float[np.ndarray, "n levels"]
    name: str
    notes: list[str]
    model: BoundModel | None = None
    outcomes: Outcomes | None = None


# DoubleML's names for the predictions without and with the treatment.
_OF_DOUBLEML = (("ml_g0", "ml_g1"), ("ml_g_d0", "ml_g_d1"))


def _is_predictions(given: Any) -> bool:
    if isinstance(given, tuple | list):
        return all(isinstance(entry, str) or np.ndim(entry) for entry in given)
    return isinstance(given, Mapping) or hasattr(given, "shape")


def _entries_by_level(design: Design, given: Mapping[Any, Any]) -> list[Any]:
    """A dict's entries in the levels' sorted order, or its DoubleML's; else it must name them."""
    if len(given) == 1 and isinstance(inner := next(iter(given.values())), Mapping):
        given = inner  # under the treatment's name
    for keys in _OF_DOUBLEML:
        if len(design.levels) == 2 and all(key in given for key in keys):
            places, _ = columns_by_level(design.levels, pd.RangeIndex(2), False, "outcome_model")
            return [given[keys[place]] for place in places]
    found = [match_level(level, list(given)) for level in design.levels]
    if None in found:
        raise InputError(
            f"`outcome_model` has predictions for {listed(given)}. It needs them for each of the "
            f"levels {listed(design.levels)}, or DoubleML's 'ml_g0' and 'ml_g1' for two levels."
        )
    return [list(given.values())[place] for place in found if place is not None]


def _given_means(design: Design, given: Any) -> Augmentation:
    """A learner's predictions. A level's may have a column for each repetition of cross-fitting."""
    rows = design.rows
    levels = design.levels
    notes: list[str] = []
    if isinstance(given, Mapping):
        entries = _entries_by_level(design, given)
    else:
        is_listed = isinstance(given, tuple | list) and len(given) == len(levels)
        labels: pd.Index = pd.RangeIndex(len(levels))
        entries = list(given) if is_listed and not rows.is_names(given) else []
        if not entries:
            table = rows.take(over_repetitions(given), "outcome_model")
            entries = [values.to_numpy() for _, values in table.items()]
            labels = table.columns if rows.is_names(given) or hasattr(given, "columns") else labels
        if len(entries) != len(levels):
            raise InputError(
                f"`outcome_model` has {len(entries)} column(s) of predictions. It needs each row's "
                f"predicted outcome under each of the levels {listed(levels)}."
            )
        places, notes = columns_by_level(levels, labels, True, "outcome_model")
        entries = [entries[place] for place in places]
    tables = [rows.take(over_repetitions(entry), "outcome_model") for entry in entries]
    means = [
        np.mean([frames.numbers(values, "outcome_model") for _, values in table.items()], 0)
        for table in tables
    ]
    return Augmentation(np.column_stack(means), "given predictions", notes)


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
            "`outcome_model` takes a model that is not yet fitted, a formula, a pair of both, or "
            f"a learner's predictions. {error}"
        ) from error


def _read_covariates(design: Design, formula: str, outcome: str) -> tuple[LaterInput, Encoder]:
    """The right side of a formula, whose left side can only be the outcome."""
    frame = design.rows.frame
    if frame is None:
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


def augment(model: Model, design: Design, outcome: Observed) -> Augmentation:
    """Fit the outcome's model within each level of the design's y, on the design's columns."""
    whole, origin, unit = _outcome_design(model, design, outcome.values, outcome.name)
    if sees_groups(model):
        raise InputError("A GroupMoments makes no predictions, so it cannot be an `outcome_model`.")
    if has_random_intercept(model):
        raise InputError("An `outcome_model` takes no random intercept. Give the score `clusters`.")
    bound, estimation = set_up_for(whole, model)
    fits = []
    notes = []
    for t, level in enumerate(design.levels):
        where = f"The outcome model where {design.outcome} = {level!r}:"
        try:
            rows = (design.y == t) & outcome.seen
            fits.append(fit_design(bound, estimation, whole.keeping(rows, [])))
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
    estimates = ((fit.estimate.theta, fit.penalty) for fit in fits)
    thetas, penalties = jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)
    outcomes = Outcomes(whole.y, design.x, in_use, thetas, origin, unit, penalties)
    return Augmentation(origin + unit * means[: design.n], name_of(model), notes, bound, outcomes)


def with_outcome_model(
    fitted: Fitted, outcome: Observed, outcome_model: OutcomeModel
) -> tuple[Fitted, Observed, Augmentation | None]:
    """The fit and the outcome on the rows that have the model's covariates, and its estimate."""
    if outcome_model is None:
        return fitted, outcome, None
    if _is_predictions(outcome_model):
        return fitted, outcome, _given_means(fitted.design, outcome_model)
    model, formula = _read_choice(outcome_model)
    encoder = fitted.design.encoder
    if formula is not None:
        covariates, encoder = _read_covariates(fitted.design, formula, outcome.name)
        fitted = fitted.with_input(covariates)
        keep = covariates.keep
        outcome = Observed(outcome.name, outcome.values[keep], outcome.seen[keep])
    elif encoder.offset or not encoder.intercept:  # those belong to the score
        kept = len(encoder.columns) - encoder.offset
        x = encoder.x[:, :kept]
        columns = encoder.columns[:kept]
        encoder = dataclasses.replace(encoder, x=x, columns=columns, offset=False, intercept=True)
    found = augment(model, dataclasses.replace(fitted.design, encoder=encoder), outcome)
    on = "the score's columns" if formula is None else formula.rpartition("~")[2].strip()
    return fitted, outcome, found._replace(name=f"{found.name} within each level, on {on}")

"""The predictions of any learner, as a fit that has no parameters."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError, check_count, listed, warn
from jaxdpro.adapters.calibration import calibration_of
from jaxdpro.adapters.leakage import prediction_notes
from jaxdpro.core.moments import ModelEquations
from jaxdpro.data import frames
from jaxdpro.data.design import Design, make_design
from jaxdpro.data.outcomes import columns_by_level
from jaxdpro.data.rows import as_table, names_columns, over_repetitions
from jaxdpro.fitting.checks.doubts import doubt_notes
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.optimum import Optimum, without_parameters
from jaxdpro.fitting.setup import Estimation
from jaxdpro.fitting.solver import Sample, padded_sample
from jaxdpro.models.base import Model, OfX, TreatmentModel
from jaxdpro.models.binding import BoundModel, bind
from jaxdpro.report.guide import CROSS_FITTED, HELD_FIXED, NEVER_EXACT
from jaxdpro.report.render import show

# Probabilities that were stored to three decimals may miss a sum of 1 by this much, for each level.
_ROUNDING = 5e-4
_RANGE_SLACK = 1e-6  # float32's


# Given predictions may have been through float32, which moves a probability by up to this much.
_ROUNDED = 1.2e-7


class Predictions(NamedTuple):
    """What a learner outside predicts for a design's rows.

    Attributes:
        values: (n, levels) probabilities, or (n, 1) means.
        folds: how many there are, if they were cross-fitted. That may be all that is known.
        fold_of: each row's.
    """

    values: np.ndarray
    folds: int | None
    fold_of: np.ndarray | None


def _probabilities(
    design: Design, table: pd.DataFrame, named: bool
) -> tuple[np.ndarray, list[str]]:
    values = table.to_numpy()
    count = len(design.levels)
    if values.min() < -_RANGE_SLACK or values.max() > 1 + _RANGE_SLACK:
        raise InputError(
            f"`predicted` must be probabilities of the levels of {design.outcome!r}, but runs from "
            f"{values.min():.3g} to {values.max():.3g}. Pass predict_proba's, not scores or odds."
        )
    values = values.clip(0, 1)
    if values.shape[1] == 1 and count == 2:
        places = columns_by_level(design.levels, pd.RangeIndex(2), False, "predicted")[0]
        level = design.levels[places.index(1)]
        note = f"`predicted` was taken as the probability that {design.outcome} = {level!r}."
        return np.hstack([1 - values, values])[:, places], [] if places == [0, 1] else [note]
    if values.shape[1] != count:
        raise InputError(
            f"`predicted` has {values.shape[1]} column(s), and {design.outcome!r} has the {count} "
            f"levels {listed(design.levels)}. Give the probability of each."
        )
    sums = values.sum(1, keepdims=True)
    if np.abs(sums - 1).max() > count * _ROUNDING:
        worst = int(np.abs(sums - 1).argmax())
        raise InputError(
            f"The probabilities in `predicted` sum to {sums[worst, 0]:.4g} in "
            f"{frames.row_name(table.iloc[:, 0], worst)}, not to 1."
        )
    places, notes = columns_by_level(design.levels, table.columns, named, "predicted")
    return (values / sums)[:, places], notes


def _of_splits(splits: list[Any], rows: int) -> np.ndarray:
    """Each row's fold, from (train, test) pairs of positions."""
    held = [np.asarray(test) for _, test in splits]
    if sorted(np.concatenate(held).tolist()) != list(range(rows)):
        raise InputError(f"The test sets in `folds` must hold each of the {rows:,} rows once.")
    if any(np.isin(test, train).any() for train, test in splits):
        raise InputError("A fold in `folds` was trained on some of its own rows.")
    return np.repeat(np.arange(len(held)), list(map(len, held)))[np.argsort(np.concatenate(held))]


def _of_splitter(design: Design, splitter: Any) -> Any:
    """Each row's fold where the splitter can say it again, and otherwise how many there are."""
    rows = len(design.rows.index)
    stand_in = np.zeros((rows, 1))
    try:
        count = splitter.get_n_splits(stand_in)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`folds` is a {type(splitter).__name__}, which needs more than the rows to make its "
            f"folds: {error} Pass list(splitter.split(x, y, groups)), or each row's fold."
        ) from error
    if (
        design.cluster_count is None or design.n < rows
    ):  # only the clusters are checked against folds
        return count
    if count == rows:
        return np.arange(rows)
    try:
        with warnings.catch_warnings(action="ignore"):
            splits = copy.deepcopy(splitter).split(stand_in, design.y)
            return _of_splits(list(splits), rows) if count < rows else count
    except (AttributeError, TypeError, ValueError):  # it needs groups, or its test sets overlap
        return count


def _folds(design: Design, folds: Any) -> tuple[int | None, np.ndarray | None]:
    """How many there are, and each row's if that is known."""
    if folds is None:
        return None, None
    if hasattr(folds, "get_n_splits"):
        folds = _of_splitter(design, folds)
    if isinstance(folds, Integral):
        check_count("folds", folds, 2, len(design.rows.index))
        return int(folds), None
    if isinstance(folds, Iterable) and not (hasattr(folds, "shape") or isinstance(folds, str)):
        folds = list(folds)
        if folds and all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in folds):
            folds = _of_splits(folds, len(design.rows.index))
    labels = design.rows.take_one(folds, "folds")
    frames.refuse_missing(labels, "folds")
    codes, found = pd.factorize(labels)
    if len(found) < 2:
        raise InputError("`folds` has a single fold. Leave it out for a learner that saw no row.")
    return len(found), codes


def _read_predictions(design: Design, predicted: Any, folds: Any) -> tuple[Design, Predictions]:
    """The design without any rows of a frame that have no prediction, and the predictions."""
    table = design.rows.take(predicted, "predicted")
    keep, dropped = design.rows.complete([table])
    if not keep.all():
        design = design.keeping(keep, dropped)
        table = table[keep]
    numbers = np.column_stack([frames.numbers(values, name) for name, values in table.items()])
    table = pd.DataFrame(numbers, table.index, table.columns)
    notes = []  # type: ignore[var-annotated]
    if design.levels:
        named = design.rows.is_names(predicted) or hasattr(predicted, "columns")
        numbers, notes = _probabilities(design, table, named)
    elif numbers.shape[1] != 1:
        raise InputError(f"`predicted` must be one column of means, not {numbers.shape[1]}.")
    found = Predictions(numbers, *_folds(design, folds))
    return dataclasses.replace(design, notes=(*design.notes, *notes)), found


class PredictedMean(Model):
    """A mean with no parameter, whose x is the prediction itself."""

    def __repr__(self) -> str:
        return "given predictions"

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(0)

    def predict(self, theta: PyTree, x: Array) -> Array:
        return x[0]


class PredictedLevels(TreatmentModel):
    """A propensity score with no parameter, whose x is the probabilities themselves."""

    def __repr__(self) -> str:
        return "given predictions"

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(0)

    def log_probabilities(self, theta: PyTree, x: Array) -> Array:
        return jnp.log(x)

    def probabilities(self, theta: PyTree, x: Array) -> Array:
        return x


def model_of_predictions(design: Design) -> BoundModel:
    family = PredictedLevels() if design.levels else PredictedMean()
    return bind(family, design.y, list(map(str, design.levels)) or ["mean"], design.levels)


@dataclasses.dataclass(frozen=True, eq=False)
class FittedElsewhere(Fitted):
    """All that differs for a fit whose learner we never see."""

    predictions: Predictions

    title = "Predictions"
    rounding = _ROUNDED
    effect_caveats = (HELD_FIXED,)

    @property
    def folds(self) -> str | None:
        return f"{self.predictions.folds:,} folds" if self.predictions.folds else None

    @property
    def all_notes(self) -> tuple[str, ...]:
        return (*self.notes, NEVER_EXACT, *([CROSS_FITTED] if self.folds else []))

    def predictor(self) -> OfX:
        raise InputError(
            "This fit holds predictions for its own rows, and no model to make others. Use the "
            "learner itself."
        )

    @functools.cached_property
    def calibration(self) -> dict[str, Any]:
        """Each measure: a number, or with three or more levels a dict of them."""
        table = calibration_of(self.design, self.predictions.values)
        return table.to_dict() if len(table) > 1 else table.iloc[0].to_dict()

    def quality(self) -> dict[str, Any]:
        certain = self.design.levels and int(np.isin(self.predictions.values, (0, 1)).any(1).sum())
        left_out = {"slope leaves out": f"{certain:,} probabilities of 0 or 1"} if certain else {}
        return self.calibration | left_out

    def own_advice(self, term: str | None) -> str | None:
        (level, size), (_, slope) = self.calibration.items()
        measured = f"The {level} is {show(size)}, and the calibration slope is {show(slope)}."
        advice = {
            "link": f"The errors depend on the predictions themselves. {measured} A slope below 1 "
            "is too confident, and one above it too timid. Recalibrate them on other rows.",
            None: f"No single term explains it. {measured}",
        }
        return advice.get(term)

    def on_rows(self, keep: np.ndarray, why: str) -> Fitted:
        values, folds, fold_of = self.predictions
        kept = Predictions(values[keep], folds, None if fold_of is None else fold_of[keep])
        return _fitted(self.model, self.design.keeping(keep, [why]), kept)


def _estimate(sample: Sample, has_levels: bool) -> Optimum:
    """The residuals of a sample whose x holds the predictions. It needs no program."""
    given = np.asarray(sample.x)
    levels = sample.x.shape[1]
    observed = sample.y[:, None] == np.arange(levels) if has_levels else sample.y[:, None]
    tested = slice(int(levels == 2), None)
    residuals = (observed - given)[:, tested]
    return without_parameters(ModelEquations(residuals, np.zeros((*residuals.shape, 0))))._replace(
        fitted=given if levels > 2 else given[:, -1],
        probabilities=given if has_levels else None,
        indexes=given[:, tested],
    )


def _fitted(model: BoundModel, design: Design, given: Predictions) -> FittedElsewhere:
    sample = padded_sample(design.y, given.values, design.unit_weights)
    result = _estimate(sample, bool(design.levels))
    sampling = design.sampling(len(sample.x))
    unweighted = result._replace(probabilities=None)  # no coefficient can run off
    doubts = doubt_notes(model, unweighted, design, sample, sampling, [])
    notes = (*design.notes, *prediction_notes(design, *given), *doubts)
    loglik = None
    if design.levels and (own := given.values[np.arange(design.n), design.y]).all():
        loglik = float((np.log(own) * (1 if design.weights is None else design.weights)).sum())
    return FittedElsewhere(model, Estimation(), design, sample, result, [], loglik, notes, given)


def _design_for(read: Callable[[bool | None], Design], predicted: Any) -> Design:
    """One column predicts a mean, unless the outcome is labels or has two values."""
    several = names_columns(predicted) and not isinstance(predicted, str) and len(predicted) > 1
    if several or (not names_columns(predicted) and as_table(predicted, "predicted").shape[1] > 1):
        return read(True)
    design = read(None)
    if not design.levels or any(isinstance(level, str) for level in design.levels):
        return design
    if len(design.levels) == 2:
        values = design.rows.take_one(predicted, "predicted").to_numpy(object)
        outside = any(isinstance(v, int | float) and abs(v - 0.5) > 0.5 for v in values)
        if set(design.levels) == {0, 1} or not outside:
            return design
    return read(False)


def fit_predictions(read: Callable[[bool | None], Design], predicted: Any, folds: Any) -> Fit:
    """A fit around some predictions. `read` makes the design, given `make_design`'s `discrete`."""
    predicted = over_repetitions(predicted)
    design, given = _read_predictions(_design_for(read, predicted), predicted, folds)
    if design.encoder.offset:
        raise InputError("Predictions are complete as they are. Take offset(...) out.")
    if not (isinstance(design.y, np.ndarray) and design.y.ndim == 1):
        raise InputError("Predictions are of one outcome column.")
    fitted = _fitted(model_of_predictions(design), design, given)
    warn(fitted.notes)
    return Fit(fitted)


def from_predictions(
    y: Any,
    predicted: Any,
    x: Any,
    *,
    folds: Any = None,
    weights: Any = None,
    clusters: Any = None,
    data: Any = None,
    serial: int | None = None,
    time: Any = None,
    location: Any = None,
    reach: float | None = None,
    latlon: bool = False,
) -> Fit:
    """A `Fit` with no parameters, from the predictions of a forest, boosting or any other learner.

    Predictions made without these rows are a null hypothesis as they stand: E[y | x] = predicted.
    Cross-fitted ones depend on the other folds' outcomes, so their p-values are only a guide. A
    flexible learner is never exactly right, so start with `misfit`. There is a warning if the
    predictions look as if they were made in sample.

    Args:
        y: the treatment or outcome.
        predicted: for two levels, the probability of the one that sorts last. For any number, a
            column for each: named after it, or in sorted order as `predict_proba` gives them. For
            a number, its predicted mean. DoubleML's `predictions["ml_m"]` is averaged over its
            repetitions.
        x: the covariates to condition on, and to balance.
        folds: if they were cross-fitted, each row's fold; or the (train, test) pairs, the
            splitter, or just the number of folds.
        weights, clusters, serial, time, location, reach, latlon: as for `fit`.
        data: a frame whose columns the other arguments, and later an outcome, may name.

    Returns:
        A fit for `misfit`, the tests, `diagnose` and `treatment_effects`.

    Example:
        >>> from sklearn.model_selection import cross_val_predict
        >>> from sklearn.naive_bayes import GaussianNB
        >>> x, y = births[["mage", "medu"]], births.smoker
        >>> scores = cross_val_predict(GaussianNB(), x, y, cv=5, method="predict_proba")
        >>> round(jd.misfit(jd.from_predictions(y, scores, x, folds=5)).estimate, 2)
        0.07
    """
    sampling = {"weights": weights, "clusters": clusters, "serial": serial, "time": time}
    sampling |= {"location": location, "reach": reach, "latlon": latlon}

    def read(discrete: bool | None) -> Design:
        return make_design(None, data, y, x, discrete=discrete, **sampling)

    return fit_predictions(read, predicted, folds)

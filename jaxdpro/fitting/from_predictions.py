"""A fit with no parameters, around the predictions of any learner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdpro._errors import InputError, warn
from jaxdpro.data.design import Design, make_design
from jaxdpro.data.predictions import with_predictions
from jaxdpro.data.rows import as_table, names_columns
from jaxdpro.fitting.fitted import Recipe, fit_design
from jaxdpro.fitting.penalties import PenaltyRule
from jaxdpro.fitting.result import Fit
from jaxdpro.models.bound import bind
from jaxdpro.models.predicted import PredictedLevels, PredictedMean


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
    """`read` makes the design, and takes `make_design`'s `discrete`."""
    design = with_predictions(_design_for(read, predicted), predicted, folds)
    if design.encoder.offset:
        raise InputError("Predictions are complete as they are. Take offset(...) out.")
    if not (isinstance(design.y, np.ndarray) and design.y.ndim == 1):
        raise InputError("Predictions are of one outcome column.")
    model = PredictedLevels() if design.levels else PredictedMean()
    binding = bind(model, design.y, list(map(str, design.levels)) or ["mean"], design.levels)
    fitted = fit_design(Recipe(binding, None, None, PenaltyRule(), None), design)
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
            a number, its predicted mean.
        x: the covariates to condition on, and to balance.
        folds: if they were cross-fitted, each row's fold; or the (train, test) pairs, the
            splitter, or just the number of folds.
        weights, clusters: as for `fit`.
        data: a frame whose columns the other arguments, and later an outcome, may name.

    Returns:
        A fit for `misfit`, the tests, `diagnose` and `treatment_effects`.

    Example:
        >>> scores = 1 / (1 + np.exp(0.25 * births.medu - 1.8))
        >>> fit = jd.from_predictions(births.smoker, scores, births[["mage", "medu", "nprenatal"]])
        >>> fit.scores.shape, jd.misfit(fit).lower
        ((250, 1, 0), 0.0)
    """

    def read(discrete: bool | None) -> Design:
        return make_design(None, data, y, x, discrete=discrete, weights=weights, clusters=clusters)

    return fit_predictions(read, predicted, folds)

"""Signs that predictions are not what they are said to be."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from jaxdpro.core.moments import CLIP, standard_scores
from jaxdpro.data.design import Design
from jaxdpro.runtime.arrays import with_intercept
from jaxdpro.runtime.linalg import reduced_basis

_MOST_ROWS = 20_000
_QUADRATIC_COLUMNS = 12
_ROWS_PER_TERM = 5
# The z at which a sign is reported. It is high, so that honest predictions are seldom accused.
_CLEAR = 3.5
# Residuals this orthogonal to x, as a χ² for each column, come from a fit to these rows.
# Cross-fitting gives that too, but never the second.
_TOO_SMALL = 0.02
_NONE_AT_ALL = 1e-9
_BY_CHANCE = 1e-3
_ALL_SMOOTH = 1e-9  # the share of the predictions that x leaves, if it explains them
_HARM = (
    "Then the residuals understate the errors, and neither a p-value nor the misfit can be "
    "trusted. Use predictions for rows that the learner never saw, and `folds` if cross-fitted."
)


def _follows_the_noise(x: np.ndarray, predicted: np.ndarray, residuals: np.ndarray) -> bool:
    """Whether the part of the predictions that x hardly explains leans towards each row's outcome.

    Timid predictions lean that way too, but their smooth part then does so as much.
    """
    line = reduced_basis(with_intercept(x))
    index = standard_scores(line @ (line.T @ predicted[:, None])).clip(-CLIP, CLIP)
    columns = [*x.T, *(index ** np.arange(2, 6)).T]
    pairs = combinations_with_replacement(x.T[:_QUADRATIC_COLUMNS].clip(-CLIP, CLIP), 2)
    columns += [a * b for a, b in pairs]
    basis = reduced_basis(
        with_intercept(np.column_stack(columns[: max(len(x) // _ROWS_PER_TERM, x.shape[1])]))
    )
    smooth = basis @ (basis.T @ predicted)
    parts = np.column_stack([smooth - smooth.mean(), predicted - smooth])
    lengths = (parts**2).sum(0)
    if lengths[1] <= _ALL_SMOOTH * (predicted**2).sum():
        return False
    slopes = residuals @ parts / np.where(lengths > 0, lengths, np.inf)
    rest = residuals - residuals.mean() - parts @ slopes
    # Rows of one unusual kind may all have small residuals, so the plain variance is a floor.
    variances = np.maximum(rest**2 @ parts**2, rest.var() * lengths) / lengths.clip(lengths[1]) ** 2
    return bool(slopes[1] - max(slopes[0], 0) > _CLEAR * variances.sum() ** 0.5)


def _is_fitted_to(x: np.ndarray, residuals: np.ndarray, cross_fitted: bool) -> bool:
    from scipy.special import chdtr

    basis = reduced_basis(with_intercept(x))
    size = ((residuals @ basis) ** 2).sum() / (residuals**2).mean()
    count = basis.shape[1]
    most = _NONE_AT_ALL if cross_fitted else _TOO_SMALL
    return bool(size < most * count and chdtr(count, size) < _BY_CHANCE)


def _in_sample(design: Design, predicted: np.ndarray, observed: np.ndarray, folds: bool) -> str:
    residuals = observed - predicted
    x = standard_scores(design.x)
    some = slice(None, None, -(-design.n // _MOST_ROWS))
    if not residuals.any():
        return "they equal the outcomes"
    if _follows_the_noise(x[some], predicted[some], residuals[some]):
        return "they follow each row's own outcome more than x accounts for"
    if any(_is_fitted_to(x, residuals * w, folds) for w in (1, design.unit_weights)):
        return "their residuals are more nearly uncorrelated with x than chance allows"
    return ""


def prediction_notes(
    design: Design, values: np.ndarray, folds: int | None, fold_of: np.ndarray | None
) -> Iterator[str]:
    """Warnings about given predictions. Of a treatment's levels, the commonest is looked at."""
    predicted = values[:, 0]
    observed = design.y
    if design.levels:
        level = np.bincount(design.y).argmax()
        predicted = values[:, level]
        observed = 1.0 * (design.y == level)
    if why := _in_sample(design, predicted, observed, folds is not None):
        yield f"The predictions look as if they were made in sample: {why}. {_HARM}"
    both = standard_scores(np.column_stack([predicted, observed]))
    if both.prod(1).sum() < -_CLEAR * design.n**0.5:
        yield (
            "The predictions fall as the outcome rises. They may be those of another level, or "
            "of other rows."
        )
    if design.levels and np.isin(values, (0, 1)).all():
        yield "Every prediction is 0 or 1. Pass probabilities, as predict_proba gives, not labels."
    if fold_of is not None and (clusters := design.dependence.groups) is not None:
        pairs = np.unique(np.column_stack([clusters, fold_of]), axis=0)
        if split := int((np.bincount(pairs[:, 0]) > 1).sum()):
            yield (
                f"{split:,} cluster(s) lie in more than one fold, so their predictions are partly "
                "made in sample. Make the folds from whole clusters."
            )

"""A learner's predictions and folds, read beside a design's rows."""

import copy
import dataclasses
import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, check_count, listed
from jaxdpro.data import frames
from jaxdpro.data.design import Design, Predictions
from jaxdpro.data.treatment import match_level

# Probabilities that were stored to three decimals may miss a sum of 1 by this much, for each level.
_ROUNDING = 5e-4
_RANGE_SLACK = 1e-6  # float32's


def _columns_by_level(design: Design, labels: pd.Index, named: bool) -> tuple[list[int], list[str]]:
    """Each level's column: by its label, or else in sorted order, as scikit-learn gives them."""
    levels = list(design.levels)
    places = [match_level(level, list(labels)) for level in levels]
    if named and None not in places and not isinstance(labels, pd.RangeIndex):
        return [place for place in places if place is not None], []
    in_order = sorted(levels, key=lambda level: (isinstance(level, str), level))
    note = f"The columns of `predicted` were taken as the levels {listed(in_order)}, in that order."
    has_own_names = named and not isinstance(labels, pd.RangeIndex)
    doubtful = in_order != levels or (has_own_names and list(labels) != sorted(labels, key=str))
    return [in_order.index(level) for level in levels], [note] * doubtful


def _probabilities(
    design: Design, table: pd.DataFrame, named: bool
) -> tuple[np.ndarray, list[str]]:
    values, count = table.to_numpy(), len(design.levels)
    if values.min() < -_RANGE_SLACK or values.max() > 1 + _RANGE_SLACK:
        raise InputError(
            f"`predicted` must be probabilities of the levels of {design.outcome!r}, but runs from "
            f"{values.min():.3g} to {values.max():.3g}. Pass predict_proba's, not scores or odds."
        )
    values = values.clip(0, 1)
    if values.shape[1] == 1 and count == 2:
        places = _columns_by_level(design, pd.RangeIndex(2), False)[0]
        level = design.levels[places.index(1)]
        note = f"`predicted` was taken as the probability that {design.outcome} = {level!r}."
        return np.hstack([1 - values, values])[:, places], [note] * (places != [0, 1])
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
    places, notes = _columns_by_level(design, table.columns, named)
    return (values / sums)[:, places], notes


def _of_splits(splits: list[Any], rows: int) -> np.ndarray:
    """From (train, test) pairs of positions."""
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
    if design.clusters is None or design.n < rows:  # only the clusters are checked against folds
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


def with_predictions(design: Design, predicted: Any, folds: Any) -> Design:
    """The design with its predictions, less any rows of a frame on which they are missing."""
    table = design.rows.take(predicted, "predicted")
    keep, dropped = design.rows.complete([table])
    if not keep.all():
        design, table = design.keeping(keep, dropped), table[keep]
    numbers = np.column_stack([frames.numbers(values, name) for name, values in table.items()])
    table, notes = pd.DataFrame(numbers, table.index, table.columns), []  # type: ignore[var-annotated]
    if design.levels:
        named = design.rows.is_names(predicted) or hasattr(predicted, "columns")
        numbers, notes = _probabilities(design, table, named)
    elif numbers.shape[1] != 1:
        raise InputError(f"`predicted` must be one column of means, not {numbers.shape[1]}.")
    found = Predictions(numbers, *_folds(design, folds))
    return dataclasses.replace(design, predictions=found, notes=(*design.notes, *notes))

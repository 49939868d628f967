"""Where the misfit is: mean residuals within quantiles of one variable, or of two."""

from typing import NamedTuple

import numpy as np

from jaxdpro.inference.misfit.measure import Split

_BINS, _BINS_OF_A_PAIR = 12, 5
_FEWEST_ROWS = 10  # in a cell that is shown
_NORMAL_QUANTILE = 1.96


class Profile(NamedTuple):
    """Mean residuals on a grid with an axis for each label; NaN where there are few rows.

    Attributes:
        positions: for each axis, the variable's mean in each bin.
        margins: of pointwise 95% intervals.
    """

    labels: list[str]
    positions: list[np.ndarray]
    means: np.ndarray
    margins: np.ndarray


def profile(residuals: np.ndarray, values: np.ndarray, labels: list[str], split: Split) -> Profile:
    """Three columns are shown by their centred product."""
    if len(labels) > 2:
        values, labels = (values - values.mean(0)).prod(1, keepdims=True), [":".join(labels)]
        labels = [f"{labels[0]} (centred)"]
    count = _BINS if len(labels) == 1 else _BINS_OF_A_PAIR
    bins = [
        _bins(column, min(count, max(len(column) // (2 * _FEWEST_ROWS), 2))) for column in values.T
    ]
    shape = tuple(int(of.max()) + 1 for of in bins)
    cells, size = np.ravel_multi_index(bins, shape), int(np.prod(shape))
    totals = np.bincount(cells, split.weights, size)
    totals[np.bincount(cells, minlength=size) < _FEWEST_ROWS] = np.nan
    means = np.bincount(cells, split.weights * residuals, size) / totals
    pairs, pair_of = np.unique(split.units * size + cells, return_inverse=True)
    by_unit = np.bincount(pair_of, split.weights * (residuals - means[cells]))
    errors = np.sqrt(np.bincount(pairs % size, by_unit**2, size)) / totals
    positions = [np.bincount(of, v) / np.bincount(of) for of, v in zip(bins, values.T, strict=True)]
    return Profile(
        labels, positions, means.reshape(shape), _NORMAL_QUANTILE * errors.reshape(shape)
    )


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    """Numbered from 0, with none empty. A cut at the top is moved down, or it would split none."""
    distinct, own = np.unique(values, return_inverse=True)
    if len(distinct) <= 2 * count:
        return own
    cuts = np.quantile(values, np.arange(1, count) / count, method="inverted_cdf")
    cuts = np.minimum(cuts, values[values < values.max()].max(initial=values.min()))
    return np.unique(np.searchsorted(cuts, values), return_inverse=True)[1]

"""Measure a learnt misfit on rows that the learner never saw, and show where it lies."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxdpro._errors import InputError
from jaxdpro.data.design import Design
from jaxdpro.inference.targets import Target
from jaxdpro.runtime.arrays import pad_zeros

QUARTERS = list(range(4))
# The estimate learns from three quarters. Their errors overlap, so the bound learns from halves.
TRAINING = [list(parts) for size in (3, 2) for parts in combinations(QUARTERS, size)]
_FEWEST_UNITS = 8


class Split(NamedTuple):
    """The rows' weights, independent units, and quarters."""

    weights: np.ndarray
    units: np.ndarray
    quarter: np.ndarray

    def on(self, rows: np.ndarray | slice) -> "Split":
        return Split(*(values[rows] for values in self))

    def parts(self) -> list[np.ndarray]:
        order = np.argsort(self.units, kind="stable")
        return [order[self.quarter[order] == quarter] for quarter in QUARTERS]


def split_at_random(design: Design, seed: int) -> Split:
    count, what = design.independent_units
    if count < _FEWEST_UNITS:
        raise InputError(
            f"misfit splits the {what} in four, so it needs {_FEWEST_UNITS}, and there are {count}."
        )
    dependence = design.dependence
    return Split(
        design.unit_weights, np.asarray(dependence.units), dependence.random_ranks(seed) % 4
    )


def _ratio_and_error(
    targets: Sequence[Target], values: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> tuple[float, float]:
    """E[e·f] / √E[f²] and its standard error, on the rows that have weight.

    It is at most √E[δ²], where δ(x) = E[e | x]. f's `values` are (equations, n).
    """
    shares = weights / weights.sum()
    products = np.mean([t.residuals * f for t, f in zip(targets, values, strict=True)], 0)
    squares = (values**2).mean(0)
    size = shares @ squares
    if size == 0:
        return 0.0, 0.0
    overlap = shares @ products
    influence = shares * (products - overlap * (1 + squares / size) / 2)
    for target, f in zip(targets, values, strict=True):
        if target.through_theta is not None:
            scores, on_theta = target.through_theta
            influence += on_theta @ (shares * f @ scores) / len(targets)
        if target.profiling is not None:
            padded = pad_zeros(shares * f, len(target.profiling.weights))
            influence += target.profiling.transposed(padded[None, :, None])[: len(f), 0] / len(
                targets
            )
    return overlap / size**0.5, float(np.linalg.norm(np.bincount(units, influence)) / size**0.5)


def measure(
    targets: Sequence[Target], values: np.ndarray, split: Split, alpha: float
) -> tuple[float, float]:
    """The estimate and its lower bound, from the (equations, `TRAINING`, n) learnt values.

    The bound is the halves' mean ratio, less the margin of one half. However they depend on each
    other, a mean of errors varies no more than one of them does.
    """
    from scipy.special import stdtrit

    crossed = np.zeros_like(values[:, 0])
    ratios = []
    half_widths = []
    for place, training in enumerate(TRAINING):
        held = ~np.isin(split.quarter, training)
        if len(training) == 3:
            crossed[:, held] = values[:, place, held]
            continue
        ratio, error = _ratio_and_error(
            targets, values[:, place], split.weights * held, split.units
        )
        count = np.count_nonzero(np.bincount(split.units, held * split.weights))
        ratios.append(ratio)
        if error:  # a half that learnt nothing has no margin to show
            half_widths.append(stdtrit(count - 1, 1 - alpha) * error * (count / (count - 1)) ** 0.5)
    lower = max(float(np.mean(ratios) - np.mean(half_widths or 0)), 0.0)
    return max(float(_ratio_and_error(targets, crossed, *split[:2])[0]), lower), lower


_BINS = 12
_BINS_OF_A_PAIR = 5
_FEWEST_ROWS = 10  # in a cell that is shown
_NORMAL_QUANTILE = 1.96


class Profile(NamedTuple):
    """Mean residuals on a grid with an axis for each label; NaN where there are few rows.

    Attributes:
        positions: for each axis, the variable's mean in each bin.
        half_widths: of pointwise 95% intervals.
    """

    labels: list[str]
    positions: list[np.ndarray]
    means: np.ndarray
    half_widths: np.ndarray


def profile(residuals: np.ndarray, values: np.ndarray, labels: list[str], split: Split) -> Profile:
    """Three columns are shown by their centred product."""
    if len(labels) > 2:
        values = (values - values.mean(0)).prod(1, keepdims=True)
        labels = [":".join(labels)]
        labels = [f"{labels[0]} (centred)"]
    count = _BINS if len(labels) == 1 else _BINS_OF_A_PAIR
    bins = [
        _bins(column, min(count, max(len(column) // (2 * _FEWEST_ROWS), 2))) for column in values.T
    ]
    shape = tuple(int(of.max()) + 1 for of in bins)
    cells = np.ravel_multi_index(bins, shape)
    size = int(np.prod(shape))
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

"""E[e·f] / √E[f²] on rows that f never saw. It is at most √E[δ²], where δ(x) = E[e | x]."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxdpro._errors import InputError
from jaxdpro.inference.misfit.targets import Target

QUARTERS = list(range(4))
# The estimate learns from three quarters. Their errors overlap, so the bound learns from halves.
TRAINING = [list(parts) for size in (3, 2) for parts in combinations(QUARTERS, size)]
_FEWEST_UNITS = 8


class Split(NamedTuple):
    """The rows' weights, independent units, and quarters."""

    weights: np.ndarray
    units: np.ndarray
    quarter: np.ndarray

    def parts(self) -> list[np.ndarray]:
        order = np.argsort(self.units, kind="stable")
        return [order[self.quarter[order] == quarter] for quarter in QUARTERS]


def split_at_random(weights: np.ndarray, clusters: np.ndarray | None, seed: int) -> Split:
    units = np.arange(len(weights)) if clusters is None else clusters
    if (count := int(units.max()) + 1) < _FEWEST_UNITS:
        what = "rows" if clusters is None else "clusters"
        raise InputError(
            f"misfit splits the {what} in four, so it needs {_FEWEST_UNITS}, and there are {count}."
        )
    return Split(weights, units, np.random.default_rng(seed).permutation(count)[units] % 4)


def _ratio_and_error(
    targets: Sequence[Target], values: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> tuple[float, float]:
    """For f's `values` (equations, n), on the rows that have weight."""
    shares = weights / weights.sum()
    products = np.mean([t.residuals * f for t, f in zip(targets, values, strict=True)], 0)
    squares = (values**2).mean(0)
    if (size := shares @ squares) == 0:
        return 0.0, 0.0
    overlap = shares @ products
    influence = shares * (products - overlap * (1 + squares / size) / 2)
    for target, f in zip(targets, values, strict=True):
        if target.through_theta is not None:
            scores, on_theta = target.through_theta
            influence += on_theta @ (shares * f @ scores) / len(targets)
    return overlap / size**0.5, float(np.linalg.norm(np.bincount(units, influence)) / size**0.5)


def measure(
    targets: Sequence[Target], values: np.ndarray, split: Split, alpha: float
) -> tuple[float, float]:
    """The estimate and its lower bound, from the (equations, `TRAINING`, n) learnt values.

    The bound is the halves' mean ratio, less the margin of one half. However they depend on each
    other, a mean of errors varies no more than one of them does.
    """
    from scipy.special import stdtrit

    crossed, ratios, margins = np.zeros_like(values[:, 0]), [], []
    for place, training in enumerate(TRAINING):
        held = ~np.isin(split.quarter, training)
        if len(training) == 3:
            crossed[:, held] = values[:, place, held]
            continue
        ratio, error = _ratio_and_error(
            targets, values[:, place], split.weights * held, split.units
        )
        count = np.count_nonzero(np.bincount(split.units, held))
        ratios.append(ratio)
        if error:  # a half that learnt nothing has no margin to show
            margins.append(stdtrit(count - 1, 1 - alpha) * error * (count / (count - 1)) ** 0.5)
    lower = max(float(np.mean(ratios) - np.mean(margins or 0)), 0.0)
    return max(float(_ratio_and_error(targets, crossed, *split[:2])[0]), lower), lower

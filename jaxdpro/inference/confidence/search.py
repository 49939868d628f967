"""Which values to test when there is no grid, and the intervals that some trials imply."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.confidence.inversion import Trial
from jaxdpro.models.pytrees import flatten
from jaxdpro.runtime.arrays import ratio
from jaxdpro.runtime.linalg import column_norms, orthonormal_basis

Interval = tuple[float, float]

# The first values lie so many standard errors from the estimate, or steps from the centre.
_ERRORS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 12, 30])
_STEPS = np.tan(np.pi / 24 * np.arange(1, 11))
# Further ones are added in turn. At the last, a linear model has met its limit.
_FURTHER = (8, 30, 300, 1e5)
# Residuals grow linearly if they keep pace with the distance from the centre within this factor.
_LINEAR = 1.3
# Residuals that rest on fewer rows than this, and on under half of the estimate's, can be neither
# rejected nor believed: an exponential mean then follows its few largest rows.
_FEW_EVENTS = 20
# An end is found once the statistic's root is this close to its critical value's, in shares of it.
_AT_THE_END = 1e-3
# A dip in the statistic is followed until its sides rise by less than this share of its excess.
_FLAT_DIP = 0.2
_MOST_ROUNDS = 16
# The other parameters' scores leave less than this share of a score that they span.
_SPANNED = 1e-7


class Scale(NamedTuple):
    """The value at which the residuals are smallest, and the step that moves them by their size.

    Unlike the estimate and its standard error, neither runs off as the instruments weaken.
    """

    centre: float
    step: float


def scale_of(fitted: Fitted, place: int) -> Scale:
    estimate = float(flatten(fitted.estimate.theta)[place])
    roots = np.sqrt(fitted.sampling.row_weights)[:, None]
    residuals, scores = fitted.estimate.equations[:2]
    roots = roots / column_norms(roots * residuals)
    residuals = np.ravel(roots * residuals)
    scores = np.reshape(roots[..., None] * scores, (len(residuals), -1))
    others = orthonormal_basis(np.delete(scores, place, 1))
    own = scores[:, place] - others @ (others.T @ scores[:, place])
    if np.linalg.norm(own) <= _SPANNED * np.linalg.norm(scores[:, place]):
        return Scale(estimate, abs(estimate) or 1.0)
    move = own @ residuals / (own @ own)
    step = np.linalg.norm(residuals - move * own) / np.linalg.norm(own)
    return Scale(estimate - float(move), float(step))


def _first_values(estimate: float, error: float, scale: Scale, initial: float) -> np.ndarray:
    """Values around the estimate, around the centre, and on the way to the model's own start."""
    errors = _ERRORS[_ERRORS * error < scale.step] * error
    near = [estimate + errors, estimate - errors, np.linspace(estimate, initial, 5)]
    far = [scale.centre + side * scale.step * _STEPS for side in (-1, 0, 1)]
    return np.concatenate([*near, *far])


def _grows_linearly(inner: Trial, outer: Trial, scale: Scale) -> bool:
    """Only then can the statistic fall again far out, to that of a test of the first stage."""
    reaches = [np.hypot(scale.step, trial.value - scale.centre) for trial in (inner, outer)]
    paces = np.array([inner.size, outer.size]) / reaches
    return bool(paces.max() < _LINEAR * paces.min())


def _crossing(inside: Trial, outside: Trial) -> float:
    """The share of the way to a rejected neighbour at which the set ends."""
    share = ratio(np.array(-inside.excess), np.array(outside.excess - inside.excess))
    return 1.0 if inside.reason else float(np.clip(np.nan_to_num(share), 0, 1))


def _to_refine(trials: Sequence[Trial]) -> Iterator[float]:
    """A value near each end that is not yet found, and on both sides of each rejected dip."""
    for pair in itertools.pairwise(trials):
        inside, outside = sorted(pair, key=lambda trial: trial.rejected)
        is_settled = inside.reason or min(outside.excess, abs(inside.excess)) <= _AT_THE_END
        if outside.rejected and not inside.rejected and not is_settled:
            share = np.clip(_crossing(inside, outside), 0.05, 0.95)
            yield inside.value + share * (outside.value - inside.value)
    for before, dip, after in zip(trials, trials[1:], trials[2:], strict=False):
        rises = np.array([before.excess, after.excess]) - dip.excess
        if dip.rejected and rises.min() >= 0 and rises.max() > _FLAT_DIP * dip.excess:
            yield from ((dip.value + side.value) / 2 for side in (before, after))


class Tried(NamedTuple):
    """The trials in order, and any that stopped the search beyond a stretch of rejected values."""

    trials: list[Trial]
    stops: list[Trial]


def search(
    test: Callable[[np.ndarray], list[Trial]], fitted: Fitted, place: int, error: float
) -> Tried:
    """Go outwards as far as the set may reach, and then close in on its ends."""
    estimate = float(flatten(fitted.estimate.theta)[place])
    scale = scale_of(fitted, place)
    initial = float(flatten(fitted.model.init)[place])
    trials = test(np.unique(_first_values(estimate, error, scale, initial)))
    at_estimate = next(trial for trial in trials if trial.value == estimate)

    def is_sound(trial: Trial) -> bool:
        return not trial.reason and trial.events >= min(_FEW_EVENTS, at_estimate.events / 2)

    def with_more(values: Sequence[float]) -> list[Trial]:
        new = np.setdiff1d(values, [trial.value for trial in trials])
        return sorted([*trials, *(test(new) if len(new) else [])])

    def goes_on(inner: Trial, end: Trial) -> bool:
        """Whether the set may reach, or start again, beyond the outermost trial."""
        return _grows_linearly(inner, end, scale) if end.rejected else is_sound(end)

    for steps in _FURTHER:
        outermost = {-1: (trials[1], trials[0]), 1: (trials[-2], trials[-1])}
        sides = [side for side, pair in outermost.items() if goes_on(*pair)]
        trials = with_more([scale.centre + side * scale.step * steps for side in sides])
    stops: list[Trial] = []
    for _ in range(2):  # on the upper side, and then on the lower
        is_held = [one is at_estimate or (is_sound(one) and not one.rejected) for one in trials]
        for k in range(np.flatnonzero(is_held)[-1] + 1, len(trials)):
            if trials[k - 1].rejected and not trials[k].rejected:
                stops.insert(0, trials[k])
                trials = trials[:k]
                break
        trials.reverse()
    for _ in range(_MOST_ROUNDS):
        trials = with_more(list(_to_refine(trials)))
    return Tried(trials, stops)


def intervals_of(trials: Sequence[Trial], ends: Interval) -> list[Interval]:
    """The stretches that are not rejected. One that has the first or last trial gets the `ends`."""
    bounds = [] if trials[0].rejected else [ends[0]]
    for pair in itertools.pairwise(trials):
        inside, outside = sorted(pair, key=lambda trial: trial.rejected)
        if outside.rejected and not inside.rejected:
            last = np.nextafter(outside.value, inside.value)  # a rejected value stays outside
            bounds.append(
                float(np.interp(_crossing(inside, outside), [0, 1], [inside.value, last]))
            )
    bounds += [] if trials[-1].rejected else [ends[1]]
    return list(zip(bounds[::2], bounds[1::2], strict=True))

"""How a design's columns change with one of the user's variables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.encoding import Encoder, levels_of

# A formula's transforms are NumPy, so their slope is a central difference. A step of this share of
# the variable's size balances rounding against curvature, and leaves about ten digits.
_STEP = 1e-5
# Near zero the step shrinks with the value, for log(v), down to this share of the spread.
_SMALLEST_SIZE = 1e-3
# Halving the step doubles the difference quotient at a jump, and hardly moves it elsewhere.
_JUMP = 1.5
# A number that enters by steps alone is taken as a factor if it has no more values than this.
_MOST_LEVELS = 20


class Slope(NamedTuple):
    """∂x/∂v on every row. It is None if v only makes x jump."""

    name: str
    direction: np.ndarray | None
    note: str | None = None


class Contrast(NamedTuple):
    """x with every row set to one level of a factor, and to its base."""

    name: str
    at_level: np.ndarray
    at_base: np.ndarray


def _matrix_with(
    encoder: Encoder, place: int, values: Any, rows: slice = slice(None)
) -> np.ndarray:
    changed = encoder.variables.iloc[rows].copy(deep=False)
    changed.isetitem(place, values)
    return encoder.matrix(changed)


def _contrasts(encoder: Encoder, place: int, levels: list[Any]) -> Iterator[Contrast]:
    values = encoder.variables.iloc[:, place]

    def at(level: Any, rows: slice = slice(None)) -> np.ndarray:
        column = pd.Series([level] * len(values.iloc[rows]), dtype=values.dtype)
        return _matrix_with(encoder, place, column.array, rows)

    # Under treatment coding the base is the level that has no dummy.
    base = min(levels, key=lambda level: np.count_nonzero(at(level, slice(8))))
    at_base = at(base)
    for level in levels:
        if level != base:
            plain = values.dtype == bool and level
            name = values.name if plain else f"{values.name}[T.{frames.plain_label(level)}]"
            yield Contrast(str(name), at(level), at_base)


def _range(values: np.ndarray) -> tuple[float, float]:
    return np.nanmin(values), np.nanmax(values)


def _quotient(encoder: Encoder, place: int, values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Within the variable's range, outside which a spline is not defined."""
    up, down = (np.clip(values + move, *_range(values)) for move in (step, -step))
    change = _matrix_with(encoder, place, up) - _matrix_with(encoder, place, down)
    return np.nan_to_num(change / (up - down)[:, None])  # a value that is filled in has no slope


def _slope(encoder: Encoder, place: int) -> Slope:
    name = str(encoder.variables.columns[place])
    values = encoder.variables.iloc[:, place].to_numpy(float)
    if not (spread := np.nanstd(values)):
        return Slope(name, None, f"{name!r} does not vary, so it has no marginal effect.")
    step = _STEP * np.clip(np.abs(values), _SMALLEST_SIZE * spread, spread)
    slope, finer = (_quotient(encoder, place, values, size) for size in (step, step / 2))
    jumps = np.abs(finer) > _JUMP * np.abs(slope) + _STEP * np.abs(slope).max(0)
    slope = np.where(jumps, 0, slope)
    ends = [_matrix_with(encoder, place, 0 * values + end) for end in _range(values)]
    steps = ((ends[0] != encoder.x) | (ends[1] != encoder.x)).any(0) & ~slope.any(0)
    if not steps.any():
        return Slope(name, slope)
    note = (
        f"The marginal effect of {name!r} is a slope, and leaves out its steps in "
        f"{listed(np.array(encoder.columns)[steps].tolist())}. Make those columns of their own."
    )
    return Slope(name, slope if slope.any() else None, note)


def changes(encoder: Encoder) -> Iterator[Slope | Contrast]:
    """A slope for each number, and a contrast for each level of a factor but its base."""
    encoder.refuse_unless_repeatable()
    for place, (_, values) in enumerate(encoder.variables.items()):
        levels = levels_of(values)
        if levels is None:
            try:
                slope = _slope(encoder, place)
            except InputError:  # a nudged value is no level of C(variable); other causes recur
                slope = None
            distinct = np.unique(values.dropna()).tolist()
            if slope and (slope.direction is not None or not 1 < len(distinct) <= _MOST_LEVELS):
                yield slope
                continue
            levels = distinct
        yield from _contrasts(encoder, place, levels)

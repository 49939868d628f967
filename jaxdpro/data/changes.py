"""How a design's columns change with one of the user's variables."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.encoding import Encoder, levels_of
from jaxdpro.data.frames import is_single

# A formula's transforms are NumPy, so their slope is a central difference. A step of this share of
# the variable's size balances rounding against curvature, and leaves about ten digits.
_STEP = 1e-5
# Near zero the step shrinks with the value, for log(v), down to this share of the spread.
_SMALLEST_SIZE = 1e-3
# Where a quotient has not settled, the step is cut by this factor, up to so many times.
_CUT = 8
_MOST_CUTS = 4
# Two quotients agree within this share of their size, or this share of a typical one.
_SETTLED = 1e-3
_NEGLIGIBLE = 1e-5
# At a jump, the change keeps this share of its size when the step is cut.
_JUMP = 0.99
# A number that enters by steps alone is taken as a factor if it has no more values than this.
_MOST_LEVELS = 20


class Slope(NamedTuple):
    """∂x/∂v on every row. It is None if there is no such slope, and the note then says why.

    Here and in a `Contrast`, `moved` has the columns of the variable itself that change.
    """

    name: str
    direction: np.ndarray | None
    note: str | None = None
    only_steps: bool = False
    moved: np.ndarray | None = None


class Contrast(NamedTuple):
    """x with every row set to one level of a factor, and to its base."""

    name: str
    at_level: np.ndarray
    at_base: np.ndarray
    moved: np.ndarray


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
            dummies = np.column_stack([values.isin([own]) for own in (level, base)])
            yield Contrast(str(name), at(level), at_base, 1.0 * dummies)


def _range(values: np.ndarray) -> tuple[float, float]:
    return np.nanmin(values), np.nanmax(values)


def _quotient(encoder: Encoder, place: int, values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A central difference of x in a variable, within its range, where a spline is defined."""
    up, down = (np.clip(values + move, *_range(values)) for move in (step, -step))
    change = _matrix_with(encoder, place, up) - _matrix_with(encoder, place, down)
    return np.nan_to_num(change / (up - down)[:, None])  # a value that is filled in has no slope


def _derivative(encoder: Encoder, place: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∂x/∂v, which is infinite where no step is small enough and 0 at a jump; and the jumps."""
    spread = np.nanstd(values)
    step = _STEP * np.clip(np.abs(values), _SMALLEST_SIZE * spread, spread)
    slope = _quotient(encoder, place, values, step)
    negligible = _NEGLIGIBLE * np.ptp(encoder.x, axis=0) / spread
    unsettled = np.ones(slope.shape, bool)
    for cut in range(1, _MOST_CUTS + 1):
        finer = _quotient(encoder, place, values, step / _CUT**cut)
        coarser = slope
        unsettled &= np.abs(finer - coarser) > _SETTLED * np.abs(coarser) + negligible
        slope = np.where(unsettled, finer, coarser)
        if not unsettled.any():
            break
    jumps = unsettled & (np.abs(slope) > _JUMP * _CUT * np.abs(coarser))
    is_infinite = unsettled & (np.abs(slope) > np.abs(coarser))
    return np.select([jumps, is_infinite], [0, np.inf], slope), jumps


def _slope(encoder: Encoder, place: int) -> Slope:
    name = str(encoder.variables.columns[place])
    columns = np.array(encoder.columns)
    values = encoder.variables.iloc[:, place].to_numpy(float)
    if not np.nanstd(values):
        return Slope(name, None, f"{name!r} does not vary, so it has no marginal effect.")
    slope, jumps = _derivative(encoder, place, values)
    if (infinite := np.isinf(slope)).any():
        at = values[infinite.any(1)]
        note = (
            f"{name!r} has no average marginal effect: the slope of "
            f"{listed(columns[infinite.any(0)].tolist())} is infinite on "
            f"{len(at):,} row(s), such as where it is {at[0]:g}. "
            "Compare predictions at two of its values instead."
        )
        return Slope(name, None, note)
    here, *ends = (
        _matrix_with(encoder, place, at)
        for at in (values, *(0 * values + end for end in _range(values)))
    )
    steps = ((ends[0] != here) | (ends[1] != here)).any(0) & ~slope.any(0) | jumps.any(0)
    if not steps.any():
        return Slope(name, slope)
    note = (
        f"The marginal effect of {name!r} is a slope, and leaves out its steps in "
        f"{listed(columns[steps].tolist())}. Make those columns of their own."
    )
    return Slope(name, slope if slope.any() else None, note, not slope.any())


def changes(encoder: Encoder) -> Iterator[Slope | Contrast]:
    """A slope for each number, and a contrast for each level of a factor but its base."""
    encoder.refuse_unless_repeatable()
    singles = [name for name, values in encoder.variables.items() if is_single(values)]
    if singles:  # another library computed in float32, which a small step would drown in
        variables = encoder.variables.astype(dict.fromkeys(singles, float))
        encoder = dataclasses.replace(encoder, variables=variables)
    for place, (name, values) in enumerate(encoder.variables.items()):
        if name in encoder.only_instruments:
            continue
        levels = levels_of(values)
        if levels is None:
            try:
                slope = _slope(encoder, place)
            except InputError:  # a nudged value is no level of C(variable); other causes recur
                slope = None
            distinct = np.unique(values.dropna()).tolist()
            if slope and not (slope.only_steps and len(distinct) <= _MOST_LEVELS):
                yield slope._replace(moved=np.nan_to_num(values.to_numpy(float))[:, None])
                continue
            levels = distinct
        yield from _contrasts(encoder, place, levels)

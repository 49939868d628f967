"""The levels of a factor that have no column of their own, whichever library coded it."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdpro.data import frames
from jaxdpro.data.encoding import Encoder

# A factor's column as formulaic and patsy name it, such as region[T.north] or C(dose, Poly).Linear.
_CODED = re.compile(r"(?P<factor>[^(\[:]+(?:\((?:(?!\):).)*?\))?)(?:\[(?:(?!\]:).)*\]|\.\w+)")


class _Factor(NamedTuple):
    """`cells` numbers each row's level from 0, and `place` is that of its first column."""

    name: str
    cells: np.ndarray
    place: int


def _by_name(encoder: Encoder) -> Iterator[_Factor]:
    """The factors that a formula has coded, by any contrasts."""
    places = defaultdict(list)
    for place, column in enumerate(encoder.columns):
        if coded := _CODED.fullmatch(column):
            places[coded["factor"]].append(place)
    for name, own in places.items():
        cells = pd.DataFrame(encoder.x[:, own]).groupby(list(range(len(own)))).ngroup().to_numpy()
        if cells.max() == len(own):  # a spline has far more distinct rows than columns
            yield _Factor(name, cells, own[0])


def _by_value(encoder: Encoder, dummies: dict[bytes, int]) -> Iterator[_Factor]:
    """The categorical variables that have a dummy for all levels but one, as from a Pipeline."""
    for name, values in encoder.variables.select_dtypes("category").items():
        cells, levels = pd.factorize(values, use_na_sentinel=False)
        if 1 < len(levels) <= len(dummies) + 1:
            places = [dummies.get((cells == cell).tobytes()) for cell in range(len(levels))]
            if places.count(None) == 1:
                yield _Factor(str(name), cells, min(at for at in places if at is not None))


def _labels(cells: np.ndarray, variables: pd.DataFrame) -> list[str] | None:
    """Each cell's value of a variable that divides the rows in just that way, if there is one."""
    firsts = np.unique(cells, return_index=True)[1]
    for _, values in variables.items():
        codes, found = pd.factorize(values)
        if len(found) == len(firsts) and np.array_equal(codes[firsts][cells], codes):
            return [str(frames.plain_label(label)) for label in values.iloc[firsts]]
    return None


def with_base_levels(encoder: Encoder) -> tuple[np.ndarray, list[str]]:
    """x and its names, with a dummy for each level that lacks one, before its factor's columns.

    A factor of two levels gains none, since that would only mirror the other.
    """
    x, names = encoder.x, np.array(encoder.columns, object)
    is_dummy = ((x == 0) | (x == 1)).all(0)
    dummies = {(x[:, j] == 1).tobytes(): int(j) for j in np.flatnonzero(is_dummy)}
    places, added, columns = [], [], []
    for name, cells, place in [*_by_name(encoder), *_by_value(encoder, dummies)]:
        if cells.max() < 2:
            continue
        labels = _labels(cells, encoder.variables)
        lacking = [cell for cell in np.unique(cells) if (cells == cell).tobytes() not in dummies]
        for cell in lacking:
            unnamed = "base" if len(lacking) == 1 else f"level {cell + 1}"
            places.append(place)
            added.append(f"{name}[{labels[cell] if labels else unnamed}]")
            columns.append(cells == cell)
            dummies[columns[-1].tobytes()] = place
    if not places:
        return x, encoder.columns
    return np.insert(x, places, np.column_stack(columns), 1), np.insert(
        names, places, added
    ).tolist()

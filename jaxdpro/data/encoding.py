"""From the user's variables to a model's columns, for new rows as for the fitted ones."""

import dataclasses
import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.frames import as_pandas
from jaxdpro.data.rows import names_columns
from jaxdpro.models.pytrees import Layout, is_list

# A row encoded alone may differ from itself among the others by this much of a column's size.
# It allows for a transformer that works in float32.
_SAME_ROW = 1e-5


def dummy_matrix(table: pd.DataFrame) -> np.ndarray:
    """Numbers as they are; categoricals as dummies for every level but the first."""
    blocks = [np.empty((len(table), 0))]
    for _, values in table.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            later = np.arange(1, len(values.cat.categories))
            blocks.append(values.cat.codes.to_numpy()[:, None] == later)
        else:
            blocks.append(np.asarray(values, float)[:, None])
    return np.hstack(blocks, dtype=float)


def levels_of(values: pd.Series) -> list[Any] | None:
    """A tidied variable's levels, or None if it is a number."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(values.cat.categories)
    return [False, True] if pd.api.types.is_bool_dtype(values) else None


def tidied_with_gaps(values: pd.Series, name: object, *, factor: bool) -> pd.Series:
    """`frames.tidy`, with rows numbered from 0, and any missing value left as it is."""
    present = values.notna().to_numpy()
    known = values if present.all() else values[present]
    # Units that are never treated often have an infinite period, which is a level like any other.
    frames.refuse_missing(known[~known.isin([np.inf, -np.inf])] if factor else known, name)
    tidied = frames.tidy(known, name, factor=factor)
    if present.all():
        return tidied.reset_index(drop=True)
    tidied = tidied.astype(float) if tidied.dtype == bool else tidied
    return tidied.set_axis(np.flatnonzero(present)).reindex(pd.RangeIndex(len(values)))


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    """How a design's x was made.

    Attributes:
        variables: the tidied inputs, for the rows in use.
        transform: from a frame like `variables` to x. What it learnt from the data, such as knots
            and levels, is fixed.
        x: what it gave for `variables`.
        columns: the names of x's columns.
        named: whether the variables' names are the user's own.
        layout: of x, if it was given as a pytree.
        factors: the dummy columns of each plain factor.
        sources: the variables that each column of a formula is made from.
        intercept: false if a formula has taken it out.
        offset: whether x's last column is an offset.
        may_be_missing: the variables whose missing values `transform` fills.
        runs_users_code: whether `transform` does, and so could change after the fit.
        in_code: the variables that `transform` runs code on. None stands for all of them.
        stored: each variable's dtype in the user's data, where tidying may have changed it.
        constant: where another library's matrix had its column of ones.
        has_second_part: whether columns that were not in that matrix follow it, before any offset.
        offset_parts: where the last variable is another library's offset, the user's columns that
            are known to add up to it, each with whether it is an exposure.
        endogenous, excluded: the places of the columns on the two sides of a first stage.
        shifts: for each variable that is a lag or the like, what adds it to a frame.
        curves: the places of the penalised columns of each term that has a spline.
    """

    variables: pd.DataFrame
    transform: Callable[[pd.DataFrame], np.ndarray]
    x: np.ndarray
    columns: list[str]
    named: bool = True
    layout: Layout | None = None
    factors: Mapping[str, list[int]] = dataclasses.field(default_factory=dict)
    sources: Mapping[str, frozenset[str]] = dataclasses.field(default_factory=dict)
    intercept: bool = True
    offset: bool = False
    may_be_missing: frozenset[str] = frozenset()
    runs_users_code: bool = False
    notes: tuple[str, ...] = ()
    in_code: frozenset[str] | None = None
    stored: tuple[Any, ...] = ()
    constant: int | None = None
    offset_parts: tuple[tuple[str, bool], ...] | None = None
    endogenous: tuple[int, ...] = ()
    excluded: tuple[int, ...] = ()
    shifts: Mapping[str, Callable[[pd.DataFrame], pd.DataFrame]] | None = None
    has_second_part: bool = False
    curves: Mapping[str, tuple[int, ...]] | None = None

    @property
    def curved(self) -> tuple[int, ...]:
        """The places of all the splines' penalised columns."""
        return tuple(place for places in (self.curves or {}).values() for place in places)

    @property
    def smoothed(self) -> set[str]:
        """The columns that are made from one variable, which has a spline of its own."""
        variables = {self.sources[self.columns[place]] for place in self.curved}
        return {name for name, of in self.sources.items() if len(of) == 1 and of in variables}

    @property
    def only_instruments(self) -> list[str]:
        """The variables that excluded instruments are made from, and no other column."""
        others = (name for j, name in enumerate(self.columns) if j not in self.excluded)
        needed = frozenset[str]().union(*(self.sources.get(name, ()) for name in others))
        own = (self.sources.get(self.columns[j], frozenset()) for j in self.excluded)
        return sorted(frozenset[str]().union(*own) - needed)

    def keeping(self, keep: np.ndarray) -> "Encoder":
        return dataclasses.replace(self, variables=self.variables.iloc[keep], x=self.x[keep])

    def encode(self, variables: pd.DataFrame) -> np.ndarray:
        """x for the tidied variables of new rows, none of which may depend on another."""
        x = self.matrix(variables)
        frames.refuse_not_finite(x, self.columns, variables.index)
        rows = self._telling_rows
        if rows:
            together = self.matrix(pd.concat([self.variables.iloc[rows], variables]))
            self._refuse_dependent(self._differing(together, np.vstack([self.x[rows], x])))
        return x

    def matrix(self, variables: pd.DataFrame) -> np.ndarray:
        """x for tidied variables."""
        return self.transform(variables.reset_index(drop=True))

    def _differing(self, x: np.ndarray, expected: np.ndarray) -> np.ndarray:
        sizes = np.maximum(self._sizes, np.abs(expected))
        return ~(np.abs(x - expected) <= _SAME_ROW * sizes).all(0)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return np.abs(self.x).max(0)

    def _named(self, columns: np.ndarray) -> str:
        return listed(np.array(self.columns)[columns].tolist())

    def refuse_unless_repeatable(self) -> None:
        """Raise unless other rows can go through `matrix` or `encode`."""
        if self.runs_users_code:
            changed = self._differing(self.matrix(self.variables), self.x)
            if changed.any():
                raise InputError(
                    f"The column(s) {self._named(changed)} no longer come out as they did in the "
                    "fit. A function of yours reads a variable that has changed since. Fit the "
                    "model again."
                )
        self._refuse_dependent(self._dependent_columns)

    def _refuse_dependent(self, columns: np.ndarray) -> None:
        if columns.any():
            raise InputError(
                f"The column(s) {self._named(columns)} depend on all rows together, so they cannot "
                "be made for other rows. Use center(), scale() or fixed numbers in the formula, or "
                "compute them beforehand."
            )

    @functools.cached_property
    def _telling_rows(self) -> list[int]:
        """The fitted rows on which a dependence on other rows would show, if there can be any."""
        if self.transform is dummy_matrix or self.in_code == frozenset():
            return []
        rows = {0, len(self.x) // 2, len(self.x) - 1}
        for name, values in self.variables.items():
            if self.in_code is None or name in self.in_code:
                rows.update(_extremes(values))
        return sorted(rows)

    @functools.cached_property
    def _dependent_columns(self) -> np.ndarray:
        """Such as age.rank(): a fitted row gets other values when it is alone."""
        differs = np.zeros(len(self.columns), bool)
        for row in self._telling_rows:
            try:
                differs |= self._differing(self.matrix(self.variables.iloc[[row]]), self.x[[row]])
            except InputError:  # as pd.cut(age, 3) finds other bins, and so other levels
                self.matrix(self.variables)  # any other cause recurs
                dummies = [place for places in self.factors.values() for place in places]
                return np.isin(range(len(differs)), dummies) | (not dummies)
        return differs


def _extremes(values: pd.Series) -> Iterator[int]:
    """The places of a variable's least and greatest values, and of its first missing one."""
    codes = pd.factorize(values, sort=True)[0]  # -1 where it is missing
    yield from (int(codes.argmax()), int(codes.argmin()), int((codes == 0).argmax()))


def pytree_encoder(table: pd.DataFrame, layout: Layout) -> Encoder:
    """An encoder for a pytree's leaves. They reach the model as they are, so none is a factor."""
    numbers = {j: frames.numbers(values, name) for j, (name, values) in enumerate(table.items())}
    encoder = table_encoder(pd.DataFrame(numbers).set_axis(table.columns, axis=1))
    return dataclasses.replace(encoder, layout=layout)


def table_encoder(table: pd.DataFrame, named: bool = True) -> Encoder:
    """An encoder for columns that are given as they are, with no formula."""
    frames.refuse_many_columns(table.shape[1])
    tidied = []
    names = []
    notes = []
    for name, values in table.items():
        frames.refuse_missing(values, name)
        tidied.append(frames.tidy(values, name))
        notes += frames.reading_notes(values, tidied[-1], name)
        if isinstance(tidied[-1].dtype, pd.CategoricalDtype):
            levels = tidied[-1].cat.categories
            frames.refuse_many_levels(len(levels), name)
            names += [f"{name}[T.{level}]" for level in levels[1:]]
            frames.refuse_many_columns(len(names))
        else:
            names.append(str(name))
    variables = pd.DataFrame({j: v.array for j, v in enumerate(tidied)}, pd.RangeIndex(len(table)))
    tidied.clear()
    x = dummy_matrix(variables)
    if all(dtype.kind == "f" for dtype in variables.dtypes):
        variables = pd.DataFrame(x, copy=False)  # one copy serves both
    variables = variables.set_axis(table.columns, axis=1)
    stored = tuple(table.dtypes)
    return Encoder(variables, dummy_matrix, x, names, named, notes=tuple(notes), stored=stored)


def flat_table(x: PyTree, take: Callable[[Any, str], pd.DataFrame]) -> tuple[pd.DataFrame, Layout]:
    """All leaves side by side. `take(leaf, name)` reads the rows of a vector or a matrix."""
    leaves, structure = jax.tree_util.tree_flatten_with_path(x, is_list)
    if not leaves:
        raise InputError("`x` holds no covariates.")
    tables = []
    shapes = []
    for path, leaf in leaves:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        leaf = as_pandas(leaf)
        if names_columns(leaf) or isinstance(leaf, pd.DataFrame):
            tables.append(take(leaf, name))
            shapes.append(() if isinstance(leaf, str) else tables[-1].shape[1:])
            continue
        shapes.append(np.shape(leaf)[1:])
        table = take(np.reshape(leaf, (len(leaf), -1)) if len(shapes[-1]) > 1 else leaf, name)
        places = (list(place) for place in np.ndindex(shapes[-1]))
        tables.append(table.set_axis([f"{name}{place or ''}" for place in places], axis=1))
    return pd.concat(tables, axis=1), Layout(structure, tuple(shapes))


# A factor's column as formulaic and patsy name it, such as region[T.north] or C(dose, Poly).Linear.
_CODED = re.compile(r"(?P<factor>[^(\[:]+(?:\((?:(?!\):).)*?\))?)(?:\[(?:(?!\]:).)*\]|\.\w+)")


class _Factor(NamedTuple):
    """A coded factor: each row's level from 0 in `cells`, and its first column's `place`."""

    name: str
    cells: np.ndarray
    place: int


def _by_name(encoder: Encoder) -> Iterator[_Factor]:
    """The factors that a formula has coded, by any contrasts."""
    places = defaultdict(list)
    for place, column in enumerate(encoder.columns):
        coded = _CODED.fullmatch(column)
        if coded:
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
    x = encoder.x
    names = np.array(encoder.columns, object)
    is_dummy = ((x == 0) | (x == 1)).all(0)
    dummies = {(x[:, j] == 1).tobytes(): int(j) for j in np.flatnonzero(is_dummy)}
    places = []
    added = []
    columns = []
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

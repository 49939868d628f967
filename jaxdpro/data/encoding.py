"""From the user's variables to a model's columns, for new rows as for the fitted ones."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.pytrees import flat_table
from jaxdpro.data.rows import as_table, rows_of
from jaxdpro.models.covariates import Layout, is_list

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
    frames.refuse_missing(values[present], name)
    tidied = frames.tidy(values[present], name, factor=factor)
    tidied = tidied if present.all() or tidied.dtype != bool else tidied.astype(float)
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

    def keeping(self, keep: np.ndarray) -> "Encoder":
        return dataclasses.replace(self, variables=self.variables[keep], x=self.x[keep])

    def encode(self, data: Any) -> tuple[np.ndarray, np.ndarray]:
        """x for the complete rows of a new frame or array, and which rows those are."""
        self.refuse_unless_repeatable()
        table = self._variables_in(data)
        optional = self.variables.columns.isin(self.may_be_missing)
        complete = (table.notna().to_numpy() | optional).all(axis=1)
        if not complete.any():
            raise InputError("Every new row has a missing value.")
        table = table[complete]
        tidied = pd.DataFrame(
            {j: _like(table.iloc[:, j], self.variables.iloc[:, j]) for j in range(table.shape[1])},
            pd.RangeIndex(len(table)),
        )
        x = self.matrix(tidied.set_axis(self.variables.columns, axis=1))
        frames.refuse_not_finite(x, self.columns, table.index)
        return x, complete

    def matrix(self, variables: pd.DataFrame) -> np.ndarray:
        """x for tidied variables."""
        return self.transform(variables.reset_index(drop=True))

    def _differing(self, x: np.ndarray, rows: Any) -> np.ndarray:
        return ~(np.abs(x - self.x[rows]) <= _SAME_ROW * np.abs(self.x).max(0)).all(0)

    def refuse_unless_repeatable(self) -> None:
        """To be asked before other rows go through `matrix`."""
        if self.runs_users_code:
            changed = self._differing(self.matrix(self.variables), slice(None))
            if changed.any():
                raise InputError(
                    f"The column(s) {listed(np.array(self.columns)[changed].tolist())} no longer "
                    "come out as they did in the fit. A function of yours reads a variable that "
                    "has changed since. Fit the model again."
                )
        if self._columns_of_all_rows:
            raise InputError(
                f"The column(s) {listed(self._columns_of_all_rows)} depend on all rows together, "
                "so they cannot be made for other rows. Use center(), scale() or fixed numbers in "
                "the formula, or compute them beforehand."
            )

    @functools.cached_property
    def _columns_of_all_rows(self) -> list[str]:
        """Such as I(age - age.mean()): a fitted row gets other values when it is alone."""
        differs = np.zeros(len(self.columns), bool)
        for row in {0, len(self.x) // 2, len(self.x) - 1}:
            try:
                differs |= self._differing(self.matrix(self.variables.iloc[[row]]), [row])
            except InputError:  # as pd.cut(age, 3) finds other bins, and so other levels
                self.matrix(self.variables)  # any other cause recurs
                return list(self.factors) or self.columns
        return np.array(self.columns)[differs].tolist()

    def _variables_in(self, data: Any) -> pd.DataFrame:
        data, names = frames.from_polars(data), list(self.variables.columns)
        if self.layout is not None and not isinstance(data, pd.DataFrame):
            table, layout = flat_table(data, rows_of(jax.tree.leaves(data, is_list)).take)
            if layout != self.layout:
                raise InputError(f"The new x must be like the fitted one, with {listed(names)}.")
            return table
        if isinstance(data, pd.DataFrame | Mapping):
            data = frames.as_frame(data)
            if self.named or set(names) <= set(data.columns):
                return pd.DataFrame(
                    {j: frames.column(data, name).array for j, name in enumerate(names)}, data.index
                )
        table = as_table(data, "data")
        if table.shape[1] == len(names) + 1 and (ones := (table == 1).all()).any():
            table = table.drop(columns=ones.idxmax())  # the constant that statsmodels asks for
        if table.shape[1] != len(names):
            raise InputError(
                f"The new data must have the {len(names)} column(s) {listed(names)}, and they have "
                f"{table.shape[1]}."
            )
        return table


def _like(values: pd.Series, fitted: pd.Series) -> Any:
    """New values of a variable, with the type and levels that it had in the fit."""
    levels = levels_of(fitted)
    if levels is None:
        numbers, present = np.full(len(values), np.nan), values.notna().to_numpy()
        if present.any():
            numbers[present] = frames.numbers(values[present], fitted.name)
        whole = fitted.dtype.kind == "i" and (numbers == numbers.round()).all()
        return numbers.astype(fitted.dtype) if whole else numbers
    positions = {level: place for place, level in enumerate(levels)}
    codes, found = pd.factorize(values.astype(object))
    places = [positions.get(level, positions.get(str(level), -1)) for level in found]
    if unseen := [frames.plain_label(v) for v, at in zip(found, places, strict=True) if at < 0]:
        raise InputError(
            f"{fitted.name!r} has the level(s) {listed(unseen)}, which the fit never saw. It knows "
            f"{listed(map(frames.plain_label, levels))}."
        )
    codes = np.array([*places, -1], int)[codes]
    return (
        codes == 1 if fitted.dtype == bool else pd.Categorical.from_codes(codes, dtype=fitted.dtype)
    )


def pytree_encoder(table: pd.DataFrame, layout: Layout) -> Encoder:
    """For the leaves of a pytree, which reach the model as they are, so none can be a factor."""
    numbers = {j: frames.numbers(values, name) for j, (name, values) in enumerate(table.items())}
    encoder = table_encoder(pd.DataFrame(numbers).set_axis(table.columns, axis=1))
    return dataclasses.replace(encoder, layout=layout)


def table_encoder(table: pd.DataFrame, named: bool = True) -> Encoder:
    """For columns that are given as they are, with no formula."""
    frames.refuse_many_columns(table.shape[1])
    tidied, names, notes = [], [], []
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
    return Encoder(variables, dummy_matrix, x, names, named, notes=tuple(notes))

"""The rows that `predict` is given, as a fit's own variables: in their order, types and levels."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.encoding import Encoder, flat_table, levels_of
from jaxdpro.data.frames import (
    as_dates,
    as_pandas,
    as_typed,
    has_long_integers,
    is_date,
    is_single,
    is_time,
)
from jaxdpro.data.rows import as_table, rows_of
from jaxdpro.models.pytrees import is_list


def _with_offset(encoder: Encoder, data: pd.DataFrame) -> pd.DataFrame:
    """Another library's offset is no column of the user's, so it may have to be put together."""
    parts = encoder.offset_parts
    if parts is None or frames.find(data, name := encoder.variables.columns[-1]) is not None:
        return data
    if not parts or any(part not in data.columns for part, _ in parts):
        raise InputError(
            f"The model has an offset or an exposure. Give the new rows a column {name!r}, with "
            "the offset plus the logarithm of the exposure."
        )
    total = np.zeros(len(data))
    for part, is_exposure in parts:
        values = frames.column(data, part).to_numpy(float, na_value=np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):  # it is refused if it is not finite
            total += np.where(values < 0, -np.inf, np.log(values)) if is_exposure else values
    return data.assign(**{name: total})


def _has_our_names(data: pd.DataFrame, names: list[Any]) -> bool:
    """Whether a frame has the names that we gave to the columns of a bare matrix."""
    if set(data.columns) == set(names) and list(data.columns) != names:
        raise InputError(
            f"The fit had a bare matrix, whose columns it calls {listed(names)}. The new data have "
            "those names in another order, so it is unclear which is which. Pass an array."
        )
    return set(names) <= set(data.columns)


def _without_constant(encoder: Encoder, table: pd.DataFrame) -> pd.DataFrame:
    """A matrix like x may have the column of ones that statsmodels asks for."""
    names = list(map(str, encoder.variables.columns))
    ones = np.flatnonzero((table == 1).all())
    if encoder.constant is not None:
        ones = ones[ones == encoder.constant]
    count = len(names) - encoder.offset
    is_like_x = names[:count] == encoder.columns[:count]
    if len(ones) and is_like_x and table.shape[1] == len(names) + 1:
        if ones[-1] - ones[0] >= len(ones):
            raise InputError(
                "The new data have a column too many, and several are all 1. Leave out the "
                "constant."
            )
        return table.iloc[:, np.delete(np.arange(table.shape[1]), ones[0])]
    could_be_theirs = encoder.constant is not None and table.shape[1] == len(names)
    if len(ones) and could_be_theirs and encoder.has_second_part:
        raise InputError(
            "The new data seem to have the constant, and to lack a column of the inflation. Pass "
            f"the constant, and then {listed(names)}."
        )
    if len(ones) and could_be_theirs and encoder.offset:
        raise InputError(
            "The new data seem to have the constant, and to lack the offset. Pass both, with the "
            "offset plus the logarithm of any exposure as the last column."
        )
    return table


def _variables_in(encoder: Encoder, data: Any) -> pd.DataFrame:
    data = as_pandas(data)
    names = list(encoder.variables.columns)
    if encoder.layout is not None and not isinstance(data, pd.DataFrame):
        table, layout = flat_table(data, rows_of(jax.tree.leaves(data, is_list)).take)
        if layout != encoder.layout:
            raise InputError(f"The new x must be like the fitted one, with {listed(names)}.")
        return table
    if isinstance(data, pd.DataFrame | Mapping):
        data = _with_offset(encoder, frames.as_frame(data))
        unused = encoder.only_instruments  # no prediction depends on them
        for name, with_shift in (encoder.shifts or {}).items():
            if name in names and name not in unused and name not in data:
                data = with_shift(data)
        for name in unused:
            own = frames.find(data, name)
            data = data.assign(**{name if own is None else own: encoder.variables[name].iloc[0]})
        if encoder.named or _has_our_names(data, names):
            columns = {j: frames.column(data, name).array for j, name in enumerate(names)}
            return pd.DataFrame(columns, data.index)
    table = _without_constant(encoder, as_table(data, "data"))
    if table.shape[1] != len(names):
        raise InputError(
            f"The new data must have the {len(names)} column(s) {listed(names)}, and they have "
            f"{table.shape[1]}."
        )
    return table


def _as_levels(values: pd.Series, fitted: pd.Series, levels: list[Any]) -> Any:
    """A value is the level that it equals, or else the one that is written like it."""
    by_value = {level: place for place, level in enumerate(levels)}
    by_text = {str(frames.plain_label(level)): place for place, level in enumerate(levels)}
    codes, found = pd.factorize(values.astype(object))
    labels = list(map(frames.plain_label, found))
    places = [
        by_value.get(value, by_text.get(str(value), by_text.get(str(label), -1)))
        for value, label in zip(found, labels, strict=True)
    ]
    if unseen := [label for label, place in zip(labels, places, strict=True) if place < 0]:
        raise InputError(
            f"{fitted.name!r} has the level(s) {listed(unseen)}, which the fit never saw. It knows "
            f"{listed(map(frames.plain_label, levels))}."
        )
    codes = np.array([*places, -1], int)[codes]
    if fitted.dtype == "category":
        return pd.Categorical.from_codes(codes, dtype=fitted.dtype)
    return codes == 1 if (codes >= 0).all() else np.where(codes < 0, np.nan, codes)


def _as_numbers(values: pd.Series, fitted: pd.Series) -> np.ndarray:
    """A new column in the fitted kind of number, where that loses nothing.

    It is rounded to float32 if that is how a source had it.
    """
    if has_long_integers(values) and values.notna().all():
        return frames.tidy(values, fitted.name).to_numpy()
    numbers = np.full(len(values), np.nan)
    present = values.notna().to_numpy()
    if np.isinf(fitted.to_numpy(float)).any():  # which is then a factor's level
        is_infinite = values.isin([np.inf, -np.inf]).to_numpy()
        numbers[is_infinite] = values[is_infinite]
        present = present & ~is_infinite
    if present.any():
        numbers[present] = frames.numbers(values[present], fitted.name)
    if is_single(fitted):
        return numbers.astype(np.float32)
    is_whole = (numbers == numbers.round()).all() and not has_long_integers(fitted)
    return numbers.astype(np.int64) if fitted.dtype.kind in "iu" and is_whole else numbers


def _like(values: pd.Series, fitted: pd.Series, stored: Any) -> Any:
    """New values of a variable that was `fitted`, and that the user's data had `stored` so."""
    if (levels := levels_of(fitted)) is not None:
        return _as_levels(values, fitted, levels)
    if is_single(values) and not is_single(pd.Series(dtype=stored)):
        values = as_typed(values)
    if is_date(values):
        values = as_dates(values)
        if values.dt.tz is not None and (zone := getattr(stored, "tz", None)) is not None:
            values = values.dt.tz_convert(zone)
    return values.array if is_time(fitted) else _as_numbers(values, fitted)


def read_new_rows(encoder: Encoder, data: Any) -> tuple[np.ndarray, np.ndarray]:
    """x for the complete rows of a new frame or array, and which rows those are."""
    encoder.refuse_unless_repeatable()
    table = _variables_in(encoder, data)
    fitted = encoder.variables
    complete = (table.notna().to_numpy(bool) | fitted.columns.isin(encoder.may_be_missing)).all(
        axis=1
    )
    if not complete.any():
        return encoder.x[:0], complete
    stored = encoder.stored or tuple(table.dtypes)
    table = table[complete]
    columns = {j: _like(table.iloc[:, j], fitted.iloc[:, j], kind) for j, kind in enumerate(stored)}
    variables = pd.DataFrame(columns, table.index).set_axis(fitted.columns, axis=1)
    return encoder.encode(variables), complete

"""Polars and Arrow-backed columns as the NumPy-backed pandas ones that all other code reads.

A library's own conversion, which narwhals also calls, needs pyarrow and turns whole numbers beside
a null into floats. That would merge long identifiers.
"""

from typing import Any

import numpy as np
import pandas as pd

# Up to this size, float64 holds every whole number.
LARGEST_EXACT = 2**53


class Nested:
    """Stands for the cells of a column of lists or records, which is refused only if it is used."""


def has_long_integers(values: pd.Series) -> bool:
    """Whether a column holds whole numbers that float64 would round."""
    if pd.api.types.infer_dtype(values) != "integer" or (present := values.dropna()).empty:
        return False
    return max(-int(present.min()), int(present.max())) > LARGEST_EXACT


def _is_polars(value: object) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def _of_polars(column: Any) -> pd.Series:
    dtype, name = column.dtype, column.name
    if dtype.is_nested():
        return pd.Series(np.full(len(column), Nested()), name=name)
    if type(dtype).__name__ == "Enum":
        order = dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), order, ordered=True), name=name)
    if dtype.is_integer():
        size = max(-(column.min() or 0), column.max() or 0)
        if "128" in str(dtype) or (size > LARGEST_EXACT and column.null_count()):
            return pd.Series(column.to_list(), dtype=object, name=name)
    values = pd.Series(column.to_numpy(), name=name)
    if (zone := getattr(dtype, "time_zone", None)) is not None:
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def _of_arrow(column: pd.Series) -> pd.Series:
    import pyarrow

    cells = pyarrow.array(column.array)
    if pyarrow.types.is_nested(cells.type):
        return pd.Series(np.full(len(column), Nested()), column.index, name=column.name)
    are_long = pyarrow.types.is_integer(cells.type) and has_long_integers(column)
    values = cells.to_pandas(date_as_object=False, integer_object_nulls=are_long)
    values = values.set_axis(column.index).rename(column.name)
    values.attrs = column.attrs
    return values


def as_column(values: Any) -> Any:
    """One of a dict of columns. pandas would turn a list of integers and None into floats."""
    if isinstance(values, list | tuple):
        cells = pd.Series(values, dtype=object)
        return cells.to_numpy() if has_long_integers(cells) else values
    return as_pandas(values)


def _is_arrow(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype)


def as_pandas(value: Any) -> Any:
    """A frame or a series in the form that this library reads. Anything else is left as it is."""
    if _is_polars(value):
        value = value.collect() if hasattr(value, "collect") else value
        if not hasattr(value, "get_columns"):
            return _of_polars(value)
        return pd.DataFrame({column.name: _of_polars(column) for column in value.get_columns()})
    if isinstance(value, pd.Series) and _is_arrow(value.dtype):
        return _of_arrow(value)
    if isinstance(value, pd.DataFrame) and any(map(_is_arrow, value.dtypes)):
        value = value.copy(deep=False)
        for place in np.flatnonzero(list(map(_is_arrow, value.dtypes))):
            value.isetitem(place, _of_arrow(value.iloc[:, place]).array)
    return value

"""A frame's columns, from any library: found by name, and read as numbers or factors.

Polars and Arrow-backed columns become NumPy-backed pandas ones here. Their own conversion, which
narwhals also calls, needs pyarrow and turns whole numbers next to a null into floats. That would
merge long identifiers.
"""

import datetime
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, listed, unknown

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
    dtype = column.dtype
    name = column.name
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


_EPOCH = np.datetime64("1970-01-01", "s")
_DAY = np.timedelta64(1, "D")
_DATES = ("date", "datetime", "datetime64")
_SPANS = ("timedelta", "timedelta64")
# Powers of ten up to this one are exact in float64.
_EXACT_POWER = 22


def _kind(values: pd.Series) -> str:
    """pandas' word for what a column holds. A categorical's dates are its levels."""
    return pd.api.types.infer_dtype(values)


def is_date(values: pd.Series) -> bool:
    return _kind(values) in _DATES


def is_time(values: pd.Series) -> bool:
    """Whether a column holds dates, durations or times of day."""
    return _kind(values) in (*_DATES, *_SPANS, "time")


def _since_midnight(time: Any) -> Any:
    if not isinstance(time, datetime.time):
        return pd.NaT
    return datetime.datetime.combine(datetime.date.min, time, None) - datetime.datetime.min


def _without_zone(date: Any) -> Any:
    if pd.isna(date):
        return None
    return date.replace(tzinfo=None) if isinstance(date, datetime.datetime) else date


def as_dates(values: pd.Series) -> pd.Series:
    """Python's dates in pandas' own type. Nanoseconds would reach only from 1677 to 2262.

    They keep their time zone if they share one, and are otherwise each on their own clock.
    """
    if values.dtype != object:
        return values
    clock = np.array(list(map(_without_zone, values)), "datetime64[us]")
    dates = pd.Series(clock, values.index, name=values.name)
    zones = {getattr(date, "tzinfo", None) for date in values.dropna()}
    if len(zones) > 1 or zones <= {None}:
        return dates
    return pd.to_datetime(values, utc=True).dt.tz_convert(zones.pop())


def days(values: pd.Series) -> pd.Series:
    """Dates as days since 1970-01-01 on their own clock, and durations as days."""
    if is_date(values):
        spans = as_dates(values).dt.tz_localize(None).to_numpy() - _EPOCH
    else:
        spans = pd.to_timedelta(values.map(_since_midnight) if _kind(values) == "time" else values)
    return pd.Series(np.asarray(spans) / _DAY, values.index, name=values.name)


def dates(values: pd.Series) -> pd.Series:
    """The inverse of `days`, to the millisecond, which float64 keeps."""
    spans = (values.to_numpy(float) * (_DAY / np.timedelta64(1, "ms"))).round().astype("m8[ms]")
    return pd.Series(_EPOCH + spans, values.index, name=values.name)


def as_labels(dates: pd.Series) -> pd.Series:
    """Dates as text. Unlike pandas' own, a date's label does not depend on the other dates."""
    labels = {date: str(date).removesuffix(" 00:00:00") for date in dates.dropna().unique()}
    return dates.astype(object).map(labels).astype(object)


def is_single(values: pd.Series) -> bool:
    return pd.api.types.is_float_dtype(values) and values.dtype.itemsize == 4


def as_typed(values: pd.Series) -> pd.Series:
    """A column in float64, with the float32 nearest to a short decimal taken as that decimal.

    A stored 0.2 is 0.200000003, which would pass `> 0.2`.
    """
    wide = values.to_numpy(float, na_value=np.nan)
    found = wide.copy()
    with np.errstate(all="ignore"):
        whole_digits = np.floor(np.log10(np.abs(wide))) + 1
        for digits in (8, 7, 6):
            scale = 10.0 ** np.clip(digits - whole_digits, 0, _EXACT_POWER)
            short = np.round(wide * scale) / scale
            found = np.where(short.astype(np.float32) == wide, short, found)
    return pd.Series(found, values.index, name=values.name)


_NUMBER_LIKE = re.compile(r"[-+]?(?=[.,]?\d)[\d.,' ]+([eE][-+]?\d+)?")
# More distinct numbers than this in a text column are measurements, not the codes of a factor.
_MOST_NUMERIC_CODES = 20
# Text that becomes more levels than this, unasked, may be a quantity or an identifier.
MOST_TEXT_LEVELS = 20
# Such as 25%, $19,000, 12 kg and 2020-01-31.
_QUANTITY_LIKE = re.compile(r"\W{0,3}\d[\d.,]* ?[^\d\s+]{0,3}|\d+[-/.]\w+[-/.]\d+.*")


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, Mapping):
        columns = {name: as_column(values) for name, values in data.items()}
        try:
            data = pd.DataFrame(columns)
        except ValueError as error:
            raise InputError(f"The columns of `data` do not form a table: {error}.") from error
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"`data` must be a pandas or polars frame, not {type(data).__name__}.")
    if data.empty:
        raise InputError("The data have no rows.")
    return data


def _spelt_like(frame: pd.DataFrame, name: Any) -> list[Any]:
    if name in frame.columns:
        return [name]
    return [label for label in frame.columns.unique() if _folded(label) == _folded(name)]


def _folded(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).casefold()


def find(frame: pd.DataFrame, name: Any) -> Any:
    """The label of the column with that name, in any letter case if only one has it; or None."""
    found = _spelt_like(frame, name)
    return found[0] if len(found) == 1 else None


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """One column by name, refusing one that is absent, repeated, or was ambiguous in its file."""
    if not (found := _spelt_like(frame, name)):
        if name is not None and name in frame.index.names:
            raise InputError(f"{name!r} is in the frame's index. Pass data.reset_index().")
        raise unknown("column", name, frame.columns)
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of the columns {listed(found)}. Spell it exactly.")
    values = frame[name := found[0]]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"The data have {values.shape[1]} columns named {name!r}. Rename them.")
    if is_text(values) and (problem := frame.attrs.get("unreadable", {}).get(name)):
        raise InputError(problem)
    return values


def remember_codes(frame: pd.DataFrame, codes: Mapping[str, Mapping[str, float]]) -> None:
    """Keep the numbers behind value labels. As text, since pandas copies `attrs` at every step."""
    if codes:
        frame.attrs["codes"] = json.dumps(codes)


def codes_of(values: pd.Series) -> dict[str, float]:
    """The number behind each label of a column from a labelled file; empty for any other."""
    if values.dtype != "category":
        return {}
    codes = json.loads(values.attrs.get("codes", "{}")).get(values.name, {})
    return codes if set(values.cat.categories) <= codes.keys() else {}


def row_name(values: pd.Series, position: int) -> str:
    return f"row {plain_label(values.index[position])!r}"


def plain_label(label: Any) -> Any:
    """A Python value for a level or a row label; whole numbers become int."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def sorted_labels(labels: Iterable[Any]) -> list[Any]:
    """Numbers in their order, then text without regard to case."""
    return sorted(labels, key=lambda v: (1, v.casefold(), v) if isinstance(v, str) else (0, v, ""))


def is_text(values: pd.Series) -> bool:
    return pd.api.types.is_object_dtype(values) or isinstance(values.dtype, pd.StringDtype)


def _is_nested(values: pd.Series) -> bool:
    if values.dtype != object or pd.api.types.infer_dtype(values) != "mixed":
        return False
    return any(isinstance(cell, Nested | list | dict | set | np.ndarray) for cell in values)


def refuse_stray_text(values: pd.Series, name: object, *, codes_allowed: bool = True) -> None:
    """Refuse a text column that is mostly numbers, which would silently become a factor."""
    counts = values.value_counts()
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(str(v).strip())) for v in counts.index], bool)
    if counts[numeric].sum() <= counts.sum() / 2:
        return
    if not numeric.all():
        position = int(values.isin(counts.index[~numeric]).argmax())
        raise InputError(
            f"Column {name!r} is numeric but {row_name(values, position)} holds the text "
            f"{values.iloc[position]!r}. Correct or empty that cell; if the column really is a "
            "factor, write C(...) around it in the formula."
        )
    if len(counts) > _MOST_NUMERIC_CODES or not codes_allowed:
        raise InputError(
            f"Column {name!r} holds numbers stored as text, such as {counts.index[0]!r}. Convert "
            "it to numbers; if it really is a factor, write C(...) around it in the formula."
        )


def mark_stray_text(frame: pd.DataFrame) -> None:
    """Remember a file's spoilt numeric columns, which stay text if the stray row is dropped."""
    found = {}
    for name, values in frame.items():
        try:
            if pd.api.types.infer_dtype(values) == "string":
                refuse_stray_text(values, name)
        except InputError as error:
            found[name] = str(error)
    frame.attrs["stray"] = found


def refuse_marked(frame: pd.DataFrame, name: Any) -> None:
    problem = frame.attrs.get("stray", {}).get(name)
    if problem and is_text(frame[name]):
        with_numbers = frame[name].dropna().astype(str).str.fullmatch(_NUMBER_LIKE.pattern)
        if with_numbers.mean() > 0.5:
            raise InputError(problem)


def refuse_many_levels(count: int, name: object) -> None:
    if count > _limits.FACTOR_LEVELS:
        raise InputError(
            f"{name!r} would be a factor with {count:,} levels, and the limit is "
            f"{_limits.FACTOR_LEVELS}. If it is an identifier, leave it out, use it as clusters, "
            "or absorb its effects by writing it after a bar, as in 'y ~ x | firm'."
        )


def tidy(values: pd.Series, name: object, *, factor: bool = False) -> pd.Series:
    """A column without missing values as float64, bool, or a categorical of the levels in use.

    Integers become floats, since the square of an int8 age overflows without a word. They stay
    whole if they name a `factor`'s levels, or are too long for a float.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if is_time(values):
        return days(values)
    if has_long_integers(values):
        return values.astype(object).infer_objects()
    if is_text(values):
        kind = pd.api.types.infer_dtype(values)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
            return tidy(values.astype(bool if kind == "boolean" else float), name, factor=factor)
        if not factor:
            refuse_stray_text(values, name)
        labels = values if kind == "string" else values.map(str)
        return labels.astype(pd.CategoricalDtype(sorted_labels(labels.unique())))
    if pd.api.types.is_bool_dtype(values):
        return values.astype(bool)
    if pd.api.types.is_complex_dtype(values) or not pd.api.types.is_numeric_dtype(values):
        raise InputError(f"Column {name!r} holds {values.dtype}. Convert it to numbers or labels.")
    return values.astype("int64" if factor and pd.api.types.is_integer_dtype(values) else float)


def reading_notes(values: pd.Series, tidied: pd.Series, name: object) -> list[str]:
    """What is to be said of a column that is a covariate as it stands, and of its tidied form."""
    if is_time(values):
        start = " since 1970-01-01" if is_date(values) else ""
        return [f"{name!r} enters as a number of days{start}."]
    if not is_text(values) or tidied.dtype != "category":
        return []
    levels = tidied.cat.categories
    measured = sum(bool(_QUANTITY_LIKE.fullmatch(v) and not v.isdigit()) for v in levels)
    if len(levels) <= MOST_TEXT_LEVELS and measured <= max(len(levels) / 2, 2):
        return []
    return [
        f"{name!r} holds text such as {listed(levels, 3)}, so it enters as {len(levels) - 1:,} "
        "dummies. If it is a quantity, convert it to numbers; if it is a factor, write C(...) "
        "around it or make it a categorical."
    ]


def numbers(values: pd.Series, name: object) -> np.ndarray:
    """A column that must be finite numbers."""
    refuse_missing(values, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    tidied = tidy(values, name)
    if isinstance(tidied.dtype, pd.CategoricalDtype):
        refuse_stray_text(values, name, codes_allowed=False)
        raise InputError(f"{name!r} must be numeric, but holds {listed(tidied.cat.categories, 3)}.")
    return np.array(tidied, float)


def refuse_missing(values: pd.Series, name: object) -> None:
    """Refuse NaN and infinite values, naming the first; and cells that are not single values."""
    if _is_nested(values):
        raise InputError(f"{name!r} holds lists or records. Make a column of each of their parts.")
    if (
        isinstance(values.dtype, np.dtype)
        and values.dtype.kind in "biuf"
        and np.isfinite(values).all()
    ):
        return
    for bad, what in (
        (values.isna(), "missing (NaN)"),
        (values.isin([np.inf, -np.inf]), "infinite"),
    ):
        if bad.any():
            raise InputError(
                f"{name!r} has {int(bad.sum()):,} {what} value(s), the first in "
                f"{row_name(values, int(bad.argmax()))}. Correct or remove those rows."
            )


def refuse_not_finite(x: np.ndarray, names: list[str], index: pd.Index) -> None:
    for j in np.flatnonzero(~np.isfinite(x).all(0)):
        refuse_missing(pd.Series(x[:, j], index), names[j])


def refuse_many_columns(count: int) -> None:
    if count > _limits.MODEL_COLUMNS:
        raise InputError(
            f"The covariates would make {count:,} columns, and the limit is "
            f"{_limits.MODEL_COLUMNS:,}. Use fewer factors or interactions."
        )

"""A frame's columns: found by name, and read as numbers or factors."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, listed, unknown
from jaxdpro.data import quantities
from jaxdpro.data.backends import Nested, as_column, as_pandas, has_long_integers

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
            f"{_limits.FACTOR_LEVELS}. If it is an identifier, leave it out or use it as clusters."
        )


def tidy(values: pd.Series, name: object, *, factor: bool = False) -> pd.Series:
    """A column without missing values as float64, bool, or a categorical of the levels in use.

    Integers become floats, since the square of an int8 age overflows without a word. They stay
    whole if they name a `factor`'s levels, or are too long for a float.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if quantities.is_time(values):
        return quantities.days(values)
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
    if quantities.is_time(values):
        start = " since 1970-01-01" if quantities.is_date(values) else ""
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

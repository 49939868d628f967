"""Keep every input lined up with the user's rows while some of those rows are left out."""

import dataclasses
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, warn
from jaxdpro.data import frames
from jaxdpro.data.frames import as_pandas

_LABEL = re.compile(
    r"(?:(?:grand|column|overall) )?(?:total(?:s|e|es|en|t)?|totaal|sums?|summe|suma|somme"
    r"|gesamt(?:summe|ergebnis)?|insgesamt|итого|合計|合计|总计)(?: \w+| ?\(.*\))?:?",
    re.IGNORECASE,
)
# A total may miss its column's sum by this share of it, as when the cells above it are rounded.
_ROUNDING = 1e-3
# With no label, so many columns must hold their sums, which one could do by chance.
_FEWEST_SUMS = 2
_FEWEST_ROWS = 3
# Two copies of a number agree to this share, which allows for float32.
_SAME = 1e-6


def is_label(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_LABEL.fullmatch(cell.strip()))


def _own_label(frame: pd.DataFrame) -> str | None:
    """The last row's word for a total, unless other rows have it too, as a firm's name."""
    labels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    for values in (*labels, *(values for _, values in frame.items())):
        last = values.array[-1]
        if is_label(last) and values.isin([last]).sum() == 1:
            return last.strip()
    return None


def _sums_held(frame: pd.DataFrame) -> int:
    """How many columns end in the sum of their other rows, which is larger than any of those."""
    count = 0
    for values in (values for _, values in frame.items() if values.dtype.kind in "fiu"):
        numbers = values.to_numpy(float, na_value=np.nan)
        above = numbers[:-1]
        total = numbers[-1]
        with np.errstate(all="ignore"):
            is_sum = abs(np.nansum(above) - total) <= _ROUNDING * abs(total)
            count += bool(is_sum and not (abs(above) >= abs(total)).any())
    return count


def find_totals(frame: pd.DataFrame, label: str | None = None) -> tuple[bool, list[str]]:
    """Whether the last row is one of totals, and a note if it is or may be.

    `label` is the row's word for a total, if that has been taken out of its cell.
    """
    if len(frame) < _FEWEST_ROWS:
        return False, []
    label = label or _own_label(frame)
    sums = _sums_held(frame)
    if label is not None and sums:
        return True, [f"The last row, {label!r}, holds the sums of the others, and was left out."]
    if label is None and sums < _FEWEST_SUMS:
        return False, []
    sign = "holds the sums of the others" if label is None else f"is labelled {label!r}"
    return False, [f"The last row {sign}, and was taken as data. If it is not, remove it."]


def as_table(value: Any, what: str) -> pd.DataFrame:
    """A vector or matrix as a frame; unnamed columns are called `what`, or `what`1, `what`2, …"""
    value = as_pandas(value)
    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        return value.to_frame(what if value.name is None else value.name)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return as_pandas(pd.DataFrame({what: value}))
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "U" and isinstance(value, list | tuple):
            array = np.asarray(value, object)  # or a NaN among labels would become "nan"
    except ValueError as error:
        raise InputError(f"The rows of `{what}` have different lengths.") from error
    if array.ndim not in (1, 2):
        raise InputError(f"`{what}` must be a vector or a matrix, not of shape {array.shape}.")
    if array.ndim == 1:
        return pd.DataFrame({what: array})
    return pd.DataFrame(array, columns=[f"{what}{j + 1}" for j in range(array.shape[1])])


def over_repetitions(value: Any) -> Any:
    """The mean of DoubleML's predictions, of shape (rows, repetitions, 1); or any other as is."""
    is_repeated = isinstance(value, np.ndarray) and value.ndim == 3 and value.shape[2] == 1
    return value.mean((1, 2)) if is_repeated else value


def names_columns(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(v, str) for v in value)
    )


def _is_numbering(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


@dataclasses.dataclass(frozen=True)
class Rows:
    """The user's rows, and which of them are in use. Every input is lined up by `take`.

    Attributes:
        labelled: whether `index` is the user's own.
        from_source: whether another library fitted on them, which matches rows by position. If it
            kept their frame and they are not `labelled`, it has thrown the user's labels away.
    """

    index: pd.Index
    kept: np.ndarray
    labelled: bool
    frame: pd.DataFrame | None = None
    from_source: bool = False

    def is_names(self, value: Any) -> bool:
        """Whether `value` names columns. A list with an entry for each row is itself a column."""
        return isinstance(value, str) or (names_columns(value) and len(value) != len(self.index))

    def take(self, value: Any, what: str) -> pd.DataFrame:
        """The rows in use of a column name, a list of names, or an array.

        An array may cover all of the user's rows or just those in use. Pandas objects are matched
        by label, as pandas does.
        """
        if self.is_names(value):
            if self.frame is None:
                raise InputError(f"`{what}` names a column, but the model was given no data frame.")
            return self.take_columns([value] if isinstance(value, str) else value)
        table = as_table(value, what)
        has_labels = isinstance(value, pd.Series | pd.DataFrame)
        if has_labels and self.labelled:
            places = self._by_label(table, what)
        elif has_labels and self.frame is not None:
            places = self._by_values(table, what)
        else:
            places = self._by_position(table, what)
        return table.iloc[places].set_axis(self.labels)

    def _by_position(self, table: pd.DataFrame, what: str) -> np.ndarray | slice:
        if len(table) not in (len(self.index), len(self.kept)):
            raise InputError(
                f"Mismatched lengths: `{what}` has {len(table):,} rows, and the data have "
                f"{len(self.index):,}."
            )
        if len(table) == len(self.index) and self.is_repeat.any():
            return self.kept
        return slice(None) if len(table) == len(self.kept) else self.kept

    def _by_label(self, table: pd.DataFrame, what: str) -> np.ndarray | slice:
        given = table.index
        labels = self.labels
        as_long = len(given) in (len(self.index), len(labels))
        if as_long:
            places = self._by_position(table, what)
            was_reset = _is_numbering(given) and self._is_own(table.iloc[places])
            if was_reset or given[places].equals(labels):
                return places
        if self._are_among(given):
            places = given.get_indexer(labels)
            # Labels 0, 1, 2, … may have been reset, and would pick the wrong rows of a longer one.
            may_be_reset = self.index.dtype.kind == "i" and _is_numbering(self.index.sort_values())
            if as_long or not may_be_reset or self._is_own(table.iloc[places]):
                return places
        places = self._by_position(table, what)
        if not (self.from_source and _is_numbering(given)):
            raise InputError(
                f"The index of `{what}` does not match that of the data. Align them, or pass "
                "`.to_numpy()` to match the rows by position."
            )
        return self._unless_reordered(table, places, what)

    def _are_among(self, given: pd.Index) -> bool:
        labels = self.labels
        are_keys = given.nlevels == labels.nlevels and given.is_unique
        are_keys = are_keys and labels[~self.is_repeat].is_unique
        return are_keys and bool(labels.isin(given).all())

    def _by_values(self, table: pd.DataFrame, what: str) -> np.ndarray | slice:
        """For lost labels: the order in which the table is the frame's own, or else its own."""
        given = table.index
        if self._are_among(given) and self._is_own(table.iloc[given.get_indexer(self.labels)]):
            return given.get_indexer(self.labels)
        places = self._by_position(table, what)
        if self._is_own(table.iloc[places]):
            return places
        if not given.is_monotonic_increasing:
            raise InputError(
                f"The order of the rows of `{what}` is ambiguous: its index is not sorted, and the "
                "source did not keep the data's. Pass a column's name, or `.to_numpy()` to match "
                "the rows by position."
            )
        return self._unless_reordered(table, places, what)

    def _unless_reordered(
        self, table: pd.DataFrame, places: np.ndarray | slice, what: str
    ) -> np.ndarray | slice:
        """Places by position, for want of labels, unless the values show them to be wrong."""
        own = None if self.frame is None else self.frame.iloc[self.kept]
        name = None if own is None else reordered_column(own, table.iloc[places], table)
        if name:
            raise InputError(
                f"`{what}` has the values of the data's column {name!r} in another order, and no "
                "index to match them by. Pass the column's name, or `.to_numpy()` to match the "
                "rows by position."
            )
        if not table.index.equals(self.index):
            note = f"`{what}` does not have the data's index, so its rows were matched by position."
            warn([note])
        return places

    def _is_own(self, table: pd.DataFrame) -> bool:
        """Whether these are the frame's own columns on the rows in use, whatever their labels."""
        if self.frame is None or not self.frame.columns.is_unique:
            return False
        in_frame = table.columns.isin(self.frame.columns).all()
        return in_frame and self.frame[table.columns].iloc[self.kept].equals(
            table.set_axis(self.labels)
        )

    def take_columns(self, names: Iterable[str]) -> pd.DataFrame:
        columns = {name: frames.column(self.frame, name).array[self.kept] for name in names}
        table = pd.DataFrame(columns, self.labels)
        table.attrs = {k: v for k, v in getattr(self.frame, "attrs", {}).items() if k == "codes"}
        return table

    def take_one(self, value: Any, what: str) -> pd.Series:
        table = self.take(value, what)
        if table.shape[1] != 1:
            raise InputError(f"`{what}` must be one column, not {table.shape[1]}.")
        return table.iloc[:, 0]

    @property
    def labels(self) -> pd.Index:
        return self.index[self.kept]

    @property
    def is_repeat(self) -> np.ndarray:
        """Which rows in use are the same row of the user's as the one before, as counts make."""
        return np.append(False, self.kept[1:] == self.kept[:-1])

    def keeping(self, keep: np.ndarray) -> "Rows":
        return dataclasses.replace(self, kept=self.kept[keep])

    def without_totals(self, x: Any) -> tuple["Rows", list[str]]:
        """All rows but a last one of totals, in the frame or else in `x`; and a note on that."""
        table = x if self.frame is None else self.frame
        is_total, notes = find_totals(table) if isinstance(table, pd.DataFrame) else (False, [])
        return dataclasses.replace(self, kept=self.kept[: len(self.kept) - is_total]), notes

    def complete(self, tables: list[pd.DataFrame]) -> tuple[np.ndarray, list[str]]:
        """Which rows have no missing value, and a note on the others.

        Without a frame all rows stay, and a missing value is an error where it is read.
        """
        keep = np.ones(len(self.kept), bool)
        counts = {}
        for table in tables if self.frame is not None else []:
            missing = table.isna()
            keep &= ~missing.any(axis=1).to_numpy()
            counts.update({name: count for name, count in missing.sum().items() if count})
        if keep.all():
            return keep, []
        where = ", ".join(f"{name!r}: {count:,}" for name, count in counts.items())
        if not keep.any():
            raise InputError(f"Every row has a missing value ({where}).")
        return keep, [
            f"Dropped {(~keep).sum():,} of {len(keep):,} rows with missing values ({where})."
        ]


def frame_rows(data: Any) -> Rows:
    frame = frames.as_frame(data).copy()
    return Rows(frame.index, np.arange(len(frame)), True, frame)


def rows_of(inputs: list[Any]) -> Rows:
    """The rows of some arrays: as many as the first has, labelled by the first that has labels."""
    first = as_pandas(inputs[0]) if inputs else []
    shape = getattr(first, "shape", ())
    count = shape[0] if shape else len(as_table(first, "x"))
    if not count:
        raise InputError("The data have no rows.")
    for value in inputs:
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) == count:
            return Rows(value.index, np.arange(count), True)
    return Rows(pd.RangeIndex(count), np.arange(count), False)


def _shared_columns(first: pd.DataFrame, second: pd.DataFrame) -> pd.Index:
    names = first.columns[~first.columns.duplicated(keep=False)]
    return names.intersection(second.columns[~second.columns.duplicated(keep=False)])


def _differ(first: pd.Series, second: pd.Series) -> bool:
    """Whether two columns differ on some row that both have, whatever their dtypes."""
    if first.array.equals(second.array):
        return False
    both = first.notna().to_numpy() & second.notna().to_numpy()
    if first.dtype.kind in "fiub" and second.dtype.kind in "fiub":
        return not np.allclose(first[both].to_numpy(float), second[both].to_numpy(float), _SAME, 0)
    return bool((first[both].astype(str).to_numpy() != second[both].astype(str).to_numpy()).any())


def reordered_column(first: pd.DataFrame, paired: pd.DataFrame, whole: pd.DataFrame) -> str | None:
    """A column whose values are not those of the `paired` rows, and yet are all in the `whole`."""
    for name in _shared_columns(first, paired):
        if _differ(first[name], paired[name]):
            own, there = (rows[name].dropna().astype(str).value_counts() for rows in (first, whole))
            if (own <= there.reindex(own.index, fill_value=0)).all():
                return str(name)
    return None


def _is_paired_wrongly(first: pd.DataFrame, paired: pd.DataFrame, whole: pd.DataFrame) -> bool:
    """Whether a column is in another order, or no varying column that they share is the same."""
    varying = [
        name
        for name in _shared_columns(first, paired)
        if _differ(first[name].iloc[1:], first[name].iloc[:-1])
    ]
    none_agrees = bool(varying) and all(_differ(first[name], paired[name]) for name in varying)
    return none_agrees or reordered_column(first, paired, whole) is not None


def _is_shuffled(first: np.ndarray, paired: np.ndarray) -> bool:
    """Whether a column of mostly distinct values is one of the `paired`, in another order."""
    orders: dict[bytes, list[np.ndarray]] = {}
    for column in paired.T:
        orders.setdefault(np.sort(column).tobytes(), []).append(column)
    for column in first.T:
        like = orders.get(np.sort(column).tobytes(), [])
        is_telling = like and 2 * len(np.unique(column)) > len(column)
        if is_telling and not any(np.array_equal(column, other) for other in like):
            return True
    return False


def places_among(
    first: Rows, second: Rows, numbers: tuple[np.ndarray, np.ndarray] | None, what: str, advice: str
) -> np.ndarray:
    """Where each row of another fit, the argument `what`, is among this fit's rows.

    They go by label, or without labels by position. That is checked against the columns that their
    frames share, or else against the `numbers` on each one's rows.
    """
    alike = first.index.equals(second.index)
    if first.is_repeat.any() or second.is_repeat.any():
        if alike and np.array_equal(first.kept, second.kept):
            return np.arange(len(first.kept))
        raise InputError(f"`{what}` and this fit have different counts. {advice}")
    if alike or (
        len(first.index) == len(second.index) and not (first.labelled and second.labelled)
    ):
        places = pd.Index(second.kept).get_indexer(first.kept)
    elif all(rows.labelled and rows.index.is_unique for rows in (first, second)):
        places = second.labels.get_indexer(first.labels)
    else:
        raise InputError(
            f"`{what}` has {len(first.index):,} rows and this fit {len(second.index):,}, with "
            f"no distinct labels to match them by. {advice}"
        )
    if (places < 0).any():
        raise InputError(
            f"`{what}` was fitted on {(places < 0).sum():,} row(s) that this fit lacks. {advice}"
        )
    if first.frame is not None and second.frame is not None:
        paired = second.frame.iloc[second.kept[places]]
        is_wrong = _is_paired_wrongly(first.frame.iloc[first.kept], paired, second.frame)
    else:
        is_wrong = numbers is not None and _is_shuffled(numbers[0], numbers[1][places])
    if is_wrong:
        raise InputError(
            f"The rows of `{what}` have this fit's labels or places, but other values, as after "
            f"sorting and `reset_index`. {advice}"
        )
    return places


# Fewer missing values than this may share another outcome's value by chance.
_FEWEST_MISSING = 10


def missing_by_design(outcomes: pd.DataFrame) -> Iterator[str]:
    """A sentence for each outcome that is missing at one value of another, and mostly so there."""
    columns = [values for _, values in outcomes.items()]
    for values in columns:
        absent = values.isna().to_numpy()
        if absent.sum() < _FEWEST_MISSING:
            continue
        for other in columns:
            there = other[absent].unique()
            if len(there) != 1 or pd.isna(there[0]) or other.nunique() < 2:
                continue
            if 2 * absent.sum() >= (other == there[0]).sum():
                yield (
                    f"{values.name!r} is missing on {absent.sum():,} of {len(absent):,} rows, all "
                    f"of them where {other.name!r} is {frames.plain_label(there[0])!r}. If that is "
                    "by design, the model needs those rows: fill the value with 0, and say which "
                    "rows have the equation with Moments(where=...)."
                )
                break

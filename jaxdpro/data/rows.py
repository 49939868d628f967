"""Keep every input lined up with the user's rows while some of those rows are left out."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames


def as_table(value: Any, what: str) -> pd.DataFrame:
    """A vector or matrix as a frame; unnamed columns are called `what`, or `what`1, `what`2, …"""
    value = frames.from_polars(value)
    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        return value.to_frame(what if value.name is None else value.name)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return pd.DataFrame({what: value})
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


def names_columns(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(v, str) for v in value)
    )


@dataclasses.dataclass(frozen=True)
class Rows:
    """The user's rows, and which of them are in use."""

    index: pd.Index
    kept: np.ndarray
    labelled: bool  # whether `index` is the user's own
    frame: pd.DataFrame | None = None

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
        if len(table) not in (len(self.index), len(self.kept)):
            raise InputError(
                f"Mismatched lengths: `{what}` has {len(table):,} rows, and the data have "
                f"{len(self.index):,}."
            )
        whole = len(table) == len(self.index)
        expected = self.index if whole else self.labels
        is_pandas = isinstance(value, pd.Series | pd.DataFrame)
        if is_pandas and self.labelled and not table.index.equals(expected):
            if not (
                table.index.is_unique and expected.is_unique and expected.isin(table.index).all()
            ):
                raise InputError(
                    f"The index of `{what}` does not match that of the data. Align them, or pass "
                    "`.to_numpy()` to match the rows by position."
                )
            table = table.loc[expected]
        return (table.iloc[self.kept] if whole else table).set_axis(self.labels)

    def take_columns(self, names: Iterable[str]) -> pd.DataFrame:
        columns = {name: frames.column(self.frame, name).array[self.kept] for name in names}
        return pd.DataFrame(columns, self.labels)

    def take_one(self, value: Any, what: str) -> pd.Series:
        table = self.take(value, what)
        if table.shape[1] != 1:
            raise InputError(f"`{what}` must be one column, not {table.shape[1]}.")
        return table.iloc[:, 0]

    @property
    def labels(self) -> pd.Index:
        return self.index[self.kept]

    def keeping(self, keep: np.ndarray) -> "Rows":
        return dataclasses.replace(self, kept=self.kept[keep])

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

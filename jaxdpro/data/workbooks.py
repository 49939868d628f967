"""An Excel workbook's sheet of data."""

import datetime
import io
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed, unknown
from jaxdpro.data import cells, grids

_OLD_FORMAT = b"\xd0\xcf\x11\xe0"
SIGNATURES = (b"PK\x03\x04", _OLD_FORMAT)


def _written(cell: Any) -> str:
    # With an exponent, a true number cannot be mistaken for one with a thousands separator.
    return f"{cell:.17e}" if isinstance(cell, float) else str(cell)


def _is_table(grid: pd.DataFrame) -> bool:
    return ((grid != "").sum(axis=1) > 1).sum() > 2


def _has_numbers(grid: pd.DataFrame) -> bool:
    """Whether some column is mostly numbers, as none is in notes or in a list of variables."""

    def is_number(cell: Any) -> bool:
        return isinstance(cell, Number) or cells.is_number(str(cell))

    rows = grid[(grid != "").any(axis=1)].head(100)
    return bool((rows.map(is_number).mean() > 0.5).any())


def _sheet_of_data(sheets: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    names = filled = [name for name, grid in sheets.items() if not grid.empty]
    for holds in (_is_table, _has_numbers):
        names = [name for name in names if holds(sheets[name])] or names
    if len(names) > 1:
        raise InputError(f"It has the sheets {listed(filled)}. Choose one with `sheet`.")
    if not names:
        raise InputError("It is empty.")
    others = listed(name for name in filled if name != names[0])
    note = f"The sheet {names[0]!r} was read, and not {others}. `sheet` chooses another."
    return sheets[names[0]], [note] if others else []


def _sheets_of_xls(raw: bytes) -> dict[str, pd.DataFrame]:
    """Not through pandas, which is giving up this engine."""
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())  # or it prints

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        special = {xlrd.XL_CELL_BOOLEAN: bool(cell.value), xlrd.XL_CELL_ERROR: ""}
        return special.get(cell.ctype, cell.value)

    return {
        sheet.name: pd.DataFrame([list(map(value, row)) for row in sheet.get_rows()], dtype=object)
        for sheet in book.sheets()
    }


def _sheets(raw: bytes, only: str | None) -> dict[str, pd.DataFrame]:
    if raw.startswith(_OLD_FORMAT):
        return _sheets_of_xls(raw)
    with pd.ExcelFile(io.BytesIO(raw)) as book:
        names = [only] if only in book.sheet_names else book.sheet_names
        return pd.read_excel(book, names, header=None, dtype=object, na_filter=False)


def read_sheet(
    raw: bytes, sheet: str | None, decimal: str | None
) -> tuple[pd.DataFrame, list[str]]:
    sheets = _sheets(raw, sheet)
    if sheet is not None:
        if sheet not in sheets:
            raise unknown("sheet", sheet, sheets)
        sheets = {sheet: sheets[sheet]}
    grid, notes = _sheet_of_data(sheets)
    table = grid.to_numpy()
    rows = {number: list(map(_written, row)) for number, row in enumerate(table, 1)}
    dated = [any(isinstance(cell, datetime.datetime) for cell in column) for column in table.T]
    filled = {number: row for number, row in rows.items() if "".join(row).strip()}
    frame, more = grids.frame_of(filled, "\t", decimal, np.flatnonzero(dated).tolist())
    return frame, notes + more

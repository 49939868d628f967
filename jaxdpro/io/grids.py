"""A grid of cells, from a text file or an Excel sheet, to a frame indexed by line number."""

import datetime
import io
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed, unknown
from jaxdpro.data import frames
from jaxdpro.data.rows import find_totals, is_label
from jaxdpro.io import cells

_MOST_TITLE_ROWS = 50


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _header_line(rows: Mapping[int, Sequence[str]]) -> int:
    """The first row that names most of the columns. What is above it is a title."""
    lines = list(rows)[: 4 * _MOST_TITLE_ROWS]
    usual = Counter(_filled(rows[line]) for line in lines).most_common(1)[0][0]
    wide = [line for line in lines if _filled(rows[line]) >= max(usual - 1, min(usual, 2))]
    line, *later = wide
    # A title may be nearly as wide as the table. The header is then the next row, and wider.
    while (
        later
        and _filled(rows[later[0]]) > _filled(rows[line])
        and not any(map(cells.is_number, rows[later[0]]))
    ):
        if (
            rows[line][0].strip() == ""
            or len(later) < 2
            or not any(map(cells.is_number, rows[later[1]]))
        ):
            break
        line, *later = later
    if all(cells.is_number(cell) for cell in rows[line] if cell.strip()):
        raise InputError(
            f"Line {line} holds numbers where the column names should be. Add a header."
        )
    return line


def _body(rows: Mapping[int, Sequence[str]], header: int, width: int) -> dict[int, Sequence[str]]:
    body = {}
    for line, row in rows.items():
        if line <= header:
            continue
        if len(row) < width or _filled(row[width:]):
            raise InputError(
                f"Line {line} has {len(row)} cells, and the header on line {header} has {width}. "
                "Look for a missing or unquoted delimiter, or a note below the table."
            )
        body[line] = row[:width]
    if not body:
        raise InputError("It has a header but no rows.")
    return body


def _with_row_names(
    rows: Mapping[int, Sequence[str]], header: int
) -> tuple[Mapping[int, Sequence[str]], list[str]]:
    """R's write.table starts each row with its name, for which the header has no cell."""
    width = len(rows[header])
    body = {line: row for line, row in rows.items() if line > header}
    names = {row[0].strip() for row in body.values()} - {""}
    one_longer = all(len(row) == width + 1 for row in body.values())
    if not (one_longer and len(names) == len(body) and any(r[-1].strip() for r in body.values())):
        return rows, []
    start = "The header is one cell short, so each row's first cell was taken as its"
    if all(name.isdigit() for name in names):
        return {**rows, **{line: row[1:] for line, row in body.items()}}, [f"{start} number."]
    return {**rows, header: ["row name", *rows[header]]}, [f"{start} 'row name'."]


def frame_of(
    rows: Mapping[int, Sequence[str]],
    delimiter: str,
    decimal: str | None,
    dated: Collection[int] = (),
) -> tuple[pd.DataFrame, list[str]]:
    """The frame, and notes on how it was read.

    A column of ambiguous numbers is kept as text, and is an error only if it is used. A few
    dates, as of a survey's waves, stay labels unless the sheet has them typed, which `dated` says.
    """
    if not rows:
        raise InputError("It is empty.")
    header = _header_line(rows)
    rows, notes = _with_row_names(rows, header)
    names = [" ".join(cell.split()) for cell in rows[header]]
    narrowest = min((len(row) for line, row in rows.items() if line > header), default=len(names))
    while not names[-1] and len(names) > narrowest:
        names.pop()  # a delimiter that ends the header alone
    names = [name or f"unnamed {place + 1}" for place, name in enumerate(names)]
    body = _body(rows, header, len(names))
    above = sum(line < header for line in rows)
    notes += [f"Skipped {above} line(s) above the header on line {header}."] if above else []
    *lines, last = body
    if lines and (label := next(filter(is_label, body[last]), None)):
        # The label may stand in a column of numbers, and would make text of it.
        numbers = ["" if cell == label else cell for cell in body[last]]
        whole = _typed(names, {**body, last: numbers}, delimiter, decimal, dated)[0]
        is_total, said = find_totals(whole, label.strip())
        if is_total and all(label not in body[line] for line in lines):
            body = {line: body[line] for line in lines}
            notes = notes + said
    frame, on_cells = _typed(names, body, delimiter, decimal, dated)
    return frame, notes + on_cells


def _typed(
    names: list[str],
    body: Mapping[int, Sequence[str]],
    delimiter: str,
    decimal: str | None,
    dated: Collection[int],
) -> tuple[pd.DataFrame, list[str]]:
    lines = list(body)
    notes = []
    columns = [cells.read_cells(column) for column in np.array(list(body.values()), object).T]
    mark = decimal or cells.decimal_mark(columns, delimiter)
    values: list[Any] = []
    unreadable = {}
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        is_dated = place in dated or len(column.texts) > frames.MOST_TEXT_LEVELS
        row = None if mark else cells.ambiguous_cell(column, delimiter)
        if row is not None:
            unreadable[name] = (
                f"Column {name!r} is ambiguous: {column.texts[column.codes[row]]!r} in row "
                f"{lines[row]} could have a decimal mark or a thousands separator. Set `decimal` "
                "to '.' or ','."
            )
        if column.numbers and row is None and not cells.is_long_code(column):
            values.append(
                cells.numbers(
                    column, mark if mark in column.numbers else next(iter(column.numbers))
                )
            )
            if column.unit == "%":
                notes.append(f"Column {name!r} holds percentages, which were read as shares of 1.")
        elif is_dated and (dates := cells.dates(column)) is not None:
            values.append(dates.array)
        else:
            text, merged = cells.labels(column, name)
            values.append(text)
            notes += merged
    frame = pd.DataFrame(dict(enumerate(values)), pd.Index(lines)).set_axis(names, axis=1)
    frame.attrs["unreadable"] = unreadable
    return frame, notes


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
    """An old workbook's sheets, read by xlrd itself, since pandas is giving up that engine."""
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
    frame, more = frame_of(filled, "\t", decimal, np.flatnonzero(dated).tolist())
    return frame, notes + more

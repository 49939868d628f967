"""A text file's bytes to a grid of cells: compression, encoding and delimiter."""

import csv
import io
import itertools
import re
from collections import Counter
from typing import Any

import chardet

from jaxdpro import _limits
from jaxdpro._errors import InputError

# What Excel, Notepad and PowerShell write. Code pages cannot be told apart in a table of numbers
# and short labels, so there is one.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_ASSUMED = "The file is not UTF-8 and was read as cp1252. If labels look wrong, set `encoding`."
_DELIMITERS = ("\t", ";", "|", ",")  # on a tie the first wins, since commas also occur in numbers
_SNIFFED_ROWS = 200
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_HEADER_OF_R = re.compile(r'\s*"[^"\r\n]*"(?:([ \t])"[^"\r\n]*")+\r?\n')


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if it is in a code page that the user did not name."""
    found = None
    if encoding is None:
        found = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=len(raw) + 1)[
            "encoding"
        ]
    try:
        text = raw.decode(encoding or found or "utf-8")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"The text cannot be decoded ({error}). Set `encoding`.") from error
    notes = [_ASSUMED] if found == "Windows-1252" and not text.isascii() else []
    if "\0" in text:
        raise InputError("It is not a text table: it holds zero bytes.")
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


def _reader(text: str, delimiter: str) -> Any:
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True)


def _sniff(text: str) -> str:
    """The delimiter that cuts the most rows into the same number of cells, more than one."""

    def agreement(delimiter: str) -> int:
        try:
            rows = itertools.islice(filter(None, _reader(text, delimiter)), _SNIFFED_ROWS)
            return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
        except csv.Error:
            return 0

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores.values())
    if best < agreement(" ") / 2 and " " in text.lstrip().splitlines()[0].strip():
        return " "  # the last resort, since text is full of spaces
    return next(d for d in _DELIMITERS if scores[d] >= 0.9 * best) if best else ","


def split_cells(text: str, delimiter: str | None) -> tuple[dict[int, list[str]], str]:
    """The rows that are not empty, by line number, and the delimiter."""
    if text[:4].lower() == "sep=" and text[5:6] in ("\r", "\n"):  # Excel's own declaration
        delimiter = delimiter or text[4]
        text = text[5:]
    if of_r := _HEADER_OF_R.match(text):  # write.table, which escapes a quote with a backslash
        delimiter = delimiter or of_r[1]
        text = text if re.search(r'[^\\\s"]""', text) else text.replace('\\"', '""')
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _sniff(text[:5_000_000])
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"`delimiter` must be one character, 'tab' or 'space', not {delimiter!r}.")
    rows: dict[int, list[str]] = {}
    reader = _reader(text, delimiter)
    line = 1
    try:
        for row in reader:
            if len(row) > _limits.FILE_COLUMNS:
                raise InputError(
                    f"It has {len(row):,} columns, and the limit is {_limits.FILE_COLUMNS:,}."
                )
            if reader.line_num > line:
                _refuse_open_quote(row, delimiter, line, rows)
            if "".join(row).strip():
                rows[line] = row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be read ({error}). Look for an unclosed quote."
        ) from error
    return rows, delimiter


def _refuse_open_quote(
    row: list[str], delimiter: str, line: int, before: dict[int, list[str]]
) -> None:
    """A stray quote makes one cell of the rows after it, which would vanish without a word."""
    width = len(next(reversed(before.values()), row))
    swallowed = (part for cell in row for part in cell.splitlines()[1:])
    if width > 1 and any(part.count(delimiter) >= width - 1 for part in swallowed):
        raise InputError(
            f"Line {line} opens a quote that takes in the rows after it. Close or remove it."
        )

"""Columns of typed cells to numbers and labels, as people write them."""

import contextlib
import datetime
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import listed
from jaxdpro.data.frames import as_dates

MISSING = frozenset(("", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"))
_BOOLEANS = {"true": True, "false": False}
_CURRENCY = r"[A-Z]{0,2}[$£¤¥\u20a0-\u20c0]|USD|EUR|GBP|CHF|JPY|CAD|AUD"
_WITH_A_UNIT = re.compile(
    rf"(?P<sign>[-+−(]?)(?:(?P<before>{_CURRENCY}) ?)?(?P<number>[-−(]?[\d.,](?:[\d.,'’ ]*\d)?)\)?"
    rf" ?(?P<after>%|{_CURRENCY})?\)?"
)
_ISO_DATE = re.compile(
    r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?"
)
_DATE_FORMS = (
    *("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y"),
    *("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y"),
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    group = f"[{thousands}' ’]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    number = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{number}|inf|infinity)", re.IGNORECASE | re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Cells(NamedTuple):
    """A column as its distinct cells, so that each is looked at once."""

    codes: np.ndarray
    texts: list[str | None]  # None where missing
    numbers: dict[str, np.ndarray]  # by each decimal mark under which every cell is a number
    unit: str = ""  # a currency or "%", which `numbers` are without


def _without_unit(texts: list[str | None]) -> tuple[list[str | None], str]:
    """The cells less the one unit that they share. Some amounts may lack it, and a zero."""
    found = []
    for text in filter(None, texts):
        if (match := _WITH_A_UNIT.fullmatch(text)) is None or text.count("(") != text.count(")"):
            return texts, ""
        found.append(match)
    units = {unit for match in found for unit in match.group("before", "after") if unit}
    bare = (match for match in found if not match["after"] and match["number"].strip("0.,"))
    if len(units) != 1 or (units == {"%"} and any(bare)):
        return texts, ""
    plain = {match[0]: (match["sign"] + match["number"]).replace("(", "-") for match in found}
    return [text and plain[text] for text in texts], units.pop()


def _as_numbers(texts: list[str | None], decimal: str) -> np.ndarray | None:
    table = str.maketrans({**dict.fromkeys(".,' ’"), decimal: "."})
    values = []
    for text in texts:
        if text is not None and not _PATTERNS[decimal].fullmatch(text := text.replace("−", "-")):
            return None
        values.append(np.nan if text is None else float(text.translate(table)))
    return np.array(values)


def read_cells(column: np.ndarray) -> Cells:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    stripped = (" ".join(str(cell).replace("\u200b", "").split()) for cell in distinct)
    texts = [None if text.casefold() in MISSING else text for text in stripped]
    plain, unit = _without_unit(texts)
    numbers = {mark: found for mark in _PATTERNS if (found := _as_numbers(plain, mark)) is not None}
    return Cells(codes, texts, numbers, unit)


def is_number(cell: str) -> bool:
    return bool(cell.strip()) and bool(read_cells(np.array([cell], object)).numbers)


def _date(text: str, form: str | None) -> datetime.datetime:
    return datetime.datetime.strptime(text, form) if form else datetime.datetime.fromisoformat(text)


def dates(cells: Cells) -> pd.Series | None:
    """The column, if its cells are dates that can be read in one way only."""
    present = [text for text in cells.texts if text]
    readings = []
    is_iso = all(_ISO_DATE.fullmatch(text) for text in present)
    for form in [None] if is_iso else _DATE_FORMS:
        with contextlib.suppress(ValueError):
            readings.append([text and _date(text, form) for text in cells.texts])
    if len(readings) != 1:
        return None
    return as_dates(pd.Series(readings[0], dtype=object)).iloc[cells.codes]


def decimal_mark(columns: list[Cells], delimiter: str) -> str | None:
    """The mark that the file's unambiguous numbers use; None if it cannot be told."""
    shown = {next(iter(cells.numbers)) for cells in columns if len(cells.numbers) == 1}
    if shown:
        return shown.pop() if len(shown) == 1 else None
    return "." if delimiter == "," else None


def ambiguous_cell(cells: Cells, delimiter: str) -> int | None:
    """The first row that reads differently under the two marks, like 1,234.

    Outside semicolon files, three decimals on every number are taken to be just that.
    """
    if len(cells.numbers) < 2:
        return None
    differs = ~np.isclose(cells.numbers["."], cells.numbers[","], 0, 0, equal_nan=True)
    if not differs.any() or (delimiter != ";" and all("." in t for t in cells.texts if t)):
        return None
    return int(differs[cells.codes].argmax())


def numbers(cells: Cells, mark: str) -> np.ndarray:
    values = cells.numbers[mark]
    if cells.unit == "%":  # by way of text, since 0.7 / 100 is not the double nearest to 0.007
        values = np.array([float(f"{value / 100:.15g}") for value in values])
    values = values[cells.codes]
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def is_long_code(cells: Cells) -> bool:
    """Whole numbers too long for a float are identifiers, which rounding would merge."""
    return all(t.isdigit() for t in cells.texts if t) and any(len(t) > 15 for t in cells.texts if t)


def _spelling(text: str) -> str:
    """What is left of a label without its case, Unicode form and final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def labels(cells: Cells, name: str) -> tuple[np.ndarray, list[str]]:
    """The column as text, with each label's spellings merged, and a note if any were."""
    present = [text for text in cells.texts if text is not None]
    if all(text.casefold() in _BOOLEANS for text in present):
        truths = [text and _BOOLEANS[text.casefold()] for text in cells.texts]
        return np.array(truths, object if None in truths else bool)[cells.codes], []
    counts: Counter[str] = Counter()
    for text, count in zip(cells.texts, np.bincount(cells.codes), strict=True):
        counts.update({text: count} if text else {})
    usual = {_spelling(text): text for text, _ in reversed(counts.most_common())}
    merged = [text for text in counts if usual[_spelling(text)] != text]
    read_as = listed(usual[_spelling(text)] for text in merged)
    values = np.array([text and usual[_spelling(text)] for text in cells.texts], object)
    return values[cells.codes], [f"In column {name!r}, {listed(merged)} read as {read_as}."] * bool(
        merged
    )

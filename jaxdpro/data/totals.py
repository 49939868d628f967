"""The row of totals that a spreadsheet has below its data."""

import re
from typing import Any

import numpy as np
import pandas as pd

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


def is_label(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_LABEL.fullmatch(cell.strip()))


def _own_label(frame: pd.DataFrame) -> str | None:
    """The last row's word for a total, unless other rows have it too, as a firm's name."""
    labels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    for values in (*labels, *(values for _, values in frame.items())):
        if is_label(last := values.array[-1]) and values.isin([last]).sum() == 1:
            return last.strip()
    return None


def _sums_held(frame: pd.DataFrame) -> int:
    """How many columns end in the sum of their other rows, which is larger than any of those."""
    count = 0
    for values in (values for _, values in frame.items() if values.dtype.kind in "fiu"):
        numbers = values.to_numpy(float, na_value=np.nan)
        above, total = numbers[:-1], numbers[-1]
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
    label, sums = label or _own_label(frame), _sums_held(frame)
    if label is not None and sums:
        return True, [f"The last row, {label!r}, holds the sums of the others, and was left out."]
    if label is None and sums < _FEWEST_SUMS:
        return False, []
    sign = "holds the sums of the others" if label is None else f"is labelled {label!r}"
    return False, [f"The last row {sign}, and was taken as data. If it is not, remove it."]

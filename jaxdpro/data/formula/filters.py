"""Keep the rows that meet a condition. A filter is code; the data never are."""

import ast
import re

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, warn
from jaxdpro.data import frames
from jaxdpro.data.formula.expressions import (
    STRING,
    Names,
    View,
    as_codes,
    read_comparisons,
    without_carets,
)
from jaxdpro.data.frames import as_dates, as_typed, is_date, is_single

# As in `DataFrame.query`, these bind more loosely than a comparison.
_CONNECTIVES = {"&": " and ", "|": " or "}


def _seen_as(view: View, values: pd.Series) -> pd.Series:
    if view == "codes":
        return as_codes(values, frames.codes_of(values))
    if is_date(values):
        return as_dates(values)
    if is_single(values):
        return as_typed(values)
    return (
        values.astype(float) if values.dtype.kind in "iu" and values.dtype.itemsize < 8 else values
    )


def _evaluate(frame: pd.DataFrame, condition: str) -> tuple[object, list[str]]:
    names = Names(frame)
    text = re.sub(
        rf"{STRING}|[&|]", lambda m: _CONNECTIVES.get(m[0], m[0]), names.protected(condition)
    )
    text, on_carets = without_carets(text, names)
    tree = ast.parse(text.strip(), mode="eval")
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]
    columns = [frames.column(frame, names.name(node.id)) for node in nodes]
    views, notes = read_comparisons(tree, dict(zip(nodes, columns, strict=True)))
    table = {}
    for place, (node, values) in enumerate(zip(nodes, columns, strict=True)):
        node.id = f"column_{place}"
        table[node.id] = _seen_as(views[node], values)
    code = ast.unparse(tree)
    keep = pd.DataFrame(table).eval(code, engine="python", local_dict={}, global_dict={})
    return keep, [*on_carets, *notes]


def filter_rows(frame: pd.DataFrame, condition: str) -> tuple[np.ndarray, str]:
    """Whether `condition`, in the syntax of `DataFrame.query`, holds for each row; and a note."""
    try:
        keep, notes = _evaluate(frame, condition)
    except InputError as error:
        raise InputError(f"In the filter {condition!r}: {error}") from error
    except Exception as error:
        raise InputError(f"Cannot evaluate the filter {condition!r}: {error}") from error
    if not isinstance(keep, pd.Series) or not pd.api.types.is_bool_dtype(keep):
        raise InputError(f"The filter {condition!r} must be true or false for each row.")
    if not keep.any():
        raise InputError(" ".join([f"The filter {condition!r} keeps no rows.", *notes]))
    warn(notes)
    kept = f"The filter {condition!r} keeps {keep.sum():,} of {len(frame):,} rows."
    return keep.fillna(False).to_numpy(bool), " ".join([kept, *notes])

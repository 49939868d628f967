"""Keep the rows that meet a condition. A filter is code; the data never are."""

import ast
import re

import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames

_BACKTICKED = re.compile(r"`([^`]*)`")


def _refuse_unlike_comparisons(tree: ast.AST, columns: dict[str, pd.Series]) -> None:
    """pandas finds a label unequal to any number, so `race != 1` would silently keep every row."""
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        sides = [node.left, *node.comparators]
        literals = [side for side in sides if isinstance(side, ast.Constant | ast.List | ast.Tuple)]
        constants = [
            c.value for side in literals for c in ast.walk(side) if isinstance(c, ast.Constant)
        ]
        for values in (columns[side.id] for side in sides if isinstance(side, ast.Name)):
            present = values.dropna()
            textual = bool(len(present)) and isinstance(present.iloc[0], str)
            if any(isinstance(constant, str) != textual for constant in constants):
                if textual:
                    frames.refuse_stray_text(present.astype(object), values.name)
                raise InputError(
                    f"The filter compares {values.name!r} with {listed(constants)}, but it holds "
                    f"{listed(map(frames.plain_label, present.unique()), 4)}."
                )


def filter_rows(frame: pd.DataFrame, condition: str) -> tuple[pd.DataFrame, str]:
    """The rows for which `condition`, in the syntax of `DataFrame.query`, holds; and a note."""
    quoted = list(dict.fromkeys(_BACKTICKED.findall(condition)))
    aliases = {f"_column_{place}": name for place, name in enumerate(quoted)}
    text = _BACKTICKED.sub(lambda match: f"_column_{quoted.index(match[1])}", condition).strip()
    try:
        tree = ast.parse(text.replace("&", " and ").replace("|", " or "), mode="eval")
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        names = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called}
        columns = {name: frames.column(frame, aliases.get(name, name)) for name in names}
        _refuse_unlike_comparisons(tree, columns)
        wide = {
            k: v.astype(float) if v.dtype.kind in "iu" and v.dtype.itemsize < 8 else v
            for k, v in columns.items()
        }
        keep = pd.DataFrame(wide).eval(text, engine="python", local_dict={}, global_dict={})
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot evaluate the filter {condition!r}: {error}") from error
    if not isinstance(keep, pd.Series) or not pd.api.types.is_bool_dtype(keep):
        raise InputError(f"The filter {condition!r} must be true or false for each row.")
    if not keep.any():
        raise InputError(f"The filter {condition!r} keeps no rows.")
    return frame[
        keep.fillna(False)
    ], f"The filter {condition!r} keeps {keep.sum():,} of {len(frame):,} rows."

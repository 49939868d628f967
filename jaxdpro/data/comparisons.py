"""What a column means beside a literal, in a formula or a filter.

pandas finds a label unequal to any number, so `race == 2` would be false on every row.
"""

import ast
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames, quantities
from jaxdpro.data.backends import has_long_integers

# How a column is read at one place: as it is, as whole numbers that are not rounded to floats, as
# a labelled column's codes, or as dates.
View = Literal["plain", "exact", "codes", "dates", "dates as text"]

_MATCHING = ("eq", "ne", "isin", "replace", "map")
_ORDERING = ("lt", "le", "gt", "ge", "between")
_MATCHES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)


def _literals(node: ast.AST) -> list[Any]:
    if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
        items = node.keys if isinstance(node, ast.Dict) else node.elts
        return [value for item in items if item for value in _literals(item)]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return [-value for value in _literals(node.operand) if not isinstance(value, str)]
    return [node.value] if isinstance(node, ast.Constant) and node.value is not None else []


def _pairs(tree: ast.AST) -> Iterator[tuple[ast.expr, list[ast.expr], bool]]:
    """Each thing that is compared, with what, and whether for equality."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
                yield left, [right], isinstance(operator, _MATCHES)
                yield right, [left], isinstance(operator, ast.Eq | ast.NotEq)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            method, subject, arguments = node.func.attr, node.func.value, node.args
            if method == "isin" and len(arguments) == 2:  # NumPy's
                subject, *arguments = arguments
            if method in _MATCHING:
                yield subject, arguments[:1], True
            elif method in _ORDERING:
                yield subject, arguments[:2], False


def _holds_text(values: pd.Series) -> bool:
    present = values.dropna()
    return bool(len(present)) and isinstance(present.iloc[0], str)


def _unlike(values: pd.Series, other: str) -> InputError:
    present = values.dropna()
    if _holds_text(values):
        frames.refuse_stray_text(present.astype(object), values.name)
    return InputError(
        f"{values.name!r} is compared with {other}, but it holds "
        f"{listed(map(frames.plain_label, present.unique()), 4)}."
    )


def _view(values: pd.Series, literals: list[Any]) -> View:
    kinds = {isinstance(literal, str) for literal in literals}
    if kinds == {True} and quantities.is_date(values):
        return "dates"
    if kinds == {False} and frames.codes_of(values):
        return "codes"
    if kinds - {_holds_text(values)}:
        raise _unlike(values, listed(literals))
    return "exact" if has_long_integers(values) else "plain"


def _views_by_place(
    tree: ast.AST, columns: Mapping[ast.AST, pd.Series]
) -> Iterator[tuple[ast.AST, View]]:
    """Arithmetic takes a labelled column's codes; `.dt` and C() take a date as a date."""
    for outer in ast.walk(tree):
        for node in (node for node in ast.iter_child_nodes(outer) if node in columns):
            if isinstance(outer, ast.BinOp) and frames.codes_of(columns[node]):
                yield node, "codes"
            elif getattr(outer, "attr", "") == "dt" and quantities.is_date(columns[node]):
                yield node, "dates"
            elif ast.unparse(outer).startswith("C(") and quantities.is_date(columns[node]):
                yield node, "dates as text"


def read_comparisons(
    tree: ast.AST, columns: Mapping[ast.AST, pd.Series]
) -> tuple[dict[ast.AST, View], list[str]]:
    """The view for each of the nodes that name `columns`, and notes on labels that no row has."""
    views: dict[ast.AST, View] = dict.fromkeys(columns, "plain")
    notes = []
    for node, others, for_equality in _pairs(tree):
        if (values := columns.get(node)) is None:
            continue
        for other in (columns[other] for other in others if other in columns):
            if _holds_text(values) and not _holds_text(other):
                raise _unlike(values, f"the numbers in {other.name!r}")
        if has_long_integers(values):
            views[node] = "exact"
        if not (literals := [value for other in others for value in _literals(other)]):
            continue
        views[node] = _view(values, literals)
        if for_equality and _holds_text(values):
            known = frames.codes_of(values).values() if views[node] == "codes" else values.unique()
            if absent := [literal for literal in literals if literal not in set(known)]:
                notes.append(
                    f"{values.name!r} is compared with {listed(absent)}, which no row has. It "
                    f"holds {listed(value for value in known if pd.notna(value))}."
                )
    return views | dict(_views_by_place(tree, columns)), notes


def as_codes(values: pd.Series, codes: Mapping[str, Any]) -> pd.Series:
    return pd.to_numeric(values.astype(object).map(codes))

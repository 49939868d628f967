"""One factor of a formula or a filter: a column, or Python code on columns and functions.

This settles what its names and carets stand for, and what a column means when it is compared with a
literal. pandas finds a label unequal to any number, so `race == 2` would be false on every row.
"""

import ast
import builtins
import dataclasses
import functools
import itertools
import keyword
import re
import types
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxdpro._errors import InputError, calling_frames, listed, unknown
from jaxdpro.data import frames
from jaxdpro.data.encoding import tidied_with_gaps
from jaxdpro.data.formula.indicators import i
from jaxdpro.data.formula.splines import s
from jaxdpro.data.frames import as_labels, as_typed, dates, has_long_integers, is_date, is_single

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(
    r"`(?P<ticked>[^`]*)`"
    r"""|(?<![\w.])Q\(\s*(?P<quote>['"])(?P<quoted>.*?)(?P=quote)\s*\)"""
    rf"|{STRING}"
    r"|(?<![\w.%])(?P<word>[^\W\d]\w*(?:\.\w+)*)"
)
_ALIAS = re.compile(r"\b_quoted_\d+_\b")
_ENDS_AN_OPERAND = re.compile(r"[\w)\]'\"`]$")
_STARTS_AN_OPERAND = re.compile(r"[\w(\['\"`]")


class Names:
    """Replaces the names that Python cannot parse, such as `class` and age.yrs, by identifiers."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._aliases: dict[str, tuple[str, str]] = {}  # to the name, and to how it was written
        self.shifts: dict[str, Expression] = {}  # the columns that have been added to `frame`

    def alias(self, name: str, written: str) -> str:
        alias = f"_quoted_{len(self._aliases)}_"
        self._aliases[alias] = (name, written)
        return alias

    def protected(self, text: str) -> str:
        return _PIECE.sub(self._protect, text)

    def _protect(self, piece: re.Match[str]) -> str:
        if piece["ticked"] is not None:
            return f" {self.alias(piece['ticked'], piece[0])} "
        if piece["quoted"] is not None:
            return self.alias(piece["quoted"], f"Q({piece['quoted']!r})")
        if (word := piece["word"]) is None:
            return piece[0]
        before = piece.string[: piece.start()].rstrip()
        after = piece.string[piece.end() :].lstrip()
        parts = word.split(".")
        for count in range(len(parts) - after.startswith("("), 0, -1):
            name = ".".join(parts[:count])
            if count == 1:
                is_syntax = _ENDS_AN_OPERAND.search(before) or (
                    len(parts) == 1 and _STARTS_AN_OPERAND.match(after)
                )
                is_constant = name in ("True", "False", "None")
                if not keyword.iskeyword(name) or is_constant or is_syntax:
                    break
            if frames.find(self.frame, name) is not None:
                return ".".join([self.alias(name, name), *parts[count:]])
        return word

    def is_alias(self, identifier: str) -> bool:
        return identifier in self._aliases

    def name(self, identifier: str) -> str:
        """The name that the user meant."""
        return self._aliases.get(identifier, (identifier,))[0]

    def column(self, identifier: str) -> Any:
        """The frame's own label for it."""
        return frames.column(self.frame, self.name(identifier)).name

    def written(self, code: str) -> str:
        """The code in the user's words again."""
        return _ALIAS.sub(lambda found: self._aliases.get(found[0], ("", found[0]))[1], code)


def _is_number(node: ast.expr, names: Names) -> bool:
    """Whether code plainly gives a number, and not a truth value."""
    if isinstance(node, ast.Name):
        found = frames.find(names.frame, names.name(node.id))
        values = None if found is None else frames.column(names.frame, found)
        return values is not None and pd.api.types.infer_dtype(values) != "boolean"
    if isinstance(node, ast.BinOp):
        is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
        return not is_logical or _is_number(node.left, names) or _is_number(node.right, names)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.USub | ast.UAdd)
    return isinstance(node, ast.Constant) and not isinstance(node.value, bool)


def without_carets(code: str, names: Names) -> tuple[str, list[str]]:
    """The code with `^` as a power, as in R and Stata, and a note if it has one.

    Between truth values it stays Python's exclusive or.
    """
    nodes = ast.walk(ast.parse(code.strip(), mode="eval"))
    carets = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    are_powers = {_is_number(caret, names) for caret in carets}
    start = f"`^` in {names.written(code.strip())!r}"
    if len(are_powers) > 1:
        raise InputError(f"{start} is both a power and an exclusive or. Write ** and != for them.")
    if are_powers == {True}:
        code = re.sub(rf"{STRING}|\^", lambda found: "**" if found[0] == "^" else found[0], code)
        return code, [
            f"{start} was read as a power. Write **, since Python's ^ is an exclusive or."
        ]
    return code, [f"{start} is an exclusive or. Write != for that, or ** for a power."] * len(
        are_powers
    )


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
            method = node.func.attr
            subject = node.func.value
            arguments = node.args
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
    if kinds == {True} and is_date(values):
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
            elif getattr(outer, "attr", "") == "dt" and is_date(columns[node]):
                yield node, "dates"
            elif ast.unparse(outer).startswith(("C(", "i(")) and is_date(columns[node]):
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


Scope = Mapping[str, Any]

_OWN: dict[str, Any] = {
    **TRANSFORMS,
    "exp10": lambda values: 10.0**values,  # formulaic's gives values¹⁰
    "offset": lambda values: values,
}
# The caller's own functions come before these.
_USUAL: dict[str, Any] = {**vars(builtins), "pd": pd, "sqrt": np.sqrt, "s": s, "i": i}
# Code that has one of these words deals with its columns' missing values, changes labels, or
# makes missing values.
_FILLS = frozenset(("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"))
RECODES = frozenset(("fillna", "replace", "where", "mask"))
_EMPTIES = frozenset(("nan", "NA", "mask", "where"))
# These methods move values between rows, as the function `lag` does.
_SHIFTS = frozenset(("shift", "diff", "pct_change"))
_OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def callers_scope() -> Scope:
    """The names that the user's own line can see. A formula on the command line has none."""
    inside, frame = calling_frames()
    if frame is None or any(module.startswith("jaxdpro.cli") for module in inside):
        return {}
    outermost = frame.f_globals
    scopes = [dict(frame.f_locals)]
    # A comprehension or a lambda has a frame of its own.
    while frame.f_code.co_name.startswith("<") and frame.f_back:
        if (frame := frame.f_back).f_globals is not outermost:
            break
        scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, outermost)


class Variable(NamedTuple):
    """A column, as one place in the code reads it.

    Attributes:
        single: whether it is stored in float32.
        codes: of its labels, if it has them.
        shifted: whether it is a lag or the like, whose name is its code.
    """

    column: str
    view: View = "plain"
    single: bool = False
    codes: Mapping[str, float] | None = None
    shifted: bool = False

    def read(self, table: pd.DataFrame) -> pd.Series:
        values = table[self.column]
        if self.view == "codes":
            return as_codes(values, self.codes or {})
        if self.view in ("plain", "exact"):
            return as_typed(values) if self.single else values
        as_time = dates(values)
        return as_time if self.view == "dates" else as_labels(as_time)


@dataclasses.dataclass(frozen=True)
class Expression:
    """A factor, with every name in it settled.

    Attributes:
        name: as the user wrote it.
        code: on the identifiers in `variables`. Two factors are the same if their code is.
        functions: those that it takes from the caller.
        words: the functions, methods and attributes that it mentions.
        outermost: the function that it is a call of, if any.
        new_labels: the text that it may put in place of a label or a missing value.
    """

    name: str
    code: str
    variables: Mapping[str, Variable]
    functions: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    words: frozenset[str] = frozenset()
    outermost: str = ""
    new_labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(variable.column for variable in self.variables.values()))

    @property
    def is_column(self) -> bool:
        return self.code in self.variables

    @property
    def is_spline(self) -> bool:
        return self.outermost == "s" and "s" not in self.functions

    @property
    def has_levels(self) -> bool:
        """Whether it may read its columns as a factor's labels."""
        return "C" in self.words or ("i" in self.words and "i" not in self.functions)

    @property
    def fills(self) -> bool:
        return bool(self.words & _FILLS)

    @property
    def empties(self) -> bool:
        return bool(self.words & _EMPTIES)

    def evaluate(self, table: pd.DataFrame, state: dict[str, Any]) -> Any:
        """The factor's values on tidied columns. `state` keeps what a transform first learns."""
        values = {name: self._read(variable, table) for name, variable in self.variables.items()}
        if self.is_column:
            return values[self.code]
        as_fitted = functools.partial(
            _as_fitted, state.setdefault(f"in {self.code}", {}), len(table)
        )
        scope = ChainMap(values, {"_as_fitted": as_fitted}, dict(self.functions), _OWN, _USUAL)
        return stateful_eval(self.code, scope, {}, state, None)

    def _read(self, variable: Variable, table: pd.DataFrame) -> pd.Series:
        """Whole numbers stay whole only where they are labels, since their powers can overflow."""
        column = variable.read(table)
        if column.dtype == "category":  # which would refuse a new label
            new = [label for label in self.new_labels if label not in column.cat.categories]
            return column.cat.add_categories(new) if new else column
        are_labels = self.has_levels or variable.view != "plain"
        are_labels |= "groupby" in self.words and has_long_integers(column)
        is_whole = pd.api.types.infer_dtype(column) == "integer"
        return column.astype(float) if is_whole and not are_labels else column


def _as_fitted(summaries: dict[int, list[Any]], rows: int, value: Any, place: int) -> Any:
    """A summary of columns, such as a mean or some quantiles, keeps its value in the fit."""
    if place not in summaries:
        is_vector = isinstance(value, np.ndarray | pd.Series) and value.ndim > 0
        is_summary = len(value) != rows if is_vector else pd.api.types.is_scalar(value)
        summaries[place] = [value] if is_summary else []
    return next(iter(summaries[place]), value)


def _identifier(frame: pd.DataFrame, variable: Variable) -> str:
    place = frame.columns.get_indexer_for([variable.column])[0]
    return f"_column_{place}_{variable.view.replace(' ', '_')}"


def of_column(frame: pd.DataFrame, column: str, written: str) -> Expression:
    variable = Variable(column)
    return Expression(written, code := _identifier(frame, variable), {code: variable})


def _roles(tree: ast.AST) -> dict[ast.AST, str]:
    """Which names are called, have a method called, or have an attribute read."""
    roles: dict[ast.AST, str] = {}
    for node in ast.walk(tree):  # outer nodes come first
        if isinstance(node, ast.Call):
            roles[node.func] = "called"
        elif isinstance(node, ast.Attribute):
            roles[node.value] = (
                "owns a method" if node in roles and roles[node] != "owns" else "owns"
            )
    return roles


def _is_code(value: object, role: str | None) -> bool:
    """Functions, modules and objects such as a fitted scaler are code. Anything else is data."""
    has_methods = role == "owns a method" and not hasattr(value, "__len__")
    return callable(value) or isinstance(value, types.ModuleType) or has_methods


def _scope_of(node: ast.Name, role: str | None, names: Names, callers: Scope) -> Scope | None:
    """Where a name is found, or None for a column. That comes first, unless the name is called."""
    name = node.id
    found = (own for own in (_OWN, callers, _USUAL) if name in own and _is_code(own[name], role))
    scope = next(found, None)
    is_module = role and scope and isinstance(scope[name], types.ModuleType)
    if names.is_alias(name) or (name in names.frame.columns and role != "called" and not is_module):
        return None
    if role == "called" and scope is None:
        raise unknown("function", name, (k for k, v in {**callers, **_OWN}.items() if callable(v)))
    in_another_case = frames.find(names.frame, name) is not None
    # Such as a column Age beside a function age, or Sum in C(g, Sum) beside a column sum.
    if scope is not None and (role or not in_another_case or isinstance(scope[name], type)):
        return scope
    if name in callers and (np.isscalar(callers[name]) or not in_another_case):
        raise InputError(
            f"{name!r} is a variable of yours, not a column. A formula reads columns and calls "
            "functions: write the value into it, as with an f-string, or add it to the frame."
        )
    return None


def _shadowed(name: str, scope: Scope) -> bool:
    """Whether the caller has written a function with the name of one of the formula's own."""
    module = getattr(scope.get(name), "__module__", "")
    return name in TRANSFORMS and module == scope.get("__name__")


def _new_labels(nodes: list[ast.AST]) -> Iterator[str]:
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        if getattr(call.func, "attr", "") in RECODES:
            constants = (node.value for node in ast.walk(call) if isinstance(node, ast.Constant))
            yield from (value for value in constants if isinstance(value, str))


def _with_summaries_kept(tree: ast.Expression, columns: Mapping[str, Variable]) -> ast.AST:
    """The code with `_as_fitted` around each inner call on columns, any of which may summarise."""
    numbers = itertools.count()

    class _Wrapping(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, _OWN_SCOPES):
                return node
            reads_columns = any(getattr(inner, "id", None) in columns for inner in ast.walk(node))
            node = self.generic_visit(node)
            if not (isinstance(node, ast.Call) and reads_columns) or node is tree.body:
                return node
            arguments = [node, ast.Constant(next(numbers))]
            return ast.Call(ast.Name("_as_fitted"), arguments, [])

    return _Wrapping().visit(tree)


def with_shifts(frame: pd.DataFrame, shifts: Iterable[Expression]) -> pd.DataFrame:
    """The frame with a column for each shift, made from all its rows in their order."""
    columns = {}
    for shift in shifts:
        are_labels = "groupby" in shift.words
        table = {
            name: tidied_with_gaps(frames.column(frame, name), name, factor=are_labels)
            for name in shift.columns
        }
        values = shift.evaluate(pd.DataFrame(table).reset_index(drop=True), {})
        if np.shape(values) != (len(frame),):
            raise InputError(f"{shift.name!r} must give one value for each of {len(frame):,} rows.")
        values = pd.Series(values)
        columns[shift.name] = values.set_axis(values.index.get_level_values(-1)).sort_index().array
    return frame.assign(**columns) if columns else frame


def _is_shift(node: ast.AST) -> bool:
    """Whether it is a lag, a shift, a summary of a rolling window, or a call that applies one."""

    def method(call: object) -> str:
        return getattr(getattr(call, "func", None), "attr", "")

    if not isinstance(node, ast.Call):
        return False
    inner = (n for given in node.args if isinstance(given, ast.Lambda) for n in ast.walk(given))
    is_rolling = method(getattr(node.func, "value", None)) == "rolling"
    is_lag = getattr(node.func, "id", "") == "lag"
    return is_lag or method(node) in _SHIFTS or is_rolling or any(map(_is_shift, inner))


def of_code(source: str, names: Names, scope: Scope) -> Expression:
    """An expression from Python code whose awkward names `names` has protected.

    Each shift in it becomes a column of `names.frame`, so it is made before any row is dropped.
    """
    source, on_carets = without_carets(source, names)
    tree = ast.parse(source.strip(), mode="eval")
    written = names.written(ast.unparse(tree))

    class _ShiftsAsColumns(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if not _is_shift(node):
                return node if isinstance(node, _OWN_SCOPES) else self.generic_visit(node)
            name = names.written(ast.unparse(node))
            shift = _of_tree(ast.Expression(cast(ast.Call, node)), name, names, scope)
            names.shifts[name] = shift
            names.frame = with_shifts(names.frame, [shift])
            return ast.copy_location(ast.Name(names.alias(name, name), ast.Load()), node)

    found = _of_tree(cast(ast.Expression, _ShiftsAsColumns().visit(tree)), written, names, scope)
    return dataclasses.replace(found, notes=(*on_carets, *found.notes))


def _of_tree(tree: ast.Expression, written: str, names: Names, scope: Scope) -> Expression:
    roles = _roles(tree)
    nodes = list(ast.walk(tree))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    free = [node for node in nodes if isinstance(node, ast.Name) and node.id not in bound]
    free.sort(key=lambda node: node.col_offset)
    scopes = {node: _scope_of(node, roles.get(node), names, scope) for node in free}
    columns = {
        node: frames.column(names.frame, names.name(node.id))
        for node in free
        if scopes[node] is None
    }
    others = {node.id for node in free if node not in columns}
    views, notes = read_comparisons(tree, dict(columns.items()))
    notes += [
        f"`{name}` in the formula is the built-in one, not your function. Rename yours to use it."
        for name in sorted(others)
        if _shadowed(name, scope)
    ]
    variables = {}
    for node, values in columns.items():
        codes = frames.codes_of(values) if views[node] == "codes" else None
        variable = Variable(
            values.name, views[node], is_single(values), codes, values.name in names.shifts
        )
        node.id = _identifier(names.frame, variable)
        variables[node.id] = variable
    return Expression(
        written,
        ast.unparse(_with_summaries_kept(tree, variables)),
        variables,
        {node.id: scope[node.id] for node in free if scopes[node] is scope},
        frozenset(others | {node.attr for node in nodes if isinstance(node, ast.Attribute)}),
        getattr(getattr(tree.body, "func", None), "id", ""),
        tuple(dict.fromkeys(_new_labels(nodes))),
        tuple(notes),
    )

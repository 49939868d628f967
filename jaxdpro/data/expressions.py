"""One factor of a formula: a column, or Python code on columns and functions."""

import ast
import builtins
import dataclasses
import functools
import itertools
import types
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxdpro._errors import InputError, calling_frames, unknown
from jaxdpro.data import frames, quantities
from jaxdpro.data.comparisons import View, as_codes, read_comparisons
from jaxdpro.data.names import Names, without_carets

Scope = Mapping[str, Any]

_OWN: dict[str, Any] = {
    **TRANSFORMS,
    "exp10": lambda values: 10.0**values,  # formulaic's gives values¹⁰
    "offset": lambda values: values,
}
_USUAL: dict[str, Any] = {**vars(builtins), "pd": pd, "sqrt": np.sqrt}  # the caller's come first
# Code that has one of these words deals with its columns' missing values, changes labels, or
# makes missing values.
_FILLS = frozenset(("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"))
RECODES = frozenset(("fillna", "replace", "where", "mask"))
_EMPTIES = frozenset(("nan", "NA", "mask", "where"))
_OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def callers_scope() -> Scope:
    """The names that the user's own line can see. A formula on the command line has none."""
    inside, frame = calling_frames()
    if frame is None or any(module.startswith("jaxdpro.cli") for module in inside):
        return {}
    outermost, scopes = frame.f_globals, [dict(frame.f_locals)]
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
    """

    column: str
    view: View = "plain"
    single: bool = False
    codes: Mapping[str, float] | None = None

    def read(self, table: pd.DataFrame) -> pd.Series:
        values = table[self.column]
        if self.view == "codes":
            return as_codes(values, self.codes or {})
        if self.view in ("plain", "exact"):
            return quantities.as_typed(values) if self.single else values
        dates = quantities.dates(values)
        return dates if self.view == "dates" else quantities.as_labels(dates)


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
    def fills(self) -> bool:
        return bool(self.words & _FILLS)

    @property
    def empties(self) -> bool:
        return bool(self.words & _EMPTIES)

    def evaluate(self, table: pd.DataFrame, state: dict[str, Any]) -> Any:
        """On tidied columns. `state` keeps what a transform learns from the first table."""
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
        are_labels = "C" in self.words or variable.view != "plain"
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
    found = (s for s in (_OWN, callers, _USUAL) if name in s and _is_code(s[name], role))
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

    class Wrapper(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, _OWN_SCOPES):
                return node
            reads_columns = any(getattr(inner, "id", None) in columns for inner in ast.walk(node))
            node = self.generic_visit(node)
            if not (isinstance(node, ast.Call) and reads_columns) or node is tree.body:
                return node
            arguments = [node, ast.Constant(next(numbers))]
            return ast.Call(ast.Name("_as_fitted"), arguments, [])

    return Wrapper().visit(tree)


def of_code(source: str, names: Names, scope: Scope) -> Expression:
    """From Python code whose awkward names `names` has protected."""
    source, on_carets = without_carets(source, names)
    tree = ast.parse(source.strip(), mode="eval")
    written, roles, nodes = names.written(ast.unparse(tree)), _roles(tree), list(ast.walk(tree))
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
        variable = Variable(values.name, views[node], quantities.is_single(values), codes)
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
        (*on_carets, *notes),
    )

"""A formula's text to its terms, with a word on anything that the algebra of terms would lose."""

import ast
import contextlib
import functools
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, OrderedSet, Term, Token

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.formula.expressions import (
    STRING,
    Expression,
    Names,
    Scope,
    callers_scope,
    of_code,
    of_column,
)
from jaxdpro.data.formula.parts import Parts, columns_of_factors, parts_of
from jaxdpro.data.frames import is_time

Terms: TypeAlias = OrderedSet[Term]
_NO_COLUMNS: dict[str, Any] = {"__formulaic_variables_available__": []}


class Parsed(NamedTuple):
    """A formula.

    Attributes:
        right: its terms, whose factors are named as in `factors`. Offsets are not among them.
        absorbed: the columns of each factor whose effects are absorbed.
        endogenous, excluded: those of its terms that are the two sides of a first stage, each by
            its factors' names.
        shifts: the lags and the like, which the factors read as columns.
        grouping: the columns of any factor that has a random intercept.
    """

    text: str
    left: list[Expression]
    right: SimpleFormula
    factors: Mapping[str, Expression]
    offsets: list[Expression]
    notes: tuple[str, ...]
    absorbed: tuple[tuple[str, ...], ...] = ()
    endogenous: tuple[tuple[str, ...], ...] = ()
    excluded: tuple[tuple[str, ...], ...] = ()
    shifts: tuple[Expression, ...] = ()
    grouping: tuple[tuple[str, ...], ...] = ()

    @property
    def covariates(self) -> list[Expression]:
        return [*self.factors.values(), *self.offsets]

    @property
    def intercept(self) -> bool:
        return any(map(_is_constant, self.right))

    @property
    def columns(self) -> list[str]:
        return columns_in([*self.left, *self.covariates])


def factors_in(term: Term) -> tuple[str, ...]:
    return tuple(factor.expr for factor in term.factors)


def columns_in(factors: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(column for factor in factors for column in factor.columns))


@contextlib.contextmanager
def explained(text: str, hint: str = "") -> Iterator[None]:
    """A formula can raise anything, since it is code."""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot evaluate the formula {text!r}: {cause}{hint}") from error


def _inner_first(root: Any) -> list[Any]:
    """The nodes, left to right. Without recursion, since a sum is as deep as it is long."""
    order = []
    waiting = [root]
    while waiting:
        order.append(node := waiting.pop())
        waiting += getattr(node, "args", [])
    return order[::-1]


class _Reader:
    """Works out formulaic's tree of operators on factors whose names are settled."""

    def __init__(self, frame: pd.DataFrame, scope: Scope) -> None:
        self.names = Names(frame)
        self._scope = scope
        self.factors: dict[str, Expression] = {}
        self.notes: list[str] = []
        self.taken: list[str] = []  # the columns that `.` leaves out
        self._by_code: dict[str, Expression] = {}
        self._sources: dict[str, str] = {}

    def _factor(self, expression: Expression, source: str) -> Factor:
        expression = self._by_code.setdefault(expression.code, expression)
        if self.factors.setdefault(expression.name, expression) is not expression:
            raise InputError(f"{expression.name!r} is both a column and code. Rename the column.")
        self._sources.setdefault(expression.name, source)
        return Factor(expression.name, eval_method="lookup")

    def _of_column(self, column: str, written: str) -> Factor:
        source = self.names.alias(
            str(column), written if written.isidentifier() else f"`{written}`"
        )
        return self._factor(of_column(self.names.frame, column, written), source)

    def _of_code(self, source: str) -> Factor:
        return self._factor(of_code(source, self.names, self._scope), source)

    def ones(self) -> Term:
        """A constant that is a column like any other, and not the intercept."""
        return Term([self._of_code("I(1)")])

    def _line_of(self, spline: str) -> Factor:
        """A spline's variable, which is a term of its own and has no penalty."""
        call = cast(ast.Call, ast.parse(spline.strip(), mode="eval").body)
        if len(call.args) != 1 or any(keyword.arg != "k" for keyword in call.keywords):
            raise InputError(
                f"s() takes one variable and any number of knots, as in s(age, k=20), and not "
                f"{self.names.written(spline)}."
            )
        (variable,) = call.args
        code = ast.unparse(variable)
        if isinstance(variable, ast.Name):
            return self._of_name(code)
        return self._of_code(code if isinstance(variable, ast.Call) else f"I({code})")

    def _of_name(self, identifier: str) -> Factor:
        written = self.names.written(identifier)
        name = written if written.startswith("Q(") else self.names.name(identifier)
        return self._of_column(self.names.column(identifier), name)

    def _of_token(self, token: Token) -> Terms:
        if token.kind is Token.Kind.PYTHON:
            factor = self._of_code(token.token)
            if not self.factors[factor.expr].is_spline:
                return factor.to_terms()
            return OrderedSet([Term([self._line_of(token.token)]), Term([factor])])
        if token.kind is not Token.Kind.NAME:
            return token.to_terms()
        return self._of_name(token.token).to_terms()

    def _is_number(self, factor: Factor) -> bool:
        """Whether a factor is a number, since only a number has a square of its own."""
        if (expression := self.factors.get(factor.expr)) is None:
            return False
        if not expression.is_column:
            return expression.outermost not in ("C", "i")
        values = self.names.frame[expression.columns[0]]
        is_bool = pd.api.types.is_bool_dtype(values)
        return is_time(values) or (pd.api.types.is_numeric_dtype(values) and not is_bool)

    def _product(self, factors: list[Factor]) -> Term:
        """A product in which a repeated number is its square. formulaic would keep it once."""
        powers = []
        for factor in dict.fromkeys(factors):
            if (power := factors.count(factor)) > 1 and self._is_number(factor):
                powers.append(self._of_code(f"I(({self._sources[factor.expr]}) ** {power})"))
                self.notes.append(
                    f"A power of {factor.expr!r} in the formula was read as {powers[-1].expr}. "
                    "Write it so, since other software would drop it."
                )
            else:
                powers.append(factor)
        return Term(powers)

    def _note_repeats(self, left: Terms, right: Terms) -> None:
        for factor in dict.fromkeys(f for term in left for f in term.factors):
            if self._is_number(factor) and any(factor in term.factors for term in right):
                written = self.names.written(self._sources[factor.expr])
                self.notes.append(
                    f"{factor.expr!r} is on both sides of a product of terms, which has no square "
                    f"of it. For that, add I({written} ** 2)."
                )

    def _note_idle_removals(self, left: Iterable[Term], right: Terms) -> None:
        if absent := [str(term) for term in right if term not in left and str(term) != "1"]:
            self.notes.append(
                f"In a formula `-` takes a term out, and {listed(absent)} was not in, so nothing "
                "was done. For arithmetic, write I(...) around it."
            )

    def _apply(self, node: ASTNode, operands: list[Terms]) -> Terms:
        symbol = node.operator.symbol
        if symbol == ".":
            taken = [*self.taken, *self.names.shifts]
            others = [name for name in self.names.frame.columns if name not in taken]
            columns = [frames.column(self.names.frame, name).name for name in others]
            return OrderedSet(Term([self._of_column(name, str(name))]) for name in columns)
        single = [term for terms in operands if len(terms) == 1 for term in terms]
        if symbol in ("**", "^", ":", "*") and len(single) == 2:
            if symbol in ("**", "^"):
                return OrderedSet([self._product([*single[0].factors] * int(str(single[1])))])
            product = self._product([*single[0].factors, *single[1].factors])
            return OrderedSet([*single, product] if symbol == "*" else [product])
        if symbol in (":", "*", "/", "in"):
            self._note_repeats(*operands)
        if symbol == "-":
            self._note_idle_removals(operands[0] if len(operands) == 2 else [], operands[-1])
        return node.operator.to_terms(*operands)

    def terms(self, root: Any) -> Terms:
        stack: list[Terms] = []
        for node in _inner_first(root):
            if isinstance(node, Token):
                stack.append(self._of_token(node))
            else:
                operands = [stack.pop() for _ in node.args][::-1]
                stack.append(self._apply(node, operands))
        return stack[0]

    def left(self, root: Any, text: str) -> list[Expression]:
        for node in _inner_first(root):
            if isinstance(node, ASTNode) and (node.operator.symbol, len([*node.args])) != ("+", 2):
                raise InputError(
                    f"The left side of {text!r} must be a column, or a sum of them for several "
                    f"outcomes. For arithmetic, write I({text.partition('~')[0].strip()})."
                )
        factors = [self.factors.get(term.factors[0].expr) for term in self.terms(root)]
        if None in factors:
            raise InputError(f"The left side of {text!r} has a number where a column should be.")
        return list(filter(None, factors))


def _without_offsets(
    terms: Terms, factors: Mapping[str, Expression]
) -> tuple[list[Term], list[Expression]]:
    kept = []
    offsets = []
    for term in terms:
        own = [factors[factor.expr] for factor in term.factors if factor.expr in factors]
        inside = [f for f in own if "s" in f.words and "s" not in f.functions and not f.is_spline]
        if sum(f.is_spline for f in own) > 1 or any(
            re.search(r"(?<![\w.])s\(", f.name) for f in inside
        ):
            raise InputError(
                f"{str(term)!r} has two splines, or one inside another function. Add each s() to "
                "the formula by itself, or times a column, as in s(age) * female."
            )
        if all(factor.outermost != "offset" for factor in own):
            kept.append(term)
        elif len(term.factors) > 1:
            raise InputError(f"An offset cannot be in an interaction, as it is in {str(term)!r}.")
        else:
            offsets += own
    return kept, offsets


_BRACKET = re.compile(rf"{STRING}|[(){{}}]")
_CODE_STARTS = re.compile(r"\{|[^\W\d][\w.]*\(")
_METHOD = re.compile(r"\.[^\W\d][\w.]*\(")


def _closed_at(text: str, start: int) -> int:
    """The place just past the bracket that closes the one before `start`."""
    depth = 1
    for found in _BRACKET.finditer(text, start):
        depth += (found[0] in "({") - (found[0] in ")}")
        if not depth:
            return found.end()
    return len(text)


def _with_chains_quoted(text: str) -> str:
    """formulaic ends a factor at its first call, so a chain such as x.f().g() goes in braces."""
    end = 0
    while code := _CODE_STARTS.search(text, end):
        end = first = _closed_at(text, code.end())
        while method := _METHOD.match(text, end):
            end = _closed_at(text, method.end())
        if end > first:
            text = f"{text[: code.start()]}{{{text[code.start() : end]}}}{text[end:]}"
            end += 2
    return text


@functools.lru_cache(maxsize=16)
def _tree(text: str, outcome: bool) -> Any:
    """formulaic's tree, or None if the formula has another form. It also checks the literals."""
    text = _with_chains_quoted(text)
    formula: Any = Formula.from_spec(text, context=_NO_COLUMNS)
    sides = (getattr(formula, "lhs", SimpleFormula([])), getattr(formula, "rhs", formula))
    if not all(isinstance(side, SimpleFormula) for side in sides):
        return None
    root: Any = DefaultFormulaParser().get_ast(text)
    parts = [*root.args] if isinstance(root, ASTNode) and root.operator.symbol == "~" else [root]
    return parts if len(parts) == 1 + outcome else None


def _is_constant(term: Term) -> bool:
    return str(term) == "1"


def _first_stage(reader: _Reader, parts: Parts) -> tuple[list[Term], list[Term]]:
    """The endogenous terms, and the instruments with any 1 that is written among them."""

    def terms_of(side: str) -> list[Term]:
        if (roots := _tree(f"0 + {reader.names.protected(side)}", False)) is None:
            raise InputError(f"Each side of a first stage must be a sum of terms, not {side!r}.")
        terms, offsets = _without_offsets(reader.terms(roots[0]), reader.factors)
        if offsets or not terms:
            raise InputError(
                f"{side!r} is no side of a first stage. Each needs a variable, and no offset."
            )
        return terms

    if not parts.endogenous:
        return [], []
    endogenous = terms_of(parts.endogenous)
    if any(map(_is_constant, endogenous)):
        raise InputError(f"A constant is not endogenous. Take it out of {parts.endogenous!r}.")
    return endogenous, terms_of(parts.instruments)


def _refuse_outcome_among(reader: _Reader, left: list[Expression], instruments: list[Term]) -> None:
    for term, outcome in itertools.product(instruments, left):
        columns = columns_in(filter(None, map(reader.factors.get, factors_in(term))))
        if outcome.columns and set(outcome.columns) <= set(columns):
            raise InputError(
                f"The instrument {str(term)!r} is the outcome, or is made from it, so it is "
                "correlated with the error. Take it out."
            )


def _check_first_stage(reader: _Reader, endogenous: list[Term], exogenous: list[Term]) -> None:
    """Refuse a term that is in both, and note one that is made from an endogenous variable."""

    def columns_of(term: Term) -> set[str]:
        return set(columns_in(filter(None, map(reader.factors.get, factors_in(term)))))

    if both := [str(term) for term in endogenous if term in exogenous]:
        raise InputError(
            f"{listed(both)} is both endogenous and exogenous. Write it only before the first "
            "stage's ~."
        )
    own = {name for columns in map(columns_of, endogenous) if len(columns) == 1 for name in columns}
    if made := [str(term) for term in exogenous if columns_of(term) & own]:
        reader.notes.append(
            f"{listed(made)} is taken as exogenous, and is made from an endogenous variable. A "
            "true model is then rejected. Write it before the first stage's ~, with an instrument "
            "of its own."
        )


def parse(
    text: str, frame: pd.DataFrame, *, outcome: bool = True, scope: Scope | None = None
) -> Parsed:
    """Read "y ~ a + b", or with `outcome=False` the right side alone.

    Its functions are those of `scope`, or else of the user's own line.
    """
    if not isinstance(text, str):
        raise InputError(
            f'The formula must be text such as "y ~ a + b", not {type(text).__name__}. '
            "Pass arrays by name: y=..., x=...."
        )
    reader = _Reader(frame, callers_scope() if scope is None else scope)
    with explained(text, " (Put a column name with spaces or symbols between `backticks`.)"):
        parts = parts_of(text) if outcome else Parts(text)
        absorbed, grouping = (
            dict.fromkeys(
                tuple(frames.column(frame, name).name for name in names)
                for names in columns_of_factors(part)
            )
            for part in (parts.absorbed, parts.grouping)
        )
        if (sides := _tree(reader.names.protected(parts.main), outcome)) is None:
            example = "treatment ~ a + b" if outcome else "a + b"
            raise InputError(f"The formula {text!r} must have the form {example!r}.")
        left = reader.left(sides[0], text) if outcome else []
        endogenous, excluded = _first_stage(reader, parts)
        reader.taken += [
            *columns_in(reader.factors.values()),
            *itertools.chain(*absorbed, *grouping),
        ]
        terms, offsets = _without_offsets(reader.terms(sides[-1]), reader.factors)
        if any(map(_is_constant, excluded)):
            excluded = [term for term in excluded if not _is_constant(term)]
            if not (absorbed or any(map(_is_constant, terms))):
                excluded.append(reader.ones())
    _check_first_stage(reader, endogenous, [*terms, *excluded])
    _refuse_outcome_among(reader, left, excluded)
    excluded = [term for term in excluded if term not in terms]
    # Effects hold an intercept, so factors among the regressors are coded as they are beside one.
    constant = [Term([Factor("1", eval_method="literal")])] * bool(absorbed)
    right = SimpleFormula(dict.fromkeys([*constant, *terms, *endogenous, *excluded]))
    used = (factor.expr for term in right for factor in term.factors)
    factors = {name: reader.factors[name] for name in used if name in reader.factors}
    everything = [*left, *factors.values(), *offsets]
    in_factors = columns_in(factor for factor in everything if factor.has_levels)
    for name in columns_in(everything):
        if name not in in_factors:
            frames.refuse_marked(reader.names.frame, name)
    shifts = tuple(reader.names.shifts.values())
    notes = itertools.chain(reader.notes, *(factor.notes for factor in (*everything, *shifts)))
    return Parsed(
        text,
        left,
        right,
        factors,
        offsets,
        tuple(dict.fromkeys(notes)),
        tuple(absorbed),
        tuple(map(factors_in, endogenous)),
        tuple(map(factors_in, excluded)),
        shifts,
        tuple(grouping),
    )

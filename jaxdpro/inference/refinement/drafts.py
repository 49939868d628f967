"""A formula with terms added and replaced, and the changes that could answer a diagnosis."""

import dataclasses
import keyword
import re
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data.design import Design
from jaxdpro.data.formula import parsing
from jaxdpro.data.formula.evaluation import Structure, evaluate, structure_of
from jaxdpro.data.formula.expressions import Expression
from jaxdpro.data.formula.parts import Parts, parts_of
from jaxdpro.inference.diagnosis.directions import Direction
from jaxdpro.inference.diagnosis.subgroups import Subgroup
from jaxdpro.inference.diagnosis.terms import Term

Product = tuple[str, ...]  # a term: its factors, as a formula writes them
QUANTILES = 120


class Covariate(NamedTuple):
    """A factor of the user's formula.

    Attributes:
        text: as a formula writes it.
        number: the code of the number that it is a form of, such as age for bs(age, df=4). None for
            a categorical or a dummy, which has no curve.
        values: how many distinct ones that number has.
        quantiles: its own, evenly spaced from end to end, if many rows share its values.
    """

    text: str
    number: str | None = None
    values: int = 0
    quantiles: tuple[float, ...] = ()


class Change(NamedTuple):
    """If it is `instrumented`, it adds an endogenous term and then that one's instrument."""

    added: tuple[Product, ...]
    removed: tuple[Product, ...] = ()
    instrumented: bool = False


def written(terms: tuple[Product, ...]) -> str:
    return " + ".join(":".join(term) for term in terms)


def _quoted(name: str) -> str:
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def _is_one_call(code: str) -> bool:
    depths = np.cumsum([(symbol == "(") - (symbol == ")") for symbol in code])
    return bool(re.fullmatch(r"[\w.]+\(.*\)", code) and depths[code.index("(") : -1].all())


def _is_shifted(factor: Expression) -> bool:
    return any(variable.shifted for variable in factor.variables.values())


def _text(factor: Expression) -> str:
    if factor.is_column and _is_shifted(factor):
        return factor.name
    if _is_one_call(factor.name) and (not factor.is_column or factor.name != factor.columns[0]):
        return factor.name
    return _quoted(factor.name) if factor.is_column else f"{{{factor.name}}}"


def _variable(factor: Expression, found: Structure, table: pd.DataFrame) -> Covariate:
    text = _text(factor)
    values = found.numbers.get(factor.name)
    number = f"I({factor.name})" if text.startswith("{") else text
    if len(factor.columns) == 1 and factor.name not in found.categorical:
        (column,) = factor.columns
        plain = [f for f in found.parsed.factors.values() if f.is_column and f.columns == [column]]
        if (plain or values is None) and table[column].dtype.kind in "if":
            bare = str(column) if _is_shifted(factor) else _quoted(str(column))
            number = _text(plain[0]) if plain else bare
            values = table[column].dropna().to_numpy(float)
    if values is None or (count := len(np.unique(values))) <= 2:
        return Covariate(text)
    quantiles = np.quantile(values, np.linspace(0, 1, QUANTILES + 1), method="inverted_cdf")
    is_heaped = len(np.unique(quantiles)) < QUANTILES / 2
    return Covariate(text, number, count, tuple(quantiles.tolist()) * is_heaped)


@dataclasses.dataclass(frozen=True)
class Draft:
    """The user's design, and the terms that its formula now has.

    Attributes:
        made_of: for each of the user's columns, the variables that it is a product of.
        original, terms: its controls, which are all its terms unless it has a first stage.
        endogenous, excluded: the two sides of that.
    """

    design: Design
    parsed: parsing.Parsed
    made_of: dict[str, list[Covariate]]
    original: tuple[Product, ...]
    terms: tuple[Product, ...]
    endogenous: tuple[Product, ...] = ()
    excluded: tuple[Product, ...] = ()

    @classmethod
    def of(cls, design: Design) -> "Draft":
        found = structure_of(design.encoder)
        variables = {
            name: _variable(factor, found, design.encoder.variables)
            for name, factor in found.parsed.factors.items()
        }
        made_of = {
            design.columns[place]: [variables[name] for name in term]
            for term, places in found.terms.items()
            for place in places
        }
        parsed = found.parsed
        controls = [term for term in found.terms if term not in parsed.endogenous + parsed.excluded]
        terms, endogenous, excluded = (
            tuple(tuple(variables[name].text for name in term) for term in side)
            for side in (controls, parsed.endogenous, parsed.excluded)
        )
        return cls(design, parsed, made_of, terms, terms, endogenous, excluded)

    @property
    def instruments(self) -> list[Covariate]:
        """The variables that only the user's excluded instruments are made of."""
        places = self.design.encoder.excluded
        made_of = [self.made_of.get(name, []) for name in self.design.columns]
        others = [v for j, own in enumerate(made_of) if j not in places for v in own]
        known = {variable.number or variable.text for variable in others}
        return [v for j in places for v in made_of[j] if (v.number or v.text) not in known]

    def has(self, term: Product) -> bool:
        return sorted(term) in map(sorted, self.terms + self.endogenous + self.excluded)

    def after(self, change: Change) -> "Draft":
        if change.instrumented:
            term, instrument = change.added
            return dataclasses.replace(
                self, endogenous=(*self.endogenous, term), excluded=(*self.excluded, instrument)
            )
        kept = (term for term in self.terms if term not in change.removed)
        return dataclasses.replace(self, terms=(*kept, *change.added))

    @property
    def formula(self) -> str:
        parts = parts_of(self.parsed.text.strip())
        sides = (written(self.endogenous), written(self.excluded))
        return str(Parts(self._with_controls(parts.main), parts.absorbed, *sides, parts.grouping))

    def _with_controls(self, text: str) -> str:
        """The user's own text, unless one of its terms has been replaced."""
        count = len(self.original)
        if self.terms[:count] == self.original:
            return " + ".join([text, *map(":".join, self.terms[count:])])
        left = " + ".join(map(_text, self.parsed.left))
        parts = ["0"] * (not self.parsed.intercept) + [written(self.terms)]
        return f"{left} ~ {' + '.join([*parts, *map(_text, self.parsed.offsets)])}"

    def evaluated(self) -> Design:
        """The formula's design on the same rows, with the functions that it had when fitted."""
        design = self.design
        factors = [*self.parsed.left, *self.parsed.covariates, *self.parsed.shifts]
        scope = {name: value for factor in factors for name, value in factor.functions.items()}
        found = evaluate(parsing.parse(self.formula, design.rows.frame, scope=scope), design.rows)
        if not found.keep.all():
            raise InputError(" ".join(found.dropped))
        return dataclasses.replace(design, encoder=found.encoder, formula=self.formula)


# Degrees of freedom of a spline on its own, and on each side of an interaction.
_ALONE = (4, 8, 12)
_CROSSED = (2, 3, 5)


def _spline(variable: Covariate, freedom: int) -> str:
    """Natural and cubic: it is straight past the data, so that new rows can be predicted.

    `df` spreads the knots over the distinct values. Where rows are heaped, as in years of school,
    that would give a few outliers a knot of their own, so the rows' quantiles are written out.
    """
    ends = variable.quantiles[::QUANTILES]
    knots = sorted(
        {float(f"{q:.6g}") for q in variable.quantiles[:: QUANTILES // freedom] if q not in ends}
    )
    knots = [knot for knot in knots if ends[0] < knot < ends[1]]
    size = f"df={min(freedom, variable.values - 1)}"
    if knots:
        size = f"knots=[{', '.join(f'{knot:g}' for knot in knots)}]"
    return f"cr({variable.number}, {size}, constraints='center')"


def _forms(variable: Covariate, draft: Draft) -> set[str]:
    """What a spline of it takes the place of. The user's own squares stay."""
    if variable.number is None:
        return {variable.text}
    splines = {_spline(variable, freedom) for freedom in (*_ALONE, *_CROSSED)}
    square = (f"I({variable.number} ** 2)",)
    is_basis = sum([variable] == of for of in draft.made_of.values()) > 1
    is_itself = variable.number == f"I({variable.text[1:-1]})"  # written between braces
    own = {*square} if square not in draft.original else set()
    return {variable.number, *splines, *own, *[variable.text] * (is_basis or is_itself)}


def _replacing(added: list[Product], sets: list[list[Covariate]], draft: Draft) -> Change:
    """The new terms, in place of those that are other forms of the same `sets` of variables."""

    def is_form(term: Product, variables: list[Covariate]) -> bool:
        forms = (_forms(variable, draft) for variable in variables)
        return len(term) == len(variables) and all(of.intersection(term) for of in forms)

    kept = [sorted(term) for term in added]
    removed = (t for t in draft.terms if sorted(t) not in kept and any(is_form(t, s) for s in sets))
    return Change(tuple(term for term in added if not draft.has(term)), tuple(removed))


def _of_one(variable: Covariate, draft: Draft) -> Iterator[Change]:
    if variable.number is not None:
        yield _replacing([(f"I({variable.number} ** 2)",)], [], draft)
        for freedom in _ALONE:
            yield _replacing([(_spline(variable, freedom),)], [[variable]], draft)
        is_free = not any("s" in factor.functions for factor in draft.parsed.covariates)
        if is_free and draft.has((_spline(variable, _ALONE[-1]),)):  # even that was too stiff
            yield _replacing([(f"s({variable.number})",)], [[variable]], draft)


def _of_a_ripple(pair: list[Covariate], draft: Draft) -> Iterator[Change]:
    numbers = [variable for variable in pair if variable.number is not None]
    freedoms = list(_CROSSED) if numbers else []
    if len(numbers) == 1:  # a curve that the formula has is never made coarser
        has = [f for f in (*_ALONE, *_CROSSED) if draft.has((_spline(numbers[0], f),))]
        freedoms = sorted({max([freedom, *has]) for freedom in freedoms})
    for freedom in freedoms:
        term = tuple(v.text if v.number is None else _spline(v, freedom) for v in pair)
        if len(numbers) == 2:
            yield _replacing([term], [pair], draft)
        else:  # each level's curve is a departure from the base level's, which must have one too
            yield _replacing([(_spline(numbers[0], freedom),), term], [numbers, pair], draft)


def _changes(variables: list[Covariate], local: bool, draft: Draft) -> Iterator[Change]:
    texts = tuple(variable.text for variable in variables)
    if len(variables) == 1:
        yield from _of_one(variables[0], draft)
        return
    yield _replacing([texts], [], draft)
    if len(variables) == 3:
        yield _replacing([*combinations(texts, 2), texts], [], draft)
    elif len(variables) == 2 and (local or draft.has(texts)):
        yield from _of_a_ripple(variables, draft)


def _code_of(column: str, draft: Draft) -> str | None:
    """Code for the values of one of the user's columns, unless it is one of several of a term."""
    variable, *others = made_of = draft.made_of[column]
    if others or list(draft.made_of.values()).count(made_of) > 1:
        return None
    if variable.text.startswith("{"):
        return f"({variable.text[1:-1]})"
    return variable.text if variable.number or column == variable.text.strip("`") else None


def _of_a_subgroup(subgroup: Subgroup, columns: list[str], draft: Draft) -> Iterator[Change]:
    """Its indicator. A factor is taken whole, so each of its levels gets one."""
    codes = [_code_of(column, draft) for column in columns]
    conditions = subgroup.conditions([code or "" for code in codes])
    cut = " & ".join(f"({text})" for text, code in zip(conditions, codes, strict=True) if code)
    rest = [draft.made_of[name] for name, code in zip(columns, codes, strict=True) if not code]
    if cut and all(len(of) == 1 and of[0].number is None for of in rest):
        yield _replacing([(f"I(1 * ({cut}))", *(of[0].text for of in rest))], [], draft)


# A curve along a direction is a broken line with these quantiles as its knots. A spline would hold
# the line itself, which the model already has.
_KNOTS = ((0.5,), (0.1, 0.5, 0.9), (0.05, 0.25, 0.5, 0.75, 0.95))


def _of_a_direction(direction: Direction, columns: list[str], draft: Draft) -> Iterator[Change]:
    """Curves in the weighted sum of those columns that are numbers."""
    codes = {name: code for name in columns if (code := _code_of(name, draft))}
    if len(codes) < 2:
        return
    pairs = zip(direction.weights, columns, strict=True)
    direction = Direction(tuple(weight for weight, name in pairs if name in codes))
    total = direction.text(list(codes.values()))
    along = direction.of(draft.design.x[:, [draft.design.columns.index(name) for name in codes]])
    yield _replacing([(f"I(({total}) ** 2)",)], [], draft)
    for shares in _KNOTS:
        knots = np.unique(np.quantile(along, shares).round(2))
        shifts = (f"{'+' if knot < 0 else '-'} {abs(knot):.15g}" for knot in knots)
        yield _replacing([(f"abs({total} {shift})",) for shift in shifts], [], draft)


def _instrumented(variables: list[Covariate], draft: Draft) -> list[Change]:
    """For a term in an instrument, the like term in the endogenous regressor, if there is just one.

    As a control, the instrument's own term would give up its exclusion.
    """
    made_of = (draft.made_of[draft.design.columns[j]] for j in draft.design.encoder.endogenous)
    controls = [variable for variable in variables if variable not in draft.instruments]
    exogenous = (draft.made_of.get(name, []) for name in draft.design.exogenous_columns)
    known = {v.number or v.text for own in exogenous for v in own}
    regressors = {v.number or v.text: v for own in made_of for v in reversed(own)}
    regressors = {name: v for name, v in regressors.items() if name not in known}
    if len(regressors) != 1 or len(variables) > 2:
        return []
    ((name, regressor),) = regressors.items()
    instrument = tuple(variable.text for variable in variables)
    if len(variables) == 1:
        instrument = (f"I({variables[0].number} ** 2)",) if variables[0].number else ()
    term = (name, controls[0].text) if controls else (f"I({name} ** 2)",)
    is_possible = instrument and (controls or regressor.number)
    is_new = not (draft.has(term) or draft.has(instrument))
    return [Change((term, instrument), (), True)] if is_possible and is_new else []


def proposals(term: Term, names: list[str], draft: Draft) -> list[Change]:
    """The changes that could answer a term of a diagnosis, simplest first.

    There are none for a kernel, the link, a slope or a shape. A factor is taken whole.
    """
    columns = [draft.made_of.get(names[j]) if j < len(names) else None for j in term.columns]
    if term.joint or term.part or not columns or None in columns:
        return []
    factors = list(dict.fromkeys(variable for column in columns for variable in column or ()))
    distinct = {variable.number or variable.text: variable for variable in reversed(factors)}
    variables = [variable for variable in factors if variable in distinct.values()]
    if any(variable in draft.instruments for variable in variables):
        return _instrumented(variables, draft)
    local = term.ripple or bool(term.pattern) or len(variables) != len(columns)
    named = [names[j] for j in term.columns]
    changes: list[Change] = []
    if isinstance(term.pattern, Subgroup):
        changes += _of_a_subgroup(term.pattern, named, draft)
    elif term.pattern:
        changes += _of_a_direction(term.pattern, named, draft)
    if not term.pattern or len(variables) <= 2:
        changes += _changes(variables, local, draft)
    return [change for change in dict.fromkeys(changes) if change.added]

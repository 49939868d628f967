"""A fit's formula with terms added and replaced, as text to paste and as a design."""

import dataclasses
import keyword
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import formulas, parsing
from jaxdpro.data.design import Design
from jaxdpro.data.expressions import Expression

Product = tuple[str, ...]  # a term: its factors, as a formula writes them
QUANTILES = 120


class Variable(NamedTuple):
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
    added: tuple[Product, ...]
    removed: tuple[Product, ...] = ()


def written(terms: tuple[Product, ...]) -> str:
    return " + ".join(":".join(term) for term in terms)


def _quoted(name: str) -> str:
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def _is_one_call(code: str) -> bool:
    depths = np.cumsum([(symbol == "(") - (symbol == ")") for symbol in code])
    return bool(re.fullmatch(r"[\w.]+\(.*\)", code) and depths[code.index("(") : -1].all())


def _text(factor: Expression) -> str:
    if _is_one_call(factor.name) and (not factor.is_column or factor.name != factor.columns[0]):
        return factor.name
    return _quoted(factor.name) if factor.is_column else f"{{{factor.name}}}"


def _variable(factor: Expression, found: formulas.Structure, table: pd.DataFrame) -> Variable:
    text, values = _text(factor), found.numbers.get(factor.name)
    number = f"I({factor.name})" if text.startswith("{") else text
    if len(factor.columns) == 1 and factor.name not in found.categorical:
        (column,) = factor.columns
        plain = [f for f in found.parsed.factors.values() if f.is_column and f.columns == [column]]
        if (plain or values is None) and table[column].dtype.kind in "if":
            number = _text(plain[0]) if plain else _quoted(str(column))
            values = table[column].dropna().to_numpy(float)
    if values is None or (count := len(np.unique(values))) <= 2:
        return Variable(text)
    quantiles = np.quantile(values, np.linspace(0, 1, QUANTILES + 1), method="inverted_cdf")
    is_heaped = len(np.unique(quantiles)) < QUANTILES / 2
    return Variable(text, number, count, tuple(quantiles.tolist()) * is_heaped)


@dataclasses.dataclass(frozen=True)
class Draft:
    """The user's design, and the terms that its formula now has.

    Attributes:
        made_of: for each of the user's columns, the variables that it is a product of.
    """

    design: Design
    parsed: parsing.Parsed
    made_of: dict[str, list[Variable]]
    original: tuple[Product, ...]
    terms: tuple[Product, ...]

    @classmethod
    def of(cls, design: Design) -> "Draft":
        found = formulas.structure_of(design.encoder)
        variables = {
            name: _variable(factor, found, design.encoder.variables)
            for name, factor in found.parsed.factors.items()
        }
        made_of = {
            design.columns[place]: [variables[name] for name in term]
            for term, places in found.terms.items()
            for place in places
        }
        terms = tuple(tuple(variables[name].text for name in term) for term in found.terms)
        return cls(design, found.parsed, made_of, terms, terms)

    def has(self, term: Product) -> bool:
        return any(sorted(term) == sorted(other) for other in self.terms)

    def after(self, change: Change) -> "Draft":
        kept = (term for term in self.terms if term not in change.removed)
        return dataclasses.replace(self, terms=(*kept, *change.added))

    @property
    def formula(self) -> str:
        """The user's own text, unless one of its terms has been replaced."""
        text, count = self.parsed.text.strip(), len(self.original)
        if self.terms[:count] == self.original:
            return " + ".join([text, *map(":".join, self.terms[count:])])
        left = " + ".join(map(_text, self.parsed.left))
        parts = ["0"] * (not self.parsed.intercept) + [written(self.terms)]
        return f"{left} ~ {' + '.join([*parts, *map(_text, self.parsed.offsets)])}"

    def evaluated(self) -> Design:
        """On the same rows, with the functions that the user's formula had when it was fitted."""
        design, factors = self.design, [*self.parsed.left, *self.parsed.covariates]
        scope = {name: value for factor in factors for name, value in factor.functions.items()}
        found = formulas.evaluate(
            parsing.parse(self.formula, design.rows.frame, scope=scope), design.rows
        )
        if not found.keep.all():
            raise InputError(" ".join(found.dropped))
        return dataclasses.replace(design, encoder=found.encoder, formula=self.formula)

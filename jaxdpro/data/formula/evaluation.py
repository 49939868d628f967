"""Formulas to an outcome and a matrix of covariates. A formula is code; the data never are."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.transforms.contrasts import TreatmentContrasts

from jaxdpro._errors import InputError
from jaxdpro.data import frames
from jaxdpro.data.encoding import Encoder, tidied_with_gaps
from jaxdpro.data.formula.expressions import RECODES, Expression, with_shifts
from jaxdpro.data.formula.parsing import Parsed, columns_in, explained, factors_in
from jaxdpro.data.outcomes import Order
from jaxdpro.data.rows import Rows

_NOT_LISTED = "which its `levels` leave out"


class Evaluated(NamedTuple):
    """A formula on the rows that it can use.

    Attributes:
        keep: which of the rows that it was given those are.
        dropped: what is to be said of the others.
        outcomes: the left side, a column for each term, with labels left as labels.
        order: the one that C() gives to the outcome's levels.
    """

    keep: np.ndarray
    dropped: list[str]
    outcomes: pd.DataFrame
    order: Order | None
    encoder: Encoder


def _filled_in(factors: list[Expression]) -> frozenset[str]:
    """The columns whose missing values the formula itself deals with, wherever it uses them."""
    return frozenset(columns_in(factors)) - set(columns_in(f for f in factors if not f.fills))


def _columns(parsed: Parsed, rows: Rows, names: Iterable[str]) -> pd.DataFrame:
    frame = with_shifts(cast(pd.DataFrame, rows.frame), parsed.shifts)
    return dataclasses.replace(rows, frame=frame).take_columns(names)


def needed(parsed: Parsed, rows: Rows) -> pd.DataFrame:
    """The columns in which a missing value rules a row out."""
    filled = _filled_in([*parsed.left, *parsed.covariates])
    return _columns(parsed, rows, (name for name in parsed.columns if name not in filled))


def _tidied(parsed: Parsed, frame: pd.DataFrame) -> pd.DataFrame:
    in_factors = columns_in(f for f in (*parsed.left, *parsed.covariates) if f.has_levels)
    table = {
        name: tidied_with_gaps(values, name, factor=name in in_factors)
        for name, values in frame.items()
    }
    return pd.DataFrame(table, index=pd.RangeIndex(len(frame)))


def _plain(values: Any) -> Any:
    return getattr(values, "__wrapped__", values)


def _evaluate(factor: Expression, table: pd.DataFrame, state: dict[str, Any]) -> Any:
    """A factor's values. Where it is one column, they are a Series in the table's order."""
    values = factor.evaluate(table, state)
    if not factor.variables and isinstance(values, int | float):
        values = np.full(len(table), float(values))
    plain = _plain(values)
    if isinstance(plain, dict) or np.ndim(plain) > 1:
        return values
    if np.shape(plain) != (len(table),):
        raise InputError(f"{factor.name!r} must give one value for each of {len(table):,} rows.")
    column = pd.Series(plain)
    if not column.index.equals(table.index):
        in_another_order = column.index.is_unique and column.index.isin(table.index).all()
        column = column.loc[table.index] if in_another_order else column.set_axis(table.index)
    if frames.is_text(column):
        column = column.astype(object).infer_objects()
    elif column.dtype == "category" and factor.words & RECODES:
        column = column.cat.remove_unused_categories()
    if plain is values:
        return column
    return FactorValues(column, metadata=values.__formulaic_metadata__)


def _is_factor(values: Any) -> bool:
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    column = _plain(values)
    return isinstance(column, pd.Series) and (
        getattr(kind, "value", "") == "categorical" or not pd.api.types.is_numeric_dtype(column)
    )


def _gaps(factors: Iterable[Expression], values: dict[str, Any], index: pd.Index) -> pd.DataFrame:
    """The factors whose missing values are no accident, as the logarithm of -1 is."""
    meant = (f.name for f in factors if f.empties or _is_factor(values[f.name]))
    columns = {name: _plain(values[name]) for name in meant}
    arrays = {name: v.array for name, v in columns.items() if isinstance(v, pd.Series)}
    return pd.DataFrame(arrays, index)


def _order_in(values: Any) -> Order | None:
    """What C(t, levels=[...]) or C(t, Treatment(base)) says of a treatment."""
    encoder = getattr(getattr(values, "__formulaic_metadata__", None), "encoder", None)
    if encoder is None:
        return None
    states: list[dict[str, Any]] = [{}, {}]
    backwards = pd.Categorical(_plain(values))
    backwards = backwards.reorder_categories(backwards.categories[::-1])
    for given, state in zip((values, backwards), states, strict=True):
        encoder(given, True, [], state, ModelSpec(formula=[], output="numpy"))
    levels = list(states[0]["categories"])
    contrasts = states[0]["contrasts"].contrasts
    if not isinstance(contrasts, TreatmentContrasts):
        raise InputError("An outcome takes no contrasts. Give C() `levels=` or Treatment(base).")
    is_listed = levels == list(states[1]["categories"])  # the data's own order was overruled
    if contrasts.base in levels:
        return Order([contrasts.base, *(v for v in levels if v != contrasts.base)], False)
    return Order(levels, True) if is_listed else None


def _strictly(text: str, explanation: str, make: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic only warns of a level that it was not told of, and counts it as the base."""
    with explained(text), warnings.catch_warnings(action="error", category=DataMismatchWarning):
        try:
            return make(*arguments, **options)
        except DataMismatchWarning as warning:
            unseen = re.search(r"\{(.*)\}", re.sub(r"np\.\w+\((.*?)\)", r"\1", str(warning)))
            raise InputError(
                f"A factor in {text!r} has the level(s) {unseen[1] if unseen else warning}, "
                f"{explanation}."
            ) from None


def _with_offset(parsed: Parsed, matrix: Any, values: dict[str, Any]) -> np.ndarray:
    x = np.array(matrix, float)[:, int(parsed.intercept) :]
    if not parsed.offsets:
        return x
    parts = [_plain(values[offset.name]) for offset in parsed.offsets]
    for offset, part in zip(parsed.offsets, parts, strict=True):
        if not isinstance(part, pd.Series) or _is_factor(part):
            raise InputError(f"{offset.name!r} must be one column of numbers.")
    return np.column_stack([x, sum(np.asarray(part, float) for part in parts)])


@dataclasses.dataclass(frozen=True)
class _Transform:
    """The right side on other rows, with the knots, centres and levels that it has learnt."""

    parsed: Parsed
    state: dict[str, Any]
    spec: ModelSpec

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        parsed = self.parsed
        with explained(parsed.text):
            values = {f.name: _evaluate(f, table, self.state) for f in parsed.covariates}
        absent = _gaps(parsed.covariates, values, table.index).isna().any(axis=1).to_numpy()
        if absent.any():
            width = len(self.spec.column_names) - parsed.intercept + bool(parsed.offsets)
            x = np.full((len(table), width), np.nan)
            if not absent.all():
                x[~absent] = self(table[~absent].reset_index(drop=True))
            return x
        make = self.spec.get_model_matrix
        why = "which the fit never saw"
        return _with_offset(parsed, _strictly(parsed.text, why, make, table[[]], values), values)


class Structure(NamedTuple):
    """What a formula's columns are made of.

    Attributes:
        terms: the names of each term's factors, with the places of its columns.
        numbers: the values of the factors that are one column of numbers.
    """

    parsed: Parsed
    terms: dict[tuple[str, ...], list[int]]
    numbers: dict[str, np.ndarray]
    categorical: frozenset[str]


def structure_of(encoder: Encoder) -> Structure:
    """The terms and factors behind the columns of an encoder that `evaluate` made."""
    transform = cast(_Transform, encoder.transform)
    table = encoder.variables.reset_index(drop=True)
    parsed = transform.parsed
    with explained(parsed.text):
        values = {name: _evaluate(f, table, transform.state) for name, f in parsed.factors.items()}
    categorical = frozenset(name for name, value in values.items() if _is_factor(value))
    columns = {name: _plain(v) for name, v in values.items() if name not in categorical}
    terms = {
        factors_in(term): [at - parsed.intercept for at in places]
        for term, places in transform.spec.term_indices.items()
        if str(term) != "1"
    }
    numbers = {name: v.to_numpy(float) for name, v in columns.items() if isinstance(v, pd.Series)}
    return Structure(parsed, terms, numbers, categorical)


def _encoder(
    parsed: Parsed, frame: pd.DataFrame, table: pd.DataFrame, values: dict[str, Any], state: Any
) -> Encoder:
    counts = {name: _plain(v).nunique() for name, v in values.items() if _is_factor(v)}
    for name in parsed.factors:
        frames.refuse_many_levels(counts.get(name, 0), name)
    frames.refuse_many_columns(
        sum(math.prod(max(counts.get(f.expr, 0) - 1, 1) for f in t.factors) for t in parsed.right)
    )
    matrix = _strictly(
        parsed.text,
        _NOT_LISTED,
        parsed.right.get_model_matrix,
        table[[]],
        values,
        na_action="ignore",
        output="numpy",
    )
    spec = matrix.model_spec
    skip = int(parsed.intercept)
    frames.refuse_many_columns(matrix.shape[1] - skip)
    with explained(parsed.text):
        x = _with_offset(parsed, matrix, values)
        names = list(spec.column_names)[skip:]
    names += [" + ".join(offset.name for offset in parsed.offsets)] if parsed.offsets else []
    frames.refuse_not_finite(x, names, frame.index)
    notes = [
        f"The term {str(term)!r} makes no column, since a factor in it has only one level."
        for term, places in spec.term_indices.items()
        if not places
    ]
    for factor in (factor for factor in parsed.factors.values() if factor.is_column):
        (column,) = factor.columns
        notes += frames.reading_notes(frame[column], table[column], factor.name)

    splines = {name for name, factor in parsed.factors.items() if factor.is_spline}

    def places_of(terms: Iterable[tuple[str, ...]]) -> tuple[int, ...]:
        own = (at for term, at in spec.term_indices.items() if factors_in(term) in terms)
        return tuple(place - skip for places in own for place in places)

    return Encoder(
        table[columns_in(parsed.covariates)],
        _Transform(parsed, state, spec),
        x,
        names,
        factors={
            str(term): [place - skip for place in places]
            for term, places in spec.term_indices.items()
            if len(term.factors) == 1 and term.factors[0].expr in counts
        },
        sources={
            names[place - skip]: frozenset(
                columns_in(parsed.factors[f.expr] for f in term.factors if f.expr in parsed.factors)
            )
            for term, places in spec.term_indices.items()
            for place in places
            if place >= skip
        },
        intercept=parsed.intercept,
        offset=bool(parsed.offsets),
        may_be_missing=_filled_in(parsed.covariates),
        runs_users_code=any(factor.functions for factor in parsed.covariates),
        notes=(*parsed.notes, *notes),
        in_code=frozenset(columns_in(f for f in parsed.covariates if not f.is_column)),
        stored=tuple(frame[columns_in(parsed.covariates)].dtypes),
        endogenous=places_of(parsed.endogenous),
        excluded=places_of(parsed.excluded),
        curves={
            str(term): places_of([factors_in(term)])
            for term in spec.term_indices
            if any(f.expr in splines for f in term.factors)
        },
        shifts={s.name: functools.partial(with_shifts, shifts=[s]) for s in parsed.shifts},
    )


def evaluate(parsed: Parsed, rows: Rows) -> Evaluated:
    """Evaluate a formula on rows that have all that is `needed`.

    Rows on which a factor is missing are dropped.
    """
    factors = [*parsed.left, *parsed.covariates]

    def on(rows: Rows) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any], dict[str, Any]]:
        frame = _columns(parsed, rows, parsed.columns)
        state = {}  # type: ignore[var-annotated]
        table = _tidied(parsed, frame)
        with explained(parsed.text):
            return frame, table, {f.name: _evaluate(f, table, state) for f in factors}, state

    frame, table, values, state = on(rows)
    keep, dropped = rows.complete([_gaps(factors, values, frame.index)])
    if not keep.all():
        frame, table, values, state = on(rows.keeping(keep))
        for name, column in _gaps(factors, values, frame.index).items():
            frames.refuse_missing(column, name)
    with explained(parsed.text):
        columns = {
            f.name: frame[f.columns[0]].array if f.is_column else _plain(values[f.name])
            for f in parsed.left
        }
        outcomes = pd.DataFrame(columns, table.index).set_axis(frame.index)
    outcomes.attrs = frame.attrs
    orders = [_strictly(parsed.text, _NOT_LISTED, _order_in, values[f.name]) for f in parsed.left]
    encoder = _encoder(parsed, frame, table, values, state)
    return Evaluated(keep, dropped, outcomes, next(filter(None, orders), None), encoder)

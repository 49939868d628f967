"""Everything that a fit reads, as checked arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError
from jaxdpro.core.equations import Sampling, sampling_of
from jaxdpro.data import frames, treatment
from jaxdpro.data.backends import as_pandas
from jaxdpro.data.encoding import Encoder, pytree_encoder, table_encoder
from jaxdpro.data.missing import missing_by_design
from jaxdpro.data.outcomes import outcome_numbers
from jaxdpro.data.pytrees import flat_table
from jaxdpro.data.rows import Rows, frame_rows, names_columns, rows_of
from jaxdpro.data.treatment import Control, Level, Order
from jaxdpro.models.covariates import is_list, is_pytree
from jaxdpro.runtime.padding import pad_zeros

# Where it is left open, a numeric outcome with no more values than this is taken as a treatment.
_MOST_NUMERIC_LEVELS = 10


class Predictions(NamedTuple):
    """What a learner outside predicts for a design's rows.

    Attributes:
        values: (n, levels) probabilities, or (n, 1) means.
        folds: how many there are, if they were cross-fitted.
    """

    values: np.ndarray
    folds: int | None
    fold_of: np.ndarray | None

    def keeping(self, keep: np.ndarray) -> "Predictions":
        fold_of = None if self.fold_of is None else self.fold_of[keep]
        return Predictions(self.values[keep], self.folds, fold_of)


@dataclasses.dataclass(frozen=True)
class Design:
    """The user's data, on the rows that are in use."""

    y: PyTree  # of arrays; for a treatment, its levels' numbers
    encoder: Encoder
    outcome: str
    rows: Rows
    levels: tuple[Level, ...] = ()
    has_order: bool = True
    control: Control | None = None
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None  # numbered from 0
    formula: str | None = None
    notes: tuple[str, ...] = ()
    predictions: Predictions | None = None

    @property
    def x(self) -> np.ndarray:
        """The covariates, without an intercept."""
        return self.encoder.x

    @property
    def regressors(self) -> np.ndarray:
        """The columns of x that have a coefficient: all but an offset."""
        return self.x[:, : len(self.columns) - self.encoder.offset]

    @property
    def columns(self) -> list[str]:
        return self.encoder.columns

    @property
    def n(self) -> int:
        return len(self.x)

    def sampling(self, size: int) -> Sampling:
        """The rows' weights and clusters, padded to `size` rows."""
        rows, weights, clusters = (
            None if array is None else pad_zeros(array, size)
            for array in (np.ones(self.n), self.weights, self.clusters)
        )
        return sampling_of(np.asarray(rows), weights, clusters)

    @property
    def unit_weights(self) -> np.ndarray:
        """The sampling weights, scaled to a mean of 1."""
        return np.asarray(self.sampling(self.n).row_weights)

    @property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def treatment_facts(self, control: Level | None = None) -> dict[str, Any]:
        """Which level is treated, as every result says it."""
        if self.control is None:
            return {}
        control = self.control.level if control is None else control
        facts = {
            "levels of the treatment": list(self.levels),
            "treated": treatment.describe(self.outcome, self.levels, control),
        }
        if len(self.levels) == 2 and control == self.levels[1]:
            facts["modelled"] = f"the probability that {self.outcome} = {control!r}"
        return facts

    def keeping(self, keep: np.ndarray, notes: Sequence[str]) -> "Design":
        y = jax.tree.map(lambda leaf: leaf[keep], self.y)
        if self.levels and len(np.unique(y)) < len(self.levels):
            raise InputError(f"{' '.join(notes)} That leaves a level of {self.outcome!r} empty.")
        return dataclasses.replace(
            self,
            y=y,
            encoder=self.encoder.keeping(keep),
            rows=self.rows.keeping(keep),
            weights=None if self.weights is None else self.weights[keep],
            clusters=None
            if self.clusters is None
            else cluster_codes(pd.Series(self.clusters[keep])),
            notes=(*self.notes, *notes),
            predictions=self.predictions and self.predictions.keeping(keep),
        )


def cluster_codes(labels: pd.Series) -> np.ndarray:
    frames.refuse_missing(labels, "clusters")
    codes, found = pd.factorize(labels)
    if len(found) < 2:
        raise InputError("`clusters` has a single cluster. The bootstrap needs many.")
    return codes


def _rounding_notes(labels: pd.Series) -> list[str]:
    """Identifiers may have been merged before they reached us, by a float with too few digits."""
    if labels.dtype.kind != "f":
        return []
    if labels.abs().max() <= 2 ** (np.finfo(labels.dtype.type).nmant + 1):
        return []
    return [
        f"`clusters` are {labels.dtype} numbers with more digits than that type's precision, so "
        "distinct clusters may have been merged. Read them as text or as integers."
    ]


def _sampling_weights(values: pd.Series) -> np.ndarray:
    weights = frames.numbers(values, "weights")
    if (weights < 0).any():
        where = frames.row_name(values, int(weights.argmin()))
        raise InputError(f"`weights` must not be negative, but {where} has {weights.min():g}.")
    if not weights.any():
        raise InputError("`weights` are all zero.")
    return weights


class _Inputs(NamedTuple):
    """What a formula or some arrays give, on the rows that they can use."""

    keep: np.ndarray
    notes: list[str]
    encoder: Encoder
    outcomes: list[pd.DataFrame]
    structure: jax.tree_util.PyTreeDef | None = None
    order: Order | None = None


def _usable_rows(
    rows: Rows, tables: list[pd.DataFrame], outcomes: pd.DataFrame, extras: dict[str, pd.Series]
) -> tuple[np.ndarray, list[str]]:
    """Those with no missing value and a weight above zero."""
    keep, notes = rows.complete([*tables, *(values.to_frame() for values in extras.values())])
    notes += (by_design := list(missing_by_design(outcomes)))
    if by_design and rows.frame is None:
        raise InputError(" ".join(by_design))
    if "weights" in extras:
        positive = _sampling_weights(extras["weights"][keep]) > 0
        if not positive.all():
            notes.append(f"Dropped {(~positive).sum():,} rows with weight zero.")
            keep[keep] = positive
    return keep, notes


def _of_formula(formula: str, rows: Rows, extras: dict[str, pd.Series]) -> _Inputs:
    from jaxdpro.data import formulas, parsing

    parsed = parsing.parse(formula, rows.frame)
    table = formulas.needed(parsed, rows)
    of_outcome = table.loc[:, table.columns.isin(parsing.columns_in(parsed.left))]
    keep, notes = _usable_rows(rows, [table], of_outcome, extras)
    found = formulas.evaluate(parsed, rows.keeping(keep))
    keep[keep] = found.keep
    return _Inputs(keep, notes + found.dropped, found.encoder, [found.outcomes], None, found.order)


def _of_arrays(y: Any, x: Any, is_tree: bool, rows: Rows, extras: dict[str, pd.Series]) -> _Inputs:
    leaves, structure = jax.tree.flatten(y, is_column)
    table, layout = flat_table(x, rows.take) if is_tree else (rows.take(x, "x"), None)
    outcomes = [rows.take(leaf, "y") for leaf in leaves]
    keep, notes = _usable_rows(rows, [table, *outcomes], _named_outcomes(y, outcomes), extras)
    if layout is None:
        named = rows.is_names(x) or isinstance(as_pandas(x), pd.DataFrame)
        encoder = table_encoder(table[keep], named)
    else:
        encoder = pytree_encoder(table[keep], layout)
    return _Inputs(keep, notes, encoder, [outcome[keep] for outcome in outcomes], structure)


def is_column(node: Any) -> bool:
    """Where a pytree of outcomes ends. Unlike x, it may be a list of arrays."""
    return isinstance(node, list) and all(np.isscalar(item) or item is None for item in node)


def make_design(
    formula: str | None,
    data: Any,
    y: Any,
    x: Any,
    *,
    discrete: bool | None,
    weights: Any = None,
    clusters: Any = None,
    order: Sequence[Any] | None = None,
) -> Design:
    """Read a formula and a frame, or arrays. `discrete=None` takes labels as a treatment."""
    if formula is not None and not isinstance(formula, str):
        raise InputError('The formula must be text like "y ~ a + b". Pass arrays as y= and x=.')
    by_formula = formula is not None and data is not None and y is None and x is None
    if not by_formula and (formula is not None or y is None or x is None):
        raise InputError("Give either a formula and `data`, or both `y` and `x`.")
    of_y = jax.tree.leaves(y, is_column)
    leading = np.shape(of_y[0])[:1] if of_y and type(x) is tuple else ()
    is_tree = x is not None and is_pytree(x, leading) and not names_columns(x)
    of_x = jax.tree.leaves(x, is_list) if is_tree else [x]
    if data is None and any(map(names_columns, of_x)):
        raise InputError("`x` names columns, so `data` is needed too.")
    rows = rows_of([*of_x, *of_y]) if data is None else frame_rows(data)
    rows, on_totals = rows.without_totals(x)
    extras = {
        name: rows.take_one(value, name)
        for name, value in (("weights", weights), ("clusters", clusters))
        if value is not None
    }
    if formula is None:
        inputs = _of_arrays(y, x, is_tree, rows, extras)
    else:
        inputs = _of_formula(formula, rows, extras)
    if order is not None and inputs.order is not None:
        raise InputError("The formula already orders the outcome's levels. Leave out `order`.")
    given = inputs.order if order is None else Order(order)
    outcome, notes = _read_outcome(inputs.outcomes, inputs.structure, discrete, given)
    if clusters is not None:
        notes += _rounding_notes(extras["clusters"][inputs.keep])
    return Design(
        encoder=inputs.encoder,
        rows=rows.keeping(inputs.keep),
        weights=None if weights is None else _sampling_weights(extras["weights"][inputs.keep]),
        clusters=None if clusters is None else cluster_codes(extras["clusters"][inputs.keep]),
        formula=formula,
        notes=(*on_totals, *inputs.notes, *inputs.encoder.notes, *notes),
        **outcome,
    )


def _named_outcomes(y: PyTree, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The leaves of y side by side. One that has no name of its own takes its key."""
    paths = (path for path, _ in jax.tree_util.tree_flatten_with_path(y, is_column)[0])
    keys = (jax.tree_util.keystr(path, simple=True, separator=".") or "y" for path in paths)
    named = [table.rename(columns={"y": key}) for key, table in zip(keys, tables, strict=True)]
    return pd.concat([table.reset_index(drop=True) for table in named] or [pd.DataFrame()], axis=1)


def _read_outcome(
    tables: list[pd.DataFrame], structure: Any, discrete: bool | None, order: Order | None
) -> tuple[dict[str, Any], list[str]]:
    """A design's fields for the outcome, and notes on how it was read."""
    names = [str(name) for table in tables for name in table.columns]
    outcome = ", ".join(dict.fromkeys(names))
    if not names or (discrete is not False and len(names) != 1):
        raise InputError(f"The outcome must be one column, not {len(names)}.")
    first = tables[0].iloc[:, 0]
    if discrete is None:
        frames.refuse_missing(first, outcome)
        labels = isinstance(frames.tidy(first, outcome).dtype, pd.CategoricalDtype)
        discrete = labels or first.nunique() <= _MOST_NUMERIC_LEVELS
    if discrete:
        codes, levels, has_order, control = treatment.encode(first, outcome, order and order.levels)
        has_order &= order is None or order.ranked or len(levels) == 2
        fields = {"levels": levels, "has_order": has_order, "control": control}
        return {"y": codes, "outcome": outcome, **fields}, []
    if order is not None:
        raise InputError("`order` is for the levels of a treatment, and this model has none.")
    values, notes = [], []
    for table in tables:
        read = [outcome_numbers(column, name) for name, column in table.items()]
        columns = np.column_stack([numbers for numbers, _ in read])
        values.append(columns[:, 0] if len(read) == 1 else columns)
        notes += [note for _, of_column in read for note in of_column]
    y = values[0] if structure is None else structure.unflatten(values)
    return {"y": y, "outcome": outcome}, notes

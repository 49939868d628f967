"""Everything that a fit reads, as checked arrays; and later inputs, read on the same rows."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError, Status
from jaxdpro.core.crossed import with_clusters
from jaxdpro.core.dependence import Dependence, Independent
from jaxdpro.core.moments import Sampling, sampling_of
from jaxdpro.core.serial import with_serial
from jaxdpro.core.spatial import refuse_stray_reach, with_space
from jaxdpro.core.strata import dependence_of, stratum_sizes
from jaxdpro.data import frames
from jaxdpro.data.encoding import Encoder, flat_table, pytree_encoder, table_encoder
from jaxdpro.data.frames import as_pandas
from jaxdpro.data.outcomes import (
    Control,
    Level,
    Order,
    describe_treatment,
    encode_levels,
    outcome_numbers,
)
from jaxdpro.data.panels import Absorption, joint_codes
from jaxdpro.data.rows import (
    Rows,
    frame_rows,
    missing_by_design,
    names_columns,
    places_among,
    rows_of,
)
from jaxdpro.data.times import dates_in, time_numbers
from jaxdpro.models.families.panels import Roles
from jaxdpro.models.families.survival import named_times
from jaxdpro.models.pytrees import is_list, is_pytree
from jaxdpro.runtime.arrays import is_nested, pad_zeros
from jaxdpro.runtime.checking import require
from jaxdpro.runtime.machine import require_memory

# Where it is left open, a numeric outcome with no more values than this is taken as a treatment.
_MOST_NUMERIC_LEVELS = 10
# A fit holds each number of its data several times over.
_BYTES_PER_NUMBER = 100.0


@dataclasses.dataclass(frozen=True)
class Design:
    """The user's data, on the rows that are in use."""

    y: PyTree  # of arrays; for a treatment, its levels' numbers
    encoder: Encoder
    outcome: str
    rows: Rows
    dependence: Dependence
    levels: tuple[Level, ...] = ()
    has_order: bool = True
    control: Control | None = None
    weights: np.ndarray | None = None
    formula: str | None = None
    notes: tuple[str, ...] = ()
    groups: np.ndarray | None = dataclasses.field(default=None, kw_only=True)  # numbered from 0
    absorption: Absorption | None = dataclasses.field(default=None, kw_only=True)
    counts: np.ndarray | None = dataclasses.field(default=None, kw_only=True)  # of equal rows

    @property
    def x(self) -> np.ndarray:
        """The covariates, without an intercept."""
        return self.encoder.x

    @property
    def regressors(self) -> np.ndarray:
        """The columns of x that have a coefficient: all but an offset."""
        return self.x[:, : len(self.columns) - self.encoder.offset]

    @property
    def exogenous(self) -> np.ndarray | slice:
        """The places of the columns that the residuals have mean zero given.

        An offset is not among them, since it may be part of the outcome, as time at risk is. Nor
        are a spline's curves, for which its variable stands.
        """
        count = self.regressors.shape[1]
        others = self.encoder.endogenous + self.encoder.curved
        return np.delete(np.arange(count), others) if others else slice(count)

    @property
    def offset(self) -> np.ndarray | None:
        return self.x[:, -1] if self.encoder.offset else None

    @property
    def exogenous_columns(self) -> list[str]:
        return np.array(self.columns, object)[self.exogenous].tolist()

    @property
    def columns(self) -> list[str]:
        return self.encoder.columns

    @property
    def n(self) -> int:
        return len(self.x)

    @property
    def observations(self) -> int:
        """How many rows there are once any counts are written out."""
        return self.n if self.counts is None else int(self.counts.sum())

    @property
    def rows_used(self) -> int:
        """How many of the user's rows are in use. One with `trials` may be two of the design's."""
        return self.n - int(self.rows.is_repeat.sum())

    @property
    def roles(self) -> Roles:
        encoder = self.encoder
        factors = 0 if self.absorption is None else len(self.absorption.codes)
        sides = (encoder.endogenous, encoder.excluded)
        return Roles(self.regressors.shape[1], *sides, factors, encoder.intercept, encoder.offset)

    def sampling(self, size: int) -> Sampling:
        """The rows' weights and dependence, padded to `size` rows."""
        rows, weights, counts = jax.tree.map(
            lambda values: pad_zeros(values, size), (np.ones(self.n), self.weights, self.counts)
        )
        return sampling_of(rows, weights, self.dependence.padded(size), counts)

    @property
    def unit_weights(self) -> np.ndarray:
        """The sampling weights, scaled to a mean of 1."""
        return np.asarray(self.sampling(self.n).row_weights)

    @property
    def cluster_count(self) -> int | None:
        """How many there are, in the dimension that has fewest."""
        groups = self.dependence.groups
        return None if groups is None else int(groups.max()) + 1

    @property
    def periods(self) -> int | None:
        """How many there are under `serial`, unless each row has its own."""
        in_time = self.dependence.parts[0]
        count = int(in_time.multiplied.max()) + 1 if in_time.lag else self.n
        return count if count < self.n else None

    @property
    def independent_units(self) -> tuple[int, str]:
        """How many there are, and what a message calls them."""
        count = int(self.dependence.units.max()) + 1
        if self.dependence.is_clustered:
            return count, "clusters"
        if self.dependence.lag:
            return count, "stretches of the series"
        return count, "areas" if self.dependence.reach else "rows"

    def treatment_facts(self, control: Level | None = None) -> dict[str, Any]:
        """Which level is treated, as every result says it."""
        if self.control is None:
            return {}
        control = self.control.level if control is None else control
        facts = {
            "levels of the treatment": list(self.levels),
            "treated": describe_treatment(self.outcome, self.levels, control),
        }
        if len(self.levels) == 2 and control == self.levels[1]:
            facts["modelled"] = f"the probability that {self.outcome} = {control!r}"
        return facts

    def places_among(self, other: "Design", what: str, advice: str) -> np.ndarray:
        """Where each row of this design, that of the argument `what`, is among the other's."""
        ours, theirs = (
            np.column_stack([v.reshape(one.n, -1) for v in (one.x, *jax.tree.leaves(one.y))])
            for one in (self, other)
        )
        return places_among(self.rows, other.rows, (ours, theirs), what, advice)

    def keeping(self, keep: np.ndarray, notes: Sequence[str]) -> "Design":
        if self.levels and len(np.unique(self.y[keep])) < len(self.levels):
            raise InputError(f"{' '.join(notes)} That leaves a level of {self.outcome!r} empty.")
        kept = self._on(keep, self.dependence.keeping(keep))
        return dataclasses.replace(kept, notes=(*self.notes, *notes))

    def _on(self, rows: np.ndarray, dependence: Dependence) -> "Design":
        """The design on some rows, by a mask or by their numbers, which may repeat."""
        y, weights, counts = jax.tree.map(lambda v: v[rows], (self.y, self.weights, self.counts))
        return dataclasses.replace(
            self,
            y=y,
            encoder=self.encoder.keeping(rows),
            rows=self.rows.keeping(rows),
            weights=weights,
            dependence=dependence,
            groups=None if self.groups is None else pd.factorize(self.groups[rows])[0],
            absorption=self.absorption and self.absorption.keeping(rows),
            counts=counts,
        )

    def repeating(self, rows: np.ndarray) -> "Design":
        """The design on these rows. A row's copies are independent, or else in its cluster."""
        is_plain = self.dependence.groups is None
        return self._on(rows, Independent(len(rows)) if is_plain else self.dependence.keeping(rows))

    def written_out(self) -> "Design":
        """The design with a row for each observation."""
        if self.counts is None:
            return self
        whole = self.repeating(copies_of(self.counts, len(self.columns)))
        return dataclasses.replace(whole, counts=None)


def copies_of(counts: np.ndarray, columns: int) -> np.ndarray:
    """Each row's number, as many times as its count; unless a fit of so many rows is too large."""
    require_memory(
        _BYTES_PER_NUMBER * counts.sum() * (1 + columns),
        f"Writing out all {counts.sum():,.0f} observations",
        "`fit`, `spec_test`, `link_test` and `confidence_set` take counts as they are, unless they "
        "come with `serial`, groups, strata of single rows, or a term that depends on all rows.",
    )
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def _rounding_notes(labels: pd.Series, name: str) -> list[str]:
    """Identifiers may have been merged before they reached us, by a float with too few digits."""
    if labels.dtype.kind != "f":
        return []
    if labels.abs().max() <= 2 ** (np.finfo(labels.dtype.type).nmant + 1):
        return []
    return [
        f"`{name}` are {labels.dtype} numbers with more digits than that type's precision, so "
        f"distinct {name} may have been merged. Read them as text or as integers."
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
    absorbed: Sequence[pd.DataFrame] = ()
    grouping: pd.DataFrame | None = None


def _usable_rows(
    rows: Rows, tables: list[pd.DataFrame], outcomes: pd.DataFrame, extras: dict[str, pd.Series]
) -> tuple[np.ndarray, list[str]]:
    """Which rows have no missing value and a weight above zero, and notes on the others."""
    keep, notes = rows.complete([*tables, *(values.to_frame() for values in extras.values())])
    by_design = list(missing_by_design(outcomes))
    notes += by_design
    if by_design and rows.frame is None:
        raise InputError(" ".join(by_design))
    if "weights" in extras:
        positive = _sampling_weights(extras["weights"][keep]) > 0
        if not positive.all():
            notes.append(f"Dropped {(~positive).sum():,} rows with weight zero.")
            keep[keep] = positive
    return keep, notes


def _of_formula(formula: str, rows: Rows, extras: dict[str, pd.Series], in_parts: bool) -> _Inputs:
    from jaxdpro.data.formula import parsing
    from jaxdpro.data.formula.evaluation import evaluate, needed

    parsed = parsing.parse(formula, rows.frame)
    if (parsed.absorbed or parsed.endogenous or parsed.grouping) and not in_parts:
        raise InputError(
            f"Only `fit` takes absorbed effects, instruments or a random intercept, as in "
            f"{formula!r}."
        )
    if parsed.grouping and "groups" in extras:
        raise InputError(f"The formula {formula!r} already names the groups. Leave out `groups`.")
    is_panel = "time" in extras and extras["time"][~rows.is_repeat].dropna().duplicated().any()
    if parsed.absorbed or parsed.grouping or is_panel or extras.keys() & {"clusters", "groups"}:
        for shift in (shift for shift in parsed.shifts if "lag" in shift.words):
            raise InputError(
                f"{shift.name!r} would run from one unit's last row into the next unit's first. "
                "Name the units, as in x.groupby(firm).shift(); or for one series, write x.shift()."
            )
    table = needed(parsed, rows)
    factors = list(map(rows.take_columns, parsed.absorbed or parsed.grouping))
    of_outcome = table.loc[:, table.columns.isin(parsing.columns_in(parsed.left))]
    keep, notes = _usable_rows(rows, [table, *factors], of_outcome, extras)
    found = evaluate(parsed, rows.keeping(keep))
    keep[keep] = found.keep
    notes += found.dropped
    factors = [labels[keep] for labels in factors]
    inputs = _Inputs(keep, notes, found.encoder, [found.outcomes], None, found.order)
    if parsed.grouping:
        return inputs._replace(grouping=factors[0])
    return inputs._replace(absorbed=factors)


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
    """Whether a pytree of outcomes ends at this node. Unlike x, it may be a list of arrays."""
    return isinstance(node, list) and all(np.isscalar(item) or item is None for item in node)


def _sizes_of_strata(rows: Rows, keep: np.ndarray, strata: Any, units: Any) -> np.ndarray | None:
    """For each row to `keep`, its stratum's number of sampling units among all the user's rows."""
    given = [value for value in (strata, units) if value is not None]
    if not all(rows.is_names(value) or len(value) >= len(rows.index) for value in given):
        return None  # they cover only the rows in use
    if not rows.is_repeat.any():  # rows that are written out from counts are all there are
        keep = rows.kept[keep]
        rows = dataclasses.replace(rows, kept=np.arange(len(rows.index)))
    of_strata, *of_units = (joint_codes(rows.take(value, "strata")) for value in given)
    return stratum_sizes(of_strata, next(iter(of_units), None))[keep]


def _columns_of(rows: Rows, value: Any, what: str) -> dict[str, pd.Series]:
    """An argument that may have several columns: names, a table, or a list of arrays."""
    if value is None:
        return {}
    are_columns = isinstance(value, list | tuple) and 0 < len(value) < len(rows.kept)
    if are_columns and all(np.ndim(own) == 1 for own in value):
        columns = [rows.take_one(own, what) for own in value]
    else:
        columns = [own for _, own in rows.take(value, what).items()]
    if not columns:
        raise InputError(f"`{what}` has no columns.")
    return {f"{what} {place + 1}" if place else what: own for place, own in enumerate(columns)}


def _places(coordinates: Sequence[pd.Series], latlon: bool) -> np.ndarray | None:
    if not coordinates:
        return None
    first = str(coordinates[0].name)
    if latlon and first.lower().startswith(("lon", "lng")):
        raise InputError(f"With `latlon`, `location` has the latitude first, and not {first!r}.")
    for own in coordinates:
        frames.refuse_missing(own, own.name)
    return np.column_stack([frames.numbers(own, own.name) for own in coordinates])


def _is_tree(y: Any, x: Any) -> bool:
    of_y = jax.tree.leaves(y, is_column)
    leading = np.shape(of_y[0])[:1] if of_y and type(x) is tuple else ()
    return x is not None and is_pytree(x, leading) and not names_columns(x)


def rows_for(data: Any, y: Any, x: Any) -> tuple[Rows, list[str]]:
    """The user's rows, less a last one of totals; and any note on that."""
    if isinstance(data, Rows):
        return data, []
    of_x = jax.tree.leaves(x, is_list) if _is_tree(y, x) else [x]
    if data is None and any(map(names_columns, of_x)):
        raise InputError("`x` names columns, so `data` is needed too.")
    rows = rows_of([*of_x, *jax.tree.leaves(y, is_column)]) if data is None else frame_rows(data)
    return rows.without_totals(x)


def check_inputs(formula: Any, data: Any, y: Any, x: Any) -> None:
    if formula is not None and not isinstance(formula, str):
        raise InputError('The formula must be text like "y ~ a + b". Pass arrays as y= and x=.')
    by_formula = formula is not None and data is not None and y is None and x is None
    if not by_formula and (formula is not None or y is None or x is None):
        raise InputError("Give either a formula and `data`, or both `y` and `x`.")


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
    groups: Any = None,
    serial: int | None = None,
    time: Any = None,
    location: Any = None,
    reach: float | None = None,
    latlon: bool = False,
    strata: Any = None,
    in_parts: bool = False,
    has_baselines: bool = False,
) -> Design:
    """Read a formula and a frame, or arrays. `discrete=None` takes labels as a treatment.

    `data` may be the `Rows` that another library used. Only a formula that may be `in_parts` can
    have absorbed effects or instruments. In a model that `has_baselines`, its factors say whose.
    """
    check_inputs(formula, data, y, x)
    refuse_stray_reach(location, reach, latlon)
    if has_baselines and strata is not None and clusters is weights is None:
        raise InputError(
            "`strata` are a survey's, and go with its `clusters` or `weights`. For a baseline "
            "hazard in each stratum, add strata(centre) to the formula."
        )
    rows, on_totals = rows_for(data, y, x)
    by_row = {"weights": weights, "groups": groups, "strata": strata}
    extras = {
        name: rows.take_one(value, name) for name, value in by_row.items() if value is not None
    }
    extras = _columns_of(rows, clusters, "clusters") | extras
    coordinates = _columns_of(rows, location, "location")
    extras |= coordinates
    dates = dates_in(rows.labels) if serial else None
    times = dates if time is None else rows.take_one(time, "time")
    if times is not None:
        extras["time"] = times
    if formula is None:
        inputs = _of_arrays(y, x, _is_tree(y, x), rows, extras)
    else:
        inputs = _of_formula(formula, rows, extras, in_parts)
    if order is not None and inputs.order is not None:
        raise InputError("The formula already orders the outcome's levels. Leave out `order`.")
    given = inputs.order if order is None else Order(order)
    outcome, notes = _read_outcome(inputs.outcomes, inputs.structure, discrete, given)
    _refuse_outcome_as_instrument(outcome["y"], inputs.encoder)
    codes = {}
    for name in (name for name in extras if name not in ("weights", "time", *coordinates)):
        labels = extras[name][inputs.keep]
        frames.refuse_missing(labels, name.split()[0])
        codes[name] = pd.factorize(labels)[0]
        notes += _rounding_notes(labels, name.split()[0])
    if inputs.grouping is not None:
        groups = list(inputs.grouping.columns)
        codes["groups"] = joint_codes(inputs.grouping)
        for name, labels in inputs.grouping.items():
            notes += _rounding_notes(labels, str(name))
    of_clusters = [own for name, own in codes.items() if name.startswith("clusters")]
    units = codes["groups"] if np.any(codes.get("groups")) else None  # one series has none
    is_placed = times is not None or location is not None
    if units is not None:
        are_whole = all(is_nested(units, own) for own in of_clusters)
        require(are_whole and not is_placed, Status.GROUP_IN_CLUSTERS)
    absorption = None
    if inputs.absorbed and has_baselines:
        of_rows = joint_codes(pd.concat(list(inputs.absorbed), axis=1))
        outcome["y"] = named_times(outcome["y"]) | {"stratum": of_rows}
    elif inputs.absorbed:
        absorption = Absorption.of(inputs.absorbed, clusters is units is None and not is_placed)
        units = absorption.clusters() if absorption.gives_clusters else units
        for name, labels in (pair for table in inputs.absorbed for pair in table.items()):
            notes += _rounding_notes(labels, str(name))
    used = rows.keeping(inputs.keep)
    sizes = None
    if strata is not None:
        sampled = clusters
        if clusters is None and units is not None:
            sampled = groups if absorption is None else list(inputs.absorbed[0].columns)
        sizes = _sizes_of_strata(rows, inputs.keep, strata, sampled)
    present = np.ones(len(used.kept), bool)
    dependence = dependence_of(present, codes.get("clusters"), units, codes.get("strata"), sizes)
    dependence = with_clusters(dependence or Independent(len(present)), present, of_clusters[1:])
    numbers = None if times is None else time_numbers(times[inputs.keep])
    places = _places([own[inputs.keep] for own in coordinates.values()], latlon)
    dependence = with_serial(dependence, present, serial, numbers)
    return Design(
        encoder=inputs.encoder,
        rows=used,
        weights=None if weights is None else _sampling_weights(extras["weights"][inputs.keep]),
        dependence=with_space(dependence, present, places, reach, latlon),
        groups=codes.get("groups"),
        absorption=absorption,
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
        codes, levels, has_order, control = encode_levels(first, outcome, order and order.levels)
        has_order &= order is None or order.ranked or len(levels) == 2
        fields = {"levels": levels, "has_order": has_order, "control": control}
        return {"y": codes, "outcome": outcome, **fields}, []
    if order is not None:
        raise InputError("`order` is for the levels of a treatment, and this model has none.")
    values = []
    notes = []
    for table in tables:
        read = [outcome_numbers(column, name) for name, column in table.items()]
        columns = np.column_stack([numbers for numbers, _ in read])
        values.append(columns[:, 0] if len(read) == 1 else columns)
        notes += [note for _, of_column in read for note in of_column]
    y = values[0] if structure is None else structure.unflatten(values)
    return {"y": y, "outcome": outcome}, notes


class LaterInput(NamedTuple):
    """Numbers for those of a design's rows on which none is missing.

    Attributes:
        values: a row for each row that is kept.
        names: of the columns.
        keep: which of the design's rows those are.
        dropped: what is to be said of the others.
        notes: on how the values were read.
    """

    values: np.ndarray
    names: list[str]
    keep: np.ndarray
    dropped: list[str]
    notes: list[str]


def _moves_with(outcome: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Which columns rank the rows just as the outcome does, or in reverse."""
    order = np.argsort(outcome)
    steps = np.sign(np.diff(outcome[order]))
    signs = (np.sign(np.diff(column[order])) for column in columns.T)
    return np.array([steps.any() and ((s == steps).all() or (s == -steps).all()) for s in signs])


def _refuse_outcome_as_instrument(y: PyTree, encoder: Encoder) -> None:
    if not (encoder.excluded and isinstance(y, np.ndarray) and y.ndim == 1):
        return
    for j in itertools.compress(encoder.excluded, _moves_with(y, encoder.x[:, encoder.excluded])):
        raise InputError(
            f"The instrument {encoder.columns[j]!r} is the outcome in other units, so it is "
            "correlated with the error. Take it out."
        )


def _as_covariate(design: Design, values: np.ndarray, keep: np.ndarray) -> list[str]:
    """The covariates that are this outcome, in any units."""
    variables = design.encoder.variables.select_dtypes(["number", "bool"])
    names = [*map(str, variables.columns), *design.columns]
    same = [_moves_with(values, x[keep]) for x in (variables.to_numpy(float), design.x)]
    return list(itertools.compress(names, np.concatenate(same)))


def _also_a_covariate(name: str) -> InputError:
    return InputError(
        f"The outcome {name!r} is also a covariate, so weighting would balance its effect "
        "away. Take it out of the model."
    )


def read_outcome(design: Design, outcome: Any, seen: np.ndarray | None = None) -> LaterInput:
    """The outcome of an effect, on the rows where it is `seen`. By default, where it is there."""
    column = design.rows.take_one(outcome, "outcome")
    encoder = design.encoder
    if isinstance(outcome, str):
        name = frames.find(design.rows.frame, outcome)
        if name in encoder.variables.columns:
            raise _also_a_covariate(name)
    keep, dropped = design.rows.complete([column.to_frame()]) if seen is None else (seen, [])
    values, notes = outcome_numbers(column[keep], column.name)
    for name in _as_covariate(design, values, keep)[:1]:
        if encoder.named:
            raise _also_a_covariate(name)
        notes.append(f"The outcome is the covariate {name!r}, so its effect only shows imbalance.")
    return LaterInput(values, [str(column.name)], keep, dropped, notes)


def _named_columns(design: Design, names: list[str]) -> pd.DataFrame:
    """The frame's columns, or else the design's own."""
    frame = design.rows.frame
    own = pd.DataFrame(design.x, design.rows.labels, design.columns)
    in_frame = [frame is not None and name in frame for name in names]
    for name in itertools.compress(names, in_frame):
        frames.refuse_marked(frame, name)
    columns = {
        name: frames.column(own, name).array
        if frame is None or (name in own and not found)
        else design.rows.take_one(name, "condition_on").array
        for name, found in zip(names, in_frame, strict=True)
    }
    return pd.DataFrame(columns, design.rows.labels)


def read_formula(design: Design, text: str) -> tuple[LaterInput, Encoder]:
    """The right side of a formula, on a design that has a frame."""
    from jaxdpro.data.formula import parsing
    from jaxdpro.data.formula.evaluation import evaluate, needed

    rows = design.rows
    parsed = parsing.parse(text, rows.frame, outcome=False)
    keep, dropped = rows.complete([needed(parsed, rows)])
    found = evaluate(parsed, rows.keeping(keep))
    keep[keep] = found.keep
    dropped = dropped + found.dropped
    encoder = found.encoder
    return LaterInput(encoder.x, encoder.columns, keep, dropped, list(encoder.notes)), encoder


def read_conditioning(design: Design, given: Any) -> LaterInput:
    """Column names, the right side of a formula, or an array. None stands for the regressors."""
    rows = design.rows
    if given is None:
        own = design.exogenous if design.encoder.curved else slice(design.regressors.shape[1])
        names = np.array(design.columns, object)[own].tolist()
        return LaterInput(design.x[:, own], names, np.ones(design.n, bool), [], [])
    frame = rows.frame
    if frame is not None and isinstance(given, str) and given not in (*frame, *design.columns):
        return read_formula(design, given)[0]
    if names_columns(given):
        table = _named_columns(design, [given] if isinstance(given, str) else list(given))
    else:
        table = rows.take(given, "condition_on")
    keep, dropped = rows.complete([table])
    encoder = table_encoder(table[keep])
    return LaterInput(encoder.x, encoder.columns, keep, dropped, list(encoder.notes))

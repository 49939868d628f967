"""One data set as plain arrays, or many on a leading axis; and the `Data` that one becomes.

Nothing is dropped, so that shapes stay fixed. A row that a single fit would drop gets the weight 0.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree, Shaped

from jaxdpro._errors import InputError, Status
from jaxdpro.core.absorption import Factors
from jaxdpro.core.crossed import with_clusters
from jaxdpro.core.dependence import Independent
from jaxdpro.core.moments import sampling_of
from jaxdpro.core.serial import with_serial
from jaxdpro.core.spatial import with_space
from jaxdpro.core.strata import dependence_of, stratum_sizes
from jaxdpro.data.panels import pruned
from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.panels import check_units
from jaxdpro.models.families.mixed import in_groups
from jaxdpro.models.families.panels import Roles
from jaxdpro.models.groups import Buckets
from jaxdpro.models.pytrees import Layout, is_list, is_pytree
from jaxdpro.runtime.arrays import (
    AnyArray,
    in_order_of_occurrence,
    is_nested,
    is_traced,
    namespace_of,
)
from jaxdpro.runtime.checking import require


class Arrays(NamedTuple):
    """The arrays of a data set. Those of many have a further axis first.

    Attributes:
        first_step: that step's y and x.
        absorb: the rows' levels of the absorbed factors.
        endogenous, instruments, offset: further columns, which `coded` makes the last of x.
    """

    y: PyTree
    x: Float[AnyArray, "n d"]
    weights: Float[AnyArray, " n"] | None = None
    clusters: Shaped[AnyArray, " n *dimensions"] | None = None
    condition_on: Float[AnyArray, "n variables"] | None = None
    groups: Shaped[AnyArray, " n"] | None = None
    first_step: tuple[PyTree, Float[AnyArray, "n columns"]] | None = None
    strata: Shaped[AnyArray, " n"] | None = None
    absorb: Shaped[AnyArray, "n factors"] | None = None
    endogenous: Float[AnyArray, "n regressors"] | None = None
    instruments: Float[AnyArray, "n excluded"] | None = None
    offset: Float[AnyArray, " n"] | None = None
    counts: Float[AnyArray, " n"] | None = None
    time: Float[AnyArray, " n"] | None = None
    location: Float[AnyArray, "n axes"] | None = None


_LABELS = ("clusters", "groups", "strata", "absorb")
_OF_COLUMNS = ("x", "condition_on", "absorb", "endogenous", "instruments", "location")
_FURTHER_COLUMNS = ("endogenous", "instruments", "offset")
_AXES = ("data sets", "rows")


def is_numeric(array: AnyArray) -> bool:
    return array.dtype.kind in "fiub"


def _array(value: Any, what: str, is_label: bool) -> Any:
    """A NumPy array, unless it is traced."""
    try:
        return (jnp if is_traced(value) else np).asarray(value, None if is_label else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{what}` must be a numeric array with rows of one size.") from error


def _as_numbers(labels: np.ndarray) -> np.ndarray:
    """A program cannot take text, so that comes as its codes, and as NaN where it is missing."""
    codes = pd.factorize(labels.ravel())[0].reshape(labels.shape)
    return codes if (codes >= 0).all() else np.where(codes < 0, np.nan, codes)


def _flat_x(x: PyTree, leading: tuple[int, ...]) -> tuple[Any, Layout | None]:
    """A pytree's leaves side by side, and its layout."""
    if not is_pytree(x, leading):
        return x, None
    leaves, structure = jax.tree.flatten(x, is_list)
    leaves = [_array(leaf, "x", False) for leaf in leaves]
    if {leaf.shape[: len(leading)] for leaf in leaves} != {leading}:
        raise InputError(
            f"Mismatched lengths: each leaf of `x` must start with y's axes {leading}, and they "
            f"have shapes {[leaf.shape for leaf in leaves]}."
        )
    layout = Layout(structure, tuple(leaf.shape[len(leading) :] for leaf in leaves))
    columns = [leaf.reshape(*leading, -1) for leaf in leaves]
    return namespace_of(columns).concatenate(columns, -1), layout


def _first_step(data: Any, axes: int) -> tuple[PyTree, AnyArray]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError("A first step's data must be a pair (y, x).")
    read, layout = read_arrays(Arrays(*data), False, axes)
    if layout is not None:
        raise InputError("In a batch, a first step's x must be one array, and not a pytree.")
    return read.y, read.x


def read_arrays(given: Arrays, discrete: bool, axes: int) -> tuple[Arrays, Layout | None]:
    """Checked arrays, and x's layout if it is a pytree. Many data sets have two leading `axes`."""
    y = jax.tree.map(lambda leaf: _array(leaf, "y", discrete), given.y, is_leaf=is_list)
    leading = next(iter(jax.tree.leaves(y)), np.empty(0)).shape[:axes]
    x, layout = _flat_x(given.x, leading)
    read = {"y": y}
    for name, value in given._replace(y=None, x=x)._asdict().items():
        if value is None or name == "first_step":
            continue
        values = _array(value, name, name in _LABELS)
        values = values if is_numeric(values) else _as_numbers(values)
        read[name] = values[..., None] if name in _OF_COLUMNS and values.ndim == axes else values
    if given.first_step is not None:
        read["first_step"] = _first_step(given.first_step, axes)
    if ("endogenous" in read) != ("instruments" in read):
        raise InputError("Give `endogenous` and `instruments` together.")
    shape = getattr(read.get("x"), "shape", ())
    if len(shape) != axes + 1 or not read.get("endogenous", read["x"]).size:
        wanted = ", ".join(_AXES[-axes:])
        raise InputError(f"`x` must have shape ({wanted}, columns), not {np.shape(x)}.")
    for name, value in read.items():
        is_free = name == "first_step" or (name == "y" and not discrete)
        for leaf in jax.tree.leaves(value):
            has_its_axes = is_free or leaf.ndim == axes + (name in _OF_COLUMNS)
            has_its_axes |= name == "clusters" and leaf.ndim == axes + 1 and leaf.size > 0
            if leaf.shape[:axes] != shape[:axes] or not has_its_axes:
                sizes = zip(shape, _AXES[-axes:], strict=False)
                raise InputError(
                    f"Mismatched lengths: `{name}` has shape {leaf.shape}, and x has "
                    f"{' of '.join(f'{size:,} {word}' for size, word in sizes)}."
                )
    return Arrays(**read), layout


def roles_of(arrays: Arrays) -> Roles:
    """What the columns are once they are side by side."""
    parts = (arrays.x, arrays.endogenous, arrays.instruments)
    widths = (0 if part is None else part.shape[-1] for part in parts)
    controls, regressors, count = itertools.accumulate(widths)
    if count - regressors < regressors - controls:
        raise InputError("There must be as many `instruments` as `endogenous` columns, or more.")
    return Roles(
        count,
        tuple(range(controls, regressors)),
        tuple(range(regressors, count)),
        0 if arrays.absorb is None else arrays.absorb.shape[-1],
        offset=arrays.offset is not None,
    )


def usable(arrays: Arrays) -> Any:
    """Whether each data set has finite values, and proper weights and counts."""
    xp = namespace_of(arrays)
    sets = arrays.x.shape[:-2]
    good = xp.ones(sets, bool)
    for leaf in jax.tree.leaves(arrays):
        bad = ~xp.isfinite(leaf) if is_numeric(leaf) else pd.isna(leaf)
        good &= ~bad.reshape(*sets, -1).any(-1)
    for sizes in jax.tree.leaves((arrays.weights, arrays.counts)):
        good &= (sizes >= 0).all(-1) & in_use(arrays).any(-1)
    if arrays.counts is not None:
        good &= (arrays.counts % 1 == 0).all(-1)
    return good


def in_use(arrays: Arrays) -> Any:
    """The rows that have neither a weight nor a count of zero."""
    present = namespace_of(arrays).ones(arrays.x.shape[:-1], bool)
    for sizes in jax.tree.leaves((arrays.weights, arrays.counts)):
        present &= sizes != 0
    return present


def _numbered(y: Any, levels: Sequence[Any]) -> tuple[Any, Any]:
    """The outcomes, with any levels as numbers; and whether each data set has no other value."""
    if not levels:
        return y, True
    matches = namespace_of(y).stack([y == level for level in levels])
    return matches.argmax(0), matches.any(0).all(-1)


class Coding(NamedTuple):
    """The levels of the outcome and of a first step's."""

    levels: tuple[Any, ...]
    first_levels: tuple[Any, ...] = ()


def coded(arrays: Arrays, coding: Coding) -> tuple[Arrays, Any]:
    """The outcomes as a program takes them, with all columns in x; and which sets can be used."""
    y, is_known = _numbered(arrays.y, coding.levels)
    good = usable(arrays) & is_known
    if arrays.first_step is not None:
        outcomes, is_known = _numbered(arrays.first_step[0], coding.first_levels)
        good &= is_known
        arrays = arrays._replace(first_step=(outcomes, arrays.first_step[1]))
    x = arrays.x
    further = jax.tree.leaves([getattr(arrays, name) for name in _FURTHER_COLUMNS])
    if further:
        columns = [part.reshape(*x.shape[:-1], -1) for part in further]
        x = namespace_of(x, columns).concatenate([x, *columns], -1)
    return arrays._replace(y=y, x=x, **dict.fromkeys(_FURTHER_COLUMNS)), good


class Extent(NamedTuple):
    """How far apart rows may be related: the arguments of `fit` that have these names."""

    serial: int | None = None
    reach: float | None = None
    latlon: bool = False


class Arrangement(NamedTuple):
    """What all data sets of a program have in common, beside their shapes.

    Attributes:
        limits: the outcomes that an absorbed effect fits exactly.
        buckets: of a model that sees groups.
        periods: how many values `time` has, which decides the multipliers' window.
    """

    roles: Roles
    extent: Extent = Extent()
    limits: tuple[float, ...] = ()
    buckets: Buckets | None = None
    periods: int | None = None


def period_count(arrays: Arrays) -> int | None:
    """The most values of `time` in any data set, unless those are not known."""
    if arrays.time is None or is_traced(arrays.time):
        return None
    present = in_use(arrays)
    times = np.where(True if is_traced(present) else present, arrays.time, np.nan)
    return int(pd.DataFrame(np.atleast_2d(times)).nunique(axis=1).max())


def _codes(labels: AnyArray | None) -> Any:
    return None if labels is None else in_order_of_occurrence(labels)


def rows_and_units(arrays: Arrays, limits: Sequence[float]) -> tuple[Any, Any]:
    """The rows that are left once any effects are absorbed, and their groups or first factor."""
    present = in_use(arrays)
    if arrays.absorb is None:
        return present, _codes(arrays.groups)
    factors = list(map(_codes, arrays.absorb.T))
    copies = present if arrays.counts is None else present * arrays.counts
    keep = pruned(factors, arrays.y, copies, limits).keep
    require(keep.any(), Status.ONE_CLUSTER)
    return keep | (present & ~keep.any()), factors[0]


def group_codes(present: AnyArray, units: AnyArray | None) -> Any:
    """Each row's group, or -1 if it is not in use. Without groups the rows are one series."""
    codes = 0 if units is None else in_order_of_occurrence(units, present)
    return namespace_of(present).where(present, codes, -1)


def data_of(arrays: Arrays, arrangement: Arrangement) -> Data:
    """One `coded` data set. Its units are numbered as in a single fit, and so are its draws."""
    n = len(arrays.x)
    present, units = rows_and_units(arrays, arrangement.limits)
    labels = () if arrays.clusters is None else arrays.clusters.reshape(n, -1).T
    clusters, *further = [*map(_codes, labels)] or [None]
    strata = _codes(arrays.strata)
    weights = arrays.weights
    is_placed = arrays.time is not None or arrays.location is not None
    if arrays.groups is not None:
        require(not is_placed, Status.GROUP_IN_CLUSTERS)
        for own in labels:
            require(is_nested(units, own, present), Status.GROUP_IN_CLUSTERS)
    sizes = (
        None if strata is None else stratum_sizes(strata, units if clusters is None else clusters)
    )
    dependence = dependence_of(present, clusters, None if is_placed else units, strata, sizes)
    if dependence is None:
        dependence = (
            Independent(n) if weights is arrays.counts is None else Independent.among(present)
        )
    factors = None
    if arrays.absorb is not None:
        factors = Factors(tuple(map(_codes, arrays.absorb.T)), (n,) * arrays.absorb.shape[1])
        weights = present * (1.0 if weights is None else weights)
    serial, reach, latlon = arrangement.extent
    dependence = with_clusters(dependence, present, further)
    dependence = with_serial(dependence, present, serial, arrays.time, arrangement.periods)
    dependence = with_space(dependence, present, arrays.location, reach, latlon)
    sampling = sampling_of(namespace_of(arrays).ones(n), weights, dependence, arrays.counts)
    data = Data(arrays.y, arrays.x, sampling, arrangement.roles, factors)
    if arrangement.buckets is None and arrays.groups is not None:  # they have a random intercept
        check_units(units, dependence, weights, present)
        return dataclasses.replace(data, y=in_groups(arrays.y, units))
    if arrangement.buckets is None:
        return data
    if factors is not None:
        check_units(units, dependence, weights, present)
    return dataclasses.replace(data, groups=arrangement.buckets.places(group_codes(present, units)))

"""Read, screen and code data sets that are stacked on a leading axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, PyTree

from jaxdpro._errors import InputError
from jaxdpro.batch.program import Stack, where_chosen
from jaxdpro.core.strata import stratum_sizes
from jaxdpro.data.design import dependence_of
from jaxdpro.data.panels import pruned
from jaxdpro.fitting.panels import check_units
from jaxdpro.models.base import Model
from jaxdpro.models.binding import at_masses
from jaxdpro.models.families.panels import Roles, exact_limits, is_conditional
from jaxdpro.models.pytrees import Layout, is_list, is_pytree
from jaxdpro.runtime.arrays import AnyArray, namespace_of
from jaxdpro.runtime.compiling import tuned_jit

_OF_COLUMNS = ("x", "condition_on", "endogenous", "instruments")


def _first_step(data: Any) -> tuple[PyTree, AnyArray]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError("A first step's data must be a pair (y, x).")
    read, layout = read_stack(Stack(*data), discrete=False)
    if layout is not None:
        raise InputError("In a batch, a first step's x must be one array, and not a pytree.")
    return read.y, read.x


def read_stack(stack: Stack, discrete: bool) -> tuple[Stack, Layout | None]:
    """Arrays whose first two axes are (data sets, rows); and x's layout, if it is a pytree.

    They are NumPy's, except inside a program that draws them.
    """
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(stack))
    xp: Any = jnp if is_traced else np

    def array(value: Any, what: str, labels: bool = False) -> Any:
        try:
            return xp.asarray(value, None if labels else float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`{what}` must be a numeric array of equally sized data sets."
            ) from error

    def columns(value: Any, what: str) -> Any:
        values = array(value, what)
        return xp.atleast_3d(values) if values.ndim > 1 else np.empty(0)

    y = jax.tree.map(lambda leaf: array(leaf, "y", discrete), stack.y, is_leaf=is_list)
    leading = next(iter(jax.tree.leaves(y)), np.empty(0)).shape[:2]
    layout = None
    if is_pytree(stack.x, leading):
        leaves, structure = jax.tree.flatten(stack.x, is_list)
        leaves = [array(leaf, "x") for leaf in leaves]
        if {leaf.shape[:2] for leaf in leaves} != {leading}:
            raise InputError(
                f"Mismatched lengths: each leaf of `x` must start with y's axes {leading}, and "
                f"they have shapes {[leaf.shape for leaf in leaves]}."
            )
        layout = Layout(structure, tuple(leaf.shape[2:] for leaf in leaves))
        stack = stack._replace(x=xp.concatenate([v.reshape(*leading, -1) for v in leaves], 2))
    x, condition_on, endogenous, instruments = (
        None if (value := getattr(stack, name)) is None else columns(value, name)
        for name in _OF_COLUMNS
    )
    if (endogenous is None) != (instruments is None):
        raise InputError("Give `endogenous` and `instruments` together.")
    if x is None or x.ndim != 3 or not (x if endogenous is None else endogenous).size:
        raise InputError(
            f"`x` must have shape (data sets, rows, columns), not {np.shape(stack.x)}."
        )
    weights = None if stack.weights is None else array(stack.weights, "weights")
    clusters, groups, strata, absorb = (
        None if (labels := getattr(stack, name)) is None else array(labels, name, labels=True)
        for name in ("clusters", "groups", "strata", "absorb")
    )
    absorb = absorb[..., None] if absorb is not None and absorb.ndim == 2 else absorb
    first_step = None if stack.first_step is None else _first_step(stack.first_step)
    read = Stack(
        y,
        x,
        weights,
        clusters,
        condition_on,
        groups,
        first_step,
        strata,
        absorb,
        endogenous,
        instruments,
    )
    for name, value in read._asdict().items():
        flat = name in ("weights", "clusters", "groups", "strata") or (name == "y" and discrete)
        for leaf in jax.tree.leaves(value):
            if leaf.shape[:2] != x.shape[:2] or (flat and leaf.ndim != 2):
                raise InputError(
                    f"Mismatched lengths: `{name}` has shape {leaf.shape}, and x has "
                    f"{len(x):,} data sets of {len(x[0]):,} rows."
                )
    return read, layout


def usable(stack: Stack) -> Any:
    """Which data sets have finite values and proper weights."""
    xp = namespace_of(stack)
    good = xp.ones(len(stack.x), bool)
    for leaf in jax.tree.leaves(stack):
        bad = ~xp.isfinite(leaf) if is_numeric(leaf) else pd.isna(leaf)
        good &= ~bad.reshape(len(good), -1).any(1)
    if stack.weights is not None:
        good &= (stack.weights >= 0).all(1) & (stack.weights > 0).any(1)
    return good


def is_numeric(array: AnyArray) -> bool:
    return array.dtype.kind in "fiub"


def _numbered(y: Any, levels: Sequence[Any]) -> tuple[Any, Any]:
    """The outcomes, with any levels as numbers; and which data sets have no other value."""
    if not levels:
        return y, True
    matches = namespace_of(y).stack([y == level for level in levels])
    return matches.argmax(0), matches.sum(0).min(1) > 0


class Coding(NamedTuple):
    """The levels of the outcome and of a first step's, and the values at which it is censored."""

    levels: tuple[Any, ...]
    first_levels: tuple[Any, ...]
    masses: tuple[float, ...] = ()


def coded(stack: Stack, coding: Coding) -> tuple[Stack, Any]:
    """The outcomes as a program takes them, with all columns in x; and which sets can be used."""
    good = usable(stack)
    y, is_known = _numbered(stack.y, coding.levels)
    good &= is_known
    if stack.first_step is not None:
        outcomes, is_known = _numbered(stack.first_step[0], coding.first_levels)
        good &= is_known
        stack = stack._replace(first_step=(outcomes, stack.first_step[1]))
    if stack.endogenous is not None and stack.instruments is not None:
        x = namespace_of(stack).concatenate([stack.x, stack.endogenous, stack.instruments], 2)
        stack = stack._replace(x=x, endogenous=None, instruments=None)
    return stack._replace(y=at_masses(y, coding.masses)), good


def _screened(
    stack: Stack, picks: AnyArray, allowed: AnyArray, stand_in: Stack, coding: Coding
) -> tuple[Stack, Stack, Any]:
    chunk = jax.tree.map(lambda leaf: leaf[picks], stack)
    good = coded(chunk, coding)[1] & allowed
    chunk = where_chosen(good, chunk, stand_in)
    return chunk, coded(chunk, coding)[0], good


_screened_on_device = tuned_jit(_screened, static=("coding",), runs_once=True)


def screened(
    stack: Stack, picks: np.ndarray, allowed: np.ndarray, stand_in: Stack, coding: Coding
) -> tuple[Stack, Stack, Bool[np.ndarray, " picks"]]:
    """Some data sets, as given and as `coded`; and which can be used. They stay where they are.

    A good one stands in for each that has bad data, or is not `allowed`.
    """
    screen = _screened if namespace_of(stack) is np else _screened_on_device
    given, values, good = screen(stack, picks, allowed, stand_in, coding)
    return given, values, np.asarray(good)


def checksums(stack: Stack, count: int) -> dict[str, float]:
    """A number for each kind of array in the first `count` data sets, which any change moves.

    A hash would also change with the last bit, which differs between processors. These have about
    unit size, whatever the size of the arrays and of their values.
    """

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        values = leaf[:count].ravel()
        values = values if is_numeric(values) else pd.factorize(values)[0]
        return np.arcsinh(np.nan_to_num(values.astype(float)))

    found = {}
    for name, arrays in jax.device_get(stack)._asdict().items():
        if arrays is not None:
            values = np.concatenate(list(map(of_leaf, jax.tree.leaves(arrays))))
            mixing = np.random.RandomState(0).random_sample(len(values)) - 0.5  # a frozen stream
            found[name] = float((values * mixing).sum() / len(values) ** 0.5)
    return found


def roles_of(stack: Stack) -> Roles | None:
    """What the columns are once x, the endogenous ones and the instruments are side by side."""
    if stack.absorb is None and stack.endogenous is None:
        return None
    parts = (stack.x, stack.endogenous, stack.instruments)
    controls, regressors, count = np.cumsum(
        [0 if p is None else p.shape[2] for p in parts]
    ).tolist()
    if count - regressors < regressors - controls:
        raise InputError("There must be as many `instruments` as `endogenous` columns, or more.")
    factors = 0 if stack.absorb is None else stack.absorb.shape[2]
    return Roles(count, (*range(controls, regressors),), (*range(regressors, count),), factors)


def as_panels(stack: Stack, good: np.ndarray, model: Model) -> tuple[Stack, np.ndarray]:
    """The data sets with any absorbed factors numbered; and which can still be used.

    A row that a single fit would drop, since its effects fit it exactly, gets the weight 0.
    """
    if stack.absorb is None:
        return stack, good
    factors = np.asarray(stack.absorb).transpose(2, 0, 1)
    codes = np.stack([label_codes(labels, stack) for labels in factors], 2)
    present = (codes[..., 0] >= 0) & good[:, None]
    codes = codes.clip(0)
    limits = exact_limits(model)
    sets = zip(codes, np.asarray(stack.y), present, strict=True)
    keep = np.stack([pruned(list(own.T), y, rows, limits).keep for own, y, rows in sets])
    stack = stack._replace(
        absorb=codes,
        weights=1.0 * keep if stack.weights is None else np.where(keep, stack.weights, 0),
        clusters=codes[..., 0] if stack.clusters is None else stack.clusters,
        groups=codes[..., 0] if is_conditional(model) else None,
    )
    return stack, good & label_codes(stack.clusters, stack).clip(0).any(1)


def sizes_of_strata(stack: Stack) -> Int[np.ndarray, "sets n"]:
    """Each row's stratum's number of sampling units, with those whose rows all have weight 0."""
    first_factor = None if stack.absorb is None else stack.absorb[..., 0]
    units = next((v for v in (stack.clusters, stack.groups, first_factor) if v is not None), None)
    whole = stack._replace(weights=None)
    of_units = [None] * len(stack.x) if units is None else label_codes(units, whole)
    return np.stack(list(map(stratum_sizes, label_codes(stack.strata, whole), of_units)))


def with_sampling_units(stack: Stack, good: np.ndarray, may_part: bool) -> Stack:
    """The data sets with their strata numbered, and their numbered clusters parted by those.

    It refuses a single cluster, and a conditional logit's unit with several clusters or weights.
    """
    strata = None if stack.strata is None else label_codes(stack.strata, stack).clip(0)
    if stack.clusters is None:
        return stack._replace(strata=strata)
    clusters = np.array(stack.clusters)
    weights = np.ones(clusters.shape) if stack.weights is None else np.asarray(stack.weights)
    for r in np.flatnonzero(good):
        used = (r, weights[r] > 0)
        of_rows = None if strata is None else strata[used]
        clusters[used] = dependence_of(0, clusters[used], of_rows, may_part).units
        if stack.groups is not None and stack.absorb is not None:
            check_units(stack.groups[used], clusters[used], weights[used])
    return stack._replace(clusters=clusters, strata=strata)


def label_codes(labels: Any, stack: Stack) -> Int[np.ndarray, "sets n"]:
    """Numbered from 0 as in a single fit, which never sees a row of weight zero: that has -1.

    Without labels, all of a data set's rows have one.
    """
    present = np.ones(stack.x.shape[:2], bool) if stack.weights is None else stack.weights > 0
    codes = np.where(present, 0, -1)
    for own, given, used in zip(codes, () if labels is None else labels, present, strict=False):
        own[used] = pd.factorize(given[used])[0]
    return codes

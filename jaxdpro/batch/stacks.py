"""Read data sets that are stacked on a leading axis."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int, PyTree

from jaxdpro._errors import InputError
from jaxdpro.batch.program import Stack
from jaxdpro.models.pytrees import Layout, is_list, is_pytree
from jaxdpro.runtime.arrays import AnyArray


def _first_step(data: Any) -> tuple[PyTree, AnyArray]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError("A first step's data must be a pair (y, x).")
    read, layout = read_stack(Stack(*data), discrete=False)
    if layout is not None:
        raise InputError("In a batch, a first step's x must be one array, and not a pytree.")
    return read.y, read.x


def read_stack(stack: Stack, discrete: bool) -> tuple[Stack, Layout | None]:
    """NumPy arrays whose first two axes are (data sets, rows); and x's layout, if a pytree."""

    def array(value: Any, what: str, labels: bool = False) -> np.ndarray:
        try:
            return np.asarray(value, None if labels else float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`{what}` must be a numeric array of equally sized data sets."
            ) from error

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
        stack = stack._replace(x=np.concatenate([v.reshape(*leading, -1) for v in leaves], 2))
    x, condition_on = (
        None
        if value is None
        else np.atleast_3d(array(value, name))
        if np.ndim(value) > 1
        else np.empty(0)
        for name, value in (("x", stack.x), ("condition_on", stack.condition_on))
    )
    if x is None or x.ndim != 3 or not x.size:
        raise InputError(
            f"`x` must have shape (data sets, rows, columns), not {np.shape(stack.x)}."
        )
    weights = None if stack.weights is None else array(stack.weights, "weights")
    clusters, groups = (
        None if labels is None else array(labels, name, labels=True)
        for name, labels in (("clusters", stack.clusters), ("groups", stack.groups))
    )
    first_step = None if stack.first_step is None else _first_step(stack.first_step)
    read = Stack(y, x, weights, clusters, condition_on, groups, first_step)
    for name, value in read._asdict().items():
        flat = name in ("weights", "clusters", "groups") or (name == "y" and discrete)
        for leaf in jax.tree.leaves(value):
            if leaf.shape[:2] != x.shape[:2] or (flat and leaf.ndim != 2):
                raise InputError(
                    f"Mismatched lengths: `{name}` has shape {leaf.shape}, and x has "
                    f"{len(x):,} data sets of {len(x[0]):,} rows."
                )
    return read, layout


def usable(stack: Stack) -> np.ndarray:
    """Which data sets have finite values and proper weights."""
    good = np.ones(len(stack.x), bool)
    for leaf in jax.tree.leaves(stack):
        bad = ~np.isfinite(leaf) if leaf.dtype.kind == "f" else pd.isna(leaf)
        good &= ~bad.reshape(len(good), -1).any(1)
    if stack.weights is not None:
        good &= (stack.weights >= 0).all(1) & (stack.weights > 0).any(1)
    return good


def checksums(stack: Stack) -> dict[str, float]:
    """A number for each kind of array, which changes if one of its values does.

    A hash would also change with the last bit, which differs between processors. These have about
    unit size, whatever the size of the arrays and of their values.
    """

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        values = leaf.ravel() if leaf.dtype.kind in "fiub" else pd.factorize(leaf.ravel())[0]
        return np.arcsinh(np.nan_to_num(values.astype(float)))

    found = {}
    for name, arrays in stack._asdict().items():
        if arrays is not None:
            values = np.concatenate(list(map(of_leaf, jax.tree.leaves(arrays))))
            mixing = np.random.RandomState(0).random_sample(len(values)) - 0.5  # a frozen stream
            found[name] = float((values * mixing).sum() / len(values) ** 0.5)
    return found


def label_codes(labels: Any, stack: Stack) -> Int[np.ndarray, "sets n"]:
    """Numbered from 0 as in a single fit, which never sees a row of weight zero: that has -1.

    Without labels, all of a data set's rows have one.
    """
    present = np.ones(stack.x.shape[:2], bool) if stack.weights is None else stack.weights > 0
    codes = np.where(present, 0, -1)
    for own, given, used in zip(codes, () if labels is None else labels, present, strict=False):
        own[used] = pd.factorize(given[used])[0]
    return codes

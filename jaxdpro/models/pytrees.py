"""θ and x as the user's pytrees, and as the flat vectors that the library works with."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError
from jaxdpro.runtime.arrays import is_traced, namespace_of

INTERCEPT = "Intercept"
# The key under which a model's functions find a first step's estimate.
FIRST_STEP = "first_step"


@jax.tree_util.register_static
class _Count(int):
    """A module's whole number or truth value, which is a setting and no parameter."""


@jax.tree_util.register_static
class _Word(str):
    """A module's text."""


def _is_module(node: Any) -> bool:
    return any(kind.__module__.startswith("equinox.") for kind in type(node).__mro__)


def _without_settings(values: PyTree) -> PyTree:
    """The pytree with any Equinox module's functions, counts and words as part of its shape."""

    def setting(leaf: Any) -> Any:
        if isinstance(leaf, int | str):
            return _Count(leaf) if isinstance(leaf, int) else _Word(leaf)
        return jax.tree_util.Partial(leaf) if callable(leaf) else leaf

    def of_node(node: Any) -> Any:
        return jax.tree.map(setting, node) if _is_module(node) else node

    return jax.tree.map(of_node, values, is_leaf=_is_module)


def as_parameters(values: PyTree, what: str = "init") -> PyTree:
    """A pytree of finite float64 arrays, NumPy's unless traced. A list of numbers is a vector."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(item, int | float) for item in node)

    def as_array(leaf: Any) -> Any:
        return jnp.asarray(leaf, float) if is_traced(leaf) else np.array(leaf, float)

    try:
        tree = jax.tree.map(as_array, _without_settings(values), is_leaf=is_vector)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{what}` must be a pytree of numbers: {error}.") from error
    if not all(is_traced(leaf) or np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise InputError(f"`{what}` has NaN or infinite values.")
    return tree


def flatten(tree: PyTree) -> np.ndarray:
    """A pytree as one NumPy vector. `ravel_pytree` would compile a program for that."""
    return np.concatenate([np.empty(0), *map(np.ravel, jax.tree.leaves(tree))])


def unflatten(vector: np.ndarray, template: PyTree) -> PyTree:
    leaves = jax.tree.leaves(template)
    pieces = namespace_of(vector).split(
        vector, np.cumsum([leaf.size for leaf in leaves], dtype=int)
    )[:-1]
    shaped = (piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True))
    return jax.tree.unflatten(jax.tree.structure(template), shaped)


def default_names(
    theta: PyTree, columns: Sequence[str]
) -> tuple[list[str], dict[range, list[str]]]:
    """Each number's key and position; and for each vector as long as x, its names by column."""
    names: list[str] = []
    by_column = {}
    for path, leaf in jax.tree_util.tree_flatten_with_path(theta)[0]:
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "theta"
        if leaf.shape == (len(columns),):
            places = range(len(names), len(names) + len(columns))
            by_column[places] = [f"{stem}[{column}]" for column in columns]
        names += [f"{stem}{list(place) or ''}" for place in np.ndindex(leaf.shape)]
    return names, by_column


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a pytree x, and the shape that each leaf has for one row."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, x: Array) -> PyTree:
        """The pytree whose leaves are the columns on x's last axis."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        leaves = (
            x[..., ends[k] : ends[k + 1]].reshape((*x.shape[:-1], *shape))
            for k, shape in enumerate(self.shapes)
        )
        return jax.tree.unflatten(self.structure, leaves)


def is_list(node: object) -> bool:
    """Whether a pytree of data ends at this node: a list is an array, or some columns' names."""
    return isinstance(node, list)


def is_pytree(x: Any, leading: Sequence[int]) -> bool:
    """A plain tuple may also be an array's rows. It is a pytree if its items start as y does."""
    if type(x) is tuple:
        leaves = jax.tree.leaves(x, is_list)
        return all(getattr(leaf, "shape", ())[: len(leading)] == tuple(leading) for leaf in leaves)
    return isinstance(x, dict) or not jax.tree_util.treedef_is_leaf(jax.tree.structure(x, is_list))


def as_numbers(result: Any, name: str, single: bool = False) -> Float[Array, " k"]:
    leaves = result if isinstance(result, tuple | list) else [result]
    if not all(hasattr(leaf, "shape") or np.isscalar(leaf) for leaf in leaves):
        got = f"a {type(result).__name__}"
    else:
        result = jnp.asarray(result, float)
        if result.ndim <= 1 and result.size == (1 if single else max(result.size, 1)):
            return result.reshape(-1)
        got = f"shape {result.shape}"
    wanted = "one number" if single else "a number or a vector"
    raise InputError(f"The function `{name}` must return {wanted} for a row, not {got}.")

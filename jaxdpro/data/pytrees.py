"""Covariates that are given as a pytree, such as {"price": ..., "income": ...}."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxdpro._errors import InputError
from jaxdpro.data.backends import as_pandas
from jaxdpro.data.rows import names_columns
from jaxdpro.models.covariates import Layout, is_list


def flat_table(x: PyTree, take: Callable[[Any, str], pd.DataFrame]) -> tuple[pd.DataFrame, Layout]:
    """All leaves side by side. `take(leaf, name)` reads the rows of a vector or a matrix."""
    leaves, structure = jax.tree_util.tree_flatten_with_path(x, is_list)
    if not leaves:
        raise InputError("`x` holds no covariates.")
    tables, shapes = [], []
    for path, leaf in leaves:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        leaf = as_pandas(leaf)
        if names_columns(leaf) or isinstance(leaf, pd.DataFrame):
            tables.append(take(leaf, name))
            shapes.append(() if isinstance(leaf, str) else tables[-1].shape[1:])
            continue
        shapes.append(np.shape(leaf)[1:])
        table = take(np.reshape(leaf, (len(leaf), -1)) if len(shapes[-1]) > 1 else leaf, name)
        places = (list(place) for place in np.ndindex(shapes[-1]))
        tables.append(table.set_axis([f"{name}{place or ''}" for place in places], axis=1))
    return pd.concat(tables, axis=1), Layout(structure, tuple(shapes))

"""What a system's functions return for each of its equations, read into arrays.

The equations go by their positions, or by their names if `rho` returns a dict.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import InputError, listed
from jaxdpro.models.pytrees import as_numbers

# Each name, with the positions of its equations. A vector under one name has several.
Named = dict[str, range]


def as_equations(result: Any, name: str, named: Named, rows: int | None = None) -> Array:
    """ρ as a vector, or as a matrix for a group of `rows`. Its names are left in `named`."""

    def of_part(part: Any) -> Array:
        return as_numbers(part, name) if rows is None else _by_row(part, name, rows)

    if not (isinstance(result, Mapping) and result):
        return of_part(result)
    parts = [of_part(part) for part in result.values()]
    ends = np.cumsum([0, *(part.shape[-1] for part in parts)]).tolist()
    named.update(zip(map(str, result), map(range, ends, ends[1:]), strict=True))
    return jnp.concatenate(parts, -1)


def _by_row(part: Any, name: str, rows: int) -> Float[Array, "rows equations"]:
    values = jnp.stack(part, -1) if isinstance(part, tuple | list) else jnp.asarray(part)
    if values.ndim not in (1, 2) or len(values) != rows:
        raise InputError(
            f"The function `{name}` must return a number or a vector for each of the {rows} "
            f"rows, with the rows on the first axis, not shape {values.shape}. Give 0 to a row "
            "that has no residual."
        )
    return values.astype(float).reshape(rows, -1)


def names_in(named: Named) -> list[str]:
    """A name for each equation."""
    return [
        name if len(places) == 1 else f"{name}[{k}]"
        for name, places in named.items()
        for k in range(len(places))
    ]


def _for_each(result: Any, name: str, count: int, named: Named) -> list[Any] | None:
    """Each equation's entry in a dict. It is None if the result is one value for them all."""
    if not isinstance(result, Mapping):
        return None
    positions = {t: range(t, t + 1) for t in range(count)}
    by_position = all(isinstance(key, int) for key in result)
    if not (named or by_position):
        return None
    by_name = {str(key): entry for key, entry in result.items()}
    if by_name.keys() == named.keys():
        return [by_name[key] for key, places in named.items() for _ in places]
    if sorted(by_name) == sorted(names_in(named)):
        return [by_name[key] for key in names_in(named)]
    if by_position and result.keys() == positions.keys():
        return [result[t] for t in range(count)]
    keys = listed(named) if named else f"0 to {count - 1}"
    raise InputError(
        f"A dict from `{name}` must have the keys {keys}, one for each equation, not "
        f"{sorted(result, key=str)}."
    )


def as_variables(
    result: PyTree, name: str, count: int, named: Named, widths: list[int]
) -> Float[Array, "equations k"]:
    """One row for all equations, or a row for each, filled up with zeros beyond their `widths`."""
    rows = [
        jnp.hstack([jnp.ravel(jnp.asarray(v, float)) for v in jax.tree.leaves(part) or [[]]])
        for part in _for_each(result, name, count, named) or [result]
    ]
    widths[:] = map(len, rows)
    return jnp.stack([jnp.pad(row, (0, max(widths) - len(row))) for row in rows])


def as_presence(result: Any, name: str, count: int, named: Named) -> Bool[Array, " equations"]:
    """Whether the row has each equation."""
    entries = _for_each(result, name, count, named)
    try:
        if entries is None:
            return jnp.broadcast_to(jnp.asarray(result) != 0, (count,))
        spans = named.values() if len(result) == len(named) else [[t] for t in range(count)]
        parts = (jnp.broadcast_to(jnp.asarray(entries[at[0]]) != 0, (len(at),)) for at in spans)
        return jnp.concatenate(list(parts))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function `{name}` must return one truth value for a row, or one for each of its "
            f"{count} equation(s), not {jax.tree.map(np.shape, result)}."
        ) from error

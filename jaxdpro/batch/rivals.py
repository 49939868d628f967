"""A user's rival tests, which a batch runs on its own data sets and at its own estimates."""

import functools
import inspect
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxdpro._errors import InputError, as_cause
from jaxdpro.batch.program import over_sets
from jaxdpro.models.pytrees import Layout
from jaxdpro.pure.arrays import Arrays
from jaxdpro.runtime.arrays import AnyArray
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.linalg import one_at_a_time
from jaxdpro.runtime.tracing import Traced

RivalFunctions = Mapping[str, Callable[..., Any]]

# A p-value may lie this far outside [0, 1] by rounding, even in float32.
_ROUNDING = 1e-6
_FORM = "a pure JAX function rival(key, y, x, theta) that returns one p-value"


def check_rivals(rivals: object) -> None:
    is_valid = isinstance(rivals, Mapping) and all(
        isinstance(name, str) and name and callable(rival) for name, rival in rivals.items()
    )
    if rivals is not None and not is_valid:
        raise InputError(f"`rivals` must be a dict that gives, for each name, {_FORM}.")


class Rival(NamedTuple):
    """A rival, traced for one data set's key, `Arrays` and flat θ."""

    name: str
    program: Traced

    def key_from(self, of_replication: Array) -> Array:
        """A key that its name decides. It is numbered far above those that `sample` splits off."""
        return jax.random.fold_in(of_replication, np.uint32(zlib.crc32(self.name.encode()) | 2**31))


def _arrays_asked_for(function: Callable[..., Any]) -> list[str]:
    """The arrays beside y and x that a function names among its further arguments."""
    try:
        further = list(inspect.signature(function).parameters)[4:]
    except (TypeError, ValueError):  # not every callable has a signature
        return []
    return [name for name in Arrays._fields[2:] if name in further]


def _pvalue(
    function: Callable[..., Any],
    layout: Layout | None,
    columns: PyTree,
    key: Array,
    data: Arrays,
    theta: Array,
) -> Any:
    x = data.x if layout is None else layout.unflatten(jnp.asarray(data.x))
    arrays = {name: getattr(data, name) for name in _arrays_asked_for(function)}
    arrays = {name: value for name, value in arrays.items() if value is not None}
    return function(key, data.y, x, jax.tree.map(lambda at: theta[at], columns), **arrays)


def traced_rivals(
    rivals: RivalFunctions, data: Arrays, layout: Layout | None, columns: PyTree
) -> tuple[Rival, ...]:
    """The rivals, for data sets like this one. `columns` is θ's structure, as `shown_template`."""
    theta = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(columns)))
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), data)
    found = []
    for name, function in rivals.items():
        of_one = functools.partial(_pvalue, function, layout, columns)
        try:
            program, again = (Traced(of_one, jax.random.key(0), shapes, theta) for _ in range(2))
        except Exception as error:
            raise InputError(
                f"The rival {name!r} must be {_FORM}, and it failed: {as_cause(error)}. Code in "
                "NumPy or SciPy can go inside jax.pure_callback."
            ) from error
        result = program.shapes
        if getattr(result, "size", 0) != 1 or not jnp.issubdtype(result.dtype, jnp.floating):
            raise InputError(f"The rival {name!r} must return one p-value, not {result}.")
        if program.digest != again.digest:
            raise InputError(
                f"The rival {name!r} draws from a generator of its own, so every data set would "
                "get the same draws. Draw from its `key`."
            )
        found.append(Rival(name, program))
    return tuple(found)


def of_all_sets(
    rivals: tuple[Rival, ...], seed: Array, numbers: Array, stack: Arrays, thetas: Array
) -> Float[Array, "sets rivals"]:
    def of_one(seed: Array, number: Array, data: Arrays, theta: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), number)
        pvalues = (rival.program(rival.key_from(key), data, theta) for rival in rivals)
        return jnp.stack([jnp.asarray(pvalue, float).reshape(()) for pvalue in pvalues])

    # A rival's own decompositions, too, could hang a CPU under `vmap`.
    step = one_at_a_time(of_one, always=not all(rival.program.can_be_vmapped for rival in rivals))
    of_all = over_sets(lambda shared, own: step(shared, *own), "batch_of_rivals")
    return of_all(seed, (numbers, stack, thetas))


_compiled = tuned_jit(of_all_sets, static=("rivals",), one_core=True, quick_compile=True)


def rival_pvalues(
    rivals: tuple[Rival, ...],
    seed: int,
    numbers: Int[np.ndarray, " sets"],
    stack: Arrays | None,
    thetas: Float[AnyArray, "sets p"],
) -> Float[np.ndarray, "sets rivals"]:
    """The p-values of the data sets that have these `numbers`. NaN where the fit failed."""
    if not rivals:
        return np.zeros((len(numbers), 0))
    pvalues = np.array(_compiled(rivals, seed, numbers, stack, np.nan_to_num(thetas)))
    pvalues[np.isnan(np.asarray(thetas)).any(1)] = np.nan
    for place, column in np.argwhere(np.abs(pvalues - 0.5) > 0.5 + _ROUNDING):
        raise InputError(
            f"The rival {rivals[column].name!r} returned {pvalues[place, column]:.4g} for data set "
            f"{numbers[place]:,}. It must return a p-value, from 0 to 1, and not a statistic."
        )
    return pvalues.clip(0, 1)

"""Run the library's steps inside a user's own program, whose settings may differ from ours.

Ours are float64, and no check under `shard_map` of which values vary between devices. That check
would refuse any loop that starts from a constant, optax's included. A context manager is not
enough, since JAX maps and lowers a program after it has been traced. So where the settings differ,
the steps are one primitive, whose rules put ours back.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.config import _check_vma as checks_varying_axes
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxdpro._errors import InputError
from jaxdpro.runtime.arrays import is_traced
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.derivatives import hoisted

_enclosure = Primitive("in_own_settings")
_enclosure.multiple_results = True


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    with float64_scope(), checks_varying_axes(False):
        yield


def _enclosed(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()` as one step of the caller's program, whose operands are the tracers it reads."""
    with _own_settings():
        closed, constants = hoisted(compute)
        tracers = [constant for constant in constants if is_traced(constant)]
        known = [None if is_traced(constant) else constant for constant in constants]

        def whole(*operands: Any) -> PyTree:
            given = iter(operands)
            return closed([next(given) if value is None else value for value in known])

        shapes, structure = jax.tree.flatten(jax.eval_shape(whole, *tracers))
        results = _enclosure.bind(
            *tracers,
            run=_own_settings()(lambda *operands: jax.tree.leaves(whole(*operands))),
            kinds=tuple(jax.core.ShapedArray(shape.shape, shape.dtype) for shape in shapes),
        )
    return jax.tree.unflatten(structure, _varying(results))


def _varying(values: list[Any]) -> list[Any]:
    """The values, marked as different on each device if JAX is keeping track of that."""
    axes = jax.sharding.get_abstract_mesh().manual_axes if checks_varying_axes.value else ()
    if not axes:
        return values
    varies = sum(map(jax.lax.axis_index, axes)) >= 0
    with float64_scope():
        return [jnp.where(varies, value, value) for value in values]


def _mapped(operands: Sequence[Any], axes: Sequence[Any], *, run: Any, kinds: Any) -> Any:
    return _enclosed(lambda: jax.vmap(run, tuple(axes))(*operands)), [0] * len(kinds)


def _lowered(context: Any, *operands: Any, run: Any, kinds: Any) -> Any:
    with _own_settings():
        return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _refuse_derivative(*arguments: Any, **settings: Any) -> Any:
    raise InputError(
        "The fit and the test have a derivative only with float64 turned on, by "
        'jax.config.update("jax_enable_x64", True), and under shard_map with check_vma=False.'
    )


_enclosure.def_impl(lambda *operands, run, kinds: run(*operands))
_enclosure.def_abstract_eval(lambda *operands, run, kinds: kinds)
batching.primitive_batchers[_enclosure] = _mapped
mlir.register_lowering(_enclosure, _lowered)
ad.primitive_jvps[_enclosure] = _refuse_derivative


def in_own_scope(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()` under the library's settings, whatever the caller's are."""
    has_float64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if checks_varying_axes.value or not has_float64:
        return _enclosed(compute)
    with _own_settings():
        return compute()


def in_callers_precision(values: PyTree) -> PyTree:
    """Results in float32, if that is all that the caller's own code can take."""
    kinds = jax.tree.map(lambda leaf: jax.dtypes.canonicalize_dtype(leaf.dtype), values)
    with float64_scope():
        return jax.tree.map(jax.lax.convert_element_type, values, kinds)


@functools.cache
def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=0)


def compiled(function: Callable[..., Any], is_closed: bool, fixed: Any, *arguments: Any) -> Any:
    """`function(fixed, *arguments)` under `jax.jit`.

    That keeps the program for later calls only if no user's function in it closes over a tracer.
    """
    if is_closed:
        return _jitted(function)(fixed, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    return jax.jit(lambda own: function(fixed, *jax.tree.unflatten(structure, own)))(leaves)

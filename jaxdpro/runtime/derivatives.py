"""Derivatives where JAX has none of its own, or one that is NaN.

A `while_loop` has only forward mode, and a `custom_vjp` only reverse mode. The library needs both,
and second derivatives. So a user's function that has one gets a rule that multiplies by its whole
Jacobian, which either mode can give, and which is small for one row.
"""

import itertools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

OfVector = Callable[[Array], Array]
Mode = Literal["forward", "reverse", "differences"]

# A central difference's step, as a share of the argument, or of the least size for one near zero.
_STEP = 1e-5
_LEAST_SIZE = 1e-2


def _differences(function: OfVector) -> OfVector:
    """The function's Jacobian by central differences."""

    def jacobian(at: Array) -> Array:
        sizes = _STEP * jnp.maximum(jnp.abs(at), _LEAST_SIZE)
        up, down = (jax.vmap(function, 0, -1)(at + sign * jnp.diag(sizes)) for sign in (1, -1))
        return (up - down) / (2 * sizes)

    return jacobian


_JACOBIANS: dict[Mode, Callable[[OfVector], OfVector]] = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
    "differences": _differences,
}


def by_jacobian(function: Callable[..., Array], mode: Mode) -> Callable[..., Array]:
    """The function, differentiable in any way although it supports only one mode.

    In reverse mode, its second derivatives are differences of its first.
    """
    wrapped = jax.custom_jvp(lambda *args: function(*args))

    def rule(args: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        directions = jax.tree.leaves(tangents)
        varying = [k for k, along in enumerate(directions) if not isinstance(along, SymbolicZero)]

        def jacobian(*args: Any) -> Array:
            leaves, structure = jax.tree.flatten(args)
            flat, unravel = ravel_pytree([leaves[k] for k in varying])

            def of_vector(at: Array) -> Array:
                moved = dict(zip(varying, unravel(at), strict=True))
                return function(
                    *jax.tree.unflatten(structure, itertools.starmap(moved.get, enumerate(leaves)))
                )

            return _JACOBIANS[mode](of_vector)(flat)

        slopes = by_jacobian(jacobian, "forward" if mode == "forward" else "differences")
        return wrapped(*args), slopes(*args) @ ravel_pytree([directions[k] for k in varying])[0]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def hoisted(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """The function with what it closes over as a further, first argument; and that argument."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def closed(constants: list[Any], *args: Any) -> Any:
        results = jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(args))
        # A result that is a literal comes back as a Python scalar, on which ~ is not negation.
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))

    return closed, list(program.consts)


def by_differences(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with central differences as its derivative in all that it reads."""
    closed, constants = hoisted(function, *args)
    shapes = jax.eval_shape(closed, constants, *args)
    unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))[1]
    as_vector = by_jacobian(lambda *all_args: ravel_pytree(closed(*all_args))[0], "differences")
    return unravel(as_vector(constants, *args))


def as_constant(compute: Callable[[], Any]) -> Any:
    """`compute()`, which autodiff never enters, whatever it closes over."""
    closed, constants = hoisted(compute)
    return closed(jax.lax.stop_gradient(constants))


def with_slope(function: Callable[[Any], Any], slope: OfVector) -> Callable[[Any], Any]:
    """A function of each entry, whose derivative is taken to be `slope`."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda along, result, at: slope(at) * along)
    return lambda at: function(at) if isinstance(at, np.ndarray | np.generic) else wrapped(at)


def _slope_of_root(at: Array) -> Array:
    return jax.lax.rsqrt(jnp.where(at > 0, at, jnp.inf)) / 2


# A length of exactly zero stays so when the data move, as a row's distance from itself does.
root = with_slope(lambda at: at.__array_namespace__().sqrt(at), _slope_of_root)
# For rounding that only settles ties, and is no part of the formula.
rounded = with_slope(lambda at: at.round(), jnp.ones_like)


def constant(values: Any) -> Any:
    """The values, with no derivative."""
    return values if isinstance(values, np.ndarray) else jax.lax.stop_gradient(values)

"""Every derivative of a user's function, from whichever mode of autodiff it supports.

A `while_loop` has only forward mode, and a `custom_vjp` only reverse mode. The library needs both,
and second derivatives. So such a function gets a rule that multiplies by its whole Jacobian, which
either mode can give, and which is small for one row.
"""

import itertools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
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

        slopes = by_jacobian(jacobian, "differences") if mode == "reverse" else jacobian
        return wrapped(*args), slopes(*args) @ ravel_pytree([directions[k] for k in varying])[0]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped

"""Refuse a model that reads past the end of x or θ."""

import functools

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError
from jaxdpro.fitting.problem import Sample
from jaxdpro.models.bound import Binding
from jaxdpro.models.parameters import flatten, unflatten
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.tracing import Traced


@functools.partial(tuned_jit, static=("function",), runs_once=True)
def _marked(function: Traced, shared: tuple[PyTree, ...], rows: PyTree, marker: Array) -> Array:
    return jax.vmap(lambda row: function.marked(marker, *shared, *row))(rows)


def refuse_reads_past_the_end(binding: Binding, sample: Sample) -> None:
    """A read that `jnp.where` then discards, as of an ordered model's outer cuts, is let be."""
    if not binding.users_functions:
        return
    start = flatten(binding.init)
    # A start of zeros would hide whatever it multiplies; a larger nudge could overflow.
    nudge = np.cos(1.0 + np.arange(len(start))) / (10 + np.abs(sample.x).sum(1).max())
    theta = unflatten(start + nudge, binding.init)
    for name, (function, takes) in binding.users_functions.items():
        if not function.may_read_past_an_end():
            continue
        shared, rows = ((theta,) if "theta" in takes else ()), (sample.x,)
        rows = (sample.y, *rows) if "y" in takes else rows  # type: ignore[assignment]
        plain, marked = (np.asarray(_marked(function, shared, rows, m)) for m in (0.0, 1.0))
        if not np.array_equal(plain, marked, equal_nan=True):
            columns, shapes = sample.x.shape[1], jax.tree.map(np.shape, binding.init)
            raise InputError(
                f"The function `{name}` reads past the end of an array, where JAX would quietly "
                f"take the nearest value. x has {columns} column(s), counted from 0 and with no "
                f"intercept among them, and theta has shapes {shapes}."
            )

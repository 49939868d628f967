"""Matrix decompositions that run on the host for NumPy arrays, and are safe under `jax.vmap`.

On a CPU, jaxlib spreads a batch of decompositions over XLA's thread pool and waits for them. When
every thread of the pool waits like that, the process hangs. So a batch runs one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpro.runtime.compiling import on_cpu


def one_at_a_time(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """The function, which on a CPU `jax.vmap` turns into a loop."""

    def call(*matrices: Any) -> Any:
        return function(*matrices, **keywords)

    sequential = jax.custom_batching.sequential_vmap(call)
    return functools.wraps(function)(
        lambda *matrices: (sequential if on_cpu() else call)(*matrices)
    )


def _decomposition(name: str, **keywords: Any) -> Callable[..., Any]:
    """NumPy's for NumPy arrays, which compiles nothing. As in JAX, NaN in gives NaN out."""
    traced = one_at_a_time(getattr(jnp.linalg, name), **keywords)
    on_host = functools.partial(getattr(np.linalg, name), **keywords)

    def call(*matrices: Any) -> Any:
        if not all(isinstance(matrix, np.ndarray) for matrix in matrices):
            return traced(*matrices)
        if all(np.isfinite(matrix).all() for matrix in matrices):
            return on_host(*matrices)
        stand_ins = (np.eye(*matrix.shape[-2:]) + np.zeros(matrix.shape) for matrix in matrices)
        found = on_host(*stand_ins)
        return jax.tree.map(lambda part: part * np.nan, found)

    return call


svd = _decomposition("svd", full_matrices=False)
triangular_factor = _decomposition("qr", mode="r")
eigh = _decomposition("eigh")
solve = _decomposition("solve")

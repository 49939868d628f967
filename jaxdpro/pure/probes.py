"""Made-up values for tracers, on which a model's structure is found.

Whether a model has a threshold, or which of its equations share their rows, is seen by running it.
That decides the shape of a program, so it must be known before the data have values.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdpro.models.base import Model
from jaxdpro.pure.arrays import Arrangement, Arrays, Coding, coded
from jaxdpro.runtime.arrays import is_traced
from jaxdpro.runtime.tracing import tracers_become

# Nearly every function is defined on this range.
_MILD = (0.1, 0.9)
# What a condition on the data is likely to compare with, and the logarithms of any other sizes.
_USUAL_VALUES = (-1.0, 0.0, 0.0, 1.0, 1.0, 2.0, 3.0)
_EXPONENTS = (-2, 5)


def stand_in(tracer: Any) -> Any:
    if jax.dtypes.issubdtype(tracer.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return jax.random.split(jax.random.key(0), tracer.shape)
    values = np.random.default_rng(0).uniform(*_MILD, tracer.shape)
    return np.asarray(values, tracer.dtype)


@contextlib.contextmanager
def standing_in() -> Iterator[list[Any]]:
    """Within the block, what a user's function closes over has a value. It yields those tracers."""
    met: list[Any] = []

    def replace(tracer: Any) -> Any:
        met.append(tracer)
        return stand_in(tracer)

    with tracers_become(replace):
        yield met


def keeping_tracers() -> contextlib.AbstractContextManager[None]:
    return tracers_become(lambda tracer: tracer)


def probe_of(
    arrays: Arrays, family: Model, arrangement: Arrangement, levels: tuple[int, ...], is_wild: bool
) -> Arrays:
    """The arrays, `coded`, with made-up values for those that are traced or cannot be used.

    They are mild, unless they are to be wild enough to meet any condition that a model may have.
    Of the labels only the groups are kept, since no other says anything of the model.
    """
    generator = np.random.default_rng(0)
    rows = np.arange(len(arrays.x))

    def numbers(leaf: Any) -> np.ndarray:
        if not is_wild:
            return generator.uniform(*_MILD, leaf.shape)
        sizes = generator.normal(size=leaf.shape) * 10 ** generator.uniform(*_EXPONENTS, leaf.shape)
        usual = generator.choice(_USUAL_VALUES, leaf.shape)
        return np.where(generator.random(leaf.shape) < 0.5, usual, sizes)

    def of_leaf(leaf: Any, is_outcome: bool = False) -> Any:
        if not is_traced(leaf) and np.isfinite(leaf).all():
            return leaf
        if is_outcome and (levels or family.outcome == "count"):
            return rows % len(levels) if levels else rows % 4.0
        return numbers(leaf)

    y = jax.tree.map(lambda leaf: of_leaf(leaf, True), arrays.y)
    x, offset = jax.tree.map(of_leaf, (arrays.x, arrays.offset))
    groups = arrays.groups
    weights = None
    if is_traced(groups) and arrangement.buckets is not None:
        (size,), (count,) = arrangement.buckets
        groups = rows // size
        weights = 1.0 * (groups < count)
    elif is_traced(groups):
        groups = rows // 2
    return coded(Arrays(y, x, weights, groups=groups, offset=offset), Coding(levels))[0]

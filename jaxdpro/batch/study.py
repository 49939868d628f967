"""A simulation study as a function from replication numbers to results."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdpro._errors import InputError, unknown
from jaxdpro.batch.plan import Plan, Settings, read_stack
from jaxdpro.batch.program import Rows, Stack
from jaxdpro.core.runtime import Pinned, float64_scope, pin

# Replications that are drawn, run and stored together.
BLOCK = 32


def _as_stack(drawn: Any) -> Stack:
    if not isinstance(drawn, tuple | list) or len(drawn) not in (2, 3):
        raise InputError("`sample(key)` must return (y, x), or (y, x, a dict of further arrays).")
    extras = drawn[2] if len(drawn) == 3 else {}
    if not isinstance(extras, Mapping):
        raise InputError("The third value from `sample` must be a dict, like {'weights': w}.")
    for name in extras.keys() - Stack._fields[2:]:
        raise unknown("array from `sample`", name, Stack._fields[2:])
    return Stack(*drawn[:2], **extras)


@functools.partial(jax.jit, static_argnames="sample")
def _draw(sample: Pinned, seed: Array, numbers: Array) -> Any:
    return jax.lax.map(lambda r: sample(jax.random.fold_in(jax.random.key(seed), r)), numbers)


class Study:
    @float64_scope()
    def __init__(self, settings: Settings, sample: Callable[[Array], Any]) -> None:
        if not callable(sample):
            raise InputError("`sample` must be a function from a JAX key to (y, x).")
        self.settings, self._sample = settings, sample
        self._pinned: Pinned | None
        try:
            self._pinned = pin(sample, jax.random.key(0))[0]
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError):
            self._pinned = None  # it uses NumPy, say, so it is called one key at a time
        self.plan = Plan(settings, self._data(0, BLOCK))
        self.block = self.plan.chunk * -(-BLOCK // self.plan.chunk)

    def _data(self, first: int, count: int) -> Stack:
        seed, numbers = self.settings.options.seed, first + np.arange(count)
        if self._pinned is not None:
            stack = _as_stack(_draw(self._pinned, seed, numbers))
        else:
            keys = (jax.random.fold_in(jax.random.key(seed), r) for r in numbers)
            stacks = [_as_stack(self._sample(key)) for key in keys]
            try:
                stack = jax.tree.map(lambda *leaves: np.stack(leaves), *stacks)
            except ValueError as error:
                raise InputError(
                    "`sample` must return arrays of the same shape every time."
                ) from error
        return read_stack(self.settings.model, stack)

    @float64_scope()
    def run_block(self, first: int, count: int) -> Rows:
        """`count` replications from `first`. Whole blocks are drawn, so that shapes stay fixed."""
        return self.plan.run(jax.tree.map(lambda leaf: leaf[:count], self._data(first, self.block)))

"""A simulation study as a function from replication numbers to results."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxdpro._errors import InputError, unknown
from jaxdpro.batch.plan import Plan, Settings
from jaxdpro.batch.program import Records, Stack
from jaxdpro.batch.stacks import checksums, read_stack
from jaxdpro.models.contract import has_levels
from jaxdpro.models.covariates import Layout
from jaxdpro.runtime.compiling import float64_scope, random_settings, scope_like, tuned_jit
from jaxdpro.runtime.tracing import Traced

# Replications that are drawn, run and stored together.
BLOCK = 32
HOW_TO_DRAW = (
    "Draw with jax.random, or make a NumPy generator with "
    "np.random.default_rng(np.asarray(jax.random.key_data(key)))."
)


class Block(NamedTuple):
    """The results of some replications in a row.

    Attributes:
        first: the number of the first of them.
        checksums: of their data. A checkpoint of an earlier release has none.
    """

    first: int
    records: Records
    checksums: Mapping[str, float] | None


def _as_stack(drawn: Any) -> Stack:
    if not isinstance(drawn, tuple | list) or len(drawn) not in (2, 3):
        raise InputError("`sample(key)` must return (y, x), or (y, x, a dict of further arrays).")
    extras = drawn[2] if len(drawn) == 3 else {}
    if not isinstance(extras, Mapping):
        raise InputError("The third value from `sample` must be a dict, like {'weights': w}.")
    for name in extras.keys() - Stack._fields[2:]:
        raise unknown("array from `sample`", name, Stack._fields[2:])
    return Stack(*drawn[:2], **extras)


@functools.partial(tuned_jit, static=("sample",), quick_compile=True)
def _draw(sample: Callable[[Array], Any], seed: Array, numbers: Array) -> Any:
    return jax.lax.map(lambda r: sample(jax.random.fold_in(jax.random.key(seed), r)), numbers)


def _same(first: Any, second: Any) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.array_equal(a, b, equal_nan=a.dtype.kind == "f") for a, b in pairs)


def _as_one_program(sample: Callable[[Array], Any]) -> Traced | None:
    """None if it needs a key's value, or draws with NumPy, which a trace would do only once."""
    try:
        traced, again = (Traced(sample, jax.random.key(0)) for _ in range(2))
    except Exception:  # if it fails on a real key as well, the user is told then
        return None
    return traced if traced == again else None


class Study:
    """Everything that decides a replication. A cluster's workers get it whole.

    Attributes:
        repeatable: whether a key always gives the same data. If not, `sample` has a generator of
            its own, and must be called in order, in one process.
        block: how many replications are drawn, run and stored together.
    """

    @float64_scope()
    def __init__(self, settings: Settings, sample: Callable[[Array], Any]) -> None:
        if not callable(sample):
            raise InputError("`sample` must be a function from a JAX key to (y, x).")
        self._seed, self._discrete = settings.options.seed, has_levels(settings.model)
        self._random = random_settings()
        traced = _as_one_program(sample)
        self._sample, self._is_traced = traced or sample, traced is not None
        probe, layout = self._data(0, BLOCK)
        self.repeatable = self._is_traced or _same(self._data(0, 1)[0], self._data(0, 1)[0])
        if _same(
            *(jax.tree.map(lambda leaf, r=r: leaf[r], probe) for r in (np.s_[1:], np.s_[:-1]))
        ):
            raise InputError(
                "`sample` returns the same data for every key. Draw them from the key."
            )
        self.plan = Plan(settings, probe, layout)
        self.block = self.plan.chunk * -(-BLOCK // self.plan.chunk)

    def _on_the_host(self, number: int) -> Stack:
        try:
            drawn = self._sample(jax.random.fold_in(jax.random.key(self._seed), number))
        except InputError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split()).rstrip(".")
            raise InputError(
                f"The function `sample` failed on the JAX key of replication {number:,}: "
                f"{type(error).__name__}: {cause}. {HOW_TO_DRAW}"
            ) from error
        return copy.deepcopy(_as_stack(drawn))  # `sample` may fill the same array each time

    def _data(self, first: int, count: int) -> tuple[Stack, Layout | None]:
        numbers = first + np.arange(count)
        if self._is_traced:
            stack = _as_stack(_draw(self._sample, self._seed, numbers))
        else:
            stacks = list(map(self._on_the_host, range(first, first + count)))
            try:
                stack = jax.tree.map(lambda *leaves: np.stack(leaves), *stacks)
            except ValueError as error:
                raise InputError(
                    "`sample` must return arrays of the same shape every time."
                ) from error
        return read_stack(stack, self._discrete)

    def _replications(self, first: int, count: int) -> Stack:
        """Whole blocks are drawn, so that shapes stay fixed."""
        size = self.block * -(-count // self.block)
        return jax.tree.map(lambda leaf: leaf[:count], self._data(first, size)[0])

    def checksums(self, first: int, count: int) -> dict[str, float]:
        """Those of the data of `count` replications from `first`, which are not tested."""
        with scope_like(self._random):
            return checksums(self._replications(first, count))

    def run_block(self, first: int, count: int) -> Block:
        with scope_like(self._random):
            stack = self._replications(first, count)
            return Block(first, self.plan.run(stack), checksums(stack))

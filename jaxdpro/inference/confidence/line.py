"""The hypotheses of a linear model's values, which lie on a line. Only three need a fit."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpro.inference.asking import Conditioned

# Hypotheses are on a line if they miss it by less than this share, as the solver's rounding does.
_ON_THE_LINE = 1e-7


class Held(NamedTuple):
    """What is tested of one value, and whether the other parameters are weakly identified there."""

    value: float
    system: Conditioned
    weak: bool

    @property
    def arrays(self) -> Any:
        return self.system.whole, self.system.sets

    def with_arrays(self, arrays: Any) -> "Held":
        whole, sets = arrays
        return self._replace(system=self.system._replace(whole=whole, sets=sets))


def _is_between(first: Any, last: Any, between: Any, share: float) -> bool:
    if np.array_equal(first, last) and np.array_equal(first, between):
        return True
    if np.result_type(first).kind != "f" or len(set(map(np.shape, (first, last, between)))) > 1:
        return False
    gaps = np.atleast_1d(np.abs(first + share * (last - first) - between))
    return bool((gaps.max(0) <= _ON_THE_LINE * np.atleast_1d(np.abs(between)).max(0)).all())


class Line(NamedTuple):
    """The hypotheses of two values. They share each array that does not move."""

    first: Held
    last: Held

    def _share(self, value: float) -> float:
        return (value - self.first.value) / (self.last.value - self.first.value)

    def at(self, value: float) -> Held:
        share = self._share(value)
        arrays = jax.tree.map(
            lambda a, b: a if a is b else a + share * (b - a), self.first.arrays, self.last.arrays
        )
        return self.first.with_arrays(arrays)._replace(value=value)

    @classmethod
    def through(cls, first: Held, between: Held, last: Held) -> "Line | None":
        """The line, if all three are on it."""
        three = (first, last, between)
        if len({(jax.tree.structure(own.arrays), own.weak) for own in three}) > 1:
            return None
        share = cls(first, last)._share(between.value)
        leaves = zip(*(jax.tree.leaves(own.arrays) for own in three), strict=True)
        if not all(_is_between(a, b, c, share) for a, b, c in leaves):
            return None
        shared = jax.tree.map(
            lambda a, b: a if np.array_equal(a, b) else b, first.arrays, last.arrays
        )
        return cls(first, last.with_arrays(shared))

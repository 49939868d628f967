"""Functions that see a whole group of rows, and the padding that lets them be vmapped.

Groups of like sizes share a bucket, and are padded to its longest. So one large group costs no more
than its own rows, and a balanced panel has no padding at all.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxdpro._errors import Status
from jaxdpro.runtime.arrays import AnyArray, group_sums, namespace_of, rounded_up
from jaxdpro.runtime.checking import require
from jaxdpro.runtime.tracing import Traced

# For each bucket, the numbers of its groups' rows in order; -1 is padding.
Places = tuple[Int[AnyArray, "groups length"], ...]

# A bucket holds at most this many padded rows for each real one.
_MOST_PADDED = 3
# Where the data sets of a batch differ, a later one may have this many times the largest size seen.
_ROOM = 1.5


class Buckets(NamedTuple):
    """The length of each bucket's groups, from the shortest, and how many it has room for."""

    lengths: tuple[int, ...]
    capacities: tuple[int, ...]

    @classmethod
    def covering(cls, data_sets: Sequence[np.ndarray], spare: bool = False) -> "Buckets":
        """The buckets for the rows' groups in each data set; `spare` room is for others like them.

        Groups are numbered from 0, and a row that is in none has -1.
        """
        sizes = [np.sort(np.bincount(codes[codes >= 0])) for codes in data_sets]
        left = np.sort(np.concatenate(sizes))[::-1]
        lengths: list[int] = []
        while len(left):
            lengths.insert(0, int(left[0]))
            fits = left[0] * np.arange(1, len(left) + 1) <= _MOST_PADDED * np.cumsum(left)
            left = left[left <= left[~fits].max(initial=0)]
        counts = [
            np.bincount(np.searchsorted(lengths, own), minlength=len(lengths)) for own in sizes
        ]
        capacities = np.max(counts, 0)
        if spare and not all(np.array_equal(own, sizes[0]) for own in sizes):
            capacities = np.ceil(_ROOM * capacities).astype(int) + 2
            if any(own[-1] != lengths[-1] for own in sizes):
                lengths[-1] = math.ceil(_ROOM * lengths[-1])
        return cls(tuple(lengths), tuple(capacities.tolist()))

    def rounded_up(self) -> "Buckets":
        """With one of four capacities per doubling, so that programs are reused."""
        return self._replace(capacities=tuple(map(rounded_up, self.capacities)))

    def places(self, codes: Int[AnyArray, " n"]) -> Places:
        """The rows of each bucket's groups. A row that is in no group has the code -1."""
        xp = namespace_of(codes)
        sizes = group_sums(1.0 * (codes >= 0), codes.clip(0), len(codes)).astype(int)
        require(sizes.max() <= self.lengths[-1], Status.GROUPS_TOO_LARGE)
        in_order = xp.argsort(xp.where(codes < 0, len(codes), codes), stable=True)
        firsts = xp.cumsum(sizes) - sizes
        found = []
        for shorter, length, capacity in zip((0, *self.lengths), *self, strict=False):
            own = (shorter < sizes) & (sizes <= length)
            require(own.sum() <= capacity, Status.GROUPS_TOO_LARGE)
            slots = np.arange(capacity)
            groups = xp.argsort(~own, stable=True).take(slots, mode="clip")
            steps = np.arange(length)
            rows = in_order.take(firsts[groups, None] + steps, mode="clip")
            is_real = (slots < own.sum())[:, None] & (steps < sizes[groups, None])
            found.append(xp.where(is_real, rows, -1))
        return tuple(found)


@dataclasses.dataclass(frozen=True)
class OfGroups:
    """A user's function of (θ, y, x, present), traced for each of the buckets' lengths."""

    lengths: tuple[int, ...]
    programs: tuple[Traced, ...]

    @property
    def shapes(self) -> Any:
        """Of what it gives for each row of the longest groups."""
        whole = self.programs[-1].shapes
        return jax.ShapeDtypeStruct(whole.shape[1:], whole.dtype)

    @property
    def is_by_row(self) -> bool:
        """Whether it gives a value for each row, and not one for the group."""
        return self.programs[-1].shapes.ndim > 0

    @property
    def digest(self) -> str:
        return "".join(program.digest for program in self.programs)

    def for_length(self, length: int) -> Traced:
        return self.programs[self.lengths.index(length)]

    def __call__(self, theta: PyTree, y: PyTree, x: Array, present: Array) -> Array:
        """A value for each row. The rows share one that is the group's."""
        found = self.for_length(len(present))(theta, y, x, present)
        return found if found.ndim else found / present.sum() * present


def gathered(
    places: AnyArray, y: PyTree, x: AnyArray, filler: AnyArray | None = None
) -> tuple[PyTree, Array, Array]:
    """A bucket's y, x and `present`. Padding repeats the last row, where the function is finite.

    The `filler` is another row for each group to be padded with. A place in the bucket that holds
    no group repeats the first group, whose results are not kept.
    """
    places = jnp.where(places[:, :1] < 0, places[:1], places)
    present = (places >= 0).at[:, 0].set(True)
    last = jnp.maximum(places.max(1, keepdims=True), 0)
    rows = jnp.where(places >= 0, places, last if filler is None else filler)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], y), jnp.asarray(x)[rows], present


def by_group(
    function: OfGroups,
    theta: PyTree,
    y: PyTree,
    x: AnyArray,
    groups: Places,
    filler: AnyArray | None = None,
) -> Float[Array, "n ..."]:
    """The function of each group, with its values back on the rows. Other rows have zeros."""
    found = jnp.zeros((len(x), *function.shapes.shape))
    for places in groups:
        values = jax.vmap(function, (None, 0, 0, 0))(theta, *gathered(places, y, x, filler))
        found = found.at[jnp.where(places < 0, len(x), places)].add(values, mode="drop")
    return found

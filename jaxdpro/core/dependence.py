"""How the rows depend on each other, and all that follows from it.

That decides the bootstrap's multipliers and a draw's length, the meat of a sandwich covariance,
and what is resampled or held out together. A multiplier is a function of the key, the unit and the
draw's number alone, so no chunk size, padding, device count or precision changes a draw.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtri
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxdpro._errors import Status
from jaxdpro._options import Multipliers
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import (
    AnyArray,
    group_sums,
    in_order_of_occurrence,
    namespace_of,
    pad_zeros,
    ratio,
    static,
)
from jaxdpro.runtime.checking import require

_GOLDEN = (1 + math.sqrt(5)) / 2


def _random_words(key: PRNGKeyArray, units: AnyArray, first: ArrayLike, count: int) -> Array:
    # Words are numbered down from 2³² - 1. `jax.random.split` and `fold_in(key, r)` count up from
    # zero, and data simulated from the same key must not share its bits with the multipliers.
    numbers = ~(first + jnp.arange(count)).astype(jnp.uint32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)

    def words(unit: Array) -> Array:
        return jax.random.key_data(jax.vmap(jax.random.fold_in, (0, None))(keys, unit))[:, 0]

    return jax.vmap(words)(jnp.asarray(units, jnp.uint32))


def independent_multipliers(
    key: PRNGKeyArray,
    law: Multipliers,
    units: Int[AnyArray, " n"],
    start: Array,
    count: int,
    dtype: DTypeLike,
) -> Float[Array, "n count"]:
    """Draws `start` to `start + count` of V, with mean 0 and variance 1 for each unit."""
    if law == "rademacher":
        words = _random_words(key, units, start // 32, (count + 30) // 32 + 1)
        bits = (words[:, :, None] >> jnp.arange(32, dtype=jnp.uint32)) & 1
        chosen = jax.lax.dynamic_slice_in_dim(bits.reshape(len(units), -1), start % 32, count, 1)
        return 2 * chosen.astype(dtype) - 1
    # 23 bits and a half are exact in float32, so both precisions see the same uniform.
    uniform = ((_random_words(key, units, start, count) >> 9).astype(dtype) + 0.5) / 2**23
    if law == "normal":
        return ndtri(uniform)
    low = uniform.astype(jnp.float32) < _GOLDEN / math.sqrt(5)
    return jnp.where(low, 1 - _GOLDEN, _GOLDEN).astype(dtype)


# The sum of more signs than a random word has bits is as good as normal.
_BITS = 32


def _sums_of_signs(
    key: PRNGKeyArray, terms: AnyArray, units: AnyArray, start: Array, count: int, dtype: DTypeLike
) -> Float[Array, "n count"]:
    """For each unit and draw, the sum of so many `terms` that are each 1 or -1."""
    of_bits, of_rest = (jax.random.fold_in(key, np.uint32(2**31 + part)) for part in (0, 1))
    bits = jnp.clip(terms, 0, _BITS)[:, None]
    mask = (2.0**bits - 1).round().astype(jnp.uint32)
    ones = jax.lax.population_count(_random_words(of_bits, units, start, count) & mask)
    rest = independent_multipliers(of_rest, "normal", units, start, count, dtype)
    return (2.0 * ones - bits + jnp.sqrt(jnp.maximum(terms - _BITS, 0))[:, None] * rest).astype(
        dtype
    )


def dealt(units: np.ndarray, blocks: int, seed: int) -> np.ndarray:
    """Each row's block. Dealt in turn, those of a frame sorted by its outcome would be alike."""
    count = int(units.max()) + 1
    if count <= blocks:
        return units
    return (np.random.default_rng([seed, count]).permutation(count) % blocks)[units]


class Dependence(Protocol):
    """A kind of dependence. It is a pytree, so that a compiled program can take it.

    The methods that have a body serve any kind whose `units` are independent of each other.
    """

    @property
    def repeats(self) -> Float[AnyArray, " n"] | None:
        """How many rows each stands for, if those are equal and each has its own multiplier."""
        return None

    @property
    def units(self) -> Int[AnyArray, " n"]:
        """Each row's independent unit, numbered from 0."""

    @property
    def groups(self) -> Int[AnyArray, " n"] | None:
        """Each row's group of rows that may be correlated. It is None if no rows are."""

    @property
    def multiplied(self) -> Int[AnyArray, " n"]:
        """Each row's number among those that have different multipliers."""
        return self.units

    @property
    def dimensions(self) -> tuple["Dependence", ...]:
        """The kinds of dependence by whose `totals` a draw's length is measured too."""
        return ()

    @property
    def parts(self) -> tuple["Dependence", ...]:
        """Each way in which the rows are related."""
        return (self,)

    @property
    def terms(self) -> list[tuple[int, "Dependence"]]:
        """The `parts` and then their overlaps, with the signs by which their variances add up."""
        return [(1, self)]

    def combined(
        self,
        draws: Sequence[Float[AnyArray, "statistics n_boot"]],
        observed: AnyArray | None = None,
    ) -> AnyArray:
        """The draws, from those under each of the `terms`. A test gives its `observed` values."""
        return draws[0]

    def variance_by_terms(self, values: Sequence[Float[AnyArray, "n p"]]) -> AnyArray:
        """The `variance`, where each of the `terms` has a version of the values."""
        return self.variance(values[0])

    def over_pairs(self, values: Float[AnyArray, "n p"]) -> Float[AnyArray, "p p"]:
        """Σ vᵢvⱼᵀ over all pairs of related rows."""
        return self.variance(values)

    def within(self, clusters: Int[AnyArray, " n"], present: Bool[AnyArray, " n"]) -> "Dependence":
        """The rows that are related in this way, and are also in one of the `clusters`."""
        return Clusters.of(self.units * len(clusters) + clusters, present)

    @property
    def is_clustered(self) -> bool:
        return self.groups is not None

    @property
    def relates_rows(self) -> bool:
        return self.is_clustered or self.lag is not None or self.reach is not None

    @property
    def reach(self) -> float | None:
        """The greatest distance at which the rows are correlated, if they have places."""
        return None

    @property
    def lag(self) -> int | None:
        """The longest lag at which the rows are correlated, if they are one series."""
        return None

    @property
    def stratum_count(self) -> Int[AnyArray, ""] | None:
        """How many strata the units are drawn from, if they are a stratified survey's."""
        return None

    @property
    def neighbourhoods(self) -> Int[AnyArray, " n"]:
        """Each row's set, of about as many rows as the `variance` pairs one row with."""
        return self.units

    @property
    def freedom(self) -> Any:
        """The degrees of freedom that go with the usual standard errors."""
        return np.inf

    def covariation(self, shares: Float[AnyArray, " units"]) -> Any:
        """What the `variance` adds to 1 / df by pairing units, which hold these shares of it."""
        return 0.0

    def lone_units(self) -> int:
        """How many units are the only one in their stratum."""
        return 0

    def studentized(
        self, draws: Float[AnyArray, "statistics n_boot"], weights: Float[AnyArray, " n"]
    ) -> AnyArray:
        """The draws, allowing for the error in their own variance.

        Data that are themselves one of the draws, that with V = 1, need no such allowance.
        """
        return draws

    def keeping(self, keep: Bool[np.ndarray, " n"]) -> "Dependence":
        """The dependence among some of the rows, whose units are numbered anew."""

    def padded(self, size: int) -> "Dependence":
        """The dependence of these rows followed by padding, which has no weight."""

    def reordered(self, rows: Int[np.ndarray, " m"]) -> "Dependence":
        """The dependence of the same rows in another order, with each unit keeping its number."""

    def multipliers(
        self, key: PRNGKeyArray, law: Multipliers, start: Array, count: int, dtype: DTypeLike
    ) -> Float[Array, "n count"]:
        """Draws `start` to `start + count` of V. The rows of a unit share theirs.

        A row that `repeats` has the mean of its copies' multipliers.
        """
        drawn = independent_multipliers(key, law, self.units, start, count, dtype)
        if self.repeats is None:
            return drawn
        others = _sums_of_signs(key, self.repeats - 1, self.units, start, count, dtype)
        return (drawn + others) / self.repeats.clip(1)[:, None]

    def totals(self, values: Float[AnyArray, "n k"]) -> Float[AnyArray, "sums k"]:
        """Sums of the rows' values, whose squares add up to the variance of the sum of all."""
        if self.groups is not None:
            is_known = isinstance(self.groups, np.ndarray) and isinstance(values, np.ndarray)
            count = int(self.groups.max()) + 1 if is_known else len(values)
            return group_sums(values, self.groups, count)
        return values if self.repeats is None else ratio(values, self.repeats[:, None] ** 0.5)

    def variance(self, values: Float[AnyArray, "n p"]) -> Float[AnyArray, "p p"]:
        """The estimated variance of the sum of the rows' values."""
        totals = self.totals(values)
        return totals.T @ totals

    def meat(self, influence: Float[AnyArray, "n p"]) -> Float[AnyArray, "p p"]:
        """The `variance`, with any correction that standard errors have for a small sample."""
        return self.variance(influence)

    def in_blocks(
        self, rows: int, count: int, seed: int
    ) -> tuple[Int[np.ndarray, " n"], "Dependence"]:
        """Each row's block, of `count` that each have one multiplier; and the blocks' dependence.

        `rows` leaves out the padding. The count is at most the number of `multiplied` units.
        """
        return dealt(np.asarray(self.units)[:rows], count, seed), Independent(count)

    def resample(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        """How often each row comes up, when the units are drawn again with replacement."""
        count = self.units.max() + 1
        places = jnp.arange(len(self.units))

        def pick(place: Array) -> Array:
            return jax.random.randint(jax.random.fold_in(key, place), (), 0, count, "int32")

        times = jnp.zeros(len(places)).at[jax.vmap(pick)(places)].add(places < count)
        return times[self.units]

    def random_ranks(self, seed: int) -> Int[np.ndarray, " n"]:
        """The rank of each row's unit in a random order, from which folds are cut."""
        return np.random.default_rng(seed).permutation(int(self.units.max()) + 1)[self.units]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Independent(Dependence):
    """Independent rows, as in the paper.

    Attributes:
        numbers: the rows' own, if they are not 0, 1, 2 and so on. Without them the units are a
            constant, so a batch draws its multipliers once for all its data sets.
        counts: how many equal rows each stands for, unless that is one.
    """

    rows: int = static()
    numbers: Int[AnyArray, " n"] | None = None
    counts: Float[AnyArray, " n"] | None = None

    @classmethod
    def among(cls, present: AnyArray, counts: AnyArray | None = None) -> "Independent":
        """The rows that are `present`, numbered as they would be without the others."""
        return cls(len(present), ((present > 0).cumsum() - 1).clip(0), counts)

    @property
    def repeats(self) -> AnyArray | None:
        return self.counts

    @property
    def units(self) -> AnyArray:
        return np.arange(self.rows) if self.numbers is None else self.numbers

    @property
    def groups(self) -> None:
        return None

    def keeping(self, keep: np.ndarray) -> "Independent":
        return Independent(int(keep.sum()))

    def padded(self, size: int) -> "Independent":
        return Independent(size)

    def reordered(self, rows: np.ndarray) -> "Independent":
        return Independent(len(rows), self.units[rows])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clusters(Dependence):
    """Rows that may be correlated in any way within a cluster, and are independent across them.

    Attributes:
        codes: each row's cluster, numbered from 0 in the order in which they first occur.
    """

    codes: Int[AnyArray, " n"]

    @classmethod
    def of(cls, labels: AnyArray, present: AnyArray | None = None) -> "Clusters":
        """The clusters of the `present` rows, which have these whole numbers as their labels."""
        codes = in_order_of_occurrence(labels, present)
        require(codes.any(), Status.ONE_CLUSTER)
        return cls(codes)

    @property
    def units(self) -> AnyArray:
        return self.codes

    @property
    def dimensions(self) -> tuple[Dependence, ...]:
        return (self,)

    @property
    def groups(self) -> AnyArray:
        return self.codes

    @property
    def freedom(self) -> Any:
        return self.codes.max()

    def keeping(self, keep: np.ndarray) -> "Clusters":
        return Clusters.of(np.asarray(self.codes)[keep])

    def padded(self, size: int) -> "Clusters":
        return jax.tree.map(lambda codes: pad_zeros(codes, size), self)

    def reordered(self, rows: np.ndarray) -> "Clusters":
        return jax.tree.map(lambda codes: codes[rows], self)

    def meat(self, influence: AnyArray) -> AnyArray:
        """The outer product of the clusters' totals, times G / (G - 1) for G clusters."""
        count = self.codes.max() + 1
        return self.variance(influence) * count / (count - 1)


# An eigenvalue of a correlation matrix that is negative by more than rounding.
_NEGATIVE = -1e-10


class Overlapping(Dependence):
    """Rows that are related to their neighbours, so that no sets of them are independent.

    The multipliers change smoothly from row to row, as in Shao's (2010) dependent wild bootstrap.
    A subclass gives them, their `totals`, and the sum `over_pairs`.
    """

    @property
    def groups(self) -> None:
        return None

    def variance(self, values: AnyArray) -> AnyArray:
        """The sum `over_pairs`. If that is no covariance, it is tapered as the multipliers are."""
        summed = self.over_pairs(values)
        sizes = linalg.column_norms(values)
        least = linalg.eigh(summed / sizes / sizes[:, None])[0][0]
        tapered = super().variance(values)
        return namespace_of(summed).where(least > _NEGATIVE, (summed + summed.T) / 2, tapered)

    def resample(self, key: PRNGKeyArray) -> Array:
        """Exponential weights, as in the Bayesian bootstrap, that are alike for neighbours."""
        return -log_ndtr(self.multipliers(key, "normal", jnp.array(0), 1, float)[:, 0])

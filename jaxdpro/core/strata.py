"""A stratified survey, whose sampling units vary only around their own stratum's mean."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxdpro._errors import Status
from jaxdpro._options import Multipliers
from jaxdpro.core.dependence import (
    Clusters,
    Dependence,
    dealt,
    independent_multipliers,
)
from jaxdpro.runtime.arrays import (
    AnyArray,
    first_rows,
    group_sums,
    in_order_of_occurrence,
    is_nested,
    namespace_of,
    ratio,
    static,
)
from jaxdpro.runtime.checking import require

# So much normal noise breaks the tie in a stratum whose multipliers are all equal.
_JITTER = 1e-3


class _Units(NamedTuple):
    """For each number that a unit may have: its stratum, and that stratum's m and n, or zeros."""

    strata: Int[AnyArray, " units"]
    m: Float[AnyArray, " units"]
    n: Float[AnyArray, " units"]

    def sums(self, values: AnyArray) -> Any:
        """Each unit's stratum's sum of the values."""
        is_used = (self.m > 0).reshape(-1, *[1] * (values.ndim - 1))
        return group_sums(values * is_used, self.strata, len(self.strata))[self.strata]

    @property
    def contrasted(self) -> Any:
        """The share of a unit's variance that comes from contrasts among the m."""
        return ratio(self.n * (self.m - 1), self.m * (self.n - 1))


def _ranks_within(strata: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Each unit's rank in a random order of its stratum."""
    order = np.lexsort((generator.random(len(strata)), strata))
    return np.argsort(order) - np.searchsorted(strata[order], strata)


def stratum_sizes(strata: Int[AnyArray, " n"], units: AnyArray | None) -> Int[Any, " n"]:
    """How many sampling units each row's stratum has. A label of -1 is missing, and is no unit."""
    rows = np.arange(len(strata))
    units = rows if units is None else units
    known = (strata >= 0) & (units >= 0)
    is_first = known & (first_rows(strata * (units.max() + 1) + units, known) == rows)
    return group_sums(1.0 * is_first, strata.clip(0), len(rows))[strata].astype(int)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stratified(Clusters):
    """Sampling units that are drawn with replacement, a fixed number from each stratum.

    A stratum with one unit shows no variation of its own. Its unit is taken as drawn from the whole
    population, which overstates the variance. A unit with no row in use stays in the design, with
    a total of zero. So of a stratum's n units, m may have rows.

    Attributes:
        strata: each row's, numbered from 0 in the order in which they first occur.
        clustered: false if each row is a sampling unit.
        sizes: the n of each row's stratum, and 0 on padding. None says that every n is m.
    """

    strata: Int[AnyArray, " n"]
    clustered: bool = static()
    sizes: Int[AnyArray, " n"] | None = None

    @classmethod
    def of_design(
        cls,
        strata: AnyArray,
        clusters: AnyArray | None,
        sizes: AnyArray | None = None,
        present: AnyArray | None = None,
    ) -> "Stratified":
        """The design of the `present` rows. Clusters in different strata are always different."""
        strata = in_order_of_occurrence(strata, present)
        labels = np.arange(len(strata)) if clusters is None else clusters
        codes = Clusters.of(strata * (labels.max() + 1) + labels, present).codes
        if sizes is not None and present is not None:
            sizes = sizes * present
        return cls(codes, strata, clusters is not None, sizes)

    @property
    def groups(self) -> Any:
        return self.codes if self.clustered else None

    @property
    def dimensions(self) -> tuple[Dependence, ...]:
        return (Clusters(self.codes),) if self.clustered else ()

    @property
    def stratum_count(self) -> Any:
        return self.strata.max() + 1

    def _of_units(self) -> _Units:
        size = len(self.codes)
        rows = group_sums(namespace_of(self).ones(size), self.codes, size)
        strata = ratio(group_sums(1.0 * self.strata, self.codes, size), rows).round().astype(int)
        in_use = group_sums(1.0 * (rows > 0), strata, size)[strata] * (rows > 0)
        if self.sizes is None:
            return _Units(strata, in_use, in_use)
        sums = (group_sums(1.0 * v, self.codes, size) for v in (self.sizes, self.sizes > 0))
        return _Units(strata, in_use, ratio(*sums))

    @property
    def freedom(self) -> Any:
        """The units less the strata, where a stratum of one unit still counts once."""
        m = self._of_units().m
        return ratio((m - 1).clip(1), m).sum().round()

    def covariation(self, shares: AnyArray) -> Any:
        """Centring gives two units of a stratum the correlation -1 / (n - 1)."""
        units = _Units(*(part[: len(shares)] for part in self._of_units()))
        return ratio(shares * (units.sums(shares) - shares), (units.n - 1) ** 2).sum()

    def lone_units(self) -> int:
        return int((self._of_units().n == 1).sum())

    def studentized(self, draws: AnyArray, weights: AnyArray) -> AnyArray:
        """A draw q times 1 + (q / q̄ - 1) / ν, which turns its tail into that of an F.

        The draws see differences within strata, and the statistic sees sums. So its ratio to them
        has ν degrees of freedom, here Satterthwaite's for units that vary as their weights do.
        """
        units = self._of_units()
        squares = group_sums(weights, self.codes, len(units.m)) ** 2
        products = units.contrasted * squares * units.sums(squares)
        inverse = ratio(products, (units.m - 1).clip(0)).sum() / squares.sum() ** 2
        return draws * (1 + inverse * (ratio(draws, draws.mean(-1, keepdims=True)) - 1))

    def keeping(self, keep: np.ndarray) -> "Stratified":
        codes = np.asarray(self.codes)[keep] if self.clustered else None
        sizes = np.asarray(self._of_units().n, int)[self.codes][keep]
        return Stratified.of_design(np.asarray(self.strata)[keep], codes, sizes)

    def multipliers(
        self, key: PRNGKeyArray, law: Multipliers, start: Array, count: int, dtype: DTypeLike
    ) -> Array:
        """Two of a stratum's have the correlation -1 / (n - 1), as if all n summed to zero.

        They are contrasts of a fixed length, so two units get opposite signs, as in balanced
        repeated replication. Where m < n, a part that the stratum's units share is added.
        """
        numbers = np.arange(len(self.codes))
        drawn = independent_multipliers(key, law, numbers, start, count, dtype)
        noise = independent_multipliers(
            jax.random.fold_in(key, 0), "normal", numbers, start, count, dtype
        )
        units = self._of_units()
        m = units.m[:, None]
        share = units.contrasted[:, None]
        jittered = drawn + _JITTER * noise
        centred = jittered - ratio(units.sums(jittered), m)
        contrasts = centred * ratio(m * share, units.sums(centred**2)) ** 0.5
        shared = units.sums(drawn) * ratio(1 - share, m) ** 0.5
        return jnp.asarray(contrasts + shared)[self.codes].astype(dtype)

    def variance(self, values: AnyArray) -> AnyArray:
        """Σ_h n / (n - 1) Σ_c (t_c - t̄_h)², for the totals t of all a stratum's n units."""
        units = self._of_units()
        m = units.m[:, None]
        n = units.n[:, None]
        totals = group_sums(values, self.codes, len(values))
        # Taking out this share of the mean of the m leaves the sum of squares of all n.
        taken = 1 - (1 - ratio(m, n)) ** 0.5
        centred = (totals - taken * ratio(units.sums(totals), m)) * ratio(n, n - 1) ** 0.5
        centred = namespace_of(centred).where(n == 1, totals, centred)
        return centred.T @ centred

    def meat(self, influence: AnyArray) -> AnyArray:
        return self.variance(influence)

    def in_blocks(self, rows: int, count: int, seed: int) -> tuple[np.ndarray, Dependence]:
        """With too many units, two of a stratum go to two blocks that have opposite signs."""
        codes = np.asarray(self.codes)[:rows]
        strata, m, n = (part[: codes.max() + 1] for part in self._of_units())
        blocks = np.arange(count)
        if count >= len(strata):
            return codes, Stratified(blocks, strata, False, n.astype(int))
        numbers, firsts = np.unique(strata, return_index=True)
        strata = np.append(strata, np.repeat(numbers, (n - m)[firsts].astype(int)))
        ranks = _ranks_within(strata, np.random.default_rng(seed))
        pairs = in_order_of_occurrence(strata * len(strata) + ranks // 2)
        block_of = 2 * dealt(pairs, count // 2, seed) + ranks % 2
        return block_of[codes], Stratified(blocks, blocks // 2, False)

    def resample(self, key: PRNGKeyArray) -> Array:
        """Rao and Wu's (1988) bootstrap: m - 1 of a stratum's m units, weighted m / (m - 1).

        The part of their variance that is no contrast comes from scaling them all up or down. So a
        lone unit is doubled or left out.
        """
        units = self._of_units()
        places = jnp.arange(len(units.m))
        strata = jnp.where(units.m > 0, units.strata, len(places))
        order = jnp.argsort(strata)
        firsts = jnp.searchsorted(strata[order], strata[order])
        m = jnp.asarray(units.m)[order]

        def uniform(place: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(key, place), (), "float32")

        chances = jax.vmap(uniform)(places)
        picks = order[firsts + (chances * m).astype(int)]
        drawn = jnp.zeros(len(places)).at[picks].add(ratio(m, m - 1) * (places > firsts))
        signs = jnp.zeros(len(places)).at[order].set(jnp.where(chances[firsts] < 0.5, 1.0, -1.0))
        shared = 1 - units.contrasted
        contrasts = (drawn - 1) * (units.contrasted / (1 + shared)) ** 0.5
        return ((1 + contrasts) * (1 + signs * shared**0.5))[self.codes]

    def random_ranks(self, seed: int) -> Int[np.ndarray, " n"]:
        """Any first part of this order has about the same share of every stratum's units."""
        strata, m, _ = (np.asarray(part)[: self.codes.max() + 1] for part in self._of_units())
        generator = np.random.default_rng(seed)
        ranks = _ranks_within(strata, generator)
        # The strata of each size are staggered evenly, so that they round up and down in turn.
        sizes = np.bincount(strata)
        starts = (_ranks_within(sizes, generator) + 0.5) / np.bincount(sizes)[sizes]
        places = (ranks + starts[strata]) / m
        return np.argsort(np.argsort(places))[self.codes]


def dependence_of(
    present: Bool[AnyArray, " n"],
    clusters: AnyArray | None = None,
    units: AnyArray | None = None,
    strata: AnyArray | None = None,
    sizes: AnyArray | None = None,
) -> Dependence | None:
    """The dependence among the `present` rows, from labels that are numbered from 0.

    Without `clusters`, any `units` take their place: a model's groups, or the levels of the first
    absorbed factor. Strata part clusters that share a label, as a survey numbers its own in each
    anew, but they may not part a unit. It is None if there are no labels.
    """
    labels = units if clusters is None else clusters
    if strata is None:
        return None if labels is None else Clusters.of(labels, present)
    if clusters is None and units is not None:
        require(is_nested(units, strata, present), Status.UNIT_IN_STRATA)
    return Stratified.of_design(strata, labels, sizes, present)

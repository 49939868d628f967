"""A stratified survey, whose sampling units vary only around their own stratum's mean."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Int, PRNGKeyArray

from jaxdpro._options import Multipliers
from jaxdpro.core.dependence import (
    Clusters,
    Dependence,
    Probe,
    SquaredLength,
    dealt,
    in_order_of_occurrence,
    independent_multipliers,
)
from jaxdpro.runtime.arrays import AnyArray, group_sums, namespace_of, ratio

# So much normal noise breaks the tie in a stratum whose multipliers are all equal.
_JITTER = 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stratified(Clusters):
    """Sampling units that are drawn with replacement, a fixed number from each stratum.

    A stratum with one unit shows no variation of its own. Its unit is taken as drawn from the whole
    population, which overstates the variance.

    Attributes:
        strata: each row's, numbered from 0 in the order in which they first occur.
        clustered: false if each row is a sampling unit.
    """

    strata: Int[AnyArray, " n"]
    clustered: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def within(cls, strata: np.ndarray, clusters: np.ndarray | None) -> "Stratified":
        """The design with these labels. Clusters in different strata are always different."""
        strata = in_order_of_occurrence(strata)
        labels = np.arange(len(strata)) if clusters is None else clusters
        codes = Clusters.of(strata * (labels.max() + 1) + labels).codes
        return cls(codes, codes, strata, clusters is not None)

    @property
    def groups(self) -> Any:
        return self.codes if self.clustered else None

    @property
    def stratum_count(self) -> Any:
        return self.strata.max() + 1

    def _of_units(self) -> tuple[Any, Any]:
        """For each number that a unit may have, its stratum and how many units that has, or 0."""
        size = len(self.codes)
        rows = group_sums(namespace_of(self).ones(size), self.codes, size)
        strata = ratio(group_sums(1.0 * self.strata, self.codes, size), rows).round().astype(int)
        return strata, group_sums(1.0 * (rows > 0), strata, size)[strata] * (rows > 0)

    def lone_units(self) -> int:
        return int((self._of_units()[1] == 1).sum())

    def _centred(self, by_unit: AnyArray) -> Any:
        """Each unit's values less its stratum's mean, times √(m / (m - 1)) for m units."""
        strata, counts = self._of_units()
        m = counts[:, None]
        means = group_sums(ratio(by_unit, m), strata, len(strata))[strata]
        return namespace_of(self, by_unit).where(
            m == 1, by_unit, (by_unit - means) * ratio(m, m - 1) ** 0.5
        )

    def studentized(self, draws: AnyArray, weights: AnyArray) -> AnyArray:
        """A draw q times 1 + (q / q̄ - 1) / ν, which turns its tail into that of an F.

        The draws see differences within strata, and the statistic sees sums. So its ratio to them
        has ν degrees of freedom, here Satterthwaite's for units that vary as their weights do.
        """
        strata, counts = self._of_units()
        squares = group_sums(weights, self.codes, len(strata)) ** 2
        of_stratum = group_sums(squares, strata, len(strata))[strata]
        inverse = ratio(squares * of_stratum, (counts - 1).clip(0)).sum() / squares.sum() ** 2
        return draws * (1 + inverse * (ratio(draws, draws.mean(-1, keepdims=True)) - 1))

    def keeping(self, keep: np.ndarray) -> "Stratified":
        codes = np.asarray(self.codes)[keep] if self.clustered else None
        return Stratified.within(np.asarray(self.strata)[keep], codes)

    def multipliers(
        self, key: PRNGKeyArray, law: Multipliers, start: Array, count: int, dtype: DTypeLike
    ) -> Array:
        """They sum to zero in each stratum, and are scaled to a fixed length there.

        So two units get opposite signs, as in balanced repeated replication.
        """
        numbers = np.arange(len(self.codes))
        drawn = independent_multipliers(key, law, numbers, start, count, dtype)
        noise = independent_multipliers(
            jax.random.fold_in(key, 0), "normal", numbers, start, count, dtype
        )
        centred = self._centred(drawn + _JITTER * noise)
        strata, counts = self._of_units()
        m = counts[:, None]
        squares = group_sums(centred**2, strata, len(strata))[strata]
        scaled = centred * ratio(m, squares) ** 0.5
        return jnp.where(m == 1, drawn, scaled)[self.codes].astype(dtype)

    def squared_length(self, probe: Probe, present: AnyArray) -> SquaredLength:
        if not self.clustered:
            return lambda forms: forms.row_norms
        return Clusters(self.codes, self.codes).squared_length(probe, present)

    def variance(self, values: AnyArray) -> AnyArray:
        """Σ_h m / (m - 1) Σ_c (t_c - t̄_h)², for the totals t of a stratum's m units."""
        centred = self._centred(group_sums(values, self.codes, len(values)))
        return centred.T @ centred

    def meat(self, influence: AnyArray) -> AnyArray:
        return self.variance(influence)

    def in_blocks(self, rows: int, count: int, seed: int) -> tuple[np.ndarray, Dependence]:
        """With too many units, two of a stratum go to two blocks that have opposite signs."""
        codes = np.asarray(self.codes)[:rows]
        strata = self._of_units()[0][: codes.max() + 1]
        blocks = np.arange(count)
        if count >= len(strata):
            return codes, Stratified(blocks, blocks, strata, False)
        order = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))
        ranks = np.argsort(order) - np.searchsorted(strata[order], strata)
        pairs = in_order_of_occurrence(strata * len(strata) + ranks // 2)
        block_of = 2 * dealt(pairs, count // 2, seed) + ranks % 2
        return block_of[codes], Stratified(blocks, blocks, blocks // 2, False)

    def resample(self, key: PRNGKeyArray) -> Array:
        """Rao and Wu's (1988) bootstrap: m - 1 of a stratum's m units, weighted m / (m - 1).

        A lone unit is doubled or left out.
        """
        strata, counts = map(jnp.asarray, self._of_units())
        places = jnp.arange(len(strata))
        strata = jnp.where(counts > 0, strata, len(strata))
        order = jnp.argsort(strata)
        firsts = jnp.searchsorted(strata[order], strata[order])
        m = counts[order]

        def uniform(place: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(key, place), (), "float32")

        chances = jax.vmap(uniform)(places)
        weights = jnp.where(m == 1, 2 * (chances < 0.5), ratio(m, m - 1) * (places > firsts))
        picks = order[firsts + (chances * m).astype(int)]
        return jnp.zeros(len(places)).at[picks].add(weights)[self.codes]

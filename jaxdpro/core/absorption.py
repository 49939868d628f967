"""Fixed effects as an operator. D, which has a dummy for each level of each factor, is never made.

The dummies are scores like any other. With A the residuals' slope in their own effect, and B that
of the instruments, they are projected out by M_D = I - A D (Dᵀ B A D)⁺ Dᵀ B.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdpro.runtime.arrays import (
    AnyArray,
    group_sums,
    namespace_of,
    pad_zeros,
    padded_size,
    ratio,
    repeat_while,
)

# The effects take all but this share of a column's length only if they absorb it. It allows for
# data that were stored in float32.
ABSORBED = 1e-6
# The levels' sums are brought to this share of the sums of the absolute values.
_SOLVED = 1e-12
# Conjugate gradients need about as many steps as the longest path between two levels.
_MOST_STEPS = 20_000
# An eigenvalue of the levels' scaled cross-products below this is that of a redundant level.
_REDUNDANT = 1e-10


def _conjugate_gradients(
    times: Callable[[Any], Any], target: AnyArray, diagonal: AnyArray, sizes: AnyArray
) -> Any:
    """Solve a positive semi-definite system for each column. One that does not converge is NaN."""
    xp = namespace_of(target, diagonal)

    def squared(gaps: AnyArray) -> Any:
        return ratio(gaps**2, diagonal).sum(0)

    aim = _SOLVED**2 * squared(sizes)

    def step(state: Any) -> Any:
        count, solution, gaps, direction, size = state
        moved = times(direction)
        length = ratio(size * (size > aim), (direction * moved).sum(0))
        gaps = gaps - length * moved
        smaller = squared(gaps)
        onward = ratio(gaps, diagonal) + ratio(smaller, size) * direction
        return count + 1, solution + length * direction, gaps, onward, smaller

    start = (0, 0 * target, target, ratio(target, diagonal), squared(target))
    _, solution, _, _, size = repeat_while(
        lambda state: (state[0] < _MOST_STEPS) & (state[4] > aim).any(), step, start
    )
    return xp.where(size > aim, np.nan, solution)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """The factors whose effects are absorbed. It is fastest with the largest of them first.

    Attributes:
        codes: each row's level of each, numbered from 0.
        sizes: no fewer than each one's levels.
    """

    codes: tuple[Int[AnyArray, " n"], ...]
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, codes: Sequence[np.ndarray], rows: int) -> "Factors":
        """The factors on so many rows, of which those past the codes are padding."""
        ordered = sorted(codes, key=lambda own: -own.max())
        sizes = tuple(padded_size(int(own.max()) + 1) for own in ordered)
        return cls(tuple(pad_zeros(own, rows) for own in ordered), sizes)

    def effects(self, weights: Float[AnyArray, " n"], values: Float[AnyArray, "n k"]) -> list[Any]:
        """Each factor's part of a solution c of Dᵀ W D c = Dᵀ values.

        The first factor is solved for exactly, and the others by conjugate gradients.
        """
        xp = namespace_of(self, weights, values)
        w = weights[:, None]
        first, *others = self.codes
        totals = group_sums(w, first, self.sizes[0])

        def of_first(columns: AnyArray) -> Any:
            return ratio(group_sums(columns, first, self.sizes[0]), totals)

        if not others:
            return [of_first(values)]
        ends = np.cumsum(self.sizes[1:-1], dtype=int).tolist()

        def sums(columns: AnyArray) -> Any:
            pairs = zip(others, self.sizes[1:], strict=True)
            return xp.concatenate([group_sums(columns, codes, size) for codes, size in pairs])

        def on_rows(effects: AnyArray) -> Any:
            return w * spread(xp.split(effects, ends), others)

        def left_by_first(columns: AnyArray) -> Any:
            return sums(columns - w * of_first(columns)[first])

        found = _conjugate_gradients(
            lambda effects: left_by_first(on_rows(effects)),
            left_by_first(values),
            sums(w),
            sums(xp.abs(values)),
        )
        return [of_first(values - on_rows(found)), *xp.split(found, ends)]

    def explained(self, weights: Float[AnyArray, " n"], values: Float[AnyArray, "n k"]) -> Any:
        """D (Dᵀ W D)⁺ Dᵀ values."""
        return spread(self.effects(weights, values), self.codes)

    def demeaned(self, weights: Float[AnyArray, " n"], columns: Float[AnyArray, "n k"]) -> Any:
        """The columns less their weighted regression on D. One that is absorbed becomes zero."""
        w = weights[:, None]
        rest = columns - columns[weights.argmax()]  # a constant is then exactly zero
        rest = rest - weights @ rest / weights.sum()
        size = weights @ rest**2
        rest = rest - self.explained(weights, w * rest)
        return rest * (weights @ rest**2 > ABSORBED**2 * size)


def spread(effects: Sequence[AnyArray], codes: Sequence[AnyArray]) -> Any:
    """D c: the sum of each row's effects."""
    first, *others = (own[levels] for own, levels in zip(effects, codes, strict=True))
    return sum(others, first)


def is_nested(levels: Int[np.ndarray, " n"], within: Int[np.ndarray, " n"]) -> bool:
    """Whether all rows of each level have one value of `within`."""
    of_level = np.zeros(levels.max() + 1, within.dtype)
    of_level[levels] = within
    return bool((of_level[levels] == within).all())


class FixedEffects(NamedTuple):
    """The effects in a model's one equation, with the size of its slope in a row's own."""

    factors: Factors
    slopes: Float[AnyArray, " n"]


class Demeaning(NamedTuple):
    """M_D, with A as its `scores` and B as its `instruments`. Both are zero on padding."""

    factors: Factors
    scores: Float[AnyArray, " n"]
    instruments: Float[AnyArray, " n"]

    def apply(self, columns: Float[AnyArray, "1 n k"]) -> Any:
        (own,) = columns
        weights = self.scores * self.instruments
        taken = self.factors.explained(weights, self.instruments[:, None] * own)
        return (own - self.scores[:, None] * taken)[None]

    @property
    def transposed(self) -> "Demeaning":
        return Demeaning(self.factors, self.instruments, self.scores)


def scrambled(residuals: Float[AnyArray, "... n"]) -> Any:
    """The residuals with a fixed random sign for each row.

    Under fixed effects a unit's residuals sum to zero, and so do its draws. These do not, so they
    show how large a statistic is before any projection.
    """
    is_flipped: Bool[np.ndarray, " n"] = np.random.default_rng(0).random(residuals.shape[-1]) < 0.5
    return namespace_of(residuals).where(is_flipped, -residuals, residuals)


class LowRankDemeaning(NamedTuple):
    """M_D (V∘e) = V∘residuals - directions @ loadings.T @ V, with a direction for each level.

    A factor whose rows share their multiplier needs none, since demeaning by it commutes with V.
    The directions are made for a few rows at a time.

    Attributes:
        units: the levels of that factor, or zeros if there is none.
        places: each row's level of the other factors, numbered in one sequence.
        shares: of each of those levels in each unit's weight.
        inverse: of the cross-products of what the units leave of those levels.
    """

    residuals: Float[np.ndarray, " n"]
    demeaning: Demeaning
    units: Int[np.ndarray, " n"]
    places: list[np.ndarray]
    shares: Float[np.ndarray, "units levels"]
    inverse: Float[np.ndarray, "levels levels"]

    def on(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These rows' directions and loadings."""
        left = -self.shares[self.units[rows]]
        for places in self.places:
            left[np.arange(len(rows)), places[rows]] += 1
        _, scores, instruments = self.demeaning
        loadings = (instruments[rows] * self.residuals[rows])[:, None] * (left @ self.inverse)
        return np.asarray(scores[rows, None] * left), np.asarray(loadings)


# With more levels than this, or more entries in their `shares`, it is cheaper to write out draws.
_MOST_DIRECTIONS = 512
_MOST_SHARES = 2**25


def low_rank_demeaning(
    demeaning: Demeaning, residuals: np.ndarray, multiplied: Int[np.ndarray, " n"]
) -> LowRankDemeaning | None:
    """The form for rows that share multipliers as `multiplied` says, unless its rank is high."""
    n = len(multiplied)
    codes = [np.asarray(own)[:n] for own in demeaning.factors.codes]
    scores, instruments = (np.asarray(part)[:n] for part in demeaning[1:])
    has_units = is_nested(codes[0], multiplied)
    units = codes.pop(0) if has_units else np.zeros(n, int)
    *firsts, count = np.cumsum([0, *(own.max() + 1 for own in codes)]).tolist()
    if count > _MOST_DIRECTIONS or count * units.max() > _MOST_SHARES:
        return None
    places = [own + first for own, first in zip(codes, firsts, strict=True)]
    weights = scores * instruments

    def crossed_with(levels: np.ndarray, size: int) -> np.ndarray:
        cells = (np.bincount(levels * count + own, weights, size * count) for own in places)
        return sum(cells, np.zeros(size * count)).reshape(size, count)

    totals = np.bincount(units, weights) * has_units
    by_unit = crossed_with(units, len(totals))
    shares = np.asarray(ratio(by_unit, totals[:, None]))
    products = sum((crossed_with(own, count) for own in places), np.zeros((count, count)))
    sizes = np.outer(*[np.diag(products) ** 0.5] * 2)
    values, vectors = np.linalg.eigh(ratio(products - by_unit.T @ shares, sizes))
    inverse = ratio(vectors / np.where(values > _REDUNDANT, values, np.inf) @ vectors.T, sizes)
    residuals = (
        residuals - scores * ratio(np.bincount(units, instruments * residuals), totals)[units]
    )
    return LowRankDemeaning(residuals, demeaning, units, places, shares, np.asarray(inverse))

"""Fixed effects as an operator. D, which has a dummy for each level of each factor, is never made.

The dummies are scores like any other. With A the residuals' slope in their own effect, and B that
of the instruments, they are projected out by M_D = I - A D (Dᵀ B A D)⁺ Dᵀ B.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdpro.runtime.arrays import (
    AnyArray,
    group_sums,
    is_nested,
    namespace_of,
    pad_zeros,
    padded_size,
    ratio,
    repeat_while,
    static,
)

# Of a column that was stored in float32, the effects leave up to this share if they absorb it.
ABSORBED = 1e-6
# Of any other they leave its rounding in float64, which is below this share of its values.
_ROUNDING = 1e-13
# float32 is written with at most so many digits, and holds whole numbers exactly up to this one.
_SINGLE_DIGITS = 9
_SINGLE_WHOLE = 2**24
_ROWS_INSPECTED = 1024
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


def _may_be_single(columns: Float[AnyArray, "n k"]) -> Bool[Any, " k"]:
    """Which columns may have been rounded to float32, or printed from it."""
    xp = namespace_of(columns)
    sizes = xp.abs(columns[:: max(len(columns) // _ROWS_INSPECTED, 1)])
    leading = sizes / 10 ** xp.floor(xp.log10(xp.where(sizes > 0, sizes, 1)))
    decimal = leading * 10 ** (_SINGLE_DIGITS - 1)
    binary = xp.frexp(sizes)[0] * _SINGLE_WHOLE
    is_short = (xp.abs(decimal - decimal.round()) <= _ROUNDING * decimal).all(0)
    is_whole = (sizes == sizes.round()).all(0)
    is_binary = (binary == binary.round()).all(0)
    return xp.where(is_whole, is_binary & (sizes.max(0) > _SINGLE_WHOLE), is_binary | is_short)


def _least_in_groups(values: AnyArray, groups: AnyArray, count: int, most: int) -> Any:
    if isinstance(values, np.ndarray):
        least = np.full(count, most)
        np.minimum.at(least, groups, values)
        return least
    return jax.ops.segment_min(values, groups, count)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """The factors whose effects are absorbed. It is fastest with the largest of them first.

    Attributes:
        codes: each row's level of each, numbered from 0.
        sizes: no fewer than each one's levels.
    """

    codes: tuple[Int[AnyArray, " n"], ...]
    sizes: tuple[int, ...] = static()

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

        def is_rough(state: tuple[Any, Any]) -> Any:
            """What is left of a far larger column has few right digits, and goes through again."""
            passes, left = state
            squares = weights @ left**2
            is_slight = (squares > 0) & (squares < ABSORBED * size)
            return (passes == 0) | ((passes == 1) & is_slight.any())

        def demean(state: tuple[Any, Any]) -> tuple[Any, Any]:
            passes, left = state
            return passes + 1, left - self.explained(weights, w * left)

        _, rest = repeat_while(is_rough, demean, (0, rest))
        noise = _ROUNDING**2 * (weights @ columns**2) + _may_be_single(columns) * ABSORBED**2 * size
        return rest * (weights @ rest**2 > noise)

    def _connected_sets(self, present: Bool[AnyArray, " n"], first: int, second: int) -> Any:
        """How many sets of two factors' levels there are that no row connects."""
        xp = namespace_of(self, present)
        codes = self.codes[first]
        none = self.sizes[first]

        def spread_least(state: tuple[Any, Any]) -> tuple[Any, Any]:
            labels = before = state[0]
            for j in (second, first):
                least = _least_in_groups(labels, self.codes[j], self.sizes[j], none)
                labels = xp.where(present, least[self.codes[j]], none)
            return labels, (labels != before).any()

        start = (xp.where(present, codes, none), xp.asarray(True))
        labels, _ = repeat_while(lambda state: state[1], spread_least, start)
        return (group_sums(1.0 * (labels == codes), codes, none) > 0).sum()

    def levels_across(self, present: Bool[AnyArray, " n"], units: Sequence[AnyArray]) -> Any:
        """How many effects are shared by the `units` of every dimension, and not redundant.

        The factors are taken in turn: those that lie within units, and then the larger ones. Each
        loses a level for every set that it forms with an earlier one (Abowd, Creecy and Kramarz,
        2002), or else one for the intercept. That is exact for two factors.
        """
        xp = namespace_of(self, present, units)
        n = len(present)
        counts = []
        shared = []
        for codes, size in zip(self.codes, self.sizes, strict=True):
            counts.append((group_sums(1.0 * present, codes, size) > 0).sum())
            is_shared: Any = True
            for own in units:
                least = _least_in_groups(xp.where(present, own, n), codes, size, n)
                is_shared &= (present & (least[codes] != own)).any()
            shared.append(is_shared)
        lost: list[Any] = [1] * len(counts)
        for i, j in itertools.combinations(range(len(counts)), 2):
            sets = self._connected_sets(present, i, j)
            is_later = xp.where(shared[i] == shared[j], counts[j] <= counts[i], shared[j])
            lost[i] = xp.maximum(lost[i], sets * ~is_later)
            lost[j] = xp.maximum(lost[j], sets * is_later)
        return sum(s * (count - own) for s, count, own in zip(shared, counts, lost, strict=True))


def spread(effects: Sequence[AnyArray], codes: Sequence[AnyArray]) -> Any:
    """D c: the sum of each row's effects."""
    first, *others = (own[levels] for own, levels in zip(effects, codes, strict=True))
    return sum(others, first)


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

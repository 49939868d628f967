"""Forward selection of groups of features for E[e | x], from sums over parts of the rows.

The residuals enter only through each part's sums, so one pass serves every choice of parts.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from jaxdpro.core.moments import CLIP, standard_scores
from jaxdpro.data.design import Design
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.asking import Variables
from jaxdpro.inference.diagnosis.directions import curves as curves_along
from jaxdpro.inference.diagnosis.higher_order import HigherOrder, rank_cosines
from jaxdpro.inference.diagnosis.searches import WIDEST, searches
from jaxdpro.inference.diagnosis.subgroups import Residuals, Subgroup
from jaxdpro.inference.diagnosis.terms import SUBGROUPS, Term
from jaxdpro.inference.misfit.measure import QUARTERS, TRAINING, Split
from jaxdpro.inference.targets import Target
from jaxdpro.runtime.arrays import TINY, ratio
from jaxdpro.runtime.linalg import reduced_basis
from jaxdpro.runtime.machine import Advance

# Curves and products are tried singly among so many columns, and all products together among fewer.
PRODUCT_COLUMNS = 40
_QUADRATIC_COLUMNS = 12
_COSINES = 6


class Candidates(NamedTuple):
    """Groups of one size.

    Attributes:
        features: from row numbers to (groups, k, rows).
        columns: those that each group is a function of, where d stands for the fitted value. A
            group of many columns has none.
        finds: if a search chose the groups, what it found in each of the `_SEARCHED_IN` parts.
            Each serves those parts alone, or the rows that judge it would have helped to choose it.
        tried: about how many unrelated groups such a search is worth.
    """

    features: Callable[[np.ndarray], np.ndarray]
    columns: Sequence[tuple[int, ...]]
    finds: Sequence[Term] = ()
    tried: float = 0


def blocks_for(
    target: Target, standardized: np.ndarray, d: int, higher: HigherOrder, order: np.ndarray
) -> tuple[list[Candidates], np.ndarray]:
    """The target's scores, a constant and then the rest; and each row's leverage on them, roughly.

    `standardized` has d covariates, and then the indexes. `order` is theirs `by_influence`.
    """
    scores = reduced_basis(target.scores) * len(standardized) ** 0.5
    if target.fitted is not None:
        standardized = np.hstack([standardized, standard_scores(target.fitted[:, None])])
    total = standardized.shape[1]
    bent = [*np.sort(order[:PRODUCT_COLUMNS]), *range(d, total)]
    cosines = rank_cosines(standardized[:, bent], _COSINES).orthonormal()
    own = [(min(j, d),) for j in range(total)]
    pairs, quadratic = (
        np.array([*combinations_with_replacement(np.sort(order[:most]), 2)])
        for most in (PRODUCT_COLUMNS, _QUADRATIC_COLUMNS)
    )

    def lines(rows: np.ndarray) -> np.ndarray:
        return np.clip(standardized[rows].T, -CLIP, CLIP)[:, None]

    def products(sets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda rows: lines(rows)[sets.T].prod(0)

    def curves(rows: np.ndarray) -> np.ndarray:
        some = standardized[rows][:, bent]
        return np.hstack([some.T[:, None], some.T[:, None] ** 2 - 1, cosines.at(some)])

    def rank_products(rows: np.ndarray) -> np.ndarray:
        return higher.waves(standardized[rows])[:, :1][higher.pairs.T].prod(0)

    def plane(rows: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones(len(rows)), standardized[rows].T])[None]

    def bowl(rows: np.ndarray) -> np.ndarray:
        return np.hstack([plane(rows), products(quadratic)(rows).swapaxes(0, 1)])

    of_pairs = list(map(tuple, higher.pairs.tolist()))
    blocks = [
        Candidates(lambda rows: scores[rows].T[None], [()]),
        Candidates(lambda rows: np.ones((1, 1, len(rows))), [()]),
        Candidates(lines, own),
        Candidates(curves, [own[j] for j in bent]),
        Candidates(plane, [()]),
        Candidates(bowl, [()]),
        Candidates(products(pairs), [tuple(dict.fromkeys(pair)) for pair in pairs.tolist()]),
        Candidates(products(np.asarray(higher.triples)), list(map(tuple, higher.triples.tolist()))),
        Candidates(rank_products, of_pairs),
        Candidates(lambda rows: higher.ripples(standardized[rows]), of_pairs),
    ]
    leverages = (standardized**4).mean(1) + (scores**2).sum(1) / max(scores.shape[1], 1)
    return [block for block in blocks if block.columns], leverages


_SEARCHED_IN = [*TRAINING, QUARTERS]
# Each of those is searched anew, so together they see at most this many rows.
_ROWS_SEARCHED = 5000
_SUBGROUPS_OF_A_PAIR = 100
# Each column that a direction may turn towards is worth this factor.
_TURNS = 3.0


def _features_of(finds: Sequence[Term], values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A subgroup's indicator, or a direction's curves. They are zero if no pattern was found."""
    some = values[some_rows(len(values))]

    def of_find(term: Term, rows: np.ndarray) -> np.ndarray:
        if term.pattern is None:
            return np.zeros((1, len(rows)))
        usual, along = (term.pattern.of(v[:, term.columns]) for v in (some, values[rows]))
        along = along - usual.mean()
        if isinstance(term.pattern, Subgroup):
            return along[None]
        return np.stack(curves_along(ratio(along, usual.std())))

    return lambda rows: np.stack(np.broadcast_arrays(*(of_find(term, rows) for term in finds)))


def searched_blocks(
    families: Collection[str],
    target: Target,
    standardized: np.ndarray,
    variables: Variables,
    split: Split,
) -> Iterator[Candidates]:
    """The best subgroup and the best direction in each choice of parts."""
    at = slice(None, None, -(-len(standardized) // _ROWS_SEARCHED))
    weights = split.weights[at]
    variances = weights**2 * (1 if target.slopes is None else target.slopes[at])

    def found_in(parts: list[int]) -> list[tuple[int, Term]]:
        used = 1.0 * np.isin(split.quarter[at], parts)
        residuals = Residuals((used * weights * target.residuals[at])[None], used * variances, used)
        found = searches(
            families, variables.names, standardized[at], variables.values[at], residuals
        )
        return [(search.family, search.term) for search in found]

    for of_family in zip(*map(found_in, _SEARCHED_IN), strict=True):
        finds = [term for _, term in of_family]
        is_subgroup = of_family[0][0] == SUBGROUPS
        d = min(len(variables.names), WIDEST["subgroups" if is_subgroup else "directions"])
        tried = _SUBGROUPS_OF_A_PAIR * d * (d - 1) / 2 if is_subgroup else _TURNS**d
        features = _features_of(finds, variables.values)
        yield Candidates(features, [term.columns for term in finds], finds, tried)


# Demeaned features are held for all rows, so this bounds their number times the rows'.
_MOST_DEMEANED = 2**23


def net_of_effects(block: Candidates, design: Design, used: np.ndarray | slice) -> Candidates:
    """The block, with its features demeaned as the residuals are. It has the rows that are `used`.

    A block that is too large stays as it is. That makes it harder to learn, and does no other harm.
    """
    shape = block.features(np.arange(1)).shape[:2]
    if design.absorption is None or design.n * np.prod(shape) > _MOST_DEMEANED:
        return block
    weights = design.unit_weights[used]
    absorption = design.absorption.keeping(np.arange(design.n)[used])
    columns = block.features(np.arange(len(weights))).reshape(-1, len(weights)).T
    within = absorption.factors(len(weights)).demeaned(weights, columns).T.reshape(*shape, -1)
    return block._replace(features=lambda rows: within[..., rows])


_CHUNK = 2048
# How the features relate to each other is measured on about this many rows.
_ROWS_FOR_GRAM = 8192
# A link's slope stands for the residual's variance, kept above this share of its mean.
_LEAST_VARIANCE = 0.2
# A direction with less than this share of its features' variance left is not a new one.
_SPANNED = 1e-3
# The chance that noise alone brings in a first group, which can be high since other rows judge the
# result; and a further one, which would blur what was found.
_FALSE_START = 0.5
_FALSE_STEP = 0.05
_MOST_STEPS = 12


class Group(NamedTuple):
    block: int
    group: int
    scale: int


class Learnt(NamedTuple):
    """A function of x, as coefficients on some groups."""

    chosen: tuple[Group, ...]
    coefficients: np.ndarray


_SCORES: tuple[Group, ...] = (Group(0, 0, 0),)


class _Span(NamedTuple):
    """Some chosen groups.

    Attributes:
        whitener: from their features to an orthonormal basis.
        crosses: of each block's features with that basis.
        rests: for each block, the whiteners of what the basis leaves of its groups.
    """

    whitener: np.ndarray
    crosses: list[np.ndarray]
    rests: list[np.ndarray]


def _diagonals(grams: np.ndarray) -> np.ndarray:
    return np.diagonal(grams, axis1=-2, axis2=-1)


def _whiteners(grams: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """W with WᵀGW = I, less the directions that are small next to the features' mean squares."""
    inverse = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))[..., None]
    values, vectors = np.linalg.eigh(grams * inverse * inverse.mT)
    return inverse * vectors / np.sqrt(np.where(values > _SPANNED, values, np.inf))[..., None, :]


def _some_rows(leverages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A systematic sample that favours unusual rows, and how many rows each stands for."""
    if len(leverages) <= _ROWS_FOR_GRAM:
        return np.arange(len(leverages)), np.ones(len(leverages))
    chances = np.minimum(
        (1 + leverages / leverages.mean()) * _ROWS_FOR_GRAM / len(leverages) / 2, 1
    )
    order = np.argsort(chances, kind="stable")
    rows = order[np.diff(np.floor(chances[order].cumsum()), prepend=0) > 0]
    return rows, 1 / chances[rows]


class Learner:
    """Weighted least squares. Each feature is tried as it is, and times the link's slope.

    Args:
        leverages: how far out each row lies.
        units: each row's cluster, or its own number.
        parts: row numbers, with the rows of a unit together.
    """

    def __init__(
        self,
        target: Target,
        blocks: list[Candidates],
        leverages: np.ndarray,
        weights: np.ndarray,
        units: np.ndarray,
        parts: Sequence[np.ndarray],
        advance: Advance,
    ) -> None:
        n = len(weights)
        self._blocks = blocks
        self._counts = np.array([len(rows) for rows in parts])
        self._scales = np.stack([np.ones(n), *([] if target.slopes is None else [target.slopes])])
        weights = weights / (
            self._scales[-1] + _LEAST_VARIANCE * self._scales[-1].mean() + TINY**0.5
        )
        weights = weights / weights.mean()
        some, counts = _some_rows(leverages)
        self._roots = self._scales[:, some] * np.sqrt(weights[some] * counts / n)
        self._features = [block.features(some) for block in blocks]
        self._grams = [np.stack([f * r**2 @ f.mT for r in self._roots]) for f in self._features]
        self._sums, self._squares = (
            [np.zeros((len(parts), *gram.shape[:-1])) for gram in self._grams] for _ in range(2)
        )
        self._spans: dict[tuple[Group, ...], _Span] = {}
        marks = weights * target.residuals
        self._noise = np.array([(marks[rows] ** 2).sum() for rows in parts])
        for part, rows in enumerate(parts):
            for chunk in _chunks(rows):
                self._add(part, chunk, self._scales[:, chunk] * marks[chunk], units[chunk])
                advance(len(chunk) / n)

    def _add(self, part: int, rows: np.ndarray, marks: np.ndarray, units: np.ndarray) -> None:
        starts = np.flatnonzero(np.diff(units, prepend=-1))
        for block, sums, squares in zip(self._blocks, self._sums, self._squares, strict=True):
            features = block.features(rows)
            sums[part] += np.moveaxis(features @ marks.T, -1, 0)
            if len(starts) == len(rows):
                squares[part] += np.moveaxis(features**2 @ marks.T**2, -1, 0)
            else:
                squares[part] += [
                    (np.add.reduceat(features * scaled, starts, 2) ** 2).sum(2) for scaled in marks
                ]

    def _span(self, chosen: tuple[Group, ...]) -> _Span:
        """The span of some groups. It does not depend on the residuals, so all parts share it."""
        if chosen not in self._spans:
            groups = [self._features[b][g] * self._roots[s] for b, g, s in chosen]
            features = np.vstack([self._roots[:0], *groups])
            whitener = _whiteners(features @ features.T, (features**2).sum(1))
            scaled = (whitener.T @ features * self._roots[:, None]).mT
            span = self._spans[chosen] = _Span(whitener, [], [])
            for block, grams in zip(self._features, self._grams, strict=True):
                cross = block.reshape(-1, block.shape[2]) @ scaled
                span.crosses.append(cross := cross.reshape(*grams.shape[:3], len(whitener)))
                span.rests.append(_whiteners(grams - cross @ cross.mT, _diagonals(grams)))
        return self._spans[chosen]

    def _means(self, block: int, parts: list[int]) -> np.ndarray:
        return self._sums[block][parts].sum(0) / self._counts[parts].sum()

    def _coordinates(self, chosen: tuple[Group, ...], parts: list[int]) -> np.ndarray:
        means = np.hstack([[], *(self._means(b, parts)[s, g] for b, g, s in chosen)])
        return means @ self._span(chosen).whitener

    def _gains(
        self, block: int, chosen: tuple[Group, ...], parts: list[int], chance: float
    ) -> np.ndarray:
        """Each group's χ² given those chosen, less what it must reach, as (scales, groups).

        Its own noise decides whether it is above 0. Those that are have one scale, to be compared.
        """
        from scipy.special import chdtri

        span = self._span(chosen)
        rows = self._counts[parts].sum()
        sizes = _diagonals(self._grams[block])
        rest = self._means(block, parts) - span.crosses[block] @ self._coordinates(chosen, parts)
        explained = ((rest[..., None, :] @ span.rests[block]) ** 2).sum((2, 3))
        freedom = span.rests[block].any(2).sum(2)
        noise = ratio(ratio(self._squares[block][parts].sum(0), sizes).sum(2), (sizes > 0).sum(2))
        # A few rows with no event have small residuals, and would seem to be measured well.
        common = self._noise[parts].sum() + TINY
        candidates = self._blocks[block]
        if candidates.finds:
            freedom = freedom * [parts == searched for searched in _SEARCHED_IN]
        fixed_blocks = sum(not other.finds for other in self._blocks)
        level = chance / fixed_blocks / (candidates.tried or freedom.shape[1])
        needed = np.maximum(chdtri(freedom.clip(1), level), 2 * freedom)
        own, shared = (
            rows**2 * explained / v - needed for v in (np.maximum(noise, common), common)
        )
        return np.where(freedom > 0, np.where(own > 0, shared, own), -np.inf)

    def _best(self, chosen: tuple[Group, ...], parts: list[int]) -> tuple[Group, float]:
        chance = _FALSE_STEP if len(chosen) > 1 else _FALSE_START
        gains = {
            block: self._gains(block, chosen, parts, chance)
            for block in range(1, len(self._blocks))
        }
        block = max(gains, key=lambda block: gains[block].max())
        scale, group = np.unravel_index(gains[block].argmax(), gains[block].shape)
        return Group(block, int(group), int(scale)), float(gains[block].max())

    def learn(self, parts: list[int]) -> Learnt:
        """A function learnt from these parts, orthogonal to the scores unless they stand out."""
        chosen = _SCORES
        for _ in range(_MOST_STEPS):
            choice, gain = self._best(chosen, parts)
            if gain <= 0:
                break
            chosen += (choice,)
        coefficients, on_scores = (
            self._span(groups).whitener @ self._coordinates(groups, parts)
            for groups in (chosen, _SCORES)
        )
        if self._gains(0, (), parts, _FALSE_STEP)[0, 0] <= 0:
            coefficients[: len(on_scores)] -= on_scores
        return Learnt(chosen, coefficients)

    def clearest(self) -> tuple[Term, float]:
        """The few columns along which all rows' residuals stand out most, and by how much.

        They are seen given a constant and through the link's slope, or would echo those.
        """
        parts = list(range(len(self._counts)))
        known = (*_SCORES, Group(1, 0, len(self._scales) - 1))
        found: list[tuple[Term, float]] = []
        for number, block in enumerate(self._blocks):
            if block.columns[-1]:
                found += zip(
                    block.finds or [Term("", columns) for columns in block.columns],
                    self._gains(number, known, parts, _FALSE_START)[-1],
                    strict=True,
                )
        return max(found, key=lambda pair: pair[1])

    def values(self, functions: Sequence[Learnt]) -> np.ndarray:
        """Each function on every row, as (functions, n)."""
        n = self._scales.shape[1]
        values = np.zeros((len(functions), n))
        used = {choice.block for function in functions for choice in function.chosen}
        for rows in _chunks(np.arange(n)):
            features = {block: self._blocks[block].features(rows) for block in used}
            for place, (chosen, coefficients) in enumerate(functions):
                groups = [features[b][g] * self._scales[s, rows] for b, g, s in chosen]
                values[place, rows] = coefficients @ np.vstack(groups)
        return values


def _chunks(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[first : first + _CHUNK] for first in range(0, len(rows), _CHUNK))

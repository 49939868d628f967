"""Three-way products, and ripples in a pair of columns: which are tried, and their features."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxdpro._errors import listed
from jaxdpro.inference.ranks import Cosines, rank_cosines
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import TINY, AnyArray, namespace_of, only, pieces, ratio

# These bound the cost at 1,140 products and 105 ripples, however many columns there are.
TRIPLE_COLUMNS, RIPPLE_COLUMNS = 20, 15
_WAVES = 4
_RARE = 0.1  # the share of the rows that are off a column's usual value
_MOST_ROWS, _CHUNK = 20_000, 512
# A feature that rests on fewer events than this has a sum too skewed for the multipliers.
FEWEST_EVENTS = 10.0


class HigherOrder(NamedTuple):
    """Both are made of the columns' rank cosines.

    Attributes:
        triples: (count, 3) columns. Each has one feature, the product of their first cosines.
        pairs: (count, 2) columns. Each has the products of their cosines, less that of the two
            first, which is close to the pair's plain product.
        in_use: of each triple (triples, 1), and of each pair's features (pairs, features). A traced
            program keeps the terms that are left out, with features of zero.
        too_wide: a sentence on each kind of term that some columns were left out of.
        sparse: how many more were left out for resting on too few rows.
    """

    cosines: Cosines
    triples: AnyArray
    pairs: AnyArray
    in_use: tuple[AnyArray, AnyArray]
    too_wide: tuple[str, ...] = ()
    sparse: int = 0

    @property
    def left_out(self) -> tuple[str, ...]:
        few = f"Left out {self.sparse:,} three-way product(s) or ripple(s) that rest on few rows."
        return self.too_wide + (few,) * bool(self.sparse)

    def waves(self, rows: AnyArray) -> Any:
        return self.cosines.at(rows[:, : len(self.cosines.cuts)])

    def products(self, rows: AnyArray) -> Any:
        first, (a, b, c) = self.waves(rows)[:, :1], self.triples.T
        return first[a] * first[b] * first[c] * self.in_use[0][..., None]

    def ripples(self, rows: AnyArray) -> Any:
        waves, (a, b) = self.waves(rows), self.pairs.T
        grid = (waves[a, :, None] * waves[b, None]).reshape(len(a), _WAVES**2, len(rows))[:, 1:]
        grid *= self.in_use[1][..., None]
        return grid


def strongest_ripple(pair: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The one of two columns' ripples that the residuals follow most, for a plot."""
    cosines = rank_cosines(pair, _WAVES).orthonormal()
    one = HigherOrder(cosines, np.empty((0, 3)), np.array([[0, 1]]), (np.ones((0, 1)), np.ones(1)))
    (waves,) = one.ripples(pair)
    return waves[np.abs(waves @ residuals).argmax()]


def _extremes(x: AnyArray, present: AnyArray) -> list[AnyArray]:
    """Which of the present rows are at each column's least value, and at its greatest."""
    xp, used = namespace_of(x), present[:, None] > 0
    return [used & (side == xp.where(used, side, np.inf).min(0)) for side in (x, -x)]


def by_influence(units: AnyArray, d: int, present: AnyArray | None = None) -> Any:
    """The columns, from the one that moves the indexes most; in their own order if there is none.

    Rare dummies come last, or fixed effects would crowd out the rest. The choice must not depend
    on the residuals, or the draws would have to repeat it.
    """
    xp, present = namespace_of(units), np.ones(len(units)) if present is None else present
    x = units[:, :d] * present[:, None]
    slopes = linalg.solve(x.T @ x + np.eye(d), x.T @ units[:, d:])
    usual = xp.maximum(*(at.sum(0) for at in _extremes(x, present))) / present.sum()
    return xp.lexsort((-(slopes**2).sum(1), usual > 1 - _RARE, usual == 1))


def _related(x: AnyArray, present: AnyArray, made_from: list[frozenset[str]]) -> AnyArray:
    """Which pairs of columns share a variable, or like a factor's dummies are never both raised."""
    raised = present[:, None] * ~_extremes(x, present)[0]
    return (raised.T @ raised == 0) | np.array(
        [[bool(a & b) for b in made_from] for a in made_from]
    )


def _effective_rows(features: Callable[[Any], Any], rows: AnyArray, present: AnyArray) -> Any:
    """How many rows each feature rests on: their number over its kurtosis."""
    second = fourth = np.zeros(())
    for at in pieces(rows, _CHUNK):
        squares = features(rows[at]) ** 2
        second, fourth = second + squares @ present[at], fourth + squares**2 @ present[at]
    return ratio(second**2, fourth)


def events_in(residuals: AnyArray) -> Any:
    """The rows that residuals (n, equations) rest on: about the events, if the outcome is rare."""
    lengths = namespace_of(residuals).linalg.norm(residuals, axis=1)
    squares = (lengths / lengths.max().clip(TINY)) ** 2
    return ratio(squares.sum() ** 2, (squares**2).sum())


def _too_wide(names: list[str], order: np.ndarray) -> Iterator[str]:
    for what, most in (("Three-way products", TRIPLE_COLUMNS), ("Ripples", RIPPLE_COLUMNS)):
        if len(names) > most:
            yield (
                f"{what} were tried among {most} of the {len(names)} columns, those that move the "
                f"fit most. Left out: {listed(names[j] for j in np.sort(order[most:]))}. Choose "
                "others with `condition_on`."
            )


def higher_order(
    units: AnyArray,
    names: list[str],
    sources: Mapping[str, frozenset[str]],
    events: float,
    present: AnyArray | None = None,
) -> HigherOrder:
    """`units` holds the standardised covariates that `names` lists, then the model's indexes.

    A term joins only columns that have no variable among their `sources` in common.
    """
    xp, d, step = namespace_of(units), len(names), max(len(units) // _MOST_ROWS, 1)
    some = units[::step]
    used = np.ones(len(some)) if present is None else present[::step]
    cosines = rank_cosines(some[:, :d], _WAVES, used).orthonormal()
    order = by_influence(some, d, used)
    related = _related(some[:, :d], used, [sources.get(name, frozenset()) for name in names])

    def among(most: int, size: int) -> list[AnyArray]:
        places = np.array([*combinations(range(min(most, d)), size)], int).reshape(-1, size)
        sets, (i, j) = xp.sort(order[:most])[places], np.triu_indices(size, 1)
        apart = ~related[sets[:, i], sets[:, j]].any(1)
        return only(apart, sets, apart[:, None])

    (triples, pairs), apart = zip(among(TRIPLE_COLUMNS, 3), among(RIPPLE_COLUMNS, 2), strict=True)
    every = HigherOrder(cosines, triples, pairs, (apart[0], apart[1]))
    of_triples, of_pairs = (
        _effective_rows(of, some, used) for of in (every.products, every.ripples)
    )
    kept, in_use = (rows / used.sum() * events >= FEWEST_EVENTS for rows in (of_triples, of_pairs))
    sparse = (~kept).sum() + (of_pairs.any(1) & ~in_use.any(1)).sum()
    triples, kept = only(kept[:, 0], triples, kept)
    pairs, in_use = only(in_use.any(1), pairs, in_use)
    notes = (tuple(_too_wide(names, order)), int(sparse)) if xp is np else ((), 0)
    return HigherOrder(cosines, triples, pairs, (kept, in_use), *notes)

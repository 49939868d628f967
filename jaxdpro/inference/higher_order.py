"""Three-way products, and ripples in a pair of columns: which are tried, and their features."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxdpro._errors import listed
from jaxdpro.inference.ranks import Cosines, rank_cosines
from jaxdpro.runtime.arrays import TINY, ratio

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
        in_use: (pairs, features).
        too_wide: a sentence on each kind of term that some columns were left out of.
        sparse: how many more were left out for resting on too few rows.
    """

    cosines: Cosines
    triples: np.ndarray
    pairs: np.ndarray
    in_use: np.ndarray
    too_wide: tuple[str, ...] = ()
    sparse: int = 0

    @property
    def left_out(self) -> tuple[str, ...]:
        few = f"Left out {self.sparse:,} three-way product(s) or ripple(s) that rest on few rows."
        return self.too_wide + (few,) * bool(self.sparse)

    def waves(self, rows: np.ndarray) -> np.ndarray:
        return self.cosines.at(rows[:, : len(self.cosines.cuts)])

    def products(self, rows: np.ndarray) -> np.ndarray:
        first, (a, b, c) = self.waves(rows)[:, :1], self.triples.T
        return first[a] * first[b] * first[c]

    def ripples(self, rows: np.ndarray) -> np.ndarray:
        waves, (a, b) = self.waves(rows), self.pairs.T
        grid = (waves[a, :, None] * waves[b, None]).reshape(len(a), _WAVES**2, len(rows))[:, 1:]
        grid *= self.in_use[..., None]
        return grid


def strongest_ripple(pair: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The one of two columns' ripples that the residuals follow most, for a plot."""
    cosines = rank_cosines(pair, _WAVES).orthonormal()
    only = HigherOrder(cosines, np.empty((0, 3)), np.array([[0, 1]]), np.ones((1, 1), bool))
    (waves,) = only.ripples(pair)
    return waves[np.abs(waves @ residuals).argmax()]


def by_influence(units: np.ndarray, d: int) -> np.ndarray:
    """The columns, from the one that moves the indexes most; in their own order if there is none.

    Rare dummies come last, or fixed effects would crowd out the rest. The choice must not depend
    on the residuals, or the draws would have to repeat it.
    """
    x = units[:, :d]
    slopes = np.linalg.solve(x.T @ x + np.eye(d), x.T @ units[:, d:])
    rare = np.maximum((x == x.min(0)).mean(0), (x == x.max(0)).mean(0)) > 1 - _RARE
    return np.lexsort((-(slopes**2).sum(1), rare))


def _related(x: np.ndarray, made_from: list[frozenset[str]]) -> np.ndarray:
    """Which pairs of columns share a variable, or like a factor's dummies are never both raised."""
    raised = (x > x.min(0)).astype(float)
    return (raised.T @ raised == 0) | [[bool(a & b) for b in made_from] for a in made_from]


def _effective_shares(features: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """The share of the rows that each feature rests on: one over its kurtosis."""
    squares = (features(rows[at : at + _CHUNK]) ** 2 for at in range(0, len(rows), _CHUNK))
    second, fourth = np.sum([(s.sum(-1), (s * s).sum(-1)) for s in squares], axis=0)
    return np.asarray(ratio(second**2, fourth)) / len(rows)


def events_in(residuals: np.ndarray) -> float:
    """The rows that residuals (n, equations) rest on: about the events, if the outcome is rare."""
    lengths = np.linalg.norm(residuals, axis=1)
    return len(lengths) * float(_effective_shares(np.asarray, lengths / lengths.max().clip(TINY)))


def _too_wide(names: list[str], order: np.ndarray) -> Iterator[str]:
    for what, most in (("Three-way products", TRIPLE_COLUMNS), ("Ripples", RIPPLE_COLUMNS)):
        if len(names) > most:
            yield (
                f"{what} were tried among {most} of the {len(names)} columns, those that move the "
                f"fit most. Left out: {listed(names[j] for j in np.sort(order[most:]))}. Choose "
                "others with `condition_on`."
            )


def higher_order(
    units: np.ndarray, names: list[str], sources: Mapping[str, frozenset[str]], events: float
) -> HigherOrder:
    """`units` holds the standardised covariates that `names` lists, then the model's indexes.

    A term joins only columns that have no variable among their `sources` in common.
    """
    d = len(names)
    some = units[:: max(len(units) // _MOST_ROWS, 1)]
    cosines = rank_cosines(some[:, :d], _WAVES).orthonormal()
    order = by_influence(some, d)
    related = _related(some[:, :d], [sources.get(name, frozenset()) for name in names])

    def among(most: int, size: int) -> np.ndarray:
        sets = np.array([*combinations(np.sort(order[:most]), size)], int).reshape(-1, size)
        apart = [~related[sets[:, i], sets[:, j]] for i, j in combinations(range(size), 2)]
        return sets[np.all(apart, axis=0)]

    triples, pairs = among(TRIPLE_COLUMNS, 3), among(RIPPLE_COLUMNS, 2)
    every = HigherOrder(cosines, triples, pairs, np.ones((len(pairs), 1), bool))
    of_triples, of_pairs = (_effective_shares(of, some) for of in (every.products, every.ripples))
    kept, in_use = of_triples[:, 0] * events >= FEWEST_EVENTS, of_pairs * events >= FEWEST_EVENTS
    tried = in_use.any(1)
    sparse = int((~kept).sum() + (of_pairs.any(1) & ~tried).sum())
    notes = tuple(_too_wide(names, order))
    return HigherOrder(cosines, triples[kept], pairs[tried], in_use[tried], notes, sparse)

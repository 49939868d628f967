"""Features of the columns' ranks: smooth curves, three-way products, and ripples in a pair."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxdpro._errors import listed
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, each, namespace_of, only, pieces, ratio

_BINS = 32
# A cosine that earlier ones leave less than this share of is one of them, as a dummy's second is.
_DEPENDENT = 1e-8


def thresholds(values: AnyArray, count: int, present: AnyArray | None = None) -> Any:
    """Evenly spaced quantiles, and the share of the `present` rows at or below each: (2, count).

    They are kept below the largest value, so that each splits the rows.
    """
    xp = namespace_of(values)
    ordered = xp.sort(values if present is None else xp.where(present > 0, values, np.inf))
    n = len(values) if present is None else (present > 0).sum()
    places = xp.ceil(n * ((np.arange(count) + 0.5) / count) - 1).astype(int)
    second = xp.where(ordered < ordered[n - 1], ordered, ordered[0]).max()
    cuts = xp.minimum(ordered[places], second)
    return xp.stack([cuts, xp.searchsorted(ordered, cuts, side="right").astype(float) / n])


class Cosines(NamedTuple):
    """cos(kπ · rank) for k = 1, 2, …, centred, as steps between each column's quantiles.

    Attributes:
        cuts: (columns, cuts).
        shares: of the rows at or below each cut.
        steps: (columns, k, cuts + 1).
    """

    cuts: AnyArray
    shares: AnyArray
    steps: AnyArray

    def at(self, rows: AnyArray) -> Any:
        """The cosines of some rows, with the shape (columns, k, rows)."""
        xp = namespace_of(self, rows)
        return xp.take_along_axis(self.steps, each(xp.searchsorted, self.cuts, rows.T)[:, None], 2)

    def orthonormal(self) -> "Cosines":
        """Uncorrelated and of unit variance despite ties. Those that a column lacks are zero."""
        xp = namespace_of(self)
        masses = xp.diff(self.shares, prepend=0, append=1)
        steps = self.steps[:, :0]
        for wave in self.steps.swapaxes(0, 1):
            rest = wave - xp.einsum("cjb,cje,ce->cb", steps, steps, masses * wave)
            variance = (masses * rest**2).sum(1, keepdims=True)
            rest /= xp.sqrt(xp.where(variance > _DEPENDENT, variance, np.inf))
            steps = xp.concatenate([steps, rest[:, None]], axis=1)
        return self._replace(steps=steps)


def rank_cosines(values: AnyArray, count: int, present: AnyArray | None = None) -> Cosines:
    xp = namespace_of(values)
    cuts, shares = each(lambda column: thresholds(column, _BINS, present), values.T).swapaxes(0, 1)
    edges = xp.pad(shares, ((0, 0), (1, 1)), constant_values=(0, 1))[:, None]
    steps = xp.cos(
        np.pi * np.arange(1, count + 1)[:, None] * (edges[..., :-1] + edges[..., 1:]) / 2
    )
    return Cosines(cuts, shares, steps - (steps * xp.diff(edges)).sum(2, keepdims=True))


# These bound the cost at 1,140 products and 105 ripples, however many columns there are.
TRIPLE_COLUMNS = 20
RIPPLE_COLUMNS = 15
_WAVES = 4
_RARE = 0.1  # the share of the rows that are off a column's usual value
_MOST_ROWS = 20_000
_CHUNK = 512
# A feature that rests on fewer events than this has a sum too skewed for the multipliers.
FEWEST_EVENTS = 10.0


class HigherOrder(NamedTuple):
    """The three-way products and the ripples that are tried, made of the columns' rank cosines.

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
        first = self.waves(rows)[:, :1]
        a, b, c = self.triples.T
        return first[a] * first[b] * first[c] * self.in_use[0][..., None]

    def ripples(self, rows: AnyArray) -> Any:
        waves = self.waves(rows)
        a, b = self.pairs.T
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
    xp = namespace_of(x)
    used = present[:, None] > 0
    return [used & (side == xp.where(used, side, np.inf).min(0)) for side in (x, -x)]


def _usual_shares(x: AnyArray, present: AnyArray) -> Any:
    """The share of the rows at each column's commoner end, which is high only for a rare dummy."""
    return namespace_of(x).maximum(*(at.sum(0) for at in _extremes(x, present))) / present.sum()


def is_rare(x: AnyArray, present: AnyArray) -> Any:
    """Which columns have their usual value on nearly all rows."""
    return _usual_shares(x, present) > 1 - _RARE


def index_shares(standardized: AnyArray, d: int, present: AnyArray) -> Any:
    """Each of the first d columns' share in the indexes that follow them, by its squared slopes."""
    x = standardized[:, :d] * present[:, None]
    squares = (linalg.solve(x.T @ x + np.eye(d), x.T @ standardized[:, d:]) ** 2).sum(1)
    return ratio(squares, squares.sum())


def by_influence(standardized: AnyArray, d: int, present: AnyArray | None = None) -> Any:
    """The columns, from the one that moves the indexes most; in their own order if there is none.

    Rare dummies come last, or fixed effects would crowd out the rest. The choice must not depend
    on the residuals, or the draws would have to repeat it.
    """
    xp = namespace_of(standardized)
    present = np.ones(len(standardized)) if present is None else present
    usual = _usual_shares(standardized[:, :d] * present[:, None], present)
    return xp.lexsort((-index_shares(standardized, d, present), usual > 1 - _RARE, usual == 1))


def _related(x: AnyArray, present: AnyArray, made_from: list[frozenset[str]]) -> AnyArray:
    """Which pairs of columns share a variable, or like a factor's dummies are never both raised."""
    raised = present[:, None] * ~_extremes(x, present)[0]
    return (raised.T @ raised == 0) | np.array(
        [[bool(a & b) for b in made_from] for a in made_from]
    )


def effective_rows(features: Callable[[Any], Any], rows: AnyArray, present: AnyArray) -> Any:
    """How many rows each feature rests on: their number over its kurtosis."""
    second = fourth = np.zeros(())
    for at in pieces(rows, _CHUNK):
        squares = features(rows[at]) ** 2
        second = second + squares @ present[at]
        fourth = fourth + squares**2 @ present[at]
    return ratio(second**2, fourth)


def _too_wide(names: list[str], order: np.ndarray) -> Iterator[str]:
    for what, most in (("Three-way products", TRIPLE_COLUMNS), ("Ripples", RIPPLE_COLUMNS)):
        if len(names) > most:
            yield (
                f"{what} were tried among {most} of the {len(names)} columns, those that move the "
                f"fit most. Left out: {listed(names[j] for j in np.sort(order[most:]))}. Choose "
                "others with `condition_on`."
            )


def higher_order(
    standardized: AnyArray,
    names: list[str],
    sources: Mapping[str, frozenset[str]],
    events: float,
    present: AnyArray | None = None,
) -> HigherOrder:
    """Choose the three-way products and the ripples that are tried.

    `standardized` holds the covariates that `names` lists, and then the model's indexes.
    A term joins only columns that have no variable among their `sources` in common.
    """
    xp = namespace_of(standardized)
    d = len(names)
    step = max(len(standardized) // _MOST_ROWS, 1)
    some = standardized[::step]
    used = np.ones(len(some)) if present is None else present[::step]
    cosines = rank_cosines(some[:, :d], _WAVES, used).orthonormal()
    order = by_influence(some, d, used)
    related = _related(some[:, :d], used, [sources.get(name, frozenset()) for name in names])

    def among(most: int, size: int) -> list[AnyArray]:
        places = np.array([*combinations(range(min(most, d)), size)], int).reshape(-1, size)
        sets = xp.sort(order[:most])[places]
        i, j = np.triu_indices(size, 1)
        apart = ~related[sets[:, i], sets[:, j]].any(1)
        return only(apart, sets, apart[:, None])

    (triples, pairs), apart = zip(among(TRIPLE_COLUMNS, 3), among(RIPPLE_COLUMNS, 2), strict=True)
    every = HigherOrder(cosines, triples, pairs, (apart[0], apart[1]))
    of_triples, of_pairs = (
        effective_rows(of, some, used) for of in (every.products, every.ripples)
    )
    kept, in_use = (rows / used.sum() * events >= FEWEST_EVENTS for rows in (of_triples, of_pairs))
    sparse = (~kept).sum() + (of_pairs.any(1) & ~in_use.any(1)).sum()
    triples, kept = only(kept[:, 0], triples, kept)
    pairs, in_use = only(in_use.any(1), pairs, in_use)
    notes = (tuple(_too_wide(names, order)), int(sparse)) if xp is np else ((), 0)
    return HigherOrder(cosines, triples, pairs, (kept, in_use), *notes)

"""The low-rank statistics of a diagnosis, and the term that each one speaks for."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from jaxdpro.core.kernels.base import Features
from jaxdpro.core.moments import CLIP, dummies_in
from jaxdpro.core.statistic import PartialSums
from jaxdpro.inference.diagnosis.directions import Direction
from jaxdpro.inference.diagnosis.higher_order import HigherOrder, rank_cosines
from jaxdpro.inference.diagnosis.subgroups import Subgroup
from jaxdpro.runtime.arrays import AnyArray, namespace_of, pieces, ratio, with_intercept
from jaxdpro.runtime.linalg import orthonormal_basis

LINK = "link"

# A family's tail probability is multiplied by its cost, so it spends 1 / cost of the level. The
# families: the paper's kernel, the Gaussian one (much like it), covariates, link, products,
# and the slopes that equations share, which are an ordered model's commonest fault. A distribution
# has two more: its shapes over all rows, and those along a covariate. Then come three-way products,
# ripples, the leading covariates' weighted squares, subgroups, directions, and the weighted squares
# and products of any covariates that dominate the index.
FAMILY_COSTS = np.array([2, 8, 5, 5, 5, 1, 2, 5, 10, 10, 5, 10, 10, 2])
_PAPER, _GAUSSIAN, _COVARIATES, _LINKS, _PRODUCTS, _SLOPES, SHAPES, ALONG = range(8)
_TRIPLES, _RIPPLES, SQUARES, SUBGROUPS, DIRECTIONS, DOMINANT = range(8, 14)
SEARCHES = (SUBGROUPS, DIRECTIONS)
# What `families` calls each. The other weighted statistics share the level of their plain twins.
FAMILY_NAMES = (
    *("kernel", "gaussian", "covariates", "link", "products", "slopes", "shapes", "shapes"),
    *("triples", "ripples", "weighted", "subgroups", "directions", "weighted"),
)

_COSINES = 6
_LEADING = 4
_FEWEST_ROWS = 4
# Up to so many columns dominate the index, if each has this share and twice an equal one.
_MOST_DOMINANT = 3
_DOMINANT_SHARE = 0.2
_ROWS_FOR_SPAN = 20_000
# This share of a product's squared length is rounding error.
_SPANNED = 1e-16


class Term(NamedTuple):
    name: str
    columns: tuple[int, ...]  # of the points: none for a kernel, several for a product
    joint: bool = False  # whether it is seen through the joint projection alone
    part: str = ""  # the equation that it looks at, where the usual terms have only the first
    ripple: bool = False  # whether it is a local pattern in its two columns, not their product
    pattern: Subgroup | Direction | None = None  # what a search has found in its columns

    @property
    def is_general(self) -> bool:
        return not (self.columns or self.part)


class Battery(NamedTuple):
    """The arrays have an entry for each statistic: the kernels first, then the features'."""

    terms: list[Term]
    kernels: list[str]  # their names
    features: list[Features]
    term_of: np.ndarray
    family_of: np.ndarray
    sums: PartialSums | None = None


def _of_one_column(standardized: AnyArray, present: AnyArray) -> list[Features]:
    """Two statistics for each column, from its ranks.

    Centred indicators 1(x ≤ u) give a Cramér–von Mises statistic, which is best at slow bends.
    Cosines of the rank give Neyman's smooth test, which also sees quicker ones.
    """
    cosines = rank_cosines(standardized, _COSINES, present)

    def half_lines(rows: AnyArray) -> AnyArray:
        return (rows.T[:, None] <= cosines.cuts[..., None]) - cosines.shares[..., None]

    return [half_lines, cosines.at]


def _without_slopes(
    features: Features, some: AnyArray, shares: AnyArray, sloped: np.ndarray
) -> Features:
    """Each of the `sloped` column's features less their regression on it: they see bends alone."""
    line = some.T.clip(-CLIP, CLIP)[:, None]
    values = features(some)
    centres = line @ shares[:, None]
    line = line - centres
    values = values - values @ shares[:, None]
    slopes = ratio(values * line @ shares, line**2 @ shares)[..., None] * sloped[:, None, None]
    rest = (values - slopes * line) ** 2 @ shares[:, None]
    bends = rest > _SPANNED * (values**2 @ shares[:, None])  # a dummy has none

    def bent(rows: AnyArray) -> AnyArray:
        return (features(rows) - slopes * (rows.T.clip(-CLIP, CLIP)[:, None] - centres)) * bends

    return bent


def _products(
    some: AnyArray, shares: AnyArray, pairs: Any, spanned: AnyArray, fewest: float
) -> Features:
    """Centred products of two columns: score tests for adding them.

    One that is already `spanned` by a linear index, as the square of a dummy is, becomes zero.
    So does one of two dummies that rests on under the `fewest` rows: it would test for an outlier.
    """
    xp = namespace_of(some)
    is_dummy = dummies_in(some, shares)[0]
    bounded = some.T.clip(-CLIP, CLIP)
    means = (bounded * shares @ bounded.T)[pairs[:, 0], pairs[:, 1]]
    basis = orthonormal_basis(with_intercept(spanned) * (shares[:, None] > 0))
    whole = some.T * (shares > 0)

    def is_new(left: AnyArray, right: AnyArray) -> AnyArray:
        product = whole[left] * whole[right]
        squares = (product - product @ basis @ basis.T) ** 2
        rows = ratio(squares.sum(1) ** 2, (squares**2).sum(1))
        is_thin = is_dummy[left] & is_dummy[right] & (rows < fewest)
        return (squares.sum(1) > _SPANNED * (product**2).sum(1)) & ~is_thin

    new = xp.concatenate([is_new(*pairs[at].T) for at in pieces(xp.asarray(pairs), 256)])

    def features(rows: AnyArray) -> AnyArray:
        clipped = rows.T.clip(-CLIP, CLIP)
        product = clipped[pairs[:, 0]] * clipped[pairs[:, 1]] - means[:, None]
        return (product * new[:, None])[:, None]

    return features


def make_battery(
    standardized: AnyArray,
    present: AnyArray,
    names: list[str],
    model_columns: AnyArray | None,
    sloped: list[int],
    kernels: list[str],
) -> Battery:
    """The kernels' statistics, and those of each covariate, the link and each product of two.

    `standardized` holds the covariates that `names` lists, and then the model's indexes.
    The `sloped` covariates have a term of their own for what is linear in them.
    """
    d = len(names)
    total = standardized.shape[1]
    terms = [Term(f"({name} kernel)", ()) for name in kernels]
    terms += [Term(name, (j,)) for j, name in enumerate(names)]
    link = len(terms)
    if total > d:
        terms.append(Term(LINK, (d,)))
    first = len(kernels)
    term_of = [*range(first), *[first + j if j < d else link for j in range(total)] * 2]
    family_of = [_PAPER, _GAUSSIAN][:first]
    family_of += [_COVARIATES if j < d else _LINKS for j in range(total)] * 2
    pairs = [
        *combinations_with_replacement(range(d), 2),
        *combinations_with_replacement(range(d, total), 2),
    ]
    for i, j in pairs:
        if i != j and j < d:
            terms.append(Term(f"{names[i]}:{names[j]}", (i, j)))
        term_of.append(link if j >= d else first + j if i == j else len(terms) - 1)
        family_of.append(_LINKS if j >= d else _PRODUCTS)
    features = _of_one_column(standardized, present)
    step = max(len(standardized) // _ROWS_FOR_SPAN, 1)
    some = standardized[::step]
    shares = present[::step] / present[::step].sum()
    if sloped:
        features = [
            _without_slopes(of, some, shares, np.isin(range(total), sloped)) for of in features
        ]
    spanned = some[:, :0] if model_columns is None else model_columns[::step]
    features = [*features, _products(some, shares, np.array(pairs), spanned, _FEWEST_ROWS / step)]
    return Battery(terms, kernels, features, np.array(term_of), np.array(family_of))


def weighted_twins(battery: Battery, columns: int) -> Battery:
    """The statistics of `make_battery` that are run again with weights, on so many `columns`.

    Those are the smooth tests and the products.
    """
    at = slice(len(battery.kernels) + columns, None)
    return Battery(
        battery.terms, [], battery.features[1:], battery.term_of[at], battery.family_of[at]
    )


def leading_squares(twins: Battery, order: AnyArray, informative: AnyArray) -> AnyArray:
    """The places among the `twins` of the squares of the columns that come first in this `order`.

    A covariate that matters much is the likeliest to matter nonlinearly, and its square would be
    lost among all products. So these few are also a family of their own.
    """
    xp = namespace_of(order, informative)
    is_single = [len(twins.terms[t].columns) == 1 for t in twins.term_of]
    squares = xp.asarray(np.flatnonzero((twins.family_of == _PRODUCTS) & is_single))[order]
    return squares[xp.argsort(~informative[squares], stable=True)[:_LEADING]]


def dominant_terms(twins: Battery, shares: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The places among the `twins` of the strongest columns' squares and products.

    With them comes which of those have only columns that dominate the index, by their `shares`.
    """
    xp = namespace_of(shares)
    d = len(shares)
    places = np.zeros((d, d), int)
    places[np.triu_indices(d)] = np.flatnonzero(twins.family_of == _PRODUCTS)
    strongest = xp.sort(xp.argsort(-shares)[:_MOST_DOMINANT])
    left, right = (strongest[side] for side in np.triu_indices(len(strongest)))
    are_dominant = xp.minimum(shares[left], shares[right]) >= max(_DOMINANT_SHARE, 2 / d)
    return xp.asarray(places)[left, right], are_dominant


def with_higher_order(battery: Battery, found: HigherOrder, names: list[str]) -> Battery:
    """A traced program cannot know the columns of these terms, and names none."""
    terms = []
    features = []
    families = []
    for of, sets, family in (
        (found.products, found.triples, _TRIPLES),
        (found.ripples, found.pairs, _RIPPLES),
    ):
        ripple = family == _RIPPLES
        for columns in sets.tolist() if isinstance(sets, np.ndarray) else [[0]] * len(sets):
            name = "ripple in " * ripple + ":".join(names[j] for j in columns)
            terms.append(Term(name, tuple(columns), ripple=ripple))
        features += [of] * bool(len(sets))
        families += [family] * len(sets)
    return battery._replace(
        terms=[*battery.terms, *terms],
        features=[*battery.features, *features],
        term_of=np.append(battery.term_of, len(battery.terms) + np.arange(len(terms))),
        family_of=np.append(battery.family_of, np.array(families, int)),
    )


def joint_battery(names: list[str], kernels: list[str], sloped: list[int]) -> Battery:
    """What only the joint projection sees: score tests for a slope that differs by equation."""
    terms = [Term(f"({name} kernel, joint)", (), True) for name in kernels]
    terms += [Term(f"slope of {names[j]}", (j,), True) for j in sloped]

    def slopes(rows: AnyArray) -> AnyArray:
        return rows.T[np.array(sloped), None].clip(-CLIP, CLIP)

    families = np.array([_SLOPES if term.columns else _PAPER for term in terms], int)
    return Battery(terms, kernels, [slopes] * bool(sloped), np.arange(len(terms)), families)

"""The subgroup whose residuals stand out most: the rows beyond a cut in each of two columns.

The statistic is the largest (Σ w)² / variance over all such corners, and each draw takes its own
largest. A corner's variance comes from its own residuals, so one outlier cannot make it the best.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxdpro.core.kernels.base import LowRank
from jaxdpro.core.moments import standard_scores
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.diagnosis.higher_order import thresholds
from jaxdpro.runtime.arrays import (
    AnyArray,
    each,
    namespace_of,
    pad_zeros,
    padded_size,
    pieces,
    product,
    ratio,
    with_intercept,
)
from jaxdpro.runtime.linalg import orthonormal_basis

# These bound the cost at 10,500 subgroups, however many columns there are.
SUBGROUP_COLUMNS = 15
_CUTS = 5
# The subgroup that is named has its cuts placed on a finer grid.
_FINE_CUTS = 25
# On the host, pairs go in tiles of one shape, so that their number decides no program.
_PAIRS_AT_ONCE = 15
_FEWEST_ROWS = 15
# A subgroup that a line in the columns leaves less than this share of is no new term.
_LEAST_LEFT = 0.1
_CHUNK = 8192
# A search needs no more digits than these, in which it is twice as fast.
SEARCH_DTYPE = np.float32


def _corners(both: AnyArray, first: AnyArray, second: AnyArray, total: AnyArray) -> Any:
    """The four corners' sums, from those below both cuts, below each, and over all rows."""
    first = first[:, :, None]
    second = second[:, None]
    return both, first - both, second - both, total - first - second + both


class Corners(NamedTuple):
    """The subgroups of some pairs of columns, as a quadratic form holds them.

    Attributes:
        below: 1 where a row is at or below a column's cut.
        precisions: 1 over the variance of each subgroup's sum; 0 for one that is not tried.
    """

    below: Float[AnyArray, "columns cuts rows"]
    pairs: Int[AnyArray, "pairs 2"]
    precisions: Float[AnyArray, "4 pairs cuts cuts"]

    def features(self) -> Float[Any, "features rows"]:
        xp = namespace_of(self)
        rows = self.below.shape[2]
        first, second = (self.below[columns] for columns in self.pairs.T)
        both = (first[:, :, None] * second[:, None]).reshape(-1, rows)
        return xp.concatenate([both, self.below.reshape(-1, rows), xp.ones((1, rows), both.dtype)])

    def largest(self, sums: Float[AnyArray, "features draws"]) -> Float[Any, "1 draws"]:
        xp = namespace_of(self, sums)
        count = self.precisions[0].size
        both = sums[:count].reshape(*self.precisions.shape[1:], -1)
        margins = sums[count:-1].reshape(*self.below.shape[:2], -1)
        first, second = self.pairs.T
        corners = _corners(both, margins[first], margins[second], sums[-1])
        a, b, c, d = (v**2 * self.precisions[k, ..., None] for k, v in enumerate(corners))
        return xp.maximum(xp.maximum(a, b), xp.maximum(c, d)).reshape(count, -1).max(0)[None]

    def __call__(self, w: Float[AnyArray, "rows draws"]) -> Float[Any, "1 draws"]:
        unit = self.precisions.max() ** 0.5  # which keeps any data's sums within float32's range
        held = Corners(
            self.below.astype(SEARCH_DTYPE),
            self.pairs,
            ratio(self.precisions, unit**2).astype(SEARCH_DTYPE),
        )
        return held.largest(product(held.features(), (w * unit).astype(SEARCH_DTYPE))).astype(float)


class Grid(NamedTuple):
    """Where the subgroups are cut. With their `precisions`, it serves as a kernel."""

    columns: Int[AnyArray, " columns"]
    cuts: Float[AnyArray, "columns cuts"]
    pairs: Int[np.ndarray, "pairs 2"]
    precisions: Float[AnyArray, "4 pairs cuts cuts"] | None = None

    def below(self, rows: AnyArray) -> Any:
        return 1.0 * (rows.T[self.columns][:, None] <= self.cuts[..., None])

    def sums(self, rows: AnyArray, values: Float[AnyArray, "k n"]) -> Any:
        """Each of the `values` summed over each subgroup: (4, pairs, cuts, cuts, k)."""
        xp = namespace_of(self, rows, values)
        count, cuts = self.cuts.shape
        both = margins = xp.zeros(())
        for at in pieces(rows, _CHUNK):
            below = self.below(rows[at]).reshape(count * cuts, -1)
            both = both + (values[:, None, at] * below) @ below.T
            margins = margins + below @ values[:, at].T
        both = both.reshape(-1, count, cuts, count, cuts).transpose(1, 3, 2, 4, 0)
        margins = margins.reshape(count, cuts, -1)
        first, second = self.pairs.T
        return xp.stack(
            _corners(both[first, second], margins[first], margins[second], values.sum(1))
        )

    def _held(self, rows: AnyArray) -> Corners:
        assert self.precisions is not None, "a grid is a kernel only with its precisions"
        return Corners(self.below(rows), self.pairs, self.precisions)

    def rank(self, points: AnyArray) -> int:
        return len(self._held(points[:1]).features())

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> Corners:
        below, pairs, precisions = held = self._held(rows)
        if not isinstance(rows, np.ndarray):
            return held
        below = pad_zeros(pad_zeros(below, SUBGROUP_COLUMNS), padded_size(len(rows)), 2)
        return Corners(
            below, pad_zeros(pairs, _PAIRS_AT_ONCE), pad_zeros(precisions, _PAIRS_AT_ONCE, 1)
        )

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        return LowRank(
            lambda rows, columns: columns @ self._held(rows).features().T,
            lambda sums: each(self._held(points[:1]).largest, sums),
            self.rank(points),
            {},
        )


class Residuals(NamedTuple):
    """What a search looks at. All are zero on a row that is not present.

    Attributes:
        projected: each equation's w, scaled by the root of its weight a(t).
        variances: of their squares' sum, under a model.
    """

    projected: Float[AnyArray, "equations n"]
    variances: Float[AnyArray, " n"]
    present: Float[AnyArray, " n"]


class Subgroups(NamedTuple):
    """A search of a grid, on the data's own residuals.

    Attributes:
        squares: (equations, subgroups), each sum's square over its own variance.
        trust: of each subgroup, its own variance over the model's, if that is less than 1.
    """

    grid: Grid
    squares: AnyArray
    trust: AnyArray

    def kernels(self) -> list[Grid]:
        grid = self.grid
        assert grid.precisions is not None
        tiles = pieces(namespace_of(self.squares).asarray(grid.pairs), _PAIRS_AT_ONCE)
        return [
            grid._replace(pairs=grid.pairs[at], precisions=grid.precisions[:, at]) for at in tiles
        ]

    @property
    def draw_factor(self) -> Any:
        """What the draws are multiplied by, so that no subgroup counts on too small a variance."""
        trusted = (self.squares * self.trust).max(1).sum()
        return ratio(self.squares.max(1).sum(), trusted).clip(1)


def search_subgroups(
    points: Float[AnyArray, "n d"], columns: AnyArray, residuals: Residuals, cuts: int = _CUTS
) -> Subgroups:
    """Try every corner of every pair of these columns of the standardised points."""
    xp = namespace_of(points, residuals)
    w, variances, present = residuals
    at = some_rows(len(points))
    some = points[at][:, columns]
    edges = each(lambda column: thresholds(column, cuts, present[at])[0], some.T)
    grid = Grid(columns, edges, np.array([*combinations(range(len(columns)), 2)]))

    # The residuals are off the lines in the columns, so a sum varies by what those leave of it.
    roots = variances[at] ** 0.5
    line = orthonormal_basis(with_intercept(some) * roots[:, None])
    taken = grid.sums(points[at], xp.vstack([roots**2, roots * line.T]))
    left = 1 - ratio((taken[..., 1:] ** 2).sum(-1), taken[..., 0])

    sums = grid.sums(points, xp.vstack([present, variances, (w**2).sum(0), w]))
    rows, modelled, own = (sums[..., k] for k in range(3))
    is_tried = (xp.minimum(rows, present.sum() - rows) > _FEWEST_ROWS - 0.5) & (left > _LEAST_LEFT)
    is_dummy = edges[:, 0] == edges[:, -1]
    is_tried &= ~is_dummy[grid.pairs].all(1)[:, None, None]  # their corner is their product
    precisions = ratio(1.0 * is_tried, own * left)
    squares = (sums[..., 3:] ** 2 * precisions[..., None]).reshape(-1, len(w)).T
    trust = ratio(own * variances.sum(), modelled * (w**2).sum()).clip(0, 1).ravel()
    return Subgroups(grid._replace(precisions=precisions), squares, trust)


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is at least `low`, and below `high`."""
    for digits in range(1, 17):
        for near in (low, (low + high) / 2):
            if low <= (rounded := float(f"{near:.{digits}g}")) < high:
                return rounded
    return low


class Subgroup(NamedTuple):
    """The rows that are `above` a cut, or else not, in each of two columns, in their own units."""

    cuts: tuple[float, ...]
    above: tuple[bool, ...]

    def of(self, values: Float[np.ndarray, "n 2"]) -> np.ndarray:
        return 1.0 * ((values > self.cuts) == self.above).all(1)

    def conditions(self, names: Sequence[str]) -> list[str]:
        return [
            f"{name} {'>' if above else '<='} {cut:.15g}"
            for name, cut, above in zip(names, *self, strict=True)
        ]

    def text(self, names: Sequence[str]) -> str:
        return " and ".join(self.conditions(names))

    def names_in(self, text: str) -> list[str]:
        """The two names that its `text` was made from."""
        after_first, after_second = self.conditions(["", ""])
        first, _, rest = text.partition(f"{after_first} and ")
        return [first, rest.rpartition(after_second)[0]]


def best_subgroup(
    values: np.ndarray, residuals: Residuals, found: Subgroups
) -> tuple[tuple[int, ...], Subgroup] | None:
    """The columns and the cuts of the subgroup that stands out most, unless none was tried."""

    def best(found: Subgroups) -> tuple[Any, ...]:
        place = (found.squares * found.trust).sum(0).argmax()
        cuts = found.grid.cuts.shape[1]
        return np.unravel_index(place, (4, len(found.grid.pairs), cuts, cuts))

    if not found.squares.any():
        return None
    columns = found.grid.columns[found.grid.pairs[best(found)[1]]]
    pair = values[:, columns]
    points = standard_scores(pair)
    fine = search_subgroups(points, np.arange(2), residuals, _FINE_CUTS)
    corner, _, *places = best(fine)
    cuts = []
    for j, place in enumerate(places):
        is_below = points[:, j] <= fine.grid.cuts[j, place]
        low = pair[is_below, j].max()
        cuts.append(roundest(low, pair[~is_below, j].min(initial=np.inf)))
    return tuple(columns.tolist()), Subgroup(tuple(cuts), (bool(corner >= 2), bool(corner % 2)))

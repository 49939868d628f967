"""The subgroups whose errors are bounded: bands of one variable, and corners of two.

They depend on the covariates alone. Each is a set of the cells in a small table, so one pass over
the rows gives the sums of all of them.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations, pairwise, product, starmap
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdpro.inference.diagnosis.subgroups import roundest
from jaxdpro.runtime.arrays import row_blocks

# A variable has so many bins, or up to the second number where the subgroups are small.
_BINS = (20, 50)
# A pair's table has fine bins, unless all the pairs' tables would then have too many cells.
_FINE = 20
_COARSE = 10
_MOST_CELLS = 7000
# A cut may move by this part of a subgroup's rows, to a number that has fewer digits.
_SLACK = 0.005
# A subgroup may lack one row, if that is no more than this part of it.
_SHORT = 0.05
# Shares that differ by less than this are equal but for rounding.
_TIE = 1e-12


class Axis(NamedTuple):
    """A variable in bins.

    Attributes:
        cuts: a row is in the first bin whose cut it does not exceed.
        values: each bin's only value, or NaN if it has several.
    """

    name: str
    cuts: Float[np.ndarray, " cuts"]
    values: Float[np.ndarray, " bins"]
    codes: Int[np.ndarray, " n"]

    def condition(self, first: int, end: int) -> str:
        """That a row is in one of the bins from `first` up to `end`. It is empty for all bins."""
        if end - first == len(self.values):
            return ""
        if end - first == 1 and not np.isnan(self.values[first]):
            return f"{self.name} == {self.values[first]:.15g}"
        if end == len(self.values):
            return f"{self.name} > {self.cuts[first - 1]:.15g}"
        above = f"{self.cuts[first - 1]:.15g} < " if first else ""
        return f"{above}{self.name} <= {self.cuts[end - 1]:.15g}"


class _Ranked:
    """A variable's distinct values, and the share of the rows at or below each."""

    def __init__(self, name: str, values: np.ndarray, shares: np.ndarray) -> None:
        self._name = name
        self._distinct, self._ranks = np.unique(values, return_inverse=True)
        self._below = np.bincount(self._ranks, shares).cumsum()

    def _cut(self, level: float, slack: float) -> float:
        """A round number at this quantile. The smaller side has no less than its share."""
        if level <= 0.5:
            low, last = np.searchsorted(self._below, [level - _TIE, level + slack])
            high = max(last, low + 1)
        else:
            first, high = np.searchsorted(self._below, [level - slack, level + _TIE])
            low = min(first, high - 1)
        if low < 0 or high >= len(self._distinct):
            return np.nan
        return roundest(self._distinct[low], self._distinct[high])

    def axis(self, bins: int, share: float) -> Axis:
        """So many bins of equal size, with a cut for each of the two tails that hold `share`."""
        levels = [share, 1 - share, *np.arange(1, bins) / bins]
        cuts = np.array([self._cut(level, _SLACK * share) for level in levels])
        cuts = cuts[~np.isnan(cuts)]
        ends, at = np.unique(np.searchsorted(self._distinct, cuts, "right"), return_index=True)
        firsts = np.append(0, ends)
        sizes = np.diff(firsts, append=len(self._distinct))
        codes = np.repeat(np.arange(len(sizes), dtype=np.uint8), sizes)[self._ranks]
        values = np.where(sizes == 1, self._distinct[firsts], np.nan)
        return Axis(self._name, cuts[at], values, codes)


class Crossing(NamedTuple):
    """The subgroups of one variable's bins, or of two variables' cells.

    Attributes:
        ranges: of each subgroup, its first bin and the end of its bins along each axis.
    """

    axes: tuple[Axis, ...]
    ranges: Int[np.ndarray, "subgroups axes 2"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def members(self) -> Bool[np.ndarray, "subgroups cells"]:
        bins = np.indices(self.shape).reshape(len(self.axes), -1)
        return np.asarray(((self.ranges[..., :1] <= bins) & (bins < self.ranges[..., 1:])).all(1))

    def cells(self, rows: slice = slice(None)) -> Int[np.ndarray, " rows"]:
        return np.asarray(np.ravel_multi_index([own.codes[rows] for own in self.axes], self.shape))

    def label(self, subgroup: int) -> str:
        pairs = zip(self.axes, self.ranges[subgroup], strict=True)
        return " and ".join(axis.condition(*ends) for axis, ends in pairs) or "all rows"

    def holds(self, subgroup: int, rows: slice) -> Bool[np.ndarray, " rows"]:
        return self._replace(ranges=self.ranges[[subgroup]]).members[0, self.cells(rows)]


def _bands(axis: Axis) -> Crossing:
    """Every run of bins, which takes in the tails."""
    return Crossing((axis,), np.column_stack(np.triu_indices(len(axis.values) + 1, 1))[:, None])


def _corners(*axes: Axis) -> Crossing:
    """The rows that are in a tail of both variables."""
    tails = [
        [ends for cut in range(1, bins) for ends in ((0, cut), (cut, bins))]
        for bins in (len(axis.values) for axis in axes)
    ]
    return Crossing(axes, np.array([*product(*tails)], int).reshape(-1, 2, 2))


def _crossings(
    variables: Mapping[str, np.ndarray], paired: Collection[str], shares: np.ndarray, share: float
) -> Iterator[Crossing]:
    bins = int(np.clip(round(2 / share), *_BINS))
    fine = []
    coarse = []
    for name, values in variables.items():
        ranked = _Ranked(name, values, shares)
        yield _bands(ranked.axis(bins, share))
        if name in paired:
            fine.append(ranked.axis(_FINE, share=0.5))
            coarse.append(ranked.axis(_COARSE, share=0.5))
    cells = sum(len(a.values) * len(b.values) for a, b in combinations(fine, 2))
    yield from starmap(_corners, combinations(fine if cells <= _MOST_CELLS else coarse, 2))


class SubgroupClass:
    """The whole sample, and all bands and corners that hold some share of its weight.

    Attributes:
        crossings: those that have any.
        points: each row's bin along every axis, from which `sums` finds its cells.
    """

    def __init__(
        self,
        variables: Mapping[str, np.ndarray],
        paired: Collection[str],
        weights: np.ndarray,
        share: float,
    ) -> None:
        """Every variable has bands, and the `paired` ones have corners."""
        self.share = share
        shares = weights / weights.sum()
        # A band's two cuts are placed from the ends, which can leave it a little short.
        least = share * (1 - _SLACK) - min(shares.max(), _SHORT * share) - _TIE
        whole = Axis("", np.empty(0), np.full(1, np.nan), np.zeros(len(shares), np.uint8))
        self.crossings = [Crossing((whole,), np.array([[[0, 1]]]))]
        for crossing in _crossings(variables, paired, shares, share):
            of_cells = np.bincount(crossing.cells(), shares, math.prod(crossing.shape))
            held = crossing.members @ of_cells
            is_kept = (held >= least) & (held < 1 - _TIE)
            if is_kept.any():
                self.crossings.append(crossing._replace(ranges=crossing.ranges[is_kept]))
        axes = {id(axis): axis for crossing in self.crossings for axis in crossing.axes}
        self.points = np.column_stack([axis.codes for axis in axes.values()])
        places = {key: place for place, key in enumerate(axes)}
        # The whole sample's one bin stands for a second axis where there is none.
        pairs = [(*crossing.axes, whole)[:2] for crossing in self.crossings]
        self._first, self._second = np.array([[places[id(a)] for a in two] for two in pairs]).T
        self._widths = np.array([len(second.values) for _, second in pairs])
        self._starts = np.cumsum([0, *(math.prod(own.shape) for own in self.crossings)])

    @property
    def cell_count(self) -> int:
        return int(self._starts[-1])

    def __iter__(self) -> Iterator[tuple[Crossing, slice]]:
        """Each crossing, and where its cells are among all."""
        return zip(self.crossings, starmap(slice, pairwise(self._starts)), strict=True)

    def sums(
        self, points: Int[np.ndarray, "rows axes"], values: Float[np.ndarray, "k rows"]
    ) -> Float[np.ndarray, "k cells"]:
        """Each of the values, summed over those of some rows that are in each cell."""
        from scipy.sparse import csc_array

        cells = points[:, self._first] * self._widths + points[:, self._second] + self._starts[:-1]
        firsts = np.arange(0, cells.size + 1, cells.shape[1])
        shape = (self.cell_count, len(points))
        return (csc_array((np.ones(cells.size), cells.ravel(), firsts), shape) @ values.T).T

    def totals(self, values: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k cells"]:
        """The `sums` over all rows."""
        blocks = row_blocks(len(self.points))
        return np.asarray(sum(self.sums(self.points[rows], values[:, rows]) for rows in blocks))

"""The two searches of a diagnosis, which `misfit` also runs: for a subgroup and for a direction."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxdpro.core.kernels.base import Kernel, LowRank, QuadraticForm
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.diagnosis.directions import (
    DIRECTION_COLUMNS,
    Direction,
    best_direction,
    search_directions,
)
from jaxdpro.inference.diagnosis.higher_order import by_influence
from jaxdpro.inference.diagnosis.subgroups import (
    SUBGROUP_COLUMNS,
    Residuals,
    Subgroup,
    best_subgroup,
    search_subgroups,
)
from jaxdpro.inference.diagnosis.terms import DIRECTIONS, SUBGROUPS, Term
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import (
    AnyArray,
    namespace_of,
    pad_zeros,
    padded_size,
    padded_width,
    product,
    with_intercept,
)

# How many columns each looks at.
WIDEST = {"subgroups": SUBGROUP_COLUMNS, "directions": DIRECTION_COLUMNS}

# A combination of the columns with less variance than this is rounding.
_LEAST_VARIANCE = 1e-9


class _Lines(NamedTuple):
    """An orthonormal basis for 1 and the first columns of the points, over all rows."""

    whitener: Float[AnyArray, "k k"]

    def at(self, rows: AnyArray) -> Float[Any, "rows k"]:
        return with_intercept(rows[:, : len(self.whitener) - 1]) @ self.whitener


def _lines_of(points: AnyArray, present: AnyArray) -> _Lines:
    xp = namespace_of(points, present)
    at = some_rows(len(points))
    some = with_intercept(points[at]) * present[at, None]
    values, vectors = linalg.eigh(xp.nan_to_num(some.T @ some / present[at].sum()))
    sizes = xp.where(values > _LEAST_VARIANCE, values * present.sum(), np.inf)
    return _Lines(vectors / xp.sqrt(sizes))


class _FormOffLines(NamedTuple):
    form: QuadraticForm
    basis: Float[AnyArray, "rows k"]
    counts: Float[AnyArray, " rows"]

    def __call__(self, w: Any) -> Any:
        return self.form(w - self.counts[:, None] * product(self.basis, product(self.basis.T, w)))


class _OffLines(NamedTuple):
    """A kernel that sees w less its regression on 1 and the variables.

    A model need not have these as scores. If it lacks one, that is a plainer fault than any
    subgroup or direction, which must not take the blame.
    """

    kernel: Kernel
    lines: _Lines

    def rank(self, points: AnyArray) -> int | None:
        return self.kernel.rank(points)

    def matrix(self, rows: AnyArray, counts: AnyArray, precision: DTypeLike) -> _FormOffLines:
        form = self.kernel.matrix(rows, counts, precision)
        basis = self.lines.at(rows)
        if not isinstance(rows, np.ndarray):
            return _FormOffLines(form, basis, counts)
        size = padded_size(len(rows))
        basis = pad_zeros(pad_zeros(basis, size), padded_width(basis.shape[1]), 1)
        return _FormOffLines(form, basis, pad_zeros(counts, size))

    def low_rank(self, points: np.ndarray, landmarks: np.ndarray) -> LowRank:
        form = self.kernel.low_rank(points, landmarks)
        some = points[:: max(len(points) // (2 * len(landmarks)), 1)]
        of_lines = np.asarray(form.sums(some, self.lines.at(some).T)) * len(points) / len(some)

        def sums(rows: np.ndarray, columns: np.ndarray) -> AnyArray:
            return form.sums(rows, columns) - columns @ self.lines.at(rows) @ of_lines

        return form._replace(sums=sums)


class Searched(NamedTuple):
    """A search whose statistic is the largest of its `kernels`', with draws times the `factor`."""

    term: Term
    family: int
    kernels: Sequence[Kernel]
    factor: AnyArray | float = 1.0


def searches(
    families: Collection[str],
    names: Sequence[str],
    points: AnyArray,
    values: np.ndarray | None,
    residuals: Residuals,
) -> Iterator[Searched]:
    """The searches among the `families`, each with a term for what it finds in these residuals.

    `points` are the standardised variables and then the indexes. Without the variables' own
    `values`, as in a traced program, a find is not named. One that is only a column, or the product
    of two dummies, is that term.
    """
    xp = namespace_of(points, residuals)
    if len(names) < 2:
        return
    at = some_rows(len(points))
    order = by_influence(points[at], len(names), residuals.present[at])
    lines = _lines_of(points[:, : len(names)], residuals.present)
    basis = lines.at(points) * residuals.present[:, None]
    w = residuals.projected
    residuals = residuals._replace(projected=w - w @ basis @ basis.T)

    def is_dummy(column: int) -> bool:
        return len(np.unique(points[residuals.present > 0, column])) <= 2

    def term(kind: str, found: tuple[tuple[int, ...], Subgroup | Direction] | None) -> Term:
        if found is None:
            return Term(kind, () if xp is np else (0,))
        columns, pattern = found
        if len(columns) == 1 or (len(columns) == 2 and all(map(is_dummy, columns))):
            return Term(":".join(names[j] for j in columns), columns)
        return Term(f"{kind} {pattern.text([names[j] for j in columns])}", columns, pattern=pattern)

    if "subgroups" in families:
        tried = search_subgroups(points, xp.sort(order[:SUBGROUP_COLUMNS]), residuals)
        best = None if values is None else best_subgroup(values, residuals, tried)
        kernels = [_OffLines(kernel, lines) for kernel in tried.kernels()]
        yield Searched(term("subgroup", best), SUBGROUPS, kernels, tried.draw_factor)
    if "directions" in families:
        search = search_directions(points, xp.sort(order[:DIRECTION_COLUMNS]), residuals)
        steepest = None if values is None else best_direction(values, points, residuals, search)
        yield Searched(term("direction", steepest), DIRECTIONS, [_OffLines(search, lines)])

"""The two searches of a diagnosis, which `misfit` also runs: for a subgroup and for a direction."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdpro.core.kernels.base import Kernel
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
from jaxdpro.runtime.arrays import AnyArray, namespace_of

# How many columns each looks at.
WIDEST = {"subgroups": SUBGROUP_COLUMNS, "directions": DIRECTION_COLUMNS}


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
    `values`, as in a traced program, a find is not named.
    """
    xp = namespace_of(points, residuals)
    if len(names) < 2:
        return
    at = some_rows(len(points))
    order = by_influence(points[at], len(names), residuals.present[at])

    def term(kind: str, found: tuple[tuple[int, ...], Subgroup | Direction] | None) -> Term:
        if found is None:
            return Term(kind, () if xp is np else (0,))
        columns, pattern = found
        return Term(f"{kind} {pattern.text([names[j] for j in columns])}", columns, pattern=pattern)

    if "subgroups" in families:
        tried = search_subgroups(points, xp.sort(order[:SUBGROUP_COLUMNS]), residuals)
        best = None if values is None else best_subgroup(values, residuals, tried)
        yield Searched(term("subgroup", best), SUBGROUPS, tried.kernels(), tried.draw_factor)
    if "directions" in families:
        search = search_directions(points, xp.sort(order[:DIRECTION_COLUMNS]), residuals)
        steepest = None if values is None else best_direction(values, points, residuals, search)
        yield Searched(term("direction", steepest), DIRECTIONS, [search])

"""One p-value from many statistics that share their draws (Westfall and Young's step-down).

Every step treats the observed column like any draw, so the result is as exact as the draws are.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdpro.runtime.arrays import AnyArray, namespace_of

# A draw whose evidence is this close to the observed one differs by rounding, and counts as equal.
_TIE = 1e-12


class TermPValues(NamedTuple):
    order: np.ndarray  # the terms, strongest first
    raw: np.ndarray
    adjusted: np.ndarray


# The mean and the standard deviation of the cube root of a χ² with one degree of freedom.
_ROOT_MEAN = 0.80
_ROOT_SPREAD = 0.43


def _scores(values: AnyArray, searched: np.ndarray) -> Any:
    """Each statistic's cube root, which is close to normal, standardised by its own draws.

    One that is `searched` for is the largest of many χ². It is scored as one χ² that has what the
    search gains over a draw's, so that a plain term which explains as much comes first.
    """
    xp = namespace_of(values)
    roots = xp.cbrt(values)
    spread = roots.std(1, keepdims=True)
    scores = (roots - roots.mean(1, keepdims=True)) / xp.where(spread > 0, spread, np.inf)
    if not searched.any():
        return scores
    at = np.flatnonzero(searched)
    gains = (
        xp.cbrt(values[at] - xp.median(values[at], 1, keepdims=True)) - _ROOT_MEAN
    ) / _ROOT_SPREAD
    return xp.where(searched[:, None], gains[(searched.cumsum() - 1).clip(0)], scores)


def _evidence(
    scores: AnyArray, families: np.ndarray, costs: np.ndarray, general: np.ndarray
) -> Any:
    """Put all statistics on one scale, on which a family comes first with odds 1 / its cost.

    The scale counts the family's column maxima that are larger. Ties go to a specific statistic
    before a `general` one, and then to the larger score.
    """
    xp = namespace_of(scores)
    ranks = []
    for family in np.unique(families):
        members = scores[families == family]
        larger = scores.shape[1] - xp.searchsorted(xp.sort(members.max(0)), members, side="right")
        ranks.append(-costs[family] * larger)
    in_place = xp.concatenate(ranks)[np.argsort(np.argsort(families, kind="stable"))]
    return in_place + 0.5 * ~general[:, None] + xp.arctan(scores) / 8


def overall_pvalue(
    values: AnyArray,
    families: np.ndarray,
    costs: np.ndarray,
    general: np.ndarray,
    live: AnyArray,
    searches: Sequence[int] = (),
) -> Any:
    """The least adjusted p-value of `step_down` on the `live` statistics, with fixed shapes."""
    xp = namespace_of(values)
    scores = xp.where(live[:, None], _scores(values, np.isin(families, searches)), -np.inf)
    kinds, kind_of = np.unique(2 * families + general, return_inverse=True)
    best = xp.stack([scores[kind_of == kind].max(0) for kind in range(len(kinds))])
    evidence = _evidence(best, kinds // 2, costs, kinds % 2 == 1)
    strongest = xp.where(best > -np.inf, evidence, -np.inf).max(0)
    return (strongest >= strongest[0] - _TIE).astype(values.dtype).sum() / len(strongest)


def step_down(
    values: np.ndarray,
    families: np.ndarray,
    costs: np.ndarray,
    general: np.ndarray,
    terms: np.ndarray,
    count: int,
    searches: Sequence[int] = (),
) -> TermPValues:
    """P-values of `count` terms from `values` (statistics, 1 + draws), observed column first.

    A term is as strong as its strongest statistic. A term with no statistic gets p-value 1.
    `searches` are the families whose values are the largest of many χ².
    """
    evidence = np.full((count, values.shape[1]), -np.inf)
    scores = _scores(values, np.isin(families, searches))
    np.maximum.at(evidence, terms, _evidence(scores, families, costs, general))
    observed = evidence[:, :1] - _TIE
    order = np.argsort(-observed[:, 0], kind="stable")
    among_weaker = np.maximum.accumulate(evidence[order[::-1]])[::-1]
    adjusted = np.empty(count)
    adjusted[order] = np.maximum.accumulate((among_weaker >= observed[order]).mean(1))
    return TermPValues(order, (evidence >= observed).mean(1), adjusted)

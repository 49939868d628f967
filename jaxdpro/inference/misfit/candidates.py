"""The functions of x from which a misfit is learnt, in groups that are taken or left whole."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from jaxdpro.inference.conditioning import Variables
from jaxdpro.inference.higher_order import HigherOrder, by_influence
from jaxdpro.inference.misfit.targets import Target
from jaxdpro.inference.ranks import rank_cosines
from jaxdpro.inference.terms import CLIP
from jaxdpro.runtime.arrays import basis_of, unit_columns

# Curves and products are tried singly among so many columns, and all products together among fewer.
PRODUCT_COLUMNS, _QUADRATIC_COLUMNS = 40, 12
_COSINES = 6


class Block(NamedTuple):
    """Groups of one size.

    Attributes:
        features: from row numbers to (groups, k, rows).
        columns: those that each group is a function of, where d stands for the fitted value. A
            group of many columns has none.
    """

    features: Callable[[np.ndarray], np.ndarray]
    columns: Sequence[tuple[int, ...]]


def blocks_for(
    target: Target, units: np.ndarray, d: int, higher: HigherOrder
) -> tuple[list[Block], np.ndarray]:
    """The target's scores, a constant and then the rest; and each row's leverage on them, roughly.

    `units` has d covariates, and then the indexes.
    """
    scores = basis_of(unit_columns(target.scores)) * len(units) ** 0.5
    order = by_influence(units, d)
    if target.fitted is not None:
        units = np.hstack([units, Variables(target.fitted[:, None], []).points(True)])
    total = units.shape[1]
    bent = [*np.sort(order[:PRODUCT_COLUMNS]), *range(d, total)]
    cosines = rank_cosines(units[:, bent], _COSINES).orthonormal()
    own = [(min(j, d),) for j in range(total)]
    pairs, quadratic = (
        np.array([*combinations_with_replacement(np.sort(order[:most]), 2)])
        for most in (PRODUCT_COLUMNS, _QUADRATIC_COLUMNS)
    )

    def lines(rows: np.ndarray) -> np.ndarray:
        return np.clip(units[rows].T, -CLIP, CLIP)[:, None]

    def products(sets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda rows: lines(rows)[sets.T].prod(0)

    def curves(rows: np.ndarray) -> np.ndarray:
        some = units[rows][:, bent]
        return np.hstack([some.T[:, None], some.T[:, None] ** 2 - 1, cosines.at(some)])

    def rank_products(rows: np.ndarray) -> np.ndarray:
        return higher.waves(units[rows])[:, :1][higher.pairs.T].prod(0)

    def plane(rows: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones(len(rows)), units[rows].T])[None]

    def bowl(rows: np.ndarray) -> np.ndarray:
        return np.hstack([plane(rows), products(quadratic)(rows).swapaxes(0, 1)])

    of_pairs = list(map(tuple, higher.pairs.tolist()))
    blocks = [
        Block(lambda rows: scores[rows].T[None], [()]),
        Block(lambda rows: np.ones((1, 1, len(rows))), [()]),
        Block(lines, own),
        Block(curves, [own[j] for j in bent]),
        Block(plane, [()]),
        Block(bowl, [()]),
        Block(products(pairs), [tuple(dict.fromkeys(pair)) for pair in pairs.tolist()]),
        Block(products(np.asarray(higher.triples)), list(map(tuple, higher.triples.tolist()))),
        Block(rank_products, of_pairs),
        Block(lambda rows: higher.ripples(units[rows]), of_pairs),
    ]
    leverages = (units**4).mean(1) + (scores**2).sum(1) / max(scores.shape[1], 1)
    return [block for block in blocks if block.columns], leverages

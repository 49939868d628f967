"""The dummies of a factor with many levels, which a test treats as it treats absorbed effects.

They are projected out, and neither the kernel nor the index sees them. They would make the kernel
nearly diagonal. And each coefficient rests on a few rows, whose errors would show in the index.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.core.moments import FittedEquations, dummies_in
from jaxdpro.core.projection import project_off_scores
from jaxdpro.runtime.arrays import AnyArray, may_hold, namespace_of, pieces

_MANY_LEVELS = 10
# Beside such a factor or absorbed effects, one with this many levels counts too, as years would.
_SEVERAL_LEVELS = 3
_ROWS_AT_ONCE = 8192
# A projection leaves less than this share of the squared length of what it removes.
_ROUNDING = 1e-10


def _are_projected_out(raised: Float[AnyArray, "rows d"], hypothesis: FittedEquations) -> Any:
    """Which dummies have a coefficient beside absorbed effects, where no score shows it."""
    projection = project_off_scores(hypothesis)
    assert projection.demeaning is not None
    slopes = projection.demeaning.scores[:, None]
    scores = slopes * namespace_of(raised).pad(raised, ((0, len(slopes) - len(raised)), (0, 0)))
    return (projection.apply(scores[None])[0] ** 2).sum(0) < _ROUNDING * (scores**2).sum(0)


def of_large_factors(
    x: Float[AnyArray, "rows d"], hypothesis: FittedEquations, are_chosen: bool = False
) -> Bool[Any, " d"]:
    """The dummies of the factors of a model with many effects, if each has a coefficient.

    A factor's dummies are known by never being raised together, and a coefficient by a score that
    is zero on all other rows. None is marked if no other column varies. Of columns that
    `are_chosen` by the user, only those of a factor with many levels are.
    """
    xp = namespace_of(x, hypothesis)
    absorbs = hypothesis.of_model.effects is not None
    several = _MANY_LEVELS if are_chosen else _SEVERAL_LEVELS
    fewest = several if absorbs else _MANY_LEVELS
    if x.shape[1] < fewest:
        return np.zeros(x.shape[1], bool)
    used = hypothesis.present[: len(x), None] > 0
    is_dummy, low, high = dummies_in(x, used[:, 0])
    if not may_hold(is_dummy.sum() >= fewest - 1):
        return np.zeros(x.shape[1], bool)
    scores = hypothesis.of_model.scores[: len(x)]
    together = elsewhere = moved_rows = xp.zeros(())
    for at in pieces(x, _ROWS_AT_ONCE):
        raised = 1.0 * ((x[at] == high) & used[at])
        moved = 1.0 * ((scores[at] != 0).any(1) & used[at])
        together = together + raised.T @ raised
        elsewhere = elsewhere + (1 - raised).T @ moved
        moved_rows = moved_rows + moved.sum(0)
    if not may_hold(((together == 0) & is_dummy & is_dummy[:, None]).any()):
        return np.zeros(x.shape[1], bool)
    if absorbs:
        is_fitted = is_dummy & _are_projected_out(1.0 * ((x == high) & used), hypothesis)
    else:
        is_fitted = is_dummy & ((elsewhere == 0) & (moved_rows > 0)).any(1)
    levels = is_fitted * (((together == 0) & is_fitted).sum(1) + 2)
    marked = (levels >= several) & (levels.max() >= fewest)
    return marked & ((low < high) & ~marked).any()

"""The dummies of a factor with many levels, which a test treats as it treats absorbed effects.

They are projected out, and neither the kernel nor the index sees them. They would make the kernel
nearly diagonal. And each coefficient rests on a few rows, whose errors would show in the index.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.core.moments import FittedEquations, dummies_in
from jaxdpro.runtime.arrays import AnyArray, may_hold, namespace_of, pieces

MANY_LEVELS = 10
_ROWS_AT_ONCE = 8192


def of_large_factors(x: Float[AnyArray, "rows d"], hypothesis: FittedEquations) -> Bool[Any, " d"]:
    """The dummies of factors with many levels, if each has a coefficient.

    A factor's dummies are known by never being raised together, and a coefficient by a score that
    is zero on all other rows. None is marked if no other column varies.
    """
    xp = namespace_of(x, hypothesis)
    if x.shape[1] < MANY_LEVELS:
        return np.zeros(x.shape[1], bool)
    used = hypothesis.present[: len(x), None] > 0
    is_dummy, low, high = dummies_in(x, used[:, 0])
    if not may_hold(is_dummy.sum() >= MANY_LEVELS - 1):
        return np.zeros(x.shape[1], bool)
    scores = hypothesis.of_model.scores[: len(x)]
    together = elsewhere = moved_rows = xp.zeros(())
    for at in pieces(x, _ROWS_AT_ONCE):
        raised = 1.0 * ((x[at] == high) & used[at])
        moved = 1.0 * ((scores[at] != 0).any(1) & used[at])
        together = together + raised.T @ raised
        elsewhere = elsewhere + (1 - raised).T @ moved
        moved_rows = moved_rows + moved.sum(0)
    is_fitted = is_dummy & ((elsewhere == 0) & (moved_rows > 0)).any(1)
    marked = is_fitted & (((together == 0) & is_fitted).sum(1) >= MANY_LEVELS - 2)
    return marked & ((low < high) & ~marked).any()

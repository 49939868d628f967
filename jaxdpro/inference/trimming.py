"""Leave out the rows that hardly could have taken some level."""

from typing import TypeAlias

import numpy as np

from jaxdpro._errors import InputError, listed
from jaxdpro.data.design import Design
from jaxdpro.inference.ipw import untrimmed

Trim: TypeAlias = float | tuple[float, float] | None

# Given predictions may have been through float32, which moves a probability by up to this much.
_ROUNDED = 1.2e-7


def read_trim(trim: Trim, design: Design, reference: int) -> np.ndarray | None:
    """The least probability of each level that a row may have. A pair bounds the treated one's."""
    if trim is None:
        return None
    try:
        ends = np.array(trim, float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    levels, slack = len(design.levels), _ROUNDED * (design.predictions is not None)
    if ends.shape == () and 0 <= ends < 1 / levels:
        return np.full(levels, ends) - slack
    if ends.shape == (2,) and levels == 2 and 0 <= ends[0] < ends[1] <= 1:
        return np.where(np.arange(2) == reference, 1 - ends[1], ends[0]) - slack
    pair = ", or a pair such as (0.05, 0.9)" * (levels == 2)
    raise InputError(f"trim must be a number from 0 to below 1/{levels}{pair}, not {trim!r}.")


def describe_trim(trim: Trim, design: Design, reference: int) -> str:
    """Which rows are kept, in words."""
    ends = np.array(trim, float)
    if ends.shape == ():
        return f"a probability of at least {ends:g} of every level"
    treated = design.levels[1 - reference]
    return f"a probability from {ends[0]:g} to {ends[1]:g} that {design.outcome} = {treated!r}"


def ramps_for(floors: np.ndarray | None, design: Design, parameters: int) -> np.ndarray | None:
    """About four standard errors of a probability at each floor, and no more than the floor."""
    if floors is None or not parameters:
        return None
    share = parameters / (len(floors) - 1) / (design.cluster_count or design.n)
    return np.minimum(4 * np.sqrt(floors * (1 - floors) * share), floors)


def rows_kept(design: Design, probabilities: np.ndarray, floors: np.ndarray | None) -> np.ndarray:
    kept = np.asarray(untrimmed(probabilities, floors))
    counts = np.bincount(design.y[kept], minlength=len(design.levels))
    if empty := [level for level, count in zip(design.levels, counts, strict=True) if not count]:
        raise InputError(
            f"`trim` leaves out {(~kept).sum():,} of {design.n:,} rows, and all of the level(s) "
            f"{listed(empty)}. Lower it."
        )
    return kept

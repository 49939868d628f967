"""What a batch keeps of each data set."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdpro.runtime.arrays import AnyArray

# The status of a replication that is yet to run.
NOT_RUN = -1


class Records(NamedTuple):
    """What is kept of each data set. See `Status` and `Doubt` for the codes.

    The last four may be None in what an earlier release stored.
    """

    pvalues: Float[AnyArray, " sets"]
    statistics: Float[AnyArray, " sets"]
    statuses: Int[AnyArray, " sets"]
    doubts: Int[AnyArray, " sets"]
    thetas: Float[AnyArray, "sets p"] | None = None
    std_errors: Float[AnyArray, "sets p"] | None = None
    rivals: Float[AnyArray, "sets rivals"] | None = None
    df: Float[AnyArray, "sets p"] | None = None

    @classmethod
    def blank(cls, count: int, parameters: int, rivals: int) -> "Records":
        pvalues, statistics = np.full((2, count), np.nan)
        thetas, errors, freedom = np.full((3, count, parameters), np.nan)
        codes = np.full(count, NOT_RUN), np.zeros(count, int)
        of_rivals = np.full((count, rivals), np.nan)
        return cls(pvalues, statistics, *codes, thetas, errors, of_rivals, freedom)

    def fill(self, first: int, block: "Records") -> None:
        """Write a block's records over these from `first`, as far as these reach."""
        for own, part in zip(self, block, strict=True):
            if part is not None:
                place = np.asarray(own)[first : first + len(part)]
                place[:] = part[: len(place)]

    def of(self, sets: slice) -> "Records":
        return jax.tree.map(lambda part: part[sets], self)


def joined(parts: Sequence[Records]) -> Records:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

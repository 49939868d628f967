"""The factors whose effects are absorbed: their levels, and the rows that they leave of use."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxdpro._errors import InputError
from jaxdpro.core.absorption import Factors
from jaxdpro.data import frames
from jaxdpro.data.frames import as_pandas


def joint_codes(table: pd.DataFrame) -> np.ndarray:
    """Each row's combination of values, numbered in order of occurrence; -1 if one is missing."""
    codes = np.zeros(len(table), int)
    for _, values in table.items():
        own, labels = pd.factorize(values)
        is_known = (codes >= 0) & (own >= 0)
        combined = (codes * len(labels) + own)[is_known]
        codes = np.full(len(table), -1)
        codes[is_known] = pd.factorize(combined)[0]
    return codes


def _first_rows(codes: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


@dataclasses.dataclass(frozen=True)
class Absorption:
    """A design's absorbed factors, in the order of its formula.

    Attributes:
        codes: each row's level of each factor.
        labels: of each factor, a row for each level with its columns' values.
        gives_clusters: whether the first factor's levels are the clusters, for want of others.
    """

    codes: tuple[Int[np.ndarray, " n"], ...]
    labels: tuple[pd.DataFrame, ...]
    gives_clusters: bool

    @classmethod
    def of(cls, tables: Sequence[pd.DataFrame], gives_clusters: bool) -> "Absorption":
        codes = tuple(map(joint_codes, tables))
        labels = (table.iloc[_first_rows(own)] for table, own in zip(tables, codes, strict=True))
        return cls(codes, tuple(labels), gives_clusters)

    @property
    def names(self) -> list[str]:
        return ["^".join(map(str, table.columns)) for table in self.labels]

    @property
    def facts(self) -> dict[str, Any]:
        pairs = zip(self.names, self.labels, strict=True)
        facts: dict[str, Any] = {"absorbed levels": {name: len(table) for name, table in pairs}}
        if self.gives_clusters:
            facts["clustered on"] = f"{self.names[0]}, the first absorbed factor"
        return facts

    def clusters(self) -> np.ndarray:
        if not self.codes[0].any():
            raise InputError(
                f"The first absorbed factor gives the clusters, and {self.names[0]!r} has only one "
                "level. Put another first, or give `clusters`."
            )
        return self.codes[0]

    def factors(self, rows: int) -> Factors:
        return Factors.of(self.codes, rows)

    def keeping(self, keep: np.ndarray) -> "Absorption":
        codes, kept = zip(*(pd.factorize(own[keep]) for own in self.codes), strict=True)
        labels = tuple(table.iloc[at] for table, at in zip(self.labels, kept, strict=True))
        return Absorption(codes, labels, self.gives_clusters)

    def levels_across(self, units: np.ndarray) -> int:
        """How many effects are shared by independent units, and not redundant."""
        return int(self.factors(len(units)).levels_across(np.ones(len(units), bool), units))

    def levels_in(self, data: Any) -> list[Int[np.ndarray, " rows"]]:
        """The levels of new rows; -1 where it is missing, or is not one of the fit's."""
        if not isinstance(data := as_pandas(data), pd.DataFrame | dict):
            raise InputError(f"The new rows must be a frame, with {', '.join(self.names)}.")
        frame = frames.as_frame(data)

        def as_index(table: pd.DataFrame, names: pd.Index) -> pd.Index:
            return pd.MultiIndex.from_arrays([frames.column(table, name) for name in names])

        return [
            as_index(table, table.columns).get_indexer(as_index(frame, table.columns))
            for table in self.labels
        ]


class Pruned(NamedTuple):
    """The rows that are kept, and how many were dropped for each reason."""

    keep: Bool[np.ndarray, " n"]
    singletons: int
    at_limit: int


def pruned(
    codes: Sequence[np.ndarray],
    y: np.ndarray,
    keep: np.ndarray,
    limits: Sequence[float],
    singletons: bool = True,
) -> Pruned:
    """Drop the rows that their effects fit exactly, until that leaves no more such rows.

    Those are `singletons`, and the rows of a level whose outcomes are all at one of the `limits`.
    """
    counts = [0, 0]
    before = -1
    while before < sum(counts):
        before = sum(counts)
        for own in codes:
            is_alone = (np.bincount(own, keep) == 1)[own] & singletons
            is_flat = [(np.bincount(own, keep & (y != limit)) == 0)[own] for limit in limits]
            for reason, dropped in ((0, is_alone), *((1, rows) for rows in is_flat)):
                counts[reason] += int((keep & dropped).sum())
                keep = keep & ~dropped
    return Pruned(keep, *counts)

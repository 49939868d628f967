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
from jaxdpro.runtime.arrays import AnyArray, group_sums, namespace_of, repeat_while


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

    def levels_in(self, data: Any) -> list[Int[np.ndarray, " rows"]]:
        """The levels of new rows; -1 where it is missing, or is not one of the fit's."""
        data = as_pandas(data)
        if not isinstance(data, pd.DataFrame | dict):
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

    keep: Bool[AnyArray, " n"]
    singletons: Int[AnyArray, ""]
    at_limit: Int[AnyArray, ""]


def pruned(
    codes: Sequence[AnyArray],
    y: AnyArray,
    copies: AnyArray,
    limits: Sequence[float],
    singletons: bool = True,
) -> Pruned:
    """Drop the rows that their effects fit exactly, until that leaves no more such rows.

    Those are `singletons`, and the rows of a level whose outcomes are all at one of the `limits`.
    `copies` says how many observations each row is.
    """
    xp = namespace_of(codes, y, copies)

    def one_pass(state: tuple[Pruned, Any]) -> tuple[Pruned, Any]:
        keep, alone, at_limit = state[0]
        for own in codes:

            def in_level(rows: AnyArray, own: AnyArray = own) -> Any:
                return group_sums(1.0 * copies * rows, own, len(own))[own]

            is_alone = keep & (in_level(keep) == 1) & singletons
            is_flat = xp.zeros_like(keep)
            for limit in limits:
                is_flat |= keep & ~is_alone & (in_level(keep & (y != limit)) == 0)
            keep = keep & ~is_alone & ~is_flat
            alone = alone + is_alone.sum()
            at_limit = at_limit + is_flat.sum()
        return Pruned(keep, alone, at_limit), (keep != state[0].keep).any()

    none = xp.zeros((), int)
    start = (Pruned(copies > 0, none, none), xp.asarray(True))
    return repeat_while(lambda state: state[1], one_pass, start)[0]

"""How far weighting can be trusted: overlap, effective sample size, balance and trimming."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data.design import Design
from jaxdpro.data.encoding import with_base_levels
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.effects.weighting import untrimmed

Arms = tuple[np.ndarray, np.ndarray]  # the weights of each contrast's level, and of its reference

# A probability below this gives a row the weight of a thousand.
_NO_OVERLAP = 1e-3
# A variance below this share of the column's is rounding error, so it standardises nothing.
_NO_VARIANCE = 1e-14
# A weight is extreme at so many times the mean; or at fewer, if it is this share of the total.
_EXTREME = 20
_HEAVY = 5
_HEAVY_SHARE = 0.1
# So are weights that leave an effective sample below this share of the rows.
_LEAST_EFFECTIVE = 0.25


def overlap_table(
    design: Design,
    probabilities: np.ndarray,
    arms: Arms,
    others: np.ndarray,
    reference: int,
    kept: np.ndarray | None,
) -> pd.DataFrame:
    """A row per level. The reference, if weighted anew in each contrast, shows its worst.

    After trimming, which `kept` some rows, it describes those.
    """
    used = np.ones(design.n, bool) if kept is None else kept
    worst = arms[1][(arms[1] ** 2).sum(1).argmax()]
    weights = dict(zip([reference, *others], [worst, *arms[0]], strict=True))
    return pd.DataFrame(
        {
            "level": level,
            "rows": int((design.y[used] == t).sum()),
            **({} if kept is None else {"trimmed": int((design.y[~kept] == t).sum())}),
            "effective_rows": 1 / (weights[t] ** 2).sum(),
            "largest_weight": weights[t].max(),
            "min_probability": probabilities[used, t].min(),
            "max_probability": probabilities[used, t].max(),
        }
        for t, level in enumerate(design.levels)
    )


def balance_table(design: Design, names: Sequence[str], before: Arms, after: Arms) -> pd.DataFrame:
    """Differences in means, over the pooled standard deviation before weighting."""
    x, covariates = with_base_levels(design.encoder)
    if design.encoder.curved:
        is_shown = ~np.isin(covariates, np.take(design.columns, design.encoder.curved))
        x = x[:, is_shown]
        covariates = np.array(covariates)[is_shown].tolist()
    x = x - x.mean(0)
    variance = sum(arm @ x**2 - (arm @ x) ** 2 for arm in before) / 2
    spread = np.sqrt(np.where(variance > _NO_VARIANCE * x.var(0), variance, np.nan))
    return pd.DataFrame(
        {
            "contrast": np.repeat(names, x.shape[1]),
            "covariate": covariates * len(names),
            "before": ((before[0] - before[1]) @ x / spread).ravel(),
            "after": ((after[0] - after[1]) @ x / spread).ravel(),
        }
    )


def weight_notes(
    table: pd.DataFrame, probabilities: np.ndarray, needed: Sequence[int]
) -> Iterator[str]:
    """Warnings on weights and overlap. Every row must be able to take the `needed` levels."""
    for t, row in enumerate(table.to_dict("records")):
        times_mean = row["largest_weight"] * row["rows"]
        heavy = times_mean > _EXTREME or (
            times_mean > _HEAVY and row["largest_weight"] > _HEAVY_SHARE
        )
        if heavy or row["effective_rows"] < _LEAST_EFFECTIVE * row["rows"]:
            yield (
                f"Extreme weights at level {row['level']!r}: one row carries "
                f"{row['largest_weight']:.1%} of the weight, and {row['rows']:,} rows count as "
                f"{row['effective_rows']:,.0f}. The estimate and its interval may be unreliable."
            )
        if t in needed and (lacking := int((probabilities[:, t] < _NO_OVERLAP).sum())):
            yield (
                f"Poor overlap: {lacking:,} row(s) have a probability below {_NO_OVERLAP} of level "
                f"{row['level']!r}, which would give them extreme weights, so the data say little "
                "about their outcome under it."
            )


Trim: TypeAlias = float | tuple[float, float] | None


def read_trim(trim: Trim, fitted: Fitted, reference: int) -> np.ndarray | None:
    """The least probability of each level that a row may have. A pair bounds the treated one's."""
    if trim is None:
        return None
    try:
        ends = np.array(trim, float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    levels = len(fitted.design.levels)
    slack = fitted.rounding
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
    share = parameters / (len(floors) - 1) / design.independent_units[0]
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

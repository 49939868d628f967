"""How far weighting can be trusted: overlap, effective sample size and covariate balance."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxdpro.data.design import Design
from jaxdpro.data.factors import with_base_levels

Arms = tuple[np.ndarray, np.ndarray]  # the weights of each contrast's level, and of its reference

# A probability below this gives a row the weight of a thousand.
_NO_OVERLAP = 1e-3
# A variance below this share of the column's is rounding error, so it standardises nothing.
_NO_VARIANCE = 1e-14
# A weight is extreme at so many times the mean; or at fewer, if it is this share of the total.
_EXTREME, _HEAVY, _HEAVY_SHARE = 20, 5, 0.1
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
    """`needed` lists the levels that every row must be able to take."""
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

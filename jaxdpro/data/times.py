"""The rows' times, as numbers: from a column of numbers or dates, or from the index."""

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames

# Dates that are closer than this have no gaps, since a weekend or a holiday need be no period.
_LEAST_STEP = pd.Timedelta(days=6)


def dates_in(index: pd.Index) -> pd.Series | None:
    """The index's dates, if it has just one level of them."""
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    dates = [level for level in levels if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)]
    return (
        pd.Series(dates[0], index, name=dates[0].name or "the index") if len(dates) == 1 else None
    )


def _periods_of_dates(dates: pd.Series) -> np.ndarray:
    """Months differ in length, so a gap is rounded to a whole number of the usual step."""
    places, distinct = pd.factorize(dates, sort=True)
    steps = pd.Series(distinct[1:] - distinct[:-1])
    usual = steps.quantile(0.25, "lower")
    if not usual >= _LEAST_STEP:
        return places
    return np.append(0, (steps / usual).round().clip(1).cumsum())[places]


def time_numbers(values: pd.Series) -> np.ndarray:
    """Numbers as they are; dates as periods from 0; and ordered categories as their places."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.cat.ordered:
            return values.cat.codes.to_numpy(float)
        values = values.astype(values.cat.categories.dtype)
    if pd.api.types.is_numeric_dtype(values):
        return frames.numbers(values, "time")
    if pd.api.types.is_timedelta64_dtype(values):
        return 1.0 * _periods_of_dates(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    dates = pd.to_datetime(values, errors="coerce", format="ISO8601", utc=True)
    for place in np.flatnonzero(dates.isna())[:1]:
        raise InputError(
            "`time` must be numbers, or dates such as 2024-12-31, but "
            f"{frames.row_name(values, place)} has {values.iloc[place]!r}. Convert it with "
            "pandas.to_datetime, or make it an ordered categorical."
        )
    return 1.0 * _periods_of_dates(dates)

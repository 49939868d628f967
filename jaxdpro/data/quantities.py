"""Dates as numbers, and single-precision numbers as the decimals that they were typed as."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)
_DATES = ("date", "datetime", "datetime64")
_SPANS = ("timedelta", "timedelta64")
# Powers of ten up to this one are exact in float64.
_EXACT_POWER = 22


def _kind(values: pd.Series) -> str:
    """pandas' word for what a column holds. A categorical's dates are its levels."""
    return pd.api.types.infer_dtype(values)


def is_date(values: pd.Series) -> bool:
    return _kind(values) in _DATES


def is_time(values: pd.Series) -> bool:
    """Whether a column holds dates, durations or times of day."""
    return _kind(values) in (*_DATES, *_SPANS, "time")


def _since_midnight(time: Any) -> Any:
    if not isinstance(time, datetime.time):
        return pd.NaT
    return datetime.datetime.combine(_EPOCH, time, None) - _EPOCH


def days(values: pd.Series) -> pd.Series:
    """Dates as days since 1970-01-01 on their own clock, and durations as days."""
    if is_date(values):
        return (pd.to_datetime(values).dt.tz_localize(None) - _EPOCH) / _DAY
    spans = values.map(_since_midnight) if _kind(values) == "time" else values
    return pd.to_timedelta(spans) / _DAY


def dates(values: pd.Series) -> pd.Series:
    """The inverse of `days`, to the millisecond, which float64 keeps."""
    return _EPOCH + pd.to_timedelta((values * (_DAY / pd.Timedelta("1ms"))).round(), "ms")


def is_single(values: pd.Series) -> bool:
    return pd.api.types.is_float_dtype(values) and values.dtype.itemsize == 4


def as_typed(values: pd.Series) -> pd.Series:
    """In float64, with the float32 nearest to a short decimal taken as that decimal.

    A stored 0.2 is 0.200000003, which would pass `> 0.2`.
    """
    wide = values.to_numpy(float, na_value=np.nan)
    found = wide.copy()
    with np.errstate(all="ignore"):
        whole_digits = np.floor(np.log10(np.abs(wide))) + 1
        for digits in (8, 7, 6):
            scale = 10.0 ** np.clip(digits - whole_digits, 0, _EXACT_POWER)
            short = np.round(wide * scale) / scale
            found = np.where(short.astype(np.float32) == wide, short, found)
    return pd.Series(found, values.index, name=values.name)

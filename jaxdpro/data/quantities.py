"""Dates as numbers, and single-precision numbers as the decimals that they were typed as."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

_EPOCH = np.datetime64("1970-01-01", "s")
_DAY = np.timedelta64(1, "D")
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
    return datetime.datetime.combine(datetime.date.min, time, None) - datetime.datetime.min


def _without_zone(date: Any) -> Any:
    if pd.isna(date):
        return None
    return date.replace(tzinfo=None) if isinstance(date, datetime.datetime) else date


def as_dates(values: pd.Series) -> pd.Series:
    """Python's dates in pandas' own type. Nanoseconds would reach only from 1677 to 2262.

    They keep their time zone if they share one, and are otherwise each on their own clock.
    """
    if values.dtype != object:
        return values
    clock = np.array(list(map(_without_zone, values)), "datetime64[us]")
    dates = pd.Series(clock, values.index, name=values.name)
    zones = {getattr(date, "tzinfo", None) for date in values.dropna()}
    if len(zones) > 1 or zones <= {None}:
        return dates
    return pd.to_datetime(values, utc=True).dt.tz_convert(zones.pop())


def days(values: pd.Series) -> pd.Series:
    """Dates as days since 1970-01-01 on their own clock, and durations as days."""
    if is_date(values):
        spans = as_dates(values).dt.tz_localize(None).to_numpy() - _EPOCH
    else:
        spans = pd.to_timedelta(values.map(_since_midnight) if _kind(values) == "time" else values)
    return pd.Series(np.asarray(spans) / _DAY, values.index, name=values.name)


def dates(values: pd.Series) -> pd.Series:
    """The inverse of `days`, to the millisecond, which float64 keeps."""
    spans = (values.to_numpy(float) * (_DAY / np.timedelta64(1, "ms"))).round().astype("m8[ms]")
    return pd.Series(_EPOCH + spans, values.index, name=values.name)


def as_labels(dates: pd.Series) -> pd.Series:
    """Dates as text. Unlike pandas' own, a date's label does not depend on the other dates."""
    labels = {date: str(date).removesuffix(" 00:00:00") for date in dates.dropna().unique()}
    return dates.astype(object).map(labels).astype(object)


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

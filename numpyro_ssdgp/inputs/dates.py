"""Other libraries' dates as NumPy's, in UTC if they have a time zone, and the way back."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import in_native_order
from numpyro_ssdgp.inputs.units import is_from_astropy

_JULIAN_DAY_OF_1970 = 2_440_587.5
# Nanoseconds reach this many days from 1970.
_NANOSECOND_DAYS = 106_000


def split_zone(t: Any, name: str) -> tuple[np.ndarray, Any]:
    """`t` as an array, and its time zone or None. What holds no dates is only made an array."""
    t = [_out_of_xarray(row) for row in t] if isinstance(t, list | tuple) else _out_of_xarray(t)
    if isinstance(t, pd.Series | pd.Index) and isinstance(t.dtype, pd.DatetimeTZDtype):
        return _from_objects(t, "datetime", name)
    try:
        values = in_native_order(np.asarray(t))
    except ValueError:
        raise ValueError(
            f"`{name}` has rows of different lengths. To pad a short series, repeat its last time "
            "and put NaN in y."
        ) from None
    if values.dtype.kind == "M":
        return values, _column_zone(t, name)
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values.ravel())
        if kind in ("datetime", "datetime64", "date", "timedelta", "period"):
            flat, zone = _from_objects(values.ravel(), kind, name)
            return flat.reshape(values.shape), zone
    return values, None


def in_zone(values: np.ndarray, zone: Any) -> Any:
    """The inverse of `split_zone`: an index, or `Timestamp`s where there is more than one axis."""
    if zone is None:
        return values
    index = pd.DatetimeIndex(values.ravel(), tz="UTC").tz_convert(zone)
    return index if values.ndim == 1 else index.to_numpy(object).reshape(values.shape)


def utc_offsets(dates: np.ndarray, zone: Any) -> np.ndarray:
    """How far the clock of the `zone` is ahead of UTC at the `dates`, which are in UTC."""
    shown = in_zone(dates.ravel(), zone).tz_localize(None).to_numpy()
    return shown.reshape(dates.shape) - dates


def astropy_time(t: Any) -> Any:
    """`t` as one astropy `Time`, if it is one or a list of them, and otherwise None."""
    if is_from_astropy(t, "time", "Time"):
        return t
    is_list = isinstance(t, list | tuple) and len(t) and is_from_astropy(t[0], "time", "Time")
    return type(t[0])(t) if is_list else None


def dates_of_time(time: Any, scale: str | None, name: str) -> tuple[np.ndarray, Any]:
    """An astropy `Time` as dates on the time `scale`, and their zone. None stands for UTC."""
    if np.any(time.mask):
        return np.full(time.shape, np.datetime64("NaT", "s")), None
    try:
        time = getattr(time, scale or "utc")
    except Exception as error:  # Astropy's own errors share no narrower class.
        raise TypeError(
            f"`{name}` is a Time on the scale {time.scale!r}, which cannot be converted to the "
            f"series' {scale or 'utc'!r}. Give it on that scale."
        ) from error
    # The two parts of the Julian date together resolve a nanosecond, which their sum does not.
    large, small = np.asarray(time.jd1) - _JULIAN_DAY_OF_1970, np.asarray(time.jd2)
    days = np.floor(large)
    unit, per_day = ("ns", 864e11) if np.all(np.abs(days) < _NANOSECOND_DAYS) else ("us", 864e8)
    ticks = np.round((large - days + small) * per_day).astype(np.int64)
    dates = days.astype(np.int64).astype("M8[D]") + ticks.astype(f"m8[{unit}]")
    return np.asarray(dates), None if scale else datetime.UTC


def _out_of_xarray(t: Any) -> Any:
    """The index behind a zoned xarray coordinate, which hands NumPy its dates without the zone."""
    is_zoned = hasattr(t, "to_index") and isinstance(getattr(t, "dtype", None), pd.DatetimeTZDtype)
    return t.to_index() if is_zoned else t


def _column_zone(t: Any, name: str) -> Any:
    """The zone in the type of a polars or pyarrow column, which NumPy gets in UTC."""
    if isinstance(t, list | tuple):
        zones = [_column_zone(row, name) for row in t if not isinstance(row, np.generic)]
    else:
        # A column has one type, and a table has a schema of them.
        schema = getattr(t, "schema", None)
        types = schema.values() if isinstance(schema, dict) else getattr(schema, "types", None)
        types = types or [getattr(t, "dtype", None) or getattr(t, "type", None)]
        zones = [getattr(kind, "tz", None) or getattr(kind, "time_zone", None) for kind in types]
    if not _all_zoned([zone is not None for zone in zones], name):
        return None
    return pd.Timestamp(0, tz=zones[0]).tz if len(set(map(str, zones))) == 1 else datetime.UTC


def _from_objects(values: Any, kind: str, name: str) -> tuple[np.ndarray, Any]:
    if kind == "timedelta":
        return pd.TimedeltaIndex(values).to_numpy(), None
    if kind == "period":
        return pd.PeriodIndex(values).to_timestamp().to_numpy(), None
    zoned = isinstance(values, np.ndarray) and _all_zoned(
        [getattr(date, "tzinfo", None) is not None for date in values[~pd.isna(values)]], name
    )
    try:
        index = pd.DatetimeIndex(values)
    except (TypeError, ValueError):
        if not zoned:
            raise
        # The offsets differ, as across daylight saving, and so name no one zone.
        index = pd.to_datetime(values, utc=True)
    return (index if index.tz is None else index.tz_convert(None)).to_numpy(), index.tz


def _all_zoned(zoned: list[bool], name: str) -> bool:
    if any(zoned) and not all(zoned):
        raise TypeError(f"`{name}` holds dates with and without a time zone. Give each one a zone.")
    return any(zoned)

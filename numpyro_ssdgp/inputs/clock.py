"""Users' times, numeric or calendar, as float64 offsets from an origin."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import drop_column_axis, read_numbers

# Warn when the spacing of representable times exceeds this share of the typical step.
_COARSE_SPACING = 0.1
_COARSE_UNITS = ("D", "h", "m", "s", "ms", "us")
_ATTOSECONDS = {"ms": 10**15, "us": 10**12, "ns": 10**9, "ps": 10**6, "fs": 10**3, "as": 1}


@dataclass(frozen=True)
class Clock:
    """The origin and kind of a series' times, so that further times are read the same way.

    Dates and durations are measured in days. Integers and dates lose their origin in exact
    arithmetic before they become floats.
    """

    origin: Any
    time_zone: Any = None

    @classmethod
    def of(cls, t: Any, name: str = "t") -> "Clock":
        """The clock of the concrete times `t`."""
        values, time_zone = _plain_times(t, name)
        if values.dtype.kind == "m":
            return cls(np.timedelta64(0, "s"))
        return cls(0.0 if values.dtype.kind == "f" else values.min(), time_zone)

    @property
    def is_calendar(self) -> bool:
        """Whether the times are dates or durations."""
        return isinstance(self.origin, np.datetime64 | np.timedelta64)

    @property
    def is_dates(self) -> bool:
        """Whether the times are dates."""
        return isinstance(self.origin, np.datetime64)

    @property
    def start(self) -> float:
        """The number to add to an offset to get the time that a user's function receives."""
        return 0.0 if self.is_calendar else float(self.origin)

    def offsets(self, t: Any, name: str = "t") -> np.ndarray:
        """Time since the origin, as float64 of shape (..., T)."""
        values, time_zone = _plain_times(t, name)
        expected = _describe(np.asarray(self.origin), self.time_zone)
        if _describe(values, time_zone) != expected:
            raise TypeError(
                f"`{name}` holds {_describe(values, time_zone)}, but the series' times are "
                f"{expected}. Convert `{name}` to match."
            )
        if self.is_calendar:
            seconds, rest = np.subtract(_split_seconds(values).T, _split_seconds(self.origin)).T
            return (seconds + rest / 1e18) / 86_400
        if values.dtype.kind == "f":
            _warn_if_coarse(values, name)
            return values.astype(np.float64) - self.start
        return (values - self.origin).astype(np.float64)

    def times(self, offsets: np.ndarray) -> np.ndarray:
        """The inverse of `offsets`, near enough to draw; dates come back in UTC."""
        if not self.is_calendar:
            return self.start + offsets
        # Nanoseconds reach only 292 years, from 1970 and from each other.
        is_fine = not self.is_dates or np.datetime_data(self.origin.dtype)[0] not in _COARSE_UNITS
        unit = "ns" if is_fine and np.abs(offsets).max() < 1 else "us"
        origin = self.origin.astype(f"{self.origin.dtype.kind}8[{unit}]")
        ticks = offsets * (np.timedelta64(1, "D") / np.timedelta64(1, unit))  # type: ignore[call-overload]
        return origin + ticks.round().astype(f"timedelta64[{unit}]")

    def labels(self, t: Any, name: str = "t") -> Any:
        """The times `t` as they should be shown: an array, or an index in this time zone."""
        values, _ = _plain_times(t, name)
        if self.time_zone is None:
            return values
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(self.time_zone)


def _split_seconds(values: Any) -> np.ndarray:
    """Dates or durations as whole seconds and attoseconds, (2, ...), which cannot overflow."""
    unit, multiple = np.datetime_data(values.dtype)
    if unit not in _ATTOSECONDS:
        values, unit, multiple = values.astype(f"{values.dtype.kind}8[s]"), "s", 1
    tick = _ATTOSECONDS.get(unit, 10**18)
    seconds, rest = np.divmod(values.astype(np.int64) * multiple, 10**18 // tick)
    return np.stack([seconds, rest * tick])


def _describe(values: np.ndarray, time_zone: Any) -> str:
    if values.dtype.kind == "M":
        return f"dates {'without' if time_zone is None else 'with'} a time zone"
    return "durations" if values.dtype.kind == "m" else "numbers"


def _plain_times(t: Any, name: str) -> tuple[np.ndarray, Any]:
    """`t` as a checked NumPy array of floats, int64, UTC dates or durations, and its time zone."""
    if np.ma.is_masked(t):
        raise ValueError(f"`{name}` has masked entries. Drop those points; only y may be missing.")
    if isinstance(getattr(t, "dtype", None), pd.DatetimeTZDtype) and np.ndim(t) == 1:
        values, time_zone = _calendar_times(t, "datetime")
    else:
        values, time_zone = np.atleast_1d(np.asarray(t)), None
        values = drop_column_axis(values, len(values))
    if values.size == 0:
        raise ValueError(f"`{name}` is empty. Give at least one time.")
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values.ravel())
        if kind in ("datetime", "datetime64", "date", "timedelta", "period"):
            flat, time_zone = _calendar_times(values.ravel(), kind)
            values = flat.reshape(values.shape)
        elif kind == "string":
            values = values.astype(str)
        elif kind == "integer" and not pd.isna(values).any() and np.abs(values).max() < 2**63:
            values = values.astype(np.int64)
    if values.dtype.kind in "US":
        raise TypeError(f"`{name}` holds text. Parse it first, for dates with `pd.to_datetime`.")
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        raise TypeError(
            f"`{name}` counts months or years, whose lengths vary. Give dates, or plain numbers."
        )
    if values.dtype.kind in "iu":
        values = values.astype(np.int64)
    elif values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M", "W"):
        values = values.astype("datetime64[D]")
    elif values.dtype.kind not in "fMm":
        values = read_numbers(values, name)
    if not np.isfinite(values).all():
        raise ValueError(
            f"`{name}` contains NaN, NaT or infinity. Drop those points; only y may be missing. "
            "To pad a short series, repeat its last time and put NaN in y."
        )
    return values, time_zone


def _calendar_times(values: Any, kind: str) -> tuple[np.ndarray, Any]:
    if kind == "timedelta":
        return pd.TimedeltaIndex(values).to_numpy(), None
    index = pd.PeriodIndex(values).to_timestamp() if kind == "period" else pd.DatetimeIndex(values)
    return (index if index.tz is None else index.tz_convert(None)).to_numpy(), index.tz


def coarse_spacing(times: np.ndarray, dtype: Any) -> float | None:
    """The spacing of `dtype` at `times` (..., T), if that is too wide for their steps."""
    if times.shape[-1] < 2:
        return None
    spacing = float(np.spacing(np.abs(times).max().astype(dtype)))
    steps = np.diff(np.sort(times), axis=-1)
    typical_step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    return spacing if spacing > _COARSE_SPACING * typical_step else None


def _warn_if_coarse(values: np.ndarray, name: str) -> None:
    if values.dtype != np.float64 and (spacing := coarse_spacing(values, values.dtype)):
        warnings.warn(
            f"`{name}` arrived as {values.dtype}, which at this size resolves only steps of "
            f"{spacing:g}, so its steps are already rounded. Pass the original times as a NumPy "
            "float64 array, or subtract the first time before converting.",
            stacklevel=2,
        )

"""Users' times, numeric or calendar, as float64 offsets from an origin."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import Array, drop_column_axis, read_numbers
from numpyro_ssdgp.inputs.dates import astropy_time, dates_of_time, in_zone, split_zone, utc_offsets
from numpyro_ssdgp.inputs.units import (
    DAY,
    TIME,
    Measured,
    Units,
    read_measured,
    reject_uneven_durations,
)

# Warn when the spacing of representable times exceeds this share of the typical step.
_COARSE_SPACING = 0.1
_COARSE_UNITS = ("D", "h", "m", "s", "ms", "us")
_ATTOSECONDS = {"ms": 10**15, "us": 10**12, "ns": 10**9, "ps": 10**6, "fs": 10**3, "as": 1}


@dataclass(frozen=True)
class Clock:
    """The origin and kind of a series' times, so that further times are read the same way.

    Dates and durations are measured in days, and an astropy quantity in its own unit. Integers and
    dates lose their origin in exact arithmetic before they become floats.

    Attributes:
        origin: The time at offset 0.
        time_zone: That of dates, or None.
        unit: That of an offset, or None for plain numbers.
        time_scale: That of an astropy `Time`, such as "tdb". One in UTC has that zone instead.
    """

    origin: Any
    time_zone: Any = None
    unit: Any = None
    time_scale: str | None = None

    @classmethod
    def of(cls, t: Any, name: str = "t") -> "Clock":
        """The clock of the concrete times `t`."""
        time = astropy_time(t)
        scale = None if time is None or time.scale == "utc" else time.scale
        values, time_zone, unit = _plain_times(t, name, scale)
        if values.dtype.kind == "m":
            return cls(np.timedelta64(0, "s"), unit=DAY)
        if values.dtype.kind == "M":
            return cls(values.min(), time_zone, DAY, scale)
        return cls(0.0 if values.dtype.kind == "f" else values.min(), unit=unit)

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
        values = self._read(t, name)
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

    def utc_offsets(self, offsets: np.ndarray) -> np.ndarray | None:
        """The days by which the local clock is ahead of UTC at `offsets`, if that can change."""
        if self.time_zone is None or self.time_zone.utcoffset(None) is not None:
            return None
        # Rounding must not carry a time back across a change, which comes at a whole second.
        origin = self.origin.astype("M8[us]")
        dates = origin + (offsets * 864e8 + 100).astype("m8[us]")
        return utc_offsets(dates, self.time_zone) / np.timedelta64(1, "D")

    def labels(self, t: Any, name: str = "t") -> Any:
        """A copy of the times `t` as they should be shown: in this unit, or this time zone."""
        return in_zone(self._read(t, name).copy(), self.time_zone)

    def _read(self, t: Any, name: str) -> np.ndarray:
        """`t` as times of this clock's own kind."""
        values, time_zone, unit = _plain_times(t, name, self.time_scale)
        if unit is not None and not self.is_dates:
            values = Units(self.unit).convert(Measured(values, unit, name), TIME, name)
            return self.times(values) if self.is_calendar else values
        if values.dtype.kind == "m" and self.unit is not None and not self.is_calendar:
            return Units(self.unit).convert(values, TIME, name)
        found = _describe(values, time_zone) if unit is None else f"a quantity in '{unit}'"
        if found != (expected := _describe(np.asarray(self.origin), self.time_zone)):
            raise TypeError(
                f"`{name}` holds {found}, but the series' times are {expected}. Convert `{name}` "
                "to match."
            )
        return values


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


def _plain_times(t: Any, name: str, time_scale: str | None) -> tuple[np.ndarray, Any, Any]:
    """`t` as checked floats, int64, UTC dates or durations; its time zone; and its unit."""
    if np.ma.is_masked(t):
        raise ValueError(f"`{name}` has masked entries. Drop those points; only y may be missing.")
    time_zone = unit = None
    if (time := astropy_time(t)) is not None:
        values, time_zone = dates_of_time(time, time_scale, name)
    elif (quantity := read_measured(t, name, durations=False)) is not None:
        values, unit = quantity.values, quantity.unit
    else:
        values, time_zone = split_zone(t, name)
    values = np.atleast_1d(values)
    values = drop_column_axis(values, len(values))
    if values.size == 0:
        raise ValueError(f"`{name}` is empty. Give at least one time.")
    if isinstance(t, jax.Array) and np.any(looks_wrapped(values)):
        warnings.warn(
            f"`{name}` arrived as JAX's {values.dtype} and jumps across that type's range, which "
            "suggests that larger integers overflowed and wrapped around. Pass the original NumPy "
            "array.",
            stacklevel=2,
        )
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values.ravel())
        if kind == "string":
            values = values.astype(str)
        elif kind == "integer" and not pd.isna(values).any() and np.abs(values).max() < 2**63:
            values = values.astype(np.int64)
    if values.dtype.kind in "US":
        raise TypeError(
            f"`{name}` holds text. Convert it to numbers, or to dates with `pd.to_datetime`."
        )
    if values.dtype.kind == "m":
        reject_uneven_durations(values, name)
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
    return values, time_zone, unit


def looks_wrapped(times: Array) -> Array:
    """Whether `times` (..., T) seem to be larger integers that JAX cut to 32 bits, (..., 1).

    Those step backwards somewhere, and spread over more than half of the type's range.
    """
    if times.dtype.kind not in "iu" or times.dtype.itemsize != 4 or jax.enable_x64.value:
        return np.zeros((*times.shape[:-1], 1), bool)
    backwards = (times[..., 1:] < times[..., :-1]).any(-1, keepdims=True)
    return backwards & (integer_span(times) >= np.uint32(2**31))


def integer_span(times: Array) -> Array:
    """The span (..., 1) of 32-bit integers, unsigned so that it cannot overflow."""
    first, last = times.min(-1, keepdims=True), times.max(-1, keepdims=True)
    return last.astype("uint32") - first.astype("uint32")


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

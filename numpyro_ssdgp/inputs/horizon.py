"""The times that follow a series, at its own pace."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import read_count, read_scale
from numpyro_ssdgp.inputs.calendar_choice import Chosen, choose_calendar
from numpyro_ssdgp.inputs.calendars import (
    DAY,
    DAYS_PER_MONTH,
    LAST_DAY,
    SECOND,
    Calendar,
    day_of,
    from_wall_clock,
    month_and_day,
    on_wall_clock,
)
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.dates import in_zone, split_zone
from numpyro_ssdgp.inputs.units import TIME, Units

# As pandas names the paces, or in words.
_MONTHS_IN = {r"C?B?M[SE]?|months?": 1, r"B?Q[SE]?|quarters?": 3, r"B?Y[SE]?|years?": 12}
_DAYS_IN = {r"[Dd]|days?": 1, r"[Ww]|weeks?": 7}
# February is still one step of a monthly series.
_SHORTEST_STEP = 0.9
# So many times count as rounded if each lies within this share of a step from an even grid.
_LEAST_ROUNDED, _ROUNDING = 6, 0.1
# Python's dates and time zones end with the year 9999.
_END_OF_DATES = int(np.datetime64("9999-12-01", "us").astype(np.int64))


def typical_step(offsets: np.ndarray) -> float:
    """The median step between distinct times, over a whole batch."""
    steps = np.diff(np.sort(offsets))
    if not steps.any():
        raise ValueError(
            "`horizon` continues the spacing of the data, so it needs two distinct times. Give "
            "the new times as `t_new` instead."
        )
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def _unrounded(step: float, offsets: np.ndarray) -> float:
    """The step of even times that were rounded, as 2010.08 and 2010.17 are, or else `step`."""
    if offsets.ndim > 1 or len(times := np.unique(offsets)) < _LEAST_ROUNDED:
        return step
    counts = np.append(0, np.cumsum(np.maximum(np.round(np.diff(times) / step), 1)))
    slope, first = np.polyfit(counts, times, 1)
    is_even = np.abs(first + slope * counts - times).max() < _ROUNDING * slope
    return float(slope) if is_even and abs(slope / step - 1) > 1e-6 else step


def times_ahead(clock: Clock, labels: Any, horizon: Any) -> Any:
    """The times (..., N) up to `horizon` after the last. Dates continue their calendar."""
    offsets = clock.offsets(labels)
    step, (values, zone) = typical_step(offsets), split_zone(labels, "t")
    if _has_calendar(clock, step):
        return in_zone(_dates_ahead(clock, values, step, horizon), zone)
    is_fractional = values.dtype.kind == "f"
    ahead = _even_steps(clock, _unrounded(step, offsets) if is_fractional else step, horizon)
    if clock.is_calendar:
        return in_zone(clock.times(offsets.max(-1, keepdims=True) + ahead), zone)
    return values.max(-1, keepdims=True) + ahead.astype(int if values.dtype.kind == "i" else float)


def forecast_offsets(clock: Clock, offsets: np.ndarray, horizon: Any) -> Callable[[float], Any]:
    """A function from any offset to those of a forecast from there, at the pace of `offsets`.

    The calendar of a batch is that of its longest series.
    """
    step = typical_step(offsets)
    if not _has_calendar(clock, step):
        ahead = _even_steps(clock, step, horizon)
        return lambda origin: origin + ahead
    longest = max(map(np.unique, offsets.reshape(-1, offsets.shape[-1])), key=len)
    calendar = _choose(clock, _microseconds(clock.times(longest)), step).calendar

    def forecast(origin: float) -> np.ndarray:
        last = int(_microseconds(clock.times(np.array(origin))))
        return origin + (_on_calendar(clock, calendar, last, horizon) - last) / DAY

    return forecast


def _has_calendar(clock: Clock, step: float) -> bool:
    return clock.is_dates and round(step * DAY) >= SECOND


def _even_steps(clock: Clock, step: float, horizon: Any) -> np.ndarray:
    """The multiples of `step` up to `horizon`."""
    if not _is_count(horizon):
        length = _length(clock, horizon)
        _reject_short(clock, length, step)
        horizon = round(length / step)
    return step * np.arange(1, _within_limit(horizon) + 1)


def _dates_ahead(clock: Clock, dates: np.ndarray, step: float, horizon: Any) -> np.ndarray:
    """Each series' own continuation, all as long as the longest."""
    rows = _microseconds(dates).reshape(-1, dates.shape[-1])
    series = [(_choose(clock, row, step), int(row.max())) for row in rows]
    count = max(len(_on_calendar(clock, x.calendar, last, horizon)) for x, last in series)
    found, is_clear = [], True
    for (calendar, rivals, is_kept), last in series:
        found.append(own := calendar.following(last, count))
        is_clear &= is_kept and all(np.array_equal(x.following(last, count), own) for x in rivals)
    if not is_clear:
        warnings.warn(
            "The observed dates follow no clear calendar, so the dates that `horizon` has chosen "
            "are a guess. Give the dates that you want as `t_new`.",
            stacklevel=5,
        )
    return _in_unit_of(dates, np.reshape(found, (*dates.shape[:-1], count)))


def _in_unit_of(dates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Microseconds in the unit of `dates` if it holds them, with the last date's nanoseconds."""
    unit, ahead = np.promote_types(dates.dtype, "M8[s]"), times.astype("M8[us]")
    ticks = np.timedelta64(1, "us") / np.ones((), unit.str.replace("M", "m", 1))
    if np.abs(times).max() * ticks >= 2**63 or np.any(ahead.astype(unit) != ahead):
        return ahead
    last = dates.max(-1, keepdims=True)
    rest = last - _microseconds(last).astype(ahead.dtype)
    return ahead + rest if rest.any() else ahead.astype(unit)


def _microseconds(dates: np.ndarray) -> np.ndarray:
    """The nearest whole ones since 1970."""
    below = dates.astype("M8[us]")
    return below.astype(np.int64) + (dates - below >= np.timedelta64(500, "ns"))


def _choose(clock: Clock, times: np.ndarray, step: float) -> Chosen:
    """A series with a single date takes the `step` of its batch."""
    if len(times := np.unique(times)) < 2:
        return Chosen(Calendar(round(step * DAY)))
    return choose_calendar(times, clock.time_zone)


def _on_calendar(clock: Clock, calendar: Calendar, last: int, horizon: Any) -> np.ndarray:
    """The slots up to `horizon` after `last`. A length ends at the slot that is nearest to it."""
    steps = calendar.steps
    if _is_count(horizon):
        _reject_late(last + _within_limit(horizon) * steps.mean())
        return calendar.following(last, int(horizon))
    length, first = _length(clock, horizon, last), calendar.following(last, 1)[0]
    _reject_short(clock, length, min(np.median(steps), first - last) / DAY)
    _reject_late(last + length * DAY)
    end = last + round(length * DAY) + steps.min() // 2
    count = max(round(length * DAY / steps.mean()), 1)
    while (found := calendar.following(last, _within_limit(count) + 1))[-1] < end:
        count = max(min(2 * count, limits.HORIZON), count + 1)
    return found[found < max(end, first + 1)]


def _is_count(horizon: Any) -> bool:
    return isinstance(horizon, int | np.integer) and not isinstance(horizon, np.timedelta64)


def _length(clock: Clock, horizon: Any, last: int | None = None) -> float:
    """In the units of the offsets. Months and days are the calendar's, from a `last` date."""
    if clock.is_calendar:
        try:
            horizon = _duration(horizon, last, clock.time_zone)
        except (ValueError, OverflowError, NotImplementedError):
            raise ValueError(
                f"`horizon` is {horizon!r}. Give a count of steps, or a length that ends before "
                'the year 10000, as "36h", "28D" or "6 months".'
            ) from None
    return float(read_scale(Units(clock.unit).convert(horizon, TIME, "horizon"), "horizon"))


def _duration(horizon: Any, last: int | None, zone: Any) -> Any:
    """Text and pandas' offsets as days or as a duration. Anything else stays as it is."""
    months, days = (_count_of(units, horizon) for units in (_MONTHS_IN, _DAYS_IN))
    is_offset = isinstance(horizon, pd.offsets.BaseOffset)
    if not (months or days) and (not is_offset or isinstance(horizon, pd.offsets.Tick)):
        return pd.Timedelta(horizon) if is_offset or isinstance(horizon, str) else horizon
    if last is None and (months or days):
        return months * DAYS_PER_MONTH + days
    if last is None:  # With no date to start from, an offset has its mean length.
        start = pd.Timestamp("2000-01-01").as_unit("s")
        repeats = 240 if _days_after(start, horizon) < 1000 else 1
        return _days_after(start, repeats * horizon) / repeats
    now = int(on_wall_clock(last, zone))
    if months:  # The end of one month leads to the end of another.
        month, day = month_and_day(today := now // DAY)
        day = np.where(today == day_of(month, LAST_DAY), LAST_DAY, day)
        days = int(day_of(month + months, day) - today)
    length = days * DAY or round(DAY * _days_after(pd.Timestamp(np.datetime64(now, "us")), horizon))
    _reject_late(now + length)
    return (from_wall_clock(now + length, zone)[1] - last) / DAY


def _count_of(units: dict[str, int], horizon: Any) -> int:
    """How many months or days a `horizon` names by one of these `units`, or 0."""
    if isinstance(horizon, np.timedelta64) and np.datetime_data(horizon.dtype)[0] in ("Y", "M"):
        horizon = str(horizon)
    if isinstance(horizon, pd.offsets.BaseOffset) and type(horizon) is not pd.DateOffset:
        horizon = f"{horizon.n}{horizon.rule_code.split('-')[0]}"
    for names, size in units.items():
        if isinstance(horizon, str) and (found := re.fullmatch(rf"(\d+) ?(?:{names})", horizon)):
            return int(found[1]) * size
    return 0


def _days_after(start: pd.Timestamp, offset: Any) -> float:
    return ((start + offset).to_numpy() - start.to_numpy()) / np.timedelta64(1, "D")


def _reject_short(clock: Clock, length: float, step: float) -> None:
    if length < _SHORTEST_STEP * step:
        unit = " days" * clock.is_calendar
        raise ValueError(
            f"`horizon` is a length of {length:g}{unit}, but the times lie {step:g}{unit} apart. "
            "Give a whole number to count steps, or give the new times as `t_new`."
        )


def _reject_late(end: float) -> None:
    if end > _END_OF_DATES:
        raise ValueError("`horizon` reaches past the year 9999. Shorten it, or give `t_new`.")


def _within_limit(count: Any) -> int:
    count = read_count(count, "horizon")
    limits.check("The number of steps in `horizon`", count, limits.HORIZON, "Give `t_new`.")
    return count

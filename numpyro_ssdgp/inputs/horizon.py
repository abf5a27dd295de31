"""The times that follow a series, at its own pace."""

import re
from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import read_count, read_scale
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.dates import in_zone, split_zone
from numpyro_ssdgp.inputs.units import TIME, Units

_DAYS_PER_MONTH = 365.2425 / 12
# As pandas names the paces, or in words.
_MONTHS_IN = {r"M[SE]?|months?": 1, r"Q[SE]?|quarters?": 3, r"Y[SE]?|years?": 12}
# February is still one step of a monthly series.
_SHORTEST_STEP = 0.9


def typical_step(offsets: np.ndarray) -> float:
    """The median step between distinct times, over a whole batch."""
    steps = np.diff(np.sort(offsets))
    if not steps.any():
        raise ValueError("`horizon` needs two distinct times to take its steps from. Give `t_new`.")
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def read_horizon(clock: Clock, step: float, horizon: Any) -> int | float:
    """A count of steps as an int, or a length in the units of the offsets as a float."""
    if isinstance(horizon, int | np.integer) and not isinstance(horizon, np.timedelta64):
        return _within_limit(read_count(horizon, "horizon"))
    given = _duration(horizon) if clock.is_calendar else horizon
    length = float(read_scale(Units(clock.unit).convert(given, TIME, "horizon"), "horizon"))
    if length < _SHORTEST_STEP * step:
        unit = " days" * clock.is_calendar
        raise ValueError(
            f"`horizon` is a length of {length:g}{unit}, but the times lie {step:g}{unit} apart. "
            "Count steps by a whole number, or give `t_new`."
        )
    _within_limit(round(length / step))
    return length


def _within_limit(count: int) -> int:
    limits.check("The number of steps in `horizon`", count, limits.HORIZON, "Give `t_new`.")
    return count


def _duration(horizon: Any) -> Any:
    """Text and pandas' offsets as durations, in which a month has its mean length."""
    if isinstance(horizon, pd.offsets.BaseOffset):
        start = pd.Timestamp("2000-01-01").as_unit("s")
        return (start + 240 * horizon - start).as_unit("us") / 240
    if not isinstance(horizon, str):
        return horizon
    for names, months in _MONTHS_IN.items():
        if found := re.fullmatch(rf"(\d+) ?(?:{names})", horizon):
            return int(found[1]) * months * _DAYS_PER_MONTH
    try:
        return pd.Timedelta(horizon)
    except ValueError:
        raise ValueError(
            f'`horizon` is {horizon!r}. Give a count of steps, or a length as "36h", "28D" or '
            '"6 months".'
        ) from None


def times_ahead(clock: Clock, labels: Any, horizon: Any) -> Any:
    """The times (..., N) up to `horizon` after the last. Months and working days stay such."""
    offsets = clock.offsets(labels)
    step, (values, zone) = typical_step(offsets), split_zone(labels, "t")
    reach = read_horizon(clock, step, horizon)
    count = reach if isinstance(reach, int) else round(reach / step)
    if clock.is_dates and values.ndim == 1:
        dates = pd.DatetimeIndex(labels).unique().sort_values()
        if pace := _calendar_pace(dates, step):
            if isinstance(reach, int):
                future = pd.date_range(dates[-1], periods=count + 1, freq=pace)[1:]
            else:
                end = dates[-1] + pd.Timedelta(days=reach + step / 2)
                future = pd.date_range(dates[-1], end, freq=pace)[1:].as_unit(dates.unit)
                future = future if len(future) else pd.DatetimeIndex([dates[-1] + pace])
            return future if zone is not None else future.to_numpy()
    ahead = np.arange(1, count + 1)
    if clock.is_calendar:
        return in_zone(clock.times(offsets.max(-1, keepdims=True) + step * ahead), zone)
    last = values.max(-1, keepdims=True)
    return last + (step * ahead).astype(int if values.dtype.kind == "i" else float)


def _calendar_pace(dates: pd.DatetimeIndex, step: float) -> Any:
    if len(dates) > 2 and (pace := pd.DatetimeIndex(dates, freq="infer").freq):
        return pace
    months = round(step / _DAYS_PER_MONTH)
    if months and dates.is_month_end.all():
        return pd.offsets.MonthEnd(months)
    if months and (dates.day == dates.day[0]).all():
        return pd.DateOffset(months=months)
    on_weekdays = step == 1 and len(dates) > 20 and (dates.day_of_week < 5).all()
    return pd.offsets.BDay() if on_weekdays else None

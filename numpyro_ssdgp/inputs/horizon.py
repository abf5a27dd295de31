"""The times that follow a series, at its own pace."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import read_count, read_scale
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.dates import in_zone, split_zone
from numpyro_ssdgp.inputs.units import TIME, Units

_DAYS_PER_MONTH = 365.2425 / 12


def typical_step(offsets: np.ndarray) -> float:
    """The median step between distinct times, over a whole batch."""
    steps = np.diff(np.sort(offsets))
    if not steps.any():
        raise ValueError("`horizon` needs two distinct times to take its steps from. Give `t_new`.")
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def count_steps(clock: Clock, offsets: np.ndarray, horizon: Any) -> int:
    """A `horizon` in typical steps. A whole number counts them; anything else is a length."""
    if isinstance(horizon, int | np.integer) and not isinstance(horizon, np.timedelta64):
        count = read_count(horizon, "horizon")
    else:
        if isinstance(horizon, str) and clock.is_calendar:
            horizon = pd.Timedelta(horizon)
        length = read_scale(Units(clock.unit).convert(horizon, TIME, "horizon"), "horizon")
        count = max(round(float(length) / typical_step(offsets)), 1)
    limits.check("The number of steps in `horizon`", count, limits.HORIZON, "Give `t_new`.")
    return count


def times_ahead(clock: Clock, labels: Any, horizon: Any) -> Any:
    """The times (..., N) up to `horizon` after the last. Months and working days stay such."""
    offsets = clock.offsets(labels)
    ahead = np.arange(1, count_steps(clock, offsets, horizon) + 1)
    step, (values, zone) = typical_step(offsets), split_zone(labels, "t")
    if clock.is_dates and values.ndim == 1:
        dates = pd.DatetimeIndex(labels).unique().sort_values()
        if pace := _calendar_pace(dates, step):
            future = pd.date_range(dates[-1], periods=len(ahead) + 1, freq=pace)[1:]
            return future if zone is not None else future.to_numpy()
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
    return "B" if step == 1 and len(dates) > 20 and (dates.day_of_week < 5).all() else None

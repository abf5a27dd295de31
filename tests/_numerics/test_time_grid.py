import datetime

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from numpyro_ssdgp._numerics.clock import Clock
from numpyro_ssdgp._numerics.time_grid import TimeGrid

DAYS = np.array([0, 3, 1, 7])
DATES = np.datetime64("2024-03-28") + DAYS
ZONED = pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Europe/Helsinki")


@pytest.mark.parametrize(
    "t",
    [
        DAYS.tolist(),
        DAYS.astype(np.uint8),
        DAYS[:, None] + 0.0,
        DAYS + 1_700_000_000_000_000_000,
        DATES,
        DATES.astype("datetime64[ns]"),
        DATES.tolist(),
        DAYS.astype("timedelta64[D]"),
        [datetime.timedelta(days=int(day)) for day in DAYS],
        ZONED,
        list(ZONED),
        pd.Series(ZONED),
        pd.PeriodIndex(DATES, freq="D"),
        pd.Series(DAYS, dtype="Int64"),
        xr.DataArray(DATES),
    ],
)
def test_any_spelling_of_the_times(t):
    grid = TimeGrid.of(t)
    np.testing.assert_array_equal(grid.steps, [0, 1, 2, 4])
    np.testing.assert_array_equal(grid.sort(DAYS), np.sort(DAYS))
    np.testing.assert_array_equal(grid.unsort(np.sort(DAYS)), DAYS)


def test_traced_and_batched_times():
    t = np.stack([DAYS, -DAYS]) + 0.0
    for grid in (TimeGrid.of(t), jax.jit(TimeGrid.of)(t)):
        np.testing.assert_array_equal(grid.steps, [[0, 1, 2, 4], [0, 4, 2, 1]])
        np.testing.assert_array_equal(grid.sort(t[..., None], -2)[..., 0], np.sort(t))


def test_months_have_their_own_lengths():
    months = np.arange("2024-01", "2024-04", dtype="datetime64[M]")
    np.testing.assert_array_equal(TimeGrid.of(months).steps, [0, 31, 29])


def test_coarse_float32_times_are_reported():
    with pytest.warns(UserWarning, match="float32.*float64"):
        TimeGrid.of((1.7e9 + np.arange(1000)).astype(np.float32))


@pytest.mark.filterwarnings("error")
def test_fine_float32_times_are_not():
    assert TimeGrid.of(np.linspace(0, 1, 1000, dtype=np.float32)).size == 1000


def test_a_clock_reads_further_times_of_its_own_kind():
    clock = Clock.of(ZONED)
    np.testing.assert_array_equal(clock.offsets(ZONED.tz_convert("Asia/Tokyo")), DAYS)
    np.testing.assert_array_equal(clock.times(DAYS + 0.0), DATES)
    for other in (DAYS, DATES):
        with pytest.raises(TypeError, match=r"`t_new` holds.*with a time zone"):
            clock.offsets(other, "t_new")


@pytest.mark.parametrize(
    "t",
    [
        [0, np.nan],
        [0, None],
        np.array(["2024", "NaT"], "M8[D]"),
        ["2024-01-01"],
        np.ma.masked_all(2),
    ],
)
def test_unusable_times_are_refused(t):
    with pytest.raises((TypeError, ValueError), match="`t`"):
        TimeGrid.of(t)

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.time_grid import TimeGrid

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


@pytest.mark.parametrize("unit", ["D", "h", "s", "us", "ns"])
def test_dates_that_span_more_nanoseconds_than_an_integer_holds(unit):
    days = np.array(["1700-01-01", "2020-01-01"], "M8[D]")
    dates, length = days.astype(f"M8[{unit}]"), np.diff(days).astype(int)[0]
    np.testing.assert_array_equal(TimeGrid.of(dates).steps, [0, length])
    clock = Clock.of(dates)
    np.testing.assert_array_equal(clock.times(np.array([0.0, length])), days)
    far = datetime.date(2700, 1, 1)
    assert clock.offsets(np.array([far], "M8[D]")) == (far - datetime.date(1700, 1, 1)).days


@pytest.mark.parametrize(("unit", "seconds"), [("15m", 900), ("10ms", 0.01), ("as", 1e-18)])
@pytest.mark.parametrize("kind", "Mm")
def test_any_unit_is_measured_in_days(kind, unit, seconds):
    steps = TimeGrid.of(DAYS.astype(f"{kind}8[{unit}]")).steps
    np.testing.assert_allclose(steps * 86_400 / seconds, [0, 1, 2, 4])


def test_durations_of_uneven_length_are_refused():
    with pytest.raises(TypeError, match="`t` counts months"):
        TimeGrid.of(DAYS.astype("m8[M]"))


def test_large_integers_in_an_object_array_stay_exact():
    np.testing.assert_array_equal(TimeGrid.of((DAYS + 10**18).astype(object)).steps, [0, 1, 2, 4])


@pytest.mark.parametrize(
    ("t", "usable"),
    [
        ([0, 1, 1, 1], True),
        ([2020, 2020, 2020, 2020], True),
        ([1.7e9, 1.7e9 + 86_400, 1.7e9 + 86_400, 1.7e9 + 86_400], True),
        (1.6e7 + np.arange(4), True),
        (2450000.1 + np.arange(4) / 24, False),
        (1.7e9 + np.arange(4), False),
    ],
)
def test_traced_float32_times_are_marked_series_by_series_if_rounding_merged_them(t, usable):
    steps = jax.jit(TimeGrid.of)(np.array([t, DAYS], "float32")).steps
    np.testing.assert_array_equal(np.isfinite(steps), [[usable] * 4, [True] * 4])


@pytest.mark.parametrize("start", [2**31 - 2, 2**32 - 2, 1_700_000_000_000, 401 * 2**31 - 2])
def test_integers_that_jit_wraps_keep_their_steps_over_a_short_span(start, float32):
    grid = jax.jit(TimeGrid.of)(start + DAYS)
    np.testing.assert_array_equal(grid.steps, [0, 1, 2, 4])
    np.testing.assert_array_equal(grid.sort(DAYS), np.sort(DAYS))


@pytest.mark.parametrize("step", [10**9, 60 * 10**9, 86_400 * 10**9, 86_400_000, 3_600 * 10**6])
def test_integers_that_jit_scrambles_are_marked_series_by_series(step, float32):
    t = np.stack([1_700_000_000_000_000_000 + step * np.arange(60), np.arange(60)])
    steps = jax.jit(TimeGrid.of)(t).steps
    assert np.isnan(steps[0]).all()
    np.testing.assert_array_equal(steps[1, 1:], 1)
    with pytest.warns(UserWarning, match="`t` arrived as JAX's int32.*wrapped"):
        TimeGrid.of(jax.numpy.asarray(t[0]))


def test_traced_dates_are_refused():
    def traced(t):
        return TimeGrid.of(t).steps

    with pytest.raises(TypeError, match="`t` holds dates"):
        jax.eval_shape(traced, jax.ShapeDtypeStruct((4,), DATES.dtype))

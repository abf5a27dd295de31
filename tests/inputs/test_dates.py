"""Other libraries' dates keep their instants and their time zones."""

import datetime

import numpy as np
import numpyro
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy import units as u
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.inputs.clock import Clock
from tests import oracles

# Local noons. The clocks go forward in the night before the third.
NOONS = pd.date_range("2024-03-29 12:00", periods=4, tz="Europe/Berlin")
DAYS = np.array([0, 24, 47, 71]) / 24
Y = np.array([0.3, -0.2, 0.9, 1.1])
PROCESS = ssdgp.Matern(0.5, 1.0, 1.0)
SMOOTHED = oracles.condition(oracles.matern_kernel(0.5, 1.0, 1.0, DAYS), np.full(4, 0.25), Y)[0]
COLUMNS = {
    "polars": pl.from_pandas(pd.Series(NOONS)),
    "polars table": pl.from_pandas(pd.DataFrame({"t": NOONS})),
    "pyarrow": pa.array(NOONS),
    "pyarrow in chunks": pa.chunked_array([pa.array(NOONS[:1]), pa.array(NOONS[1:])]),
    "pyarrow table": pa.table({"t": NOONS}),
    "pandas on pyarrow": pd.Series(NOONS).convert_dtypes(dtype_backend="pyarrow"),
    "pandas table": pd.DataFrame({"t": NOONS}),
    "xarray": xr.DataArray(Y, {"time": NOONS}).time,
    "datetimes": list(NOONS.to_pydatetime()),
}


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_zoned_column_keeps_its_zone(kind):
    clock = Clock.of(COLUMNS[kind])
    assert_allclose(clock.offsets(COLUMNS[kind]), DAYS)
    assert_allclose(clock.offsets(NOONS.tz_convert("Asia/Tokyo")), DAYS)
    assert list(clock.labels(COLUMNS[kind]).hour) == [12] * 4
    with pytest.raises(TypeError, match="`t_new` holds dates without a time zone"):
        clock.offsets(NOONS.tz_localize(None), "t_new")


@pytest.mark.parametrize("column", [pl.Series, pa.array])
def test_other_columns_get_no_zone(column):
    dates = [datetime.date(2024, 3, day) for day in (1, 2, 5)]
    for values in (dates, list(pd.to_datetime(dates)), [date - dates[0] for date in dates]):
        clock = Clock.of(column(values))
        assert clock.time_zone is None
        assert_array_equal(clock.offsets(column(values)), [0, 1, 4])
    with pytest.raises(ValueError, match="`t` contains NaN, NaT"):
        Clock.of(column([NOONS[0].to_pydatetime(), None]))


def test_dates_whose_offset_changes_are_read_in_utc():
    stamps = [datetime.datetime.fromisoformat(noon.isoformat()) for noon in NOONS]
    clock = Clock.of(stamps)
    assert_allclose(clock.offsets(stamps), DAYS)
    assert list(clock.labels(stamps).hour) == [11, 11, 10, 10]
    with pytest.raises(TypeError, match="`t` holds dates with and without a time zone"):
        Clock.of([*stamps, datetime.datetime(2024, 5, 1)])


@pytest.mark.parametrize(
    "row",
    [list, pa.array, lambda x: pl.from_pandas(pd.Series(x)), lambda x: xr.Dataset({"t": x}).t],
    ids=["list", "pyarrow", "polars", "xarray"],
)
def test_each_series_may_have_zoned_times_of_its_own(row):
    t = [row(NOONS), row(NOONS + pd.Timedelta("6h"))]
    clock = Clock.of(t)
    assert_allclose(clock.offsets(t), [DAYS, DAYS + 0.25])
    assert [date.hour for date in clock.labels(t)[:, 0]] == [12, 18]


@pytest.mark.slow
def test_a_batch_with_zoned_times_is_predicted_drawn_exported_and_saved(tmp_path):
    t = np.array([list(NOONS), list(NOONS + pd.Timedelta("6h"))])

    def model():
        with numpyro.plate("series", 2):
            ssdgp.observe("y", PROCESS, t, 0.5, np.stack([Y, -Y]))

    ssdgp.Fit.from_map(ssdgp.find_map(model, progress_bar=False), model).save(tmp_path / "fit.nc")
    fit = ssdgp.Fit.load(tmp_path / "fit.nc", model)
    assert_allclose(fit.predict().mean, [SMOOTHED, -SMOOTHED])
    assert_array_equal(fit.predict().t, t)
    later = (NOONS + pd.Timedelta("6h")).tz_convert(None)
    assert_array_equal(fit.to_arviz().constant_data["time"][1], later)
    axes = fit.plot(t, index=1).axes[0]
    assert_array_equal(axes.lines[0].get_xdata(), later)
    assert axes.get_xlabel() == "time (Europe/Berlin)"


def test_a_time_in_utc_is_a_zoned_date():
    t = Time(NOONS.tz_convert(None).to_numpy())
    for spelling in (t, list(t), t.tai):
        assert_allclose(Clock.of(NOONS).offsets(spelling), DAYS, atol=1e-13)
    assert_allclose(Clock.of(t).offsets(NOONS), DAYS, atol=1e-13)


def test_a_time_resolves_nanoseconds():
    t = Time(1126259462, np.arange(4) / 16384, format="gps")
    assert_allclose(Clock.of(t).offsets(t) * 86_400, np.arange(4) / 16384, rtol=0, atol=1e-9)


def test_a_time_delta_counts_days():
    t = TimeDelta(DAYS * 24 * u.hour)
    assert_allclose(Clock.of(t).offsets(t), DAYS)
    assert_allclose(Clock.of(t).offsets(pd.to_timedelta(["36h"])), 1.5)
    assert_allclose(Clock.of(pd.to_timedelta(["1h"])).offsets(t), DAYS)


def test_times_that_cannot_be_compared_are_refused():
    t = Time(60000 + DAYS, format="mjd", scale="tdb")
    for other in (t.mjd, DAYS * u.day, Time(t.mjd, format="mjd", scale="local")):
        with pytest.raises(TypeError, match="`t_new`"):
            Clock.of(t).offsets(other, "t_new")
    t[1] = np.ma.masked
    with pytest.raises(ValueError, match=r"`t` .*Drop those points"):
        Clock.of(t)


@pytest.mark.slow
def test_a_saved_fit_keeps_its_time_scale(tmp_path):
    t = Time(60000 + DAYS, format="mjd", scale="tdb")
    ssdgp.fit(t, Y, PROCESS, noise_scale=0.5).save(tmp_path / "fit.nc")
    fit = ssdgp.Fit.load(tmp_path / "fit.nc")
    # UTC is 69 seconds behind, which would show in the third digit.
    assert_allclose(fit.predict(t.utc).mean, SMOOTHED, atol=1e-9)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.horizon import forecast_offsets, times_ahead

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ahead(t, horizon):
    clock = Clock.of(t)
    return times_ahead(clock, clock.labels(t), horizon)


@pytest.mark.parametrize("pace", ["D", "B", "MS", "ME", "QS", "YS", "15min", "W"])
@pytest.mark.parametrize("has_gap", [False, True])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_go_on_at_their_pace(pace, has_gap, zone):
    dates = pd.date_range("2001-01-01", periods=40, freq=pace, tz=zone)
    past = dates[:33].delete([5] * has_gap)[::-1]
    assert pd.DatetimeIndex(ahead(past, 7)).tolist() == dates[33:].tolist()


def test_a_whole_number_counts_steps_and_anything_else_is_a_length():
    np.testing.assert_allclose(ahead(np.arange(4) / 2, 2), [2, 2.5])
    np.testing.assert_allclose(ahead(np.arange(4) / 2, 2.0), [2, 2.5, 3, 3.5])
    assert ahead(2**60 + np.arange(3), 1).tolist() == [2**60 + 3]
    for length in ("2D", pd.Timedelta(days=2), np.timedelta64(48, "h")):
        assert len(ahead(pd.date_range("2024", periods=5, freq="h"), length)) == 48


@pytest.mark.parametrize(
    ("pace", "length", "count"),
    [
        ("B", "28D", 20),
        ("B", "1D", 1),
        ("MS", "6M", 6),
        ("MS", "1MS", 1),
        ("ME", "20 years", 240),
        ("MS", pd.DateOffset(months=3), 3),
        ("QS", pd.offsets.YearBegin(2), 8),
        ("h", pd.offsets.Day(), 24),
        ("D", "1 year", 365),
    ],
)
def test_a_length_follows_the_calendar(pace, length, count):
    dates = pd.date_range("2001-01-01", periods=30 + count, freq=pace)
    assert pd.DatetimeIndex(ahead(dates[:30], length)).tolist() == dates[30:].tolist()


@pytest.mark.parametrize("horizon", ["6m", 24.0, "soon"])
def test_a_length_that_cannot_be_meant_is_refused(horizon):
    with pytest.raises(ValueError, match=r"`horizon` is .*(whole number|count of steps)"):
        ahead(pd.date_range("2001", periods=9, freq="MS"), horizon)


@pytest.mark.parametrize("horizon", [0, -1.0, True, 10**9, "soon", pd.Timedelta(days=1)])
def test_a_bad_horizon_is_named(horizon):
    with pytest.raises((TypeError, ValueError), match="`horizon`"):
        ahead(np.arange(5.0), horizon)


def days_on(weekdays, hours=("0h",), days=140):
    dates = pd.bdate_range("2024-02-05", periods=days, freq="C", weekmask=weekdays)
    return pd.DatetimeIndex(
        np.add.outer(dates.to_numpy(), pd.to_timedelta(hours).to_numpy()).ravel()
    )


def each_month(day, roll=None):
    dates = [pd.Timestamp(2019, 1, day) + pd.DateOffset(months=k) for k in range(80)]
    return pd.DatetimeIndex(dates if roll is None else list(map(roll, dates)))


def every(pace, start="2022-01-01"):
    return pd.date_range(start, periods=80, freq=pace)


def where(dates, keep):
    return dates[keep(dates)]


PACES = "6h 3D 2W 4W SMS SME BMS BME 2ME 7MS QE BQE BQS-FEB BYE WOM-3FRI LWOM-THU"
WORKDAYS, OPEN = "Mon Tue Wed Thu Fri", [f"{hour}h" for hour in range(8, 18)]
CALENDARS = {
    "six weekdays": days_on(WORKDAYS + " Sat"),
    "Sunday to Thursday": days_on("Sun Mon Tue Wed Thu"),
    "three weekdays": days_on("Mon Wed Fri"),
    "weekends": days_on("Sat Sun"),
    "opening hours": days_on(WORKDAYS + " Sat Sun", OPEN, 12),
    "office hours": days_on(WORKDAYS, OPEN, 60),
    "short Saturdays": days_on(WORKDAYS, OPEN, 50).union(days_on("Sat", OPEN[:4], 10)),
    "three meals": days_on(WORKDAYS, ["7h", "12h30min", "19h"], 60),
    "four on, four off": where(every("D"), lambda t: np.arange(len(t)) % 8 < 4),
    "the 15th": each_month(15),
    "the 30th": each_month(30),
    "the 15th or the next working day": each_month(15, pd.offsets.BDay().rollforward),
    "the 25th or the working day before": each_month(25, pd.offsets.BDay().rollback),
    "summer months": where(each_month(1), lambda t: (t.month > 3) & (t.month < 10)),
    "month ends at five": every("ME") + pd.Timedelta(hours=17),
} | {pace: every(pace) for pace in PACES.split()}


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_calendar_goes_on_whatever_row_is_missing(name, zone):
    dates = CALENDARS[name].tz_localize(zone)
    size = len(dates) * 2 // 3
    for past in (dates[:size], dates[:size].delete(size - 2)):
        assert pd.DatetimeIndex(ahead(past, len(dates) - size)).tolist() == dates[size:].tolist()


@given(
    st.sets(st.integers(0, 6), min_size=1),
    st.integers(4, 12),
    st.integers(1, 10),
    st.integers(0, 365),
    st.sampled_from([None, "Europe/Berlin", "Australia/Lord_Howe"]),
    st.floats(0.1, 0.9),
)
def test_any_weekdays_and_hours_go_on(weekdays, opening, hours, start, zone, missing):
    first = pd.Timestamp("2023") + pd.Timedelta(days=start)
    dates = pd.date_range(first, periods=24 * 7 * 12, freq="h")
    is_open = dates.day_of_week.isin(weekdays) & dates.hour.isin(range(opening, opening + hours))
    dates = dates[is_open].tz_localize(zone)
    size = len(dates) * 3 // 4
    found = ahead(dates[:size].delete(int(missing * (size - 1))), len(dates) - size)
    assert pd.DatetimeIndex(found).tolist() == dates[size:].tolist()


def test_holidays_and_odd_openings_are_not_part_of_the_calendar():
    trading = pd.date_range("2021-01-01", periods=51, freq="BME")
    past = trading[:38].append(pd.DatetimeIndex(["2024-03-28"]))  # The 29th was Good Friday.
    assert pd.DatetimeIndex(ahead(past, 12)).tolist() == trading[39:].tolist()
    days = pd.bdate_range("2024-01-01", periods=70)
    past = days[:60].delete([7, 31]).append(pd.DatetimeIndex(["2024-03-24"]))  # a Sunday
    assert pd.DatetimeIndex(ahead(past, 10)).tolist() == days[60:].tolist()


def test_two_long_gaps_recur_only_if_they_are_a_year_apart():
    days = pd.date_range("2019-01-01", periods=2100)
    past = days[:1800].delete(np.r_[500:530, 1200:1230])
    assert pd.DatetimeIndex(ahead(past, 300)).tolist() == days[1800:].tolist()
    summers = where(days, lambda t: (t.year > 2020) & (t.month > 3) & (t.month < 10))
    (first,) = ahead(summers[summers.year < 2024], 1)
    assert abs(first - pd.Timestamp("2024-04-01")) <= pd.Timedelta(days=1)


def test_readings_a_little_early_or_late_keep_their_hours():
    dates = CALENDARS["office hours"]
    late = pd.to_timedelta(np.random.default_rng(0).uniform(-60, 60, 200), "s")
    errors = pd.DatetimeIndex(ahead(dates[:200] + late, 100)) - dates[200:300]
    assert abs(errors).max() < pd.Timedelta(seconds=60)


@pytest.mark.parametrize(
    ("zone", "end", "expected"),
    [
        ("America/Santiago", "2024-09-07", ["2024-09-08 01:00-03:00", "2024-09-09 00:00-03:00"]),
        ("Europe/Berlin", "2024-03-30 02:30", ["2024-03-31 03:30+02:00", "2024-04-01 02:30+02:00"]),
        ("Europe/Berlin", "2024-10-26 02:30", ["2024-10-27 02:30+02:00", "2024-10-28 02:30+01:00"]),
    ],
)
def test_a_day_whose_time_is_skipped_or_repeated_comes_once(zone, end, expected):
    dates = pd.date_range(end=end, periods=20).tz_localize(zone)
    assert ahead(dates, 2).tolist() == list(map(pd.Timestamp, expected))


@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("pace", ["30min", "h", "5h"])
def test_steps_of_elapsed_time_run_through_a_clock_change(start, pace):
    dates = pd.date_range(start, periods=120, freq=pace, tz="Europe/Berlin")
    for size in (8, 50, 51, 100, 102):
        assert ahead(dates[:size], 120 - size).tolist() == dates[size:].tolist()


def test_dates_that_have_kept_to_utc_through_a_clock_change_go_on_so():
    dates = pd.date_range("2024-03-01", periods=260, tz="UTC").tz_convert("Europe/Berlin")
    assert ahead(dates[:60], 200).tolist() == dates[60:].tolist()


@pytest.mark.parametrize(
    ("pace", "end", "length", "last"),
    [
        ("D", "2023-12-31", "1 month", "2024-01-31"),
        ("D", "2023-12-31", "2 months", "2024-02-29"),
        ("D", "2023-12-31", "1 year", "2024-12-31"),
        ("D", "2023-12-31", np.timedelta64(2, "M"), "2024-02-29"),
        ("D", "2024-04-30", "1 month", "2024-05-31"),
        ("D", "2024-04-30", pd.DateOffset(months=1), "2024-05-30"),
        ("D", "2024-01-30", "1 month", "2024-02-29"),
        ("D", "2024-03-20", "2 weeks", "2024-04-03"),
        ("h", "2024-03-30 12:00", "1D", "2024-03-31 12:00"),
        ("h", "2024-03-30 12:00", "24h", "2024-03-31 13:00"),
        ("BME", "2024-03-29", "2 quarters", "2024-09-30"),
        *[("B", day, pd.offsets.BDay(3), day + pd.offsets.BDay(3)) for day in every("B")[:5]],
    ],
)
def test_a_length_ends_where_the_local_calendar_says(pace, end, length, last):
    dates = pd.date_range(end=end, periods=40, freq=pace, tz="Europe/Berlin")
    expected = pd.date_range(dates[-1], pd.Timestamp(last, tz="Europe/Berlin"), freq=pace)[1:]
    assert ahead(dates, length).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("first", "unit", "horizon", "count"),
    [
        ("1950", "Y", pd.DateOffset(years=50), 50),
        ("1500", "Y", "5 years", 5),
        ("-0500", "D", "5 years", 5),
        ("2200", "ns", 100, 100),
    ],
)
def test_years_go_on_outside_the_range_of_nanoseconds(first, unit, horizon, count):
    years = np.datetime64(first) + np.arange(30 + count)
    np.testing.assert_array_equal(ahead(years[:30].astype(f"M8[{unit}]"), horizon), years[30:])


@pytest.mark.parametrize("horizon", [10**6, "9000 years", pd.DateOffset(years=9000), 1e30])
def test_a_horizon_past_the_last_year_is_refused(horizon):
    with pytest.raises(ValueError, match=r"`horizon` .* the year"):
        ahead(every("YS"), horizon)


def test_nanoseconds_are_kept():
    dates = pd.date_range("2024-01-01 00:00:00.000000001", periods=9)
    np.testing.assert_array_equal(ahead(dates[:5], 4), dates[5:])


def test_each_series_of_a_batch_keeps_its_own_calendar():
    dates = np.stack([every("B"), every("ME")])
    np.testing.assert_array_equal(ahead(dates[:, :60], 20), dates[:, 60:])


@given(st.integers(0, 10**6), st.sampled_from(["s", "D"]), st.integers(20, 300))
def test_dates_at_random_ask_for_t_new(seed, unit, size):
    steps = 1 + np.random.default_rng(seed).exponential(20, size).astype(int)
    with pytest.warns(UserWarning, match="no clear calendar.*`t_new`"):
        found = ahead(np.datetime64("2020-01-01") + np.cumsum(steps).astype(f"m8[{unit}]"), 3)
    assert (
        np.diff(found) == np.quantile(steps[1:], 0.5, method="lower").astype(f"m8[{unit}]")
    ).all()


def test_a_calendar_that_has_changed_goes_on_as_of_late_and_asks_for_t_new():
    later = days_on(WORKDAYS + " Sat")
    past = pd.bdate_range(end="2024-02-02", periods=500).append(later[:120])
    with pytest.warns(UserWarning, match="`t_new`"):
        assert pd.DatetimeIndex(ahead(past, 20)).tolist() == later[120:].tolist()


def test_a_forecast_from_within_the_data_follows_the_calendar():
    clock = Clock.of(dates := CALENDARS["office hours"].tz_localize("Europe/Berlin"))
    offsets = clock.offsets(dates)
    forecast = forecast_offsets(clock, np.delete(offsets, range(400, 410)), 30)
    np.testing.assert_allclose(forecast(offsets[395]), offsets[396:426], rtol=1e-12)


@pytest.mark.parametrize("kind", [">f8", ">f4", ">i4", ">M8[s]", ">m8[s]"])
def test_big_endian_times_can_be_looked_up(kind):
    t = np.arange(5).astype(kind[1:]).astype(kind)
    labels = Clock.of(t).labels(t)
    assert labels.dtype.isnative
    assert pd.Series(range(5), labels).loc[t[3]] == 3
    np.testing.assert_array_equal(ahead(t, 2), np.arange(5, 7).astype(kind[1:]))

import numpy as np
import pandas as pd
import pytest

from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.horizon import times_ahead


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

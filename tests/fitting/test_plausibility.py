import warnings

import numpyro.distributions as dist
import pandas as pd
import pytest

from numpyro_ssdgp import Matern, Trend
from tests.bound import build_model

TABLE = pd.DataFrame({"t": [2.0, 0.0, 1.0], "y": [101_500.0, 101_530.0, 101_490.0]})


def build(process, t=TABLE.t):
    return build_model(t, TABLE.y, process, 10.0, None)


@pytest.mark.parametrize("magnitude", [200.0, dist.HalfNormal(200.0)])
def test_data_far_from_a_fixed_mean_draw_a_warning(magnitude):
    with pytest.warns(UserWarning, match="far from the mean of `process`, 0"):
        build(Matern(1.5, 1.0, magnitude))


@pytest.mark.parametrize(
    ("magnitude", "mean"),
    [(200.0, 101_000.0), (200.0, dist.Normal(0, 1e5)), (1e5, 0.0), (dist.HalfCauchy(200.0), 0.0)],
)
def test_a_process_that_can_reach_the_data_draws_none(magnitude, mean):
    with warnings.catch_warnings(action="error"):
        assert build(Matern(1.5, 1.0, magnitude, mean)).y.shape == (3,)


def test_a_trend_can_reach_any_level():
    with warnings.catch_warnings(action="error"):
        assert build(Trend(1.0) + Matern(1.5, 1.0, 1.0)).y.shape == (3,)


def test_series_in_different_orders_draw_a_warning():
    with pytest.warns(UserWarning, match="paired by position"):
        build(Matern(1.5, 1.0, 1e5), TABLE.t.sort_values())


def test_unparsed_dates_are_told_how_to_become_dates():
    with pytest.raises(TypeError, match=r"pd\.to_datetime"):
        build(None, pd.Series(["2024-01-01", "2024-01-02", "2024-01-03"]))

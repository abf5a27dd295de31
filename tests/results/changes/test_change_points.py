"""`Fit.change_points` on series whose changes are known."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC

import numpyro_ssdgp as ssdgp

T = np.arange(128.0)
NOISE = np.random.default_rng(0).normal(size=(6, 128))
FEW = {"num_samples": 200}
COLUMNS = ["time", "lower", "upper", "probability", "size", "kind"]


def exact_fit(y, t=T, **options):
    """Nothing is left to infer, and every series shares one program."""
    process = ssdgp.Matern(0.5, 30.0, 3.0) + ssdgp.Seasonal(12.0, 3.0, harmonics=2)
    options = {"noise_scale": 1.0, "method": "svi", "num_samples": 20} | options
    return ssdgp.fit(t, y, process, progress_bar=False, **options)


def assert_found(table, times, sizes, kind, margin=1, rel=0.25):
    assert table.kind.tolist() == [kind] * len(times)
    np.testing.assert_allclose(table.time, times, atol=margin)
    np.testing.assert_allclose(table["size"], sizes, rtol=rel)
    assert ((table.lower <= table.time) & (table.time <= table.upper)).all()


@pytest.mark.slow
def test_steps_beside_a_season_a_trend_and_an_outlier_in_any_order():
    y = 4.0 * (T >= 40) - 6.0 * (T >= 85) + 3.5 * (T >= 115) + 3 * np.sin(np.pi * T / 6) + T / 20
    y, order = y + 0.7 * NOISE[0] + 12 * (T == 60), np.random.default_rng(0).permutation(128)
    table = exact_fit(y[order], T[order]).change_points(**FEW)
    assert list(table) == COLUMNS
    assert_found(table, [40, 85, 115], [4, -6, 3.5], "level")
    assert (table.probability > 0.8).all()


@pytest.mark.slow
def test_growth_explains_a_rising_spread_only_if_the_level_rises():
    options = {"method": "svi", "num_samples": 50, "growth": True, "progress_bar": False}
    level = 10 + T
    assert ssdgp.fit(T, level * (1 + 0.06 * NOISE[3]), **options).change_points(**FEW).empty
    y = np.where((T >= 45) & (T < 80), 3, 1) * NOISE[1]
    table = ssdgp.fit(T, y, **options).change_points(**FEW)
    assert_found(table, [45, 80], [2, -2], "volatility", margin=3, rel=0.4)
    assert (table.probability > 0.9).all()


@pytest.mark.slow
def test_a_bend_and_a_change_of_volatility():
    table = exact_fit(-0.3 * np.maximum(T - 70, 0) + NOISE[1]).change_points(**FEW)
    assert_found(table, [70], [-0.3], "slope", margin=5)
    y = np.where(T >= 50, 4, 1) * NOISE[2]
    table = exact_fit(y).change_points(**FEW)
    assert_found(table, [50], [y[50:].std() - y[:50].std()], "volatility", margin=6)


@pytest.mark.slow
@pytest.mark.parametrize("y", [NOISE[3], T / 5 + NOISE[4], NOISE[5].cumsum(), 0 * T + np.nan])
def test_noise_a_trend_a_random_walk_and_no_data_have_no_change(y):
    table = exact_fit(y).change_points(**FEW)
    assert table.empty
    assert list(table) == COLUMNS


@pytest.mark.slow
def test_the_interval_spans_a_gap_and_a_mode_has_no_probabilities():
    y = np.where((T >= 50) & (T < 60), np.nan, 8.0 * (T >= 55) + NOISE[0])
    table = exact_fit(y).change_points(**FEW)
    assert table[["time", "lower", "upper"]].to_numpy().tolist() == [[60, 50, 60]]
    assert exact_fit(y).change_points(min_size=3, **FEW).empty
    process = ssdgp.Matern(0.5, 300.0, 30.0)
    l1 = {"y": ssdgp.L1(3.0, "differences")}
    mode = ssdgp.fit(T, y, process, noise_scale=1.0, method="map", l1=l1, progress_bar=False)
    table = mode.change_points(**FEW)
    assert_found(table, [60], [8], "level")
    assert table.probability.isna().all()


@pytest.mark.slow
def test_dates_in_a_zone_are_marked_on_the_plot():
    dates = pd.date_range("2024-01-01", periods=128, freq="D", tz="Asia/Tokyo")
    fit = exact_fit(8.0 * (T >= 55) + NOISE[0], dates)
    table = fit.change_points(**FEW)
    assert table.time.tolist() == [dates[55]]
    axes = fit.plot(changes=table).axes[0]
    (line,) = (line for line in axes.lines if line.get_label() == "change of level")
    assert line.get_xdata()[0] == dates[55]


@pytest.mark.slow
def test_counts_give_the_change_in_the_expected_count():
    y = np.random.default_rng(0).poisson(np.where(T >= 70, 6.0, 1.0))
    options = {"likelihood": "poisson", "method": "svi", "num_samples": 50, "progress_bar": False}
    fit = ssdgp.fit(T, y, ssdgp.Matern(0.5, 50.0, 1.0, 1.0), **options)
    assert_found(fit.change_points(**FEW), [70], [5], "level", margin=3)


@pytest.mark.slow
def test_many_series_and_a_plate_are_indexed_by_series():
    y, process = np.array([NOISE[0], 5.0 * (T >= 30) + NOISE[1]]), ssdgp.Matern(0.5, 30.0, 3.0)
    options = {"noise_scale": 1.0, "num_samples": 20, "progress_bar": False}
    panel = ssdgp.fit(
        np.tile(T, 2), y.ravel(), process, series=np.repeat(["a", "b"], 128), **options
    )
    table = panel.change_points(**FEW)
    assert table.index.tolist() == [("b", 0)]
    assert_found(table, [30], [5], "level")

    def model(y):
        with numpyro.plate("series", 2):
            ssdgp.observe("y", process, T, dist.LogNormal(0, 0.1), y)

    mcmc = MCMC(numpyro.infer.NUTS(model), num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    table = ssdgp.Fit.from_mcmc(mcmc, y).change_points(**FEW)
    assert table.index.tolist() == [(1, 0)]
    assert_found(table, [30], [5], "level")


@pytest.mark.slow
def test_bands_share_a_change_on_the_scale_of_their_process():
    band = np.tile(["g", "r"], 64)
    y = np.where(band == "r", 10 - 2 * 4.0 * (T >= 64), 4.0 * (T >= 64)) + 0.5 * NOISE[0]
    process = ssdgp.Bands(band, ssdgp.Matern(0.5, 30.0, 3.0), scale={"r": -2.0})
    fit = ssdgp.fit(T, y, process, noise_scale=0.5, method="svi", progress_bar=False)
    assert_found(fit.change_points(**FEW), [64], [4], "level")


@pytest.mark.slow
def test_the_default_model_finds_the_nile_s_drop(float32):
    from statsmodels.datasets import nile

    flow = nile.load_pandas().data
    fit = ssdgp.fit(flow.year, flow.volume, method="svi", num_samples=100, progress_bar=False)
    assert_found(fit.change_points(), [1899], [-250], "level")


@pytest.mark.parametrize("option", [{"min_probability": 0}, {"min_size": -1}, {"probability": 90}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        exact_fit(NOISE[0]).change_points(**option)

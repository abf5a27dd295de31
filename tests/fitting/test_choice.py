"""The default model. The search compiles nothing, so most of these stop before inference."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.accuracy import messy
from numpyro_ssdgp.fitting.auto.choice import ModelOptions, choose
from numpyro_ssdgp.inputs.lone_points import lone_points
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.growth import Growing
from tests.bound import bind, build_model
from tests.compilations import compilations

INDEX, MONTHS = np.arange(108), pd.date_range("2010", periods=108, freq="MS")
NOISE = np.random.default_rng(0).normal(size=108)
SALES = (100 + 3 * INDEX) * (1 + 0.2 * np.sin(INDEX * np.pi / 6) + 0.02 * NOISE)


def chosen(t, y, process=None, noise_scale=None, **parts):
    return build_model(t, y, process, noise_scale, None, **parts)


def names(model):
    return [element.name for element in model.process.elements[1:]]


def floor_of(model):
    is_growing = isinstance(model.noise_scale, Growing)
    return (model.noise_scale.scale if is_growing else model.noise_scale).floor


def test_monthly_growth_gets_a_trend_and_a_growing_year():
    model = chosen(MONTHS, SALES)
    assert names(model) == ["trend", "year"]
    year = model.process.elements[-1]
    assert year.period == pytest.approx(365.2425)
    assert model.noise_df is None
    assert np.corrcoef(year.magnitude.times, year.magnitude.values)[0, 1] > 0.99
    found = choose(TimeGrid.of(MONTHS), SALES, None, ModelOptions(in_days=True))
    assert found.model.value("swell") == pytest.approx(3.5, 0.25)


def test_the_search_compiles_nothing():
    chosen(MONTHS, SALES)
    with compilations() as compiled:
        chosen(MONTHS[:77], SALES[:77])
    assert compiled == []


def test_the_choice_is_the_same_in_any_units():
    one, other = chosen(INDEX, SALES), chosen(1e12 + 3e7 * INDEX, 1e-21 * (SALES - 273))
    assert names(one) == names(other) == ["trend", "season"]
    first, second = one.process.elements[-1], other.process.elements[-1]
    assert (first.period, second.period) == pytest.approx((12, 3.6e8))
    np.testing.assert_allclose(first.magnitude.values, second.magnitude.values, 1e-3)
    np.testing.assert_allclose(
        one.noise_scale.scale.loc - other.noise_scale.scale.loc, 21 * np.log(10), 1e-3
    )


@pytest.mark.parametrize(
    ("pace", "seasons"), [("MS", ["year"]), ("D", ["week"]), ("h", ["day"]), ("YS", [])]
)
def test_a_short_series_gets_every_term_that_its_calendar_allows(pace, seasons):
    model = chosen(pd.date_range("1900", periods=108, freq=pace), NOISE)
    assert names(model) == ["trend", *seasons]
    assert isinstance(model.noise_scale, Growing)


def test_a_long_series_gets_only_the_terms_that_it_needs():
    days, noise = pd.date_range("2020", periods=1000), np.random.default_rng(0).normal(size=1000)
    smooth = np.convolve(np.random.default_rng(1).normal(size=1020), np.hanning(21), "valid")
    assert names(chosen(days, smooth + 0.1 * noise)) == []
    model = chosen(days, smooth + 2 * (days.day_of_week > 4) + 0.1 * noise)
    assert names(model) == ["week"]
    assert not isinstance(model.noise_scale, Growing)


def test_a_faint_hum_on_a_long_recording_brings_no_further_terms():
    model = chosen(*(values[:500] for values in signals.recording("membrane")))
    assert (names(model), model.process.nu) == ([], 1.5)


def test_hourly_data_get_their_week():
    hours, random = pd.date_range("2024", periods=900, freq="h"), np.random.default_rng(0)
    busy = np.exp(-((hours.hour - 8) ** 2) / 8) * np.where(hours.day_of_week > 4, 0.5, 1.0)
    assert names(chosen(hours, busy + 0.1 * random.normal(size=900)))[-2:] == ["day", "week"]


def test_years_rounded_to_two_decimals_keep_their_season_and_their_pace():
    model = bind((2010 + INDEX / 12).round(2), np.sin(INDEX * np.pi / 6) + 0.3 * NOISE)
    assert model.model.process.elements[-1].period == pytest.approx(1.0, 1e-3)
    assert model.series["y"].new_times(None, 24)[1][-1] == pytest.approx(2010 + 131 / 12, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_cycle_whose_period_wanders_is_one_term(seed):
    model = chosen(*signals.irregular_cycle(seed))
    assert names(model) in (["trend", "cycle"], ["trend", "season"])
    if isinstance(term := model.process.elements[-1], ssdgp.SHO):
        assert np.exp(term.period.process.mean.loc) == pytest.approx(13, 0.1)
    else:  # Its phase has happened to hold, as that of a season that drifts would.
        assert term.length_scale is not None


def test_the_other_terms_are_judged_with_the_covariates_in_place():
    x = np.random.default_rng(1).normal(size=108)
    y = 5 * x + (INDEX % 7 > 4) + 0.2 * NOISE
    assert names(chosen(INDEX, y)) == ["trend"]
    assert names(chosen(INDEX, y, covariates=x)) == ["trend", "season", "covariates"]


def test_a_period_is_found_on_uneven_times():
    t = np.sort(np.random.default_rng(1).uniform(0, 60, 108))
    model = chosen(t, np.sin(2 * np.pi * t / 7.3) + 0.5 * np.sin(4 * np.pi * t / 7.3) + 0.3 * NOISE)
    assert np.exp(model.process.elements[-1].period.loc) == pytest.approx(7.3, 0.01)


@pytest.mark.parametrize("signal", [signals.rectangle, signals.stationary])
def test_the_level_stays_alone_beside_jumps_and_on_a_long_smooth_series(signal):
    model = chosen(*signal(0)[:2])
    assert (names(model), model.process.nu, model.noise_df) == ([], 1.5, None)


@pytest.mark.parametrize("walks", [0, 1])
@pytest.mark.parametrize("count", [20, pytest.param(300, marks=pytest.mark.study)])
def test_noise_seldom_gets_a_season(walks, count):
    assert messy.false_seasons(60, count, walks) <= 1 / 20


def test_each_part_can_be_stated_or_switched_off():
    assert names(chosen(MONTHS, SALES, trend=False, seasons=False)) == []
    assert not isinstance(chosen(MONTHS, SALES, growth=False).noise_scale, Growing)
    stated = chosen(MONTHS, NOISE, trend=True, seasons=["year", pd.Timedelta(days=900)], noise_df=5)
    assert (names(stated), stated.noise_df) == (["trend", "year", "season2"], 5)
    assert names(chosen(INDEX, NOISE, seasons={"tide": 9.5})) == ["trend", "tide"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seasons": "year"}, "need dates"),
        ({"seasons": True}, "takes periods"),
        ({"seasons": -3}, "`seasons` must be positive"),
        ({"seasons": 0.5}, "cannot show so short"),
        ({"trend": "linear"}, "`trend` must be True"),
        ({"trend": True, "process": ssdgp.Matern(0.5, 1.0, 1.0)}, "`process` is given"),
        ({"noise_df": True}, "Try 4"),
        ({"noise_df": 0}, "`noise_df` must be positive"),
    ],
)
def test_bad_parts_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        chosen(INDEX, NOISE, **arguments)


@pytest.mark.parametrize("seed", range(3))
def test_a_season_is_found_in_a_series_that_grows_a_hundredfold(seed):
    index, random = np.arange(240), np.random.default_rng(seed)
    level = 1 + 100 * (index / 240) ** 6
    y = level * random.lognormal(0, 0.3, 240)
    assert "season" not in names(chosen(index, y))
    model = chosen(index, y * np.where(index % 12 == 3, 2.0, 1.0))
    assert "season" in names(model)
    assert isinstance(model.noise_scale, Growing)


def test_a_point_is_not_lone_where_the_signal_often_moves_as_far():
    calm = 0.01 * NOISE + 0.5 * (INDEX == 100)
    assert np.flatnonzero(lone_points(calm)).tolist() == [100]
    assert not lone_points(calm + (INDEX < 60) * (INDEX // 6 % 2)).any()


def test_a_count_of_steps_given_with_dates_is_noticed():
    with pytest.raises(ValueError, match='For 12 steps, give "year"'):
        chosen(MONTHS, NOISE, seasons=12)
    with pytest.warns(UserWarning, match='means days. For 24 steps, give "day"'):
        chosen(pd.date_range("2024", periods=len(NOISE), freq="h"), NOISE, seasons=24)


def test_lone_points_bring_heavy_tails_unless_the_user_gave_the_model():
    t, _, versions = messy.spiked("sine")
    assert [chosen(t, y).noise_df for y in versions.values()] == [None, 4, 4]
    y, process = versions["spikes"], ssdgp.Matern(1.5, 0.1, 1.0)
    for given in ({"process": process}, {"noise_scale": dist.HalfNormal(1)}, {"noise_df": False}):
        assert chosen(t, y, **given).noise_df is None


def test_a_jump_a_burst_and_each_december_are_no_lone_points():
    y = 0.1 * NOISE + 5 * (INDEX > 20) + 4 * ((INDEX > 50) & (INDEX < 55)) + 3 * (INDEX == 80)
    assert np.flatnonzero(lone_points(y)).tolist() == [80]
    assert not lone_points(0.1 * NOISE + 3 * (INDEX % 12 == 11)).any()


@pytest.mark.parametrize("name", messy.tied())
def test_ties_put_a_floor_under_the_noise_and_piles_warn(name):
    y = messy.tied()[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = chosen(np.arange(120), y)
    assert 0 < floor_of(model) < y.std() / 4
    assert ["repeated values" in str(w.message) for w in caught] == [True] * (
        name in ("zeros", "clipped")
    )


@pytest.mark.slow
def test_nuts_takes_few_steps_on_an_exact_line(float32):
    options = {"num_chains": 1, "num_warmup": 150, "num_samples": 60, "progress_bar": False}
    with warnings.catch_warnings(action="ignore", category=ssdgp.ConvergenceWarning):
        fit = ssdgp.fit(INDEX, 2 + INDEX / 2, **options)
    assert fit.statistics["num_steps"].mean() < 200
    np.testing.assert_allclose(fit.predict(horizon=2).mean, [56, 56.5], atol=0.02)


def test_rounding_bounds_the_noise_and_brings_no_warning():
    with warnings.catch_warnings(action="error"):
        model = chosen(INDEX, np.round(3 * np.sin(INDEX / 20) + 0.2 * NOISE))
    assert floor_of(model) == pytest.approx(12**-0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")
def test_a_forecast_carries_on_the_growth_and_the_season(float32):
    """By NUTS. The tests of `update` forecast such a series by the other methods."""
    fit = ssdgp.fit(MONTHS[:90], SALES[:90], num_chains=1, num_samples=400, progress_bar=False)
    table = fit.predict(horizon=18).to_dataframe(with_noise=True)
    assert table.index.equals(MONTHS[90:])
    assert np.abs(table["mean"] / SALES[90:] - 1).mean() < 0.03
    assert np.mean((table.lower < SALES[90:]) & (table.upper > SALES[90:])) > 0.75
    assert {"y.magnitude", "y.noise_scale", "y.length_scale.mean", "y.year.magnitude"} <= {
        *fit.draws
    }


@pytest.mark.slow
def test_short_rises_late_shifts_and_growth_without_a_season_carry_on(float32):
    def forecast(y, horizon):
        fit = ssdgp.fit(np.arange(len(y)), y, method="svi", progress_bar=False)
        return fit, fit.predict(horizon=horizon)

    _, rising = forecast(100 + 10 * np.arange(6) + NOISE[:6], 5)
    np.testing.assert_allclose(rising.mean, 160 + 10 * np.arange(5), atol=6)
    _, shifted = forecast(NOISE[:40] + 10 * (INDEX[:40] >= 37), 6)
    np.testing.assert_allclose(shifted.mean, 10, atol=3)

    level = np.exp(0.03 * INDEX)
    fit, _ = forecast(level * (1 + 0.1 * NOISE), 1)
    low, high = fit.predict().interval(with_noise=True)
    widths = (high - low) / (2 * 1.645 * 0.1 * level)
    np.testing.assert_allclose(np.log(widths[[10, 100]]), 0, atol=0.5)
    assert fit.draws["y.growth"].std() > 0.1
    parts = sum(fit.predict(horizon=4, component=name).mean for name in ("level", "trend"))
    np.testing.assert_allclose(parts, fit.predict(horizon=4).mean, 1e-4)


@pytest.mark.study
@pytest.mark.parametrize("method", ["svi", "nuts"])
@pytest.mark.filterwarnings("ignore")
def test_spikes_and_ties_do_no_harm(method, float32):
    spikes, ties = messy.spikes(method), messy.ties(method)
    assert (
        spikes.rmse / spikes.rmse.xs("clean", level=1).reindex(spikes.index, level=0)
    ).max() < 1.3
    assert spikes.outliers.tolist() == [0, 5, 1] * 2
    assert not (spikes.r_hat > 1.05).any()
    assert not (ties.r_hat > 1.05).any()
    assert ties.finite.all()
    assert ties.coverage.min() > 0.75


@pytest.mark.slow
def test_a_faint_season_is_found_beside_a_smooth_level():
    """With so little noise, a first step that is too long ends where the density is flat."""
    t, random = np.arange(600), np.random.default_rng(0)
    smooth = np.convolve(random.normal(size=660), np.hanning(61) ** 4, "valid")
    model = chosen(t, smooth + 0.02 * np.sin(t * np.pi / 3) + 0.005 * random.normal(size=600))
    level, season = model.process.elements[:2]
    assert (level.nu, season.name) == (2.5, "season")
    assert round(float(season.period)) in (6, 12)


@pytest.mark.parametrize("count", [13, 10**6])
def test_too_many_seasons_are_refused_before_the_search(count):
    t = np.arange(100.0)
    with pytest.raises(ValueError, match=r"`seasons` is .* the limit is 125. Give fewer"):
        chosen(t, np.sin(t), seasons=np.linspace(20, 45, count))


def test_a_long_series_with_jumps_does_not_overflow_the_search():
    t = np.arange(100_000.0)
    y = np.sin(t / 30) + 0.1 * np.random.default_rng(len(t)).normal(size=len(t)) + (t // 500) % 2
    chosen = choose(TimeGrid.of(t), y, None, ModelOptions())
    assert chosen.spread * chosen.model.value("noise") == pytest.approx(0.1, 0.25)

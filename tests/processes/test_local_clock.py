"""With zoned dates, a daily or weekly season follows the local clock."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.models.replay import inspect_trace, statements_of
from tests import terms
from tests.bound import bind

DAY = pd.Timedelta(days=1)
# The clocks go back after 27 hours, so 26.5 and 27.5 are both half past two.
HOURS = np.array([30, 0, 7, 24, 26.5, 27.5, 41, 52])
T = pd.Timestamp("2024-10-26", tz="Europe/Berlin") + pd.to_timedelta(HOURS, "h")
Y = np.random.default_rng(0).normal(size=len(T))


def covariance(a, b, period=1.0, length_scale=np.inf):
    """Of two harmonics that turn with the local clock and are forgotten as time elapses."""
    local = np.subtract.outer(a.tz_localize(None).to_numpy(), b.tz_localize(None).to_numpy()) / DAY
    elapsed = np.subtract.outer(a.tz_convert(None).to_numpy(), b.tz_convert(None).to_numpy()) / DAY
    angles = 2 * np.pi * local / period
    return (0.8 * np.cos(angles) + 0.2 * np.cos(2 * angles)) * np.exp(-abs(elapsed) / length_scale)


@pytest.mark.parametrize(
    ("period", "days", "zone"),
    [(1, 1, T.tz), (pd.Timedelta(weeks=1), 7, T.tz), (2.0, 2, "UTC")],
)
def test_only_a_day_and_a_week_follow_the_clock(period, days, zone):
    found = ssdgp.conditional_covariance(ssdgp.Seasonal(period, 1.0, 9.0, harmonics=2), T)
    expected = covariance(T.tz_convert(zone), T.tz_convert(zone), days, 9.0)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_likelihood_is_that_of_the_local_times(float32):
    found = ssdgp.MarginalGP(ssdgp.Seasonal(1.0, 1.0, harmonics=2), T, 0.5).log_prob(Y)
    expected = stats.multivariate_normal(cov=covariance(T, T) + 0.25 * np.eye(len(T))).logpdf(Y)
    np.testing.assert_allclose(found, expected, 1e-4)


@pytest.mark.parametrize("length_scale", [np.inf, 400.0])
def test_predictions_follow_the_clock_before_among_and_after_the_data(length_scale):
    hours = [-6000, -5, 26.9, 27, 27.2, 60, 3000, 4000]
    t_new = T.min() + pd.to_timedelta(hours, "h")
    process = ssdgp.Seasonal(1.0, 1.0, length_scale, harmonics=2)
    fit = terms.exact_fit(T, Y, process, 0.5, progress_bar=False)
    own, cross, prior = (
        covariance(*pair, 1.0, length_scale) for pair in [(T, T), (t_new, T), (t_new, t_new)]
    )
    expected = terms.condition(own + 0.25 * np.eye(len(T)), Y, cross, prior)
    terms.assert_predicts(fit.predict(t_new.tz_convert("UTC")), *expected)


def test_a_grid_has_the_clock_s_offsets_exactly_at_a_change():
    t = pd.date_range("1990-03-25 01:00", "2024-03-31 01:00", freq="7D", tz="UTC")
    t = t.tz_convert("Europe/Berlin")
    np.testing.assert_array_equal(TimeGrid.of(t).utc_offsets, [x.utcoffset() / DAY for x in t])
    assert TimeGrid.of(t.tz_convert("UTC")).utc_offsets is None


@pytest.mark.parametrize("seasons", [None, "day"])
def test_the_default_model_is_scaled_on_the_local_clock(seasons):
    t = pd.date_range("2024-03-29", periods=110, freq="h", tz="Europe/Berlin")
    noise = np.random.default_rng(0).normal(0, 0.1, len(t))
    y = 5 * np.exp(-((t.hour.to_numpy() - 8) ** 2) / 4) + noise
    bound = bind(t, y, seasons=seasons, growth=False)
    for one in (bound.model, defaults.rescaled(bound, ("process", "noise_scale")).model):
        (season,) = (x for x in one.process.elements if isinstance(x, ssdgp.Seasonal))
        assert season.name == "day"
        assert np.exp(one.noise_scale.loc) == pytest.approx(0.1, rel=0.3)


def test_a_parent_follows_the_clock_but_a_joint_sde_does_not():
    def offsets(**options):
        process = ssdgp.Matern(0.5, 1.0, ssdgp.Exp(ssdgp.Seasonal(1.0, 1.0, 9.0, harmonics=1)))
        return inspect_trace(
            lambda: ssdgp.latent("f", process, T, **options),
            lambda trace: statements_of(trace)["f"].tree.process.magnitude.process._utc_offsets,
        )

    np.testing.assert_allclose(24 * offsets().values, [2, 2, 2, 2, 1, 1, 1, 1])
    assert offsets(discretization=ssdgp.Euler()) is None

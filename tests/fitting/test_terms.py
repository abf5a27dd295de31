"""The structural terms under every method, with dates, plates, `latent`, exports and files."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, SVI, Trace_ELBO

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import SHO, Bands, Exp, Fit, Matern, Regression, Seasonal, Trend
from tests import terms

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning"),
]

RANDOM = np.random.default_rng(4)
T = np.arange(100.0)
DATES = pd.date_range("2024-01-01", periods=100, tz="UTC")
FRAME = pd.DataFrame({"heat": RANDOM.normal(20, 3, 100), "holiday": RANDOM.uniform(size=100) < 0.2})
WEEK = np.exp(T / 150) * np.sin(2 * np.pi * T / 7)
TRUTH = 500 + 0.1 * T + WEEK + 0.5 * FRAME.heat.to_numpy() - 2.0 * FRAME.holiday.to_numpy()
Y = np.where(T == 30, np.nan, TRUTH + 0.2 * RANDOM.normal(size=100))
QUICK = {"nuts": {"num_chains": 1, "num_warmup": 200, "num_samples": 200}, "svi": {}, "map": {}}


@pytest.mark.parametrize("method", QUICK)
def test_each_method_forecasts_exports_plots_and_saves(method, float32, tmp_path):
    amplitude = Exp(Matern(1.5, 100.0, 0.5))
    frame = FRAME.assign(heat=FRAME.heat.where(T != 30))
    process = (
        Trend(dist.HalfNormal(0.01))
        + Seasonal(pd.Timedelta(weeks=1), amplitude, name="week")
        + Regression(frame[:86], dist.HalfNormal(3), name="weather")
    )
    settings = QUICK[method] | {"method": method, "progress_bar": False}
    fit = ssdgp.fit(DATES[:86], Y[:86], process, yerr=np.full(86, 0.1), **settings)
    assert {"y.slope_scale", "y.weather.scale", "y.week.magnitude.innovations"} < set(fit.draws)
    forecast = fit.predict(DATES[86:], covariates=FRAME[86:])
    assert np.abs(forecast.mean - TRUTH[86:]).max() < 0.6
    assert np.abs((forecast.mean - TRUTH[86:]) / forecast.std).max() < 4
    assert_allclose(pd.DataFrame(fit.coefficients()).mean(), [0.5, -2.0], 0, 0.15)
    assert np.isnan(fit.predict().mean).nonzero()[0].tolist() == [30]
    posterior = fit.to_arviz().posterior
    assert np.abs(posterior["y.week"].mean(("chain", "draw")) - WEEK[:86]).max() < 0.5
    assert len(fit.plot().axes) == len(fit.plot(component="week").axes) == 2
    assert len(fit.plot(component="weather").axes) == 1
    fit.save(tmp_path / "fit.nc")
    again = Fit.load(tmp_path / "fit.nc").predict(DATES[86:], covariates=FRAME[86:])
    np.testing.assert_array_equal(again.mean, forecast.mean)


def test_a_plate_gives_each_series_its_own_regressors_and_posterior():
    random = np.random.default_rng(0)
    x = random.normal(size=(3, 30, 2))
    y = (x * [[[1, 0]], [[0, 2]], [[-1, 1]]]).sum(-1) + 0.1 * random.normal(size=(3, 30))

    def process(x, magnitude):
        rest = SHO(9.0, 2.0, magnitude) + Seasonal(7.0, 0.1, 50.0, harmonics=1)
        return rest + Regression(x, 3.0, name="x")

    def model(x, y):
        with numpyro.plate("series", 3):
            ssdgp.observe("y", process(x, dist.HalfNormal(0.1)), T[:30], 0.1, obs=y)

    svi = SVI(model, ssdgp.AutoGaussMarkov(model), numpyro.optim.Adam(0.05), Trace_ELBO())
    result = svi.run(jax.random.key(0), 20, x, y, progress_bar=False)
    fit = Fit.from_svi(svi, result, x, y, num_samples=1)
    alone = terms.exact_fit(T[:30], y[1], process(x[1], fit.draws["y.0.magnitude"][0, 0, 1]), 0.1)
    found = fit.predict([31.0, 5.5], covariates=x[:, :2])
    assert_allclose(found.mean[1], alone.predict([31.0, 5.5], covariates=x[1, :2]).mean, 1e-8)
    exported = fit.to_arviz().posterior["y.x.coefficients"]
    assert exported.dims == ("chain", "draw", "series", "y.x.column")
    assert_allclose(exported[0, 0], [[1, 0], [0, 2], [-1, 1]], 0, 0.15)


def test_latent_terms_have_the_posterior_of_observed_ones(float32):
    t, y, x = T[:40], Y[:40] - 510, FRAME[:40] - [20, 0]
    trend = Trend(0.02, mean=0.0, initial_level=100.0, initial_slope=10.0)
    fixed, drifting = Seasonal(7.0, 1.0, harmonics=2), Seasonal(11.0, 0.3, 60.0, harmonics=1)
    process = trend + fixed + drifting + Regression(x, 2.0, name="x")

    def model():
        signal = ssdgp.latent("f", process, t)
        numpyro.sample("y", dist.Normal(signal, 0.5).mask(t != 30), obs=jnp.nan_to_num(y))

    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=300, num_samples=800, progress_bar=False)
    mcmc.run(jax.random.key(0))
    fit, exact = Fit.from_mcmc(mcmc), terms.exact_fit(t, y, process, 0.5)
    new = {"t_new": [-3.0, 10.5, 45.0], "covariates": x[:3], "num_samples": 800}
    found, expected = fit.predict(**new), exact.predict(**new)
    assert np.abs((found.mean - expected.mean) / expected.std).max() < 0.3
    assert_allclose(found.std, expected.std, 0.2)
    assert_allclose(pd.DataFrame(fit.coefficients()).mean(), [0.5, -2.0], 0, 0.4)
    assert {"f.x", "f.x.coefficients"} < set(fit.to_arviz().posterior)


def test_fit_learns_the_scale_offset_and_noise_of_each_band():
    random = np.random.default_rng(0)
    band = random.integers(2, size=100)
    noise = np.array([0.05, 0.5])[band] * random.normal(size=100)
    y = np.array([1.0, 3.0])[band] * np.sin(T / 6) + np.array([10.0, 2000.0])[band] + noise
    process = Bands(band, Matern(2.5, dist.LogNormal(2, 1), dist.HalfNormal(2)))
    fit = ssdgp.fit(T, y, process, method="svi", progress_bar=False)
    found = [np.median(fit.draws[f"y.{s}"]) for s in ("scale.1", "noise_scale.0", "noise_scale.1")]
    assert_allclose(found, [3.0, 0.05, 0.5], 0.25)
    assert_allclose(fit.predict(T, covariates=1).mean, 2000 + 3 * np.sin(T / 6), 0, 0.4)


def test_the_filters_of_the_joint_equation_take_the_new_kinds():
    t, y, x = T[:20], Y[:20] - 510, FRAME[:20] - [20, 0]
    trend = Trend(0.1, mean=0.0, initial_level=5.0, initial_slope=1.0)
    process = trend + Seasonal(7.0, 1.5, 30.0, harmonics=1) + SHO(5.0, 2.0, 0.5)
    sde, expected = ssdgp.JointSDE(process), ssdgp.MarginalGP(process, t, 0.5).log_prob(y)

    def observation(state, t):
        return dist.Normal(sde.signal(state, t), 0.5)

    found = ssdgp.gaussian_filter(
        sde, t, sde.initial(t), observation, y, discretization=ssdgp.LCD()
    )
    assert_allclose(found.log_likelihood, expected, 1e-7)
    process += Regression(x, 2.0)
    found = ssdgp.marginal_particle_smoother(
        jax.random.key(0), process, t, 0.5, y, num_particles=2, num_paths=2
    )
    assert_allclose(found.log_likelihood, ssdgp.MarginalGP(process, t, 0.5).log_prob(y), 1e-7)
    assert_allclose(found.mean, terms.exact_fit(t, y, process, 0.5).predict().mean, 1e-6)


def test_a_penalty_on_a_regression_is_a_lasso():
    random = np.random.default_rng(0)
    x = random.normal(size=(40, 3))
    y = x[:, 0] + 0.3 * random.normal(size=40)
    process = Matern(0.5, 5.0, 0.1) + Regression(x, 10.0, name="x")
    fit = ssdgp.fit(T[:40], y, process, noise_scale=0.3, method="map", l1={"y.x": 80.0})
    assert (fit.sparse["y.x"] != 0).tolist() == [True, False, False]

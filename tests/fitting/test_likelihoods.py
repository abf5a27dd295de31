"""`fit` under a likelihood or with covariates, from the default model to a saved forecast."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import numpyro_ssdgp as ssdgp
from benchmarks.accuracy.counts import bssm_fit
from numpyro_ssdgp import likelihoods
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.single import build_model

pytestmark = pytest.mark.usefixtures("float32")
SVI = {"method": "svi", "progress_bar": False}
T, RANDOM = np.arange(120.0), np.random.default_rng(0)
DATES = pd.date_range("2024-01-01", periods=127)
TABLE = pd.DataFrame(
    {"heat": RANDOM.normal(20, 5, 127), "exposure": RANDOM.uniform(1, 9, 127)}, DATES
)
RATE = np.exp(1 + 0.7 * (DATES.day_of_week > 4) + 0.1 * (TABLE.heat - 20)).to_numpy()
CASES = RANDOM.poisson(RATE * TABLE.exposure * RANDOM.gamma(20, 1 / 20, 127)).astype(float)
CASES[[0, 50]] = np.nan


def default_terms(t, y, **options):
    return [term.name for term in build_model(FitInput.of(t, y, **options)).model.process.elements]


@pytest.mark.parametrize("name", ["poisson", "bernoulli", "gamma"])
def test_the_default_model_finds_a_season_only_where_there_is_one(name):
    random, t = np.random.default_rng(1), np.arange(250.0)
    for size in 0.0, 1.5:
        f = size * np.sin(2 * np.pi * t / 12)
        y = {
            "poisson": random.poisson(0.5 * np.exp(f)),
            "bernoulli": random.binomial(1, special.expit(f)),
            "gamma": random.gamma(1.0, 1e5 * np.exp(f)),
        }[name]
        assert ("season" in default_terms(t, y, likelihood=name)) == bool(size)


def test_a_strong_regressor_hides_no_season_and_a_holiday_is_no_outlier():
    # With the seed of the table, the noise would be a multiple of the heat.
    is_holiday, noise = np.arange(127) % 40 == 17, np.random.default_rng(1).normal(0, 0.2, 127)
    y = (DATES.day_of_week > 4) + TABLE.heat + 9 * is_holiday + noise
    given = FitInput.of(DATES, y, covariates=TABLE[["heat"]].assign(holiday=is_holiday))
    model = build_model(given).model
    assert {"week", "covariates"} <= {term.name for term in model.process.elements}
    assert model.noise_df is None


def test_the_summary_names_a_likelihood_for_small_counts():
    counts, process = np.random.default_rng(0).poisson(2.0, 120), ssdgp.Matern(0.5, 9.0, 0.1, 2.0)
    for y, advice in (counts, "negative_binomial"), (counts > 1, "bernoulli"), (counts + 0.5, None):
        found = " ".join(ssdgp.fit(T, y, process, noise_scale=1.4).summary().warnings)
        assert f'likelihood="{advice}"' in found if advice else "likelihood" not in found


@pytest.fixture(scope="module")
def cases():
    likelihood = likelihoods.NegativeBinomial(exposure=TABLE.exposure)
    with jax.enable_x64(False):
        return ssdgp.fit(
            DATES[:120], CASES[:120], likelihood=likelihood, covariates=TABLE[["heat"]], **SVI
        )


@pytest.mark.slow
def test_a_forecast_of_counts_with_an_exposure_a_season_and_a_regressor(cases):
    assert cases.coefficients()["heat"].mean() == pytest.approx(0.1, abs=0.015)
    assert 10 < np.median(cases.draws["y.concentration"]) < 60
    assert cases.summary().warnings == []
    found = cases.predict(horizon=7, covariates=TABLE)
    assert np.all(np.abs(found.mean - (RATE * TABLE.exposure)[120:]) < 2.5 * found.std)
    assert np.all(found.std < 0.15 * found.mean)
    rate = cases.predict(horizon=7, covariates={"heat": TABLE.heat, "exposure": 1})
    np.testing.assert_allclose(rate.mean * TABLE.exposure[120:], found.mean, 1e-4)
    parts = (cases.predict(component=k).mean for k in range(len(cases.process.elements)))
    np.testing.assert_allclose(sum(parts), cases.predict(component="signal").mean, atol=1e-4)
    with pytest.raises(ValueError, match="the values of `exposure`"):
        cases.predict(horizon=7, covariates=TABLE[["heat"]])
    with pytest.raises(ValueError, match=r"`covariates\['exposure'\]` is -1 in row 0"):
        cases.predict(horizon=7, covariates=TABLE.assign(exposure=-1))
    with pytest.raises(ValueError, match=r"`y_new` is 0.5 in row 0"):
        found.log_density(np.full(7, 0.5))
    with pytest.raises(ValueError, match="on the signal's scale"):
        cases.predict(component="week").interval(with_noise=True)


@pytest.mark.slow
def test_covariates_may_be_single_numbers_or_keep_their_fitted_values(cases):
    rate = cases.predict(covariates={"exposure": 1}).mean
    np.testing.assert_allclose(rate * TABLE.exposure[:120], cases.predict().mean, 1e-4)
    found, expected = (
        cases.predict(horizon=2, covariates={"heat": heat, "exposure": 2}) for heat in (9, [9, 9])
    )
    np.testing.assert_array_equal(found.mean, expected.mean)
    assert "data" not in [
        x.get_label() for x in cases.plot(covariates={"exposure": 1}).axes[0].lines
    ]
    plt.close("all")
    with pytest.raises(ValueError, match="component='signal'"):
        cases.predict(derivative=1)


@pytest.mark.slow
def test_an_exposure_that_was_constant_may_change():
    y, process = np.random.default_rng(0).poisson(30, 20), ssdgp.Matern(0.5, 50.0, 0.1, 1.0)
    fit = ssdgp.fit(T[:20], y, process, likelihood=likelihoods.Poisson(10), **SVI)
    usual, new = fit.predict(horizon=2).mean, {"exposure": [20, 30]}
    np.testing.assert_allclose(fit.predict(horizon=2, covariates=new).mean, usual * [2, 3], 1e-5)
    drawn = fit.plot(horizon=2, covariates=new).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn[-3:], 30 * np.arange(1, 4), 0.1)
    plt.close("all")
    updated = fit.update(T[20:22], [60, 90], covariates=new).predict().mean
    np.testing.assert_allclose(updated[-3:], 30 * np.arange(1, 4), 0.1)


def test_a_column_cannot_serve_as_both_a_regressor_and_the_exposure():
    likelihood, x = likelihoods.Poisson(ssdgp.Known(TABLE.exposure.to_numpy())), TABLE[["exposure"]]
    terms = (
        build_model(FitInput.of(DATES, CASES, likelihood=likelihood, covariates=x))
        .series["y"]
        .terms
    )
    with pytest.raises(ValueError, match=r"Give it the key 'covariates'\."):
        terms.request(None, 0, x, DATES, False)
    _, exposure = terms.request(None, 0, {"covariates": x, "exposure": 7}, DATES, False).tables
    np.testing.assert_array_equal(exposure.values, 7)


@pytest.mark.slow
def test_it_is_plotted_on_the_data_s_scale(cases):
    for component, has_data in (None, True), ("signal", False):
        lines = {
            x.get_label(): x.get_ydata() for x in cases.plot(component=component).axes[0].lines
        }
        assert ("data" in lines) == has_data
        expected = cases.predict(component=component).mean
        np.testing.assert_allclose(lines["mean"], expected, 0.05, 0.05)
    plt.close("all")


@pytest.mark.slow
def test_it_is_saved_updated_and_cross_validated(cases, tmp_path):
    cases.save(tmp_path / "cases.nc")
    expected = cases.predict(horizon=2, covariates=TABLE).to_dataframe(with_noise=True)
    for loaded in ssdgp.Fit.load(tmp_path / "cases.nc"), pickle.loads(pickle.dumps(cases)):
        found = loaded.predict(horizon=2, covariates=TABLE).to_dataframe(with_noise=True)
        pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(ValueError, match="`y` is -3 in row 1"):
        loaded.update(DATES[120:122], [1, -3], covariates=TABLE)
    updated = loaded.update(DATES[120:123], CASES[120:123], covariates=TABLE)
    np.testing.assert_allclose(updated.predict().mean[120:], (RATE * TABLE.exposure)[120:123], 0.25)
    scores = cases.cross_validate(2).scores
    assert 0.82 < scores.coverage < 0.98
    left_out = cases.leave_one_out()
    elpd = left_out.elpd if hasattr(left_out, "elpd") else left_out.elpd_loo
    assert elpd / 118 == pytest.approx(scores.log_density, abs=0.08)


@pytest.mark.slow
def test_extreme_counts_give_sensible_results():
    random, usual = np.random.default_rng(0), np.exp(1 + 0.5 * np.sin(T / 12))
    outbreak = usual * (1 + 99 * np.exp(-(((T - 70) / 4) ** 2)))

    def predict(y):
        fit = ssdgp.fit(T, y, likelihood="poisson", trend=False, **SVI)
        return fit.predict().mean, fit.predict(horizon=1).interval(with_noise=True)[1][0]

    mean, highest = predict(0 * T)
    assert mean.max() < 0.05
    assert highest == 0
    mean, highest = predict(random.poisson(outbreak))
    assert np.abs(np.log(mean / outbreak)).mean() < 0.25
    assert highest < 15
    mean, highest = predict(np.where(T == 60, 1e6, random.poisson(usual)))
    assert mean[60] == pytest.approx(1e6, 0.005)
    assert highest < 30
    assert np.abs(np.log(mean / usual))[np.abs(T - 60) > 3].mean() < 0.35
    mean, highest = predict(random.poisson(1e6, 120))
    np.testing.assert_allclose([*mean, highest], 1e6, 0.003)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["censored", "hurdle"])
def test_piled_up_values_recover_their_signal_and_cover(kind, tmp_path):
    random, t = np.random.default_rng(2), np.arange(250.0)
    f = np.sin(t / 15)
    if kind == "censored":
        limit = np.select([t < 20, t < 100], [-np.inf, -0.3], 0.1)
        likelihood, y = likelihoods.Censored(limit), np.maximum(random.normal(f, 0.4), limit)
    else:
        wet = 1 - 2 ** -np.exp(f / 2)
        likelihood = likelihoods.HurdleGamma()
        y = random.binomial(1, wet) * random.gamma(2, np.exp(f) / wet / 2)
    ssdgp.fit(t, y, likelihood=likelihood, seasons=False, **SVI).save(tmp_path / "fit.nc")
    fit = ssdgp.Fit.load(tmp_path / "fit.nc")
    found, (low, high) = fit.predict(component="signal"), fit.predict().interval(with_noise=True)
    assert np.sqrt(np.mean((found.mean - f) ** 2)) < 0.35
    assert np.mean(np.abs(found.mean - f) < 2 * found.std) > 0.85
    assert np.mean((low - 1e-6 <= y) & (y <= high)) > 0.87
    assert 0.85 < fit.residuals().leave_one_out.std() < 1.15


@pytest.mark.slow
def test_an_l1_penalty_finds_the_jump_in_a_rate():
    y = np.random.default_rng(0).poisson(np.where(T < 70, 5, 40))
    process, penalty = ssdgp.Matern(0.5, 100.0, 3.0, 2.0), {"y": ssdgp.L1(40.0, "differences")}
    fit = ssdgp.fit(T, y, process, likelihood="poisson", method="map", l1=penalty)
    assert np.argmax(fit.sparse["y"]) == 69
    assert np.mean(fit.sparse["y"] == 0) > 0.85


class OnlyDensity(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(jnp.shape(loc))

    def log_prob(self, value):
        return dist.Normal(self.loc, 0.2).log_prob(value)


@pytest.mark.slow
def test_a_likelihood_with_only_a_density_says_what_it_lacks(tmp_path):
    t, process, own = T[:30], ssdgp.Matern(0.5, 9.0, 1.0), ssdgp.Likelihood(OnlyDensity)
    ssdgp.fit(t, np.sin(t / 5), process, likelihood=own, **SVI).save(path := tmp_path / "own.nc")
    with pytest.raises(TypeError, match=r"Fit.load\(path, likelihood=...\)"):
        ssdgp.Fit.load(path)
    fit = ssdgp.Fit.load(path, likelihood=own)
    found, expected = (
        x.predict([31.0]) for x in (fit, ssdgp.fit(t, np.sin(t / 5), process, noise_scale=0.2))
    )
    assert found.log_density([0.0]) == pytest.approx(expected.log_density([0.0]), abs=0.03)
    for method, call in {
        "mean": lambda: found.mean,
        "sample": lambda: found.replicates,
        "cdf": fit.residuals,
    }.items():
        with pytest.raises(ValueError, match=f"needs the `{method}`"):
            call()
    assert "The residuals were not checked" in str(fit.summary())
    assert fit.to_arviz(thin=50).log_likelihood["y"].shape == (1, 20, 30)


@pytest.mark.slow
def test_the_posterior_means_are_those_that_bssm_publishes(data_dir):
    fit = bssm_fit(data_dir, num_chains=2)
    assert 0.089 < fit.draws["y.level_scale"].mean() < 0.097
    assert 0.0155 < fit.draws["y.slope_scale"].mean() < 0.0175
    assert 2.6 < fit.predict(component="signal", num_samples=2000).mean[-1] < 2.63

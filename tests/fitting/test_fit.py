import pickle
import subprocess
import sys
import warnings

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import HMC, MCMC, NUTS
from scipy import special

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from numpyro_ssdgp import Exp, Matern
from numpyro_ssdgp.inference import diagnostics
from tests import oracles
from tests.bound import given_fit

DAYS, NOISY, TRUTH = signals.rectangle(0)
DATES = pd.Timestamp("2024-03-01", tz="Europe/Helsinki") + pd.to_timedelta(np.arange(101), "D")
Y = np.where(np.arange(101) % 25 == 0, np.nan, NOISY)
QUICK = {"num_warmup": 200, "num_samples": 200, "num_chains": 2, "progress_bar": False}

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")


def fit_in_float32(t, y, **options):
    with jax.enable_x64(False):
        fit = ssdgp.fit(t, y, **QUICK | options)
        return fit, fit.predict()


@pytest.fixture(scope="module")
def fitted():
    return fit_in_float32(DATES, pd.Series(Y))


@pytest.fixture(scope="module")
def exported(fitted):
    with jax.enable_x64(False):
        return fitted[0].to_arviz()


def test_defaults_follow_jumps(fitted):
    fit, prediction = fitted
    assert fit.draws["y.magnitude"].dtype == np.float32
    assert prediction.t.equals(DATES)
    # Half the noise; a stationary GP is worse than the noise itself.
    assert np.sqrt(np.mean((prediction.mean - TRUTH)[~np.isnan(Y)] ** 2)) < 0.5 * 0.002**0.5


@pytest.mark.slow
def test_other_units_give_the_same_answer_and_compile_nothing(fitted, caplog):
    for t, scale, offset in [(1.7e18 + 1e9 * np.arange(101), 1e-21, 0.0), (2000 + DAYS, 1e3, 1e5)]:
        with jax.log_compiles():
            _, prediction = fit_in_float32(t, offset + scale * Y)
        difference = (prediction.mean - offset) / scale - fitted[1].mean
        assert np.abs(difference / fitted[1].std).max() < 0.5
        np.testing.assert_allclose(np.median(prediction.std / scale / fitted[1].std), 1, atol=0.1)
    # The fixture's dates have a zone, so its prediction was compiled for the local clock.
    compiled = [record.message for record in caplog.records if "XLA compilation" in record.message]
    assert len(compiled) <= 1
    assert all("_map_chunk" in message for message in compiled)


@pytest.mark.slow
def test_the_seed_decides_the_draws(fitted):
    same, other = (fit_in_float32(DATES, Y, seed=seed)[0].draws["y.magnitude"] for seed in (0, 1))
    np.testing.assert_array_equal(same, fitted[0].draws["y.magnitude"])
    assert not np.array_equal(same, other)
    assert not np.array_equal(*same)


def test_export_has_natural_paths_on_a_time_axis(fitted, exported):
    posterior = exported.posterior
    priors = [
        "magnitude",
        "noise_scale",
        *(f"length_scale.{n}" for n in ("length_scale", "magnitude", "mean")),
    ]
    assert set(posterior.data_vars) == {f"y.{name}" for name in [*priors, "length_scale", "signal"]}
    assert posterior["y.length_scale"].dims == ("chain", "draw", "time")
    np.testing.assert_array_equal(posterior["time"], DATES.tz_convert(None))
    error = posterior["y.signal"].mean(("chain", "draw")) - fitted[1].mean
    assert np.abs(error / fitted[1].std).max() < 0.25
    np.testing.assert_array_equal(exported.observed_data["y"], Y[~np.isnan(Y)])
    assert {"diverging", "energy", "lp", "n_steps", "step_size"} <= set(
        exported.sample_stats.data_vars
    )
    assert exported.log_likelihood["y"].shape == (2, 200, 96)
    assert len(az.summary(exported)) == 5 + 2 * 101


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.slow
def test_export_survives_netcdf_and_serves_loo(exported, tmp_path):
    exported.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    for group in ("posterior", "log_likelihood", "observed_data", "sample_stats"):
        for name, values in exported[group].data_vars.items():
            assert loaded[group][name].equals(values)
    with jax.enable_x64(False):
        stationary = ssdgp.fit(DATES, Y, Matern(1.5, dist.LogNormal(2, 1), 0.4, 0.3), **QUICK)
        ranking = az.compare({"stationary": stationary.to_arviz(), "deep": loaded})
    assert list(ranking.index) == ["deep", "stationary"]


def test_plot_has_a_panel_per_parent_on_one_date_axis(fitted):
    with jax.enable_x64(False):
        figure = fitted[0].plot()
    top, parent = figure.axes
    assert (top.get_ylabel(), parent.get_ylabel().split()) == ("y", ["length_scale", "(days)"])
    assert top.get_xlim() == parent.get_xlim()
    np.testing.assert_array_equal(top.lines[0].get_ydata(), Y)
    figure.canvas.draw()
    assert "Apr" in [label.get_text() for label in parent.get_xticklabels()]
    plt.close(figure)


@pytest.mark.slow
def test_a_pickle_predicts_the_same_in_a_new_process(fitted, tmp_path):
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(fitted[0]))
    script = (
        "import pickle, numpy;"
        "numpy.save('mean.npy', pickle.load(open('fit.pickle', 'rb')).predict().mean)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "mean.npy"), fitted[1].mean, atol=1e-5)


@pytest.mark.slow
def test_posterior_agrees_with_importance_sampling():
    t, y = np.arange(4.0), np.array([0.1, 0.2, 2.5, -3.0])
    process = Matern(0.5, 1.0, Exp(Matern(0.5, 2.0, dist.LogNormal(0, 0.5))), warped=True)
    fit = ssdgp.fit(
        t, y, process, noise_scale=0.2, num_samples=3000, num_chains=2, progress_bar=False
    )

    random = np.random.default_rng(0)
    scales = np.exp(0.5 * random.normal(size=400_000))
    paths = scales[:, None] * random.multivariate_normal(
        0 * t, oracles.matern_kernel(0.5, 2, 1, t), len(scales)
    )
    covariances = np.exp(paths[:, None] + paths[..., None]) * oracles.matern_kernel(
        0.5, 1, 1, t
    ) + 0.04 * np.eye(4)
    log_weights = -(np.linalg.solve(covariances, y) @ y + np.linalg.slogdet(covariances)[1]) / 2
    weights = special.softmax(log_weights)
    drawn = np.log(fit.predict(num_samples=6000).parents["y.magnitude"])
    np.testing.assert_allclose(drawn.mean(0), weights @ paths, atol=0.06)
    np.testing.assert_allclose((drawn**2).mean(0), weights @ paths**2, rtol=0.12)
    np.testing.assert_allclose(
        fit.draws["y.magnitude.magnitude"].mean(), weights @ scales, atol=0.04
    )


T, COUNTS = np.array([0.0, 1.0, 1.0, 2.0, 3.5]), np.array([1, 4, 3, 0, 2])
LEVELS = np.array([0.3, 1.2, 0.9, np.nan, 0.1])


def two_statements(t, counts, levels):
    with numpyro.handlers.scope(prefix="rate", divider="."):
        log_rate = ssdgp.latent("f", Matern(0.5, 1.0, dist.HalfNormal(1)), t)
    numpyro.sample("counts", dist.Poisson(jax.numpy.exp(log_rate)), obs=counts)
    slope = numpyro.sample("slope", dist.Normal())
    trend = ssdgp.Known(lambda t: slope * t)
    ssdgp.observe("y", Matern(1.5, 1.0, 1.0, trend), t, 0.3, obs=levels)


@pytest.fixture(scope="module")
def own_run():
    mcmc = MCMC(NUTS(two_statements), num_warmup=50, num_samples=20, progress_bar=False)
    mcmc.run(jax.random.key(0), T, COUNTS, levels=LEVELS, extra_fields=("num_steps",))
    return mcmc


def test_a_user_s_own_run_gives_the_same_fit(own_run):
    fit = pickle.loads(pickle.dumps(ssdgp.Fit.from_mcmc(own_run, T, COUNTS, levels=LEVELS)))
    samples = own_run.get_samples()
    np.testing.assert_allclose(fit.predict(site="rate.f").mean, samples["rate.f"].mean(0))
    far = fit.predict([100.0], site="y")
    np.testing.assert_allclose(far.mean, 100 * samples["slope"].mean())

    data = fit.to_arviz(thin=2)
    np.testing.assert_allclose(data.posterior["rate.f"][0], samples["rate.f"][::2])
    np.testing.assert_array_equal(data.constant_data["time"], T)
    assert "rate.f.magnitude" in az.summary(data).index
    expected = dist.Poisson(np.exp(samples["rate.f"][0])).log_prob(COUNTS)
    np.testing.assert_allclose(data.log_likelihood["counts"][0, 0], expected)
    covariance = oracles.matern_kernel(1.5, 1.0, 1.0, T) + 0.09 * np.eye(len(T))
    expected = oracles.leave_one_out(covariance, LEVELS, float(samples["slope"][0]) * T)
    np.testing.assert_allclose(data.log_likelihood["y"][0, 0], expected[~np.isnan(LEVELS)])
    assert data.posterior_predictive["counts"].shape == (1, 10, 5)
    assert data.sample_stats["n_steps"].shape == (1, 10)


def test_arguments_other_than_the_run_s_draw_a_warning(own_run):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
        ssdgp.Fit.from_mcmc(own_run, T, COUNTS, LEVELS)
    for arguments in (T, COUNTS, LEVELS + 1), (2 * T, COUNTS, LEVELS), (T, COUNTS + 1, LEVELS):
        with pytest.warns(UserWarning, match="not this model's posterior"):
            ssdgp.Fit.from_mcmc(own_run, *arguments)


@pytest.mark.slow
def test_a_density_with_random_numbers_of_its_own_draws_no_warning():
    def model():
        shift = jax.random.normal(numpyro.prng_key())
        ssdgp.observe("y", Matern(0.5, 1.0, dist.HalfNormal(1)), T, 0.3, obs=LEVELS + shift)

    mcmc = MCMC(HMC(model, trajectory_length=0.1), num_warmup=0, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.key(0))
    with warnings.catch_warnings(action="error"):
        assert ssdgp.Fit.from_mcmc(mcmc).method == "hmc"


def test_plain_from_numpyro_sees_one_joint_term(own_run):
    data = az.from_numpyro(own_run, log_likelihood=True)
    assert data.log_likelihood["y"].shape[:2] == (1, 20)
    assert data.log_likelihood["y"].size == 20


def test_scoped_names_lose_their_slash_in_the_export():
    model = numpyro.handlers.scope(lambda: ssdgp.observe("y", Matern(0.5, 1, 1), T, 1, LEVELS), "a")
    data = given_fit(model, {}, (1, 2)).to_arviz()
    assert (list(data.posterior.data_vars), list(data.observed_data.data_vars)) == (
        ["a.y.signal"],
        ["a.y"],
    )


def test_mistakes_with_a_run_are_named(own_run):
    fit = ssdgp.Fit.from_mcmc(own_run, T, COUNTS, LEVELS)
    for call, message in [
        (lambda: ssdgp.Fit.from_mcmc(own_run), "model's arguments"),
        (lambda: ssdgp.Fit.from_mcmc(own_run, T, COUNTS, None), "no draws.*`y`"),
        (lambda: fit.predict(T), "`site` must be one of"),
        (lambda: fit.predict([np.nan], site="y"), "`t_new`"),
        (lambda: fit.predict(T, site="y", component=1), "`component`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_warnings_name_a_remedy():
    random = np.random.default_rng(0)
    healthy, calm = (
        {"a": 1e-21 * random.normal(size=(2, 500)).astype("f4")},
        np.zeros((2, 500), bool),
    )
    with warnings.catch_warnings(action="error"):
        diagnostics.warn_about_sampling(healthy, {"diverging": calm})
    with pytest.warns(ssdgp.ConvergenceWarning, match=r"1000 of 1000.*target_accept_prob"):
        diagnostics.warn_about_sampling(healthy, {"diverging": ~calm})
    apart = healthy | {"b": random.normal([[0.0], [1.0]], size=(2, 500))}
    with pytest.warns(ssdgp.ConvergenceWarning, match=r"R-hat of `b`.*num_warmup"):
        diagnostics.warn_about_sampling(apart, {"diverging": calm})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[1:]}, "`y` has shape"),
        ({"y": np.ones(101)}, "`y` is constant"),
        ({"t": [0.0], "y": [1.0]}, "`y` is constant"),
        ({"y": np.stack([Y, Y])}, "plate"),
        ({"method": "gibbs"}, "`method`"),
        ({"process": "matern"}, "`process`"),
        ({"noise_scale": -1.0}, "`noise_scale`"),
        ({"num_chains": 0}, "`num_chains`"),
        ({"target_accept_prob": 95}, "`target_accept_prob`"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssdgp.fit(**{"t": DAYS, "y": Y} | arguments)

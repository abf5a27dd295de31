import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scipy import special

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.fitting.refits import reweighting
from numpyro_ssdgp.results.posterior import Posterior
from tests import terms
from tests.bound import bind
from tests.compilations import compilations

DAYS = pd.date_range("2024-03-01", periods=200, tz="Europe/Helsinki", name="day")
T = np.arange(200.0)
NOISE = 0.2 * np.random.default_rng(0).normal(size=200)
Y = np.sin(T / 8) + NOISE
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")


def test_an_exact_fit_is_updated_exactly_also_after_loading(tmp_path):
    heat, bars = pd.DataFrame({"heat": np.cos(T)}), 0.1 + T / 200

    def fitted(rows):
        process = ssdgp.Matern(1.5, 9.0, 1.0) + ssdgp.Regression(heat.iloc[rows], 1.0)
        return terms.exact_fit(DAYS[rows], Y[rows], process, 0.1, yerr=bars[rows])

    fitted(np.arange(5, 20)).save(tmp_path / "fit.nc")
    fit = old = ssdgp.Fit.load(tmp_path / "fit.nc")
    before = old.predict().mean
    for rows in ([21, 20], [2]):
        fit = fit.update(DAYS[rows], Y[rows], covariates=heat.iloc[rows], yerr=bars[rows])
    expected = fitted([*range(5, 20), 21, 20, 2]).predict().to_dataframe(with_noise=True)
    pd.testing.assert_frame_equal(fit.predict().to_dataframe(with_noise=True), expected)
    new = {"t": DAYS[[30]], "y": [0.0], "covariates": heat[:1], "yerr": [0.1]}
    for fault, message in [
        ({"covariates": None}, "as `covariates`"),
        ({"yerr": None}, "`yerr` for each point"),
        ({"noise_scale": 0.3}, "`noise_scale` is given"),
        ({"y": [np.inf]}, "infinite"),
        ({"y": [1.0, 2.0]}, "1 times"),
        ({"t": [3.0]}, "`t` holds numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            old.update(**new | fault)
    with pytest.warns(UserWarning, match="already has 2 of these"):
        old.update(DAYS[18:21], Y[18:21], covariates=heat[18:21], yerr=bars[18:21])
    np.testing.assert_array_equal(old.predict().mean, before)


def test_reweighting_gives_the_posterior_of_quadrature(monkeypatch):
    """Draws from a grid stand for the first fit, so that nothing else is approximate."""
    monkeypatch.setattr(reweighting, "_LEAST_SHARE", 0.2)  # so that they can move far
    scales = np.exp(np.linspace(-2.6, -0.6, 200))
    kernel = np.asarray(terms.matern32(T[:14], T[:14], 9.0, 1.0))

    def posterior(count):
        logs = [
            terms.log_density(kernel[:count, :count] + s**2 * np.eye(count), Y[:count])
            for s in scales
        ]
        return special.softmax(logs)

    prior = dist.LogUniform(scales[0], scales[-1])
    model = bind(T[:10], Y[:10], ssdgp.Matern(1.5, 9.0, 1.0), prior, None)
    drawn = np.interp(
        (np.arange(2000) + 0.5) / 2000, np.cumsum(posterior(10)), scales * np.exp(0.005)
    )
    draws = {"y.noise_scale": np.minimum(drawn, 0.999 * scales[-1])[None]}
    fit = ssdgp.Fit(Posterior(model, draws, (1, 2000)), "nuts", {})
    fit = fit.update(T[10:12], Y[10:12])
    with compilations() as names:
        fit = fit.update(T[12:14], Y[12:14])
    assert names == []
    kept = fit._posterior.log_densities.ravel()
    np.testing.assert_allclose(kept, fit._posterior.collect(reweighting._log_density))
    assert abs(posterior(14) @ scales / (posterior(10) @ scales) - 1) > 0.03
    assert fit.draws["y.noise_scale"].mean() == pytest.approx(posterior(14) @ scales, 0.005)


def assert_agree(fit, t, y, t_new):
    fresh = ssdgp.fit(t, y, fit.process, noise_scale=fit.noise_scale, seed=1, progress_bar=False)
    one, other = (x.predict(t_new, num_samples=2000) for x in (fit, fresh))
    assert np.abs((one.mean - other.mean) / other.std).max() < 0.2
    np.testing.assert_allclose(one.std, other.std, 0.15)
    for site in ("y.noise_scale", "y.magnitude", "y.length_scale.magnitude"):
        logs = [np.log(x.draws[site].astype(float)) for x in (fit, fresh)]
        error = np.sqrt(sum(x.var() / effective_sample_size(x) for x in logs))
        assert abs(logs[0].mean() - logs[1].mean()) < 4 * error
        assert effective_sample_size(logs[0]) > 200


@pytest.mark.parametrize(
    "count", [pytest.param(12, marks=pytest.mark.slow), pytest.param(100, marks=pytest.mark.study)]
)
def test_many_updates_and_then_a_jump_agree_with_fresh_fits(count, float32, capsys):
    fit = ssdgp.fit(T[: 190 - count], Y[: 190 - count], seasons=False, progress_bar=False)
    for k in range(190 - count, 190):
        fit = fit.update(T[k], Y[k])
    assert_agree(fit, T[:190], Y[:190], [50.0, 189.0, 191.0])
    jumped = Y + 5 * (T > 192)
    refit = fit.update(T[190:], jumped[190:], progress_bar=True)
    # Each of the four chains goes on from the old tuning, and skips 150 steps of its warm-up.
    assert "5000 of 5000 steps" in capsys.readouterr().err
    assert_agree(refit, T, jumped, [50.0, 191.0, 195.0, 199.0])


@pytest.mark.slow
def test_an_own_model_gets_its_arguments_extended():
    def model(t, heat, y=None):
        slope = numpyro.sample("slope", dist.Normal())
        process = ssdgp.Matern(1.5, 9.0, 1.0, ssdgp.Known(slope * heat))
        ssdgp.observe("y", process, t, 0.2, y)

    heat = np.cos(T)
    y = Y + heat / 2
    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), T[:20], heat[:20], y=y[:20])
    fit = ssdgp.Fit.from_mcmc(mcmc, T[:20], heat[:20], y=y[:20])
    with pytest.raises(ValueError, match="`heat` has a value for each time"):
        fit.update(T[20:23], y[20:23])
    for end in (23, 200):  # by reweighting, and by a refit
        draws = fit.update(T[20:end], y[20:end], covariates={"heat": heat[20:end]}).draws["slope"]
        covariance = terms.matern32(T[:end], T[:end], 9.0, 1.0) + 0.04 * np.eye(end)
        weights = np.linalg.solve(covariance, heat[:end])
        precision = 1 + weights @ heat[:end]
        assert abs(draws.mean() - weights @ y[:end] / precision) < 0.15 / precision**0.5
        assert draws.std() == pytest.approx(precision**-0.5, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["svi", "map"])
def test_a_growing_default_fit_is_updated(method, float32):
    y = (50 + T[:80]) * (1 + 0.3 * np.sin(T[:80] * np.pi / 6) + 0.1 * NOISE[:80])
    fit = ssdgp.fit(T[:72], y[:72], method=method, progress_bar=False)
    updated = fit.update(T[72:74], y[72:74])
    assert str(updated.process) == str(fit.process)
    assert "Growing" in str(fit.process)
    np.testing.assert_allclose(updated.predict(horizon=6).mean, y[74:], 0.08)

"""A normal `Likelihood` samples the signal that Gaussian noise integrates out. Both must agree."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.inference.first_tilts import toward_data
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.layout import Position
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.svi.autoguide import bind

RANDOM, SCALE, QUIET = np.random.default_rng(0), 0.3, {"progress_bar": False}
T = RANDOM.permutation(np.append(np.arange(23.0), 4.0))
X = np.where(T == 9, np.nan, RANDOM.normal(size=24))
Y = np.sin(T / 3) + 0.1 * T + X + SCALE * RANDOM.normal(size=24)
NORMAL = ssdgp.Likelihood(lambda f, scale: dist.Normal(f, scale), scale=SCALE)
MOVING = ssdgp.Matern(1.5, 4.0, 1.0) + ssdgp.Trend(0.02, initial_slope=0.2, name="trend")
PROCESS = (
    MOVING
    + ssdgp.Regression(X, 2.0, name="x")
    + ssdgp.Seasonal(6.0, 0.3, np.inf, harmonics=1, name="s")
)


def test_the_first_tilt_of_a_sum_of_terms_is_its_posterior():
    """The potential is then a standard normal's, times the marginal likelihood."""
    weight = np.cos(T)
    process = MOVING + ssdgp.Regression(weight, ssdgp.Matern(0.5, 5.0, 0.5), name="varying")
    y = np.sin(T)
    model = bind(ssdgp.observe, "y", process, T, obs=y, likelihood=NORMAL)
    potential = toward_data(untilted(Potential.of(model)))
    assert potential.layout.paths == (("y.innovations", (24, 5)),)
    normals = RANDOM.normal(size=120)
    found = potential.evaluate(Position(np.zeros(0), normals)).value
    expected = dist.Normal().log_prob(normals).sum() + ssdgp.MarginalGP(process, T, SCALE).log_prob(
        y
    )
    assert -found == pytest.approx(float(expected), abs=1e-6)


@pytest.fixture(scope="module")
def exact():
    return ssdgp.fit(T, Y, PROCESS, noise_scale=SCALE, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["svi", "map"])
def test_results_are_those_of_the_kalman_filter(method, exact):
    fit = ssdgp.fit(T, Y, PROCESS, likelihood=NORMAL, method=method, **QUIET)
    new = {"t_new": [-2.0, 4.5, 26.0], "covariates": [0.5, -1.0, 2.0]}
    for component in None, "trend":
        found, expected = (x.predict(component=component, **new) for x in (fit, exact))
        np.testing.assert_allclose((found.mean - expected.mean) / expected.std, 0, atol=0.15)
        np.testing.assert_allclose(found.std, expected.std, 0.2)
    found, expected = (x.residuals().to_dataframe() for x in (fit, exact))
    np.testing.assert_allclose(found, expected, atol=0.06)
    terms = (x.to_arviz(thin=100).log_likelihood["y"].values[0, 0] for x in (fit, exact))
    np.testing.assert_allclose(*terms, atol=1e-4)


@pytest.mark.slow
def test_a_plate_of_counts_in_a_model_of_one_s_own():
    t, exposure = np.arange(40.0), np.array([[5.0], [50.0], [500.0]])
    rate = np.exp(np.sin(t / 6 + np.arange(3)[:, None]))
    y = np.where(t == 7, np.nan, np.random.default_rng(1).poisson(exposure * rate))

    def model(t, exposure, y=None):
        length = numpyro.sample("length", dist.LogNormal(2.5, 0.5))
        with numpyro.plate("series", 3):
            process, own = ssdgp.Matern(1.5, length, 1.0), ssdgp.likelihoods.Poisson(exposure)
            ssdgp.observe("y", process, t, obs=y, likelihood=own)

    mcmc = numpyro.infer.MCMC(ssdgp.NUTS(model), num_warmup=200, num_samples=300)
    mcmc.run(jax.random.key(0), t, exposure, y, extra_fields=["num_steps"])
    assert mcmc.get_extra_fields()["num_steps"].mean() < 32
    fit = ssdgp.Fit.from_mcmc(mcmc, t, exposure, y)
    found = fit.predict()
    assert 0.4 < np.std((found.mean - exposure * rate) / found.std) < 1.2
    new = fit.predictive(t[5:7], 10 * exposure)["y"].mean(0)
    np.testing.assert_allclose(new, 10 * found.mean[:, 5:7], 0.06)
    assert 0.75 < np.nanstd(fit.residuals().leave_one_out) < 1.25


@pytest.mark.slow
def test_a_learnt_scale_is_that_of_gaussian_noise():
    """A rough signal could pass through every point, and the scale's prior leans that way."""
    t = np.arange(150.0)
    y = 0.25 * np.sin(t / 10) + 0.45 * np.random.default_rng(0).normal(size=150)
    process = ssdgp.Matern(0.5, dist.LogNormal(2, 1), dist.HalfNormal(1))
    prior, options = dist.LogNormal(-4, 1.5), {"method": "svi", **QUIET}
    expected = ssdgp.fit(t, y, process, noise_scale=prior, **options).draws["y.noise_scale"]
    fit = ssdgp.fit(t, np.exp(y), process, likelihood=ssdgp.likelihoods.LogNormal(prior), **options)
    assert fit.convergence.converged
    assert abs(fit.draws["y.scale"].mean() - expected.mean()) < expected.std()


@pytest.mark.slow
def test_the_plot_has_the_median_if_the_mean_leaves_its_band():
    fit = ssdgp.fit([0, 1], [1, 2], ssdgp.Matern(0.5, 1.0, 6.0), likelihood="poisson", method="svi")
    line = fit.plot(np.arange(20.0, 30)).axes[0].lines[-1]
    assert line.get_label() == "median"
    # Far from the data, the rate is log-normal with a median of 1 and a mean of e¹⁸.
    np.testing.assert_allclose(np.log(line.get_ydata()), 0, atol=2)

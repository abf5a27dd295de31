import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import MCMC, Predictive
from scipy import integrate, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.likelihoods.student_t import StandardLogGamma, log_density_with_noise
from numpyro_ssdgp.results.posterior import Posterior
from tests import terms
from tests.bound import bind

T = np.random.default_rng(0).permutation(40) / 4
Y = np.sin(T) + 0.1 * np.random.default_rng(1).normal(size=40) + 4 * (np.arange(40) == 7)
PROCESS = ssdgp.Matern(1.5, 3.0, 1.0)
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")


def convolved(residual, std, scale, df):
    """The density of a normal plus Student-t noise, by adaptive quadrature over the normal."""
    noise, spike = stats.t(df, scale=scale), np.clip(residual / std, -11, 11)
    return integrate.quad(
        lambda z: stats.norm.pdf(z) * noise.pdf(residual - std * z),
        -12,
        12,
        points=[spike],
        epsabs=0,
    )[0]


@given(st.floats(-50, 50), st.floats(0.01, 3), st.sampled_from([1.0, 2.5, 4.0, 30.0]))
def test_the_density_with_noise_is_the_convolution(residual, std, df):
    found = log_density_with_noise(np, np.array(residual), np.array(std), 0.5, df)
    np.testing.assert_allclose(found, np.log(convolved(residual, std, 0.5, df)), 0, 2e-3)


@pytest.mark.parametrize("df", [1.0, 4.0, 100.0, 1e5])
def test_the_weights_are_gammas_in_float32_too(df, float32):
    x, half = np.linspace(-4, 2, 7), df / 2
    weights = np.exp(x / half**0.5)
    expected = stats.gamma.logpdf(weights, half, scale=1 / half) + np.log(weights / half**0.5)
    np.testing.assert_allclose(StandardLogGamma(df).log_prob(x), expected, 1e-3, 2e-3)


def test_simulated_noise_is_student_t():
    def model():
        ssdgp.observe("y", ssdgp.Matern(0.5, 1.0, 1e-6), T, 0.5, noise_df=3)

    y = jax.jit(Predictive(model, num_samples=100))(jax.random.key(0))["y"]
    assert stats.kstest(np.ravel(y), stats.t(3, scale=0.5).cdf).pvalue > 0.01


def test_predictions_and_pointwise_terms_integrate_over_the_points_own_weight():
    normals = np.random.default_rng(2).normal(size=40)
    draws = {"y.noise_df.innovations": np.tile(normals[:, None], (1, 5000, 1, 1))}
    model = bind(T, Y, PROCESS, 0.1, noise_df=4)
    fit = ssdgp.Fit(Posterior(model, draws, (1, 5000)), "nuts", {})
    kernel = np.array(terms.matern32(T, T, 3.0, 1.0))
    covariance = kernel + np.diag(0.01 / np.exp(normals / 2**0.5)[T.argsort().argsort()])

    def signal(k, y):
        mean, variance = terms.condition(covariance, y, kernel[[k]], kernel[k, k])
        return mean[0], variance[0, 0] ** 0.5

    exported = fit.to_arviz()
    for k in (3, 7):
        mean, std = signal(k, np.where(np.arange(40) == k, np.nan, Y))
        expected = np.log(convolved(Y[k] - mean, std, 0.1, 4))
        np.testing.assert_allclose(exported.log_likelihood["y"][0, 0, k], expected, 0, 2e-3)
    mean, std = signal(3, np.where(np.arange(40) == 3, np.nan, Y))
    random = np.random.default_rng(0)
    simulated = random.normal(mean, std, 10**5) + 0.1 * random.standard_t(4, 10**5)
    assert stats.ks_2samp(exported.posterior_predictive["y"][0, :, 3], simulated).pvalue > 0.01
    prediction, (mean, std) = fit.predict(), signal(7, Y)
    np.testing.assert_allclose(
        np.exp(prediction.log_density(Y)[7]), convolved(Y[7] - mean, std, 0.1, 4), 2e-3
    )
    high = prediction.interval(0.98, with_noise=True)[1][7]
    tail = integrate.quad(
        lambda z: stats.norm.pdf(z) * stats.t.sf(high - mean - std * z, 4, 0, 0.1), -9, 9
    )
    assert tail[0] == pytest.approx(0.01, 0.02)


@pytest.mark.parametrize(
    "method", ["svi", *(pytest.param(m, marks=pytest.mark.slow) for m in ("nuts", "map"))]
)
def test_an_outlier_is_set_aside_reported_and_marked(method):
    fit = ssdgp.fit(T, Y, PROCESS, noise_scale=0.1, noise_df=4, method=method, progress_bar=False)
    assert abs(fit.predict().mean[7] - np.sin(T[7])) < 0.15
    assert fit.outliers().position.to_dict() == {T[7]: 7}
    marks = next(line for line in fit.plot().axes[0].lines if line.get_label() == "outlier")
    assert np.flatnonzero(np.isfinite(marks.get_ydata())).tolist() == [7]


@pytest.mark.slow
def test_a_plate_learns_its_degrees_of_freedom_and_updates():
    def model(t, y):
        with numpyro.plate("series", 2):
            ssdgp.observe("y", PROCESS, t, 0.1, y, noise_df=dist.LogNormal(2.0, 1.0))

    y = np.stack([Y, np.where(np.arange(40) == 7, np.nan, Y)])
    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=300, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), T, y)
    fit = ssdgp.Fit.from_mcmc(mcmc, T, y)
    heavy, light = jnp.median(fit.draws["y.noise_df"], (0, 1))
    assert heavy < 4 < light
    assert fit.outliers().index.tolist() == [(0, T[7])]
    updated = fit.update([10.0], np.full((2, 1), np.sin(10.0)))
    assert updated.draws["y.noise_df.innovations"].shape[2:] == (2, 41, 1)
    assert np.isfinite(updated.predict([10.5]).log_density(np.zeros(1))).all()

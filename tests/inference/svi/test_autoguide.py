import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import SVI, Trace_ELBO, autoguide
from scipy import optimize, special

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Matern
from tests import oracles

T = np.array([0.0, 0.3, 1.1, 0.7, 1.2, 2.0, 2.1, 3.0])
Y = np.array([0.2, 0.6, 1.4, 1.1, 1.2, -0.3, -0.6, 0.1])


def run(model, guide, steps=2000):
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, steps)), Trace_ELBO())
    return svi, svi.run(jax.random.key(0), steps, T, y=Y, progress_bar=False)


def linear_gaussian(t, y):
    offset = numpyro.sample("offset", dist.Normal())
    with numpyro.handlers.scope(prefix="a", divider="."):
        signal = ssdgp.latent("f", Matern(1.5, 1.0, 1.0), t)
    numpyro.sample("y", dist.Normal(offset + signal, 0.3), obs=y)


@pytest.mark.slow
def test_the_guide_recovers_a_linear_gaussian_posterior():
    guide = ssdgp.AutoGaussMarkov(linear_gaussian)
    _, result = run(linear_gaussian, guide, 30_000)
    prior = oracles.matern_kernel(1.5, 1.0, 1.0, T) + 1
    evidence = oracles.log_density(prior + 0.09 * np.eye(len(T)), Y)
    np.testing.assert_allclose(-result.losses[-2000:].mean(), evidence, atol=0.02)
    draws = guide.sample_posterior(jax.random.key(1), result.params, T, Y, sample_shape=(4, 5000))
    assert draws["a.f"].shape == (4, 5000, len(T))
    total = np.reshape(draws["a.f"] + draws["offset"][..., None], (-1, len(T)))
    mean, covariance = oracles.condition(prior, 0.09, Y)
    np.testing.assert_allclose(total.mean(0), mean, atol=0.015)
    np.testing.assert_allclose(np.cov(total.T), covariance, atol=0.005)


@pytest.mark.slow
def test_median_and_quantiles_are_those_of_a_linear_gaussian_posterior():
    def model(t, y):
        numpyro.sample("free", dist.LogNormal(1.0, 0.2))
        numpyro.sample("y", dist.Normal(ssdgp.latent("f", Matern(1.5, 1.0, 1.0), t), 0.3), obs=y)

    guide, levels = ssdgp.AutoGaussMarkov(model), [0.1, 0.5, 0.9]
    with pytest.raises(ValueError, match=r"svi\.init"):
        guide.median({})
    _, result = run(model, guide, 30_000)
    mean, covariance = oracles.condition(oracles.matern_kernel(1.5, 1.0, 1.0, T), 0.09, Y)
    found, z = guide.quantiles(result.params, levels, num_samples=20_000), special.ndtri(levels)
    np.testing.assert_allclose(
        found["f"], mean + np.outer(z, np.diag(covariance) ** 0.5), atol=0.04
    )
    np.testing.assert_allclose(found["free"], np.exp(1 + 0.2 * z), rtol=0.02)
    np.testing.assert_allclose(guide.median(result.params)["f"], mean, atol=0.04)
    with pytest.raises(ValueError, match="`quantiles` must lie"):
        guide.quantiles(result.params, [5, 95])


def with_a_parameter(t, y):
    noise_scale = numpyro.param("noise", 1.0, constraint=dist.constraints.positive)
    ssdgp.observe("y", Matern(0.5, 2.0, 0.3, mean=Matern(0.5, 5.0, 0.2)), t, noise_scale, y)


@pytest.mark.slow
def test_autonormal_on_observe_gives_a_fit_with_its_parameters():
    svi, result = run(with_a_parameter, autoguide.AutoNormal(with_a_parameter), 10_000)
    fit = pickle.loads(pickle.dumps(ssdgp.Fit.from_svi(svi, result, T, y=Y)))
    prior = oracles.matern_kernel(0.5, 2.0, 0.3, T) + oracles.matern_kernel(0.5, 5.0, 0.2, T)
    best = optimize.minimize_scalar(
        lambda s: -oracles.log_density(prior + s**2 * np.eye(len(T)), Y), bounds=(0.1, 2)
    ).x
    np.testing.assert_allclose(result.params["noise"], best, rtol=0.05)
    np.testing.assert_allclose(
        fit.predict().mean, oracles.condition(prior, best**2, Y)[0], atol=0.03
    )
    for arguments, message in [
        ((None, result), "`svi`"),
        ((svi, result.state), "`result`"),
        ((svi, {}, T, Y), "lacks.*noise"),
        ((svi, result), "model's arguments"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ssdgp.Fit.from_svi(*arguments)


def test_autodelta_on_latent_finds_the_posterior_mean():
    def model(t, y):
        numpyro.sample("y", dist.Normal(ssdgp.latent("f", Matern(0.5, 1.0, 1.0), t), 0.3), obs=y)

    svi, result = run(model, autoguide.AutoDelta(model))
    fit = ssdgp.Fit.from_svi(svi, result.params, T, Y, num_samples=1)
    expected = oracles.condition(oracles.matern_kernel(0.5, 1.0, 1.0, T), 0.09, Y)[0]
    np.testing.assert_allclose(fit.predict().mean, expected, atol=1e-3)


def test_the_guide_refuses_to_start_under_a_trace():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(ssdgp.AutoGaussMarkov(linear_gaussian))(T, jnp.asarray(Y))


def test_fit_reports_convergence_and_survives_pickle_and_export(float32):
    t, spread = np.arange(200.0), np.repeat([0.1, 1.0], 100)
    y = spread * np.random.default_rng(0).normal(size=200)
    options = {
        "process": Matern(0.5, 50.0, 0.01),
        "noise_scale": Exp(Matern(0.5, 200.0, dist.LogNormal(), -1.0)),
        "method": "svi",
        "num_samples": 50,
        "progress_bar": False,
    }
    fit = pickle.loads(pickle.dumps(ssdgp.fit(t, y, **options)))
    elbo = fit.convergence.history["elbo"]
    assert fit.convergence.converged
    assert len(elbo) == fit.convergence.steps
    assert np.median(elbo[-200:]) > np.median(elbo[:10]) + 30
    noise = fit.to_arviz().posterior["y.noise_scale"].values
    np.testing.assert_allclose(np.median(noise.reshape(50, 2, 100), (0, 2)), [0.1, 1], rtol=0.25)
    with pytest.warns(ssdgp.ConvergenceWarning, match="max_steps"):
        assert not ssdgp.fit(t, y, max_steps=200, **options).convergence.converged


def test_data_left_out_after_the_run_is_named():
    def model(y=None):
        ssdgp.observe("y", Matern(0.5, 1.0, dist.HalfNormal(1)), T, 0.1, y)

    svi = SVI(model, ssdgp.AutoGaussMarkov(model), numpyro.optim.Adam(0.1), Trace_ELBO())
    with pytest.raises(ValueError, match="`y` is latent now"):
        ssdgp.Fit.from_svi(svi, svi.get_params(svi.init(jax.random.key(0), Y)))

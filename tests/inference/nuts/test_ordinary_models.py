"""What NumPyro's kernel samples, ours must sample too. The posteriors come from quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, SVI, Trace_ELBO
from numpyro.infer.util import initialize_model, potential_energy
from scipy import special, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Matern
from tests import oracles

slow = pytest.mark.slow
KEY, T = jax.random.key(0), np.arange(12.0)
Y = np.sin(T / 2) + 0.3 * np.random.default_rng(0).normal(size=len(T))
COUNTS = np.array([4, 7, 5, 3, 6, 5])
HALF_STUDENT = dist.TruncatedDistribution(dist.StudentT(3.0), low=0.0)


def noisy_likelihood(variances):
    kernel = oracles.matern_kernel(0.5, 5.0, 1.0, T)
    covariances = (kernel + variance * np.eye(len(T)) for variance in variances)
    return np.array([stats.multivariate_normal.logpdf(Y, cov=c) for c in covariances])


def vague_intercept():
    intercept = numpyro.sample("value", dist.Normal(0, 1000))
    path = ssdgp.latent("f", Matern(0.5, 5.0, 0.3), np.zeros(1))
    numpyro.sample("counts", dist.Poisson(jnp.exp(intercept + path)), obs=COUNTS)


def vague_intercept_density():
    values, paths = np.linspace(-1, 4, 300), np.linspace(-2, 2, 200)
    terms = stats.poisson.logpmf(COUNTS, np.exp(values[:, None] + paths)[..., None]).sum(-1)
    return values, special.logsumexp(terms + stats.norm.logpdf(paths, 0, 0.3), -1)


def vague_precision():
    precision = numpyro.sample("precision", dist.Gamma(1e-3, 1e-3))
    numpyro.deterministic("value", jnp.log(precision))
    ssdgp.observe("y", Matern(0.5, 5.0, 1.0), T, precision**-0.5, obs=Y)


def vague_precision_density():
    logs = np.linspace(-3, 11, 1400)
    return logs, noisy_likelihood(np.exp(-logs)) + 1e-3 * (logs - np.exp(logs))


def prior_without_sampler():
    ssdgp.observe("y", Matern(0.5, 5.0, 1.0), T, numpyro.sample("value", HALF_STUDENT), obs=Y)


def prior_without_sampler_density():
    scales = np.linspace(0.003, 2, 333)
    return scales, noisy_likelihood(scales**2) + stats.t.logpdf(scales, 3)


def squared_rate():
    """The counts are impossible where the path is zero."""
    path = ssdgp.latent("f", Matern(0.5, 5.0, 2.0), np.zeros(1))
    numpyro.deterministic("value", jnp.abs(path[0]))
    numpyro.sample("counts", dist.Poisson(path**2), obs=COUNTS)


def squared_rate_density():
    sizes = np.linspace(0.5, 4, 3500)
    return sizes, stats.poisson.logpmf(COUNTS, sizes[:, None] ** 2).sum(-1) - sizes**2 / 8


def no_process():
    log_rate = numpyro.sample("value", dist.Normal(0, 1000))
    numpyro.sample("counts", dist.Poisson(jnp.exp(log_rate)), obs=COUNTS)


def no_process_density():
    logs = np.linspace(0, 3, 300)
    return logs, stats.poisson.logpmf(COUNTS, np.exp(logs)[:, None]).sum(-1)


def assert_matches(draws, grid, log_density):
    weights = special.softmax(log_density)
    mean, size = weights @ grid, min(effective_sample_size(draws[None]), len(draws))
    spread = np.sqrt(weights @ (grid - mean) ** 2)
    assert size > 50
    assert abs(draws.mean() - mean) < 4 * spread / np.sqrt(size)
    np.testing.assert_allclose(draws.std(), spread, rtol=0.25)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("model", "density"),
    [
        (vague_intercept, vague_intercept_density),
        pytest.param(vague_precision, vague_precision_density, marks=slow),
        pytest.param(prior_without_sampler, prior_without_sampler_density, marks=slow),
        pytest.param(squared_rate, squared_rate_density, marks=slow),
        pytest.param(no_process, no_process_density, marks=slow),
    ],
)
def test_the_draws_follow_the_posterior(model, density):
    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(KEY)
    assert_matches(np.asarray(mcmc.get_samples()["value"], float), *density())


@slow
def test_the_guide_starts_under_a_vague_prior():
    guide = ssdgp.AutoGaussMarkov(vague_intercept)
    svi = SVI(
        vague_intercept, guide, optax.adam(optax.cosine_decay_schedule(0.05, 3000)), Trace_ELBO()
    )
    result = svi.run(KEY, 3000, progress_bar=False)
    draws = ssdgp.Fit.from_svi(svi, result, num_samples=100).draws["value"][0]
    assert_matches(draws, *vague_intercept_density())


@pytest.mark.parametrize(
    ("model", "density"),
    [
        (squared_rate, squared_rate_density),
        pytest.param(vague_precision, vague_precision_density, marks=slow),
    ],
)
def test_find_map_reaches_the_mode(model, density):
    grid, log_density = density()
    if model is vague_precision:
        log_density -= grid  # The mode is that of the precision, and not of its logarithm.
    found = ssdgp.find_map(model, progress_bar=False).values["value"]
    np.testing.assert_allclose(found, grid[log_density.argmax()], atol=0.01)


def shifted(y):
    shift = numpyro.param("shift", lambda key: jax.random.normal(key, y.shape))
    path = ssdgp.latent("f", Matern(0.5, 2.0, 1.0), T) + numpyro.sample("level", dist.Normal())
    numpyro.sample("y", dist.Normal(numpyro.deterministic("fitted", path + shift), 0.05), obs=y)


def level(y):
    path = ssdgp.latent("f", Matern(0.5, 2.0, 1.0), T)
    numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal()) + path, 0.1), obs=y)


@slow
def test_recorded_sites_use_the_random_parameters_that_were_sampled_with():
    mcmc = MCMC(ssdgp.NUTS(shifted), num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(KEY, Y)
    np.testing.assert_allclose(mcmc.get_samples()["fitted"].mean(0), Y, atol=0.05)
    fit = ssdgp.Fit.from_mcmc(mcmc, Y)
    np.testing.assert_allclose(fit.predictive(Y)["fitted"].mean(0), Y, atol=0.05)


@slow
def test_a_state_keeps_numpyro_s_contract():
    start = initialize_model(KEY, level, model_args=(Y,)).param_info
    kernel = ssdgp.NUTS(level)
    state = kernel.init(KEY, 10, start, (Y,), {})
    for y in Y, Y + 5:
        state = kernel.refresh(state, (y,), {})
        energy, gradient = jax.value_and_grad(lambda z, y=y: potential_energy(level, (y,), {}, z))(
            start.z
        )
        np.testing.assert_allclose(state.potential_energy, energy, rtol=1e-6)
        for name, point in start.z.items():
            np.testing.assert_allclose(state.z[name], point, atol=1e-6)
            np.testing.assert_allclose(state.z_grad[name], gradient[name], rtol=1e-4, atol=1e-3)

    masses = jax.tree.map(lambda x: 3 * x, state.adapt_state.inverse_mass_matrix)
    again = ssdgp.NUTS(level, inverse_mass_matrix=masses).init(KEY, 0, None, (Y,), {})
    jax.tree.map(np.testing.assert_array_equal, again.adapt_state.inverse_mass_matrix, masses)
    with pytest.raises(ValueError, match="`inverse_mass_matrix` has shape"):
        ssdgp.NUTS(level, inverse_mass_matrix=dict.fromkeys(masses, np.ones(3))).init(
            KEY, 0, None, (Y,), {}
        )

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from numpyro_ssdgp.filtering.particle.bootstrap import particle_filter, particle_smoother
from numpyro_ssdgp.sde.discretization import Euler
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.tme import TME
from tests.sde import oracles
from tests.sde.oracles import BENES, LINEAR, Exact, linear_observation, messy_series

KEY = jax.random.key(0)


def replicate(method, *arguments, **options):
    keys = jax.random.split(KEY, 40)
    return jax.jit(lambda: jax.lax.map(lambda key: method(key, *arguments, **options), keys))()


def assert_within_monte_carlo_error(draws, expected):
    error = np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))
    assert np.all(np.abs(np.mean(draws, axis=0) - expected) < 4.5 * error)
    assert np.all(error < 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", [particle_filter, particle_smoother])
def test_linear_model_agrees_with_dense_algebra(method):
    t, y = messy_series()
    initial = oracles.linear_initial()
    runs = replicate(
        method,
        LINEAR,
        t,
        initial,
        linear_observation,
        y,
        discretization=Exact(),
        num_particles=2000,
    )
    *smoothed, log_likelihood = oracles.dense_posterior(t, y)
    mean, covariance = oracles.dense_filter(t, y) if method is particle_filter else smoothed
    assert_within_monte_carlo_error(runs.mean, mean)
    squares = runs.std**2 + (runs.mean - mean) ** 2
    assert_within_monte_carlo_error(squares, np.einsum("kii->ki", covariance))
    assert_within_monte_carlo_error(np.exp(runs.log_likelihood - log_likelihood), 1.0)
    assert_allclose(runs.effective_sample_size[:, 1], 2000)
    assert runs.effective_sample_size.min() < 1000
    if method is particle_smoother:
        assert_allclose(runs.particles[:, :, 0], runs.particles[:, :, 4])


def test_partly_missing_counts_agree_with_quadrature():
    still = SDE(lambda x, t: 0 * x, lambda x, t: 0.0)
    y = np.array([[2, np.nan], [np.nan, np.nan], [1, 5]])

    def counts(x, t):
        return dist.Poisson(x * jnp.array([1.0, 2.0])).to_event(1)

    runs = replicate(
        particle_filter, still, [0, 1, 2], dist.LogNormal(), counts, y, discretization=Euler()
    )
    rate = np.linspace(1e-3, 30, 30_000)
    weight = scipy.stats.poisson.pmf([2, 1, 5], rate[:, None] * [1, 1, 2]).prod(1)
    weight *= scipy.stats.lognorm.pdf(rate, 1)
    evidence = np.trapezoid(weight, rate)
    assert_within_monte_carlo_error(np.exp(runs.log_likelihood) / evidence, 1.0)
    assert_within_monte_carlo_error(
        runs.mean[:, -1, 0], np.trapezoid(rate * weight, rate) / evidence
    )


def test_categories_in_float32(float32):
    def choice(x, t):
        return dist.Categorical(logits=jnp.append(0.0, x))

    estimate = particle_smoother(KEY, BENES, [0, 1], dist.Normal(), choice, [1, None])
    assert estimate.particles.dtype == np.float32
    assert_allclose(estimate.log_likelihood, np.log(0.5), atol=0.06)


def near(x, t):
    return dist.Uniform(x[0] - 5, x[0] + 5)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([0, 0], {"discretization": TME(2)}, "is indefinite"),
        ([0, 0], {"discretization": Euler()}, "no density"),
        ([0, 100], {"discretization": Exact()}, "No particle explains"),
        ([0, 0], {"num_particles": 0}, "`num_particles`"),
        ([0, 0], {"num_paths": 10**10}, "`num_paths`.*limit"),
    ],
)
def test_failures_name_their_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        particle_smoother(KEY, LINEAR, [0, 0.1], np.zeros(2), near, y, **options)

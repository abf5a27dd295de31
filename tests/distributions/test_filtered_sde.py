import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density

from numpyro_ssdgp.distributions.filtered_sde import FilteredSDE
from numpyro_ssdgp.sde.discretization import Euler
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.tme import TME
from tests.sde import oracles
from tests.sde.oracles import LINEAR, Exact, dense_posterior, messy_series

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def linear(t):
    initial, observation = oracles.linear_initial(), oracles.linear_observation
    return FilteredSDE(LINEAR, t, initial, observation, discretization=Exact())


def test_density_survives_pickle_and_jit():
    t, y = messy_series()
    restored = pickle.loads(pickle.dumps(linear(t)))
    assert_allclose(jax.jit(lambda d: d.log_prob(y))(restored), dense_posterior(t, y)[2])


def test_padded_series_under_a_plate_and_a_mask():
    t, y = messy_series()
    short = np.where(np.arange(8)[:, None] < 4, y, np.nan)

    def model():
        with numpyro.plate("series", 4):
            batch = linear(np.stack([t, 2 * t, t, t])).mask(np.array([True, True, True, False]))
            numpyro.sample("y", batch, obs=np.stack([y, short, np.nan * y, y]))

    expected = dense_posterior(t, y)[2] + dense_posterior(2 * t[:4], y[:4])[2]
    assert_allclose(log_density(model, (), {}, {})[0], expected)


def test_predictive_draws_have_the_dense_moments():
    t = np.array([0.7, 0.0, 0.7])

    def model():
        with numpyro.plate("series", 5000):
            numpyro.sample("y", linear(t))

    draws = np.asarray(Predictive(model, num_samples=4)(KEY)["y"])
    assert draws.shape == (4, 5000, 3, 2)
    (mean, covariance), design = oracles.dense_prior(t), np.kron(np.eye(3), oracles.H)
    flat, noise = draws.reshape(-1, 6), np.kron(np.eye(3), oracles.R)
    assert_allclose(flat.mean(0), design @ mean, atol=0.04)
    assert_allclose(np.cov(flat.T), design @ covariance @ design.T + noise, atol=0.05)


@pytest.mark.slow
def test_gradients_with_a_known_start_gaps_and_a_repeated_time():
    def density(p):
        sde = SDE(
            lambda x, t: [x[1], x[0] * (p[0] - x[0] ** 2) - x[1]], lambda x, t: [0, p[1] * x[0]]
        )
        t, y = [0, 0.05, 0.1, 0.1, 0.2, 0.3], [None, -1.9, -1.8, -2.0, None, -1.7]
        return FilteredSDE(sde, t, [-2, 0], lambda x, t: dist.Normal(x[0], p[2])).log_prob(y)

    both, p = jax.jit(jax.value_and_grad(density)), np.array([2.0, 1.0, 0.2])
    differences = [(both(p + step)[0] - both(p - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(both(p)[1], differences, rtol=1e-6)


def walk(scale, t):
    sde, observation = SDE(lambda x, t: 0 * x, lambda x, t: scale), lambda x, t: dist.Normal(x[0])
    return FilteredSDE(sde, t, 0.0, observation, discretization=Euler())


def dense_walk(scale, t, y):
    root = np.linalg.cholesky(scale**2 * np.minimum.outer(t, t) + np.eye(len(t)))
    return scipy.stats.norm.logpdf(np.linalg.solve(root, y)).sum() - np.log(np.diag(root)).sum()


def test_extreme_scales_and_forward_mode():
    t, y = np.arange(4.0), np.array([0.3, -1.0, 0.5, 2.0])
    density = jax.jit(lambda s: jax.jvp(lambda s: walk(s, t).log_prob(y), (s,), (1.0,)))
    for scale in (1e-12, 1.0, 1e12):
        assert_allclose(density(scale)[0], dense_walk(scale, t, y), rtol=1e-6)
    slope = (dense_walk(1 + 1e-6, t, y) - dense_walk(1 - 1e-6, t, y)) / 2e-6
    assert_allclose(density(1.0)[1], slope, rtol=1e-6)
    assert density(np.inf)[0] == -np.inf


def test_indefinite_covariance_raises():
    observation = oracles.linear_observation
    with pytest.raises(ValueError, match="repair"):
        FilteredSDE(LINEAR, [0, 1], [0, 0], observation, discretization=TME(2)).log_prob(np.eye(2))


@pytest.mark.slow
def test_nuts_matches_the_posterior_on_a_grid():
    t = np.arange(30.0)
    y = walk(0.7, t).sample(KEY)

    def model():
        numpyro.sample("y", walk(jnp.exp(numpyro.sample("log_scale", dist.Normal())), t), obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    grid = np.linspace(-5, 3, 400)
    weights = np.exp([dense_walk(np.exp(u), t, y[:, 0]) - u**2 / 2 for u in grid])
    mean = np.average(grid, weights=weights)
    draws = mcmc.get_samples()["log_scale"]
    assert_allclose(draws.mean(), mean, atol=0.04)
    assert_allclose(draws.var(), np.average((grid - mean) ** 2, weights=weights), rtol=0.2)

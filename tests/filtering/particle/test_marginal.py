import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from numpyro_ssdgp import (
    Exp,
    Known,
    Matern,
    Oscillator,
    marginal_particle_filter,
    marginal_particle_smoother,
)
from tests import oracles

KEY = jax.random.key(0)
T = np.array([0.0, 0.3, 0.3, 0.45, 0.7, 1.2])
Y = np.array([0.1, 0.3, 0.0, 2.5, np.nan, 2.2])
ORDER = [5, 1, 0, 2, 4, 3]


def test_known_parents_give_the_kalman_filter_in_float32_at_any_scale(float32):
    length, noise, unit = np.linspace(0.5, 2, 6), np.linspace(0.1, 0.3, 6), 1e-21
    process = Matern(1.5, Known(length[ORDER]), unit, unit) + Oscillator(1.0, 2.0, unit / 2)
    data = T[ORDER] + 1.7e9, unit * noise[ORDER], unit * Y[ORDER]
    estimate = marginal_particle_filter(KEY, process, *data, num_particles=2)
    kernel = oracles.varying_matern_kernel(1.5, length, np.ones(6), T)
    kernel += oracles.oscillator_kernel(1.0, 2.0, 0.5, T)
    mean, std = np.array(estimate.mean) / unit, np.array(estimate.std) / unit
    assert mean.dtype == np.float32
    for position, k in enumerate(ORDER):
        expected = oracles.condition(kernel, noise**2, np.where(np.arange(6) > k, np.nan, Y), 1.0)
        assert_allclose(mean[position], expected[0][k], atol=1e-4)
        assert_allclose(std[position] ** 2, expected[1][k, k], 1e-4)
    log_density = oracles.log_density(kernel + np.diag(noise**2), Y, 1.0) - 5 * np.log(unit)
    assert_allclose(estimate.log_likelihood, log_density, 1e-5)


def importance_sample(count):
    """Prior draws of the three parents, each weighted and smoothed by dense algebra."""
    prior = oracles.matern_kernel(0.5, 0.5, 0.7, T)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(6), prior, (3, count))
    length, size, noise = np.exp(draws - np.array([0, 0, 1])[:, None, None])
    clock = np.cumsum(np.diff(T, prepend=0) / np.roll(length, 1, -1), -1)
    distance = 3**0.5 * np.abs(clock[:, None] - clock[:, :, None])
    kernel = size[:, None] * size[:, :, None] * (1 + distance) * np.exp(-distance)
    seen = ~np.isnan(Y)
    noisy = (kernel + noise[:, None] ** 2 * np.eye(6))[:, seen][:, :, seen]
    precision, cross = np.linalg.inv(noisy), kernel[:, :, seen]
    log_weights = -(precision @ Y[seen] @ Y[seen] + np.linalg.slogdet(2 * np.pi * noisy)[1]) / 2
    means = cross @ precision @ Y[seen]
    variances = size**2 - ((cross @ precision) * cross).sum(-1)
    parents = {"length_scale": length, "magnitude": size, "noise_scale": noise}
    return log_weights, means, variances, parents


@pytest.mark.slow
def test_the_smoother_agrees_with_dense_importance_sampling():
    length, size, noise = (Exp(Matern(0.5, 0.5, 0.7, mean)) for mean in (0.0, 0.0, -1.0))
    process, paths = Matern(1.5, length, size, warped=True), 1000
    estimate = marginal_particle_smoother(
        KEY, process, T[ORDER], noise, Y[ORDER], num_particles=8000, num_paths=paths
    )
    log_weights, means, variances, parents = importance_sample(100_000)
    weights = special.softmax(log_weights)

    def check(draws, values, variances=0.0):
        mean = weights @ values
        std = np.sqrt(weights @ ((values - mean) ** 2 + variances))
        # The paths share one set of particles, so they count as half as many independent ones.
        error = 4 / np.sqrt(paths / 2)
        assert_allclose((np.mean(draws, 0) - mean[ORDER]) / std[ORDER], 0, atol=error)
        assert_allclose(np.std(draws, 0), std[ORDER], error)
        return mean[ORDER], std[ORDER]

    for name, values in parents.items():
        check(np.log(estimate.parents[name]), np.log(values))
    mean, std = check(np.array(estimate.samples), means, variances)
    assert_allclose((estimate.mean - mean) / std, 0, atol=0.1)
    assert_allclose(estimate.std, std, 0.1)
    assert_allclose(estimate.samples[:, 1], estimate.samples[:, 3], atol=1e-6)
    expected = special.logsumexp(log_weights) - np.log(len(weights))
    assert_allclose(estimate.log_likelihood, expected, atol=0.1)


def test_refusals():
    process = Matern(0.5, 1.0, 1.0)
    with pytest.raises(ValueError, match=r"`noise_scale` reaches 0"):
        marginal_particle_smoother(KEY, process, T, 0.0, Y)
    with pytest.raises(ValueError, match=r"`y` has batch shape.*vmap"):
        marginal_particle_filter(KEY, process, T, 0.1, np.zeros((2, 6)))
    with pytest.raises(ValueError, match=r"`num_particles`.*limit"):
        marginal_particle_filter(KEY, process, T, 0.1, Y, num_particles=10**9)
    with pytest.raises(ValueError, match="positive where times repeat"):
        marginal_particle_filter(KEY, process, T, 0.0, Y, num_particles=2)

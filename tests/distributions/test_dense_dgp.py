import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import TransformReparam
from scipy import special

from numpyro_ssdgp import DenseDGP, Exp, Known, Matern, Oscillator
from tests import oracles

T = np.array([0.0, 2.0, 0.7, 3.1, 1.2])
TREE = Matern(2.5, Exp(Matern(0.5, 2.0, 0.5)), Exp(Matern(1.5, 1.0, 0.3)), mean=1.0)


def thesis_covariance(nu, length_scale, magnitude):
    """The formula as printed, whose ℓ is twice the square of a Matérn's."""
    length = 2 * length_scale**2
    total = np.add.outer(length, length)
    distance = np.sqrt(8 * nu * np.subtract.outer(T, T) ** 2 / total) + 1e-20
    scale = np.outer(magnitude, magnitude) * np.outer(length, length) ** 0.25 * np.sqrt(2 / total)
    return scale / special.gamma(nu) / 2 ** (nu - 1) * distance**nu * special.kv(nu, distance)


@jax.jit
def density_and_covariance(value):
    dense = DenseDGP(TREE, T, 0.1)
    return dense.log_prob(value), dense.conditional_covariance(value)


@given(st.integers(0, 1000))
def test_the_density_is_the_thesis_s(seed):
    value = np.random.default_rng(seed).normal(size=(5, 3))
    covariance = thesis_covariance(2.5, *np.exp(value.T[1:]))
    expected = (
        oracles.log_density(covariance + 0.01 * np.eye(5), value[:, 0], 1.0)
        + oracles.log_density(oracles.matern_kernel(0.5, 2.0, 0.5, T), value[:, 1])
        + oracles.log_density(oracles.matern_kernel(1.5, 1.0, 0.3, T), value[:, 2])
    )
    log_prob, found = density_and_covariance(value)
    np.testing.assert_allclose(log_prob, expected, rtol=1e-9)
    np.testing.assert_allclose(found, covariance, atol=1e-10)


def test_batched_samples_have_the_covariance():
    length_scale = np.array([0.3, 1.0, 3.0, 0.5, 2.0])
    dense = DenseDGP(Matern(1.5, Known(length_scale), np.array([1.0, 2.0])), T)
    dense = pickle.loads(pickle.dumps(dense))
    samples = jax.jit(lambda d: d.sample(jax.random.key(0), (20_000,)))(dense)
    assert samples.shape == (20_000, 2, 5, 1)
    expected = thesis_covariance(1.5, length_scale, np.full(5, 2.0))
    np.testing.assert_allclose(np.cov(samples[:, 1, :, 0].T), expected, atol=0.15)


@pytest.mark.slow
def test_nuts_finds_a_gaussian_posterior():
    y = np.array([0.5, -1.0, 0.3, 0.0, 1.0])

    @numpyro.handlers.reparam(config={"v": TransformReparam()})
    def model():
        values = numpyro.sample("v", DenseDGP(Matern(1.5, 1.0, 1.0), T))
        numpyro.sample("y", dist.Normal(values[:, 0], 0.5), obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    expected = oracles.condition(oracles.matern_kernel(1.5, 1.0, 1.0, T), 0.25, y)[0]
    np.testing.assert_allclose(mcmc.get_samples()["v"].mean(0)[:, 0], expected, atol=0.04)


def test_a_smooth_covariance_survives_float32(float32):
    dense = DenseDGP(Matern(2.5, 1.0, 1e-21), np.linspace(0, 1, 300))
    assert np.isfinite(jax.jit(lambda d: d.log_prob(d.sample(jax.random.key(0))))(dense))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DenseDGP(TREE, np.arange(4001)), "4,000.*`observe`"),
        (lambda: DenseDGP(Oscillator(1.0, 1.0, 1.0), T), "must be a `Matern`"),
        (lambda: DenseDGP(Matern(0.5, 1.0, 1.0, warped=True), T), "not warped"),
        (lambda: DenseDGP(Matern(0.5, dist.LogNormal(), 1.0), T), "is a prior"),
        (lambda: DenseDGP(TREE, T, -1.0), "`noise_scale`"),
        (lambda: DenseDGP(TREE, T).log_prob(T), "`value`"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

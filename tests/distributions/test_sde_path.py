import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.reparam import TransformReparam

from numpyro_ssdgp.distributions.sde_path import SDEPath
from numpyro_ssdgp.sde.discretization import Euler
from numpyro_ssdgp.sde.tme import TME
from tests.sde import oracles
from tests.sde.oracles import BENES, LINEAR, Exact, dense_prior, linear_initial

KEY = jax.random.key(0)
T = np.array([0.7, 0.0, 1.5, 0.3])


def non_centred(model):
    return numpyro.handlers.reparam(model, config={"x": TransformReparam()})


def test_density_and_draws_equal_the_dense_gaussian():
    path, (mean, covariance) = SDEPath(LINEAR, T, linear_initial(), Exact()), dense_prior(T)
    draws = np.asarray(path.sample(KEY, (20_000,)))
    flat = draws.reshape(-1, 8)
    assert_allclose(flat.mean(0), mean, atol=0.03)
    assert_allclose(np.cov(flat.T), covariance, atol=0.03)
    expected = scipy.stats.multivariate_normal(mean, covariance).logpdf(flat[:3])
    restored = pickle.loads(pickle.dumps(path))
    assert_allclose(restored.log_prob(draws[:3]), expected, rtol=1e-9)
    assert_allclose(jax.jit(lambda path: path.log_prob(draws[:3]))(path), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "initial", [linear_initial, lambda: dist.LogNormal(np.zeros(2)), lambda: dist.Laplace(1.0, 2.0)]
)
def test_transform_is_a_change_of_variables(initial):
    path = SDEPath(BENES, T, initial(), Euler())
    (transform,) = path.transforms
    noise = np.random.default_rng(0).normal(size=path.shape())

    @jax.jit
    def parts(noise):
        value = transform(noise)
        claimed = transform.log_abs_det_jacobian(noise, value)
        return transform.inv(value), claimed, jax.jacfwd(transform)(noise)

    back, claimed, jacobian = parts(noise)
    assert_allclose(back, noise, atol=1e-10)
    assert_allclose(claimed, np.linalg.slogdet(np.reshape(jacobian, (noise.size, -1)))[1])


def test_batches_are_each_as_if_alone(float32):
    t, starts = np.stack([T, 2 * T[::-1]]), np.arange(3.0).reshape(3, 1, 1)
    path = SDEPath(BENES, t, dist.Normal(starts), TME(2))
    draws = path.sample(KEY)
    assert (draws.shape, draws.dtype) == ((3, 2, 4, 1), np.float32)
    mask = np.array([False, True])
    densities = jax.jit(path.expand((5, 3, 2)).mask(mask).log_prob)(draws)
    alone = SDEPath(BENES, t[1], dist.Normal(2.0), TME(2)).log_prob(draws[2, 1])
    assert_allclose(densities[4, 2], [0, alone], rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda model: model, non_centred], ids=["centred", "non-centred"])
def test_predictive_under_a_plate_with_a_repeated_time(wrap):
    def model():
        with numpyro.plate("series", 3):
            numpyro.sample("x", SDEPath(BENES, [0, 1, 1], 0.5, Euler()))

    x = np.asarray(Predictive(wrap(model), num_samples=2)(KEY)["x"])
    assert x.shape == (2, 3, 3, 1)
    assert (x[:, :, 0] == 0.5).all()
    assert (x[:, :, 1] == x[:, :, 2]).all()
    assert len(np.unique(x[:, :, 1])) == 6


def test_no_density_is_reported():
    value = np.ones((4, 2))
    with pytest.raises(ValueError, match="repeats a time"):
        SDEPath(LINEAR, [0, 1, 1, 2], linear_initial(), TME(3)).log_prob(value)
    singular = SDEPath(LINEAR, T, linear_initial(), Euler())
    with pytest.raises(ValueError, match=r"no density.*TME"):
        singular.log_prob(value)
    with pytest.raises(ValueError, match="`value` has shape"):
        singular.log_prob(value[:3])
    with pytest.warns(RuntimeWarning, match="no density"):
        jax.grad(singular.log_prob)(value)
    assert jax.jit(singular.log_prob)(value) == -np.inf


Y = np.random.default_rng(1).normal(size=(4, 2))


def regression():
    x = numpyro.sample("x", SDEPath(LINEAR, T, linear_initial(), Exact()))
    numpyro.sample("y", dist.MultivariateNormal(x @ oracles.H.T, oracles.R).to_event(1), obs=Y)


@pytest.mark.slow
def test_non_centred_nuts_finds_the_dense_posterior():
    mcmc = MCMC(NUTS(non_centred(regression)), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(KEY)
    mean, covariance, _ = oracles.dense_posterior(T, Y)
    x = np.asarray(mcmc.get_samples()["x"])
    assert_allclose(x.mean(0), mean, atol=0.04)
    assert_allclose(x.var(0), np.einsum("kii->ki", covariance), rtol=0.15)


@pytest.mark.slow
def test_centred_svi_finds_the_dense_mode():
    guide = AutoDelta(regression, init_loc_fn=numpyro.infer.init_to_value(values={"x": 0 * Y}))
    optimizer = numpyro.optim.Adam(lambda step: 0.05 * jnp.exp(-step / 1000))
    result = SVI(regression, guide, optimizer, Trace_ELBO()).run(KEY, 4000, progress_bar=False)
    assert_allclose(guide.median(result.params)["x"], oracles.dense_posterior(T, Y)[0], atol=1e-2)

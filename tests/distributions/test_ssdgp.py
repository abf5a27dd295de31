import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.reparam import TransformReparam
from scipy import stats

from numpyro_ssdgp import SSDGP, Exp, Known, Matern, Oscillator, Softplus
from tests import oracles

T = np.array([0.0, 0.3, 0.45, 1.2, 1.5])


def element_log_density(nu, length_scale, magnitude, states, mean=0.0):
    pairs = zip(*np.broadcast_arrays(length_scale, magnitude, T)[:2], strict=True)
    covariance = oracles.state_covariance([oracles.matern_coefficients(nu, *p) for p in pairs], T)
    centred = np.array(states).reshape(len(T), -1)
    centred[:, 0] -= mean
    return oracles.log_density(covariance.reshape(centred.size, -1), centred.ravel())


@jax.jit
def draw_with_density(process):
    distribution = SSDGP(process, T)
    states = distribution.sample(jax.random.key(1))
    return states, distribution.log_prob(states)


def test_chain_of_four():
    process = Matern(0.5, 1.0, 0.4)
    for nu in (0.5, 1.5, 2.5):
        process = Matern(nu, Exp(process), 0.5, mean=0.1)
    states, actual = jax.device_get(draw_with_density(process))
    assert states.shape == (len(T), 7)
    expected = (
        element_log_density(2.5, np.exp(states[:, 3]), 0.5, states[:, :3], 0.1)
        + element_log_density(1.5, np.exp(states[:, 5]), 0.5, states[:, 3:5], 0.1)
        + element_log_density(0.5, np.exp(states[:, 6]), 0.5, states[:, 5], 0.1)
        + element_log_density(0.5, 1.0, 0.4, states[:, 6])
    )
    np.testing.assert_allclose(actual, expected, 0, 1e-8)


def test_binary_tree_of_seven():
    def tree(depth):
        if depth == 0:
            return Matern(0.5, 1.0, 0.4)
        return Matern(0.5, Exp(tree(depth - 1)), Softplus(tree(depth - 1)))

    states, actual = jax.device_get(draw_with_density(tree(2)))
    expected = sum(element_log_density(0.5, 1.0, 0.4, states[:, leaf]) for leaf in (2, 3, 5, 6))
    for child, (length, size) in {0: (1, 4), 1: (2, 3), 4: (5, 6)}.items():
        parameters = np.exp(states[:, length]), np.logaddexp(0, states[:, size])
        expected += element_log_density(0.5, *parameters, states[:, child])
    np.testing.assert_allclose(actual, expected, 0, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("warped", [False, True])
def test_samples_have_the_moments_that_the_density_implies(warped):
    length, size = np.array([0.5, 1.0, 0.7, 2.0, 1.0]), np.array([1.0, 2.0, 0.5, 1.0, 1.5])
    process = Matern(1.5, Known(length), Known(size), 0.7, warped=warped) + Oscillator(
        0.5, 1.0, 1.0
    )
    distribution, count = SSDGP(process, T), 40_000
    mean = distribution.mean.ravel()

    def log_prob(flat):
        return distribution.log_prob(flat.reshape(distribution.event_shape))

    np.testing.assert_allclose(jax.jit(jax.grad(log_prob))(mean), 0, atol=1e-9)
    covariance = np.linalg.inv(-jax.jit(jax.hessian(log_prob))(mean))
    np.testing.assert_allclose(log_prob(mean), oracles.log_density(covariance, 0 * np.array(mean)))
    np.testing.assert_allclose(distribution.variance.ravel(), np.diag(covariance), 1e-8)
    kernel = oracles.varying_matern_kernel(1.5, length, size, T, warped)
    np.testing.assert_allclose(covariance[::4, ::4], kernel, atol=1e-8)
    samples = distribution.sample(jax.random.key(0), (count,)).reshape(count, -1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(len(mean)), atol=6 / count**0.5)


def test_deep_samples_satisfy_stein_s_identity():
    # For any density, E[x ∇log p(x)ᵀ] = -I, which ties the sampler to the density.
    process = Matern(0.5, Exp(Matern(0.5, 1.0, 0.3)), Exp(Matern(0.5, 1.0, 0.3)), Matern(0.5, 1, 1))
    distribution, count = SSDGP(process, T[::2]), 40_000
    samples = distribution.sample(jax.random.key(0), (count,))
    scores = jax.jit(jax.grad(lambda x: distribution.log_prob(x).sum()))(samples)
    products = np.einsum("ni,nj->nij", samples.reshape(count, -1), scores.reshape(count, -1))
    errors = (products.mean(0) + np.eye(12)) / (products.std(0) / count**0.5)
    assert np.abs(errors).max() < 4.5


def test_transform_reparam_makes_it_non_centred():
    distribution = SSDGP(Matern(1.5, Exp(Matern(0.5, 1.0, 0.5)), 1.0), T[::-1])
    model = handlers.reparam(lambda: numpyro.sample("x", distribution), {"x": TransformReparam()})
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    base, states = trace["x_base"], trace["x"]["value"]
    np.testing.assert_allclose(
        base["fn"].log_prob(base["value"]), stats.norm.logpdf(base["value"]).sum()
    )
    jacobian = jax.jit(jax.jacfwd(distribution.transforms[0].__call__))(base["value"]).reshape(
        15, 15
    )
    expected = base["fn"].log_prob(base["value"]) - np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(distribution.log_prob(states), expected)


def test_refusals():
    process = Matern(1.5, Exp(Matern(0.5, 1.0, 1.0)), 1.0)
    with pytest.raises(ValueError, match=r"repeated times.*`latent`"):
        SSDGP(process, [0, 1, 1, 2])
    with pytest.raises(TypeError, match=r"process.magnitude.*prior.*`latent`"):
        SSDGP(Matern(1.5, 1.0, dist.HalfNormal()), T)
    with pytest.raises(ValueError, match=r"a path has shape.*`latent`"):
        SSDGP(process, T).log_prob(jnp.zeros(len(T)))
    with pytest.raises(NotImplementedError, match="no exact variance"):
        _ = SSDGP(process, T).variance

import jax
import numpy as np
import pytest

from numpyro_ssdgp import Matern, parallel_in_time
from numpyro_ssdgp.filtering.kalman.tilting import (
    TiltedChain,
    prior_innovations,
    tilted_innovations,
)
from numpyro_ssdgp.processes.paths import factored_steps, simulate_element
from tests import oracles

T = np.array([0.0, 0.3, 0.3, 1.0, 1.2])
STEPS = np.diff(T, prepend=0.0)
WEIGHT, TARGET = np.array([2.0, 50.0, 0.1, 1e-3, 7.0]), np.array([1.0, -0.5, 2.0, 3.0, 0.2])


def chain_of(nu, length_scale=0.8, weight=WEIGHT):
    return TiltedChain(*factored_steps(Matern(nu, length_scale, 1.0), STEPS)[:2], weight, TARGET)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_standard_normals_become_the_posterior_of_the_pseudo_observations(nu):
    chain, shape = chain_of(nu), (len(T), int(nu + 0.5))

    def outputs(flat):
        innovations, _ = prior_innovations(chain, flat.reshape(shape))
        return simulate_element(
            Matern(nu, 0.8, 1.0), STEPS, innovations
        ).values, innovations.ravel()

    zero = np.zeros(np.prod(shape))
    response, jacobian = jax.jit(jax.jacfwd(outputs))(zero)
    mean, covariance = oracles.condition(oracles.matern_kernel(nu, 0.8, 1.0, T), 1 / WEIGHT, TARGET)
    np.testing.assert_allclose(jax.jit(outputs)(zero)[0], mean, atol=1e-10)
    np.testing.assert_allclose(response @ response.T, covariance, atol=1e-10)

    normals = np.random.default_rng(0).normal(size=shape)
    innovations, log_det = jax.jit(prior_innovations)(chain, normals)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(jax.jit(tilted_innovations)(chain, innovations)[0], normals)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradient_matches_finite_differences(mode):
    @jax.jit
    def total(x):
        innovations, log_det = prior_innovations(chain_of(1.5, x[0], x[1:]), np.ones((len(T), 2)))
        return (innovations**2).sum() + log_det

    x = np.append(0.8, WEIGHT + 0.1)
    np.testing.assert_allclose(
        jax.jit(mode(total))(x), oracles.finite_difference(total, x), 1e-7, 1e-9
    )


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_without_weight_it_is_the_identity(parallel):
    normals = np.random.default_rng(0).normal(size=(len(T), 2))

    def total(length_scale):
        innovations, log_det = prior_innovations(chain_of(1.5, length_scale, 0 * WEIGHT), normals)
        return (innovations**2).sum() + log_det

    with parallel_in_time(parallel):
        np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(0.8), [(normals**2).sum(), 0])

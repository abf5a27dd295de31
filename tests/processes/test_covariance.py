import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from numpyro_ssdgp import Exp, Known, Matern, Oscillator, conditional_covariance
from tests import oracles

T = np.array([0.0, 0.3, 0.3, 0.45, 1.2])
LENGTH, SIZE = np.array([0.5, 1.0, 0.7, 2.0, 1.0]), np.array([1.0, 2.0, 0.5, 1.0, 1.5])


@pytest.mark.parametrize(("warped", "substeps"), [(False, 1), (True, 3)])
def test_held_parents_in_any_order(warped, substeps):
    order = [4, 1, 0, 2, 3]
    matern = Matern(1.5, Known(LENGTH[order]), Known(SIZE[order]), warped=warped)
    process = matern + Oscillator(np.array([0.5, 2.0]), 1.0, 0.3)
    actual = jax.jit(lambda t: conditional_covariance(process, t, substeps=substeps))(T[order])
    kernel = oracles.varying_matern_kernel(1.5, LENGTH, SIZE, T, warped)
    for frequency, matrix in zip([0.5, 2.0], actual, strict=True):
        expected = kernel + oracles.oscillator_kernel(frequency, 1.0, 0.3, T)
        assert_allclose(matrix, expected[np.ix_(order, order)], atol=1e-12)


def test_substeps_reach_the_integral_for_continuous_parents():
    def transition(t, s):  # exp(-∫ 1/ℓ) for ℓ = 1 + t
        return (1 + s) / (1 + t)

    def integral(t, u):
        def integrand(s):
            return transition(t, s) * transition(u, s) * 2 * np.exp(2 * s) / (1 + s)

        return transition(t, 0) * transition(u, 0) + integrate.quad(integrand, 0, min(t, u))[0]

    process = Matern(0.5, Known(lambda t: 1 + t), Known(jnp.exp))
    expected = [[integral(t, u) for t in T] for u in T]
    assert_allclose(conditional_covariance(process, T, substeps=10_000), expected, 2e-4)


def test_one_time_in_float32(float32):
    matrix = conditional_covariance(Matern(1.5, 1.0, 2.0), [3.0])
    assert matrix.dtype == np.float32
    assert_allclose(matrix, [[4.0]], 1e-6)


def test_refusals():
    with pytest.raises(TypeError, match=r"process.length_scale.*Known"):
        conditional_covariance(Matern(0.5, Exp(Matern(0.5, 1.0, 1.0)), 1.0), T)
    with pytest.raises(ValueError, match=r"limit.*MarginalGP"):
        conditional_covariance(Matern(0.5, 1.0, 1.0), np.arange(30_000))

"""A marked loop inside a `while_loop`, as in NUTS. A failure here may abort the process."""

import jax
import numpy as np
import pytest

from numpyro_ssdgp import MarginalGP, Matern
from tests import oracles

T = np.arange(7.0)
Y = np.sin(T)


@pytest.mark.parametrize(
    ("nu", "method", "oracle", "differentiate"),
    [
        (0.5, "log_prob", oracles.log_density, jax.jacfwd),
        (1.5, "pointwise_log_prob", oracles.leave_one_out, jax.grad),
    ],
)
def test_a_derivative_inside_a_while_loop(nu, method, oracle, differentiate, float32):
    @differentiate
    def slope(length_scale):
        return getattr(MarginalGP(Matern(nu, length_scale, 1.0), T, 0.5), method)(Y).sum()

    def dense(x):
        return np.sum(oracle(oracles.matern_kernel(nu, x[0], 1.0, T) + 0.25 * np.eye(7), Y))

    def climb(x):
        return jax.lax.while_loop(lambda x: x == 1, lambda x: x + slope(x), x)

    expected = 1 + oracles.finite_difference(dense, np.ones(1))[0]
    np.testing.assert_allclose(jax.jit(climb)(1.0), expected, rtol=1e-4)

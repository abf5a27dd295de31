import jax
import numpy as np

from numpyro_ssdgp import MarginalGP, Matern
from numpyro_ssdgp.distributions.marginal_gp import leave_one_out_moments
from tests import oracles


def test_moments_are_those_of_conditioning_on_the_other_points():
    t = np.array([2.0, 0.0, 1.0, 1.0, 3.5])
    y = np.array([[30.0, 12.0, np.nan, -9.0, 4.0], [1.0, 2.0, 3.0, 5.0, np.nan]])
    gp = MarginalGP(Matern(1.5, 1.3, 20.0, 5.0), t, 3.0)
    means, deviations = jax.jit(leave_one_out_moments)(gp, y)
    np.testing.assert_array_equal(np.isnan([means, deviations]), np.isnan([y, y]))
    kernel = oracles.matern_kernel(1.5, 1.3, 20.0, t)
    for row, k in np.argwhere(~np.isnan(y)):
        others = np.where(np.arange(5) == k, np.nan, y[row])
        mean, covariance = oracles.condition(kernel, 9.0, others, 5.0)
        np.testing.assert_allclose(means[row, k], mean[k])
        np.testing.assert_allclose(deviations[row, k] ** 2, covariance[k, k] + 9)

import jax
import numpy as np
import pandas as pd
import scipy.stats
from numpy.testing import assert_allclose

from numpyro_ssdgp.sde.discretization import Euler
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.simulation import simulate
from tests.sde.oracles import BENES


def test_substeps_reach_the_bimodal_benes_law():
    paths = simulate(jax.random.key(0), BENES, [0.0, 3.0], 0.5, Euler(substeps=300), (4000,))
    up, normal = (1 + np.tanh(0.5)) / 2, scipy.stats.norm(0.5, 3**0.5)

    def cdf(x):
        return up * normal.cdf(x - 3) + (1 - up) * normal.cdf(x + 3)

    assert scipy.stats.kstest(paths[:, 1, 0], cdf).pvalue > 1e-3


def test_times_of_any_kind_and_order(float32):
    clock = SDE(lambda x, t: 1.0, lambda x, t: 0.0)
    offsets = np.array([2, 0, 5, 2])
    dates = pd.Timestamp("2020-01-01", tz="Europe/Helsinki") + pd.to_timedelta(offsets, "D")
    for t in (1.7e9 + offsets, dates):
        path = simulate(jax.random.key(0), clock, t, 0.0, Euler(substeps=2))
        assert path.dtype == np.float32
        assert_allclose(path[:, 0], offsets)

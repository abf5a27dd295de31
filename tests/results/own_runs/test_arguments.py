import threading

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import infer, optim

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Fit, Matern
from numpyro_ssdgp.models.own_model import snapshot
from tests import oracles


def test_a_snapshot_shares_code_and_what_it_cannot_copy_but_no_data():
    t, shared = np.arange(3.0), [threading.Lock(), object(), np, lambda: 0]
    series = pd.Series(t, pd.Index(t, copy=False), copy=False)
    copied = snapshot({"z": [np.ma.masked_less(t, 1, copy=False), series], "a": shared})
    t += 100
    assert list(copied) == ["z", "a"]
    assert copied["z"][0].tolist() == [None, 1, 2]
    assert copied["z"][1].to_dict() == {0: 0, 1: 1, 2: 2}
    assert list(map(id, copied["a"])) == list(map(id, shared))


def model(t, data):
    ssdgp.observe("y", Matern(0.5, 1.0, dist.HalfNormal(1)), t, 0.3, data["y"])


def by_mcmc(*args):
    mcmc = infer.MCMC(infer.BarkerMH(model), num_warmup=0, num_samples=2, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    return Fit.from_mcmc(mcmc, *args)


def by_svi(*args):
    def guide(*_):
        numpyro.sample("y.magnitude", dist.LogNormal())

    svi = infer.SVI(model, guide, optim.SGD(0.1), infer.Trace_ELBO())
    return Fit.from_svi(svi, {}, *args, num_samples=2)


def by_map(*args):
    return Fit.from_map(ssdgp.find_map(model, *args, progress_bar=False), model, *args)


@pytest.mark.slow
@pytest.mark.parametrize("run", [by_svi, by_mcmc, by_map])
def test_a_later_change_of_the_arguments_reaches_neither_the_fit_nor_its_file(run, tmp_path):
    given, again = ((np.arange(3.0), {"y": np.array([0.5, -1.0, 2.0])}) for _ in range(2))
    fit = run(*given)
    given[0][:], given[1]["y"][:] = 100 + given[0], 7
    fit.save(tmp_path / "fit.nc")
    loaded = Fit.load(tmp_path / "fit.nc", model, *again)
    kernel, y = oracles.matern_kernel(0.5, 1.0, 1.0, again[0]), again[1]["y"].copy()
    again[0][:], again[1]["y"][:] = 0, 7
    means = [oracles.condition(s**2 * kernel, 0.09, y)[0] for s in fit.draws["y.magnitude"][0]]
    for prediction in fit.predict(), loaded.predict():
        np.testing.assert_array_equal(prediction.t, [0, 1, 2])
        np.testing.assert_allclose(prediction.mean, np.mean(means, 0))

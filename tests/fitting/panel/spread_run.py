"""A fit of five series, which a test runs on several devices and in several processes."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.fitting.panel import workers
from tests import cluster


def results():
    t, labels = np.tile(np.arange(6.0), 5), np.repeat(np.arange(5), 6)
    y = np.where(labels == 3, np.inf, np.random.default_rng(0).normal(size=30))
    process = ssdgp.Matern(0.5, dist.LogNormal(), 1.0)
    options = {"num_warmup": 10, "num_samples": 10, "num_chains": 1, "progress_bar": False}
    with warnings.catch_warnings(action="ignore"):
        fit = ssdgp.fit(t, y, process, noise_scale=0.5, series=labels, method="nuts", **options)
    places = workers.spread(lambda _: jax.numpy.zeros(()).device.id, range(5))
    return {
        "draws": fit.draws["y.length_scale"],
        "fitted": fit.status.fitted.to_numpy(),
        "devices": len({outcome.value for outcome in places.values()}),
    }


if __name__ == "__main__":
    np.savez(cluster.join(), **results())

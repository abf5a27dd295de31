"""One process of a run on several CPU devices. Usage: OUTPUT DEVICES [PORT PROCESSES INDEX]."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from tests import cluster

T = np.linspace(0, 1, 12)
Y = np.random.default_rng(0).normal(size=(4, 12))


def hierarchical(y):
    magnitude = numpyro.sample("magnitude", dist.HalfNormal())
    with numpyro.plate("series", len(y)):
        signal = ssdgp.Matern(1.5, ssdgp.Exp(ssdgp.Matern(0.5, 0.3, 0.5)), magnitude)
        ssdgp.observe("y", signal, T, 0.5, obs=y)


@jax.jit
@jax.value_and_grad
def log_joint(magnitude, innovations, y):
    values = {"magnitude": magnitude, "y.length_scale.innovations": innovations}
    return log_density(hierarchical, (y,), {}, values)[0]


def results():
    by_series = NamedSharding(Mesh(np.array(jax.devices()), ("series",)), PartitionSpec("series"))
    batch = [
        jax.make_array_from_callback(x.shape, by_series, x.__getitem__)
        for x in (Y[::-1, :, None], Y)
    ]
    compiled = log_joint.lower(0.8, *batch).compile()
    process = ssdgp.Matern(0.5, dist.LogNormal(), 1.0)
    options = {"num_warmup": 10, "num_samples": 10, "progress_bar": False}
    fit = ssdgp.fit(T, Y[0], process, noise_scale=0.5, **options)
    return {
        "batch": np.array(compiled(0.8, *batch)),
        "gathers": compiled.as_text().count("all-gather"),
        "sums": compiled.as_text().count("all-reduce"),
        "draws": fit.draws["y.length_scale"],
    }


if __name__ == "__main__":
    np.savez(cluster.join(), **results())

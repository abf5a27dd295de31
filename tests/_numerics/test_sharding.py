"""The distributions and statements on a mesh, against the same calls without one.

JAX checks its types on one device as it does on many. The last test starts a process with two.
"""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Matern
from tests.kinds import Spring

T = np.array([0.0, 1.1, 0.4, 2.0, 1.5])
LONG = np.arange(80_000)
Y = np.random.default_rng(0).normal(size=(4, 5))


def deep(scale):
    return Matern(1.5, Exp(Matern(0.5, scale, 0.5)), 1.0)


def observe(scale, y, **options):
    def model():
        with numpyro.plate("series", len(y)):
            ssdgp.observe("y", deep(scale), T, 0.5, y, **options)

    sites = {
        "y.length_scale.innovations": y[:, : options.get("knots"), None],
        "y.noise_df.innovations": y[..., None],
    }
    site = log_density(model, (), {}, sites)[1]["y"]
    return site["fn"].log_prob(site["value"])


def latent(scale, y):
    def model():
        with numpyro.plate("series", len(y)):
            ssdgp.latent("f", Matern(1.5, scale, 1.0), T)

    sites = {"f.innovations": y[..., None] * np.ones(2)}
    return log_density(model, (), {}, sites)[1]["f"]["value"].sum(-1)


def by_scans(scale, y):
    with ssdgp.parallel_in_time():
        return observe(scale, y)


def sde(scale):
    return ssdgp.SDE(lambda x, t: -scale * jnp.tanh(x), lambda x, t: 0.7)


def filtered(scale, y):
    model = sde(scale), T, dist.Normal(), lambda x, t: dist.Normal(x[0], 0.5)
    return ssdgp.FilteredSDE(*model, discretization=ssdgp.TME(2, substeps=2)).log_prob(y[..., None])


def marginal(process, y, t=T):
    return ssdgp.MarginalGP(process, t, 0.5).log_prob(y)


def spectral(t, scale, y):
    return ssdgp.SpectralGP(t, [0.1, 0.3], scale, 1.0, 0.5).log_prob(y)


def path(scale):
    return ssdgp.SDEPath(sde(scale), T, dist.Normal(), ssdgp.TME(2))


# From a shared number and a row for each series, to a number for each series.
CASES = {
    "observe": observe,
    "knots": functools.partial(observe, knots=3),
    "Student-t": functools.partial(observe, noise_df=4.0),
    "latent": latent,
    "associative scans": by_scans,
    "MarginalGP": lambda s, y: marginal(Matern(1.5, s, 1.0), y),
    "in blocks": lambda s, y: marginal(Matern(0.5, s, 1.0), y[:, LONG % 5], LONG),
    "own times": lambda s, y: marginal(Matern(1.5, s, 1.0), T, y),
    "own parameters": lambda s, y: marginal(Matern(2.5, y[:, 0] ** 2, s), T),
    "two batch axes": lambda s, y: marginal(Matern(0.5, s * np.ones((3, 1)), 1.0), y).sum(0),
    "user's kind": lambda s, y: marginal(Spring(s, 1.0, 1.0) + ssdgp.Oscillator(s, 1.0, 1.0), y),
    "pointwise": lambda s, y: ssdgp.MarginalGP(Matern(1.5, s, 1.0), T, 0.5).pointwise_log_prob(y)[
        :, 0
    ],
    "variance": lambda s, y: ssdgp.MarginalGP(Matern(1.5, s, y[:, 0] ** 2), T, 0.5).variance[:, 0],
    "SSDGP": lambda s, y: ssdgp.SSDGP(deep(s), T).log_prob(y[..., None] * np.ones(3)),
    "joint SSDGP": lambda s, y: ssdgp.SSDGP(Matern(0.5, 5 * s, 1.0), T, ssdgp.TME(2)).transforms[0](
        y[..., None]
    )[:, 1, 0],
    "DenseDGP": lambda s, y: ssdgp.DenseDGP(deep(s), T, 0.5).log_prob(y[..., None] * np.ones(2)),
    "SpectralGP": functools.partial(spectral, T),
    "even SpectralGP": functools.partial(spectral, np.arange(5.0)),
    "SDEPath": lambda s, y: path(s).log_prob(y[..., None]),
    "non-centred SDEPath": lambda s, y: path(s).transforms[0](y[..., None])[:, 1, 0],
    "FilteredSDE": filtered,
}
WAYS = ["make_mesh", "set_mesh", "shard_map"]
# Tracing finds a wrong type. Values need compiling, so one case for each kind of loop has them.
WITH_VALUES = {
    "observe": "set_mesh",
    "latent": "shard_map",
    "associative scans": "make_mesh",
    "in blocks": "shard_map",
    "own times": "make_mesh",
    "even SpectralGP": "set_mesh",
    "non-centred SDEPath": "make_mesh",
    "FilteredSDE": "set_mesh",
}


def with_gradients(function):
    def total(scale, y):
        values = function(scale, y)
        return values.sum(), values

    return jax.jit(jax.grad(total, (0, 1), has_aux=True))


@functools.cache
def expected(case):
    return with_gradients(CASES[case])(0.8, Y)


def on_mesh():
    mesh = jax.make_mesh((jax.device_count(),), ("series",))
    return mesh, jax.device_put(Y, jax.NamedSharding(mesh, jax.P("series")))


def check_on_a_mesh(case, way, with_values=True):
    function, (mesh, y), by_series = CASES[case], on_mesh(), jax.P("series")
    if way == "shard_map":
        specs = {"in_specs": (jax.P(), by_series), "out_specs": by_series}
        function = jax.shard_map(function, mesh=mesh, **specs)
    with jax.set_mesh(None if way == "make_mesh" else mesh):
        function = with_gradients(function)
        actual = (function if with_values else function.eval_shape)(0.8, y)
    assert actual[1].sharding.spec == by_series
    if with_values:
        close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-11)
        jax.tree.map(close, actual, expected(case))


def on_two_devices(test):
    alone = os.environ.get("JAX_NUM_CPU_DEVICES") != "2"
    return pytest.mark.slow(pytest.mark.skipif(alone, reason="the last test runs it")(test))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("way", WAYS)
def test_values_and_gradients_on_a_mesh(way):
    check_on_a_mesh("MarginalGP", way)


@on_two_devices
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_types_in_each_way_and_values_in_one(case):
    for way in WAYS:
        check_on_a_mesh(case, way, way == WITH_VALUES.get(case))


@on_two_devices
@pytest.mark.parametrize("is_set", [False, True])
def test_outside_jit_and_split_along_time(is_set):
    mesh, y = on_mesh()
    columns, split = Y.T, y.T
    with jax.set_mesh(mesh if is_set else None):
        eager = latent(0.8, y), observe(0.8, y)
        by_time = jax.jit(lambda y: marginal(Matern(0.5, 0.8, 1.0), y, np.arange(4)))(split)
    np.testing.assert_allclose(eager, [expected("latent")[1], expected("observe")[1]])
    np.testing.assert_allclose(by_time, marginal(Matern(0.5, 0.8, 1.0), columns, np.arange(4)))


@on_two_devices
def test_inference_and_simulation_on_sharded_series():
    def model(y):
        process = deep(numpyro.sample("scale", dist.LogNormal()))
        with numpyro.plate("series", len(Y)):
            ssdgp.observe("y", process, T, 0.5, y)

    def run(y):
        svi = SVI(model, ssdgp.AutoGaussMarkov(model), numpyro.optim.Adam(0.1), Trace_ELBO())
        state = svi.init(jax.random.key(0), y)
        update = jax.jit(svi.update)
        loss = update(update(state, y)[0], y)[1]
        return loss, Predictive(model, num_samples=2)(jax.random.key(0), None)["y"]

    (mesh, y), unsharded = on_mesh(), run(Y)
    for current in None, mesh:
        with jax.set_mesh(current):
            actual = run(y)
        jax.tree.map(np.testing.assert_allclose, actual, unsharded)


@pytest.mark.slow
def test_on_two_devices():
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-m", "", "-k", "not test_on_two"]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)

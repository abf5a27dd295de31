import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Known, Matern
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman import smoother as kalman_smoother
from numpyro_ssdgp.filtering.kalman.process_likelihood import linear_model
from numpyro_ssdgp.filtering.kalman.tilting import TiltedChain, prior_innovations
from numpyro_ssdgp.processes.paths import factored_steps, on_grid

T = np.array([0.0, 0.2, 0.2, 0.9, 1.0, 2.5])
STEPS = np.diff(T, prepend=0.0)
Y = np.array([np.nan, 0.4, 0.1, -0.8, np.nan, 1.2])
LENGTH = np.array([0.5, 1.0, 0.7, 2.0, 0.3, 1.0])
NORMALS = np.random.default_rng(0).normal(size=(6, 2))


def model(y):
    parent = Matern(0.5, dist.LogNormal(), 0.5)
    ssdgp.observe("y", Matern(1.5, ssdgp.Exp(parent), 1.0), T, 0.3, obs=y)


def potential(values):
    return log_density(model, (Y,), {}, values)[0]


VALUES = {"y.length_scale.length_scale": 0.7, "y.length_scale.innovations": NORMALS[:, :1]}


def smoother(length):
    process = on_grid(Matern(0.5, Known(length), 1.0) + Matern(0.5, 3.0, 0.5), "", len(T))
    linear, _ = linear_model(process, STEPS, 0.3, Y)
    filtered = kalman_filter.filtered_moments(linear)
    return (
        kalman_filter.leave_one_out(linear),
        kalman_smoother.smoothed_moments(linear.transitions, filtered),
        kalman_smoother.posterior_states(linear.transitions, filtered, NORMALS),
    )


def tilt(weight):
    chain = TiltedChain(*factored_steps(Matern(0.5, 0.8, 1.0), STEPS)[:2], weight, LENGTH)
    innovations, log_det = prior_innovations(chain, NORMALS[:, :1])
    return (innovations**2).sum() + log_det


@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (jax.value_and_grad(potential), VALUES),
        (smoother, LENGTH),
        (jax.value_and_grad(tilt), LENGTH),
    ],
    ids=["likelihood and parents", "smoother and sampler", "tilting"],
)
def test_scans_equal_loops(function, argument):
    compiled = jax.jit(function)
    expected = compiled(argument)
    assert "stablehlo.while" in compiled.lower(argument).as_text()
    with ssdgp.parallel_in_time():
        assert "stablehlo.while" not in compiled.lower(argument).as_text()
        actual = compiled(argument)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 0, 1e-10), actual, expected)


@pytest.mark.parametrize("parallel", [True, False])
def test_the_main_path_exports_for_cuda_without_calling_the_host(parallel):
    with ssdgp.parallel_in_time(parallel):
        exported = jax.export.export(jax.jit(jax.value_and_grad(potential)), platforms=["cuda"])
        module = exported(VALUES).mlir_module()
    assert "stablehlo.exponential" in module
    assert "custom_call" not in module
    assert "xla_cpu" not in module

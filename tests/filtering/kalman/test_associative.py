import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Known, Matern
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman import smoother as kalman_smoother
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.kalman.process_likelihood import leave_one_out
from numpyro_ssdgp.filtering.kalman.tilting import TiltedChain, prior_innovations
from numpyro_ssdgp.processes.paths import factored_steps, on_grid
from tests import oracles

# Seven points, so that no loop over the rows of a small matrix passes for one over time.
T = np.array([0.0, 0.2, 0.2, 0.9, 1.0, 2.5, 2.6])
STEPS = np.diff(T, prepend=0.0)
Y = np.array([np.nan, 0.4, 0.1, -0.8, np.nan, 1.2, 0.9])
LENGTH = np.array([0.5, 1.0, 0.7, 2.0, 0.3, 1.0, 0.6])
NORMALS = np.random.default_rng(0).normal(size=(7, 2))


def model(y):
    parent = Matern(0.5, dist.LogNormal(), 0.5)
    ssdgp.observe("y", Matern(1.5, ssdgp.Exp(parent), 1.0), T, 0.3, obs=y)


def potential(values):
    return log_density(model, (Y,), {}, values)[0]


VALUES = {"y.length_scale.length_scale": 0.7, "y.length_scale.innovations": NORMALS[:, :1]}


def loops_over_time(function, *arguments):
    return f"length={len(T)}\n" in str(jax.make_jaxpr(function)(*arguments))


def smoother(length):
    process = on_grid(Matern(0.5, Known(length), 1.0) + Matern(0.5, 3.0, 0.5), "", len(T))
    linear = Observed.of(process, STEPS, 0.3, Y).model()
    filtered = kalman_filter.filtered_moments(linear)
    return (
        leave_one_out(process, STEPS, 0.3, Y)[0],
        kalman_smoother.smoothed_moments(linear.transitions, filtered),
        kalman_smoother.smoothed_columns(
            linear.transitions, filtered.mean[..., None], filtered.covariance, NORMALS
        ),
    )


def tilt(weight):
    chain = TiltedChain(*factored_steps(Matern(0.5, 0.8, 1.0), STEPS)[:2], weight, LENGTH)
    innovations, log_det = prior_innovations(chain, NORMALS[:, :1])
    return (innovations**2).sum() + log_det


@pytest.mark.slow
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
    assert loops_over_time(function, argument)
    with ssdgp.parallel_in_time():
        assert not loops_over_time(function, argument)
        actual = compiled(argument)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 0, 1e-10), actual, expected)


def test_the_schedule_follows_the_default_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert is_parallel()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert not is_parallel()
            with ssdgp.parallel_in_time():
                assert is_parallel()


EVEN = np.linspace(0, 3, 9)
GAPPY = np.where(np.arange(9) % 3 == 0, np.nan, np.sin(2 * EVEN))
# Times, y and the noise scale. A gap may come a moment before an observation.
PRECISE = {
    "no noise": (EVEN, np.sin(2 * EVEN), np.zeros(9)),
    "some noise": (EVEN, np.sin(2 * EVEN), np.arange(9) % 2 / 2),
    **{
        f"gaps {lead:g} before": (EVEN + np.isnan(GAPPY) * (3 / 8 - lead), GAPPY, np.zeros(9))
        for lead in (0, 1e-6, 1e-3)
    },
    "noisy, then exact": (EVEN // 0.75, np.sin(2 * EVEN), 0.5 - np.arange(9) % 2 / 2),
}


@jax.jit(static_argnums=0)
@functools.partial(jax.value_and_grad, argnums=1)
def summed(orders, length, t, y, noise_scale):
    first, *rest = (Matern(nu, length, 1.0) for nu in orders)
    return ssdgp.MarginalGP(sum(rest, first), t, noise_scale).log_prob(y)


@pytest.mark.parametrize("row", PRECISE)
@pytest.mark.parametrize(
    ("orders", "dtype"),
    [
        ((1.5,), "float64"),
        pytest.param((2.5,), "float32", marks=pytest.mark.slow),
        pytest.param((1.5, 2.5), "float64", marks=pytest.mark.slow),
    ],
)
def test_scans_equal_dense_algebra_for_exact_observations(orders, dtype, row):
    t, y, noise_scale = PRECISE[row]

    def dense(length):
        kernel = sum(oracles.matern_kernel(nu, length[0], 1.0, t) for nu in orders)
        return oracles.log_density(kernel + np.diag(noise_scale**2), y)

    with ssdgp.parallel_in_time(), jax.enable_x64(dtype == "float64"):
        actual = summed(orders, *(np.array(x, dtype) for x in (1.0, t, y, noise_scale)))
    expected = dense([1.0]), oracles.finite_difference(dense, np.ones(1), 1e-3)[0]
    np.testing.assert_allclose(actual, expected, 1e-8 if dtype == "float64" else 1e-3)


@pytest.mark.slow
def test_a_long_series_in_float32():
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 1000))
    y = np.sin(t / 30) + 0.01 * np.random.default_rng(1).normal(size=1000)
    with ssdgp.parallel_in_time(), jax.enable_x64(False):
        actual = ssdgp.MarginalGP(Matern(2.5, 100.0, 1.0), t, 0.01).log_prob(y)
    covariance = oracles.matern_kernel(2.5, 100.0, 1.0, t) + 1e-4 * np.eye(1000)
    np.testing.assert_allclose(actual, oracles.log_density(covariance, y), 1e-5)


@pytest.mark.parametrize("parallel", [True, False])
def test_the_main_path_exports_for_cuda_without_calling_the_host(parallel):
    with ssdgp.parallel_in_time(parallel):
        exported = jax.export.export(jax.jit(jax.value_and_grad(potential)), platforms=["cuda"])
        module = exported(VALUES).mlir_module()
    assert "stablehlo.exponential" in module
    assert "custom_call" not in module
    assert "xla_cpu" not in module

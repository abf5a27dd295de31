import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import LCD, TME, Euler, Exp, JointSDE, Known, Matern, Oscillator
from numpyro_ssdgp.processes.joint.paths import joint_innovations, joint_states
from tests import oracles
from tests.kinds import Spring

T = np.array([0.5, 0.6, 0.75, 0.8])
KEY = jax.random.key(0)


def deep():
    return Matern(1.5, Exp(Matern(0.5, 1.0, 0.4, mean=0.3)), 0.8, mean=2.0)


def frequency(t):
    return jnp.cos(t)


def test_coefficients_and_lcd_of_a_mixed_tree():
    sde = JointSDE(deep() + Oscillator(Known(frequency), 2.0, 0.5) + Spring(3**0.5, 1.0, 0.7))
    x, t, dt = np.random.default_rng(0).normal(size=7), 0.4, 0.3
    blocks = [
        oracles.matern_coefficients(1.5, np.exp(0.3 + x[2]), 0.8),
        oracles.matern_coefficients(0.5, 1.0, 0.4),
        oracles.oscillator_coefficients(np.cos(t), 2.0, 0.5),
        oracles.matern_coefficients(1.5, 1.0, 0.7),
    ]
    drift, dispersion = (linalg.block_diag(*parts) for parts in zip(*blocks, strict=True))
    transition, covariance = oracles.linear_step(drift, dispersion, dt)

    @jax.jit
    def run(sde):
        moments = LCD().moments(sde, x, t, np.array([dt, 0.0]))
        return sde.drift(x, t), sde.dispersion(x, t), *moments, sde.signal(x, t), sde.parents(x, t)

    actual = run(pickle.loads(pickle.dumps(sde)))
    expected = drift @ x, dispersion, [transition @ x, x], [covariance, 0 * covariance]
    for value, wanted in zip(actual, [*expected, 2 + x[0] + x[3] + x[5]], strict=False):
        assert_allclose(value, wanted, atol=1e-12)
    assert actual[-1] == {"0.length_scale": pytest.approx(np.exp(0.3 + x[2]))}


def test_lcd_of_the_joint_sde_is_the_law_of_ssdgp():
    size = Exp(Matern(0.5, 1.0, 0.5, mean=Known(jnp.sin)))
    process = Matern(1.5, Exp(Matern(0.5, 1.0, 0.4)), size, Matern(0.5, 2.0, 1.0), warped=True)
    normals = np.random.default_rng(0).normal(size=(4, 5))

    @jax.jit
    def run(normals):
        transform = ssdgp.SSDGP(process, T).transforms[0]
        states, model = transform(normals), (process, LCD(), transform.grid)
        expected = states, normals, transform.log_abs_det_jacobian(normals, states)
        return (sum(joint_states(*model, normals)), *joint_innovations(*model, states)), expected

    for actual, expected in zip(*run(normals), strict=True):
        assert_allclose(actual, expected, atol=1e-10)


def test_the_schemes_agree_on_a_warped_matern_over_a_short_step():
    sde = JointSDE(Matern(1.5, Exp(Matern(0.5, 1.0, 0.4)), Known(jnp.exp), warped=True))
    x = np.array([0.5, -1.0, 0.3])
    taylor, held = jax.jit(lambda: [s.moments(sde, x, 0.2, 1e-4) for s in (TME(3), LCD())])()
    assert_allclose(taylor[0] - x, held[0] - x, 1e-3)
    # Only the expansion sees the parent's noise reach the value through the clock's speed.
    through_clock = (3**0.5 * np.exp(-x[2]) * x[1]) ** 2 * 2 * 0.4**2 * 1e-12 / 3
    assert_allclose(taylor[1][:2, :2], held[1][:2, :2] + np.diag([through_clock, 0]), 1e-3)
    assert_allclose(sde.signal(np.stack([x, 2 * x]), np.array([0.0, 1.0])), [0.5, np.e])


def test_initial_distribution():
    initial = JointSDE(deep()).initial(T)
    draws = jax.jit(lambda: initial.sample(KEY, (4000,)))()
    draws, log_prob = np.asarray(draws), jax.jit(initial.log_prob)(draws)
    scales = np.stack(np.broadcast_arrays(0.8, 0.8 * 3**0.5 / np.exp(0.3 + draws[:, 2]), 0.4), -1)
    assert_allclose(log_prob, stats.norm.logpdf(draws, scale=scales).sum(-1), atol=1e-10)
    assert stats.kstest((draws / scales).ravel(), "norm").pvalue > 1e-3


def test_filtered_sde_has_the_dense_likelihood_and_gradient():
    y = np.array([0.3, np.nan, 1.2, 0.9])

    def filtered(parameters):
        sde = JointSDE(Matern(1.5, *parameters, mean=0.5))

        def observation(x, t):
            return dist.Normal(sde.signal(x, t), 0.2)

        options = {"discretization": LCD(), "rule": ssdgp.Extended()}
        return ssdgp.FilteredSDE(sde, T, sde.initial(T), observation, **options).log_prob(y)

    def dense(parameters):
        kernel = oracles.matern_kernel(1.5, *parameters, T)
        return oracles.log_density(kernel + 0.04 * np.eye(4), y, 0.5)

    parameters = np.array([0.4, 0.8])
    value, gradient = jax.jit(jax.value_and_grad(filtered))(parameters)
    assert_allclose(value, dense(parameters))
    assert_allclose(gradient, oracles.finite_difference(dense, parameters), 1e-7)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: JointSDE(Matern(0.5, Known(T), 1.0)), TypeError, r"length_scale.*jnp.interp"),
        (lambda: JointSDE(Matern(0.5, 1.0, dist.HalfNormal())), TypeError, "magnitude.*prior"),
        (lambda: JointSDE(Matern(0.5, T, 1.0)), ValueError, "batch shape"),
        (lambda: JointSDE(Exp(deep())), TypeError, "must be a process"),
        (lambda: LCD().moments(JointSDE(deep()), [0, 0], 0, 1), ValueError, "3 components"),
        (
            lambda: LCD().moments(JointSDE(Matern(0.5, Known(np.exp), 1.0)), 0, 0, 1),
            TypeError,
            "jax.numpy",
        ),
        (
            lambda: LCD().moments(ssdgp.SDE(lambda x, t: x**2, lambda x, t: 1.0), 0, 0, 1),
            TypeError,
            r"JointSDE.*TME\(3\)",
        ),
        (lambda: ssdgp.SSDGP(deep(), T, Euler()), ValueError, r"no density.*singular.*TME\(3\)"),
        (lambda: ssdgp.SSDGP(deep(), T, TME(2, repair=True)), ValueError, "no density"),
        (lambda: ssdgp.SSDGP(Matern(3.5, 1, 1), T, TME(5)), ValueError, r"to `LCD\(\)`"),
        (lambda: ssdgp.SSDGP(deep(), T, "TME"), TypeError, "`discretization`"),
        (lambda: ssdgp.latent("f", deep(), T, discretization=TME(2)), ValueError, "`f`.*density"),
        (lambda: ssdgp.latent("f", deep(), T, knots=2, discretization=TME(3)), ValueError, "knots"),
        (
            lambda: ssdgp.simulate(KEY, JointSDE(deep()), T, np.zeros(3), TME(2)),
            ValueError,
            "indefinite.*repair=True",
        ),
        (
            lambda: ssdgp.SDEPath(JointSDE(deep()), T, np.zeros(3), Euler()).log_prob(np.eye(4, 3)),
            ValueError,
            "Matérn.*no density",
        ),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_states_are_read_at_the_times_that_a_smoother_takes():
    x, dates = np.arange(12.0).reshape(4, 3), pd.Series(pd.date_range("2025", periods=4))
    for t in pd.Series(T), dates, dates.to_numpy():
        assert_allclose(JointSDE(deep()).signal(x, t), 2 + x[:, 0])
    with pytest.raises(TypeError, match="as days since"):
        JointSDE(Oscillator(Known(frequency), 2.0, 0.5)).signal(x[:, :2], dates)

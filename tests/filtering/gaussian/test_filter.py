import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from numpyro_ssdgp.filtering.gaussian.filter import gaussian_filter, gaussian_smoother
from numpyro_ssdgp.filtering.gaussian.quadrature import Cubature, Extended, GaussHermite, Unscented
from numpyro_ssdgp.filtering.gaussian.step import Gaussian
from numpyro_ssdgp.sde.discretization import Euler
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.tme import TME
from tests.sde import oracles
from tests.sde.oracles import LINEAR, Exact, dense_posterior, linear_observation, messy_series

STILL = SDE(lambda x, t: 0 * x, lambda x, t: 0.0)


def linear(method, t, y, discretization=None, **options):
    initial, scheme = oracles.linear_initial(), discretization or Exact()
    return method(LINEAR, t, initial, linear_observation, y, discretization=scheme, **options)


def assert_matches(estimate, expected, tolerance=1e-10):
    found = estimate.mean, estimate.covariance, estimate.log_likelihood
    for actual, reference in zip(found, expected, strict=False):
        assert_allclose(actual, reference, atol=tolerance, rtol=0)


@pytest.mark.parametrize("rule", [Extended(), Cubature(), Unscented(), GaussHermite()], ids=repr)
def test_every_rule_is_exact_on_a_linear_model(rule):
    t, y = messy_series()
    assert_matches(linear(gaussian_filter, t, y, rule=rule), oracles.dense_filter(t, y))
    assert_matches(linear(gaussian_smoother, t, y, rule=rule), dense_posterior(t, y))


traced_smoother = jax.jit(functools.partial(linear, gaussian_smoother))


@given(st.integers(0, 2**31), st.sampled_from([0.0, 0.4, 1.0]))
def test_traced_times_in_any_order_with_any_gaps(seed, missing):
    rng = np.random.default_rng(seed)
    t = rng.integers(0, 8, 6) / 3
    y = np.where(rng.random((6, 2)) < missing, np.nan, rng.normal(size=(6, 2)))
    assert_matches(traced_smoother(t, y), dense_posterior(t, y))


def test_substeps_in_float32_at_posix_times(float32):
    t, y = messy_series()
    estimate = linear(gaussian_smoother, t + 1.7e9, y, TME(3, substeps=50))
    assert estimate.mean.dtype == np.float32
    assert_matches(estimate, dense_posterior(t, y), 1e-4)


def test_one_point():
    y = np.array([[0.3, 1.0]])
    assert_matches(linear(gaussian_smoother, [4.0], y), dense_posterior([4.0], y))


def test_known_start_and_a_noise_scale_per_point_that_reaches_zero():
    t, y = messy_series()
    scales = np.linspace(0.1, 0.8, 8)
    scales[3] = 0

    def observation(x, t, scale):
        return dist.Normal(oracles.H @ x, scale)

    estimate = gaussian_smoother(
        LINEAR, t, oracles.MEAN, observation, y, discretization=Exact(), covariates=scales
    )
    noise = np.diag(np.repeat(scales**2, 2))
    assert_matches(estimate, dense_posterior(t, y, np.zeros((2, 2)), noise))


def test_vague_start_in_float32(float32):
    t, y = messy_series()
    initial = dist.Normal(oracles.fresh(oracles.MEAN), 1e4)
    estimate = gaussian_smoother(LINEAR, t, initial, linear_observation, y, discretization=Exact())
    # A variance of 1e5 is as vague to this accuracy, and spares the dense algebra its own rounding.
    _, covariance, _ = dense_posterior(t, y, 1e5 * np.eye(2))
    assert_allclose(estimate.std**2, np.einsum("kii->ki", covariance), rtol=1e-2)


def test_rules_on_a_square():
    about = Gaussian(jnp.array([1.5]), jnp.array([[0.5]]))
    for rule, mean, residual in [
        (Extended(), 2.25, 0),
        (Cubature(), 2.5, 0),
        (Unscented(2.0), 2.5, 2 * 0.5**4),
        (GaussHermite(4), 2.5, 2 * 0.5**4),
    ]:
        model = jax.jit(lambda rule: rule.linearize(lambda x: (x**2, jnp.eye(1)), about))(rule)
        assert_allclose(
            np.ravel([model.value, *model.slope, *model.noise]), [mean, 3, 1 + residual]
        )


def test_bearings_across_the_cut_equal_those_turned_away_from_it():
    def bearing(x, t):
        return dist.Normal(jnp.array([jnp.hypot(*x), jnp.arctan2(x[1], x[0])]), 0.05)

    @jax.jit
    def track(start, y):
        initial = dist.Normal(start, 0.3)
        return gaussian_filter(
            STILL, [0, 1], initial, bearing, y, discretization=Euler(), angles=[1]
        )

    ahead = track(np.array([2.0, 0.01]), np.array([[2.1, -0.03], [2.0, 0.04]]))
    behind = track(np.array([-2.0, -0.01]), np.array([[2.1, np.pi - 0.03], [2.0, 0.04 - np.pi]]))
    assert_matches(behind, [-ahead.mean, ahead.covariance, ahead.log_likelihood])


def test_failure_is_raised_or_marked():
    def run(t):
        sde, observation = SDE(lambda x, t: -4 * x, lambda x, t: 1.0), lambda x, t: dist.Normal(x)
        return gaussian_filter(sde, t, 0.0, observation, np.zeros(4), discretization=TME(2))

    t = np.array([0.0, 0.1, 1.0, 1.1])
    with pytest.raises(ValueError, match="substeps"):
        run(t)
    marked = jax.jit(run)(t)
    assert marked.valid.tolist() == np.isfinite(marked.mean[:, 0]).tolist() == [1, 1, 0, 0]
    assert marked.log_likelihood == -np.inf


@pytest.mark.slow
def test_steps_that_are_too_long_for_the_default_are_split():
    # Under TME(3), one step of this equation has a negative variance where the drift peaks.
    sde = SDE(lambda x, t: jnp.sin(2 * x), lambda x, t: 0.05)
    given = np.arange(2.0), np.pi / 4, lambda x, t: dist.Normal(x[0], 1.0), np.full(2, np.nan)
    with pytest.warns(UserWarning, match="substeps=16"):
        found = gaussian_filter(sde, *given)
    # With so little noise, the mean follows the solution of dx/dt = sin 2x.
    np.testing.assert_allclose(found.mean[1], np.arctan(np.exp(2)), atol=2e-3)
    with pytest.raises(ValueError, match="substeps"):
        gaussian_filter(sde, *given, discretization=TME(3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(3)}, "`y` has shape"),
        ({"y": [0, np.inf]}, "`y` contains infinite"),
        ({"y": np.zeros((3, 2, 1))}, "`y` has batch shape"),
        ({"t": [0, np.nan]}, "`t`"),
        ({"observation": lambda x, t: x}, "`observation` must return"),
        ({"initial": dist.Dirichlet(np.ones(2))}, "`initial`.*particle_filter"),
        ({"rule": "cubature"}, "`rule`"),
        ({"discretization": Euler}, "`discretization`"),
        ({"angles": [1]}, "`angles`"),
        ({"covariates": np.ones(3)}, "`covariates`"),
        ({"initial": np.zeros(30), "rule": GaussHermite()}, "limit.*Cubature"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"t": [0, 1], "initial": 0.0, "observation": lambda x, t: dist.Normal(x[0])}
    with pytest.raises((TypeError, ValueError), match=message):
        gaussian_filter(STILL, **{**arguments, "y": [0, 1], **change})

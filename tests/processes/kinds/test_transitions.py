import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.sde.linear import discretize_linear
from tests import oracles
from tests.kinds import Spring

STEPS = np.array([0.0, 1e-9, 1e-4, 0.05, 0.4, 1.0, 3.0, 12.0])


@jax.jit(static_argnames="backward")
def matrices(element, steps, backward=False):
    return element._transitions(steps, backward=backward).matrices()


def exact_unit_matern(nu, step):
    """F and Q for κ = σ = 1, with enough digits to survive P - F P Fᵀ."""
    size = int(nu + 0.5)
    with mpmath.workdps(40 + 20 * size):
        drift = mpmath.matrix(oracles.matern_coefficients(nu, math.sqrt(2 * nu), 1.0)[0].round())
        stationary = mpmath.zeros(size)
        for i, j in np.ndindex(size, size):
            if (i + j) % 2 == 0:  # The spectral moments of the Matérn.
                half = (i + j) // 2
                moment = mpmath.beta(half + 0.5, nu - half) / mpmath.beta(0.5, nu)
                stationary[i, j] = (-1) ** ((i - j) // 2 % 2) * moment
        transition = mpmath.expm(drift * mpmath.mpf(step))
        covariance = stationary - transition * stationary * transition.T
        return [np.array(matrix.tolist(), float) for matrix in (transition, covariance)]


def assert_close_in_correlation(actual, expected, tolerance):
    scale = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(
        *(m / np.outer(scale, scale) for m in (actual, expected)), 0, tolerance
    )


@pytest.mark.parametrize(
    ("nu", "tolerance"), [(0.5, 1e-14), (1.5, 1e-13), (2.5, 1e-13), (4.5, 1e-11), (10.5, 1e-6)]
)
def test_matern_keeps_relative_precision_on_any_step(nu, tolerance):
    transitions, covariances = matrices(ssdgp.Matern(nu, math.sqrt(2 * nu), 1.0), STEPS)
    for k in range(1, len(STEPS)):
        transition, covariance = exact_unit_matern(nu, STEPS[k])
        np.testing.assert_allclose(transitions[k], transition, tolerance, tolerance)
        assert_close_in_correlation(covariances[k], covariance, tolerance)


def test_matern_keeps_relative_precision_in_float32(float32):
    _, covariances = matrices(ssdgp.Matern(2.5, math.sqrt(5), 1.0), STEPS)
    assert covariances.dtype == np.float32
    for k in range(2, len(STEPS)):
        assert_close_in_correlation(covariances[k], exact_unit_matern(2.5, STEPS[k])[1], 3e-5)


def test_matrix_exponential_route_keeps_relative_precision():
    steps = np.append(STEPS, 1e7)
    transitions, covariances = matrices(Spring(1.0, 1.0, 1.0), steps)
    for k in range(1, len(steps)):
        transition, covariance = exact_unit_matern(1.5, steps[k])
        np.testing.assert_allclose(transitions[k], transition, atol=1e-14)
        assert_close_in_correlation(covariances[k], covariance, 1e-13)


@pytest.mark.parametrize("nu", [0.5, 1.5, 3.5])
def test_matern_coefficients_are_the_thesis_s(nu):
    element = ssdgp.Matern(nu, 0.7, 1.3)
    drift, dispersion = oracles.matern_coefficients(nu, 0.7, 1.3)
    np.testing.assert_allclose(element.drift_matrix(), drift)
    np.testing.assert_allclose(element.dispersion_matrix(), dispersion)
    expected = oracles.stationary(drift, dispersion)
    np.testing.assert_allclose(element.initial_covariance(), expected, atol=1e-9)


@pytest.mark.parametrize(
    "element", [ssdgp.Matern(2.5, 0.7, 1.3), ssdgp.Oscillator(0.8, 0.7, 1.3), Spring(2.0, 0.3, 1.3)]
)
def test_steps_match_the_coefficients_in_both_directions(element):
    drift, dispersion = np.asarray(element.drift_matrix()), np.asarray(element.dispersion_matrix())
    stationary, scale = oracles.stationary(drift, dispersion), np.asarray(element._state_scale())
    forward, _ = oracles.linear_step(drift, dispersion, 0.3)
    reversed_ = stationary @ forward.T @ np.linalg.inv(stationary)
    for backward, expected in [(False, forward), (True, reversed_)]:
        transition, covariance = matrices(element, np.array([0.0, 0.3]), backward)
        natural = covariance * np.outer(scale, scale)
        np.testing.assert_allclose(transition[1] * np.outer(scale, 1 / scale), expected, atol=1e-11)
        np.testing.assert_allclose(natural[0], stationary, atol=1e-10)
        np.testing.assert_allclose(
            natural[1], stationary - expected @ stationary @ expected.T, atol=1e-10
        )


@given(st.floats(-8, 2), st.floats(0.01, 0.99))
def test_splitting_a_step_changes_nothing(log_step, share):
    step = 10.0**log_step
    steps = np.array([0.0, share * step, (1 - share) * step, step])
    (_, first, second, whole), (_, early, late, total) = matrices(
        ssdgp.Matern(2.5, 1.0, 1.0), steps
    )
    np.testing.assert_allclose(second @ first, whole, atol=1e-13)
    assert_close_in_correlation(second @ early @ second.T + late, total, 1e-12)
    assert np.linalg.eigvalsh(total / np.sqrt(np.outer(np.diag(total), np.diag(total)))).min() > 0


def test_stiff_system_keeps_its_slow_mode():
    rates = np.array([1e-6, 1e6])
    transition, covariance = discretize_linear(jnp.diag(-rates), jnp.eye(2), jnp.array(1.0))
    np.testing.assert_allclose(1 - transition[0, 0], -np.expm1(-rates[0]), rtol=1e-9)
    np.testing.assert_allclose(np.diag(covariance), -np.expm1(-2 * rates) / (2 * rates), rtol=1e-12)

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from numpyro_ssdgp.applications.spectrogram import steady_state
from tests import oracles

SIZE, STEP = 240, 0.25
READOUT = np.array([1.0, 0, 1, 0])


@jax.jit
def run(model, y):
    steady = steady_state.solve_riccati(model)
    filtered, _ = steady_state.steady_filter(model, steady, y)
    return steady, filtered, steady_state.steady_smoother(model, steady, y)


def model_of(length_scale, noise_variance):
    terms = (
        oracles.matern_coefficients(1.5, length_scale, 0.7),
        oracles.oscillator_coefficients(0.9, 1.0, 1.2),
    )
    blocks = np.array([oracles.linear_step(*term, STEP) for term in terms])
    return steady_state.InvariantModel(blocks[:, 0], blocks[:, 1], np.float64(noise_variance))


@given(st.floats(0.1, 100), st.sampled_from([0.0, 1e-6, 0.1, 100.0]))
def test_doubling_solves_the_riccati_equation(length_scale, noise_variance):
    model = model_of(length_scale, noise_variance)
    transition, covariance = (linalg.block_diag(*blocks) for blocks in model[:2])
    expected = linalg.solve_discrete_are(transition.T, READOUT[:, None], covariance, noise_variance)
    np.testing.assert_allclose(
        run(model, np.zeros(SIZE))[0].predicted, expected, rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize("noise_variance", [0.0, 0.3])
def test_equals_dense_conditioning_away_from_the_ends(noise_variance):
    t, y, middle = STEP * np.arange(SIZE), np.random.default_rng(0).normal(size=SIZE), SIZE // 2
    terms = oracles.matern_kernel(1.5, 1.0, 0.7, t), oracles.oscillator_kernel(0.9, 1.0, 1.2, t)
    noisy = sum(terms) + noise_variance * np.eye(SIZE)
    steady, filtered, smoothed = jax.tree.map(np.asarray, run(model_of(1.0, noise_variance), y))
    for block, term in enumerate(terms):
        expected = term @ np.linalg.solve(noisy, y)
        np.testing.assert_allclose(smoothed[middle:, block, 0], expected[middle:], atol=1e-9)
        assert abs(smoothed[0, block, 0] - expected[0]) > 1e-4
        for stop, mean, covariance in [
            (SIZE, smoothed, steady.smoothed),
            (middle + 1, filtered, steady.filtered),
        ]:
            weights = np.linalg.solve(noisy[:stop, :stop], term[middle, :stop])
            variance = term[middle, middle] - weights @ term[middle, :stop]
            assert mean[middle, block, 0] == pytest.approx(weights @ y[:stop], abs=1e-9)
            assert covariance[2 * block, 2 * block] == pytest.approx(variance, abs=1e-9)

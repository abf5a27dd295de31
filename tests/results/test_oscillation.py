"""`Prediction.amplitude` and `phase`, and their plot."""

import numpy as np
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.results.prediction.oscillation import Oscillation
from tests import oracles

T = np.arange(120) / 60
ENVELOPE, FREQUENCY = 1 + 0.6 * np.sin(np.pi * T), 4 + 2 * T
PHASE = 2 * np.pi * (4 * T + T**2) + 0.5
Y = 3 + ENVELOPE * np.cos(PHASE) + np.random.default_rng(0).normal(0, 0.1, 120)


def test_the_phase_counts_the_turns_across_a_gap_in_any_order():
    t = np.array([5.3, 0.0, 0.1, 0.2, 5.4])
    angles = 2 * np.pi * 2.0 * t + np.array([[0.1], [-0.1]])
    phase = Oscillation(np.exp(1j * angles), np.full((2, 5), 2.05), t).phase
    np.testing.assert_allclose(phase, angles)


@pytest.mark.slow
def test_the_analytic_signal_has_the_dense_posterior():
    t, y = T[:15], Y[:15] - 3
    fit = ssdgp.fit(t, y, ssdgp.Oscillator(4.0, 0.5, 1.2), noise_scale=0.3, method="map")
    new = np.array([-0.1, 0.11, 0.35])
    found, lags = fit.predict(new, num_samples=4000), new[:, None] - t
    weights = np.linalg.solve(oracles.oscillator_kernel(4.0, 0.5, 1.2, t) + 0.09 * np.eye(15), y)
    expected = 1.44 * np.exp(-np.abs(lags) / 0.5 + 8j * np.pi * lags) @ weights
    analytic = found.amplitude * np.exp(1j * found.phase)
    np.testing.assert_allclose(analytic.mean(0), expected, atol=4 * 1.2 / 2000**0.5)
    np.testing.assert_allclose(analytic.real, found.samples, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Oscillator", "SHO"])
def test_a_chirp_s_envelope_phase_and_frequency(kind):
    wave = ssdgp.Oscillator(ssdgp.Known(FREQUENCY), 10.0, 1.5, name="wave")
    if kind == "SHO":
        wave = ssdgp.SHO(ssdgp.Known(1 / FREQUENCY), 200.0, 1.5, name="wave")
    process = wave + ssdgp.Matern(0.5, 100.0, 0.1, 3.0, name="level")
    fit = ssdgp.fit(T, Y, process, noise_scale=0.1, method="map")
    found = fit.predict(component="wave")
    assert np.sqrt(np.mean((found.amplitude.mean(0) - ENVELOPE) ** 2)) < 0.07
    assert np.sqrt(np.mean((np.median(found.phase, 0) - PHASE) ** 2)) < 0.12
    np.testing.assert_allclose(fit.predict().amplitude, found.amplitude, atol=1e-9)
    with pytest.raises(ValueError, match="`component`"):
        _ = fit.predict(component="level").amplitude
    _, amplitude, frequency = (panel.lines[-1].get_data() for panel in fit.plot_oscillation().axes)
    assert np.mean(np.abs(amplitude[1] - np.interp(amplitude[0], T, ENVELOPE))) < 0.06
    assert np.mean(np.abs(frequency[1] - np.interp(frequency[0], T, FREQUENCY))) < 0.15

import pickle

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

from numpyro_ssdgp import spectrogram
from tests import oracles

# One shape serves most tests, so that they share their compilations.
SIZE, FREQUENCIES = 150, np.array([0.0, 1.0, 2.5])
EVEN = np.arange(SIZE) / 8
SCALES = {"length_scale": 0.6, "magnitude": np.array([0.5, 1.0, 2.0]), "noise_scale": 0.3}
Y = np.random.default_rng(0).normal(size=SIZE) * 0.2 + 1.5 * np.cos(2 * np.pi * EVEN + 0.7)


def dense(t, y, length_scale, magnitude, noise_scale):
    """The coefficients' means and covariances, and the signal's mean and variance."""
    angles = 2 * np.pi * FREQUENCIES * (t - t.min())[:, None]
    basis = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(t), -1)
    correlation = np.exp(-np.abs(t[:, None] - t) / length_scale)
    variances = np.repeat(magnitude**2, 2) * [1, 0, 1, 1, 1, 1]
    prior = linalg.block_diag(*(variance * correlation for variance in variances))
    design, seen = np.hstack([np.diag(column) for column in basis.T]), ~np.isnan(y)
    cross = design @ prior
    noisy = (cross @ design.T + np.diag(noise_scale**2 * np.ones(len(t))))[np.ix_(seen, seen)]
    weights = np.linalg.solve(noisy, cross[seen]).T
    mean, covariance = weights @ y[seen], prior - weights @ cross[seen]
    return (
        mean.reshape(3, 2, -1).transpose(2, 0, 1),
        np.einsum("nitnjt->tnij", covariance.reshape(2 * (3, 2, len(t)))),
        design @ mean,
        np.einsum("ti,ti->t", design @ covariance, design),
    )


def assert_equal(result, expected, tolerance, times=slice(None)):
    found = result.coefficients, result.coefficient_covariance, result.mean, result.std**2
    for left, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(left[times], right[times], atol=tolerance)


@given(st.integers(0, 1000), st.floats(-3, 4))
def test_unsorted_repeated_and_missing_equal_dense(seed, log_length):
    generator = np.random.default_rng(seed)
    t = generator.permutation(np.append(generator.uniform(0, 9, SIZE - 4), [2, 2, 2 + 1e-9, 5e3]))
    y = np.where((generator.random(SIZE) < 0.3) | (t == t.min()), np.nan, Y)
    scales = SCALES | {
        "length_scale": 10**log_length,
        "noise_scale": generator.uniform(0.1, 1, SIZE),
    }
    result = spectrogram(t, y, FREQUENCIES, mean=0, **scales)
    assert_equal(result, dense(t, y, **scales), 1e-8)
    np.testing.assert_allclose(result.noise_scale, scales["noise_scale"])


@pytest.mark.parametrize("noise_scale", [0.0, 0.3])
def test_steady_state_equals_the_full_smoother_away_from_the_ends(noise_scale):
    scales = SCALES | {"noise_scale": noise_scale}
    expected = dense(EVEN, Y, **scales)
    steady = spectrogram(EVEN, Y, FREQUENCIES, mean=0, method="steady", **scales)
    assert_equal(steady, expected, 1e-8, slice(65, 85))
    assert np.abs(steady.coefficients[0] - expected[0][0]).max() > 1e-3


@pytest.mark.parametrize("method", ["exact", "steady"])
def test_float32_with_posix_times_and_tiny_values(float32, method):
    scales = {key: value * (1 if key == "length_scale" else 1e-21) for key, value in SCALES.items()}
    result = spectrogram(1.7e9 + EVEN, 1e-21 * Y, FREQUENCIES, mean=0, method=method, **scales)
    coefficients, covariance, *_ = dense(EVEN, Y, **SCALES)
    np.testing.assert_allclose(result.coefficients[50:100] * 1e21, coefficients[50:100], atol=1e-4)
    np.testing.assert_allclose(
        result.coefficient_covariance[50:100] * 1e42, covariance[50:100], atol=1e-4
    )


def test_amplitude_phase_and_their_uncertainty():
    result = spectrogram(
        EVEN, Y, FREQUENCIES, length_scale=1e3, magnitude=np.ones(3), noise_scale=0.2
    )
    assert abs(result.amplitude[75, 1] - 1.5) < 3 * result.amplitude_std[75, 1] < 0.3
    assert abs(result.phase[75, 1] - 0.7) < 3 * result.phase_std[75, 1] < 0.2
    low, high = result.amplitude_interval(0.8)
    for term in range(3):
        moments = result.coefficients[75, term], result.coefficient_covariance[75, term]
        alpha, beta = np.random.default_rng(1).multivariate_normal(*moments, 100_000).T
        amplitude = np.hypot(alpha, beta)
        assert np.mean(amplitude < low[75, term]) == pytest.approx(0.1, abs=0.01)
        assert np.mean(amplitude > high[75, term]) == pytest.approx(0.1, abs=0.01)
        if term == 1:
            assert result.amplitude_std[75, 1] == pytest.approx(amplitude.std(), rel=0.02)
            assert result.phase_std[75, 1] == pytest.approx(np.arctan2(beta, alpha).std(), rel=0.02)


@pytest.mark.parametrize("y", [Y, np.where(np.arange(SIZE) % 7 == 0, np.nan, Y)])
def test_a_prior_gives_the_dense_posterior_mode(y):
    terms = zip(FREQUENCIES, SCALES["magnitude"], strict=True)
    signal = sum(oracles.oscillator_kernel(f, 50.0, magnitude, EVEN) for f, magnitude in terms)

    def loss(log_noise):
        density = oracles.log_density(signal + np.exp(2 * log_noise) * np.eye(SIZE), y)
        return -density - stats.norm.logpdf(log_noise, 0, 0.5)

    scales = SCALES | {"length_scale": 50.0, "noise_scale": dist.LogNormal(0.0, 0.5)}
    found = spectrogram(EVEN, y, FREQUENCIES, mean=0, **scales).noise_scale
    assert np.log(found) == pytest.approx(optimize.minimize_scalar(loss).x, abs=0.01)


def test_learnt_result_follows_units_and_dates():
    plain = spectrogram(EVEN, Y, FREQUENCIES)
    assert np.all(plain.amplitude.argmax(1) == 1)
    dates = pd.date_range("2024-03-01", periods=SIZE, freq="3s", tz="Europe/Helsinki")
    dated = spectrogram(dates, pd.Series(1e5 + 1e3 * Y), FREQUENCIES * 3600)
    dated = pickle.loads(pickle.dumps(dated))
    np.testing.assert_allclose(dated.amplitude / 1e3, plain.amplitude, atol=1e-4)
    assert dated.length_scale * 3600 == pytest.approx(plain.length_scale, rel=1e-3)
    assert dated.t.equals(dates)
    figure = dated.plot(decibels=True)
    assert figure.axes[1].get_ylabel() == "cycles per day"
    plt.close(figure)


def test_every_y_missing_gives_the_prior():
    result = spectrogram(EVEN, SIZE * [None], FREQUENCIES, **SCALES)
    np.testing.assert_array_equal(result.amplitude, 0)
    np.testing.assert_allclose(result.amplitude_std, np.tile(SCALES["magnitude"], (SIZE, 1)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "fast"}, "`method`"),
        ({"method": "steady", "t": EVEN**2}, "evenly spaced"),
        ({"method": "steady", "y": np.append(Y[1:], np.nan)}, "no missing"),
        ({"y": np.ones(SIZE)}, "constant"),
        ({"y": Y[1:]}, "`y` has shape"),
        ({"y": [Y, Y]}, "one series"),
        ({"frequencies": np.arange(5000)}, "limit is 1,000"),
        ({"frequencies": [1, 1]}, "repeats"),
        ({"length_scale": np.ones(3)}, "`length_scale` has shape"),
        ({"magnitude": -1}, "`magnitude` must be positive"),
        ({"noise_scale": dist.Normal(5.0, 1.0)}, "prior of `noise_scale`"),
        ({"mean": Y}, "`mean`"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(ValueError, match=message):
        spectrogram(**{"t": EVEN, "y": Y, "frequencies": FREQUENCIES} | change)


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [0.0, 0.3])
def test_three_bands_are_recovered(dropped):
    generator, t = np.random.default_rng(1), np.arange(1000) / 1000
    bands = [[10], [40, 60], [90]]
    y = [np.sin(2 * np.pi * time * np.array(bands[int(3 * time)])).sum() for time in t]
    y = np.where(generator.random(1000) < dropped, np.nan, y + generator.normal(0, 0.1, 1000))
    result = spectrogram(t, y, np.arange(1, 101))
    for index, band in zip([167, 500, 833], bands, strict=True):
        assert list(result.frequencies[result.amplitude[index] > 0.3]) == band


@pytest.mark.slow
def test_ecg_in_float32_and_in_steady_state(data_dir, request):
    t, y = np.loadtxt(data_dir / "ecg_mitbih208.csv", delimiter=",", skiprows=1).T
    t, frequencies = np.round(360 * t) / 360, 2.0 * np.arange(50)
    scales = {"length_scale": 0.9, "magnitude": 0.05, "noise_scale": 0.01}
    exact = spectrogram(t, y, frequencies, **scales)
    expected = exact.coefficients, exact.coefficient_covariance, exact.mean, exact.std**2
    assert_equal(
        spectrogram(t, y, frequencies, method="steady", **scales),
        expected,
        1e-8,
        slice(3600, -3600),
    )
    request.getfixturevalue("float32")
    single = spectrogram(t, y, frequencies, **scales)
    np.testing.assert_allclose(single.amplitude, exact.amplitude, atol=1e-3)
    np.testing.assert_allclose(single.amplitude_std, exact.amplitude_std, rtol=1e-2)

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from numpyro_ssdgp import ConvergenceWarning, estimate_drift
from numpyro_ssdgp.applications.drift import estimation as drift_estimation
from numpyro_ssdgp.applications.drift.model import DriftModel, ItoTerms
from tests import oracles

# Most tests have this many steps, so that they share their compilations.
STEPS = 120
SCALES = {"length_scale": 1.5, "magnitude": 3.0, "dispersion": 0.9}
X = np.array([0.3, -40.0, -1.0, 0.0, 2.5, 1.1])


def double_well(x):
    return 3 * (x - x**3)


def simulate(seed, step=0.05, paths=3, steps=STEPS // 3, drift=double_well):
    """Irregular times and paths, each (paths, steps + 1)."""
    generator = np.random.default_rng(seed)
    t = np.cumsum(generator.uniform(0.5, 1.5, (paths, steps + 1)) * step, -1)
    states = [generator.normal(0, 0.7, paths)]
    for fine in np.diff(t).T / 25:
        x = states[-1]
        for noise in generator.normal(size=(25, paths)):
            x = x + drift(x) * fine + np.sqrt(fine) * noise
        states.append(x)
    return t, np.array(states).T


def measurements(t, y):
    return y[:, :-1].ravel(), np.diff(t).ravel(), (np.diff(y) / np.diff(t)).ravel()


def dense_euler(states, duration, velocity, x, length_scale, magnitude, dispersion):
    prior = oracles.matern_kernel(2.5, length_scale, magnitude, np.append(x, states))
    noise = np.append(np.ones(len(x)), dispersion**2 / duration)
    mean, covariance = oracles.condition(prior, noise, np.append(x * np.nan, velocity))
    return mean[: len(x)], np.sqrt(np.diag(covariance))[: len(x)]


def derivative_kernel(x, length_scale, magnitude):
    """The Matérn-5/2 covariance of (a, a′, a″) at `x`, of shape (3, n, 3, n)."""
    rate, lag = np.sqrt(5) / length_scale, np.subtract.outer(x, x)
    factor, derivatives = np.polynomial.Polynomial([1, rate, rate**2 / 3]) * magnitude**2, []
    for order in range(5):
        derivatives.append(
            factor(abs(lag)) * np.exp(-rate * abs(lag)) * np.sign(lag) ** (order % 2)
        )
        factor = factor.deriv() - rate * factor
    return np.array(
        [[(-1) ** j * derivatives[i + j] for j in range(3)] for i in range(3)]
    ).swapaxes(1, 2)


def dense_ito(states, duration, velocity, x, length_scale, magnitude, dispersion):
    """Iterated posterior linearisation on the joint Gaussian, with closed-form expectations."""
    count = len(states)
    prior = derivative_kernel(np.append(states, x), length_scale, magnitude)
    mean, covariance = np.zeros(prior.shape[:2]), np.zeros_like(prior)
    for _ in range(15):
        (value, slope, _), local = mean[:, :count], np.einsum("injn->ijn", covariance)[..., :count]
        half = duration / 2
        weights = np.array([1 + slope * half, value * half, dispersion**2 * half / 2])
        offset = (local[0, 1] - value * slope) * half
        noise = dispersion**2 * (1 / duration + slope + (slope**2 + local[1, 1]) * duration / 3)
        noise += (local[0, 0] * local[1, 1] + local[0, 1] ** 2) * half**2
        cross = np.einsum("ik,ikjn->kjn", weights, prior[:, :count])
        noisy = np.einsum("kjn,jn->kn", cross[..., :count], weights) + np.diag(noise)
        gain = np.linalg.solve(noisy, cross.reshape(count, -1)).reshape(cross.shape)
        mean, covariance = (
            np.tensordot(velocity - offset, gain, 1),
            prior - np.tensordot(gain, cross, (0, 0)),
        )
    return mean[0, count:], np.sqrt(np.diag(covariance[0, :, 0]))[count:]


@given(st.integers(0, 1000), st.floats(0.05, 20), st.booleans())
def test_euler_equals_a_dense_gp(seed, length_scale, rounded):
    t, y = simulate(seed)
    y = y.round(1) if rounded else y  # Rounding repeats states.
    scales, x = SCALES | {"length_scale": length_scale}, np.append(X, [y[0, 0], y.min() + 1e-9])
    curve = estimate_drift(t, y, **scales).predict(x)
    np.testing.assert_allclose(
        (curve.mean, curve.std), dense_euler(*measurements(t, y), x, **scales), atol=1e-8
    )


def test_ito_equals_dense_iterated_linearisation(monkeypatch):
    monkeypatch.setattr(drift_estimation, "_TOLERANCE", 1e-8)
    t, y = simulate(0)
    curve = estimate_drift(t, y, method="ito15", **SCALES).predict(X)
    np.testing.assert_allclose(
        (curve.mean, curve.std), dense_ito(*measurements(t, y), X, **SCALES), atol=1e-6
    )


def test_linearised_likelihood_and_gradient_equal_dense():
    states, duration, velocity, offset, error, inflation, *slope = np.random.default_rng(0).uniform(
        0.1, 2, (8, 20)
    )
    states = np.sort(states)
    terms = ItoTerms(np.transpose(slope), offset, error, inflation)
    model = DriftModel(3, np.diff(states, prepend=0), duration, velocity, terms)

    def dense(point):
        weights, prior = (
            [*slope, point[2] ** 2 * duration / 4],
            derivative_kernel(states, *point[:2]),
        )
        noise = np.diag(point[2] ** 2 * inflation / duration + error)
        return oracles.log_density(
            np.einsum("ik,ikjn,jn->kn", weights, prior, weights) + noise, velocity, offset
        )

    value, gradient = jax.jit(jax.value_and_grad(lambda scales: model.log_likelihood(**scales)))(
        SCALES
    )
    point = np.array(list(SCALES.values()))
    assert float(value) == pytest.approx(dense(point), rel=1e-10)
    np.testing.assert_allclose(
        [gradient[name] for name in SCALES], oracles.finite_difference(dense, point), rtol=1e-6
    )


def test_unsettled_linearisation_warns(monkeypatch):
    monkeypatch.setattr(drift_estimation, "_MAX_LINEARIZATIONS", 2)
    with pytest.warns(ConvergenceWarning, match="max_gap"):
        estimate_drift(*simulate(0), method="ito15", **SCALES)


def test_learnt_scales_are_the_dense_mode_in_any_units():
    t, y = simulate(1)
    states, duration, velocity = measurements(t, y)
    spread, diffusion = y.std(), np.mean(velocity**2 * duration)
    medians = np.log([2 * spread, 3 * diffusion / spread, diffusion**0.5])

    def loss(logs):
        length_scale, magnitude, dispersion = np.exp(logs)
        covariance = derivative_kernel(states, length_scale, magnitude)[0, :, 0]
        density = oracles.log_density(covariance + np.diag(dispersion**2 / duration), velocity)
        return -density - stats.norm.logpdf(logs, medians, [1, 2, 2]).sum()

    estimate = estimate_drift(1e9 * t, 1e-21 * y + 1e-18)
    found = (
        estimate.length_scale * 1e21,
        estimate.magnitude * 1e30,
        estimate.dispersion * 1e21 * 1e9**0.5,
    )
    assert loss(np.log(found)) < optimize.minimize(loss, medians).fun + 0.05


def test_missing_unsorted_repeated_and_dated_samples():
    (t,), (y,) = simulate(2, paths=1, steps=STEPS)
    expected = estimate_drift(t, y, **SCALES).predict(X).mean
    # A repeat, three missing values, and a sample after a long gap.
    t, y = np.append(t, [t[5], 0, t[7:9].mean(), 99, 50]), np.append(y, [y[5], *3 * [np.nan], 0])
    order = np.random.default_rng(0).permutation(len(t))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(t[order], "D")
    estimate = pickle.loads(pickle.dumps(estimate_drift(dates, y[order], max_gap=1, **SCALES)))
    np.testing.assert_allclose(estimate.predict(X).mean, expected, atol=1e-7)
    many = estimate.predict(np.tile(X, (2000, 1)))
    np.testing.assert_allclose(many.interval(0.95)[1], expected + 1.959964 * many.std, atol=1e-6)
    figure = estimate.plot(X)
    np.testing.assert_allclose(
        figure.axes[0].lines[0].get_ydata(), expected[np.argsort(X)], atol=1e-7
    )
    plt.close(figure)


def test_no_step_gives_the_prior():
    curve = estimate_drift([0, 1], [np.nan, 1.0], **SCALES).predict(X)
    np.testing.assert_array_equal(curve.mean, 0)
    np.testing.assert_allclose(curve.std, SCALES["magnitude"])


def test_one_step():
    t, y = np.array([[0.0, 0.5]]), np.array([[0.2, 1.0]])
    curve = estimate_drift(t, y, **SCALES).predict(X)
    expected = dense_euler(*measurements(t, y), X, **SCALES)
    np.testing.assert_allclose((curve.mean, curve.std), expected, atol=1e-10)


def test_float32(float32):
    t, y = simulate(0)
    curve = estimate_drift(t, 1e5 + y, **SCALES).predict(1e5 + X)
    np.testing.assert_allclose(
        (curve.mean, curve.std), dense_euler(*measurements(t, y), X, **SCALES), atol=1e-4
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "milstein"}, "`method`"),
        ({"method": "ito15", "nu": 1.5}, "`nu`"),
        ({"nu": 1}, "`nu`"),
        ({"t": [0, 1, 1]}, "two different values"),
        ({"t": [0, 1, np.inf]}, "`t` contains"),
        ({"t": np.ones((2, 3)), "y": np.ones((4, 3))}, "shapes"),
        ({"y": [1, 1, 1]}, "constant"),
        ({"y": [[1, 1, 1], [2, 2, 2]]}, "No path"),
        ({"dispersion": 0}, "`dispersion`"),
        ({"max_gap": 0.1}, "`max_gap`"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate_drift(**{"t": [0, 1, 2], "y": [0.0, 1.0, 0.5]} | change)


@pytest.mark.slow
def test_float32_warns_when_the_series_is_too_long(float32):
    with pytest.warns(ConvergenceWarning, match="enable_x64"):
        estimate_drift(*simulate(3, paths=100, steps=300))

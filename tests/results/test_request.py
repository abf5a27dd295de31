"""Components by name, covariates, coefficients and derivatives."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from numpyro_ssdgp import SHO, Known, Matern, Oscillator, Regression, Seasonal, Trend
from tests import terms

RANDOM = np.random.default_rng(3)
T, Y = np.sort(RANDOM.uniform(0, 9, 12)), RANDOM.normal(size=12)
FRAME = pd.DataFrame(RANDOM.normal(size=(12, 3)), columns=["sun", "rain", "price"])
NEW = np.array([-1.0, 4.0, 10.0])


@pytest.fixture(scope="module")
def fit():
    weather = Regression(FRAME[["sun", "rain"]], {"rain": 2.0, "sun": 0.5}, name="weather")
    process = Matern(0.5, 2.0, 1.0) + weather + Regression(FRAME.price, 1.0, name="market")
    return terms.exact_fit(T, Y, process, 0.3)


@pytest.mark.slow
def test_covariates_are_matched_by_label_or_by_name(fit):
    expected = fit.predict().mean
    by_name = {"market": FRAME.price.to_numpy(), "weather": FRAME[["rain", "sun"]]}
    for covariates in (FRAME[["price", "rain", "sun"]], by_name):
        assert_allclose(fit.predict(T, covariates=covariates).mean, expected, 1e-10)


@pytest.mark.slow
def test_coefficients_equal_dense_algebra_in_the_results_and_the_export(fit):
    prior, x = np.diag([0.25, 4.0, 1.0]), FRAME.to_numpy()
    covariance = terms.matern12(T, T, 2.0, 1.0) + x @ prior @ x.T + 0.09 * np.eye(12)
    draws = pd.DataFrame(fit.coefficients(num_samples=3000))
    assert list(draws) == list(FRAME)
    terms.assert_drawn_from(draws.to_numpy(), *terms.condition(covariance, Y, prior @ x.T, prior))
    posterior = fit.to_arviz().posterior
    weather = posterior["y.weather.coefficients"]
    assert weather["y.weather.column"].values.tolist() == ["sun", "rain"]
    assert posterior["y.weather"].dims == ("chain", "draw", "time")
    assert_allclose(posterior["y.weather"], weather.values @ x[:, :2].T, 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give the regressors of `weather` and the regressors of `market` there"),
        ({"covariates": FRAME[:3].to_numpy()}, "dictionary by the terms' names"),
        ({"covariates": FRAME[["sun", "price"]][:3]}, "lacks the regressors of `weather`"),
        ({"covariates": FRAME[:3].assign(wind=0)}, r"\['wind'\], but no such columns"),
        ({"covariates": {"weather": FRAME[:3], "market": NEW}}, "Give the same columns"),
        ({"covariates": FRAME[:2]}, "one row for each of 3 times"),
        ({"covariates": FRAME[:3] * np.nan}, "NaN in the regressors"),
        ({"component": "wind"}, r"names \['weather', 'market'\]"),
        ({"component": 0, "derivative": 1}, "Matern is too rough"),
        ({"component": "market", "derivative": 1}, "known only at the observations"),
        ({"component": 0, "derivative": -1}, "`derivative` must be at least 0"),
    ],
)
def test_bad_requests_are_named(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(NEW, **options)


def matern52(a, b):
    x = 5**0.5 * jax.numpy.abs(a[:, None] - b) / 2.0
    return (1 + x + x**2 / 3) * jax.numpy.exp(-x)


START = {"mean": 0.0, "initial_level": 3.0, "initial_slope": 0.5}
SLOW = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "kernel", "order"),
    [
        (
            SHO(3.0, 2.0, 1.0) + Trend(0.3, **START) + Seasonal(2.5, 1.0, harmonics=2),
            lambda a, b: (
                terms.sho(a, b, 3.0, 2.0, 1.0)
                + terms.trend(a, b, T[0], 0.3, 0.0, 3.0, 0.5)
                + terms.seasonal(a, b, 2.5, 1.0, harmonics=2)
            ),
            1,
        ),
        (
            Matern(2.5, 2.0, 1.0) + Seasonal(2.5, 1.0, harmonics=2),
            lambda a, b: matern52(a, b) + terms.seasonal(a, b, 2.5, 1.0, harmonics=2),
            2,
        ),
    ],
)
def test_derivatives_are_the_limit_of_dense_differences(process, kernel, order):
    # The prior variance of a difference converges only as fast as the step shrinks.
    step = 1e-4 if order == 1 else 2e-3
    stencil = np.array([[-0.5, 0, 0.5], [1, -2, 1]][order - 1]) / step**order
    points, weights = (NEW[:, None] + step * np.arange(-1, 2)).ravel(), np.kron(np.eye(3), stencil)
    cross, prior = weights @ kernel(points, T), weights @ kernel(points, points) @ weights.T
    mean, covariance = terms.condition(kernel(T, T) + 0.09 * np.eye(12), Y, cross, prior)
    prediction = terms.exact_fit(T, Y, process, 0.3).predict(NEW, derivative=order)
    assert_allclose(prediction.mean, mean, 1e-4)
    assert_allclose(prediction.std, np.sqrt(np.diag(covariance)), 3e-3)
    with pytest.raises(ValueError, match="is a `derivative`"):
        prediction.interval(with_noise=True)


@SLOW
def test_a_slope_is_per_day_and_follows_a_varying_length_scale_and_a_mean():
    dates = pd.Timestamp("2020") + pd.to_timedelta(T, "D")
    process = Matern(1.5, Known(np.linspace(1, 3, 12)), 1.0, Known(lambda t: t**2 / 9), warped=True)
    fit, hour = terms.exact_fit(dates, Y, process, 0.3), pd.Timedelta(seconds=36)
    new = pd.Timestamp("2020") + pd.to_timedelta(NEW, "D")
    difference = (fit.predict(new + hour).mean - fit.predict(new - hour).mean) * 1200
    assert_allclose(fit.predict(new, derivative=1).mean, difference, 1e-4)


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (Oscillator(1.0, 1.0, 1.0), "too rough"),
        (Trend(0.1, 0.1), "too rough"),
        (Seasonal(2.0, 1.0, 5.0), "too rough"),
        (Seasonal(2.0, Known(1 + T)), "`magnitude` varies"),
        (Matern(2.5, 1.0, 1.0, Known(T)), "`mean` varies"),
    ],
)
def test_a_derivative_that_does_not_exist_is_refused(process, message):
    with pytest.raises(ValueError, match=message):
        terms.exact_fit(T, Y, process, 0.3).predict(derivative=1)

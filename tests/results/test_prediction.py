"""Prediction from known draws, against dense algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Known, Matern
from numpyro_ssdgp.likelihoods.gaussian import Gaussian
from numpyro_ssdgp.results.prediction import new_times
from numpyro_ssdgp.results.prediction import result as prediction
from tests import oracles
from tests.bound import given_fit

T = np.array([0.0, 0.4, 0.4, 1.0, 1.3, 2.2, 3.0])
Y = np.array([np.nan, 0.5, 0.8, -0.3, np.nan, 1.1, 0.4])
NEW = np.array([2.5, -0.7, 0.4, 3.0, 4.1, 0.1, -0.2, 1.15])
BOTH = np.concatenate([T, NEW])
LENGTH, SIZE = np.exp(0.4 * np.random.default_rng(0).normal(size=(2, len(T))))


def fit_of(model, draws=None, count=1):
    """A fit whose `count` draws are given, each by site with a leading axis."""
    draws = {name: np.asarray(values)[None] for name, values in (draws or {}).items()}
    return given_fit(model, draws, (1, count))


def held(values, times):
    return values[np.maximum(np.searchsorted(T, times, "right") - 1, 0)]


def held_kernel(nu, warped):
    """The kernel at the data's times and the new ones, with the parameters held."""
    order = np.argsort(BOTH, kind="stable")
    length, size = (np.concatenate([x, held(x, NEW)])[order] for x in (LENGTH, SIZE))
    rank = np.argsort(order)
    return oracles.varying_matern_kernel(nu, length, size, BOTH[order], warped)[np.ix_(rank, rank)]


def dense_posterior(kernel, noise_variance=0.09, y=Y, mean=0.0):
    mean, covariance = oracles.condition(kernel, noise_variance, np.append(y, NEW * np.nan), mean)
    return mean[len(T) :], covariance[len(T) :, len(T) :]


@pytest.mark.parametrize("warped", [pytest.param(False, marks=pytest.mark.slow), True])
def test_smoother_and_joint_samples_equal_dense_algebra(warped):
    order = np.array([3, 0, 1, 6, 2, 5, 4])
    trend = Known(lambda t: 0.2 * t)
    process = Matern(2.5, Known(LENGTH[order]), Known(SIZE[order]), trend, warped=warped)
    count = 4000
    fit = fit_of(lambda: ssdgp.observe("y", process, T[order], 0.3, Y[order]))
    result = fit.predict(NEW, num_samples=count)
    mean, covariance = dense_posterior(held_kernel(2.5, warped), mean=0.2 * BOTH)
    np.testing.assert_allclose(result.mean, mean, 0, 1e-8)
    np.testing.assert_allclose(result.std**2, np.diag(covariance), 0, 1e-8)
    np.testing.assert_allclose(result.interval(0.8), stats.norm.interval(0.8, mean, result.std))
    expected = stats.norm.logpdf(NEW / 4, mean, np.hypot(result.std, 0.3))
    np.testing.assert_allclose(result.log_density(NEW / 4), expected)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (result.samples - mean).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(len(NEW)), atol=6 / count**0.5)


def test_a_component_of_a_sum_is_predicted_apart():
    process = Matern(1.5, 2.0, 1.0, mean=0.5) + ssdgp.Oscillator(0.7, 1.5, 0.6)
    result = ssdgp.fit(T, Y, process, noise_scale=0.3).predict(NEW, component=1, num_samples=1)
    own = oracles.oscillator_kernel(0.7, 1.5, 0.6, BOTH)
    seen = np.flatnonzero(~np.isnan(Y))
    noisy = (own + oracles.matern_kernel(1.5, 2.0, 1.0, BOTH) + 0.09 * np.eye(len(BOTH)))[seen][
        :, seen
    ]
    weights = np.linalg.solve(noisy, own[seen, len(T) :])
    np.testing.assert_allclose(result.mean, (Y[seen] - 0.5) @ weights, 0, 1e-8)
    np.testing.assert_allclose(
        result.std**2, 0.36 - (weights * own[seen, len(T) :]).sum(0), 0, 1e-8
    )


@pytest.mark.usefixtures("schedule")
def test_a_latent_signal_is_bridged_between_its_values():
    innovations = np.random.default_rng(1).normal(size=(1, len(T), 1))
    process = Matern(0.5, Known(LENGTH), Known(SIZE))
    fit = fit_of(lambda: ssdgp.latent("f", process, T), {"f.innovations": innovations})
    path = numpyro.handlers.substitute(ssdgp.latent, {"f.innovations": innovations[0]})(
        "f", process, T
    )
    distinct = np.where(np.arange(len(T)) == 1, np.nan, path)
    mean, covariance = dense_posterior(held_kernel(0.5, False), 0.0, distinct)
    result = fit.predict(NEW)
    np.testing.assert_allclose(result.mean, mean, 0, 1e-8)
    np.testing.assert_allclose(result.std**2, np.diag(covariance), 0, 1e-8)
    with pytest.raises(ValueError, match=r"latent.*`Fit.predictive`"):
        result.log_density(NEW)


def test_a_batch_with_times_of_its_own():
    t, y = np.stack([T, 2 * T - 1]), np.stack([Y, -Y])
    model = functools.partial(ssdgp.observe, "y", Matern(1.5, np.array([1.0, 0.5]), 1.0), t, 0.3, y)
    result = fit_of(model).predict(NEW)
    for k, length_scale in enumerate([1.0, 0.5]):
        kernel = oracles.matern_kernel(1.5, length_scale, 1.0, np.append(t[k], NEW))
        mean, covariance = dense_posterior(kernel, y=y[k])
        np.testing.assert_allclose(result.mean[k], mean, 0, 1e-8)
        np.testing.assert_allclose(result.std[k] ** 2, np.diag(covariance), 0, 1e-8)


@pytest.mark.slow
def test_parents_are_held_inside_the_window_and_simulated_outside():
    count = 3000
    innovations = np.random.default_rng(2).normal(size=(len(T), 2))
    process = Matern(1.5, Exp(Matern(1.5, 0.9, 0.5, mean=0.2)), 1.0)
    draws = {"y.length_scale.innovations": innovations[None]}
    fit = fit_of(lambda: ssdgp.observe("y", process, T, 0.3, Y), draws)
    result = fit.predict(NEW, num_samples=count)
    paths = np.log(result.parents["y.length_scale"]) - 0.2

    coefficients = oracles.matern_coefficients(1.5, 0.9, 0.5)
    states = [np.linalg.cholesky(oracles.stationary(*coefficients)) @ innovations[0]]
    for step, normals in zip(np.diff(T), innovations[1:], strict=True):
        transition, covariance = oracles.linear_step(*coefficients, step)
        states.append(
            transition @ states[-1] + (np.linalg.cholesky(covariance) @ normals if step else 0)
        )
    inside = (NEW >= 0) & (NEW <= 3)
    np.testing.assert_allclose(
        paths[:, inside], np.tile(held(np.array(states)[:, 0], NEW[inside]), (count, 1))
    )
    for column, state, distance in [(4, states[-1], 1.1), (1, states[0] * [1, -1], 0.7)]:
        transition, covariance = oracles.linear_step(*coefficients, distance)
        law = stats.norm((transition @ state)[0], covariance[0, 0] ** 0.5)
        assert stats.kstest(paths[:, column], law.cdf).pvalue > 1e-3
    alone = fit.predict(NEW[:1], num_samples=1)
    np.testing.assert_allclose([alone.mean[0], alone.std[0]], [result.mean[0], result.std[0]])


@pytest.mark.slow
def test_other_times_leave_a_prediction_unchanged():
    def wavy(t):
        return 1.5 + jnp.sin(3 * t)

    process = Matern(1.5, Known(wavy), Known(wavy), Known(wavy))
    fit = fit_of(lambda: ssdgp.observe("y", process, T, 0.3, Y))
    wanted, random = np.array([-1.3, 1.15, 4.1, 700.0]), np.random.default_rng(0)
    near = np.repeat(wanted, 5) + random.normal(size=20)
    alone, other = (
        fit.predict(np.append(wanted, more), num_samples=1) for more in ([], [*near, -1e5, 1e300])
    )
    np.testing.assert_allclose([other.mean[:4], other.std[:4]], [alone.mean, alone.std], 1e-9)


def test_a_forecast_continues_the_model_at_the_data_s_step_whatever_the_horizon():
    t, count = np.arange(4.0), 4000
    process = Matern(0.5, Exp(Matern(0.5, 1.0, 1.5, mean=2.0)), 1.0)
    draws = {"y.length_scale.innovations": np.zeros((1, 4, 1))}
    fit = fit_of(lambda: ssdgp.observe("y", process, t, 0.0, np.full(4, 2.0)), draws)
    result = fit.predict([-6.0, 9.0, 1000.0], num_samples=count)

    # The signal keeps exp(-Σ 1/ℓ) of its last value, over six steps of an AR(1) log length scale.
    parent, elapsed, random = np.zeros(200_000), 0.0, np.random.default_rng(0)
    for _ in range(6):
        elapsed += np.exp(-2.0 - parent)
        parent = parent / np.e + 1.5 * np.sqrt(1 - np.e**-2) * random.normal(size=parent.shape)
    means = 2 * np.exp(-elapsed)
    np.testing.assert_allclose(result.mean[:2], means.mean(), atol=4 * means.std() / count**0.5)


def test_the_lattice_of_a_forecast_is_each_series_own_and_of_bounded_size():
    t = np.stack([T, np.minimum(10 * T, 10), 0 * T])
    plans = [new_times.place(times, np.array([30.0]), 0.0).after for times in (t, *t)]
    for row, alone in enumerate(plans[1:]):
        np.testing.assert_array_equal(np.unique(plans[0].times[row]), np.unique(alone.times))
    assert new_times.place(t, np.array([1e300]), 0.0).after.steps.shape[-1] < 5000


@pytest.mark.parametrize(("reach", "size"), [(12, 33), (32, 33), (32.5, 129), (129, 257)])
def test_a_short_forecast_takes_a_short_lattice_that_misses_no_step(reach, size):
    after = new_times.place(np.arange(-3.0, 1), np.array([reach], float), 0.0).after
    assert len(after.times) == size
    np.testing.assert_array_equal(np.unique(after.times), [*np.arange(reach), reach])


@pytest.mark.usefixtures("schedule")
@pytest.mark.scans_for(dtype=["float32"])
@pytest.mark.parametrize("dtype", [pytest.param("float64", marks=pytest.mark.slow), "float32"])
def test_new_times_a_moment_from_exact_observations(dtype):
    t, y = np.array([0.0, 0.7, 1.0, 2.1]), np.array([0.3, -0.2, 0.1, 0.9])
    new = np.array([0.7, 0.7 - 1e-15, 1.0 - 1e-6, 1.0 + 1e-9, 2.1 - 1e-3, 1.5])
    with jax.enable_x64(dtype == "float64"):
        result = fit_of(lambda: ssdgp.observe("y", Matern(2.5, 1.0, 1.0), t, 0.0, y)).predict(new)
        actual = result.mean, result.std**2
    kernel = oracles.matern_kernel(2.5, 1.0, 1.0, np.append(t, new))
    mean, covariance = oracles.condition(kernel, 0.0, np.append(y, new * np.nan))
    tolerance = 1e-8 if dtype == "float64" else 1e-4
    np.testing.assert_allclose(actual, [mean[4:], np.diag(covariance)[4:]], 0, tolerance)


@pytest.mark.usefixtures("schedule")
def test_smoothed_variances_stay_positive_under_a_diffuse_prior_in_float32(float32):
    t = np.arange(30.0)
    y = np.where(t < 5, np.nan, np.sin(t))
    result = ssdgp.fit(t, y, Matern(1.5, 1000.0, 1e4), noise_scale=1.0).predict(num_samples=1)
    mean, covariance = oracles.condition(oracles.matern_kernel(1.5, 1000.0, 1e4, t), 1.0, y)
    np.testing.assert_allclose(result.std**2, np.diag(covariance), 0.01)
    np.testing.assert_allclose(result.mean, mean, atol=0.01)


def test_the_mixture_s_summaries_when_draws_are_streamed(monkeypatch):
    random = np.random.default_rng(0)
    means, stds = 3 * random.normal(size=(40, 5)), np.exp(random.normal(size=(40, 5)))

    def stream(_):
        for rows in np.split(np.arange(40), 10):
            noise = Gaussian(np.full((4, 5), 0.5))
            yield {"mean": means[rows], "std": stds[rows], "likelihood": noise}

    whole = ssdgp.Prediction(np.arange(5), "y", stream)
    for bound, level in zip(whole.interval(0.9, with_noise=True), (0.05, 0.95), strict=True):
        np.testing.assert_allclose(stats.norm.cdf(bound, means, np.hypot(stds, 0.5)).mean(0), level)
    monkeypatch.setattr(prediction, "_KEPT_VALUES", 1)
    streamed = ssdgp.Prediction(np.arange(5), "y", stream)
    assert len(jax.tree.leaves(streamed._kept)[0]) < 40
    np.testing.assert_allclose(streamed.mean, means.mean(0))
    np.testing.assert_allclose(streamed.std**2, means.var(0) + (stds**2).mean(0))
    y = np.array([0.0, 1.0, np.nan, -2.0, 5.0])
    expected = np.log(stats.norm.pdf(y, means, np.hypot(stds, 2.0)).mean(0))
    np.testing.assert_allclose(streamed.log_density(y, noise_scale=2.0), expected)


@pytest.mark.parametrize("size", [1, 2])
def test_one_or_two_points(size):
    t, y = T[2 : 2 + size], Y[2 : 2 + size]
    result = ssdgp.fit(t, y, Matern(2.5, 1.0, 1.0), noise_scale=0.3).predict([5.0], num_samples=1)
    kernel = oracles.matern_kernel(2.5, 1.0, 1.0, np.append(t, 5.0))
    mean, covariance = oracles.condition(kernel, 0.09, np.append(y, np.nan))
    np.testing.assert_allclose([result.mean[0], result.std[0] ** 2], [mean[-1], covariance[-1, -1]])


def test_points_that_share_a_time_keep_their_own_known_values():
    t, offsets = np.array([1.0, 2.0, 0.0, 1.0]), np.array([10.0, -3.0, 0.0, 20.0])
    y, error_bars = offsets + np.array([0.3, -0.2, 0.1, 0.5]), np.array([0.1, 0.2, 0.3, 0.4])
    process = Matern(1.5, 1.0, 1.0, mean=Known(offsets))
    result = fit_of(lambda: ssdgp.observe("y", process, t, error_bars, y)).predict()
    kernel = oracles.matern_kernel(1.5, 1.0, 1.0, t)
    mean, covariance = oracles.condition(kernel, error_bars**2, y, offsets)
    np.testing.assert_allclose(result.mean, mean, rtol=1e-9)
    scale = np.sqrt(np.diag(covariance) + error_bars**2)
    np.testing.assert_allclose(result.log_density(y), stats.norm.logpdf(y, mean, scale), rtol=1e-9)

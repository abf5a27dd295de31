"""`Trend`, `Seasonal` and `Regression`, alone and together."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import SHO, Known, MarginalGP, Matern, Regression, Seasonal, Trend
from tests import oracles, terms
from tests.bound import given_fit

RANDOM = np.random.default_rng(1)
T = np.append(RANDOM.uniform(0, 9, 13), [4.0, 4.0])
Y = np.where(np.arange(15) == 3, np.nan, RANDOM.normal(size=15))
X = RANDOM.normal(size=(15, 2))
NEW, NEW_X = np.array([12.0, -2.0, 3.3, 4.0, 9.5, -0.5]), RANDOM.normal(size=(6, 2))
START = {"mean": 0.0, "initial_level": 3.0, "initial_slope": 0.5}


def structural(p, x):
    return (
        Trend(p[0], p[1], **START)
        + Seasonal(p[2], p[3], harmonics=2, name="season")
        + Regression(x, p[4], name="x")
    )


def structural_covariances(p, a, xa, b, xb):
    return {
        0: terms.trend(a, b, T.min(), p[0], p[1], 3.0, 0.5),
        "season": terms.seasonal(a, b, p[2], p[3], harmonics=2),
        "x": p[4] ** 2 * xa @ xb.T,
    }


def large(p, x):
    """Blocks of three sizes, a coefficient that varies, and one that does not."""
    return (
        Seasonal(p[2], p[3], 10 * p[0], harmonics=4, name="season")
        + SHO(p[2], 2.0, p[1])
        + SHO(1.0, p[1], 0.4)
        + Regression(x, [Matern(0.5, 5 * p[0], 0.6), p[4]], name="x")
    )


def large_covariances(p, a, xa, b, xb):
    varying = terms.matern12(a, b, 5 * p[0], 0.6) * xa[:, :1] * xb[:, 0]
    return {
        "season": terms.seasonal(a, b, p[2], p[3], 10 * p[0], 4),
        1: terms.sho(a, b, p[2], 2.0, p[1]),
        2: terms.sho(a, b, 1.0, p[1], 0.4),
        "x": varying + p[4] ** 2 * xa[:, 1:] * xb[:, 1],
    }


def small(p, x):
    """A row that varies, in a step of scalars."""
    return Regression(x[:, 0], Matern(1.5, p[2], p[3]), name="x") + Matern(0.5, p[0], p[1])


def small_covariances(p, a, xa, b, xb):
    varying = terms.matern32(a, b, p[2], p[3]) * xa[:, :1] * xb[:, 0]
    return {"x": varying, 1: terms.matern12(a, b, p[0], p[1])}


P = np.array([0.3, 0.2, 2.5, 0.9, 1.3, 0.4])
MODELS = pytest.mark.parametrize(
    ("process", "covariances"),
    [
        (structural, structural_covariances),
        pytest.param(large, large_covariances, marks=pytest.mark.slow),
        pytest.param(small, small_covariances, marks=pytest.mark.slow),
    ],
    ids=["structural", "large", "small"],
)


def of_data(covariances, p=P, x=X):
    return sum(covariances(p, T, x, T, x).values()) + p[5] ** 2 * np.eye(len(T))


@MODELS
@pytest.mark.scans_for(process=[structural])
def test_value_gradient_and_leave_one_out_equal_dense_algebra(process, covariances, schedule):
    def ours(p, x):
        gp = MarginalGP(process(p, x), T, p[5])
        return gp.log_prob(Y), gp.pointwise_log_prob(Y)

    def dense(p, x):
        return terms.log_density(of_data(covariances, p, x), Y)

    gappy = np.where(np.isnan(Y)[:, None], np.nan, X)
    (value, pointwise), gradient = jax.jit(jax.value_and_grad(ours, (0, 1), True))(P, gappy)
    expected = jax.jit(jax.value_and_grad(dense, (0, 1)))(P, X)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-8, 1e-9), (value, gradient), expected)
    assert_allclose(pointwise, oracles.leave_one_out(np.array(of_data(covariances)), Y), 0, 1e-8)


@pytest.mark.slow
@MODELS
def test_predictions_before_among_and_after_the_data_equal_dense_algebra(process, covariances):
    fit = terms.exact_fit(T, Y, process(P, X), P[5])
    cross, prior = covariances(P, NEW, NEW_X, T, X), covariances(P, NEW, NEW_X, NEW, NEW_X)
    new_x = NEW_X[:, 0] if process is small else NEW_X
    whole = terms.condition(of_data(covariances), Y, sum(cross.values()), sum(prior.values()))
    prediction = fit.predict(NEW, covariates=new_x, num_samples=3000)
    terms.assert_predicts(prediction, *whole)
    terms.assert_drawn_from(prediction.samples, *whole)


@pytest.mark.slow
@MODELS
def test_a_forecast_from_the_filter_alone_equals_dense_algebra(process, covariances):
    new, x = NEW[T.max() < NEW], NEW_X[T.max() < NEW]
    cross, prior = covariances(P, new, x, T, X), covariances(P, new, x, new, x)
    whole = terms.condition(of_data(covariances), Y, sum(cross.values()), sum(prior.values()))
    fit = terms.exact_fit(T, Y, process(P, X), P[5])
    forecast = fit.predict(new, covariates=x[:, 0] if process is small else x, num_samples=3000)
    terms.assert_predicts(forecast, *whole)
    if process is not large:  # Its draws come from the smoother, as in the test above.
        terms.assert_drawn_from(forecast.samples, *whole)


def test_a_large_state_is_smoothed_as_by_dense_algebra():
    signal = sum(large_covariances(P, T, X, T, X).values())
    expected = terms.condition(of_data(large_covariances), Y, signal, signal)
    terms.assert_predicts(terms.exact_fit(T, Y, large(P, X), P[5]).predict(), *expected)


@pytest.mark.slow
@MODELS
def test_each_component_equals_dense_algebra(process, covariances):
    fit = terms.exact_fit(T, Y, process(P, X), P[5])
    cross, prior = covariances(P, NEW, NEW_X, T, X), covariances(P, NEW, NEW_X, NEW, NEW_X)
    for name in cross:
        given = {"x": NEW_X[:, 0] if process is small else NEW_X} if name == "x" else None
        expected = terms.condition(of_data(covariances), Y, cross[name], prior[name])
        terms.assert_predicts(fit.predict(NEW, component=name, covariates=given), *expected)


@pytest.mark.slow
@MODELS
def test_moments_samples_and_second_derivatives_equal_dense_algebra(process, covariances):
    gp, covariance = MarginalGP(process(P, X), T, P[5]), np.array(of_data(covariances))
    assert_allclose(gp.variance, np.diag(covariance), 1e-10)
    found = ssdgp.conditional_covariance(process(P, X), T)
    assert_allclose(found + P[5] ** 2 * np.eye(15), covariance, 0, 1e-10)
    terms.assert_drawn_from(gp.sample(jax.random.key(0), (4000,)), 0, covariance)
    ours = jax.hessian(lambda p: MarginalGP(process(p, X), T, p[5]).log_prob(Y))
    dense = jax.hessian(lambda p: terms.log_density(of_data(covariances, p), Y))
    assert_allclose(jax.jit(ours)(P), jax.jit(dense)(P), 1e-6, 1e-7)


@pytest.mark.parametrize("is_sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_damped_trend_with_a_drift_equals_dense_algebra(is_sampled):
    def covariance(a, b):
        line = 0.4**2 * (a[:, None] - T.min()) * (b - T.min())
        return np.asarray(terms.damped_trend(a, b, T.min(), 0.3, 0.8, 3.0, 0.5) + line)

    trend = Trend(0.3, damping=0.8, drift_scale=0.4, **START)
    if not is_sampled:
        noisy = covariance(T, T) + 0.16 * np.eye(len(T))
        assert_allclose(MarginalGP(trend, T, 0.4).log_prob(Y), terms.log_density(noisy, Y), 1e-9)
        expected = terms.condition(noisy, Y, covariance(NEW, T), covariance(NEW, NEW))
        prediction = terms.exact_fit(T, Y, trend, 0.4).predict(NEW, num_samples=3000)
        terms.assert_predicts(prediction, *expected)
        terms.assert_drawn_from(prediction.samples, *expected)
        return
    # Draws of the prior, continued from a path whose state holds the drift.
    normals = np.random.default_rng(0).normal(size=(1, 3000, len(T), 3))
    fit = given_fit(lambda: ssdgp.latent("f", trend, T), {"f.innovations": normals}, (1, 3000))
    terms.assert_drawn_from(fit.predict(NEW, num_samples=3000).samples, 0, covariance(NEW, NEW))


def test_the_three_are_the_structural_model_of_statsmodels():
    mlemodel = pytest.importorskip("statsmodels.tsa.statespace.structural")
    t, x = np.arange(40.0), RANDOM.normal(size=(40, 2))
    y = 0.1 * t + np.sin(t) + x @ [1.0, -0.5] + 0.3 * RANDOM.normal(size=40)
    peer = mlemodel.UnobservedComponents(
        y, "lltrend", freq_seasonal=[{"period": 7, "harmonics": 3}], exog=x, mle_regression=False,
        stochastic_freq_seasonal=[False],
    )  # fmt: skip
    peer.update([0.09, 1.0, 1.0])
    # A continuous slope also moves the level within a step.
    peer.ssm["state_cov"] = 0.05**2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]) + np.diag([0.04, 0])
    shares = np.repeat([36, 9, 4], 2) / 49
    peer.ssm.initialize_known(np.zeros(10), np.diag([9, 0.25, *shares, 4, 4]))
    peer.ssm.loglikelihood_burn = 0
    smoothed = peer.ssm.smooth()
    process = Trend(0.05, 0.2, **START) + Seasonal(7.0, 1.0, harmonics=3) + Regression(x, 2.0)
    assert_allclose(MarginalGP(process, t, 0.3).log_prob(y), smoothed.llf, 1e-9)
    level = terms.exact_fit(t, y, process, 0.3).predict(component=0)
    assert_allclose(level.mean, smoothed.smoothed_state[0], 1e-7)
    assert_allclose(level.std**2, smoothed.smoothed_state_cov[0, 0], 1e-7)


@pytest.mark.parametrize("damping", [1e-9, 0.03, 2.0])
def test_a_damped_trend_has_the_steps_of_its_equation(damping):
    trend, steps = Trend(0.7, 0.0, damping=damping), np.array([0, 1e-8, 0.1, 0.199, 0.201, 30])
    found = jax.vmap(lambda step: tuple(trend.transition_matrices(step)))(steps)
    expected = jax.vmap(lambda step: ssdgp.Element.transition_matrices(trend, step))(steps)
    assert_allclose(found[0], expected[0], 1e-11, 1e-20)
    assert_allclose(found[1], expected[1], 1e-11)


@pytest.mark.slow
def test_a_damped_trend_and_a_noiseless_one_equal_dense_algebra():
    t, y = T[:13], Y[:13]
    process = Trend(Known(np.linspace(0.2, 1, 13)), damping=Known(np.linspace(0.1, 1, 13)), **START)
    covariance = np.array(ssdgp.conditional_covariance(process, t))
    for noise in (0.3, 0.0):
        expected = terms.log_density(covariance + noise**2 * np.eye(13), y)
        assert_allclose(MarginalGP(process, t, noise).log_prob(y), expected, 1e-7)


def test_vague_priors_collinear_columns_and_aliased_harmonics_survive_float32():
    t, x = np.arange(200.0), RANDOM.normal(20, 5, 200)
    y = 50 + 0.1 * t + np.cos(np.pi * t / 2) + 0.3 * x + 0.1 * RANDOM.normal(size=200)
    columns = np.column_stack([x, 2 * x, np.ones(200)])

    def log_density(scale):
        process = Trend(scale, initial_level=1e3) + Seasonal(4.0, 10.0) + Regression(columns, 100.0)
        return MarginalGP(process, t, 0.1).log_prob(y)

    expected = jax.jit(jax.value_and_grad(log_density))(0.01)
    with jax.enable_x64(False):
        value, gradient = jax.jit(jax.value_and_grad(log_density))(0.01)
    assert_allclose(value, expected[0], 0, 0.02)
    assert_allclose(gradient, expected[1], 0.01)


@pytest.mark.parametrize("length_scale", [np.inf, 4.0])
def test_an_amplitude_that_varies_scales_the_same_shape(length_scale):
    sizes = RANDOM.uniform(0.2, 3, 15)
    covariance = np.outer(sizes, sizes) * terms.seasonal(T, T, 2.5, 1.0, length_scale, 1)
    gp = MarginalGP(Seasonal(2.5, Known(sizes), length_scale, harmonics=1), T, 0.3)
    assert_allclose(gp.log_prob(Y), terms.log_density(covariance + 0.09 * np.eye(15), Y), 1e-10)


def test_a_long_season_keeps_its_phase_in_float32(float32):
    steps = np.full(500_000, 0.25, np.float32)
    cosines = jax.jit(lambda x: Seasonal(8.0, 1.0, harmonics=1)._flow(x).stacked.cosine)(steps)
    assert_allclose(cosines[-64:, 0], np.cos(np.pi * np.arange(-63, 1) / 16), 0, 1e-5)


@pytest.mark.parametrize("year", [pd.DateOffset(years=1), np.timedelta64(12, "M")])
@pytest.mark.slow
def test_a_calendar_year_stays_in_phase_on_monthly_dates(year):
    dates, shape = pd.date_range("1950", periods=840, freq="MS"), np.sin(np.arange(12) / 2) * 3
    y = np.where(dates.year < 1960, (shape - shape.mean())[dates.month - 1], np.nan)
    prediction = terms.exact_fit(dates, y, Seasonal(year, 2.0), 0.05).predict()
    assert_allclose(prediction.mean[-12:], y[:12], 0, 0.1)


@pytest.mark.slow
def test_fit_scales_what_is_left_open_to_the_data():
    t = np.arange(30.0)
    y = np.sin(t) + t**2 / 50

    def predict(time, size, offset):
        process = Trend(0.1 * size / time**1.5) + Seasonal(7 * time, size)
        fit = terms.exact_fit(1e3 * time + time * t, offset + size * y, process, 0.2 * size)
        assert fit._posterior.model.process.elements[1].harmonics == 3
        return (fit.predict(time * np.array([990, 1010.5, 1040])).mean - offset) / size

    with jax.enable_x64(False):
        tiny, huge = predict(1e15, 1e-9, 0.0), predict(1e-3, 1e3, 1e6)
        assert_allclose(tiny, huge, 0, 2e-3)
        # In ordinary units the constant priors stay, and are as good as flat too.
        assert_allclose(predict(1.0, 1.0, 0.0), huge, 0.01)


@pytest.mark.parametrize(
    ("y", "argument"), [(5000 + Y, "initial_level"), (200 * T, "initial_slope")]
)
def test_data_far_from_a_constant_prior_draw_a_warning(y, argument):
    with pytest.warns(UserWarning, match=argument):
        jax.eval_shape(lambda: ssdgp.observe("y", Trend(0.1), T, 0.3, obs=y))


GAPPY = pd.DataFrame({"sun": X[:, 0], "rain": np.where(np.arange(15) == 7, np.nan, X[:, 1])})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Seasonal(0.0, 1.0), "`period` must be positive"),
        (lambda: Seasonal(pd.Timedelta(days=-1), 1.0), "`period` must be positive"),
        (lambda: SHO(-1.0, 1.0, 1.0), "`period` must be positive"),
        (lambda: Seasonal(7.0, 1.0, harmonics=0), "`harmonics` must be at least 1"),
        (lambda: Seasonal(7.0, 1.0, harmonics=129), "limit is 128"),
        (lambda: MarginalGP(Regression(np.ones((15, 257)), 1.0), T, 1.0), "limit is 256"),
        (lambda: Trend(1.0, initial_level=Known(T + 1)), "cannot vary"),
        (lambda: Trend(1.0, name="a") + Regression(X, 1.0, name="a"), "`name` 'a'"),
        (lambda: Trend(1.0, name="a.b"), "cannot be part of a site"),
        (lambda: Trend(1.0, name="mean") + Matern(0.5, 1, 1), "would clash"),
        (lambda: Regression(X, [1.0, 2.0, 3.0]), "3 entries, but `X` has 2"),
        (lambda: Regression(GAPPY, {"sun": 1.0}), "keys"),
        (lambda: Regression(X * np.inf, 1.0), "infinity"),
        (lambda: ssdgp.fit(T, Y, Regression(X[1:], 1.0)), "15 times, but the regressors have 14"),
        (lambda: ssdgp.fit(T, Y, Regression(GAPPY, 1.0)), "'rain' is NaN in row 7"),
        (lambda: MarginalGP(Regression(GAPPY, 1.0), T, 1.0).log_prob(Y), "'rain' is NaN in row 7"),
        (lambda: ssdgp.latent("f", Regression(GAPPY, 1.0), T), "'rain' is NaN"),
        (lambda: Matern(0.5, ssdgp.Exp(Regression(X, 1.0)), 1.0), "`length_scale` has a `Regr"),
        (lambda: ssdgp.JointSDE(Regression(X, 1.0)), "known only at the observations"),
        (lambda: ssdgp.SSDGP(Seasonal(7.0, 1.0), T[:5]), "does not drift"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

"""`Fit.predictive` against dense Gaussian conditioning, on fits whose draws are given."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import Predictive
from numpyro.infer.reparam import TransformReparam

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import SSDGP, Exp, Known, Matern
from numpyro_ssdgp.models.own_model import OwnModel
from numpyro_ssdgp.results.posterior import Posterior
from tests import oracles

T = np.array([0.0, 0.5, 0.2, 1.0, 1.4])
NEW = np.array([1.9, 0.7, -0.3, 0.5])
Y = np.array([0.3, 1.1, 0.5, 0.9, -0.2])
COUNT, KEY = 2000, jax.random.key(0)
slow = pytest.mark.slow


def fit_of(model, draws, *args, **kwargs):
    count = len(next(iter(draws.values()))) if draws else 1
    draws = {name: np.asarray(values)[None] for name, values in draws.items()}
    return ssdgp.Fit(Posterior(OwnModel.of(model, args, kwargs), draws, (1, count)), "svi", {})


def conditioned(nu, values, noise=0.0):
    """The mean and covariance at `NEW` of a unit Matérn, given `values` at `T`."""
    kernel = oracles.matern_kernel(nu, 1.0, 1.0, np.append(T, NEW))
    gain = np.linalg.solve(kernel[:5, :5] + noise**2 * np.eye(5), kernel[:5, 5:]).T
    return gain @ values, kernel[5:, 5:] - gain @ kernel[:5, 5:]


def assert_moments(draws, mean, covariance):
    spread = np.sqrt(np.diag(covariance)) + 1e-7
    assert np.abs((draws.mean(0) - mean) / spread).max() < 4 / np.sqrt(len(draws))
    errors = (np.cov(draws.T) - covariance) / np.outer(spread, spread)
    assert np.abs(errors).max() < 4 * np.sqrt(2 / len(draws))


def counts(t, exposure, y=None, *, route):
    intercept = numpyro.sample("intercept", dist.Normal())
    process = Matern(0.5, 1.0, 1.0, Known(2 * t))
    if route == "latent":
        f = ssdgp.latent("x", process, t)
    else:
        config = {"x": TransformReparam()} if route == "reparameterised" else {}
        with numpyro.handlers.reparam(config=config):
            f = numpyro.sample("x", SSDGP(process, t))[:, 0]
    rate = numpyro.deterministic("rate", exposure * jnp.exp(intercept + f))
    numpyro.sample("y", dist.Poisson(rate), obs=y)


@pytest.mark.parametrize(
    "route", ["site", *(pytest.param(x, marks=slow) for x in ("latent", "reparameterised"))]
)
def test_counts_are_forecast_through_the_user_s_link_and_offset(route):
    states = (Y + 2 * T)[:, None]
    normals = SSDGP(Matern(0.5, 1.0, 1.0), T).transforms[0].inv(Y[:, None])
    name, value = {
        "site": ("x", states),
        "latent": ("x.innovations", normals[np.argsort(T)]),
        "reparameterised": ("x_base", normals),
    }[route]
    draws = {"intercept": np.linspace(-1, 1, COUNT), name: np.broadcast_to(value, (COUNT, 5, 1))}
    fit = fit_of(functools.partial(counts, route=route), draws, T, 1.0, np.arange(5))
    exposure = np.array([1.0, 20.0, 30.0, 4.0])
    found = fit.predictive(NEW, exposure, num_samples=10**6)
    assert found.keys() - {"x.signal"} == {"intercept", "x", "rate", "y"}
    assert_array_equal(found["intercept"], draws["intercept"])
    signal = np.log(found["rate"] / exposure) - found["intercept"][:, None]
    assert_allclose(found.get("x.signal", found["x"]), signal, atol=1e-9)
    assert_moments(signal - 2 * NEW, *conditioned(0.5, Y))
    assert_moments((found["y"] - found["rate"]) / np.sqrt(found["rate"]), np.zeros(4), np.eye(4))


def test_the_rows_of_a_prediction_are_in_the_order_of_the_draws():
    def model():
        numpyro.sample("x", SSDGP(Matern(0.5, 1.0, 1.0), T))

    states = np.random.default_rng(0).normal(size=(30, 5, 1))
    fit = fit_of(model, {"x": states})
    assert_allclose(fit.predict().samples, states[..., 0], atol=1e-6)
    some = fit.predict(num_samples=12)
    assert (np.diff(some.draw_index) > 0).all()
    assert_allclose(some.samples, states[some.draw_index, :, 0], atol=1e-6)


def test_observe_takes_the_new_regressors_and_error_bars():
    def model(t, frame, yerr, y=None):
        process = Matern(1.5, 1.0, 1.0) + ssdgp.Regression(frame, 2.0)
        ssdgp.observe("y", process, t, 0.3, obs=y, yerr=yerr)

    old = pd.DataFrame({"size": T**2, "shop": pd.Categorical(list("ababb"))})
    new = pd.DataFrame({"size": NEW**2, "shop": pd.Categorical(list("bbbb"))})
    yerr = np.array([0.1, 1.0, 2.0, 0.4])
    found = fit_of(model, {}, T, old, 0.4, Y).predictive(NEW, new, yerr, num_samples=COUNT)
    design = pd.get_dummies(pd.concat([old, new])).to_numpy(float)
    kernel = oracles.matern_kernel(1.5, 1.0, 1.0, np.append(T, NEW)) + 4 * design @ design.T
    gain = np.linalg.solve(kernel[:5, :5] + 0.25 * np.eye(5), kernel[:5, 5:]).T
    assert_moments(found["y.signal"], gain @ Y, kernel[5:, 5:] - gain @ kernel[:5, 5:])
    assert_moments(found["y"] - found["y.signal"], np.zeros(4), np.diag(0.09 + yerr**2))
    with pytest.raises(ValueError, match="only labels that the fit has seen"):
        fit_of(model, {}, T, old, 0.4, Y).predictive(NEW, new.assign(shop="c"), yerr)


@slow
def test_every_state_continues_in_a_plate_and_by_dates():
    def prior(t):
        parent = Matern(1.5, 2.0, 0.3, -0.2)
        return SSDGP(Matern(1.5, Exp(parent), 1.0, 5.0, warped=True) + Matern(1.5, 1.0, 1.0), t)

    def model(t):
        with numpyro.plate("series", 2):
            numpyro.sample("x", prior(t))

    days = pd.Timestamp("2024-01-01") + pd.to_timedelta([*T, 2.0], "D")
    states = np.asarray(prior(days[:5]).sample(KEY, (2,)))
    fit = fit_of(model, {"x": np.broadcast_to(states, (COUNT, 2, 5, 6))}, days[:5])
    found = fit.predictive(days[2:], num_samples=COUNT)
    assert_allclose(found["x"][0, :, :3], states[:, 2:], atol=1e-6)
    assert_allclose(found["x.signal"], found["x"][..., 0] + found["x"][..., 4])
    assert_allclose(found["x.0.length_scale"], np.exp(found["x"][..., 2]))
    # The closed-form step of a Matérn-3/2's value and slope, for the second term and the parent.
    for columns, length, magnitude, mean in (slice(4, 6), 1, 1, 0), (slice(2, 4), 2, 0.3, -0.2):
        rate, step = np.sqrt(3) / length, 0.6
        flow = np.exp(-rate * step) * np.array(
            [[1 + rate * step, step], [-(rate**2) * step, 1 - rate * step]]
        )
        still, offset = np.diag([1, rate**2]) * magnitude**2, np.array([mean, 0])
        expected = offset + flow @ (states[1, 4, columns] - offset), still - flow @ still @ flow.T
        assert_moments(found["x"][:, 1, -1, columns], *expected)


@slow
def test_a_known_magnitude_has_its_new_values_in_a_forecast():
    def model(t, magnitude):
        ssdgp.latent("f", Matern(0.5, 0.01, Known(magnitude), warped=True), t)

    fit = fit_of(model, {"f.innovations": np.zeros((COUNT, 5, 1))}, T, np.ones(5))
    found = fit.predictive(np.array([4.0, 2.0, -1.0]), np.array([3.0, 5.0, 7.0]), num_samples=COUNT)
    assert_moments(found["f"], np.zeros(3), np.diag([9.0, 25.0, 49.0]))


def with_effects(t, effects):
    ssdgp.latent("f", Matern(0.5, 1.0, 1.0), t)
    numpyro.sample("effects", effects(len(t)))


def test_other_sites_over_time_are_drawn_anew_or_refused():
    draws = {"f.innovations": np.zeros((COUNT, 5, 1)), "effects": np.full((COUNT, 5), 9.0)}

    def independent(size):
        return dist.Normal().expand([size]).to_event(1)

    fit = fit_of(with_effects, draws, T, independent)
    with pytest.warns(UserWarning, match="`effects` has a value for each time"):
        assert_moments(fit.predictive(NEW, independent)["effects"], np.zeros(4), np.eye(4))
    with pytest.raises(ValueError, match=r"`effects` was fitted with shape \(5,\)"):
        fit.predictive(NEW, lambda size: dist.GaussianRandomWalk(1.0, size))


@pytest.mark.parametrize("series", [(), (3,)])
def test_numpyro_s_predictive_warns_at_another_number_of_times(series, recwarn):
    def model(t):
        with numpyro.plate_stack("series", series):
            numpyro.sample("x", SSDGP(Matern(0.5, 1.0, 1.0), t))

    predictive = Predictive(model, {"x": np.zeros((2, *series, 5, 1))})
    jax.eval_shape(lambda: predictive(KEY, T))
    assert not recwarn
    with pytest.warns(UserWarning, match="`x` are for 5 times, but `t` has 4.*`Fit.predictive`"):
        jax.eval_shape(lambda: predictive(KEY, NEW))


def test_a_fit_keeps_the_values_that_its_model_read():
    level = 3.0

    def model():
        numpyro.deterministic("shifted", ssdgp.latent("f", Matern(0.5, 1.0, 1.0), T) + level)

    fit = fit_of(numpyro.handlers.scope(model, "a"), {"a/f.innovations": np.zeros((2, 5, 1))})
    level = 50.0
    assert_allclose(fit.predictive()["a/shifted"], 3.0, atol=1e-6)


def test_missing_observations_among_the_new_arguments_are_drawn():
    def model(t, y):
        ssdgp.observe("y", Matern(0.5, 1.0, 1.0), t, 0.5, y)

    given = np.array([np.nan, 7.0, np.nan, np.nan])
    draws = fit_of(model, {}, T, Y).predictive(NEW, given, num_samples=COUNT)
    assert_array_equal(draws["y"][:, 1], 7.0)
    assert_allclose((draws["y"] - draws["y.signal"])[:, [0, 2, 3]].std(0), 0.5, rtol=0.07)


@slow
def test_a_field_in_degrees_is_continued_to_new_places():
    def model(t, places, y=None):
        field = ssdgp.Field(places, Matern(0.5, 2.0, 1.0), 100.0, geographic=True)
        ssdgp.observe("y", field, t, 0.5, y)

    longitudes = np.array([10.0, 10.5, 11.0, 10.0, 11.0, 10.2, 12.0, 10.5, 9.0])
    places = np.column_stack([longitudes, 0 * longitudes])
    draws = fit_of(model, {}, T, places[:5], Y).predictive(NEW, places[5:], num_samples=COUNT)
    prior = oracles.matern_kernel(0.5, 2.0, 1.0, np.append(T, NEW))
    prior *= oracles.matern_kernel(1.5, 100.0, 1.0, 111.195 * longitudes)
    mean = oracles.condition(prior, 0.25, np.append(Y, np.full(4, np.nan)))[0]
    assert_allclose(draws["y.signal"].mean(0), mean[5:], atol=0.08)

"""A signal with fields against dense algebra: its density, its gradient and its posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.distributions.marginal_gp import leave_one_out_moments
from numpyro_ssdgp.processes.space.network import Network
from tests import oracles, stations
from tests.stations import NEW_PLACES, NEW_T, assert_draws_match, in_space

SCALES = np.array([0.9, 1.3, 1.1, 0.2, 0.7, 1.6, 0.3, 0.5])


def process_of(scales, places):
    """A moving field, lasting offsets, a level that all places share, and a regressor."""
    time, magnitude, space, nugget, offset, reach, _, level = scales
    return (
        ssdgp.Field(places, ssdgp.Matern(1.5, time, magnitude, 0.4), space, nugget=nugget, name="a")
        + ssdgp.Matern(0.5, 2.0, level, name="level")
        + ssdgp.Field(places, offset, reach, nu=0.5, name="offset")
        + ssdgp.Regression(places[:, :1] ** 2, 3.0, name="height")
    )


def covariances_of(scales, t, places):
    time, magnitude, space, nugget, offset, reach, _, level = scales
    return {
        "a": oracles.matern_kernel(1.5, time, magnitude, t)
        * in_space(1.5, space, places, nugget=nugget),
        "level": oracles.matern_kernel(0.5, 2.0, level, t),
        "offset": offset**2 * in_space(0.5, reach, places),
        "height": 9 * np.outer(places[:, 0] ** 2, places[:, 0] ** 2),
    }


def noisy_covariance(scales, t, places):
    return sum(covariances_of(scales, t, places).values()) + scales[6] ** 2 * np.eye(len(t))


@pytest.mark.parametrize("layout", ["gaps", pytest.param("apart", marks=pytest.mark.slow)])
def test_the_density_and_its_gradient(layout):
    t, places, y = stations.rows(layout)

    def density(scales):
        return ssdgp.MarginalGP(process_of(scales, places), t, scales[6]).log_prob(y)

    def dense(scales):
        return oracles.log_density(noisy_covariance(scales, t, places), y, 0.4)

    value, gradient = jax.jit(jax.value_and_grad(density))(SCALES)
    assert value == pytest.approx(dense(SCALES), rel=1e-10)
    np.testing.assert_allclose(gradient, oracles.finite_difference(dense, SCALES, 1e-3), rtol=1e-7)


@pytest.mark.slow
def test_each_row_given_the_others_and_given_the_earlier_ones():
    t, places, y = stations.rows("gaps")
    gp = ssdgp.MarginalGP(process_of(SCALES, places), t, SCALES[6])
    covariance = noisy_covariance(SCALES, t, places)
    expected = oracles.leave_one_out(covariance, y, 0.4)
    np.testing.assert_allclose(gp.pointwise_log_prob(y), expected, atol=1e-9)
    mean, std = leave_one_out_moments(gp, y, only_earlier=True)
    total = np.nansum(jax.scipy.stats.norm.logpdf(y, mean, std))
    assert total == pytest.approx(oracles.log_density(covariance, y, 0.4), rel=1e-10)
    np.testing.assert_allclose(gp.variance, np.diag(covariance), rtol=1e-10)
    assert_draws_match(np.asarray(gp.sample(jax.random.key(0), (4000,))), 0.4, covariance)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["gaps", "apart"])
def test_predictions_at_any_time_and_place(layout):
    t, places, y = stations.rows(layout)
    fit = ssdgp.fit(t, y, process_of(SCALES, places), noise_scale=SCALES[6], method="map")
    every = np.append(t, NEW_T), np.vstack([places, NEW_PLACES])
    parts, new = covariances_of(SCALES, *every), slice(len(t), None)
    longer = np.append(y, np.full(len(NEW_T), np.nan))
    mean, covariance = oracles.condition(sum(parts.values()), SCALES[6] ** 2, longer, 0.4)
    given = {"locations": NEW_PLACES, "covariates": NEW_PLACES[:, :1] ** 2}
    found = fit.predict(NEW_T, num_samples=3000, **given)
    np.testing.assert_allclose(found.mean, mean[new], atol=1e-9)
    np.testing.assert_allclose(found.std**2, np.diag(covariance)[new], atol=1e-9)
    assert_draws_match(found.samples, mean[new], covariance[new, new])
    if layout == "gaps":
        np.testing.assert_allclose(fit.predict().std ** 2, np.diag(covariance)[: len(t)], atol=1e-9)
        seen = np.flatnonzero(~np.isnan(y))
        noisy = noisy_covariance(SCALES, t, places)[np.ix_(seen, seen)]
        expected = parts["offset"][new, seen] @ np.linalg.solve(noisy, y[seen] - 0.4)
        offsets = fit.predict(NEW_T, locations=NEW_PLACES, component="offset")
        np.testing.assert_allclose(offsets.mean, expected, atol=1e-9)


def held(values, times):
    return lambda t: values[np.maximum(np.searchsorted(times, t, "right") - 1, 0)]


def driven_field(paths, t, places):
    time, magnitude, space = (
        ssdgp.Known(path[np.unique(t, return_inverse=True)[1]]) for path in paths
    )
    return ssdgp.Field(places, ssdgp.Matern(1.5, time, magnitude), space, nugget=0.1)


PATHS = np.exp(np.random.default_rng(1).normal(0, 0.6, (3, 6)))


def test_the_density_and_its_gradient_when_every_scale_varies():
    t, places, y = stations.rows("gaps")

    def density(paths):
        return ssdgp.MarginalGP(driven_field(paths.reshape(3, 6), t, places), t, 0.3).log_prob(y)

    def dense(paths):
        scales = (held(path, np.unique(t)) for path in paths.reshape(3, 6))
        covariance = stations.driven_covariance(1.5, *scales, t, places, 0.1)
        return oracles.log_density(covariance + 0.09 * np.eye(len(t)), y)

    value, gradient = jax.jit(jax.value_and_grad(density))(PATHS.ravel())
    assert value == pytest.approx(dense(PATHS.ravel()), rel=1e-10)
    np.testing.assert_allclose(gradient, oracles.finite_difference(dense, PATHS.ravel()), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("at_stations", [True, False])
def test_predictions_when_every_scale_varies(at_stations):
    """Away from the stations the marginals are simulated, so they carry a Monte Carlo error."""
    t, places, y = stations.rows("gaps")
    new_t, new = NEW_T[1:-1], slice(len(t), None)
    new_places = stations.PLACES[np.arange(9) % 4] if at_stations else NEW_PLACES[1:-1]
    scales = (held(path, np.unique(t)) for path in PATHS)
    every = np.append(t, new_t), np.vstack([places, new_places])
    prior = stations.driven_covariance(1.5, *scales, *every, 0.1)
    mean, covariance = oracles.condition(prior, 0.09, np.append(y, np.full(9, np.nan)))
    fit = ssdgp.fit(t, y, driven_field(PATHS, t, places), noise_scale=0.3, method="map")
    found = fit.predict(new_t, locations=new_places, num_samples=4000)
    spread, error = np.sqrt(np.diag(covariance))[new], 1e-9 if at_stations else 4.5 / 4000**0.5
    np.testing.assert_allclose((found.mean - mean[new]) / spread, 0, atol=error)
    np.testing.assert_allclose(found.std / spread, 1, atol=error)
    assert_draws_match(found.samples, mean[new], covariance[new, new])


@pytest.mark.slow
def test_inducing_points_give_the_fully_independent_conditional():
    t, places, y = stations.rows("moving")
    every = np.append(t, NEW_T), np.vstack([places, NEW_PLACES])
    anchors = Network.of(np.ones(len(t)), places, 5).anchors

    def field_of(scales):
        process = ssdgp.Matern(0.5, scales[0], scales[1])
        return ssdgp.Field(places, process, scales[2], nugget=scales[3], inducing=5)

    def prior_of(scales, t, places):
        cross = in_space(1.5, scales[2], places, anchors)
        shared = (
            (1 - scales[3]) * cross @ np.linalg.solve(in_space(1.5, scales[2], anchors), cross.T)
        )
        np.fill_diagonal(shared, 1.0)
        return oracles.matern_kernel(0.5, scales[0], scales[1], t) * shared

    def dense(scales):
        return oracles.log_density(prior_of(scales, t, places) + 0.09 * np.eye(len(t)), y)

    density = jax.value_and_grad(lambda x: ssdgp.MarginalGP(field_of(x), t, 0.3).log_prob(y))
    value, gradient = jax.jit(density)(SCALES[:4])
    assert value == pytest.approx(dense(SCALES[:4]), rel=1e-9)
    np.testing.assert_allclose(gradient, oracles.finite_difference(dense, SCALES[:4]), rtol=1e-6)
    with pytest.warns(UserWarning, match="inducing points"):
        fit = ssdgp.fit(t, y, field_of(SCALES[:4]), noise_scale=0.3, method="map")
    longer = np.append(y, np.full(len(NEW_T), np.nan))
    mean, covariance = oracles.condition(prior_of(SCALES, *every), 0.09, longer)
    found = fit.predict(NEW_T, locations=NEW_PLACES)
    np.testing.assert_allclose(found.mean, mean[len(t) :], atol=1e-8)
    np.testing.assert_allclose(found.std**2, np.diag(covariance)[len(t) :], atol=1e-8)


@pytest.mark.slow
def test_a_sum_in_time_beside_a_trend_and_a_season_in_float32(float32):
    """At one place, a field is its process. So a distant station changes only the shared terms."""
    t, places, y = stations.rows("gaps")
    places = 1000 * places + 5e6
    inner = ssdgp.Matern(0.5, 1.0, 0.8) + ssdgp.Oscillator(0.6, 3.0, 0.5, 2.0, name="wave")
    shared = ssdgp.Trend(0.3, 0.2, name="trend") + ssdgp.Seasonal(
        1.7, 0.9, harmonics=2, name="year"
    )
    process = ssdgp.Field(places, inner, 900.0, nu=2.5, name="field") + shared
    with jax.enable_x64(True):
        covariance = np.array(ssdgp.conditional_covariance(shared, t))
        covariance += ssdgp.conditional_covariance(inner, t) * in_space(2.5, 900.0, places)
        covariance = np.asarray(covariance)
        np.testing.assert_allclose(ssdgp.conditional_covariance(process, t), covariance, rtol=1e-9)
    found = ssdgp.MarginalGP(process, t, 0.3).log_prob(y)
    assert found.dtype == jnp.float32
    expected = oracles.log_density(covariance + 0.09 * np.eye(len(t)), y, 2.0)
    assert found == pytest.approx(expected, rel=1e-4)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 5)), min_size=1, max_size=40))
def test_every_row_has_one_slot_in_a_block_of_its_time(pairs):
    t, station = np.array(sorted(pairs), float).T
    network = Network.of(np.diff(t, prepend=t[0]), station[:, None], None)
    np.testing.assert_array_equal(network.slots.ravel()[network.slot], np.arange(len(t)))
    assert (network.slots < len(t)).sum() == len(t)
    np.testing.assert_array_equal(t[network.first_rows][network.block], t)
    np.testing.assert_array_equal(network.anchors[network.station, 0], station)
    assert (np.diff(network.block_time) >= 0).all()
    if network.is_aligned:
        np.testing.assert_array_equal(network.slot % len(network.anchors), network.station)

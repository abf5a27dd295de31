"""Scales that grow with a curve, as those of the default model do."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.models.new_points import NewPoints
from numpyro_ssdgp.processes.growth import Growing
from tests import terms
from tests.bound import bind, given_fit

KNOTS, HEIGHTS, RATES = np.array([0.0, 2.0, 5.0]), np.array([0.0, 0.7, 1.0]), np.array([-0.3, 0.1])
T = np.array([4.0, 1.0, 2.5, 6.0, 3.0, 8.0])
Y = np.random.default_rng(0).normal(size=len(T))


def growing(scale, growth):
    return Growing(scale, growth, KNOTS, HEIGHTS, RATES)


def factors(t, growth):
    """For times from the first of `T` on, where the height goes on in a line."""
    height = np.interp(t - T.min(), [*KNOTS, 105], [*HEIGHTS, 11])
    return (1 + np.expm1(growth) * height) * np.exp(-growth / 2)


@pytest.mark.parametrize("count", [3, 100])
@pytest.mark.parametrize("call", [lambda function: function, jax.jit])
def test_the_curve_is_interpolated_and_continued_on_any_times(count, call):
    knots, t = np.union1d(np.linspace(0, 5, count), KNOTS), np.sort(T)
    curve = Growing(None, None, knots, np.interp(knots, KNOTS, HEIGHTS), RATES)
    grown = call(lambda x, steps: x.at(steps, 2.0, 1.3))(curve, np.diff(t, prepend=t[0]))
    assert_allclose(grown.values, 2 * factors(t, 1.3))
    assert_allclose(grown.beyond(-1, np.array([3.0])), 2 * factors(t[-1:] + 3, 1.3))
    assert 0 < grown.beyond(0, np.array([1e3]))[0] < grown.values[0] / 100


def test_each_draw_forecasts_with_its_own_growth():
    shared = dist.Normal(1, 1)

    def model():
        season = ssdgp.Seasonal(3.0, growing(0.8, shared), harmonics=2)
        ssdgp.observe("y", season, T, growing(0.3, shared), Y)

    new, growths = np.array([9.0, 12.5]), np.array([0.2, 2.0])
    fit, densities = given_fit(model, {"y.growth": growths[None]}, (1, 2)), []
    for growth in growths:
        times = np.append(T, new)
        unit = terms.seasonal(times, times, 3.0, 0.8, harmonics=2) + 0.09 * np.eye(len(times))
        joint = np.asarray(unit * np.outer(*2 * [factors(times, growth)]))
        mean, covariance = terms.condition(joint[:6, :6], Y, joint[6:, :6], joint[6:, 6:])
        densities.append(np.exp(dist.Normal(mean, np.diag(covariance) ** 0.5).log_prob(0.5)))
    assert_allclose(fit.predict(new).log_density([0.5, 0.5]), np.log(np.mean(densities, 0)), 1e-6)


def test_an_earlier_point_leaves_the_curve_where_it_was():
    bound = bind(T, Y, ssdgp.Matern(0.5, 1.0, 1.0), growing(0.3, 1.3))
    model = bound.extended("y", NewPoints.of(bound.series["y"], [-1.0], [0.0])).model
    values = model.noise_scale.at(model.grid.steps, 0.3, 1.3).values
    assert_allclose(values[1:], 0.3 * factors(np.sort(T), 1.3))

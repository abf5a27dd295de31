import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta

from numpyro_ssdgp import SpectralGP
from tests import oracles

SIZE = 24
EVEN = 0.125 * np.arange(SIZE)
UNEVEN = np.random.default_rng(0).permutation(np.append(EVEN[2:] ** 1.3, [1.0, 900.0]))
# Three frequencies, the length scale, three magnitudes, the noise scale and the mean.
POINT = np.array([0.2, 0.7, 2.3, 0.8, 0.5, 1.0, 2.0, 0.3, 0.4])


def distribution(t, point):
    return SpectralGP(t, point[:3], point[3], point[4:7], point[7], point[8])


def dense_covariance(t, point):
    terms = (oracles.oscillator_kernel(point[n], point[3], point[4 + n], t) for n in range(3))
    return sum(terms) + point[7] ** 2 * np.eye(len(t))


def dense(t, point, y):
    return oracles.log_density(dense_covariance(t, point), y, point[8])


@jax.jit
@jax.grad
def dense_gradient(point, t, y):
    """Finite differences of `dense` lose too many digits where the noise is small."""
    lags = jnp.abs(t[:, None] - t)[..., None]
    terms = point[4:7] ** 2 * jnp.exp(-lags / point[3]) * jnp.cos(2 * np.pi * point[:3] * lags)
    covariance = terms.sum(-1) + point[7] ** 2 * np.eye(len(t))
    return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.full(len(t), point[8]), covariance)


def series(seed, missing=()):
    return np.where(
        np.isin(np.arange(SIZE), missing), np.nan, np.random.default_rng(seed).normal(size=SIZE)
    )


def compiled(t):
    return jax.jit(jax.value_and_grad(lambda point, y: distribution(t, point).log_prob(y), (0, 1)))


GRIDS = {"even": (EVEN, compiled(EVEN)), "uneven": (UNEVEN, compiled(UNEVEN))}


@pytest.mark.parametrize(
    ("grid", "missing"), [("even", ()), ("even", (0, 5, 23)), ("uneven", (3,))]
)
@given(seed=st.integers(0, 1000))
@example(seed=152)
def test_value_and_gradient_equal_dense(grid, missing, seed):
    (t, function), y = GRIDS[grid], series(seed, missing)
    point = POINT * np.exp(np.random.default_rng(seed).normal(0, 0.5, 9))
    value, (gradient, by_y) = function(point, y)
    assert float(value) == pytest.approx(dense(t, point, y), rel=1e-10)
    expected = np.asarray(dense_gradient(point, t[~np.isnan(y)], y[~np.isnan(y)]))
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-7)
    assert np.sum(by_y) == pytest.approx(-expected[8], abs=1e-6)


def test_nothing_observed_and_no_noise():
    t, function = GRIDS["even"]
    value, (gradient, _) = function(POINT, np.full(SIZE, np.nan))
    assert value == 0
    np.testing.assert_array_equal(gradient, 0)
    point = np.where(np.arange(9) == 7, 0, POINT)
    for y in series(0), series(0, [4]):
        assert float(function(point, y)[0]) == pytest.approx(dense(t, point, y), rel=1e-10)


@pytest.mark.parametrize("missing", [(), (2,)])
@pytest.mark.parametrize("length_scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("magnitude", [1e-12, 1.0, 1e12])
def test_extreme_scales_are_never_nan_or_too_likely(length_scale, magnitude, missing):
    point = np.concatenate([POINT[:3], [length_scale], 3 * [magnitude], POINT[7:]])
    value = float(GRIDS["even"][1](point, series(0, missing))[0])
    if magnitude <= 1:
        assert value == pytest.approx(dense(EVEN, point, series(0, missing)), rel=1e-8)
    else:
        assert value < -np.log(magnitude)


@pytest.mark.parametrize("missing", [(), (2,)])
def test_float32_in_tiny_units(float32, missing):
    y, units = series(1, missing), np.array(3 * [1] + [1] + 5 * [1e-21])
    value = distribution(1.7e9 + EVEN, POINT * units).log_prob(1e-21 * y)
    shift = np.sum(~np.isnan(y)) * np.log(1e-21)
    assert float(value) + shift == pytest.approx(dense(EVEN, POINT, y), abs=1e-3)


def test_batches_pickle_and_moments():
    points = np.stack([POINT, POINT * np.where(np.arange(9) < 3, 1, 1.5)])
    batch = SpectralGP(
        UNEVEN, POINT[:3], points[:, 3], points[:, 4:7], points[:, 7:8], points[:, 8:]
    )
    batch, y = pickle.loads(pickle.dumps(batch)), series(0, [1])
    np.testing.assert_allclose(batch.log_prob(y), [dense(UNEVEN, p, y) for p in points], rtol=1e-10)
    draws = np.asarray(batch.sample(jax.random.key(0), (10_000,)))
    assert draws.shape == (10_000, 2, SIZE)
    covariance = dense_covariance(UNEVEN, points[1])
    np.testing.assert_allclose(np.asarray(batch.variance)[1], np.diag(covariance))
    np.testing.assert_allclose(np.asarray(batch.mean)[1], points[1, 8])
    # Five standard errors.
    np.testing.assert_allclose(
        draws[:, 1].mean(0), points[1, 8], atol=0.05 * covariance[0, 0] ** 0.5
    )
    np.testing.assert_allclose(np.cov(draws[:, 1].T), covariance, atol=0.071 * covariance[0, 0])


@pytest.mark.slow
def test_numpyro_finds_a_frequency():
    t = np.arange(400) / 100
    y = np.sin(2 * np.pi * 5.3 * t) + np.random.default_rng(0).normal(0, 0.2, 400)

    def model(y):
        frequency = numpyro.sample("frequency", dist.Uniform(4, 6))
        noise_scale = numpyro.sample("noise_scale", dist.LogNormal(-1, 1))
        numpyro.sample("y", SpectralGP(t, frequency, 20.0, 1.0, noise_scale), obs=y)

    svi = SVI(model, AutoDelta(model), numpyro.optim.Adam(0.02), Trace_ELBO())
    found = svi.run(jax.random.key(0), 500, y, progress_bar=False).params
    assert found["frequency_auto_loc"] == pytest.approx(5.3, abs=0.03)
    assert found["noise_scale_auto_loc"] == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize(
    "change",
    [
        {"frequencies": [-1.0]},
        {"frequencies": []},
        {"length_scale": 0},
        {"magnitude": [1, 2, 3]},
        {"noise_scale": [1, 2]},
        {"mean": np.nan},
    ],
)
def test_bad_argument_is_named(change):
    arguments = {"frequencies": [1, 2], "length_scale": 1, "magnitude": 1, "noise_scale": 1}
    with pytest.raises(ValueError, match=f"`{next(iter(change))}`"):
        SpectralGP(EVEN, **arguments | change)

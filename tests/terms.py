"""Closed-form covariances of the structural terms, and dense conditioning, for the tests."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal

import numpyro_ssdgp as ssdgp


def matern32(a, b, length_scale, magnitude):
    x = 3**0.5 * jnp.abs(a[:, None] - b) / length_scale
    return magnitude**2 * (1 + x) * jnp.exp(-x)


def matern12(a, b, length_scale, magnitude):
    return magnitude**2 * jnp.exp(-jnp.abs(a[:, None] - b) / length_scale)


def sho(a, b, period, quality, magnitude):
    """Either side of critical damping, by complex numbers."""
    x, damping = 2 * np.pi * jnp.abs(a[:, None] - b) / period, 0.5 / quality
    root = jnp.sqrt(1 - damping**2 + 0j)
    waves = [(1 + damping / r) * jnp.exp((r - damping) * x) / 2 for r in (1j * root, -1j * root)]
    return magnitude**2 * sum(waves).real


def seasonal(a, b, period, magnitude, length_scale=np.inf, harmonics=6):
    lags, orders = a[:, None] - b, np.arange(1, harmonics + 1)
    waves = jnp.cos(2 * np.pi * lags[..., None] * orders / period) @ orders**-2.0
    return magnitude**2 * jnp.exp(-jnp.abs(lags) / length_scale) * waves / (orders**-2.0).sum()


def trend(a, b, start, slope_scale, level_scale, initial_level, initial_slope):
    """Undamped. Its noise before the time `start` is independent of that after it."""
    a, b = a[:, None] - start, b - start
    near, far = jnp.minimum(abs(a), abs(b)), jnp.maximum(abs(a), abs(b))
    noise = level_scale**2 * near + slope_scale**2 * near**2 * (3 * far - near) / 6
    return initial_level**2 + initial_slope**2 * a * b + jnp.where(a * b > 0, noise, 0)


def damped_trend(a, b, start, slope_scale, damping, initial_level, initial_slope):
    """Likewise, with no `level_scale`. A kick at s has moved the level by `reach(t − s)` at t."""

    def reach(lapse):
        return -jnp.expm1(-damping * lapse) / damping

    a, b = a[:, None] - start, b - start
    near, gap = jnp.minimum(abs(a), abs(b)), jnp.exp(-damping * abs(abs(a) - abs(b)))
    noise = (near - (1 + gap) * reach(near) + gap * reach(2 * near) / 2) / damping**2
    first = initial_slope**2 * jnp.sign(a * b) * reach(abs(a)) * reach(abs(b))
    return initial_level**2 + first + jnp.where(a * b > 0, slope_scale**2 * noise, 0)


def log_density(covariance, y):
    seen = ~np.isnan(y)
    return multivariate_normal.logpdf(y[seen], 0 * y[seen], covariance[np.ix_(seen, seen)])


def condition(covariance, y, cross, prior):
    """The mean and covariance of what has the `prior` covariance, and `cross` (N, T) with y."""
    seen = ~np.isnan(y)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], np.asarray(cross)[:, seen].T).T
    return weights @ y[seen], prior - weights @ np.asarray(cross)[:, seen].T


def exact_fit(t, y, process, noise_scale, **options):
    """The fit of a model whose parameters are all given."""
    return ssdgp.fit(t, y, process, noise_scale=noise_scale, num_chains=1, num_samples=1, **options)


def assert_predicts(prediction, mean, covariance, tolerance=1e-7):
    np.testing.assert_allclose(prediction.mean, mean, 0, tolerance)
    np.testing.assert_allclose(prediction.std, np.sqrt(np.diag(covariance)), 0, tolerance)


def assert_drawn_from(samples, mean, covariance):
    """Whitened, the samples have zero mean and unit covariance within five standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    error = 5 / np.sqrt(len(samples))
    assert np.abs(white.mean(1)).max() < error
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 2**0.5 * error

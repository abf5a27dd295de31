"""Mixtures over draws, along axis 0, of a normal signal plus normal or Student-t noise."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from numpyro_ssdgp.distributions.noise_weights import log_density_with_noise
from numpyro_ssdgp.results.prediction.pointwise import Pointwise

_QUANTILE_ITERATIONS = 60
# For quantiles, Student-t noise is a mixture of about this many normals over all draws.
_COMPONENTS, _MIN_PER_DRAW = 2000, 4


def noise_variance(scale: np.ndarray, df: np.ndarray | None) -> np.ndarray:
    """That of Gaussian or Student-t noise, which is infinite up to two degrees of freedom."""
    variance = scale.astype(float) ** 2
    return variance if df is None else variance * stats.t.var(np.maximum(df.astype(float), 2))


def as_normals(
    means: np.ndarray, stds: np.ndarray, noise: np.ndarray, df: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations of equally weighted normals that stand for the sums.

    Each draw gets several noise weights, which together fill their distribution evenly.
    """
    if df is None:
        return means, np.hypot(stds, noise)
    count, each = len(means), max(_COMPONENTS // len(means), _MIN_PER_DRAW)
    levels = ((np.arange(each * count) + 0.5) / (each * count)).reshape(each, count)
    half = df[..., :1].astype(float) / 2
    weights = special.gammaincinv(half, levels.reshape(each, count, *[1] * (df.ndim - 1))) / half
    totals = np.hypot(stds, noise / np.sqrt(np.maximum(weights, 1e-100)))
    return np.concatenate([means] * each), totals.reshape(-1, *means.shape[1:])


def log_densities(residuals: np.ndarray, stds: np.ndarray, noise: np.ndarray, df: Any) -> Any:
    """Of each draw, at these distances from its mean."""
    if df is None:
        scales = np.hypot(stds, noise)
        return -((residuals / scales) ** 2) / 2 - np.log(scales) - math.log(2 * math.pi) / 2
    return log_density_with_noise(np, residuals, stds, noise, df)


def log_density(draws: Pointwise, y: np.ndarray) -> np.ndarray:
    """Of `y` (n,) under the whole mixture."""
    terms = log_densities(y - draws.mean, *draws[1:])
    return special.logsumexp(terms, 0) - math.log(len(terms))


def quantile(means: np.ndarray, stds: np.ndarray, level: float) -> np.ndarray:
    """A quantile of equal-weight Gaussian mixtures along axis 0, by bracketed Newton steps."""
    shape = means.shape[1:]
    means, stds = means.reshape(len(means), -1), stds.reshape(len(stds), -1)
    own = means + special.ndtri(level) * stds
    low, high, point = own.min(0), own.max(0), own.mean(0)
    tolerance = 1e-9 * (high - low)
    stds = np.maximum(stds, tolerance + np.finfo(float).tiny)
    active = np.flatnonzero(high > low)
    for _ in range(_QUANTILE_ITERATIONS):
        if not len(active):
            break
        now, scales = point[active], stds[:, active]
        z = (now - means[:, active]) / scales
        excess = special.ndtr(z).mean(0) - level
        density = (np.exp(-(z**2) / 2) / scales).mean(0) / math.sqrt(2 * math.pi)
        low[active] = np.where(excess < 0, now, low[active])
        high[active] = np.where(excess < 0, high[active], now)
        with np.errstate(all="ignore"):
            newton = now - excess / density
        bracketed = (low[active] <= newton) & (newton <= high[active])
        point[active] = np.where(bracketed, newton, (low[active] + high[active]) / 2)
        active = active[np.abs(point[active] - now) > tolerance[active]]
    return point.reshape(shape)

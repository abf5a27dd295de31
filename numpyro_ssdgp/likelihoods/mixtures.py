"""Equally weighted mixtures over draws, which run along axis 0."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

_QUANTILE_ITERATIONS = 60
# A variable that has no closed form is averaged over about this many values, over all draws.
_COMPONENTS, _MIN_PER_DRAW = 2000, 4
_RELATIVE_TOLERANCE, _MAX_DOUBLINGS = 1e-6, 120


def log_mean(logs: np.ndarray) -> np.ndarray:
    """The logarithm of the mean of exp(`logs`)."""
    with np.errstate(invalid="ignore"):
        return special.logsumexp(logs, 0) - math.log(len(logs))


def even_levels(shape: tuple[int, ...]) -> np.ndarray:
    """A few levels (k, draws, 1, ...) for each draw, which together fill (0, 1) evenly."""
    each = max(_COMPONENTS // shape[0], _MIN_PER_DRAW)
    levels = (np.arange(each * shape[0]) + 0.5) / (each * shape[0])
    return levels.reshape(each, shape[0], *[1] * (len(shape) - 1))


def invert(
    cdf: Callable[[np.ndarray], np.ndarray], level: float, shape: tuple[int, ...], whole: bool
) -> np.ndarray:
    """The least values, or `whole` numbers, at which `cdf` reaches `level`, by bisection."""
    low, high = np.full(shape, -1.0), np.ones(shape)
    for _ in range(_MAX_DOUBLINGS):
        too_high, too_low = cdf(low) >= level, cdf(high) < level
        if not (too_high | too_low).any():
            break
        low, high = low * (1 + too_high), high * (1 + too_low)
    for _ in range(_MAX_DOUBLINGS):
        if (high - low <= (1 if whole else _RELATIVE_TOLERANCE * np.abs(high))).all():
            break
        middle = (low + high) // 2 if whole else (low + high) / 2
        reached = cdf(middle) >= level
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(cdf(high) >= level, high, np.nan)


def normal_quantile(means: np.ndarray, stds: np.ndarray, level: float) -> np.ndarray:
    """A quantile of a mixture of normals, by bracketed Newton steps."""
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

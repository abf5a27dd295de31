"""Equally weighted mixtures over draws, which run along axis 0."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

_QUANTILE_ITERATIONS = 60
# A variable that has no closed form is averaged over about this many values, over all draws.
_COMPONENTS, _MIN_PER_DRAW, _MAX_VALUES = 2000, 4, 2**22
_RELATIVE_TOLERANCE, _MAX_DOUBLINGS = 1e-5, 120


def log_mean(logs: np.ndarray) -> np.ndarray:
    """The logarithm of the mean of exp(`logs`)."""
    with np.errstate(invalid="ignore"):
        return special.logsumexp(logs, 0) - math.log(len(logs))


def even_levels(shape: tuple[int, ...]) -> np.ndarray:
    """A few levels (k, draws, 1, ...) for each draw, which together fill (0, 1) evenly."""
    each = max(min(_COMPONENTS // shape[0], _MAX_VALUES // max(math.prod(shape), 1)), _MIN_PER_DRAW)
    levels = (np.arange(each * shape[0]) + 0.5) / (each * shape[0])
    return levels.reshape(each, shape[0], *[1] * (len(shape) - 1))


def nodes(mean: np.ndarray, std: np.ndarray | None) -> np.ndarray:
    """A few equally likely values of each draw's signal, along a new first axis."""
    if std is None or not np.any(std):
        return mean[None]
    return mean + std * special.ndtri(even_levels(mean.shape))


def flat(tree: Any) -> Any:
    """np.ndarrays that broadcast to (k, draws, ...), as (k × draws, ...)."""
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(tree)))
    return jax.tree.map(lambda x: np.broadcast_to(x, shape).reshape(-1, *shape[2:]), tree)


def bracket(
    reaches: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, width: np.ndarray, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Close values, or neighbouring `whole` numbers, between which `reaches` becomes true.

    The search starts at `width` to each side of a `guess`. Where it fails, the second is NaN.
    """
    low, high = guess - width, guess + width
    low, high = (np.floor(low), np.ceil(high)) if whole else (low, high)
    for _ in range(_MAX_DOUBLINGS):
        too_high, too_low, gap = reaches(low), ~reaches(high) & np.isfinite(high), high - low
        if not (too_high | too_low).any():
            break
        low, high = (
            np.select([too_high, too_low], [low - 2 * gap, high], low),
            np.select([too_high, too_low], [low, high + 2 * gap], high),
        )
    least = np.maximum(1, 1e-12 * np.abs(high)) if whole else _RELATIVE_TOLERANCE * (high - low)
    while (high - low > least).any():
        middle = (low + high) // 2 if whole else (low + high) / 2
        if not ((low < middle) & (middle < high)).any():
            break
        reached = reaches(middle)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return low, np.where(too_high | too_low, np.nan, high)


def normal_quantile(means: np.ndarray, stds: np.ndarray, level: float) -> np.ndarray:
    """A quantile of a mixture of normals, by bracketed Newton steps."""
    if not stds.any():
        return np.quantile(means, level, axis=0)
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

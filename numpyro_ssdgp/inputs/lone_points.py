"""Points that stand far off a series on their own, as a jump or a burst does not."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# In standard deviations of the noise, here and in the whole series.
_FAR = 5.0
# A neighbour is off too if it is at least this share as far.
_COMPANY = 1 / 3
# For normal noise, the median size of a change from point to point.
_CHANGE_PER_SIGMA = 0.954
# A series is jumpy if this quantile of its changes is over so many noise scales.
_LARGE_CHANGES, _JUMPY = 0.97, 10.0
# The most points after which a season can bring back a peak of one point.
_LONGEST_LAG = 24


def lone_points(y: np.ndarray, least_noise: float = 0.0) -> np.ndarray:
    """How many noise scales each lone point of `y` (T,), in time order, is off; 0 for the rest."""
    sizes, seen = np.zeros(len(y)), np.flatnonzero(~np.isnan(y))
    values = y[seen]
    if len(values) < 7 or not np.ptp(values):
        return sizes
    changes = np.abs(np.diff(values))
    noise = np.median(changes) / _CHANGE_PER_SIGMA or np.quantile(changes[changes > 0], 0.1) / 3
    noise, residuals = max(noise, least_noise), _off_median(values)
    along = np.full(len(y), np.nan)
    along[seen] = residuals
    for k in np.flatnonzero(np.abs(residuals) > _FAR * noise):
        nearby = np.median(changes[max(k - 10, 0) : k + 10]) / _CHANGE_PER_SIGMA
        baseline = np.median(values[max(k - 4, 0) : k + 5])
        off = np.abs(values[max(k - 2, 0) : k + 3] - baseline)
        company = np.sum(off > _COMPANY * abs(values[k] - baseline)) - 1
        if abs(residuals[k]) > _FAR * nearby and company <= 1 and not _recurs(along, int(seen[k])):
            sizes[seen[k]] = residuals[k] / noise
    # In a jumpy series a point that goes no farther may as well be signal, and chains disagree.
    others = np.abs(np.diff(values[sizes[seen] == 0])) / noise
    if (large := np.quantile(others, _LARGE_CHANGES)) > _JUMPY:
        sizes[np.abs(sizes) <= min(others.max(), _FAR * large)] = 0.0
    return sizes


def _recurs(residuals: np.ndarray, k: int) -> bool:
    """Whether most points at some lags from `k` are off in the same way, as each December is."""
    lags = np.arange(3, _LONGEST_LAG + 1)[:, None] * np.array([-3, -2, -1, 1, 2, 3])
    inside = (k + lags >= 0) & (k + lags < len(residuals))
    shares = np.where(inside, residuals[(k + lags) * inside] / residuals[k], np.nan)
    alike, known = (shares > _COMPANY).sum(1), np.isfinite(shares).sum(1)
    return bool(np.any((alike >= 2) & (3 * alike >= 2 * known)))


def _off_median(values: np.ndarray) -> np.ndarray:
    """Each of three or more `values` less the median of the five around it."""
    return values - np.median(sliding_window_view(np.pad(values, 2, "reflect"), 5), axis=-1)

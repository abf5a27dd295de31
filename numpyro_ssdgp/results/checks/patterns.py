"""Tests for what a model has left in its residuals. Each must be significant, and large enough."""

from typing import NamedTuple

import numpy as np
from scipy import stats

_LEVEL = 0.003
_MIN_POINTS = 20
_LAGS, _LEAST_CORRELATION = 10, 0.1
_BLOCKS, _LEAST_RATIO = 6, 1.5
_LEAST_SHARE = 0.02
_OVERSAMPLING = 8


class Pattern(NamedTuple):
    """A finding, in words with its remedy."""

    kind: str
    message: str


def autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """At the lags from 1 on."""
    centred = values - values.mean()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(values))) ** 2)
    return products[1 : lags + 1] / (products[0] or 1.0)


def find_patterns(t: np.ndarray, one_step: np.ndarray, unit: str, remedy: str) -> list[Pattern]:
    """In the standardised residuals (n,) of one series, at sorted times in this `unit`.

    The `remedy` is for a spread that changes.
    """
    if len(t) < _MIN_POINTS or not np.ptp(one_step):
        return []
    # A lone outlier would hide a correlation, and pass for a change of spread.
    clipped = np.clip(one_step, -4, 4)
    season = _season(t, clipped, unit)
    return [p for p in (season or _correlation(clipped), _changing_spread(clipped, remedy)) if p]


def _season(t: np.ndarray, values: np.ndarray, unit: str) -> Pattern | None:
    """The highest peak of a periodogram, measured against the frequencies around it."""
    if not (steps := np.diff(t)).any():
        return None
    width = max(np.median(steps[steps > 0]), np.ptp(t) / (8 * len(t))) / 4
    binned = np.bincount(np.round((t - t[0]) / width).astype(int), values - values.mean())
    count, size = len(binned) // 8, _OVERSAMPLING * len(binned)
    power = np.abs(np.fft.rfft(binned, size)[: _OVERSAMPLING * count + 1]) ** 2
    if count < 10:
        return None
    peak = 3 * _OVERSAMPLING + np.argmax(power[3 * _OVERSAMPLING :])
    distance = np.abs(np.arange(len(power)) - peak) / _OVERSAMPLING
    around = (distance > 1.5) & (distance < max(12, count / 10))
    background, freedom = power[around].mean(), 2 * around.sum() / _OVERSAMPLING
    white = len(t) * values.var()
    is_peak = stats.f.sf(power[peak] / background, 2, freedom) < 3 * _LEVEL
    chance = 3 * count * np.exp(-power[peak] / white)
    if not (is_peak and chance < _LEVEL and 2 * power[peak] / white > _LEAST_SHARE * len(t)):
        return None
    period = size * width / peak
    return Pattern(
        "season",
        f"The residuals repeat about every {period:.3g}{unit}. Add a season with `seasons=` or "
        "`Seasonal`. Its period may be this one or a multiple of it.",
    )


def _correlation(values: np.ndarray) -> Pattern | None:
    """Ljung and Box's test."""
    count, found = len(values), autocorrelation(values, min(_LAGS, len(values) // 5))
    statistic = count * (count + 2) * np.sum(found**2 / (count - 1 - np.arange(len(found))))
    lag = int(np.argmax(np.abs(found)))
    if stats.chi2.sf(statistic, len(found)) > _LEVEL or abs(found[lag]) < _LEAST_CORRELATION:
        return None
    return Pattern(
        "correlation",
        f"The residuals are correlated ({found[lag]:.2f} at a lag of {lag + 1} points), so the "
        "intervals may be too narrow. Add a `Matern(0.5, ...)` with a short length scale.",
    )


def _changing_spread(values: np.ndarray, remedy: str) -> Pattern | None:
    """Levene's test, over stretches of equal length."""
    blocks = np.array_split(np.abs(values), min(_BLOCKS, len(values) // 10))
    sizes = [block.mean() for block in blocks]
    ratio = max(sizes) / max(min(sizes), 1e-3)
    if ratio < _LEAST_RATIO or not stats.f_oneway(*map(np.sqrt, blocks)).pvalue < _LEVEL:
        return None
    return Pattern(
        "changing noise",
        f"The residuals' spread changes {ratio:.1f}-fold over time. {remedy}",
    )

"""One call from a series to its spectrogram."""

from typing import Any

import jax
import numpy as np

from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.applications.scale_learning import (
    learn_scales,
    read_open_scale,
    spread_of,
)
from numpyro_ssdgp.applications.spectrogram import fourier
from numpyro_ssdgp.applications.spectrogram.defaults import default_scales
from numpyro_ssdgp.applications.spectrogram.distribution import read_frequencies
from numpyro_ssdgp.applications.spectrogram.fourier import FourierModel
from numpyro_ssdgp.applications.spectrogram.result import Spectrogram
from numpyro_ssdgp.inputs.arrays import (
    Array,
    as_float,
    read_finite,
    read_series,
    require_concrete,
)
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.inputs.units import FREQUENCY, LEVEL, SPREAD, TIME
from numpyro_ssdgp.processes.parameters import Known, read_noise_scale

_DEFAULT_FREQUENCIES = 50
# Times printed with few digits still count as evenly spaced, within this share of a step.
_EVEN_TOLERANCE = 1e-3


def spectrogram(
    t: Any,
    y: Any,
    frequencies: Any = None,
    *,
    length_scale: Any = None,
    magnitude: Any = None,
    noise_scale: Any = None,
    mean: float | None = None,
    method: str = "exact",
) -> Spectrogram:
    """Estimate how the amplitude and phase at each frequency change over time.

    The model is y = mean + Σ [αₙ(t) cos 2πfₙτ + βₙ(t) sin 2πfₙτ] + noise, where τ = t − min t. Each
    coefficient αₙ and βₙ is a Matérn-1/2 (Ornstein–Uhlenbeck) process. Each of `length_scale`,
    `magnitude` and `noise_scale` may be a number, a NumPyro prior, or None for a default prior that
    is scaled to the data. Any that has a prior is estimated by its posterior mode.

    Args:
        t: The times, of shape (T,). They may be numbers or dates, in any order, and may repeat.
        y: The observations, of shape (T,). NaN marks a missing one, and the result covers its time
            too.
        frequencies: Up to 1,000 frequencies, of shape (N,), in cycles per unit of `t`
            (per day for dates). Include 0 to allow for a wandering baseline. By default there are
            50, evenly spaced from 0 to just below half the median sampling rate.
        length_scale: The length scale of all the coefficients, in the units of `t`. It plays the
            part of a window's length. The default prior limits it to a tenth of the span of `t`.
        magnitude: The coefficients' standard deviation, as one number or one for each frequency. By
            default it is estimated separately for each frequency.
        noise_scale: The noise's standard deviation, as one number or one for each time.
        mean: The constant level. The default is the mean of `y`.
        method: "exact" or "steady". The steady-state smoother costs O(N) for each time instead of
            O(N²). It needs evenly spaced times, no missing values and a single `noise_scale`, and
            it is approximate near both ends of the series.
    """
    if method not in ("exact", "steady"):
        raise ValueError(f"`method` must be 'exact' or 'steady', not {method!r}.")
    require_unforked()
    require_concrete("spectrogram", t, y, frequencies, length_scale, magnitude, noise_scale, mean)
    clock, units = Clock.of(t), units_of(t, y)
    y, mean = units.convert(y, LEVEL, "y"), units.convert(mean, LEVEL, "mean")
    frequencies = units.convert(frequencies, FREQUENCY, "frequencies")
    length_scale = units.convert(length_scale, TIME, "length_scale")
    magnitude = units.convert(magnitude, SPREAD, "magnitude")
    noise_scale = units.convert(noise_scale, SPREAD, "noise_scale")
    offsets = clock.offsets(t)
    grid = TimeGrid.of_offsets(offsets)
    y = read_series(y, grid.size, "y")
    if y.ndim > 1 or grid.batch_shape:
        raise ValueError(
            f"`spectrogram` takes one series, but `t` and `y` have shapes {offsets.shape} and "
            f"{y.shape}. Call it once for each."
        )
    step = float(np.median(grid.steps[grid.steps > 0])) if grid.steps.any() else 1.0
    frequencies = _choose_frequencies(frequencies, step, grid.size)
    mean = _choose_mean(mean, y)
    if np.ndim(noise_scale):
        error_bars = read_noise_scale(noise_scale, grid.size, y)
        noise_scale = grid.sort(error_bars.values) if isinstance(error_bars, Known) else error_bars

    # From here on, time counts median steps and y its own spread.
    unit = spread_of(y, any(scale is None for scale in (length_scale, magnitude, noise_scale)))
    data = FourierModel(
        grid.steps / step, frequencies * step, grid.sort(y - mean) / unit, *3 * [None]
    )
    defaults = default_scales(data, step, unit)
    scales = {
        "length_scale": read_open_scale(length_scale, "length_scale", defaults[0]),
        "magnitude": read_open_scale(magnitude, "magnitude", defaults[1], frequencies.shape),
        "noise_scale": read_open_scale(
            noise_scale, "noise_scale", defaults[2], y.shape, allow_zero=True
        ),
    }

    even_step, even = fourier.even_step(data.steps, _EVEN_TOLERANCE), None
    if even_step and not np.isnan(y).any() and not np.ndim(scales["noise_scale"].value):
        even = data._replace(steps=np.full(grid.size, even_step))
    elif method == "steady":
        raise ValueError(
            "`method='steady'` needs evenly spaced `t`, no missing `y` and one `noise_scale`. "
            "Use `method='exact'`."
        )
    scales = learn_scales(_even_likelihood if even else _likelihood, even or data, scales)
    values = {name: scale.value for name, scale in scales.items()}
    if even and method == "steady":
        smoothed = fourier.smooth_steadily(jax.tree.map(as_float, even._replace(**values)))
    else:
        smoothed = fourier.smooth(jax.tree.map(as_float, data._replace(**values)))
    if not all(np.isfinite(array).all() for array in smoothed):
        raise ValueError(
            "The smoother broke down. Raise `noise_scale` (repeated times need a positive one), "
            "check that the scales are in the data's units, or call `numpyro.enable_x64()`."
        )
    coefficients, covariance, signal, variance = (
        grid.unsort(np.asarray(array, float), -array.ndim) for array in smoothed
    )
    return Spectrogram(
        mean=mean + unit * signal,
        std=unit * np.sqrt(np.maximum(variance, 0)),
        t=clock.labels(t),
        y=y,
        frequencies=frequencies,
        coefficients=unit * coefficients,
        coefficient_covariance=unit**2 * covariance,
        length_scale=scales["length_scale"].natural,
        magnitude=scales["magnitude"].natural,
        noise_scale=grid.unsort(scales["noise_scale"].natural),
    )


def _likelihood(data: FourierModel, **scales: Array) -> Array:
    return fourier.log_likelihood(data._replace(**scales))


def _even_likelihood(data: FourierModel, **scales: Array) -> Array:
    return fourier.even_log_likelihood(data._replace(**scales))


def _choose_frequencies(frequencies: Any, step: float, length: int) -> np.ndarray:
    if frequencies is None:
        frequencies = np.linspace(0, 0.5 / step, _DEFAULT_FREQUENCIES, endpoint=False)
    frequencies = read_frequencies(frequencies, length)
    if frequencies.ndim > 1:
        raise ValueError(f"`frequencies` has shape {frequencies.shape}. Give one flat list.")
    if len(np.unique(frequencies)) < len(frequencies):
        raise ValueError("`frequencies` repeats a value. Pass `np.unique(frequencies)`.")
    return frequencies


def _choose_mean(mean: Any, y: np.ndarray) -> float:
    if mean is None:
        return 0.0 if np.isnan(y).all() else float(np.nanmean(y))
    if read_finite(mean, "mean").ndim:
        raise ValueError("`mean` must be one number. Subtract a trend from `y` beforehand.")
    return float(mean)

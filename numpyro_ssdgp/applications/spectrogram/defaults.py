"""The spectrogram's default priors, and where the search for their mode starts."""

import math

import numpy as np
from numpyro.distributions import LogUniform

from numpyro_ssdgp.applications.scale_learning import Scale, log_normal_scale
from numpyro_ssdgp.applications.spectrogram.fourier import FourierModel

# Enough frequencies fit any series with constant coefficients, and the likelihood may well prefer
# that to a picture that changes in time. So the length scale is kept below this share of the span.
_LONGEST_SHARE = 0.1


def default_scales(data: FourierModel, step: float, unit: float) -> tuple[Scale, Scale, Scale]:
    """Length scale, magnitudes and noise scale, for `data` in multiples of `step` and `unit`."""
    span, gaps = max(float(data.steps.sum()), 1.0), np.diff(np.sort(data.frequencies))
    # The time that it takes to tell neighbouring frequencies apart.
    window = min(span, 1 / float(np.median(gaps))) if gaps.size else span
    longest = _LONGEST_SHARE * span
    start = min(window, longest) / 2
    length_prior = LogUniform(np.asarray(start / 1000), np.asarray(longest))
    magnitude = log_normal_scale(len(data.frequencies) ** -0.5, 2.0, unit)
    return (
        Scale(np.asarray(start), step, length_prior),
        magnitude._replace(value=_band_magnitudes(data, window)),
        log_normal_scale(0.1, 2.0, unit),
    )


def _band_magnitudes(data: FourierModel, window: float) -> np.ndarray:
    """Where the search for the magnitudes (N,) starts: Welch's estimate, scaled to unit power."""
    times = np.cumsum(data.steps)
    blocks = max(1, round(times[-1] / (2 * window)))
    block, position = np.divmod(times * blocks / (times[-1] + 1), 1)
    tapered = np.nan_to_num(data.y) * np.sin(math.pi * position) ** 2
    starts = np.flatnonzero(np.diff(block, prepend=-1))
    sums = (
        np.add.reduceat(tapered * np.exp(2j * math.pi * f * times), starts)
        for f in data.frequencies
    )
    power = np.array([np.sum(np.abs(values) ** 2) for values in sums])
    power = power + (1e-5 * power.max() or 1.0)
    return np.sqrt(power / power.sum())

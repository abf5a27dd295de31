"""The default process and noise prior, scaled by a stationary fit to the data."""

import math
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import LogNormal, Normal

from numpyro_ssdgp._numerics.time_grid import TimeGrid
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.regression_model import SITE, RegressionModel
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.matern import Matern
from numpyro_ssdgp.processes.parameters import Exp


class Scales(NamedTuple):
    """The span of a series' times, its mean, and a stationary Matérn-3/2 fitted to it."""

    span: float
    mean: float
    length_scale: float
    magnitude: float
    noise_scale: float


def fit_scales(grid: TimeGrid, y: np.ndarray) -> Scales:
    """The scales of the series `y` (T,), in its own units."""
    span, observed = float(grid.steps.sum()) or 1.0, y[~np.isnan(y)]
    if not observed.size:
        warnings.warn(
            "Every `y` is missing, so the fit is the prior, and the default priors assume values "
            "near 0 ± 1.",
            stacklevel=3,
        )
        return Scales(span, 0.0, 0.1 * span, 1.0, 0.2)
    if np.ptp(observed) == 0:
        raise ValueError(
            f"`y` is constant (its {observed.size} observed value(s) equal {observed[0]:g}), so "
            "no prior can be scaled to it. Give both `process` and `noise_scale`."
        )
    mean, spread = float(observed.mean()), float(observed.std())
    signal = Matern(1.5, _around(0.03 * span, 2.0), _around(spread, 1.5), mean)
    potential = Potential.of(RegressionModel.of(signal, _around(0.2 * spread, 2.0), grid, y, None))
    # Each prior is log-normal, so its unconstrained value is a logarithm.
    best = stationary_start(potential).unconstrained(potential.origin().priors)
    return Scales(span, mean, *(math.exp(best[f"{SITE}.{name}"]) for name in Scales._fields[2:]))


def default_process(scales: Scales) -> Process:
    """A warped Matérn-3/2 whose log length scale is a Matérn-1/2."""
    log_length = Matern(
        0.5,
        length_scale=_around(0.1 * scales.span, 1.0),
        magnitude=_around(1.5, 0.4),
        mean=Normal(math.log(scales.length_scale), 1.5),
    )
    return Matern(1.5, Exp(log_length), _around(scales.magnitude, 1.5), scales.mean, warped=True)


def default_noise_scale(scales: Scales) -> LogNormal:
    """A prior around the stationary fit's noise scale."""
    return _around(scales.noise_scale, 1.0)


def warn_if_rounded(y: np.ndarray) -> None:
    """Warn if JAX's precision would swallow the changes in `y`."""
    observed = y[~np.isnan(y)]
    changes = np.abs(np.diff(observed))
    dtype = jnp.result_type(float)
    if changes.any() and np.abs(observed).max() * jnp.finfo(dtype).eps > 0.1 * np.median(changes[changes > 0]):
        warnings.warn(
            f"`y` changes too little from point to point, for its size, to survive JAX's {dtype}. "
            "Subtract its mean first, or call `numpyro.enable_x64()`.",
            stacklevel=3,
        )


def _around(median: float, log_spread: float) -> LogNormal:
    return LogNormal(math.log(median), log_spread)

"""The default process and noise prior, scaled by a stationary fit to the data."""

import math
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import HalfNormal, LogNormal, Normal

from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inputs.fill_values import reject_fill_values
from numpyro_ssdgp.inputs.spread import is_constant, reject_constant
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.bands import band_table, noise_by_band
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.parameters import Exp, Known, Parameter
from numpyro_ssdgp.statements.regression_model import RegressionModel

# The smoother order is taken only when it wins by this many nats. A Matérn-3/2 is the safer
# choice: one sharp burst can hide the roughness of the rest from a stationary fit.
_DECISIVE_EVIDENCE = 20.0
_PRIOR_DRAWS = 64


class Scales(NamedTuple):
    """The span of a series' times, its mean, and a stationary Matérn fitted to it."""

    span: float
    mean: float
    nu: float
    length_scale: float
    magnitude: float
    noise_scale: float


def fit_scales(grid: TimeGrid, y: np.ndarray, error_bars: Known | None = None) -> Scales:
    """The scales of the series `y` (T,), in its own units."""
    remedy = "Drop those points; only y may be missing."
    reject_fill_values(grid.unsort(grid.times), "t", remedy=remedy)
    span, observed = float(grid.steps.sum()) or 1.0, y[~np.isnan(y)]
    if not observed.size:
        warnings.warn(
            "Every `y` is missing, so the fit is the prior, and the default priors assume values "
            "near 0 ± 1.",
            stacklevel=4,
        )
        return Scales(span, 0.0, 1.5, 0.1 * span, 1.0, 0.2)
    reject_constant(observed, "Give both `process` and `noise_scale`.", jnp.result_type(float))
    mean, spread = float(observed.mean()), float(observed.std())
    priors = _around(0.03 * span, 2.0), _around(spread, 1.5), _around(0.2 * spread, 2.0)
    # The priors are log-normal, so their unconstrained values are logarithms.
    locs, scales = np.array([(prior.loc, prior.scale) for prior in priors], float).T
    draws = locs + scales * np.random.default_rng(0).normal(size=(_PRIOR_DRAWS, len(priors)))

    def best_fit(nu: float) -> tuple[float, Scales]:
        model = RegressionModel.of(
            Matern(nu, *priors[:2], mean), priors[2], grid, y, None, None, error_bars
        )
        best = stationary_start(Potential.of(model), draws)
        energy = float(best.evaluate(best.layout.origin()).value)
        return energy, Scales(span, mean, nu, *map(math.exp, best.coordinates.loc))

    (rough_energy, rough), (smooth_energy, smooth) = best_fit(1.5), best_fit(2.5)
    return smooth if smooth_energy < rough_energy - _DECISIVE_EVIDENCE else rough


def default_process(scales: Scales) -> Process:
    """A warped Matérn whose log length scale is a Matérn-1/2."""
    log_length = Matern(
        0.5,
        length_scale=_around(0.3 * math.sqrt(scales.length_scale * scales.span), 1.5),
        # Mass near zero suits stationary data; a heavier tail would let exact jumps run away.
        magnitude=HalfNormal(1.2),
        mean=Normal(math.log(scales.length_scale), 1.5),
    )
    magnitude = _around(scales.magnitude, 1.5)
    return Matern(scales.nu, Exp(log_length), magnitude, scales.mean, warped=True)


def default_noise_scale(scales: Scales) -> LogNormal:
    """A prior around the stationary fit's noise scale."""
    return _around(scales.noise_scale, 1.5)


def noise_scale_for(
    process: Process, grid: TimeGrid, y: np.ndarray, error_bars: Known | None
) -> Parameter:
    """The default noise scale beside a user's process: one prior, or one for each band."""
    if (table := band_table(process)) is None:
        return default_noise_scale(fit_scales(grid, y, error_bars))
    priors = {}
    for label, indicator in zip(table.source.labels, table.values.T, strict=True):
        own = np.where(indicator > 0, y, np.nan)
        # A band with too little of its own to go by takes after all of them.
        usable = np.isfinite(own).sum() > 2 and not is_constant(own[np.isfinite(own)])
        priors[label] = default_noise_scale(fit_scales(grid, own if usable else y, error_bars))
    return noise_by_band(process, priors)


def _around(median: float, log_spread: float) -> LogNormal:
    return LogNormal(math.log(median), log_spread)

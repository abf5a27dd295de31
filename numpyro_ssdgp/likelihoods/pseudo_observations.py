"""Gaussian observations of the signal that stand for a `Likelihood` near some values of it.

Their log density has the same slope there, and the same curvature if that is positive. With them,
the Kalman filter gives Laplace's approximation. Everything here handles one series (T,).
"""

import functools
from typing import Any

import jax.numpy as jnp

from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.likelihoods.pointwise_calculus import derivative, summit

# A weight is at least this share of the mean weight, and of the signal's inverse square. Below
# that it tells nothing, and its inverse would swamp the filter's variances in float32.
_NEGLIGIBLE = 1e-4
# A pseudo-observation lies within this many of its standard deviations of the signal. That limit
# widens in proportion if the data as a whole vary more than the likelihood says.
_FARTHEST = 30.0
# The search for a value of the signal covers ±sinh of this, in so many halvings.
_REACH, _HALVINGS = 40.0, 48


def pseudo_observations(
    likelihood: Any, y: Array, signal: Array, centre: Array | None = None
) -> tuple[Array, Array]:
    """Their values, which are NaN where `y` is, and their standard deviations.

    The slope is matched at `signal`, and the curvature at `centre` if that is given.
    """
    seen = ~jnp.isnan(y)
    signal = jnp.where(seen, signal, 0.0)
    slope, weight = _slope_and_weight(likelihood, y, signal)
    if centre is not None:
        weight = _slope_and_weight(likelihood, y, jnp.where(seen, centre, 0.0))[1]
    excess = jnp.fmax(_mean(slope**2, seen) * _inverse(_mean(weight, seen)), 1.0)
    weight = jnp.maximum(weight, (slope / _FARTHEST) ** 2 / excess)
    size = _mean(signal**2, seen)
    weight = jnp.maximum(weight, _NEGLIGIBLE * jnp.maximum(_mean(weight, seen), _inverse(size)))
    weight = jnp.where(seen & (weight > 0), weight, 1.0)
    return jnp.where(seen, signal + slope / weight, jnp.nan), weight**-0.5


def rough_signal(likelihood: Any, y: Array) -> Array:
    """The signal's mode at each point, if its values were independent draws from one normal.

    That normal is centred on the best constant signal. Its variance is what the data show beyond
    the likelihood's own.
    """
    seen, y = ~jnp.isnan(y), as_float(y)
    log_density = functools.partial(_log_density, likelihood, y)
    # Some data, such as zero counts alone, would send a constant to infinity.
    width = 10 * jnp.maximum(jnp.max(jnp.where(seen, jnp.abs(y), 0.0)), 1.0)

    def of_constant(value: Array) -> Array:
        return log_density(jnp.full(y.shape, value)).sum() - (value / width) ** 2 / 2

    centre = jnp.full(y.shape, summit(of_constant, width, _REACH, _HALVINGS))
    slope, weight = _slope_and_weight(likelihood, y, centre)
    unit = _inverse(_mean(weight, seen))
    excess = unit * _mean(slope**2 * unit - weight * unit, seen)
    spread = jnp.sqrt(jnp.maximum(excess, 0.0) * _inverse(_mean((weight * unit) ** 2, seen)))
    moves = summit(lambda z: log_density(centre + spread * z) - z**2 / 2, y, _REACH, _HALVINGS)
    return centre + spread * moves


def _log_density(likelihood: Any, y: Array, signal: Array) -> Array:
    return jnp.where(jnp.isnan(y), 0.0, likelihood.log_density(y, signal, None))


def _slope_and_weight(likelihood: Any, y: Array, signal: Array) -> tuple[Array, Array]:
    slope_at = derivative(functools.partial(_log_density, likelihood, y))
    slope, curvature = slope_at(signal), -derivative(slope_at)(signal)
    # A log density that is linear in pieces has no curvature, and its information is slope².
    return slope, jnp.where(curvature == 0, slope**2, jnp.fmax(curvature, 0.0))


def _mean(values: Array, seen: Array) -> Array:
    return jnp.where(seen, values, 0.0).sum() / jnp.maximum(seen.sum(), 1)


def _inverse(value: Array) -> Array:
    return jnp.where(value > 0, 1 / jnp.where(value > 0, value, 1.0), 0.0)

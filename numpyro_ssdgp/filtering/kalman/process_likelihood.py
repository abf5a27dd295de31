"""GP regression for one series: a process on a grid, put into the filter's terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.filtering.kalman import blocks
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman.filter import LinearModel
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Process, mean_of, transitions_of

# Both count the points of a whole batch. A block's working arrays fit a processor's cache, and
# fewer points than the second are faster in one pass.
_BLOCK_SIZE = 8000
_BLOCKS_FROM = 150_000
_MIN_BLOCK_TIMES = 32


class _Regression(NamedTuple):
    """Each leaf has shape () or (T,)."""

    process: Process
    steps: Array
    noise_scale: Array
    y: Array
    unit: Array  # near the data's size, to keep variances within float32's range

    @classmethod
    def of(cls, process: Process, steps: Array, noise_scale: Array, y: Array) -> "_Regression":
        y, noise_scale = as_float(y), as_float(noise_scale)
        # A NaN mean must not pass for a missing y. An infinite unit makes the density zero.
        sizes = jnp.abs(y - mean_of(process))
        unit = jnp.max(jnp.where(jnp.isnan(y), 0.0, jnp.where(jnp.isnan(sizes), jnp.inf, sizes)))
        unit = lax.stop_gradient(jnp.maximum(unit, jnp.max(noise_scale)))
        return cls(process, as_float(steps), noise_scale, y, jnp.where(unit > 0, unit, 1.0))

    def model(self) -> LinearModel:
        process, steps, noise_scale, y, unit = self
        unit = lax.stop_gradient(unit)
        noise_variance = jnp.broadcast_to((noise_scale / unit) ** 2, y.shape)
        residual = (y - mean_of(process)) / unit
        return LinearModel(transitions_of(process, steps, unit), residual, noise_variance)


def linear_model(
    process: Process, steps: Array, noise_scale: Array, y: Array
) -> tuple[LinearModel, Array]:
    """The model of `y` less its mean, in multiples of a unit near the data's size, and the unit."""
    regression = _Regression.of(process, steps, noise_scale, y)
    return regression.model(), regression.unit


def log_likelihood(
    process: Process, steps: Array, noise_scale: Array, y: Array, batch_size: int = 1
) -> Array:
    """log p(y) in the units of `y`, for one of `batch_size` series that `vmap` runs together."""
    regression = _Regression.of(process, steps, noise_scale, y)
    times = max(_BLOCK_SIZE // batch_size, _MIN_BLOCK_TIMES)
    if batch_size * len(steps) < _BLOCKS_FROM or len(steps) < 2 * times or is_parallel():
        in_units = kalman_filter.log_likelihood(regression.model())
    else:
        in_units = blocks.log_likelihood(_Regression.model, times, regression)
    return in_units - jnp.sum(~jnp.isnan(y)) * jnp.log(regression.unit)

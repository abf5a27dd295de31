"""GP regression for one series: a process on a grid, put into the filter's terms."""

import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics.inputs import Array, as_float
from numpyro_ssdgp.filtering.kalman import LinearModel
from numpyro_ssdgp.processes.base import Process, mean_of, transitions_of


def linear_model(
    process: Process, steps: Array, noise_scale: Array, y: Array
) -> tuple[LinearModel, Array]:
    """The model of `y` less its mean, in multiples of a unit near the data's size, and that unit.

    The unit keeps variances within float32's range whatever the user's units are.
    """
    residual = as_float(y) - mean_of(process)
    noise_scale = as_float(noise_scale)
    unit = jnp.max(jnp.where(jnp.isnan(residual), 0.0, jnp.abs(residual)))
    unit = lax.stop_gradient(jnp.maximum(unit, jnp.max(noise_scale)))
    unit = jnp.where(unit > 0, unit, 1.0)
    noise_variance = jnp.broadcast_to((noise_scale / unit) ** 2, residual.shape)
    return LinearModel(transitions_of(process, steps, unit), residual / unit, noise_variance), unit

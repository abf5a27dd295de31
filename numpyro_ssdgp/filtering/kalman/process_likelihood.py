"""GP regression for one series, by whichever filter suits its process."""

import jax.numpy as jnp

from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.filtering.kalman import blocks, coefficients
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.space_time import likelihood as space_time
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import network_of

# Both count the points of a whole batch. A block's working arrays fit a processor's cache, and
# fewer points than the second are faster in one pass.
_BLOCK_SIZE = 8000
_BLOCKS_FROM = 150_000
# The same for a large state, in entries of its covariances. Blocks take thrice as long to compile.
_BLOCK_ENTRIES = 2**19
_BLOCKS_FROM_ENTRIES = 2**25
_MIN_BLOCK_TIMES = 32


def log_likelihood(
    process: Process, steps: Array, noise_scale: Array, y: Array, batch_size: int = 1
) -> Array:
    """log p(y) in the units of `y`, for one of `batch_size` series that `vmap` runs together."""
    observed = Observed.of(process, steps, noise_scale, y)
    points, entries = batch_size * len(steps), sum(observed.parts.block_sizes) ** 2
    times = max(min(_BLOCK_SIZE, _BLOCK_ENTRIES // entries) // batch_size, _MIN_BLOCK_TIMES)
    is_short = points < _BLOCKS_FROM and points * entries < _BLOCKS_FROM_ENTRIES
    if (network := network_of(process)) is not None:
        in_units = space_time.log_likelihood(observed, network)
    elif (design := observed.design()) is not None:
        in_units = coefficients.log_likelihood(observed.model(), design)
    elif is_short or len(steps) < 2 * times or is_parallel():
        in_units = kalman_filter.log_likelihood(observed.model())
    else:
        in_units = blocks.log_likelihood(Observed.model, times, observed)
    return in_units - jnp.sum(~jnp.isnan(y)) * jnp.log(observed.unit)


def leave_one_out(
    process: Process, steps: Array, noise_scale: Array, y: Array, only_earlier: bool = False
) -> tuple[Array, Array, Array]:
    """The log density of each y[k] given all other y, and its mean and standard deviation then.

    Where it is missing, they are 0, NaN and NaN. With `only_earlier`, no later y is given.
    """
    observed, missing = Observed.of(process, steps, noise_scale, y), jnp.isnan(y)
    if (network := network_of(process)) is not None:
        residual, precision = space_time.residuals(observed, network, only_earlier)
    elif only_earlier:
        residual, precision = coefficients.one_step_residuals(observed.model(), observed.design())
    else:
        model, design = observed.model(), observed.design()
        residual, precision = coefficients.leave_one_out_residuals(model, design)
    unit, terms = observed.unit, kalman_filter.normal_terms(y, residual, precision)
    return (
        terms - jnp.where(missing, 0.0, jnp.log(unit)),
        y - unit * residual,
        jnp.where(missing, jnp.nan, unit / jnp.sqrt(precision)),
    )

"""GP regression for one series: a process on a grid, put into the filter's terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.filtering.kalman import blocks, coefficients
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman.filter import LinearModel
from numpyro_ssdgp.filtering.kalman.packed import PackedTransitions, is_worth_packing
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.readout import mean_of, unweighted_where
from numpyro_ssdgp.processes.split_signal import SplitSignal

# Both count the points of a whole batch. A block's working arrays fit a processor's cache, and
# fewer points than the second are faster in one pass.
_BLOCK_SIZE = 8000
_BLOCKS_FROM = 150_000
# The same for a large state, in entries of its covariances. Blocks take thrice as long to compile.
_BLOCK_ENTRIES = 2**19
_BLOCKS_FROM_ENTRIES = 2**25
_MIN_BLOCK_TIMES = 32


class Observed(NamedTuple):
    """A process with its data. Each leaf has shape (), or time as its leading axis."""

    parts: SplitSignal
    steps: Array
    noise_scale: Array
    y: Array  # less the process's mean
    unit: Array  # near the data's size, to keep variances within float32's range

    @classmethod
    def of(cls, process: Process, steps: Array, noise_scale: Array, y: Array) -> "Observed":
        """The observations `y` (T,) of a process on a grid."""
        y, noise_scale, steps = as_float(y), as_float(noise_scale), as_float(steps)
        missing = jnp.isnan(y)
        process = unweighted_where(missing, process)
        # A NaN mean must not pass for a missing y. An infinite unit makes the density zero.
        sizes = jnp.abs(y := y - mean_of(process))
        unit = jnp.max(jnp.where(missing, 0.0, jnp.where(jnp.isnan(sizes), jnp.inf, sizes)))
        unit = lax.stop_gradient(jnp.maximum(unit, jnp.max(noise_scale)))
        unit = jnp.where(unit > 0, unit, 1.0)
        return cls(SplitSignal.of(process, steps, unit), steps, noise_scale, y, unit)

    def model(self, pack: bool = True) -> LinearModel:
        """The parts that move, in multiples of `unit`. A large state is packed, if it may be."""
        parts, unit = self.parts, lax.stop_gradient(self.unit)
        pack = pack and is_worth_packing(parts.block_sizes)
        transitions, row = parts.transitions(self.steps, unit, stack=pack), parts.row(len(self.y))
        noise_variance = jnp.broadcast_to((self.noise_scale / unit) ** 2, self.y.shape)
        if not pack:
            return LinearModel(transitions, self.y / unit, noise_variance, row)
        steps = PackedTransitions.of(transitions)
        row = None if row is None else steps.pack(row)
        return LinearModel(steps, self.y / unit, noise_variance, row)

    def design(self) -> Array | None:
        """The parts that are fixed, as columns (T, p) with standard normal coefficients."""
        return self.parts.design(self.steps, self.unit)


def log_likelihood(
    process: Process, steps: Array, noise_scale: Array, y: Array, batch_size: int = 1
) -> Array:
    """log p(y) in the units of `y`, for one of `batch_size` series that `vmap` runs together."""
    observed = Observed.of(process, steps, noise_scale, y)
    points, entries = batch_size * len(steps), sum(observed.parts.block_sizes) ** 2
    times = max(min(_BLOCK_SIZE, _BLOCK_ENTRIES // entries) // batch_size, _MIN_BLOCK_TIMES)
    is_short = points < _BLOCKS_FROM and points * entries < _BLOCKS_FROM_ENTRIES
    if (design := observed.design()) is not None:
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
    given = (
        coefficients.one_step_residuals if only_earlier else coefficients.leave_one_out_residuals
    )
    residual, precision = given(observed.model(), observed.design())
    unit, terms = observed.unit, kalman_filter.normal_terms(y, residual, precision)
    return (
        terms - jnp.where(missing, 0.0, jnp.log(unit)),
        y - unit * residual,
        jnp.where(missing, jnp.nan, unit / jnp.sqrt(precision)),
    )

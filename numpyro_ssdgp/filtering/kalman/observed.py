"""One series with its process on a grid, put into the filter's terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp.filtering.kalman.filter import LinearModel
from numpyro_ssdgp.filtering.kalman.packed import PackedTransitions, is_worth_packing
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.readout import mean_of, unweighted_where
from numpyro_ssdgp.processes.split_signal import SplitSignal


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

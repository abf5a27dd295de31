"""Noisy observations of a GP, with the GP integrated out."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from numpyro_ssdgp._numerics import reuse, small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp.distributions.noisy_series import NoisySeries
from numpyro_ssdgp.filtering.kalman.process_likelihood import leave_one_out, log_likelihood
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.parameters import Parameter, parent_of, read_noise_scale
from numpyro_ssdgp.processes.paths import (
    on_grid,
    parameter_values,
    simulate_element,
    state_covariances,
    tabulate,
)
from numpyro_ssdgp.processes.readout import mean_of, row_of
from numpyro_ssdgp.processes.space.laying_out import laid_out
from numpyro_ssdgp.processes.weights import aligned, check_tables


class MarginalGP(NoisySeries):
    """The distribution of y = process(t) + Gaussian noise, with the process integrated out.

    A Kalman filter computes the density exactly, in time proportional to T. The event shape is
    (T,), in the order of `t`. NaN marks a missing observation.

    Args:
        process: A process whose hyperparameters are numbers, arrays or `Known`. The axes of an
            array are batch axes.
        t: The times, of shape (T,) or (..., T). They may be in any order, and may repeat.
        noise_scale: The standard deviation of the noise. It broadcasts against y, like the scale of
            a `Normal`. If the process has `Bands`, it may be a dictionary with an entry for each
            band.
    """

    pytree_data_fields = ("process", "grid", "noise_scale")
    has_rsample = True

    def __init__(
        self, process: Process, t: Any, noise_scale: Parameter, *, validate_args: bool | None = None
    ) -> None:
        self.grid = TimeGrid.of(t)
        process, noise_scale = aligned(in_units(units_of(t), process, noise_scale), t)
        noise_scale = read_noise_scale(noise_scale, self.grid.size)
        if len(list(require_process(process).walk())) > len(process.elements) or (
            parent_of(noise_scale) is not None
        ):
            raise TypeError(
                "MarginalGP needs a `process` and `noise_scale` without parents. Use `observe`, "
                "which samples the parents, or pass their paths as `Known`."
            )
        self.process = tabulate(laid_out(process, self.grid), "process", self.grid)
        self.noise_scale = tabulate(noise_scale, "noise_scale", self.grid, constraints.nonnegative)
        batch_shape = batch_shape_of(self.process, self.noise_scale, self.grid)
        super().__init__(batch_shape, (self.grid.size,), validate_args=validate_args)

    def log_prob(self, value: Any) -> Array:
        """The log density of `value`, of shape (..., T). Missing entries are integrated out."""
        return _log_prob(self.process, self.grid, self.noise_scale, self._sorted(value))

    def pointwise_log_prob(self, value: Any) -> Array:
        """The log density of each entry of `value` given all the others, or 0 if it is missing."""
        return self.grid.unsort(self._map(leave_one_out, self._sorted(value))[0])

    def _sorted(self, value: Any) -> Event:
        y = super()._sorted(value)
        check_tables(self.process, self.grid.size, y.value, self.grid.order)
        return y

    @property
    def _state_dim(self) -> int:
        return sum(element._num_innovations for element in self.process.elements)

    def _map(self, function: Callable[..., Any], *arguments: Event) -> Any:
        return _map_series(function, self.process, self.grid, self.noise_scale, *arguments)

    @staticmethod
    def _sample_of(process: Process, steps: Array, noise_scale: Array, normals: Array) -> Array:
        y, start = noise_scale * normals[:, 0], 1
        for element in process.elements:
            own = normals[:, start : (start := start + element._num_innovations)]
            y += simulate_element(element, steps, own).values
        return y

    @staticmethod
    def _mean_of(process: Process, steps: Array, noise_scale: Array) -> Array:
        return jnp.broadcast_to(as_float(mean_of(process)), steps.shape)

    @staticmethod
    def _variance_of(process: Process, steps: Array, noise_scale: Array) -> Array:
        return noise_scale**2 + small.total(
            small.dot(small.matvec(state_covariances(e, steps), row_of(e)), row_of(e))
            for e in process.elements
        )


def leave_one_out_moments(
    gp: MarginalGP, value: Any, only_earlier: bool = False
) -> tuple[Array, Array]:
    """The mean and standard deviation of each y[k] given all other y, or `only_earlier` ones.

    They are NaN where it is missing.
    """
    moments = gp._map(_one_step if only_earlier else leave_one_out, gp._sorted(value))[1:]
    return jax.tree.map(gp.grid.unsort, moments)


_one_step = functools.partial(leave_one_out, only_earlier=True)


@reuse.jit("function")
def _map_series(function: Callable[..., Array], *arguments: Any) -> Array:
    def one(process: Process, grid: TimeGrid, noise_scale: Parameter, *rest: Array) -> Array:
        noise_scale = parameter_values(noise_scale, "", grid.size)
        return function(on_grid(process, "", grid.size), grid.steps, noise_scale, *rest)

    return map_batch(one, *arguments)


@reuse.jit()
def _log_prob(*arguments: Any) -> Array:
    batch_size = max(math.prod(batch_shape_of(arguments)), 1)
    return _map_series(functools.partial(log_likelihood, batch_size=batch_size), *arguments)

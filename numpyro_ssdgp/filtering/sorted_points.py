"""One series as a filter takes it: checked, and in increasing time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_ssdgp.filtering.observation import Observation
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.sde.initial import read_initial


class SortedPoints(NamedTuple):
    """Sorted points; a loop over time receives one row at a time.

    Attributes:
        times: Shape (..., T).
        steps: The time to the next point, 0 for the last; shape (..., T).
        indices: The user's index of each point, shape (..., T).
        values: The observations, shape (..., T, d_y).
    """

    times: Array
    steps: Array
    indices: Array
    values: Array

    @classmethod
    def of(cls, grid: TimeGrid, values: Array) -> "SortedPoints":
        """The series of `values`, which are in the user's order."""
        indices = jnp.arange(grid.size) if grid.order is None else jnp.asarray(grid.order)
        steps = jnp.roll(as_float(grid.steps), -1, axis=-1)
        return cls(as_float(grid.times), steps, indices, grid.sort(values, axis=-2))


def read_problem(
    t: Any, initial: Any, observation: Any, y: Any, covariates: Any, angles: Sequence[int] = ()
) -> tuple[TimeGrid, dist.Distribution, Observation, SortedPoints]:
    """The arguments that all filters of a single series share."""
    grid, initial = TimeGrid.of(t), read_initial(initial)
    observation = Observation.of(observation, grid, initial.event_shape[0], covariates, angles)
    values = observation.read(y, grid.size)
    shapes = {"t": grid.batch_shape, "initial": initial.batch_shape, "y": values.shape[:-2]}
    for name, shape in shapes.items():
        if shape:
            raise ValueError(
                f"`{name}` has batch shape {shape}, but a filter takes one series. "
                "Use `jax.vmap`, or `FilteredSDE` for the likelihood."
            )
    return grid, initial, observation, SortedPoints.of(grid, values)

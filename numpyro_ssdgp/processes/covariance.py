"""The covariance function of a process, given the paths of its parents."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import reuse, sharding, small
from numpyro_ssdgp._numerics.batching import map_batch
from numpyro_ssdgp._numerics.recursion import moment_recursion
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_count
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.processes.base import Element, Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.local_clock import on_local_clock
from numpyro_ssdgp.processes.parameters import Known, Parameter, parent_of
from numpyro_ssdgp.processes.paths import map_parameters, on_grid, tabulate
from numpyro_ssdgp.processes.readout import row_of
from numpyro_ssdgp.processes.space.correlation import distances, matern
from numpyro_ssdgp.processes.weights import Weights, aligned
from numpyro_ssdgp.sde.definiteness import report_failure


def conditional_covariance(process: Process, t: Any, *, substeps: int = 1) -> Array:
    """The covariance of a process's values at the times `t`, given its parents' paths.

    Each hyperparameter is held constant from one time to the next, as in `MarginalGP`, and for such
    paths the result is exact. The process starts from its stationary distribution, given the
    hyperparameters at the earliest time.

    Args:
        process: A process or a sum of processes. Replace each parent, together with its link, by
            the hyperparameter's values as `Known`.
        t: Up to 20,000 times, of shape (T,) or (..., T), in any order.
        substeps: How many times each `Known` function is evaluated in each step. For a function
            that varies continuously, the error is proportional to 1 / substeps.

    Returns:
        The covariance matrix, of shape (..., T, T), in the order of `t` and in squared units of the
        signal.
    """
    grid, count = TimeGrid.of(t), read_count(substeps, "substeps")
    limits.check(
        "The length of `t`",
        grid.size,
        limits.COVARIANCE_TIMES,
        "`MarginalGP` gives densities and samples in linear time.",
    )
    limits.check(
        "The length of `t` times `substeps`",
        grid.size * count,
        limits.COVARIANCE_SUBSTEPS,
        "Lower `substeps`.",
    )
    process, _ = aligned(in_units(units_of(t), process), t)
    tables = _refined_tables(require_process(process), grid, count)
    matrix = map_batch(functools.partial(_of_sum, count=count), *tables)
    largest = matrix.max((-2, -1))
    report_failure(
        (largest > 0) & (largest < jnp.inf),
        matrix,
        f"The variance of `process` is zero or beyond the range of {matrix.dtype}. Give its "
        "`magnitude` in other units, or call `numpyro.enable_x64()`.",
    )
    return grid.unsort(grid.unsort(matrix, -1), -2)


def _refined_tables(process: Process, grid: TimeGrid, count: int) -> tuple[Process, TimeGrid]:
    """The tabulated process and its sorted grid, with each step cut into `count`."""
    position = np.arange((grid.size - 1) * count + 1)
    before, after = position // count, -(-position // count)
    steps = grid.steps[..., after] / count
    fine = TimeGrid(grid.times[..., before] + position % count * steps, steps)

    def table(site: str, value: Parameter, constraint: Any) -> Parameter:
        if parent_of(value) is not None:
            raise TypeError(
                f"`{site}` is a process, but the covariance is conditional on its path. Give the "
                "path as `Known(values)`, from a draw of `SSDGP` or from a `Fit`."
            )
        if isinstance(value, Weights):
            return tabulate(value, site, grid).map_tables(lambda x: x.values[..., before, :])
        if isinstance(value, Known) and value.function is None:
            values = tabulate(value, site, grid).values
            return Known._unchecked(values[..., before % values.shape[-1]])
        return tabulate(value, site, fine, constraint)

    process = map_parameters(table, process, "process")
    if grid.utc_offsets is not None:
        process = on_local_clock(process, Known._unchecked(grid.utc_offsets[..., before]))
    return process, fine


@reuse.jit("count")
def _of_sum(process: Process, grid: TimeGrid, count: int) -> Array:
    elements = on_grid(process, "", grid.size).elements
    return small.total(_of_element(element, as_float(grid.steps), count) for element in elements)


def _of_element(element: Element, steps: Array, count: int) -> Array:
    """Cov(x[k], x[j]) = F[k] ⋯ F[j + 1] Var(x[j]), read at every `count`-th time."""
    transition, noise = element._transitions(steps).matrices()
    _, variances = moment_recursion(transition, jnp.zeros_like(noise[..., 0]), noise)
    size = element.state_dim

    def compose(product: Array, factor: Array) -> tuple[Array, None]:
        return small.matmul(factor, product), None

    parts = transition[1:].reshape(-1, count, size, size).swapaxes(0, 1)
    joined = jnp.concatenate([transition[:1], sharding.scan(compose, parts[0], parts[1:])[0]])

    # Row j of the carry is the covariance of the current state with the value at time j.
    def advance(crosses: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        index, transition, variance, row = inputs
        crosses = small.matvec(transition, crosses).at[index].set(small.matvec(variance, row))
        return crosses, small.dot(crosses, row)

    rows = jnp.broadcast_to(row_of(element), (len(steps), size))
    inputs = jnp.arange(len(joined)), joined, variances[::count], rows[::count]
    lower = sharding.scan(advance, jnp.zeros_like(joined[:, 0]), inputs)[1]
    return (lower + jnp.tril(lower, -1).T) * _in_space(element, count)


def _in_space(element: Element, count: int) -> Array:
    """The correlation between the places of every `count`-th row."""
    if not isinstance(element, Field):
        return 1.0
    if jnp.ndim(element.length_scale):
        raise TypeError(
            "`conditional_covariance` needs a constant `length_scale` for each `Field`. Give a "
            "number, or estimate the covariance from draws of `MarginalGP`."
        )
    gaps = distances(element.locations[::count], element.locations[::count])
    smooth = (1 - element.nugget) * matern(element.nu, gaps, element.length_scale)
    return jnp.where(gaps == 0, 1.0, smooth)

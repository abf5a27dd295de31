"""Drawing paths of an SDE, and the Gaussian transitions that they are made of."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.sde.definiteness import (
    INDEFINITE,
    checked_draws,
    is_semidefinite,
    report_failure,
)
from numpyro_ssdgp.sde.discretization import Discretization, check_model
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.initial import read_initial


def intervals(grid: TimeGrid) -> tuple[Array, Array]:
    """The start and the length of each step between sorted times, both of shape (..., T − 1)."""
    return as_float(grid.times[..., :-1]), as_float(grid.steps[..., 1:])


def transition(
    sde: SDE, discretization: Discretization, x: Array, t: Array, dt: Array
) -> tuple[Array, Array]:
    """The next state's mean and lower covariance factor, which is NaN if there is none."""
    mean, covariance = discretization.moments(sde, x, t, dt)
    return mean, jnp.where(is_semidefinite(covariance), small.cholesky(covariance), jnp.nan)


def whiten(factor: Array, residual: Array) -> tuple[Array, Array]:
    """factor⁻¹ residual, and log N(residual; 0, factor factorᵀ), which is NaN if singular."""
    white = small.solve_lower(factor, residual[..., None])[..., 0]
    pivots = jnp.diagonal(factor, axis1=-2, axis2=-1)
    log_pivots = jnp.log(jnp.where(pivots > 0, pivots, jnp.nan))
    return white, -(white**2 / 2 + log_pivots + math.log(2 * math.pi) / 2).sum(-1)


def drive(
    sde: SDE, discretization: Discretization, grid: TimeGrid, first: Array, noise: Array
) -> Array:
    """The paths, shape (..., T, d) in the user's order, that standard normal noise leads to.

    `first` has shape (..., d), and `noise` (..., T − 1, substeps, d) in increasing time.
    """
    count = noise.shape[-2]

    def advance(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, dt, draws = inputs

        def substep(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            index, draw = inputs
            mean, factor = transition(sde, discretization, x, t + index * dt / count, dt / count)
            return mean + small.matvec(factor, draw), None

        x, _ = sharding.scan(substep, x, (jnp.arange(count), draws))
        return x, x

    def single(first: Array, starts: Array, steps: Array, noise: Array) -> Array:
        return jnp.concatenate(
            [first[None], sharding.scan(advance, first, (starts, steps, noise))[1]]
        )

    events = *map(Event, (as_float(first), *intervals(grid))), Event(noise, 3)
    paths = grid.unsort(map_batch(jax.jit(single), *events), axis=-2)
    report_failure(jnp.isfinite(paths), paths, INDEFINITE)
    return paths


def simulate(
    key: Array,
    sde: SDE,
    t: Any,
    initial: Any,
    discretization: Discretization,
    sample_shape: tuple[int, ...] = (),
) -> Array:
    """Draw paths of an SDE at the times `t`.

    Args:
        key: A JAX random key.
        sde: The equation.
        t: The T times. They may be in any order, and may repeat. Dates are converted to days since
            the earliest.
        initial: The state at the earliest time, as a distribution or as a fixed value of shape
            (d,).
        discretization: The approximation of each time step, such as `TME(3)`. Each of its
            `substeps` gets fresh noise, so with many substeps the paths approach those of the exact
            SDE.
        sample_shape: How many independent paths to draw, as a shape such as `(100,)`.

    Returns:
        The paths, of shape sample_shape + batch shape + (T, d), in the order of `t`. If a step's
        covariance is indefinite, `ValueError` is raised. Under `jit` there is a warning instead,
        and the rest of that path is NaN.
    """
    check_model(sde, discretization)
    grid, initial = TimeGrid.of(t), read_initial(initial)
    scheme, count = discretization.split()
    first_key, noise_key = jax.random.split(key)
    batch_shape = jnp.broadcast_shapes(initial.batch_shape, grid.batch_shape)
    limits.check(
        "The count of normal draws that `sample_shape`, `t` and `substeps` call for",
        math.prod(map(int, (*sample_shape, *batch_shape, grid.size, count, *initial.event_shape))),
        limits.STORED_NUMBERS,
        "Draw the paths in several calls, or use fewer `substeps` with a higher-order `TME`.",
    )
    first = initial.expand(batch_shape).sample(first_key, tuple(sample_shape))
    noise = jax.random.normal(noise_key, (*first.shape[:-1], grid.size - 1, count, first.shape[-1]))
    return checked_draws(drive(sde, scheme, grid, first, noise))

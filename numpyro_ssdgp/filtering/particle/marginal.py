"""The Rao-Blackwellised particle filter and smoother, for an SS-DGP with Gaussian noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from numpyro_ssdgp._numerics import reuse
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.kalman.signal_posterior import SignalPosterior
from numpyro_ssdgp.filtering.particle.marginal_passes import backward, forward
from numpyro_ssdgp.filtering.particle.marginal_step import MarginalModel, States
from numpyro_ssdgp.filtering.particle.results import SignalEstimate
from numpyro_ssdgp.filtering.particle.weights import (
    check_size,
    effective_sample_size,
    uniform_log_weights,
)
from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced, read_count, read_series
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.inputs.units import LEVEL
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.kinds.field import fields_in
from numpyro_ssdgp.processes.parameters import Parameter, parent_of, read_noise_scale
from numpyro_ssdgp.processes.paths import tabulate
from numpyro_ssdgp.processes.readout import mean_of, row_of
from numpyro_ssdgp.processes.split_signal import num_normals
from numpyro_ssdgp.processes.weights import aligned, check_tables
from numpyro_ssdgp.sde.definiteness import report_failure

_FAILURE = (
    "No particle explains an observation, or a parent's transition has no density. Check that "
    "`noise_scale` is positive where times repeat, and that every component of a parent's state "
    "is random."
)


def marginal_particle_filter(
    key: Array,
    process: Process,
    t: Any,
    noise_scale: Parameter,
    y: Any,
    *,
    num_particles: int = 1000,
) -> SignalEstimate:
    """Estimate the signal and its parents at each time, given the observations so far.

    The model is y = process(t) + Gaussian noise, as in `observe`. Only the parents are sampled, and
    a Kalman filter integrates the signal out. This Rao–Blackwellised filter therefore needs far
    fewer particles than `particle_filter`.

    Args:
        key: A JAX random key.
        process: A process without priors or batch axes.
        t: The T times. They may be in any order, and may repeat.
        noise_scale: The standard deviation of the noise: a number, an array of shape (T,), a linked
            process or `Known`.
        y: The observations, of shape (T,). NaN marks a missing one.
        num_particles: The number N of particles.
    """
    return _estimate(key, process, t, noise_scale, y, num_particles, None)


def marginal_particle_smoother(
    key: Array,
    process: Process,
    t: Any,
    noise_scale: Parameter,
    y: Any,
    *,
    num_particles: int = 1000,
    num_paths: int = 100,
) -> SignalEstimate:
    """Draw `num_paths` whole paths of the signal and its parents, given all the observations.

    The other arguments are those of `marginal_particle_filter`, but `noise_scale` must be positive.
    The cost is proportional to T × num_particles × num_paths.
    """
    num_paths = read_count(num_paths, "num_paths")
    return _estimate(key, process, t, noise_scale, y, num_particles, num_paths)


def _estimate(
    key: Array,
    process: Process,
    t: Any,
    noise_scale: Parameter,
    y: Any,
    num_particles: int,
    num_paths: int | None,
) -> SignalEstimate:
    grid, units = TimeGrid.of(t), units_of(t, y)
    process, noise_scale = aligned(in_units(units, process, noise_scale), t, y)
    y = read_series(units.convert(y, LEVEL, "y"), grid.size, "y")
    noise_scale = read_noise_scale(noise_scale, grid.size, y)
    check_tables(process, grid.size, y)
    if fields_in(require_process(process)):
        raise TypeError("`process` has a `Field`, which no particle filter takes. Use `observe`.")
    process = tabulate(process, "process", grid)
    noise_scale = tabulate(noise_scale, "noise_scale", grid, constraints.nonnegative)
    arguments = {"process": process, "t": grid, "noise_scale": noise_scale, "y": Event(y)}
    for name, value in arguments.items():
        if shape := batch_shape_of(value):
            raise ValueError(
                f"`{name}` has batch shape {shape}, but a filter takes one series. Use `jax.vmap`."
            )
    known_noise = parent_of(noise_scale) is None and not is_traced(noise_scale)
    known_scales = getattr(noise_scale, "factors", noise_scale)
    if num_paths and known_noise and not all(map(np.all, jax.tree.leaves(known_scales))):
        raise ValueError(
            "`noise_scale` reaches 0, but the smoother needs it to be positive. Increase it."
        )
    size = sum(element.state_dim for _, element in process.walk())
    check_size(num_particles, num_paths, grid.size, size**2)
    estimate = _run(key, process, noise_scale, grid, grid.sort(y), num_particles, num_paths)
    report_failure(jnp.isfinite(estimate.log_likelihood), estimate, _FAILURE)
    return estimate


@reuse.jit("num_particles", "num_paths")
def _run(
    key: Array,
    process: Process,
    noise_scale: Parameter,
    grid: TimeGrid,
    y: Array,
    num_particles: int,
    num_paths: int | None,
) -> SignalEstimate:
    forward_key, backward_key, signal_key = jax.random.split(key, 3)
    steps, indices = as_float(grid.steps), jnp.arange(grid.size)
    onward = jnp.roll(steps, -1)
    model = MarginalModel.of(process, noise_scale)
    history = forward(forward_key, model, onward, y, num_particles)
    valid = jnp.isfinite(history.log_density).all()

    def filtered(index: Array, parents: States, signal: Any) -> Any:
        instant = model.at(index, parents)
        return *instant.read(signal), None, instant.driven

    def smoothed(key: Array, parents: States) -> Any:
        along = jax.vmap(model.at)(indices, parents)
        return *_given_parents(key, along.process, steps, along.noise_scale, y), along.driven

    if num_paths is None:
        over_particles = jax.vmap(filtered, (None, 0, 0))
        parts = jax.vmap(over_particles)(indices, history.parents, history.signal)
        log_weights = history.log_weights
    else:
        paths, connected = backward(backward_key, model, onward, y, history, num_paths)
        parts = jax.vmap(smoothed, (0, 1), 1)(jax.random.split(signal_key, num_paths), paths)
        log_weights = jnp.tile(uniform_log_weights(num_paths), (grid.size, 1))
        valid &= connected
    means, stds, samples, parents = jax.tree.map(
        lambda leaf: grid.unsort(jnp.where(valid, leaf, jnp.nan).T), parts
    )
    return SignalEstimate(
        means,
        stds,
        samples,
        parents,
        log_weights=grid.unsort(log_weights.T),
        log_likelihood=jnp.where(valid, history.log_density.sum(), -jnp.inf),
        effective_sample_size=grid.unsort(effective_sample_size(history.log_weights)),
        valid=jnp.full(grid.size, valid),
    )


def _given_parents(
    key: Array, signal: Process, steps: Array, noise_scale: Array, y: Array
) -> tuple[Array, Array, Array]:
    """The smoothed mean and standard deviation of a signal on a grid, and a joint draw."""
    normals = jax.random.normal(key, (len(y), num_normals(signal)))
    posterior = SignalPosterior.of(Observed.of(signal, steps, noise_scale, y), normals)
    rows = {term: row_of(element) for term, element in enumerate(signal.elements)}
    mean, std, sample = posterior.read(rows, jnp.arange(len(y)))
    return mean_of(signal) + mean, std, mean_of(signal) + sample

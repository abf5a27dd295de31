"""Paths of a process tree under any discretisation of its joint SDE, and their innovations.

Everything here handles one series in increasing time. Rows have shape (T, d), in `SSDGP`'s columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import reuse, small
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.joint.initial import first_factor, first_state
from numpyro_ssdgp.processes.joint.instant import Held, at_time, evaluate
from numpyro_ssdgp.processes.joint.sde import (
    JointSDE,
    check_expressible,
    check_order,
    hold_tree,
    require_density,
)
from numpyro_ssdgp.processes.paths import state_columns
from numpyro_ssdgp.processes.readout import mean_of
from numpyro_ssdgp.sde.discretization import Discretization, check_discretization
from numpyro_ssdgp.sde.lcd import LCD
from numpyro_ssdgp.sde.simulation import drive, intervals, transition

DEFAULT_DISCRETIZATION = LCD()
# How many roundings can part two ways of computing one step.
_ROUNDINGS = 8


def read_discretization(
    discretization: Discretization, process: Process, name: str
) -> Discretization | None:
    """`discretization` if it suits the tree, or None for LCD, which needs no joint SDE."""
    check_discretization(discretization)
    if isinstance(discretization, LCD) and discretization.substeps == 1:
        return None
    check_order(process, discretization, density=True, name=name)
    check_expressible(process, name)
    require_density(process, name)
    return discretization


@reuse.jit()
def joint_states(
    process: Process, discretization: Discretization, grid: TimeGrid, innovations: Array
) -> tuple[Array, Array]:
    """The natural states that `innovations` lead to, less the means, and those means."""
    times, innovations = as_float(grid.times), as_float(innovations)
    first = first_state(process, times[0], innovations[0])
    ordered = TimeGrid(times, grid.steps)
    states = drive(JointSDE(process), discretization, ordered, first, innovations[1:, None])

    def natural(x: Array, t: Array) -> tuple[Array, Array]:
        elements = hold_tree(process, x, t)[1].values()
        scales = jnp.concatenate([held.scale for held in elements])
        return x * scales, jnp.concatenate([_means(held) for held in elements])

    return jax.vmap(natural)(states, times)


@reuse.jit()
def joint_innovations(
    process: Process, discretization: Discretization, grid: TimeGrid, natural_states: Array
) -> tuple[Array, Array]:
    """The innovations of states, means included, and log |det d(states) / d(innovations)|.

    The determinant is not finite if a transition has no density.
    """
    steps = _Steps.of(process, discretization, grid, natural_states, _means)
    return steps.whiten(steps.states - steps.means)


@reuse.jit()
def rewhiten(
    process: Process, discretization: Discretization, grid: TimeGrid, centred: Array, noise: Array
) -> tuple[Array, Array]:
    """`joint_innovations` of states less their means, to which LCD added `noise` at each step.

    Over a very short step, the noise is smaller than the rounding of the states. The two schemes'
    means then agree to that rounding as well, so LCD's noise is the more exact residual.
    """
    steps = _Steps.of(process, discretization, grid, centred, lambda _: 0.0)
    noise = noise / steps.scales
    gap = steps.states - steps.means - noise
    rounding = _ROUNDINGS * jnp.finfo(gap.dtype).eps * jnp.abs(steps.states)
    return steps.whiten(noise + jnp.where(jnp.abs(gap) <= rounding, 0.0, gap))


class _Steps(NamedTuple):
    """The joint SDE's states, their scales, and each one's mean and factor given the one before."""

    states: Array
    scales: Array
    means: Array
    factors: Array

    @classmethod
    def of(
        cls,
        process: Process,
        discretization: Discretization,
        grid: TimeGrid,
        rows: Array,
        offset: Callable[[Held], Array],
    ) -> "_Steps":
        sde, columns, times = JointSDE(process), state_columns(process), as_float(grid.times)

        def sde_state(row: Array, t: Array) -> tuple[Array, Array]:
            def state_of(site: str, held: Held) -> Array:
                return (row[columns[site]] - offset(held)) / held.scale

            _, held = evaluate(at_time(process, t), "", state_of)
            state = jnp.concatenate([state_of(site, held[site]) for site in columns])
            return state, jnp.concatenate([held[site].scale for site in columns])

        states, scales = jax.vmap(sde_state)(as_float(rows), times)
        means, factors = jax.vmap(lambda *point: transition(sde, discretization, *point))(
            states[:-1], *intervals(grid)
        )
        factors = jnp.concatenate([first_factor(process, times[0], states[0])[None], factors])
        return cls(states, scales, jnp.pad(means, ((1, 0), (0, 0))), factors)

    def whiten(self, residuals: Array) -> tuple[Array, Array]:
        log_scales = jnp.log(jnp.diagonal(self.factors, 0, -2, -1)) + jnp.log(self.scales)
        return small.solve_lower(self.factors, residuals[..., None])[..., 0], log_scales.sum()


def _means(held: Held) -> Array:
    return jnp.zeros(held.element.state_dim).at[0].set(mean_of(held.element))

"""Paths of a process tree, as functions of standard normal innovations, and back.

A process is *on a grid* when each of its parameters is an array of shape () or (T,) in increasing
time. Everything here handles one series; `map_batch` supplies batch axes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution

from numpyro_ssdgp._numerics import reuse, small
from numpyro_ssdgp._numerics.recursion import linear_recursion, moment_recursion, shift
from numpyro_ssdgp.inputs.arrays import Array, as_float, drop_column_axis
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes import readout
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.growth import Growing, Grown
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.local_clock import on_local_clock
from numpyro_ssdgp.processes.parameters import (
    Known,
    Parameter,
    apply_link,
    parent_of,
    read_values,
)
from numpyro_ssdgp.processes.sharing import with_parent
from numpyro_ssdgp.processes.space.copies import field_states
from numpyro_ssdgp.processes.weights import Weights, check_tables

# Given an element's site name and the element on a grid, returns its values (T,).
ValuesOf = Callable[[str, Element], Array]


def map_parameters(
    function: Callable[[str, Parameter, Any], Parameter], process: Process, name: str
) -> Process:
    """`process` with each own parameter replaced by `function(site name, value, constraint)`.

    An element's weights count as a parameter, under the process's own `name`.
    """
    elements = []
    for site, element in process.named_elements(name):
        parameters = {
            key: function(f"{site}.{key}", value, element.arg_constraints.get(key))
            for key, value in element.parameters.items()
        }
        weighted = element._map_weights(lambda weights: function(name, weights, None))
        elements.append(weighted._with_parameters(parameters))
    return from_elements(elements)


def map_leaves(
    function: Callable[[str, Parameter, Any], Parameter],
    parameter: Parameter,
    name: str,
    constraint: Any = None,
) -> Parameter:
    """`map_parameters` at every depth, for the parameters that no process drives."""
    if isinstance(parameter, Weights):
        parameter = parameter.map_factors(lambda site, x: function(site, x, None), name)
    parent = parent_of(parameter)
    if parent is None:
        return function(name, parameter, constraint)
    mapped = map_parameters(
        lambda key, *rest: map_leaves(function, rest[0], key, rest[1]), parent, name
    )
    return with_parent(parameter, mapped)


def tabulate(parameter: Parameter, name: str, grid: TimeGrid, constraint: Any = None) -> Parameter:
    """`parameter` with every `Known` in it turned into values in increasing time."""

    def table(site: str, value: Parameter, constraint: Any) -> Parameter:
        if isinstance(value, Growing | Distribution):
            raise TypeError(
                f"`{site}` is a prior, but a distribution needs its parameters' values. Use "
                "`observe` or `latent`, which sample priors, or call `numpyro.sample` first."
            )
        if isinstance(value, Weights):
            check_tables(value, grid.size)
            return value.map_tables(lambda table: grid.sort(table.values, -2))
        if not isinstance(value, Known):
            return value
        if isinstance(value, Grown):
            return Known._unchecked(value.values)
        if value.function is not None:
            values = value.function(grid.times_for(site))
            values = jnp.atleast_1d(read_values(values, site, constraint))
        else:
            values = drop_column_axis(value.values, grid.size)
        if values.shape[-1] not in (1, grid.size):
            raise ValueError(
                f"`{site}` has {values.shape[-1]} known values, but there are {grid.size} times. "
                "Give one value per time along the last axis."
            )
        return Known._unchecked(values if value.function else grid.sort(values))

    parameter = map_leaves(table, parameter, name, constraint)
    if grid.utc_offsets is None:
        return parameter
    return on_local_clock(parameter, Known._unchecked(grid.utc_offsets))


def _no_parents(site: str, element: Element) -> Array:
    raise TypeError(
        f"`{site}` is a process, but only known values can be used here. Give its values as "
        "`Known`."
    )


def on_grid(process: Process, name: str, size: int, values_of: ValuesOf = _no_parents) -> Process:
    """The tabulated `process` on a grid of `size` times, its parents' values from `values_of`."""
    return map_parameters(
        lambda site, value, _: parameter_values(value, site, size, values_of), process, name
    )


def parameter_values(
    parameter: Parameter, name: str, size: int, values_of: ValuesOf = _no_parents
) -> Array:
    """A tabulated parameter as an array of shape () or (T,). Parents are visited first."""
    if isinstance(parameter, Known):
        return jnp.broadcast_to(as_float(parameter.values), (size,))
    if isinstance(parameter, Weights):
        return parameter.evaluate()
    parent = parent_of(parameter)
    if parent is None:
        return as_float(parameter)
    elements = on_grid(parent, name, size, values_of).named_elements(name)
    return apply_link(parameter, small.total(values_of(*named) for named in elements))


class ElementPath(NamedTuple):
    """An element on a grid with its working states (T, d), which exclude the mean."""

    element: Element
    states: Array

    @property
    def values(self) -> Array:
        """The element's values (T,)."""
        return readout.values_of(*self)

    @property
    def natural_states(self) -> Array:
        """The states (T, d) as a user sees them: the first includes the mean."""
        centred = self.states * self.element._state_scale()
        return centred.at[:, 0].add(readout.own_mean(self.element))

    @classmethod
    def of_natural_states(cls, element: Element, natural_states: Array) -> "ElementPath":
        """The inverse of `natural_states`."""
        centred = as_float(natural_states).at[:, 0].add(-readout.own_mean(element))
        return cls(element, centred / element._state_scale())


def unit_of(element: Element) -> Array:
    """A size in which an element's variances stay within float32's range."""
    return jax.lax.stop_gradient(jnp.max(jnp.abs(as_float(getattr(element, "magnitude", 1.0)))))


@reuse.jit("backward")
def factored_steps(
    element: Element, steps: Array, backward: bool = False
) -> tuple[Array, Array, Array]:
    """F, a lower factor of Q in multiples of the element's unit, and that unit."""
    unit = unit_of(element)
    transitions = element._transitions(as_float(steps), unit, backward)
    return transitions.matrices()[0], transitions.factor(), unit


@reuse.jit("backward")
def simulate_element(
    element: Element,
    steps: Array,
    innovations: Array,
    first: Array | None = None,
    backward: bool = False,
) -> ElementPath:
    """The path that `innovations` (T, d) give an element on a grid, from a `first` state if any.

    An element that is fixed reads only their first row.
    """
    if isinstance(element, Field):
        return ElementPath(element, field_states(element, steps, innovations, unit_of(element)))
    if element._is_fixed:
        first = element._first_scales() * innovations[0] if first is None else first
        flow = element._flow(as_float(steps), backward)
        return ElementPath(element, flow.advance(first[:, None])[..., 0])
    transition, factor, unit = factored_steps(element, steps, backward)
    noise = unit * small.matvec(factor, innovations)
    noise = noise if first is None else noise.at[0].set(first)
    return ElementPath(element, linear_recursion(transition, noise))


@reuse.jit()
def innovations_of(path: ElementPath, steps: Array) -> tuple[Array, Array]:
    """The inverse of `simulate_element`, and log |det d(natural states) / d(innovations)|."""
    element, states = path
    transition, factor, unit = factored_steps(element, steps)
    noise = (states - small.matvec(transition, shift(states))) / unit
    scales = jnp.diagonal(factor, axis1=-2, axis2=-1)
    log_scales = jnp.log(scales) + jnp.log(unit) + jnp.log(element._state_scale())
    return small.solve_lower(factor, noise[..., None])[..., 0], log_scales.sum()


def state_covariances(element: Element, steps: Array) -> Array:
    """The prior covariances (T, d, d) of the working states of an element on a grid."""
    transition, covariance = element._transitions(as_float(steps)).matrices()
    return moment_recursion(transition, jnp.zeros_like(covariance[..., 0]), covariance)[1]


def state_columns(process: Process) -> dict[str, slice]:
    """Where each element's state lies in the tree's joint state, by site."""
    columns, start = {}, 0
    for site, element in process.walk():
        columns[site] = slice(start, start + element.state_dim)
        start = columns[site].stop
    return columns


def state_names(process: Process) -> list[str]:
    """A label for each of the `state_columns`: its element's path, numbered unless the value."""
    names = []
    for site, element in process.walk():
        own = site[1:] or "signal"
        is_first = element._block_starts == (0,) and not element._has_own_row
        for k in range(element.state_dim):
            names.append(own if is_first and not k else f"{own}[{k}]")
    return names

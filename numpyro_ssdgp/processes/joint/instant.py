"""A process tree at one instant: each element's linear SDE, given its parents' states then.

An element's state here excludes its mean. That of a warped Matérn or a season is the state of its
unit process, so no parameter is ever differentiated in time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.parameters import Known, Parameter, parent_of
from numpyro_ssdgp.processes.paths import map_leaves, parameter_values, unit_of
from numpyro_ssdgp.processes.readout import mean_of, row_of


class Held(NamedTuple):
    """An element whose parameters are scalars."""

    element: Any

    @property
    def scale(self) -> Array:
        """What turns the state (d,) into the value less its mean, and its derivatives."""
        if is_warped(self.element):
            return self.element.magnitude * self.element._state_scale()
        return jnp.ones(self.element.state_dim)

    def value(self, state: Array) -> Array:
        """The element's value, given its state (d,)."""
        return mean_of(self.element) + small.dot(self.row, state)

    @property
    def row(self) -> Array:
        """The weights (d,) of the state in the value less its mean."""
        return row_of(self.element) * self.scale[0]

    def coefficients(self) -> tuple[Array, Array]:
        """A, shape (d, d), and B, shape (d, w)."""
        element, speed = self._on_own_clock()
        drift, dispersion = element._coefficients()
        return speed * drift, jnp.sqrt(speed) * dispersion

    def step(self, dt: Array, unit: Array = 1.0, state_unit: Array = 1.0) -> tuple[Array, Array]:
        """F and Q over `dt`, for the state in multiples of `unit` times `state_unit` (d,)."""
        transitions, covariances = self._start_and_step(dt, unit, state_unit)
        return transitions[1], covariances[1]

    def factored_step(self, dt: Array) -> tuple[Array, Array]:
        """F and a lower factor of Q over `dt`."""
        scale = self.state_unit
        transition, covariance = self.step(dt, self.unit, scale)
        return transition * (scale[:, None] / scale), self._natural_factor(covariance)

    def initial_covariance(self, unit: Array, state_unit: Array) -> Array:
        """The covariance (d, d) of the first state, in the multiples of `step`."""
        return self._start_and_step(0.0, unit, state_unit)[1][0]

    def initial_factor(self) -> Array:
        """A lower factor of the first state's covariance."""
        return self._natural_factor(self.initial_covariance(self.unit, self.state_unit))

    @property
    def state_unit(self) -> Array:
        """Sizes (d,) that do for the unit of time what `unit` does for that of the signal."""
        return jax.lax.stop_gradient(self._on_own_clock()[0]._state_scale())

    @property
    def unit(self) -> Array:
        """A size in which the state's variances stay within float32's range."""
        return unit_of(self._on_own_clock()[0])

    def _on_own_clock(self) -> tuple[Element, Array]:
        """The element that the state follows, and how fast its clock runs."""
        return self.element._on_own_clock() or (self.element, as_float(1))

    def _natural_factor(self, covariance: Array) -> Array:
        return self.unit * self.state_unit[:, None] * small.cholesky(covariance)

    def _start_and_step(self, dt: Array, unit: Array, state_unit: Array) -> tuple[Array, Array]:
        element, speed = self._on_own_clock()
        steps = jnp.stack([as_float(0), speed * dt])
        transitions, covariances = element._transitions(steps, unit).matrices()
        scale = element._state_scale() / state_unit
        return transitions * (scale[:, None] / scale), covariances * small.outer(scale, scale)


def is_warped(element: Element) -> bool:
    """Whether the element is a unit process on a clock of its own."""
    return "magnitude" in element._instantaneous


def evaluate(
    parameter: Parameter, name: str, state_of: Callable[[str, Held], Array]
) -> tuple[Array, dict[str, Held]]:
    """The value of a parameter or process that has no `Known`, and each element under it by site.

    `state_of(site, held)` gives an element's state. Parents are visited before their children.
    """
    elements = {}

    def value_of(site: str, element: Element) -> Array:
        held = elements[site] = Held(element)
        return held.value(state_of(site, held))

    return parameter_values(parameter, name, 1, value_of), elements


def driven_values(tree: dict[str, Element], held: dict[str, Held]) -> dict[str, Array]:
    """The value of each parameter that a process drives, by its path, such as "length_scale"."""
    return {
        f"{site}.{key}".removeprefix("."): held[site].element.parameters[key]
        for site, element in tree.items()
        for key, value in element.parameters.items()
        if parent_of(value) is not None
    }


def at_time(parameter: Parameter, t: Array) -> Parameter:
    """`parameter` with each `Known` function replaced by its value at the scalar time `t`."""

    def value_at(site: str, value: Any, _: Any) -> Parameter:
        if not isinstance(value, Known) or value.function is None:
            return value
        try:
            result = as_float(value.function(as_float(t)[None]))
        except jax.errors.JAXTypeError:
            raise TypeError(
                f"The function of `{site}` cannot be traced, but an SDE differentiates it. "
                "Write it with `jax.numpy`."
            ) from None
        if result.size != 1:
            raise ValueError(
                f"The function of `{site}` returned shape {result.shape} for one time, but an SDE "
                "needs one value. Use `jax.vmap` for a batch."
            )
        return result.reshape(())

    return map_leaves(value_at, parameter, "process")

"""The two shapes of a process: one GP element, or a sum of them."""

import abc
import copy
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.constraints import Constraint

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.units import FREQUENCY, LEVEL, SPREAD, TIME, Dimension
from numpyro_ssdgp.processes.parameters import (
    Parameter,
    Random,
    parent_of,
    read_parameter,
    reject_units,
)
from numpyro_ssdgp.sde.linear import (
    BlockTransitions,
    DenseTransitions,
    Transitions,
    discretize_linear,
    stationary_covariance,
)

_FEWER_STATES = (
    "Use fewer or rougher elements: `SpectralGP` sums many oscillators, and `numpyro.plate` holds "
    "many series."
)


class Process(Random):
    """A GP over time whose parameters may be processes too. `a + b` sums independent ones."""

    def __add__(self, other: "Process") -> "Sum":
        if not isinstance(other, Process):
            raise TypeError(
                f"Only a process can be added to a process, not {type(other).__name__}. "
                "Give an offset or a trend as `mean`."
            )
        return Sum(self.elements + other.elements)

    @property
    @abc.abstractmethod
    def elements(self) -> tuple["Element", ...]:
        """The elements whose values add up to this process."""

    def named_elements(self, name: str) -> Iterator[tuple[str, "Element"]]:
        """Each element with its site name: `name` itself, or `name.0`, `name.1`, ... in a sum."""
        for index, element in enumerate(self.elements):
            yield (f"{name}.{index}" if len(self.elements) > 1 else name), element

    def walk(self, name: str = "") -> Iterator[tuple[str, "Element"]]:
        """Every element of the tree: an element, then its parents depth first in argument order."""
        for element_name, element in self.named_elements(name):
            yield element_name, element
            for parameter, value in element.parameters.items():
                if (parent := parent_of(value)) is not None:
                    yield from parent.walk(f"{element_name}.{parameter}")

    def __check_init__(self) -> None:
        reject_shared_elements(self)
        limits.check(
            "The number of elements in the process",
            len(list(self.walk())),
            limits.TREE_ELEMENTS,
            _FEWER_STATES,
        )
        limits.check(
            "The depth of the process",
            _depth(self),
            limits.TREE_DEPTH,
            "Give the deepest parameters priors in place of processes.",
        )


class Element(Process):
    """One linear SDE, dx = A x dt + B dW, whose first state component is the process's value.

    To add a kind, subclass this: declare its parameters as fields, list the positive ones in
    `arg_constraints`, and give `drift_matrix` and `dispersion_matrix`. A field called `mean` is
    added to the value. A field that is no parameter is an `equinox.field(static=True)`. Fields
    called `length_scale`, `period`, `frequency`, `magnitude` and `mean` may be given with a unit.
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {}
    # What a parameter that is given with a unit is converted to.
    _dimensions: ClassVar[dict[str, Dimension]] = {
        "length_scale": TIME,
        "period": TIME,
        "frequency": FREQUENCY,
        "magnitude": SPREAD,
        "mean": LEVEL,
    }

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            object.__setattr__(
                self, name, read_parameter(value, name, self.arg_constraints.get(name))
            )

    @abc.abstractmethod
    def drift_matrix(self) -> Array:
        """A, of shape (d, d). When this is called, every parameter is a scalar."""

    @abc.abstractmethod
    def dispersion_matrix(self) -> Array:
        """B, of shape (d, w). When this is called, every parameter is a scalar."""

    def initial_covariance(self) -> Array:
        """The first state's covariance (d, d): the stationary one. Override it if there is none."""
        dispersion = as_float(self.dispersion_matrix())
        limits.check(
            f"The state size of {type(self).__name__}",
            len(dispersion),
            limits.LYAPUNOV_SIZE,
            "Give it an `initial_covariance` of its own, or split it into a sum.",
        )
        diffusion = small.matmul(dispersion, dispersion.T)
        return stationary_covariance(as_float(self.drift_matrix()), diffusion)

    @property
    def elements(self) -> tuple["Element", ...]:
        return (self,)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters by name, in argument order."""
        fields = dataclasses.fields(self)
        return {f.name: getattr(self, f.name) for f in fields if not f.metadata.get("static")}

    @property
    def state_dim(self) -> int:
        """The size d of this element's own state, without its parents'."""
        scalars = self._with_parameters(dict.fromkeys(self.parameters, np.ones(())))
        drift, dispersion = jax.eval_shape(Element._coefficients, scalars)
        size = dispersion.shape[0] if dispersion.ndim == 2 else -1
        if drift.shape != (size, size):
            raise ValueError(
                f"{type(self).__name__} must give a `drift_matrix` of shape (d, d) and a "
                f"`dispersion_matrix` of shape (d, w), not {drift.shape} and {dispersion.shape}."
            )
        return size

    @property
    def _instantaneous(self) -> set[str]:
        """The parameters whose value at one time has no effect on the element at any other."""
        return {"mean"}

    def _with_parameters(self, parameters: dict[str, Any]) -> Self:
        """A copy with other parameters, which are not checked."""
        changed = copy.copy(self)
        for name, value in parameters.items():
            object.__setattr__(changed, name, value)
        return changed

    def _coefficients(self) -> tuple[Array, Array]:
        return as_float(self.drift_matrix()), as_float(self.dispersion_matrix())

    # The methods below take an element on a grid: each parameter has shape () or (T,).

    def _transitions(self, steps: Array, unit: Array = 1.0, backward: bool = False) -> Transitions:
        """LCD over `steps` (T,), for the working state in multiples of `unit`.

        With `backward`, the steps lead into the past, by the time-reversed stationary dynamics.
        """

        def coefficients(element: Element) -> tuple[Array, Array]:
            drift, dispersion = element._coefficients()
            diffusion = small.matmul(dispersion / unit, dispersion.T / unit)
            if backward:
                covariance = element.initial_covariance() / unit / unit
                drift = -drift - small.solve_psd(covariance, diffusion).T
            return drift, diffusion

        held = jax.tree.map(lambda value: jnp.broadcast_to(hold(value), steps.shape), self)
        drift, diffusion = jax.vmap(coefficients, axis_size=len(steps))(held)
        transition, covariance = discretize_linear(drift, diffusion, steps)
        initial = jax.tree.map(lambda value: value[0], held).initial_covariance() / unit / unit
        return DenseTransitions(transition.at[0].set(0.0), covariance.at[0].set(initial))

    def _state_scale(self) -> Array:
        """What turns the working state into the SDE's; it broadcasts against (T, d)."""
        return jnp.ones(self.state_dim)


class Sum(Process):
    """A sum of independent elements, made by `a + b`."""

    terms: tuple[Element, ...] = eqx.field(converter=tuple)

    @property
    def elements(self) -> tuple[Element, ...]:
        return self.terms


def from_elements(elements: list[Element]) -> Process:
    """The sum of `elements`, or the only one."""
    return elements[0] if len(elements) == 1 else Sum(tuple(elements))


def hold(values: Array) -> Array:
    """A parameter over the step into each time: its value at the time before."""
    return jnp.concatenate([values[:1], values[:-1]]) if jnp.ndim(values) else values


def mean_of(process: Process) -> Array:
    """The mean, of shape () or (T,), of a process on a grid."""
    return small.total(getattr(element, "mean", 0.0) for element in process.elements)


def transitions_of(
    process: Process, steps: Array, unit: Array = 1.0, backward: bool = False
) -> Transitions:
    """The LCD transitions of a process on a grid."""
    terms = tuple(e._transitions(as_float(steps), unit, backward) for e in process.elements)
    return terms[0] if len(terms) == 1 else BlockTransitions(terms)


def _depth(process: Process) -> int:
    parents = (parent_of(value) for e in process.elements for value in e.parameters.values())
    return 1 + max((_depth(parent) for parent in parents if parent is not None), default=0)


def reject_shared_elements(process: Process, noise: Process | None = None) -> None:
    """Raise if one element object occurs twice, which would read as one shared path."""
    seen: dict[int, str] = {}
    for name, element in [*process.walk("process"), *(noise.walk("noise_scale") if noise else ())]:
        if id(element) in seen:
            raise ValueError(
                f"One process object is used as both `{seen[id(element)]}` and `{name}`, but an "
                "element has one child. Build a second process for an independent path; to share "
                "a path, draw it with `latent` and pass it to both as `Known`."
            )
        seen[id(element)] = name


def require_process(process: Any) -> Process:
    """`process`, if it is one, in plain numbers and not too large."""
    if not isinstance(process, Process):
        raise TypeError(
            f"`process` must be a process such as `Matern(1.5, 1.0, 1.0)`, not "
            f"{type(process).__name__}. Check the order of the arguments; a link such as `Exp` "
            "only wraps a parameter. Run a NumPyro model by `MCMC`, and see `Fit.from_mcmc`."
        )
    reject_units(process)
    size = sum(element.state_dim for _, element in process.walk())
    limits.check("The state size of `process`", size, limits.STATE_SIZE, _FEWER_STATES)
    return process

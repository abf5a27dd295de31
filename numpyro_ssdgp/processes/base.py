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
from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced
from numpyro_ssdgp.inputs.units import FREQUENCY, LEVEL, SPREAD, TIME, Dimension
from numpyro_ssdgp.processes.describe import describe
from numpyro_ssdgp.processes.names import check_names, numbered_after, read_name
from numpyro_ssdgp.processes.parameters import (
    Parameter,
    Random,
    parent_of,
    read_parameter,
    reject_units,
)
from numpyro_ssdgp.processes.shared_places import reject_shared_terms, shared_places
from numpyro_ssdgp.sde.linear import (
    DenseTransitions,
    Transitions,
    discretize_linear,
    stationary_covariance,
)

_FEWER_STATES = (
    "Use fewer terms, harmonics or regressors: `SpectralGP` sums many oscillators, and "
    "`numpyro.plate` holds many series."
)


class Process(Random):
    """A GP over time whose parameters may be processes too. `a + b` sums independent ones."""

    def __add__(self, other: "Process") -> "Sum":
        if not isinstance(other, Process):
            raise TypeError(
                f"Only a process can be added to a process, not {type(other).__name__}. "
                "Give an offset or a trend as `mean`."
            )
        check_names(self, other)
        return Sum(self.elements + numbered_after(self, other), shared_places(self, other))

    def __repr__(self) -> str:
        return describe(self)

    @property
    @abc.abstractmethod
    def elements(self) -> tuple["Element", ...]:
        """The elements whose values add up to this process."""

    def named_elements(self, name: str) -> Iterator[tuple[str, "Element"]]:
        """Each element with its site name.

        That is `name.<its name>`. Those without one are `name.0`, `name.1`, ..., or `name` itself
        if there is only one. A parent that drives several parameters has its first place's site.
        """
        unnamed, count = sum(element.name is None for element in self.elements), 0
        for element in self.elements:
            if element.name is not None:
                site = f"{name}.{element.name}"
            else:
                site, count = f"{name}.{count}" if unnamed > 1 else name, count + 1
            if element._alias is not None:
                site = site.removesuffix(element._alias[0]) + element._alias[1]
            yield site, element

    def walk(self, name: str = "") -> Iterator[tuple[str, "Element"]]:
        """Each element once: an element, then its parents depth first in argument order."""
        elements: dict[str, Element] = {}

        def visit(process: Process, name: str) -> None:
            for site, element in process.named_elements(name):
                if site not in elements:
                    elements[site] = element
                    for key, parent in element._parents.items():
                        visit(parent, f"{site}.{key}")

        visit(self, name)
        return iter(elements.items())

    def __check_init__(self) -> None:
        check_names(self)
        reject_shared_terms(self)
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

    Every kind takes the keyword `name`. Its sites are then `y.<name>.*`, and `Fit.predict` takes
    the name as its `component`.
    """

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    # What the value is multiplied by: None, `Weights`, or on a grid an array (T,) or (T, d).
    _weights: Any = eqx.field(default=None, init=False, repr=False)
    # The `shared_places` of this element, which outlive the identity of objects under `jit`.
    _shared_places: tuple[tuple[int, int], ...] = eqx.field(
        static=True, default=(), init=False, repr=False
    )
    # For a further place of a shared parent: the end of its site, and what to put there.
    _alias: tuple[str, str] | None = eqx.field(static=True, default=None, init=False, repr=False)

    arg_constraints: ClassVar[dict[str, Constraint]] = {}
    # What a parameter that is given with a unit is converted to.
    _dimensions: ClassVar[dict[str, Dimension]] = {
        "length_scale": TIME,
        "period": TIME,
        "frequency": FREQUENCY,
        "magnitude": SPREAD,
        "mean": LEVEL,
    }

    # The parameters that are absent if None.
    _optional: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            object.__setattr__(
                self, name, read_parameter(value, name, self.arg_constraints.get(name))
            )
        fields = {"name": read_name(self.name), "_weights": None, "_alias": None}
        for name, value in (fields | {"_shared_places": shared_places(self)}).items():
            object.__setattr__(self, name, value)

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
        fields = (f.name for f in dataclasses.fields(self) if not f.metadata.get("static"))
        values = {name: getattr(self, name) for name in fields if name != "_weights"}
        return {k: x for k, x in values.items() if x is not None or k not in self._optional}

    @property
    def _parents(self) -> dict[str, Process]:
        parents = {key: parent_of(value) for key, value in self.parameters.items()}
        return {key: parent for key, parent in parents.items() if parent is not None}

    @property
    def state_dim(self) -> int:
        """The size d of this element's own state, without its parents'."""
        ones = dict.fromkeys(self.parameters, np.ones(()))
        scalars = self._with_parameters(ones | {"_weights": None})
        # JAX would keep the shapes of a method for good, though they may depend on a global.
        drift, dispersion = jax.eval_shape(lambda element: element._coefficients(), scalars)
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

    @property
    def _readout(self) -> tuple[int, ...]:
        """The state components that add up to the value. Each begins an independent block."""
        return (0,)

    @property
    def _is_fixed(self) -> bool:
        """Whether the first state fixes the whole path, which `_flow` then gives."""
        return False

    @property
    def _has_fixed_part(self) -> bool:
        """Whether `_split` gives a second part."""
        return self._is_fixed

    @property
    def _smoothness(self) -> float:
        """How many derivatives the value has while the parameters hold."""
        values = dict(
            zip(self.parameters, np.linspace(0.6, 0.9, len(self.parameters)), strict=True)
        )
        with jax.ensure_compile_time_eval():
            coefficients = self._with_parameters(values)._coefficients()
        if is_traced(coefficients):
            return 0
        drift, reached = map(np.abs, coefficients)
        for order in range(len(drift)):
            if reached[list(self._readout)].any():
                return order
            reached = drift @ reached
        return np.inf

    def _on_own_clock(self) -> "tuple[Element, Array] | None":
        """If the magnitude multiplies a unit process: that process, and the speed of its clock."""
        return None

    def _with_parameters(self, parameters: dict[str, Any]) -> Self:
        """A copy with other parameters, which are not checked."""
        changed = copy.copy(self)
        for name, value in parameters.items():
            object.__setattr__(changed, name, value)
        return changed

    def _coefficients(self) -> tuple[Array, Array]:
        return as_float(self.drift_matrix()), as_float(self.dispersion_matrix())

    def _probe(self, x: Array) -> Any:
        """See `reuse`."""
        scalars = self._with_parameters(dict.fromkeys(self.parameters, x[0]) | {"_weights": None})
        is_own = type(self).initial_covariance is not Element.initial_covariance
        return scalars._coefficients(), scalars.initial_covariance() if is_own else None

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

        bare = self._with_parameters({"_weights": None})
        held = jax.tree.map(lambda value: jnp.broadcast_to(hold(value), steps.shape), bare)
        drift, diffusion = jax.vmap(coefficients, axis_size=len(steps))(held)
        transition, covariance = discretize_linear(drift, diffusion, steps)
        initial = jax.tree.map(lambda value: value[0], held).initial_covariance() / unit / unit
        return DenseTransitions(transition.at[0].set(0.0), covariance.at[0].set(initial))

    def _state_scale(self) -> Array:
        """What turns the working state into the SDE's; it broadcasts against (T, d)."""
        return jnp.ones(self.state_dim)

    def _row(self, order: int = 0) -> Array:
        """The weights (d,) or (T, d) of the state in the value less its mean, or in a derivative.

        For a derivative the state is the SDE's, and not the working one.
        """
        row = self._derivative_row(order)
        if self._weights is None:
            return row
        return row * (self._weights if self._weighs_states else self._weights[..., None])

    @property
    def _weighs_states(self) -> bool:
        """Whether `_weights` has a column for each component of the state."""
        return False

    def _derivative_row(self, order: int) -> Array:
        row = as_float(np.isin(np.arange(self.state_dim), self._readout))
        if not order:
            return row
        bare = self._with_parameters({"_weights": None})
        shape = np.broadcast_shapes((1,), *map(np.shape, jax.tree.leaves(bare)))
        spread = jax.tree.map(lambda value: jnp.broadcast_to(value, shape), bare)
        drift = jax.vmap(lambda one: as_float(one.drift_matrix()), axis_size=shape[0])(spread)
        for _ in range(order):
            row = small.matvec(drift.mT, row)
        return row

    def _split(self, steps: Array, unit: Array) -> "tuple[Element | None, Element | None]":
        """The part that moves at random and the part that is fixed, for data of the size `unit`."""
        return (None, self) if self._is_fixed else (self, None)

    def _flow(self, steps: Array, backward: bool = False) -> Transitions:
        """Of a fixed part: as F, the map from the first working state to that at each time."""
        raise NotImplementedError

    def _first_scales(self) -> Array:
        """Of a fixed part: the standard deviations (d,) of the first working state."""
        raise NotImplementedError


class Sum(Process):
    """A sum of independent elements, made by `a + b`."""

    terms: tuple[Element, ...] = eqx.field(converter=tuple)
    _shared_places: tuple[tuple[int, int], ...] = eqx.field(static=True, default=(), repr=False)

    @property
    def elements(self) -> tuple[Element, ...]:
        return self.terms


def from_elements(elements: list[Element]) -> Process:
    """The sum of `elements`, or the only one."""
    return elements[0] if len(elements) == 1 else Sum(tuple(elements))


def hold(values: Array) -> Array:
    """A parameter over the step into each time: its value at the time before."""
    return jnp.concatenate([values[:1], values[:-1]]) if jnp.ndim(values) else values


def first_of(values: Array) -> Array:
    """A parameter at the first time."""
    return values[0] if jnp.ndim(values) else values


def own_mean(element: Element) -> Array:
    """An element's `mean`, before any weights."""
    return element.parameters.get("mean", 0.0)


def mean_of(process: Process) -> Array:
    """The mean, of shape () or (T,), of a process on a grid."""
    return small.total(
        own_mean(e) if e._weights is None or e._weighs_states else own_mean(e) * e._weights
        for e in process.elements
    )


def _depth(process: Process) -> int:
    parents = (parent for element in process.elements for parent in element._parents.values())
    return 1 + max(map(_depth, parents), default=0)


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

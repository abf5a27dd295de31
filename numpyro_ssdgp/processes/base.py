"""The two shapes of a process: one GP element, or a sum of them."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
from numpyro.distributions.constraints import Constraint

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.units import FREQUENCY, LEVEL, SPREAD, TIME, Dimension
from numpyro_ssdgp.processes.describe import describe
from numpyro_ssdgp.processes.dynamics import Dynamics
from numpyro_ssdgp.processes.names import check_names, read_name
from numpyro_ssdgp.processes.parameters import (
    Random,
    parent_of,
    read_parameter,
    reject_units,
)
from numpyro_ssdgp.processes.shared_places import reject_shared_terms, shared_places
from numpyro_ssdgp.processes.weights import renumbered, tables_in

_FEWER_STATES = (
    "Use fewer terms, harmonics or regressors. For a sum of many oscillators use `SpectralGP`, "
    "and for many series use `numpyro.plate`."
)


class Process(Random):
    """The base class of all processes, which describe GPs over time and hold no data.

    A hyperparameter of a process may itself be a process. `a + b` is the sum of two independent
    processes.
    """

    def __add__(self, other: "Process") -> "Sum":
        if not isinstance(other, Process):
            raise TypeError(
                f"Only a process can be added to a process, not {type(other).__name__}. "
                "Give an offset or a trend as `mean`."
            )
        check_names(self.elements, other.elements)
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
        check_names(self.elements)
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


class Element(Process, Dynamics):
    """A single process, whose state x solves dx = A x dt + B dW and whose value is h · x.

    To write your own kind of process, subclass this. Declare its hyperparameters as fields, list
    the positive ones in `arg_constraints`, and define `drift_matrix` and `dispersion_matrix`. The
    other methods have defaults. Declare any field that is not a hyperparameter with
    `equinox.field(static=True)`. A field called `mean` is added to the value. Fields called
    `length_scale`, `period`, `frequency`, `magnitude` and `mean` accept quantities with units.

    Every subclass takes the keyword `name`. Under `observe("y", ...)`, its sample sites are then
    `y.<name>.*`, and `Fit.predict` accepts the name as its `component`.
    """

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    # What the value is multiplied by: None, `Weights`, or on a grid an array (T,) or (T, d).
    _weights: Any = eqx.field(default=None, init=False, repr=False, metadata={"of_term": True})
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
    # Whether `_weights` has a column for each component of the state.
    _weighs_states: ClassVar[bool] = False
    # Whether the value goes round and round, so that its swings are no changes of a series.
    _is_periodic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            object.__setattr__(
                self, name, read_parameter(value, name, self.arg_constraints.get(name))
            )
        fields = {"name": read_name(self.name), "_weights": None, "_alias": None}
        for name, value in (fields | {"_shared_places": shared_places(self)}).items():
            object.__setattr__(self, name, value)

    @property
    def elements(self) -> tuple["Element", ...]:
        return (self,)

    @property
    def _parents(self) -> dict[str, Process]:
        parents = {key: parent_of(value) for key, value in self.parameters.items()}
        return {key: parent for key, parent in parents.items() if parent is not None}

    @property
    def _reach(self) -> Any:
        """The parameter that says how far the value strays from its mean, if there is a limit."""
        return getattr(self, "magnitude", None)

    def _oscillation(self, states: Any) -> tuple[Any, Any] | None:
        """If it oscillates: the quadrature component (T,) of `states` (T, 2), and its frequency."""
        return None

    @property
    def _num_innovations(self) -> int:
        """How many standard normals a path takes at each time."""
        return self.state_dim

    def _map_weights(self, function: Callable[[Any], Any]) -> Self:
        """The element with `function(weights)` as its weights, if it has any."""
        if self._weights is None:
            return self
        return self._with_parameters({"_weights": function(self._weights)})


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


def numbered_after(earlier: Any, later: Process) -> tuple[Element, ...]:
    """The elements of `later`, with its unnamed tables numbered after those of `earlier`."""
    start = 1 + max((s.number for s in tables_in(earlier) if s.name is None), default=-1)
    if not start:
        return later.elements
    return tuple(e._map_weights(lambda x: renumbered(x, start)) for e in later.elements)


def _depth(process: Process) -> int:
    parents = (parent for element in process.elements for parent in element._parents.values())
    return 1 + max(map(_depth, parents), default=0)


def require_process(process: Any) -> Process:
    """`process`, if it is one, in plain numbers and not too large."""
    if not isinstance(process, Process):
        raise TypeError(
            "`process` must be a process such as `Matern(1.5, 1.0, 1.0)`, not "
            f"{type(process).__name__}. Check the order of the arguments, and note that a link "
            "such as `Exp` can only be a hyperparameter of a process. To fit a NumPyro model, run "
            "`MCMC` and then call `Fit.from_mcmc`."
        )
    reject_units(process)
    size = sum(element.state_dim for _, element in process.walk())
    limits.check("The state size of `process`", size, limits.STATE_SIZE, _FEWER_STATES)
    return process

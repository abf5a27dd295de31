"""A process in time that is spread over space."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced, read_count
from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.inputs.locations import read_locations
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.kinds.matern import read_order
from numpyro_ssdgp.processes.kinds.regression import Coefficients
from numpyro_ssdgp.processes.names import read_name
from numpyro_ssdgp.processes.parameters import Parameter, read_constant, read_parameter
from numpyro_ssdgp.processes.shared_places import shared_places
from numpyro_ssdgp.processes.space.network import Network
from numpyro_ssdgp.processes.weights import Weights, reject_weights
from numpyro_ssdgp.sde.linear import BlockTransitions, Transitions, block_diagonal

SPATIAL_LENGTH_SCALE = "spatial_length_scale"
# The attribute that holds each of a field's own parameters, by the last part of its site.
_OWN = {SPATIAL_LENGTH_SCALE: "length_scale", "nugget": "nugget", "locations": "locations"}


class Field(Element):
    """A term over space and time: `process` in time, and a Matérn in space.

    At each place the field follows `process`, and nearby places are driven by correlated noise. If
    no hyperparameter varies, the covariance is the product of that in time and that in space. The
    parents of `process` act on all places at once.

    The data are in long format: `t`, `y` and `locations` have one row for each observation.
    Stations may have gaps or report at different times, and sensors may move. `Fit.predict` takes
    any `locations`.

    Args:
        locations: The coordinates, as an array or a data frame of shape (T, D) with D from 1 to 3.
            All the fields of one process must have the same ones.
        process: The process at each place, or a sum of processes. Its hyperparameters keep their
            site names. For a lasting offset at each place, give instead the offsets' standard
            deviation, as a number or a prior. Its site is "scale".
        length_scale: The length scale in space, in the units of `locations`. It may be given in any
            of the ways that `Matern` accepts, so it can follow a parent over time. Its site is
            "spatial_length_scale".
        nu: The smoothness ν in space, a half-integer.
        nugget: The share of the variance, from 0 to 1, that each place has to itself. Give a number
            or a prior. Unlike noise, this part lasts over time as `process` does.
        geographic: Whether `locations` holds longitudes and latitudes, in degrees. Distances and
            `length_scale` are then in kilometres.
        inducing: The largest number of places that the state holds. With more places than that, the
            field is approximated from this many, which are spread over them. By default it is exact
            for up to 300 stations, and otherwise has 100 inducing points.
        name: A name for this term. It appears in the names of its sample sites, and selects its
            `component` in a prediction.

    Examples:
        Three stations report on four days, and a fourth place is predicted:

        >>> import numpy as np
        >>> import numpyro_ssdgp as ssdgp
        >>> t, places = np.repeat(np.arange(4.0), 3), np.tile([[0, 0], [4, 0], [0, 3]], (4, 1))
        >>> field = ssdgp.Field(places, ssdgp.Matern(0.5, 2.0, 1.0), length_scale=10.0)
        >>> fit = ssdgp.fit(t, np.sin(t), field, noise_scale=0.1)
        >>> print(fit.predict([2.0], locations=[1.0, 1.0]).mean.round(1))
        [0.9]
    """

    # Once read, `Weights`; and on a grid, the coordinates (T, D).
    locations: Any = eqx.field(repr=False)
    process: Any
    length_scale: Parameter
    nu: float = eqx.field(static=True, default=1.5, kw_only=True, converter=read_order)
    nugget: Parameter = eqx.field(default=0.0, kw_only=True)
    geographic: dataclasses.InitVar[bool] = eqx.field(default=False, kw_only=True)
    inducing: int | None = eqx.field(static=True, default=None, kw_only=True)
    # The position in `process` of the one term that may have a mean.
    _mean_term: int = eqx.field(static=True, default=0, init=False, repr=False)
    _network: Network | None = eqx.field(default=None, init=False, repr=False)

    def __post_init__(self, geographic: bool) -> None:  # type: ignore[override]
        locations, process = self.locations, self.process
        if isinstance(locations, Process):
            raise TypeError("`Field` takes `locations` first, and then the `process` in time.")
        if not isinstance(locations, Weights):
            table = locations if isinstance(locations, Table) else None
            table = table or read_locations(locations, geographic)
            locations = Weights(table, range(table.values.shape[-1]), (), False)
        if not isinstance(process, Process):
            process = Coefficients(read_constant(process, "process", constraints.positive), 1)
        reject_weights(process, "process", "Add it to the field instead.")
        self.locations, self.process = locations, from_elements(list(process.elements))
        self.length_scale = read_parameter(self.length_scale, "length_scale", constraints.positive)
        self.nugget, self._mean_term = _read_nugget(self.nugget), _term_with_mean(process)
        self.inducing = None if self.inducing is None else read_count(self.inducing, "inducing")
        self.name, self._weights, self._alias = read_name(self.name), None, None
        self._network, self._shared_places = None, shared_places(self)

    # The parameters of `process` count as this element's own, under their sites in it.

    def _keys(self) -> Iterator[tuple[str, int, str]]:
        """Each such key, with the position of its term and the key that it has there."""
        for position, (site, element) in enumerate(self.process.named_elements("")):
            prefix = site[1:] + "." if len(self.process.elements) > 1 else ""
            for key in element.parameters:
                if key != "mean" or position == self._mean_term:
                    yield key if key == "mean" else prefix + key, position, key

    def _by_key(self, attribute: str) -> dict[str, Any]:
        tables = [getattr(element, attribute) for element in self.process.elements]
        return {key: tables[k][own] for key, k, own in self._keys() if own in tables[k]}

    @property
    def magnitude(self) -> Parameter:
        """A typical size of the values."""
        return getattr(self.process.elements[0], "magnitude", 1.0)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._by_key("parameters") | {key: getattr(self, x) for key, x in _OWN.items()}

    @property
    def arg_constraints(self) -> dict[str, Any]:  # type: ignore[override]
        return self._by_key("arg_constraints") | {SPATIAL_LENGTH_SCALE: constraints.positive}

    @property
    def _dimensions(self) -> dict[str, Any]:  # type: ignore[override]
        return self._by_key("_dimensions")

    @property
    def _is_local(self) -> bool:
        return any(getattr(element, "_is_local", False) for element in self.process.elements)

    def _with_parameters(self, parameters: dict[str, Any]) -> Self:
        changed, terms = copy.copy(self), list(self.process.elements)
        places = {key: [(position, own)] for key, position, own in self._keys()}
        local = (k for k, term in enumerate(terms) if getattr(term, "_is_local", False))
        places["_utc_offsets"] = [(position, "_utc_offsets") for position in local]
        for key, value in parameters.items():
            if key not in places:
                object.__setattr__(changed, _OWN.get(key, key), value)
            for position, own in places.get(key, ()):
                terms[position] = terms[position]._with_parameters({own: value})
        if "process" not in parameters:
            object.__setattr__(changed, "process", from_elements(terms))
        return changed

    # At any one place, the dynamics are those of the terms of `process` side by side.

    @property
    def state_dim(self) -> int:
        return sum(element.state_dim for element in self.process.elements)

    def drift_matrix(self) -> Array:
        return block_diagonal(tuple(as_float(x.drift_matrix()) for x in self.process.elements))

    def dispersion_matrix(self) -> Array:
        return jax.scipy.linalg.block_diag(*(x.dispersion_matrix() for x in self.process.elements))

    @property
    def _has_own_row(self) -> bool:
        return any(element._has_own_row for element in self.process.elements)

    @property
    def _block_starts(self) -> tuple[int, ...]:
        starts = np.cumsum([0, *(element.state_dim for element in self.process.elements)])
        pairs = zip(starts.tolist(), self.process.elements, strict=False)
        return tuple(start + own for start, element in pairs for own in element._block_starts)

    @property
    def _smoothness(self) -> float:
        return min(element._smoothness for element in self.process.elements)

    @property
    def _instantaneous(self) -> set[str]:
        terms = self.process.elements
        own = {key for key, position, own in self._keys() if own in terms[position]._instantaneous}
        return own | {"mean", "locations"}

    def _depends_on(self, key: str, method: str) -> bool:
        terms = self.process.elements
        return any(terms[k]._depends_on(own, method) for x, k, own in self._keys() if x == key)

    def _oscillation(self, states: Array) -> tuple[Array, Array] | None:
        first, *others = self.process.elements
        return None if others else first._oscillation(states)

    def _row(self, order: int = 0) -> Array:
        return _side_by_side([element._row(order) for element in self.process.elements])

    def _state_scale(self) -> Array:
        return _side_by_side([element._state_scale() for element in self.process.elements])

    def _transitions(self, steps: Array, unit: Array = 1.0, backward: bool = False) -> Transitions:
        terms = self.process.elements
        return BlockTransitions(tuple(x._transitions(steps, unit, backward) for x in terms))

    @property
    def _num_innovations(self) -> int:
        """The normals of all blocks and anchors are dealt out among the rows."""
        network: Any = self._network
        return -(-len(network.slots) * len(network.anchors) * self.state_dim // len(network.slot))


def fields_in(process: Process) -> list[Field]:
    """The terms of `process` that are fields."""
    return [element for element in process.elements if isinstance(element, Field)]


def network_of(process: Process) -> Network | None:
    """That of the fields in `process`, if it has any and they have met the times."""
    return next((field._network for field in fields_in(process)), None)


def with_network(process: Process, network: Network | None) -> Process:
    """`process` with this `network` in each of its fields."""
    if not fields_in(process):
        return process
    return from_elements(
        [
            x._with_parameters({"_network": network}) if isinstance(x, Field) else x
            for x in process.elements
        ]
    )


def _side_by_side(vectors: list[Array]) -> Array:
    times = np.broadcast_shapes(*(np.shape(x)[:-1] for x in vectors))
    return jnp.concatenate([jnp.broadcast_to(x, times + np.shape(x)[-1:]) for x in vectors], -1)


def _read_nugget(nugget: Parameter) -> Parameter:
    nugget = read_constant(nugget, "nugget", constraints.nonnegative)
    is_prior = isinstance(nugget, Distribution)
    highest = getattr(nugget.support, "upper_bound", np.inf) if is_prior else nugget
    if not is_traced(highest) and np.any(np.asarray(highest) > 1):
        raise ValueError(
            "`nugget` is a share of the variance, so it cannot exceed 1. Give a number from 0 to "
            "1, or a prior such as `Beta(1, 4)`."
        )
    return nugget


def _term_with_mean(process: Process) -> int:
    means = (element.parameters.get("mean", 0.0) for element in process.elements)
    is_zero = [isinstance(x, float | np.ndarray) and not np.any(x) for x in means]
    if is_zero.count(False) > 1:
        raise ValueError(
            "Several terms of the `process` of a `Field` have a `mean`. Give their sum to one term."
        )
    return is_zero.index(False) if False in is_zero else 0

"""A process tree with its random inputs drawn, and the paths that follow from them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp._numerics.recursion import linear_recursion, shift
from numpyro_ssdgp.inputs.arrays import Array, as_float, nan_where
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.joint.paths import joint_states
from numpyro_ssdgp.processes.kinds.field import Field, fields_in, network_of
from numpyro_ssdgp.processes.knots import Knots
from numpyro_ssdgp.processes.parameters import Known, Parameter, apply_link, parent_of
from numpyro_ssdgp.processes.paths import (
    ElementPath,
    factored_steps,
    map_leaves,
    map_parameters,
    parameter_values,
    simulate_element,
    state_columns,
    unit_of,
)
from numpyro_ssdgp.processes.readout import joint_row, own_mean, row_of
from numpyro_ssdgp.processes.space.chain import FieldChain
from numpyro_ssdgp.sde.discretization import Discretization

# Given a site, its element on a grid, the grid's steps and the innovations, returns the path.
PathOf = Callable[[str, Element, Array, Array], ElementPath]


def _from_stationarity(
    site: str, element: Element, steps: Array, innovations: Array
) -> ElementPath:
    return simulate_element(element, steps, innovations)


class Realization(NamedTuple):
    """One series' tree in increasing time. Keys are site names less the statement's name."""

    signal: Process  # on the grid
    likelihood: Any  # with each parameter's values, () or (T,); None for a latent signal
    paths: dict[str, ElementPath]  # each element that has innovations; parents are on the knots
    driven: dict[str, Array]  # each parameter that a process drives, (T,)
    points: dict[str, Array] | None = None  # the likelihood's own variables, (T,)

    @property
    def noise_scale(self) -> Array:
        """The standard deviation of the noise, if it is Gaussian given the `points`; or None."""
        return self.likelihood and self.likelihood.noise_scale(self.points)

    @property
    def values(self) -> Array:
        """Those (T,) of a signal that is sampled. They are NaN where a regressor is."""
        terms = []
        for site, element in self.signal.named_elements(""):
            # NaN is kept out of the products, where it would reach the states' gradients.
            values = ElementPath(element._map_weights(_known), self.paths[site].states).values
            if element._weights is not None:
                values = nan_where(
                    jnp.isnan(element._weights).reshape(len(values), -1).any(1), values
                )
            terms.append(values)
        return small.total(terms)


class PriorChain(NamedTuple):
    """A path given its parents: value = mean + unit x[0], and x = F x + L innovations."""

    transition: Array  # F, (..., K, d, d)
    factor: Array  # L, (..., K, d, d)
    mean: Array  # (..., K)
    unit: Array  # (...)

    def values(self, innovations: Array) -> Array:
        """x[0] (K,) for one series."""
        return linear_recursion(self.transition, small.matvec(self.factor, innovations))[:, 0]


# Every array of a chain has all the batch axes of its `unit`.
Chain = PriorChain | FieldChain


def map_chain(function: Callable[..., Any], chain: Chain, *arguments: Any) -> Any:
    """`map_batch` for a `function` of a chain and further `arguments`."""
    leaves, structure = jax.tree.flatten(chain)
    events, count = (Event(leaf, leaf.ndim - chain.unit.ndim) for leaf in leaves), len(leaves)
    return map_batch(
        lambda *own: function(jax.tree.unflatten(structure, own[:count]), *own[count:]),
        *events,
        *arguments,
    )


class DrawnTree(eqx.Module):
    """What a model statement has drawn. Any of its arrays may have batch axes.

    Attributes:
        process: Tabulated, with each prior replaced by its draw.
        likelihood: Likewise the `ObservationModel`, or None if the signal is latent.
        grid: The times.
        innovations: For each parent, and for a latent signal, standard normals (..., K, d).
            An element that is fixed has one row.
        knots: The number K of times at which the parents live, or None for every time.
            Beside a field, the rows of one time count as one.
        joint: For a latent signal under another scheme than LCD, the untabulated process and that
            scheme.
        points: The variables (..., T) that the likelihood gives each point, in time order.
        is_stationary: Whether each parent stays at its first value.
        is_centred: Whether `innovations` holds the elements' natural states instead.
    """

    process: Process
    likelihood: Any
    grid: TimeGrid
    innovations: dict[str, Event]
    knots: int | None = eqx.field(static=True)
    joint: tuple[Process, Discretization] | None = None
    points: dict[str, Event] = eqx.field(default_factory=dict)
    is_stationary: bool = eqx.field(static=True, default=False)
    is_centred: bool = eqx.field(static=True, default=False)

    @classmethod
    def of_rows(
        cls,
        tables: Process,
        grid: TimeGrid,
        rows: Array,
        joint: tuple[Process, Discretization] | None = None,
        is_centred: bool = True,
    ) -> "DrawnTree":
        """The tree of an `SSDGP`'s states or innovations (..., T, d), in the user's order."""
        rows, columns = grid.sort(as_float(rows), -2), state_columns(tables)
        parts = {site: Event(rows[..., column], 2) for site, column in columns.items()}
        return cls(tables, None, grid, parts, None, joint, is_centred=is_centred)

    def signal_and_parents(self) -> tuple[Array, dict[str, Array]]:
        """A latent signal and each driven parameter, (T,) in the user's order."""
        realization = self.realize()
        return jax.tree.map(self.grid.unsort, (realization.values, realization.driven))

    def realize(self, path_of: PathOf | None = None) -> Realization:
        """The paths, for a tree without batch axes."""
        path_of = path_of or self._own_paths()
        knots = self._knots()
        parent_steps = self.grid.steps if knots is None else knots.steps
        parent_steps = 0 * parent_steps if self.is_stationary else parent_steps
        paths: dict[str, ElementPath] = {}
        driven: dict[str, Array] = {}

        def parent_values(site: str, element: Element) -> Array:
            if site not in paths:
                paths[site] = path_of(site, element, parent_steps, self.innovations[site].value)
            return paths[site].values

        def values(site: str, parameter: Parameter, _: object = None) -> Array:
            parent = parent_of(parameter)
            if parent is None or knots is None:
                return parameter_values(parameter, site, self.grid.size, parent_values)
            coarse = map_leaves(lambda _, value, __: _at_knots(value, knots), parent, site)
            on_knots = parameter_values(coarse, site, len(knots.points), parent_values)
            return apply_link(parameter, knots.spread(on_knots))

        signal = map_parameters(values, self.process, "")
        likelihood = self.likelihood and self.likelihood.map(values)
        signal_elements = dict(signal.named_elements(""))
        for site, key in self.driven_parameters():
            if site in signal_elements:
                driven[f"{site}.{key}"] = signal_elements[site].parameters[key]
            else:
                path = getattr(paths[site].element, key)
                driven[f"{site}.{key}"] = path if knots is None else knots.spread(path)
        for key, value in self.likelihood.parameters.items() if likelihood else ():
            if parent_of(value) is not None:
                driven[f".{key}"] = likelihood.parameters[key]
        for site, element in signal_elements.items():
            if site in self.innovations:
                paths[site] = path_of(site, element, self.grid.steps, self.innovations[site].value)
        points = {key: event.value for key, event in self.points.items()}
        return Realization(signal, likelihood, paths, driven, points)

    def _knots(self) -> Knots | None:
        if self.knots is not None:
            return Knots.of(self.grid, self.knots)
        network = network_of(self.process)
        return None if network is None else Knots.at_rows(self.grid, network.starts)

    def _own_paths(self) -> PathOf:
        if self.is_centred:
            return lambda _, element, __, states: ElementPath.of_natural_states(element, states)
        if self.joint is None:
            return _from_stationarity
        columns = state_columns(self.process)
        innovations = jnp.concatenate([self.innovations[site].value for site in columns], axis=-1)
        states, _ = joint_states(*self.joint, self.grid, innovations)
        return lambda site, element, *_: ElementPath(
            element, states[:, columns[site]] / element._state_scale()
        )

    def prior_chain(self, site: str) -> Chain:
        """The prior of the element at `site` under LCD, for a tree without batch axes."""
        chains: dict[str, Chain] = {}

        def note(name: str, element: Element, steps: Array, innovations: Array) -> ElementPath:
            if name == site and isinstance(element, Field):
                bare, mean = element._map_weights(lambda _: None), own_mean(element)
                chains[name] = _field_chain([bare], steps, jnp.broadcast_to(mean, steps.shape))
            elif name == site:
                transition, factor, unit = factored_steps(element, steps)
                if element._has_own_row or len(element._block_starts) > 1:
                    transition, factor = _value_first(element._row(), transition, factor)
                mean = jnp.broadcast_to(own_mean(element), steps.shape)
                chains[name] = PriorChain(transition, factor, mean, unit)
            return simulate_element(element, steps, innovations)

        self.realize(note)
        return chains[site]

    def signal_chain(self, moving: Sequence[str]) -> Chain:
        """The prior of the whole signal, given everything but its `moving` elements' innovations.

        Each element's state is in its own unit. A vague one then lies nearly along the signal's
        value, so that no large variances have to cancel in the other components.
        """
        parts = {}

        def note(name: str, element: Element, steps: Array, innovations: Array) -> ElementPath:
            if name not in moving:
                return simulate_element(element, steps, innovations)
            parts[name] = element._map_weights(_known)
            return ElementPath(element, jnp.zeros((len(steps), element.state_dim)))

        mean = _known(self.realize(note).values)
        elements, steps = [parts[site] for site in moving], self.grid.steps
        if fields_in(self.process):
            return _field_chain(elements, steps, mean)
        transitions, factors, units = zip(
            *(factored_steps(x, steps) for x in elements), strict=True
        )
        unit, (transition, factor) = (
            small.total(units),
            map(_block_diagonal, (transitions, factors)),
        )
        first, *others = elements
        if others or joint_row([first], len(mean)) is not None or len(first._block_starts) > 1:
            rows = [row_of(e) * (own / unit) for e, own in zip(elements, units, strict=True)]
            times = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
            row = jnp.concatenate([jnp.broadcast_to(x, times + x.shape[-1:]) for x in rows], -1)
            transition, factor = _value_first(row, transition, factor)
        return PriorChain(transition, factor, mean, unit)

    def parents_first(self) -> list[str]:
        """The sites of all elements, each after those that drive it."""
        elements = all_elements(self.process, self.likelihood)
        ordered: dict[str, None] = {}

        def visit(site: str) -> None:
            for key, parent in reversed(elements[site]._parents.items()):
                for own, _ in reversed(list(parent.named_elements(f"{site}.{key}"))):
                    visit(own)
            ordered[site] = None

        for site in reversed(elements):
            visit(site)
        return list(ordered)

    def driven_parameters(self) -> list[tuple[str, str]]:
        """The site of each element with a parent, and the parameter that the parent drives."""
        return [
            (site, key)
            for site, element in all_elements(self.process, self.likelihood).items()
            for key in element._parents
        ]


def all_elements(process: Process, likelihood: Any) -> dict[str, Element]:
    """Every element of a statement's signal and of its observation model, by site."""
    return elements_with(process, likelihood.parameters if likelihood else {})


def elements_with(process: Process, parameters: dict[str, Parameter]) -> dict[str, Element]:
    """Every element of a signal and of the parents of further `parameters`, by site."""
    elements = dict(process.walk())
    for key, value in parameters.items():
        if (parent := parent_of(value)) is not None:
            elements |= parent.walk(f".{key}")
    return elements


def _field_chain(elements: list[Element], steps: Array, mean: Array) -> FieldChain:
    network: Any = network_of(from_elements(elements))
    return FieldChain.of(elements, network, steps, mean, small.total(map(unit_of, elements)))


def _known(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), 0.0, values)


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """For matrices (T, d, d) of any sizes d."""
    ends = np.cumsum([block.shape[-1] for block in blocks])
    rows = [
        jnp.pad(block, [(0, 0), (0, 0), (end - block.shape[-1], ends[-1] - end)])
        for block, end in zip(blocks, ends, strict=True)
    ]
    return jnp.concatenate(rows, 1)


def _value_first(row: Array, transition: Array, factor: Array) -> tuple[Array, Array]:
    """F and L in a basis whose first component is `row` · x: a reflection, times its length."""
    first = jnp.eye(row.shape[-1])[0]
    row = jnp.where((row == 0).all(-1, keepdims=True), first, row)
    length = jnp.linalg.norm(row, axis=-1, keepdims=True)
    sign = jnp.where(row[..., :1] < 0, -1.0, 1.0)
    normal = row / length + sign * first
    reflection = small.outer(normal, normal / normal[..., :1]) - sign[..., None] * jnp.eye(
        len(first)
    )
    there, back = reflection * length[..., None], reflection / length[..., None]
    back = shift(back) if back.ndim > 2 else back
    return small.matmul(small.matmul(there, transition), back), small.matmul(there, factor)


def _at_knots(parameter: Parameter, knots: Knots) -> Parameter:
    values = parameter.values if isinstance(parameter, Known) else None
    if values is not None and len(values) > 1:
        return Known._unchecked(values[knots.points])
    return parameter

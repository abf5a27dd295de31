"""A fit continued past the first or the last of the data's times, for one posterior draw."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp.filtering.kalman.signal_posterior import SignalPosterior
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.likelihoods.base import ObservationModel, map_likelihood
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.growth import Grown
from numpyro_ssdgp.processes.kinds.field import with_network
from numpyro_ssdgp.processes.local_clock import on_local_clock
from numpyro_ssdgp.processes.parameters import Known, Parameter
from numpyro_ssdgp.processes.paths import ElementPath, map_leaves, simulate_element, tabulate
from numpyro_ssdgp.processes.realization import DrawnTree, Realization, all_elements
from numpyro_ssdgp.processes.weights import Weights
from numpyro_ssdgp.results.prediction.new_times import Outside
from numpyro_ssdgp.statements.statement import Statement


class Extrapolation(NamedTuple):
    """A grid that leads away from the data, with a statement's parameters on it."""

    grid: Outside
    process: Process
    likelihood: ObservationModel | None

    @classmethod
    def of(
        cls, statement: Statement, grid: Outside, edge: int, known: dict[str, Known]
    ) -> "Extrapolation":
        """Past the first (`edge` 0) or last (-1) time.

        A known array keeps its value there, unless its site is `known` at the new times.
        """

        def table(site: str, value: Parameter, _: Any) -> Parameter:
            if isinstance(value, Weights):
                return 1.0  # These act only at the times that are asked for.
            if not isinstance(value, Known):
                return value
            if isinstance(value, Grown):
                return Known._unchecked(value.beyond(edge, jnp.cumsum(grid.steps, -1)))
            if (function := known.get(site, value).function) is not None:
                return Known._unchecked(jnp.atleast_1d(as_float(function(grid.times))))
            values = tabulate(value, site, statement.tree.grid).values
            if site in known:
                new = Event(as_float(known[site].values))
                return Known._unchecked(map_batch(_held_between, grid, values[..., edge], new))
            return Known._unchecked(values[..., edge, None])

        process = map_leaves(table, with_network(statement.process, None), "")
        likelihood = map_likelihood(table, statement.likelihood)
        if grid.utc_offsets is not None:
            offsets = Known._unchecked(grid.utc_offsets)
            process = on_local_clock(process, offsets)
            likelihood = likelihood and likelihood.map(lambda _, x, __: on_local_clock(x, offsets))
        return cls(grid, process, likelihood)

    def simulate_parents(self, fitted: Realization, edge: int, key: Any) -> Realization:
        """The parents on this grid, continued from the fit."""
        grid, parents = self.grid, all_elements(self.process, self.likelihood)
        for site, _ in self.process.named_elements(""):
            del parents[site]
        innovations = {
            site: Event(jax.random.normal(site_key, (len(grid.steps), element.state_dim)), 2)
            for (site, element), site_key in zip(
                parents.items(), jax.random.split(key, len(parents)), strict=True
            )
        }

        def continued(site: str, element: Element, steps: Array, normals: Array) -> ElementPath:
            old, element = fitted.paths[site], self._held(element)
            first = old.states[edge] * _rescaling(old.element, edge, element)
            return simulate_element(element, steps, normals, first, backward=edge == 0)

        times = TimeGrid(grid.times, grid.steps)
        tree = DrawnTree(self.process, self.likelihood, times, innovations, None)
        return tree.realize(continued)

    def extend(
        self, posterior: SignalPosterior, index: Array, signal: Process, edge: int, key: Any
    ) -> SignalPosterior:
        """The `signal` on this grid, which starts from the point `index` of `posterior`.

        Without a `key`, it has no joint draw.
        """
        elements = [self._held(element) for element in signal.elements]
        pairs = zip(posterior.parts.elements, elements, strict=True)
        scales = [_rescaling(old, index, new) for old, new in pairs]
        steps = as_float(self.grid.steps)
        return posterior.extended(index, from_elements(elements), scales, steps, key, edge == 0)

    def _held(self, element: Element) -> Element:
        """`element` with its dynamics held between the lattice's points, so that a new time
        between two of them splits a step and changes nothing else."""
        dynamics = element.parameters.keys() - element._instantaneous
        return element._with_parameters(
            {key: take(element.parameters[key], self.grid.source) for key in dynamics}
        )


def take(values: Array, index: Any) -> Array:
    """A parameter on a grid, at the points `index`."""
    return values[index] if np.ndim(values) else values


def _held_between(grid: Outside, at_edge: Array, values: Array) -> Array:
    """The `values` (N,) of the new times on the whole grid, each held until the next."""
    order = jnp.argsort(grid.position)
    reached = jnp.searchsorted(
        jnp.asarray(grid.position)[order], jnp.arange(len(grid.steps)), "right"
    )
    return jnp.append(at_edge, values[grid.wanted][order])[reached]


def _rescaling(old: Element, index: Any, new: Element) -> Array:
    """What turns a working state of `old` at `index` into one of `new` at its first time."""
    before, after = old._state_scale(), new._state_scale()
    return (before[index] if before.ndim > 1 else before) / (after[0] if after.ndim > 1 else after)

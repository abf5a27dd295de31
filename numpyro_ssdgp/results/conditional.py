"""The signal at new times, given the data and one posterior draw of everything else."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.recursion import linear_recursion, moment_recursion
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman import smoother as kalman_smoother
from numpyro_ssdgp.filtering.kalman.process_likelihood import linear_model
from numpyro_ssdgp.filtering.kalman.signal_paths import signal_paths
from numpyro_ssdgp.filtering.kalman.step import Moments, read
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Element, Process, from_elements, mean_of, transitions_of
from numpyro_ssdgp.processes.parameters import Known, Parameter
from numpyro_ssdgp.processes.paths import (
    ElementPath,
    map_leaves,
    map_parameters,
    simulate_element,
    tabulate,
    unit_of,
)
from numpyro_ssdgp.processes.realization import NOISE, DrawnTree, Realization, all_elements
from numpyro_ssdgp.results.new_times import Inside, NewTimes, Outside
from numpyro_ssdgp.statements.penalties import SIGNAL_INNOVATIONS
from numpyro_ssdgp.statements.replay import Trace, statements_of
from numpyro_ssdgp.statements.statement import Statement, observations_of


class Conditional(NamedTuple):
    """Arrays whose last axis runs over the new times."""

    mean: Array
    std: Array
    sample: Array
    noise_scale: Array | None
    parents: dict[str, Array]


class _States(NamedTuple):
    """The signal's working states over a grid, in multiples of `unit`."""

    signal: Process
    moments: Moments
    sample: Array
    unit: Array


class _Series(NamedTuple):
    """What prediction needs of each series. Its arrays may have batch axes."""

    tree: DrawnTree
    y: Event
    inside: Inside
    evaluated: Event  # by site, the functions of time that are evaluated rather than held
    before: tuple[Outside, Process, Parameter] | None
    after: tuple[Outside, Process, Parameter] | None
    choice: Event
    normals: Event  # what places a penalised signal, which is then no longer integrated out


def conditional(
    trace: Trace, key: Any, name: str, new: NewTimes, component: int | None, fields: tuple[str, ...]
) -> dict[str, Any]:
    """The named `fields` of the `Conditional` of the statement `name`, each of shape (..., N)."""
    statement = statements_of(trace)[name]
    is_observed = statement.noise_scale is not None
    y = statement.tree.grid.sort(observations_of(trace[name])) if is_observed else None
    series = _Series(
        statement.tree,
        Event(y),
        new.inside,
        Event(_evaluate_functions(statement, new.inside.times)),
        _beyond(statement, new.before, 0),
        _beyond(statement, new.after, -1),
        Event(new.choice),
        Event(trace.get(name + SIGNAL_INNOVATIONS, {}).get("value"), 2),
    )
    keys = jax.random.split(key, batch_shape_of(series))
    result = map_batch(lambda one, key: _predict_series(one, key, component), series, keys)
    return {field: getattr(result, field) for field in fields}


def _evaluate_functions(statement: Statement, times: Array) -> dict[str, Array]:
    candidates = {NOISE: statement.noise_scale} | {
        f"{site}.mean": getattr(element, "mean", None)
        for site, element in statement.process.named_elements("")
    }
    return {
        site: jnp.atleast_1d(as_float(value.function(times)))
        for site, value in candidates.items()
        if isinstance(value, Known) and value.function is not None
    }


def _beyond(
    statement: Statement, grid: Outside | None, edge: int
) -> tuple[Outside, Process, Parameter] | None:
    """`grid` with the statement's parameters on it. A known array keeps its value at the edge."""
    if grid is None:
        return None
    times = grid.times

    def table(site: str, value: Parameter, _: Any) -> Parameter:
        if not isinstance(value, Known):
            return value
        if value.function is not None:
            return Known._unchecked(jnp.atleast_1d(as_float(value.function(times))))
        return Known._unchecked(tabulate(value, site, statement.tree.grid).values[..., edge, None])

    process = map_leaves(table, statement.process, "")
    return grid, process, map_leaves(table, statement.noise_scale, NOISE)


def _predict_series(series: _Series, key: Any, component: int | None) -> Conditional:
    inside, evaluated = series.inside, series.evaluated.value
    inside_key, *outside_keys = jax.random.split(key, 3)
    fitted, y = series.tree.realize(), series.y.value
    if series.normals.value is not None:
        paths = signal_paths(fitted, series.tree.grid.steps, y, series.normals.value)
        fitted, y = fitted._replace(paths=fitted.paths | paths), None
    states = _smooth(fitted, y, inside, inside_key)

    def at_new_times(site: str, values: Array, _: Any = None) -> Array:
        return evaluated.get(site, _take(values, inside.source[inside.position]))

    signal = map_parameters(at_new_times, fitted.signal, "")
    held = fitted._replace(
        signal=signal,
        noise_scale=at_new_times(NOISE, fitted.noise_scale),
        driven={site: at_new_times(site, path) for site, path in fitted.driven.items()},
    )
    parts = [_read(states, inside.position, held, component)]
    for edge, side, key in zip((0, -1), (series.before, series.after), outside_keys, strict=True):
        if side is not None:
            parent_key, signal_key = jax.random.split(key)
            beyond = _simulate_parents(fitted, edge, *side, parent_key)
            extended = _extend(states, inside.edges[edge], beyond.signal, side[0], edge, signal_key)
            position = side[0].position
            wanted = jax.tree.map(lambda x, p=position: _take(x, p), beyond._replace(paths={}))
            parts.append(_read(extended, position, wanted, component))
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[series.choice.value], *parts)


def _take(values: Array, index: Array) -> Array:
    return values[index] if np.ndim(values) else values


def _smooth(fitted: Realization, y: Array | None, inside: Inside, key: Any) -> _States:
    """The posterior on the merged grid, with each new time holding its predecessor's parameters."""
    signal, noise_scale = jax.tree.map(lambda values: _take(values, inside.source), fitted[:2])
    if y is None:
        unit = small.total(unit_of(element) for element in signal.elements)
        transitions = transitions_of(signal, inside.steps, unit)
        paths = [fitted.paths[site].states for site, _ in signal.named_elements("")]
        known = jnp.concatenate(paths, axis=-1)[inside.source] / unit
        filtered = kalman_smoother.moments_given_states(transitions, inside.is_data, known)
    else:
        y = jnp.where(inside.is_data, as_float(y)[inside.source], jnp.nan)
        model, unit = linear_model(signal, inside.steps, noise_scale, y)
        transitions, filtered = model.transitions, kalman_filter.filtered_moments(model)
    normals = jax.random.normal(key, filtered.mean.shape)
    sample = kalman_smoother.posterior_states(transitions, filtered, normals)
    return _States(signal, kalman_smoother.smoothed_moments(transitions, filtered), sample, unit)


def _simulate_parents(
    fitted: Realization,
    edge: int,
    grid: Outside,
    process: Process,
    noise_scale: Parameter,
    key: Any,
) -> Realization:
    """The parents beyond the data's first (`edge` 0) or last (-1) time, continued from the fit."""
    parents = all_elements(process, noise_scale)
    for site, _ in process.named_elements(""):
        del parents[site]
    innovations = {
        site: Event(jax.random.normal(site_key, (len(grid.steps), element.state_dim)), 2)
        for (site, element), site_key in zip(
            parents.items(), jax.random.split(key, len(parents)), strict=True
        )
    }

    def continued(site: str, element: Element, steps: Array, normals: Array) -> ElementPath:
        old, element = fitted.paths[site], _held(element, grid)
        first = old.states[edge] * _rescaling(old.element, edge, element)
        return simulate_element(element, steps, normals, first, backward=edge == 0)

    tree = DrawnTree(process, noise_scale, TimeGrid(grid.times, grid.steps), innovations, None)
    return tree.realize(continued)


def _extend(
    states: _States, index: Array, signal: Process, grid: Outside, edge: int, key: Any
) -> _States:
    """The signal on an outward `grid` that starts from point `index` of `states`."""
    signal = from_elements([_held(element, grid) for element in signal.elements])
    pairs = zip(states.signal.elements, signal.elements, strict=True)
    scale = jnp.concatenate([_rescaling(old, index, new) for old, new in pairs])
    transition, covariance = transitions_of(signal, grid.steps, states.unit, edge == 0).matrices()
    noise = small.matvec(small.cholesky(covariance), jax.random.normal(key, transition.shape[:-1]))
    moments = moment_recursion(
        transition,
        jnp.zeros_like(noise).at[0].set(scale * states.moments.mean[index]),
        covariance.at[0].set(small.outer(scale, scale) * states.moments.covariance[index]),
    )
    sample = linear_recursion(transition, noise.at[0].set(scale * states.sample[index]))
    return _States(signal, Moments(*moments), sample, states.unit)


def _held(element: Element, grid: Outside) -> Element:
    """`element` with its dynamics held between the lattice's points, so that a new time between
    two of them splits a step and changes nothing else."""
    dynamics = element.parameters.keys() - element._instantaneous
    return element._with_parameters(
        {key: _take(getattr(element, key), grid.source) for key in dynamics}
    )


def _rescaling(old: Element, index: Any, new: Element) -> Array:
    """What turns a working state of `old` at `index` into one of `new` at its first time."""
    before, after = old._state_scale(), new._state_scale()
    return (before[index] if before.ndim > 1 else before) / (after[0] if after.ndim > 1 else after)


def _read(
    states: _States, index: Array, at_index: Realization, component: int | None
) -> Conditional:
    """The signal, or one `component` of a sum, at the points `index` of `states`."""
    chosen = slice(None) if component is None else slice(component, component + 1)
    readout = tuple(itertools.accumulate([0, *(e.state_dim for e in states.signal.elements[:-1])]))
    readout = readout[chosen]
    offset = small.total(mean_of(element) for element in at_index.signal.elements[chosen])
    variance = read(read(states.moments.covariance, readout), readout)[index]
    result = Conditional(
        mean=offset + states.unit * read(states.moments.mean, readout)[index],
        std=states.unit * jnp.sqrt(jnp.maximum(variance, 0.0)),
        sample=offset + states.unit * read(states.sample, readout)[index],
        noise_scale=at_index.noise_scale,
        parents=at_index.driven,
    )
    return jax.tree.map(lambda values: jnp.broadcast_to(values, index.shape), result)

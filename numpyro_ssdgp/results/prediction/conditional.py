"""The signal at new times, given the data and one posterior draw of everything else."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.kalman.signal_posterior import SignalPosterior, signal_paths
from numpyro_ssdgp.filtering.space_time.conditioning import Sampled
from numpyro_ssdgp.filtering.space_time.places import Places
from numpyro_ssdgp.filtering.space_time.posterior import FieldPosterior, Wanted
from numpyro_ssdgp.inputs.arrays import Array, as_float, drop_column_axis
from numpyro_ssdgp.inputs.covariates import LOCATIONS
from numpyro_ssdgp.likelihoods.base import ObservationModel, map_likelihood
from numpyro_ssdgp.models.replay import Trace, statements_of
from numpyro_ssdgp.models.request import Request
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.growth import Grown
from numpyro_ssdgp.processes.kinds.field import fields_in, network_of, with_network
from numpyro_ssdgp.processes.local_clock import on_local_clock
from numpyro_ssdgp.processes.parameters import Known, Parameter
from numpyro_ssdgp.processes.paths import map_leaves, map_parameters, state_columns
from numpyro_ssdgp.processes.readout import (
    mean_of,
    own_mean,
    regressors_of,
    row_of,
    unweighted_values,
)
from numpyro_ssdgp.processes.realization import DrawnTree, Realization
from numpyro_ssdgp.processes.space.network import Network, NewPlaces
from numpyro_ssdgp.processes.split_signal import num_normals
from numpyro_ssdgp.processes.weights import Weights, tables_in, without_origins
from numpyro_ssdgp.results.prediction.extrapolation import Extrapolation, take
from numpyro_ssdgp.results.prediction.new_times import Inside, NewTimes
from numpyro_ssdgp.statements.roles import signal_site
from numpyro_ssdgp.statements.statement import Statement, observations_of

# The fields of `Conditional` that need a joint draw of the signal.
_DRAWN = {"sample", "terms", "coefficients", "states", "oscillations"}


class Conditional(NamedTuple):
    """Arrays whose last axis runs over the new times."""

    mean: Array
    std: Array
    sample: Array
    likelihood: ObservationModel | None
    parents: dict[str, Array]
    terms: dict[int, Array]  # each element's share of `sample`, by its position
    # Likewise the coefficients in that draw: (k, N), or (k,) if they are constant.
    coefficients: dict[int, Array]
    states: tuple[Array, ...] = ()  # the columns of an `SSDGP` in that draw
    # By position, each oscillating element's value less its mean, its quadrature and its frequency.
    oscillations: dict[int, tuple[Array, Array, Array]] = {}  # noqa: RUF012


class _PredictionInputs(NamedTuple):
    """What prediction needs of each series. Its arrays may have batch axes."""

    tree: DrawnTree
    y: Event
    inside: Inside
    sides: tuple[Extrapolation | None, Extrapolation | None]
    choice: Event
    evaluated: Event  # by site, the functions of time that are evaluated rather than held, (N,)
    request: Request
    normals: Event  # what places a penalised signal, which is then no longer integrated out


def conditional(
    trace: Trace,
    key: Any,
    name: str,
    new: NewTimes,
    request: Request,
    fields: tuple[str, ...],
    known: dict[str, Known] | None = None,
) -> dict[str, Any]:
    """The named `fields` of the `Conditional` of the statement `name`, each of shape (..., N).

    `known` has the `known_parameters` of the same statement at the new times, if it was run there.
    """
    statement, known = statements_of(trace)[name], known or {}
    y = None
    if statement.integrates_signal:
        y = statement.tree.grid.sort(observations_of(trace[name]))
    if statement.tree.grid.utc_offsets is None:
        new = new.on_elapsed_time()
    before, after = (
        None if grid is None else Extrapolation.of(statement, grid, edge, known)
        for grid, edge in [(new.before, 0), (new.after, -1)]
    )
    series = _PredictionInputs(
        statement.tree,
        Event(y),
        new.inside,
        (before, after),
        Event(new.choice),
        Event(_evaluate_functions(statement, new.times, request.derivative, known)),
        request,
        Event(trace.get(signal_site(name), {}).get("value"), 2),
    )
    keys = jax.random.split(key, batch_shape_of(series))
    result = map_batch(functools.partial(_predict_series, fields), series, keys)
    return {field: getattr(result, field) for field in fields}


def known_parameters(
    process: Process, likelihood: ObservationModel | None, size: int
) -> dict[str, Known]:
    """Each `Known` of a statement over `size` times by site: a function, or values (..., size)."""
    found = {}

    def note(site: str, value: Parameter, _: Any) -> Parameter:
        if isinstance(value, Grown):  # It counts time from the first of the fit's own times.
            return value
        if isinstance(value, Known) and value.function is None:
            values = drop_column_axis(value.values, size)
            found[site] = Known._unchecked(jnp.broadcast_to(values, (*values.shape[:-1], size)))
        elif isinstance(value, Known):
            found[site] = value
        return value

    map_leaves(note, process, "")
    map_likelihood(note, likelihood)
    return found


def _evaluate_functions(
    statement: Statement, times: Array, order: int, known: dict[str, Known]
) -> dict[str, Array]:
    """The likelihood's parameters and each mean's derivative, if known at the new times."""

    def derivative(function: Any, order: int, t: Array) -> Array:
        if not order:
            return jnp.atleast_1d(as_float(function(t)))
        lower = functools.partial(derivative, function, order - 1)
        return jax.jvp(lower, (as_float(t),), (jnp.ones(t.shape),))[1]

    own = statement.likelihood.parameters if statement.likelihood else {}
    candidates = {f".{key}": (value, 0) for key, value in own.items()} | {
        f"{site}.mean": (own_mean(element), order)
        for site, element in statement.process.named_elements("")
    }
    evaluated = {}
    for site, (value, own_order) in candidates.items():
        if (function := getattr(known.get(site, value), "function", None)) and isinstance(
            value, Known
        ):
            evaluated[site] = derivative(function, own_order, times)
        elif site in known:
            evaluated[site] = as_float(known[site].values)
    return evaluated


def _predict_series(fields: tuple[str, ...], series: _PredictionInputs, key: Any) -> Conditional:
    inside, (inside_key, *outside_keys) = series.inside, jax.random.split(key, 3)
    fitted, y = series.tree.realize(), series.y.value
    if series.normals.value is not None:
        paths = signal_paths(fitted, series.tree.grid.steps, y, series.normals.value)
        fitted, y = fitted._replace(paths=fitted.paths | paths), None
    is_forecast = not inside.position.size and series.sides[0] is None
    drawn = bool(_DRAWN & set(fields))
    posterior = _smooth(series, fitted, y, inside_key, drawn, is_forecast)
    parts = []

    def add_part(
        found: SignalPosterior, on_grid: Realization, index: Array, grid: Any
    ) -> Realization:
        wanted = _at_new_times(series, on_grid, index, grid.wanted)
        part = _read(found, grid.position, wanted, series, fields)
        if "states" in fields:
            parents = {site: path.natural_states[index] for site, path in on_grid.paths.items()}
            part = part._replace(states=_states(found, grid.position, wanted, parents, series))
        parts.append(part)
        return wanted

    at_inside = add_part(posterior, fitted, inside.source[inside.position], inside)
    for edge, side, key in zip((0, -1), series.sides, outside_keys, strict=True):
        if side is not None:
            parent_key, signal_key = jax.random.split(key)
            beyond = side.simulate_parents(fitted, edge, parent_key)
            noise_key = signal_key if drawn else None
            extended = side.extend(posterior, inside.edges[edge], beyond.signal, edge, noise_key)
            add_part(extended, beyond, side.grid.position, side.grid)
    joined = jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[series.choice.value], *parts)
    if "coefficients" not in fields:
        return joined
    return joined._replace(
        coefficients=_coefficients(posterior, inside.position, at_inside, series)
    )


def _smooth(
    series: _PredictionInputs,
    fitted: Realization,
    y: Array | None,
    key: Any,
    drawn: bool,
    only_last: bool,
) -> SignalPosterior:
    """The posterior on the merged grid, with each new time holding its predecessor's parameters."""
    inside, on_data = series.inside, (with_network(fitted.signal, None), fitted.noise_scale)
    signal, noise_scale = jax.tree.map(lambda values: take(values, inside.source), on_data)
    if inside.utc_offsets is not None:
        signal = on_local_clock(signal, as_float(inside.utc_offsets))
    steps, (key, other_key) = as_float(inside.steps), jax.random.split(key)
    if (network := network_of(fitted.signal)) is not None:
        data_rows = jnp.flatnonzero(inside.is_data, size=len(network.slot))
        given, wanted = _given(series.tree, fitted, y), _wanted(series, network)
        return FieldPosterior.on_grid(given, network, signal, steps, data_rows, wanted, key, drawn)
    shape = len(steps), num_normals(signal)
    normals = jax.random.normal(key, shape) if drawn else jnp.zeros(shape)
    if y is None:
        states = [fitted.paths[site].states[inside.source] for site, _ in signal.named_elements("")]
        return SignalPosterior.given_states(signal, steps, inside.is_data, states, normals)
    y = jnp.where(inside.is_data, as_float(y)[inside.source], jnp.nan)
    observed = Observed.of(signal, steps, noise_scale, y)
    return SignalPosterior.of(observed, normals, other_key, drawn, only_last)


def _given(tree: DrawnTree, fitted: Realization, y: Array | None) -> Observed | Sampled:
    """What is known of a signal that has fields."""
    if y is not None:
        return Observed.of(fitted.signal, tree.grid.steps, fitted.noise_scale, y)
    sites = [site for site, _ in fitted.signal.named_elements("")]
    paths, normals = [fitted.paths[x] for x in sites], [tree.innovations[x].value for x in sites]
    return Sampled(fitted.signal, as_float(tree.grid.steps), paths, normals)


def _wanted(series: _PredictionInputs, network: Network) -> Any:
    """The rows and the places that are asked for inside, before and after the data."""
    tree, request, size = series.tree, series.request, len(series.choice.value)
    points, known = jnp.zeros((size, network.anchors.shape[1])), request.places
    if request.tables is None:
        points = tree.grid.unsort(fields_in(tree.process)[0].locations.table.values, -2)
    for table in request.tables or ():
        points = table.values if table.source.form == LOCATIONS else points
    if known is None and network.station is not None:  # The rows are the data's, or need no place.
        own = tree.grid.unsort(network.station) if request.tables is None else jnp.zeros(size, int)
        known = NewPlaces(own, points[:0])

    def of_grid(grid: Any) -> Wanted:
        own = known and NewPlaces(jnp.asarray(known.index)[grid.wanted], known.further)
        places = Places(as_float(points)[grid.wanted], own)
        slots = grid.reading.slots.reshape(-1, grid.reading.width)
        return Wanted(grid.position, grid.reading.starts, slots, places)

    return of_grid(series.inside), *(side and of_grid(side.grid) for side in series.sides)


def _at_new_times(
    series: _PredictionInputs, on_grid: Realization, index: Array, wanted: Array
) -> Realization:
    """The parameters at the points `index` of a grid, which are the new times `wanted`."""
    tree, evaluated, request = series.tree, series.evaluated.value, series.request
    tables = {table.source: table.values for table in request.tables or ()}
    if request.tables is None:
        own = tables_in((tree.process, tree.likelihood))
        tables = {source: tree.grid.unsort(values, -2) for source, values in own.items()}
    tables = {source.as_compiled: values for source, values in tables.items()}

    def value_at(site: str, values: Array, _: Any = None) -> Array:
        if site in evaluated:
            return jnp.broadcast_to(evaluated[site], series.choice.value.shape)[wanted]
        return 0.0 if request.derivative and site.endswith(".mean") else take(values, index)

    def weights_at(weights: Parameter) -> Array:
        if not tables_in(weights := without_origins(weights)).keys() <= tables.keys():
            return jnp.nan  # No term that was asked for needs them.
        return weights.map_tables(lambda table: as_float(tables[table.source])[wanted]).evaluate()

    pairs = zip(
        map_parameters(value_at, on_grid.signal, "").elements, tree.process.elements, strict=True
    )
    elements = [old._map_weights(weights_at)._with_parameters(new.parameters) for new, old in pairs]

    def likelihood_at(site: str, values: Array, _: Any) -> Array:
        own = tree.likelihood.parameters[site[1:]]
        for source, given in tables.items():
            if source.form == "values" and source.name == site[1:]:
                return as_float(given)[wanted, 0]
        return weights_at(own) if isinstance(own, Weights) else value_at(site, values)

    return Realization(
        from_elements(elements),
        on_grid.likelihood and on_grid.likelihood.map(likelihood_at),
        {},
        {site: take(path, index) for site, path in on_grid.driven.items()},
    )


def _read(
    posterior: SignalPosterior,
    index: Array,
    at_index: Realization,
    series: _PredictionInputs,
    fields: tuple[str, ...],
) -> Conditional:
    """What is asked for, at the points `index` of `posterior`."""
    elements, order = at_index.signal.elements, series.request.derivative
    terms = series.request.terms or range(len(elements))

    def row_at(term: int) -> Array:
        # The dynamics are those that the grid holds, and the weights those of the new times.
        on_grid: Element = posterior.parts.elements[term]
        held = on_grid._with_parameters({k: take(x, index) for k, x in on_grid.parameters.items()})
        row = row_of(elements[term], held._row(order))
        scale = on_grid._state_scale() if order else jnp.ones(1)
        return row * (scale[index] if scale.ndim > 1 else scale)

    rows, offsets = {k: row_at(k) for k in terms}, {k: mean_of(elements[k]) for k in terms}
    if (chosen := series.request.shares) is not None:
        rows, offsets = (
            {k: x * chosen.value[k] for k, x in part.items()} for part in (rows, offsets)
        )
    (mean, std, sample), offset = posterior.read(rows, index), small.total(offsets.values())
    shares = {
        term: offsets[term] + posterior.read({term: rows[term]}, index)[2]
        for term in (terms if "terms" in fields else ())
    }
    given = at_index.likelihood, at_index.driven
    result = Conditional(offset + mean, std, offset + sample, *given, shares, {})
    if "oscillations" in fields:
        found = {k: _oscillation(elements[k], posterior.states(k, index)) for k in terms}
        result = result._replace(oscillations={k: x for k, x in found.items() if x})
    return jax.tree.map(lambda values: jnp.broadcast_to(values, index.shape), result)


def _oscillation(element: Element, states: Array) -> tuple[Array, Array, Array] | None:
    if (found := element._oscillation(states)) is None:
        return None
    weights = 1.0 if element._weights is None else element._weights
    return weights * states[:, 0], weights * found[0], found[1]


def _states(
    posterior: SignalPosterior,
    index: Array,
    at_index: Realization,
    parents: dict[str, Array],
    series: _PredictionInputs,
) -> tuple[Array, ...]:
    """The field `states`, given the `parents`' own (n, d) at the points `index` of `posterior`."""
    blocks = dict(parents)
    for term, (site, element) in enumerate(at_index.signal.named_elements("")):
        scale = posterior.parts.elements[term]._state_scale()
        states = posterior.states(term, index) * (scale[index] if scale.ndim > 1 else scale)
        blocks[site] = states.at[:, 0].add(own_mean(element))
    return tuple(x for site in state_columns(series.tree.process) for x in blocks[site].T)


def _coefficients(
    posterior: SignalPosterior, index: Array, at_index: Realization, series: _PredictionInputs
) -> dict[int, Array]:
    """The field `coefficients`, for new times that all lie inside the data's window."""
    found = {}
    for term, element in enumerate(at_index.signal.elements):
        if (inner := regressors_of(series.tree.process.elements[term])) is None:
            continue
        states = posterior.states(term, index)
        if element._weighs_states:
            values = (inner.unreflected(states) * inner.factor_vector()).T
            found[term] = values if jnp.ndim(element.parameters.get("scale", 0.0)) else values[:, 0]
        else:
            found[term] = (own_mean(element) + unweighted_values(element, states))[None]
    return found

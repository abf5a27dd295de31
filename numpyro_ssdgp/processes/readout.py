"""From an element's state to its share of the signal: weights × (mean + h · x).

The row h belongs to the dynamics. The mean and the weights, which are regressors or the scales of
bands, belong to the term. Unless stated otherwise, an element here is on a grid.
"""

import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.weights import Weights


def own_mean(element: Element) -> Array:
    """An element's `mean`, before any weights."""
    return element.parameters.get("mean", 0.0)


def mean_of(process: Process) -> Array:
    """The mean of a process, of shape () or (T,)."""
    return small.total(
        own_mean(e) if e._weights is None or e._weighs_states else own_mean(e) * e._weights
        for e in process.elements
    )


def row_of(element: Element, row: Array | None = None) -> Array:
    """A `row` of the dynamics, by default h, times the element's weights: (d,) or (T, d)."""
    row, weights = element._row() if row is None else row, element._weights
    if weights is None:
        return row
    return row * (weights if element._weighs_states else weights[..., None])


def joint_row(elements: list[Element], size: int) -> Array | None:
    """The elements' rows side by side at `size` times, or None if the filter need only add."""
    if not any(e._weights is not None or e._has_own_row for e in elements):
        return None
    return jnp.hstack([jnp.broadcast_to(row_of(e), (size, e.state_dim)) for e in elements])


def unweighted_values(element: Element, states: Array) -> Array:
    """h · x (T,), for working `states` (T, d)."""
    if element._has_own_row:
        return small.dot(states, element._row())
    return small.total(states[:, k] for k in element._block_starts)


def values_of(element: Element, states: Array) -> Array:
    """The element's share (T,) of the signal, for working `states` (T, d)."""
    if element._weights is None:
        return own_mean(element) + unweighted_values(element, states)
    return mean_of(element) + small.dot(states, row_of(element))


def unweighted_where(missing: Array, process: Process) -> Process:
    """`process` with zero weights where y is `missing`, since a regressor may be NaN there."""

    def zeroed(weights: Array) -> Array:
        return jnp.where(missing.reshape(-1, *[1] * (weights.ndim - 1)), 0.0, weights)

    return from_elements([element._map_weights(zeroed) for element in process.elements])


def regressors_of(element: Element) -> Weights | None:
    """Of an element that is not on a grid: the columns that it is the coefficient of, if any."""
    if element._weights is None:
        return None
    inner = element._weights.layers[-1]
    return inner if element._weighs_states or inner.table.source.form != "bands" else None

"""The posterior of a signal with fields, at any times and places, for one series.

The state holds each field at its anchors. Any other place is its kriging estimate from those, plus
a residual that the data say nothing about. What the rows that are asked for see of the state is
handed on as a plain `SignalPosterior`.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.kalman.signal_posterior import SignalPosterior
from numpyro_ssdgp.filtering.space_time.blocks import (
    Blocks,
    as_drawn,
    grouped,
    prior_draw,
    seen_through,
)
from numpyro_ssdgp.filtering.space_time.conditioning import Sampled, bridged, smoothed
from numpyro_ssdgp.filtering.space_time.filter import (
    State,
    predict,
)
from numpyro_ssdgp.filtering.space_time.places import Further, Places
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import Field, with_network
from numpyro_ssdgp.processes.paths import unit_of
from numpyro_ssdgp.processes.space.copies import (
    Timeline,
    gaps_of,
    groups_of,
)
from numpyro_ssdgp.processes.space.network import Network, in_slots
from numpyro_ssdgp.processes.split_signal import SplitSignal


class Wanted(NamedTuple):
    """The n rows that are asked for on one grid."""

    position: Array  # (n,), on that grid
    starts: Array  # the first row of each of the grid's times that is not a time of the data
    slots: Array  # (R, n′), blocks of those n
    places: Places


class _Edge(NamedTuple):
    """The posterior at the first or the last time of the data."""

    state: State
    scales: list[Array]  # by term (d,), what turns that working state into the SDE's
    further: list[Further | None]


class FieldPosterior(SignalPosterior):
    """Each row holds the state at its own place. Only the rows that are asked for may be read."""

    network: Any = None
    edges: Any = None  # two of `_Edge`
    sides: Any = None  # what is `Wanted` before and after the data
    key: Any = None
    is_drawn: bool = eqx.field(static=True, default=False)  # whether the last column is needed

    @classmethod
    def on_grid(
        cls,
        fitted: Observed | Sampled,
        network: Network,
        signal: Process,
        steps: Array,
        data_rows: Array,
        wanted: tuple[Wanted, Wanted | None, Wanted | None],
        key: Any,
        drawn: bool,
    ) -> "FieldPosterior":
        """The posterior of `signal`, which is on the grid of the data and of the first `wanted`.

        The data are at the rows `data_rows` (N,) of that grid.
        """
        keys, inside = jax.random.split(key, 3), wanted[0]
        firsts = jnp.concatenate([data_rows[network.first_rows], inside.starts])
        order = jnp.argsort(firsts, stable=True)
        firsts, is_data = firsts[order], order < len(network.slots)
        lasts = jnp.concatenate([data_rows[network.last_rows], inside.starts])[order]
        timeline = Timeline(jnp.where(jnp.diff(firsts, prepend=0) > 0, steps[firsts], 0.0), lasts)
        own = jnp.minimum(order, len(network.slots) - 1)
        if isinstance(fitted, Observed):
            parts, unit = _split_like(fitted.parts, signal), fitted.unit
            # Kriging is exact only if the length scale in space stays the same.
            given_draw = inside.places.has_further and any(map(_varies, signal.elements))
            slots = jnp.where(is_data[:, None], jnp.asarray(network.slots)[own], len(data_rows))
            only_last = not (len(inside.position) or given_draw) and wanted[1] is None
            rows = slots, parts, timeline, keys[0] if drawn or given_draw else None, only_last
            blocks, fixed = smoothed(fitted, network, *rows)
            if given_draw:
                blocks, fixed = blocks.as_drawn(), as_drawn(fixed)
        else:
            parts, unit = SplitSignal.whole(signal), small.total(map(unit_of, signal.elements))
            blocks, fixed = bridged(fitted, network, own, is_data, parts, timeline, unit, keys[0])
        bare = cls(
            parts, steps, unit, None, fixed, None, None, False, network, None, None, None, drawn
        )
        found, further = bare._read(blocks, timeline, firsts, inside, None, keys[1])
        scales = [timeline.scales(group) for group in grouped(parts)]
        edges = tuple(
            _Edge(blocks.state(k), *jax.tree.map(lambda x, k=k: x[k], (scales, further)))
            for k in (0, -1)
        )
        return dataclasses.replace(found, edges=edges, sides=wanted[1:], key=keys[2])

    def extended(
        self,
        index: Array,
        signal: Process,
        scales: list[Array],
        steps: Array,
        key: Any,
        backward: bool,
    ) -> "FieldPosterior":
        parts, side = self.parts.like(signal), int(not backward)
        wanted, edge = self.sides[side], self.edges[side]
        timeline = Timeline(steps[wanted.starts], wanted.starts, backward)
        keys = jax.random.split(jax.random.fold_in(self.key, side), 1 + len(edge.scales))
        gaps, terms = gaps_of(self.network), []
        for group, scale in zip(grouped(parts), edge.scales, strict=True):
            term = timeline.dynamics(group, self.network, self.unit)
            first = term.transition.at[0].set(jnp.diag(scale / timeline.scales(group)[0]))
            terms.append(
                dataclasses.replace(term, transition=first, covariance=term.covariance.at[0].set(0))
            )
        spaces = tuple(term.space(gaps) for term in terms)
        means, matrix = sharding.scan(
            lambda state, now: (predict(now, state, spaces),) * 2, edge.state, tuple(terms)
        )[1]
        noises = (prior_draw(term, gaps, own) for term, own in zip(terms, keys[1:], strict=True))
        columns = tuple(x.at[..., -1].add(noise) for x, noise in zip(means, noises, strict=True))
        blocks = Blocks(tuple(terms), columns, matrix, None)
        if wanted.places.has_further and any(term.varies for term in terms):
            blocks = blocks.as_drawn()
        fixed = self._fixed_at(index, scales)
        bare = dataclasses.replace(self, parts=parts, steps=steps, fixed=fixed, backward=backward)
        return bare._read(blocks, timeline, wanted.starts, wanted, edge, keys[0])[0]

    def _read(
        self,
        blocks: Blocks,
        timeline: Timeline,
        firsts: Array,
        wanted: Wanted,
        edge: _Edge | None,
        key: Any,
    ) -> tuple["FieldPosterior", list[Further | None]]:
        """With `moving` and `covariances` filled in. `firsts` (B,) are the blocks' first rows."""
        groups, size = grouped(self.parts), len(self.steps)
        at_row = jnp.searchsorted(firsts, wanted.position, "right") - 1
        at_slots = in_slots(at_row, wanted.slots)[:, 0]
        local = [
            wanted.places.local(
                term,
                group[0],
                self.network,
                (at_slots, wanted.slots),
                columns[..., -1],
                edge and (edge.state.vectors[k][:, -1], edge.further[k]),
                jax.random.fold_in(key, k) if self.is_drawn else None,
            )
            for k, (term, group, columns) in enumerate(
                zip(blocks.terms, groups, blocks.columns, strict=True)
            )
        ]
        dims = np.cumsum([0, *(term.shape[0] for term in blocks.terms)])
        count = blocks.columns[0].shape[-1]
        columns = jnp.zeros((len(at_row), dims[-1], count), self.steps.dtype)
        covariances = jnp.zeros((len(at_row), dims[-1], dims[-1]), self.steps.dtype)
        if len(at_row):
            inputs = at_slots, [own.basis for own in local]
            found = jax.lax.map(lambda one: seen_through(blocks, *one), inputs)
            slot = jnp.argsort(wanted.slots.ravel(), stable=True)[: len(at_row)]
            columns, covariances = (x.reshape(-1, *x.shape[2:])[slot] for x in found)
            for own, start, end in zip(local, dims, dims[1:], strict=False):
                mean, covariance, draw = (x.reshape(-1, *x.shape[2:])[slot] for x in own.residual)
                columns = columns.at[:, start:end, 0].add(mean).at[:, start:end, -1].add(draw)
                covariances = covariances.at[:, start:end, start:end].add(covariance)
        # From the working state of the blocks, in the terms' order, to that of the rows.
        moving = [element for group in groups for element in group]
        on_rows = Timeline(self.steps, jnp.arange(size)).scales(moving)[wanted.position]
        ratio = timeline.scales(moving)[at_row] / on_rows
        spans = [self.parts.spans[k] for group in groups_of(self.parts.moving) for k in group]
        order = np.argsort(np.concatenate([np.arange(x.start, x.stop) for x in spans]))
        columns = (columns * ratio[..., None])[:, order]
        covariances = (covariances * small.outer(ratio, ratio))[:, order][:, :, order]
        columns, covariances = (
            jnp.zeros((size, *x.shape[1:]), x.dtype).at[wanted.position].set(x)
            for x in (columns, covariances)
        )
        found = dataclasses.replace(self, moving=columns, covariances=covariances)
        return found, [own.further for own in local]


def _split_like(parts: SplitSignal, signal: Process) -> SplitSignal:
    """`parts` on the grid of `signal`, with the spreads of their first states as they are."""

    def alike(part: Any, element: Any) -> Any:
        if part is None:
            return None
        varying = {k: element.parameters[k] for k, x in part.parameters.items() if jnp.ndim(x)}
        return with_network(part._with_parameters(varying)._map_weights(lambda _: None), None)

    return SplitSignal(*(tuple(map(alike, own, signal.elements)) for own in parts))


def _varies(element: Any) -> bool:
    return isinstance(element, Field) and bool(jnp.ndim(element.length_scale))

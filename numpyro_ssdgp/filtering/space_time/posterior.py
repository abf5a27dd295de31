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
from numpyro_ssdgp.filtering.kalman import smoother
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.kalman.signal_posterior import SignalPosterior
from numpyro_ssdgp.filtering.space_time.filter import (
    Backward,
    State,
    Symmetric,
    Terms,
    backward_pass,
    block,
    forward_pass,
    predict,
)
from numpyro_ssdgp.filtering.space_time.likelihood import block_model, mixing_of
from numpyro_ssdgp.filtering.space_time.places import Further, Places
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import Field, with_network
from numpyro_ssdgp.processes.paths import ElementPath, unit_of
from numpyro_ssdgp.processes.space.copies import (
    Copies,
    Timeline,
    gaps_of,
    groups_of,
    matmul,
    normals_of,
)
from numpyro_ssdgp.processes.space.network import Network, in_slots
from numpyro_ssdgp.processes.split_signal import SplitSignal
from numpyro_ssdgp.sde.linear import DenseTransitions


class Wanted(NamedTuple):
    """The n rows that are asked for on one grid."""

    position: Array  # (n,), on that grid
    starts: Array  # the first row of each of the grid's times that is not a time of the data
    slots: Array  # (R, n′), blocks of those n
    places: Places


class Sampled(NamedTuple):
    """A signal that is not integrated out, on the grid of the data."""

    signal: Process
    steps: Array
    paths: list[ElementPath]  # of each element
    innovations: list[Array]


class _Blocks(NamedTuple):
    """The posterior at every block of a timeline, in the working state, as multiples of a unit."""

    terms: Terms
    columns: tuple[Array, ...]  # by term, (B, d K, q)
    # The covariance is P − P Λ P. Either matrix may be None, which stands for zero.
    filtered: Symmetric | None
    information: Symmetric | None

    def matrices(self, index: Array) -> list[Array | None]:
        """P and Λ at one block, each as a whole."""
        terms = range(len(self.terms))
        found = jax.tree.map(lambda x: x[index], (self.filtered, self.information))
        return [x and jnp.block([[block(x, i, j) for j in terms] for i in terms]) for x in found]

    def state(self, index: int) -> State:
        """The columns and their covariance at one block."""
        state = State.zero(self.terms, 1)._replace(vectors=tuple(x[index] for x in self.columns))
        covariance, information = self.matrices(index)
        if covariance is None:
            return state
        if information is not None:
            covariance -= matmul(matmul(covariance, information), covariance)
        spans = _spans(self.terms)
        return state._replace(
            matrix={(i, j): covariance[spans[i], spans[j]] for i, j in state.matrix}
        )

    def as_drawn(self) -> "_Blocks":
        """The posterior given its own draw."""
        return _Blocks(self.terms, tuple(map(_as_drawn, self.columns)), None, None)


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
            blocks, fixed = _smoothed(fitted, network, *rows)
            if given_draw:
                blocks, fixed = blocks.as_drawn(), _as_drawn(fixed)
        else:
            parts, unit = SplitSignal.whole(signal), small.total(map(unit_of, signal.elements))
            blocks, fixed = _bridged(fitted, network, own, is_data, parts, timeline, unit, keys[0])
        bare = cls(
            parts, steps, unit, None, fixed, None, None, False, network, None, None, None, drawn
        )
        found, further = bare._read(blocks, timeline, firsts, inside, None, keys[1])
        scales = [timeline.scales(group) for group in _grouped(parts)]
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
        for group, scale in zip(_grouped(parts), edge.scales, strict=True):
            term = timeline.dynamics(group, self.network, self.unit)
            first = term.transition.at[0].set(jnp.diag(scale / timeline.scales(group)[0]))
            terms.append(
                dataclasses.replace(term, transition=first, covariance=term.covariance.at[0].set(0))
            )
        spaces = tuple(term.space(gaps) for term in terms)
        means, matrix = sharding.scan(
            lambda state, now: (predict(now, state, spaces),) * 2, edge.state, tuple(terms)
        )[1]
        noises = (_prior_draw(term, gaps, own) for term, own in zip(terms, keys[1:], strict=True))
        columns = tuple(x.at[..., -1].add(noise) for x, noise in zip(means, noises, strict=True))
        blocks = _Blocks(tuple(terms), columns, matrix, None)
        if wanted.places.has_further and any(term.varies for term in terms):
            blocks = blocks.as_drawn()
        fixed = self._fixed_at(index, scales)
        bare = dataclasses.replace(self, parts=parts, steps=steps, fixed=fixed, backward=backward)
        return bare._read(blocks, timeline, wanted.starts, wanted, edge, keys[0])[0]

    def _read(
        self,
        blocks: _Blocks,
        timeline: Timeline,
        firsts: Array,
        wanted: Wanted,
        edge: _Edge | None,
        key: Any,
    ) -> tuple["FieldPosterior", list[Further | None]]:
        """With `moving` and `covariances` filled in. `firsts` (B,) are the blocks' first rows."""
        groups, size = _grouped(self.parts), len(self.steps)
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
            found = jax.lax.map(lambda one: _seen_through(blocks, *one), inputs)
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


def _smoothed(
    observed: Observed,
    network: Network,
    slots: Array,
    parts: SplitSignal,
    timeline: Timeline,
    key: Any,
    only_last: bool,
) -> tuple[_Blocks, Array]:
    """The posterior given data in these `slots`, and that of the fixed parts.

    With a `key`, the last column is Durbin and Koopman's draw. With `only_last`, only the last
    block may be read, and the filter alone gives it.
    """
    model = block_model(observed, network, Timeline.of(network, observed.steps), network.slots)
    # The blocks of the data keep what their slots read, and take the dynamics of the longer line.
    is_data = (slots < len(observed.y)).any(1)
    own = jnp.cumsum(is_data) - 1

    def spaced(values: Array, empty: float = 0.0) -> Array:
        return jnp.where(is_data.reshape(-1, *[1] * (values.ndim - 1)), values[own], empty)

    terms = tuple(
        dataclasses.replace(
            timeline.dynamics(group, network, observed.unit),
            row=spaced(term.row),
            basis=None if term.basis is None else term.basis[own],
        )
        for group, term in zip(_grouped(parts), model.terms, strict=True)
    )
    columns, variance = spaced(model.columns), spaced(model.noise_variance, 1.0)
    count = columns.shape[-1] - 1
    priors: list[Any] = [0.0] * len(terms)
    simulated, normals = 0 * variance, jnp.zeros(count)
    if key is not None:
        keys = jax.random.split(key, 2 + len(terms))
        priors = [_prior_draw(x, gaps_of(network), k) for x, k in zip(terms, keys[2:], strict=True)]
        simulated = jnp.sqrt(variance) * jax.random.normal(keys[0], variance.shape)
        for term, prior in zip(terms, priors, strict=True):
            simulated += jax.vmap(Copies.read)(term, prior[..., None])[..., 0]
        normals = jax.random.normal(keys[1], (count,))
    columns = jnp.concatenate([columns, simulated[..., None]], -1)
    model = model._replace(terms=terms, columns=columns, noise_variance=variance)
    forward = forward_pass(model)
    mixing = mixing_of(forward.update.whitened[..., :-1])[1]
    mixing = jnp.column_stack([mixing, small.matvec(mixing, jnp.append(1.0, normals))])
    fixed = -mixing[:-1] * (parts.first_scales(observed.unit)[:, None] if count else 1.0)
    mixing = jnp.vstack([mixing, -jnp.eye(count + 2, dtype=mixing.dtype)[-1]])

    def keep(found: Backward) -> tuple[Any, Symmetric]:
        return found.smoothed, found.later.matrix

    if only_last:
        means, information = tuple(matmul(x, mixing) for x in forward.filtered.vectors), None
    else:
        means, information = backward_pass(model, forward, mixing, keep)
    means = tuple(x.at[..., -1].add(prior) for x, prior in zip(means, priors, strict=True))
    return _Blocks(terms, means, forward.filtered.matrix, information), fixed


def _bridged(
    sampled: Sampled,
    network: Network,
    own: Array,
    is_data: Array,
    parts: SplitSignal,
    timeline: Timeline,
    unit: Array,
    key: Any,
) -> tuple[_Blocks, Array]:
    """A draw of a sampled signal between its blocks. Block k of `timeline` is their `own`[k]."""
    signal, steps, paths, innovations = sampled
    gaps, at_data, terms, columns = gaps_of(network), Timeline.of(network, steps), [], []
    for number, positions in enumerate(groups_of(parts.moving)):
        group = [signal.elements[k] for k in positions]
        term = at_data.dynamics(group, network, unit).factorable()
        if term.nu is None:
            natural = jnp.hstack(
                [paths[k].states * signal.elements[k]._state_scale() for k in positions]
            )
            states = (natural[network.first_rows] / at_data.scales(group) / unit)[..., None]
        else:
            states = term.simulate(term.roots(gaps), normals_of(term, innovations[positions[0]]))
        longer: Any = [parts.moving[k] for k in positions]
        term = timeline.dynamics(longer, network, unit).factorable()
        ratio = at_data.scales(group)[own] / timeline.scales(longer)
        states = states[own] * ratio[..., None]
        if len(own) > len(network.slots):
            normals = jax.random.normal(jax.random.fold_in(key, number), states.shape)
            # The noise of the steps that leave a block has the correlation of the next.
            roots = term.roots(gaps)
            normals = matmul(normals, jnp.roll(roots, -1, 0).mT)
            steps_of = DenseTransitions(term.transition, term.covariance)

            def bridge(known: Array, normals: Array, steps_of: Any = steps_of) -> Array:
                mean, covariance = smoother.moments_given_states(steps_of, is_data, known)
                found = smoother.smoothed_columns(steps_of, mean[..., None], covariance, normals)
                return found.mean[..., 0]

            states = jax.vmap(bridge, 2, 2)(states, normals)
        terms.append(term)
        columns.append(jnp.stack([states.reshape(len(own), -1)] * 2, -1))
    firsts = [x.states[0] for x, part in zip(paths, parts.fixed, strict=True) if part is not None]
    fixed = jnp.stack([jnp.concatenate([jnp.zeros(0), *firsts]) / unit] * 2, -1)
    return _Blocks(tuple(terms), tuple(columns), None, None), fixed


def _seen_through(blocks: _Blocks, index: Array, bases: list[Array]) -> tuple[Array, Array]:
    """The columns (n, d, q) and covariances (n, d, d) of the terms' `bases` (n, K) at a block."""

    def through(values: Array, term: Copies, basis: Array) -> Array:
        values = values.reshape(*term.shape, -1)
        return values if term.nu is None else matmul(basis, values)

    def by_slot(parts: list[Array]) -> Array:
        shapes = ((len(x), len(bases[0]), *x.shape[2:]) for x in parts)
        return jnp.concatenate(list(map(jnp.broadcast_to, parts, shapes))).swapaxes(0, 1)

    terms, spans = blocks.terms, _spans(blocks.terms)
    columns = by_slot(list(map(through, (x[index] for x in blocks.columns), terms, bases)))
    covariance, information = blocks.matrices(index)
    if covariance is None:
        return columns, jnp.zeros((*columns.shape[:2], columns.shape[1]), columns.dtype)
    crosses = list(map(through, (covariance[span] for span in spans), terms, bases))
    cross = by_slot(crosses)
    found = [
        (cross[..., span].reshape(*cross.shape[:2], *term.shape) * basis[:, None, None]).sum(-1)
        for span, term, basis in zip(spans, terms, bases, strict=True)
    ]
    if information is None:
        return columns, jnp.concatenate(found, -1)
    pulled = by_slot([matmul(x, information) for x in crosses])
    return columns, jnp.concatenate(found, -1) - (pulled[:, :, None] * cross[:, None]).sum(-1)


def _prior_draw(term: Copies, gaps: Array, key: Any) -> Array:
    """States (B, d K) that start from zero."""
    normals = jax.random.normal(key, (len(term.transition), *term.shape))
    return term.simulate(term.factorable().roots(gaps), normals).reshape(len(normals), -1)


def _split_like(parts: SplitSignal, signal: Process) -> SplitSignal:
    """`parts` on the grid of `signal`, with the spreads of their first states as they are."""

    def alike(part: Any, element: Any) -> Any:
        if part is None:
            return None
        varying = {k: element.parameters[k] for k, x in part.parameters.items() if jnp.ndim(x)}
        return with_network(part._with_parameters(varying)._map_weights(lambda _: None), None)

    return SplitSignal(*(tuple(map(alike, own, signal.elements)) for own in parts))


def _grouped(parts: SplitSignal) -> list[list[Any]]:
    return [[parts.moving[k] for k in group] for group in groups_of(parts.moving)]


def _spans(terms: Terms) -> list[slice]:
    ends = np.cumsum([np.prod(term.shape) for term in terms]).tolist()
    return list(map(slice, [0, *ends], ends))


def _varies(element: Any) -> bool:
    return isinstance(element, Field) and bool(jnp.ndim(element.length_scale))


def _as_drawn(columns: Array) -> Array:
    return jnp.stack([columns[..., -1]] * 2, -1)

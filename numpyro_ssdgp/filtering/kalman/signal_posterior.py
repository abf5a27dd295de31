"""The posterior of a signal that was integrated out, given its parents, for one series."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.loop import scan_states
from numpyro_ssdgp._numerics.recursion import moment_recursion, shift
from numpyro_ssdgp.filtering.kalman import coefficients, smoother
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman.columns import filter_columns, smooth_columns
from numpyro_ssdgp.filtering.kalman.filter import Forward, LinearModel
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.kalman.packed import PackedTransitions, is_worth_packing
from numpyro_ssdgp.filtering.kalman.step import read
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.paths import ElementPath, unit_of
from numpyro_ssdgp.processes.realization import Realization
from numpyro_ssdgp.processes.split_signal import SplitSignal


class SignalPosterior(eqx.Module):
    """The working states of a signal's `SplitSignal` over a grid, in multiples of `unit`.

    States come as q columns. The first is the mean, and the last a joint draw. Those between are
    a factor of the covariance that the uncertainty of the fixed parts adds to `covariances`.
    """

    parts: SplitSignal
    steps: Array
    unit: Array
    moving: Array  # (T, d, q)
    fixed: Array  # (p, q), at the grid's first time
    covariances: Array  # (T, d, d)
    # For a large state: the covariances are the filter's P, in the packed order of these steps,
    # and the smoother's are P − P Λ P with this Λ.
    packed: tuple[PackedTransitions, Array] | None = None
    backward: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        observed: Observed,
        normals: Array,
        key: Any = None,
        drawn: bool = True,
        only_last: bool = False,
    ) -> "SignalPosterior":
        """The posterior given data, with the draw that `normals` (T, `num_normals`) stand for.

        With a `key` for further normals, a large state is smoothed in O(d²) a step. Unless `drawn`,
        the last column means nothing. With `only_last`, only the last time may be read, and the
        filter alone gives it.
        """
        parts, design = observed.parts, observed.design()
        sizes = parts.block_sizes
        pack = key is not None and sum(sizes) > small.UNROLL_LIMIT and is_worth_packing(sizes)
        model, own_normals = observed.model(pack), normals[:, : sum(sizes)]
        only_last &= not (pack and drawn)  # A large state's draw comes from its smoother.
        has_columns = design is not None or (pack and not only_last)
        forward = kalman_filter.forward_pass(
            coefficients.without_data(model) if has_columns else model
        )
        fixed, columns, last = jnp.zeros((0, 2)), _twice(model.y), _twice(forward.last.mean)
        if design is not None:
            draw = jnp.append(1.0, normals[0, -design.shape[1] :])
            fixed, columns, last = (
                jnp.column_stack([x, small.matvec(x, draw)])
                for x in coefficients.solve(model, design, forward)[1:]
            )
            fixed *= parts.first_scales(observed.unit)[:, None]
        if only_last:
            covariance = forward.last.covariance
            if pack:
                places = model.transitions.places
                last, covariance = last[places], covariance[places][:, places]
            if drawn:
                last = last.at[:, -1].add(small.matvec(small.cholesky(covariance), own_normals[-1]))
            moving, covariances = (
                jnp.broadcast_to(x, (len(model.y), *x.shape)) for x in (last, covariance)
            )
            return cls(parts, observed.steps, observed.unit, moving, fixed, covariances)
        if pack:
            moving, covariances, packed = _smooth_packed(model, forward, columns, own_normals, key)
            return cls(parts, observed.steps, observed.unit, moving, fixed, covariances, packed)
        mean, covariances = kalman_filter.filtered_moments(model, forward)
        means = filter_columns(model, forward, columns)[0] if has_columns else _twice(mean)
        moving, covariances = smoother.smoothed_columns(
            model.transitions, means, covariances, own_normals if drawn else None
        )
        return cls(parts, observed.steps, observed.unit, moving, fixed, covariances)

    @classmethod
    def given_states(
        cls, signal: Process, steps: Array, known: Array, states: list[Array], normals: Array
    ) -> "SignalPosterior":
        """The posterior when each element has its `states` (T, d) at the `known` (T,) times.

        The first time is known.
        """
        parts, unit = SplitSignal.whole(signal), small.total(map(unit_of, signal.elements))
        transitions = parts.transitions(steps, unit)
        filtered = smoother.moments_given_states(transitions, known, parts.join(states) / unit)
        firsts = [x[0] for x, part in zip(states, parts.fixed, strict=True) if part is not None]
        fixed = _twice(jnp.concatenate([jnp.zeros(0), *firsts]) / unit)
        moving, covariances = smoother.smoothed_columns(
            transitions,
            _twice(filtered.mean),
            filtered.covariance,
            normals[:, : transitions.state_dim],
        )
        return cls(parts, steps, unit, moving, fixed, covariances)

    def extended(
        self,
        index: Array,
        signal: Process,
        scales: list[Array],
        steps: Array,
        key: Any,
        backward: bool,
    ) -> "SignalPosterior":
        """The posterior of `signal` on a grid that leads away from the point `index`.

        `scales` turn each element's state there into its first. With `backward`, the steps lead
        into the past. Without a `key`, the last column means nothing.
        """
        parts = self.parts.like(signal)
        transitions, scale = parts.transitions(steps, self.unit, backward), parts.join(scales)
        transition, covariance = transitions.matrices()
        offsets = jnp.zeros((len(steps), *self.moving.shape[1:]))
        if key is not None:
            normals = jax.random.normal(key, offsets.shape[:-1])
            offsets = offsets.at[..., -1].set(small.matvec(transitions.factor(), normals))
        offsets = offsets.at[0].set(scale[:, None] * self.moving[index])
        first = small.outer(scale, scale) * self._covariance(index)
        moving, covariances = moment_recursion(transition, offsets, covariance.at[0].set(first))
        fixed = self._fixed_at(index, scales)
        return SignalPosterior(parts, steps, self.unit, moving, fixed, covariances, None, backward)

    def states(self, term: int, index: Array) -> Array:
        """An element's working states (n, d) in the joint draw, at the points `index` (n,)."""
        parts = []
        if (span := self.parts.spans.get(term)) is not None:
            lacking = self.parts.elements[term].state_dim - (span.stop - span.start)
            parts.append(jnp.pad(self.moving[index, span, -1], [(0, 0), (0, lacking)]))
        if (start := self._starts().get(term)) is not None:
            parts.append(self._flow(term, index).advance(start[:, -1:])[..., 0])
        return self.unit * small.total(parts)

    def read(self, rows: dict[int, Array], index: Array) -> tuple[Array, Array, Array]:
        """The mean, standard deviation and draw (n,) of a sum of elements at the points `index`.

        `rows` has, by the position of each of those elements, the weights (n, d) of its state.
        """
        sizes = [element.state_dim for element in self.parts.elements]
        rows = {
            term: jnp.broadcast_to(row, (len(index), sizes[term])) for term, row in rows.items()
        }
        columns, starts = jnp.zeros((len(index), self.moving.shape[-1])), self._starts()
        for term, row in rows.items():
            if (span := self.parts.spans.get(term)) is not None:
                columns += small.matvec(
                    self.moving[index, span].mT, row[:, : span.stop - span.start]
                )
            if term in starts:
                basis = self._flow(term, index).advance(row[..., None], True)[..., 0]
                columns += small.matmul(basis, starts[term])
        zeros = [jnp.zeros((len(index), size)) for size in sizes]
        row = self.parts.join([rows.get(term, zero) for term, zero in enumerate(zeros)])
        variance = self._variance(row, index) + (columns[:, 1:-1] ** 2).sum(1)
        std = jnp.sqrt(jnp.maximum(variance, 0.0))
        return self.unit * columns[:, 0], self.unit * std, self.unit * columns[:, -1]

    def _fixed_at(self, index: Array, scales: list[Array]) -> Array:
        """`fixed` for a grid that starts from the point `index`. See `extended`."""
        starts = [
            scales[k][:, None] * self._flow(k, index).advance(start)
            for k, start in self._starts().items()
        ]
        return jnp.concatenate([self.fixed[:0], *starts])

    def _starts(self) -> dict[int, Array]:
        return {term: self.fixed[span] for term, span in self.parts.fixed_spans.items()}

    def _flow(self, term: int, index: Array) -> Any:
        part: Any = self.parts.fixed[term]
        return jax.tree.map(lambda leaf: leaf[index], part._flow(self.steps, self.backward))

    def _variance(self, row: Array, index: Array) -> Array:
        if self.packed is None:
            return small.dot(small.matvec(self.covariances[index], row), row)
        steps, information = self.packed
        cross = small.matvec(self.covariances[index], row := steps.pack(row))
        return small.dot(cross, row - small.matvec(information[index], cross))

    def _covariance(self, index: Array) -> Array:
        covariance = self.covariances[index]
        if self.packed is None:
            return covariance
        steps, information = self.packed
        covariance -= small.congruence(covariance, information[index])
        return covariance[steps.places][:, steps.places]


def _twice(values: Array) -> Array:
    """A column for the mean and one for the draw."""
    return jnp.stack([values, values], -1)


def _smooth_packed(
    model: LinearModel, forward: Forward, columns: Array, normals: Array, key: Any
) -> tuple[Array, Array, tuple[PackedTransitions, Array]]:
    """The fields `moving`, `covariances` and `packed` of a `SignalPosterior`.

    The draw is Durbin and Koopman's: one from the prior, plus the smoothed mean of what it misses.
    """
    steps = model.transitions
    factor = jnp.moveaxis(small.cholesky(jnp.moveaxis(steps.covariance, -1, 1)), 1, -1)
    noise = steps.pull_back(factor, factor).advance(steps.pack(normals)[..., None])
    prior = scan_states(
        lambda x, now: now[0].advance(x) + now[1], jnp.zeros_like(noise[0]), (steps, noise), 1
    )[..., 0]
    errors = jnp.sqrt(model.noise_variance) * jax.random.normal(key, model.y.shape)
    columns = columns.at[:, -1].add(-read(prior, model.readout) - errors)
    means = smooth_columns(model, forward, columns).means.at[..., -1].add(prior)
    _, information = kalman_filter.backward_pass(
        model, forward, None, lambda _, __, later: later.information
    )
    filtered = shift(forward.previous.covariance, reverse=True).at[-1].set(forward.last.covariance)
    return means[:, steps.places], filtered, (steps, information)


def signal_paths(
    realization: Realization, steps: Array, y: Array, normals: Array
) -> dict[str, ElementPath]:
    """The signal's elements by site, given the parents and the sorted observations `y` (T,).

    Zero `normals` (T, `num_normals`) give the posterior mean, and standard normal ones a
    posterior draw.
    """
    signal, index = realization.signal, jnp.arange(len(steps))
    posterior = SignalPosterior.of(Observed.of(signal, steps, realization.noise_scale, y), normals)
    return {
        site: ElementPath(element, posterior.states(term, index))
        for term, (site, element) in enumerate(signal.named_elements(""))
    }

"""The posterior at every block of a timeline, given the data or given a sampled signal."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.filtering.kalman import smoother
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.space_time.blocks import (
    Blocks,
    grouped,
    prior_draw,
)
from numpyro_ssdgp.filtering.space_time.filter import (
    Backward,
    Symmetric,
    backward_pass,
    forward_pass,
)
from numpyro_ssdgp.filtering.space_time.likelihood import block_model, mixing_of
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.paths import ElementPath
from numpyro_ssdgp.processes.space.copies import (
    Copies,
    Timeline,
    gaps_of,
    groups_of,
    matmul,
    normals_of,
)
from numpyro_ssdgp.processes.space.network import Network
from numpyro_ssdgp.processes.split_signal import SplitSignal
from numpyro_ssdgp.sde.linear import DenseTransitions


class Sampled(NamedTuple):
    """A signal that is not integrated out, on the grid of the data."""

    signal: Process
    steps: Array
    paths: list[ElementPath]  # of each element
    innovations: list[Array]


def smoothed(
    observed: Observed,
    network: Network,
    slots: Array,
    parts: SplitSignal,
    timeline: Timeline,
    key: Any,
    only_last: bool,
) -> tuple[Blocks, Array]:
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
        for group, term in zip(grouped(parts), model.terms, strict=True)
    )
    columns, variance = spaced(model.columns), spaced(model.noise_variance, 1.0)
    count = columns.shape[-1] - 1
    priors: list[Any] = [0.0] * len(terms)
    simulated, normals = 0 * variance, jnp.zeros(count)
    if key is not None:
        keys = jax.random.split(key, 2 + len(terms))
        priors = [prior_draw(x, gaps_of(network), k) for x, k in zip(terms, keys[2:], strict=True)]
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
    return Blocks(terms, means, forward.filtered.matrix, information), fixed


def bridged(
    sampled: Sampled,
    network: Network,
    own: Array,
    is_data: Array,
    parts: SplitSignal,
    timeline: Timeline,
    unit: Array,
    key: Any,
) -> tuple[Blocks, Array]:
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
    return Blocks(tuple(terms), tuple(columns), None, None), fixed

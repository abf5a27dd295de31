"""The state of a signal with fields, block by block.

Each field is K correlated copies of a small state, one for each anchor. All other terms that move
are put side by side, and count as one further term with a single copy. A term's mean is an array
(d, K, q) for q series, and no Kronecker product is ever formed.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp._numerics.recursion import moment_recursion
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.dynamics import first_of, hold
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.readout import row_of
from numpyro_ssdgp.processes.space.correlation import Kriging, among, distances, least_nugget
from numpyro_ssdgp.processes.space.network import Network, in_slots
from numpyro_ssdgp.sde.linear import BlockTransitions

matmul = functools.partial(jnp.matmul, precision="highest")
_UNROLLED = 4


class Copies(eqx.Module):
    """One term. Every array has the blocks as its leading axis; the methods take one block.

    Attributes:
        transition: F of one copy, (B, d, d).
        covariance: Its Q. The copies' noises have the correlation of the anchors.
        length_scale: That of the noise (B,), in space.
        nugget: Likewise.
        row: What each slot reads of its place's state, (B, n, d).
        basis: Each slot's place as a combination (B, n, K) of the anchors. It is None if slot j is
            at anchor j, or if there is only one copy.
        nu: The smoothness in space, or None for the terms that all places share.
        count: K.
        varies: Whether `length_scale` does.
    """

    transition: Array
    covariance: Array
    length_scale: Array
    nugget: Array
    row: Array
    basis: Array | None
    nu: float | None = eqx.field(static=True)
    count: int = eqx.field(static=True)
    varies: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        """(d, K)."""
        return self.transition.shape[-1], self.count

    def correlation(self, gaps: Array) -> Array:
        """That (K, K) of the copies' noises, for anchors that lie `gaps` apart."""
        if self.nu is None:
            return jnp.ones((1, 1), self.transition.dtype)
        return among(self.nu, gaps, self.length_scale, self.nugget)

    def advance(self, states: Array, axis: int = 0, transposed: bool = False) -> Array:
        """F, or its transpose, applied along the `axis` of `states` that has size d K."""
        matrix, size = self.transition.T if transposed else self.transition, self.shape[0]
        if size == 1:  # XLA does not vectorise a loop over an array with axes of length one.
            return matrix[0, 0] * states
        split = states.reshape(*states.shape[:axis], size, -1)
        if size > _UNROLLED:
            return matmul(matrix, split).reshape(states.shape)
        parts = (matrix[:, k, None] * split[..., k : k + 1, :] for k in range(size))
        return small.total(parts).reshape(states.shape)

    def read(self, states: Array) -> Array:
        """H times `states` (d K, q), of shape (n, q)."""
        if self.nu is None:
            return matmul(self.row, states)
        states = states.reshape(*self.shape, -1)
        states = states if self.basis is None else matmul(self.basis, states)
        return small.total(self.row[:, k, None] * states[k] for k in range(len(states)))

    def spread(self, values: Array) -> Array:
        """The transpose of `read`: from `values` (n, q) to (d K, q)."""
        if self.nu is None:
            return matmul(self.row.T, values)
        states = self.row.T[:, :, None] * values
        states = states if self.basis is None else matmul(self.basis.T, states)
        return states.reshape(-1, values.shape[-1])

    # The methods below take all blocks.

    def space(self, gaps: Array) -> Array:
        """The `correlation` of all blocks, or the `gaps` themselves if that `varies`."""
        return gaps if self.varies else jax.tree.map(lambda x: x[0], self).correlation(gaps)

    def weighted(self, weights: Array) -> "Copies":
        """With each slot's row multiplied by its entry of `weights` (B, n)."""
        return dataclasses.replace(self, row=self.row * weights[..., None])

    def prior_covariances(self) -> Array:
        """Those (B, d, d) of one copy."""
        zeros = jnp.zeros_like(self.covariance[..., 0])
        return moment_recursion(self.transition, zeros, self.covariance)[1]

    def factorable(self) -> "Copies":
        """With a nugget that outweighs rounding, which `roots` needs."""
        return dataclasses.replace(self, nugget=jnp.maximum(self.nugget, least_nugget(self.count)))

    def roots(self, gaps: Array) -> Array:
        """A lower factor of each block's `correlation`, (B, K, K), or of all of them, (1, K, K)."""
        own = self if self.varies else jax.tree.map(lambda x: x[:1], self)
        return jax.lax.map(lambda one: jnp.linalg.cholesky(one.correlation(gaps)), own)

    def simulate(self, roots: Array, normals: Array, first: Array | None = None) -> Array:
        """The states (B, d, K) that standard `normals` (B, d, K) stand for."""
        noise = small.matmul(small.cholesky(self.covariance), normals)
        return self.driven_by(matmul(noise, roots[0].T if len(roots) == 1 else roots.mT), first)

    def driven_by(self, noise: Array, first: Array | None = None) -> Array:
        """The states (B, d, m) with this `noise` added at each step, after the state `first`."""

        def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            return (small.matmul(now[0], state) + now[1],) * 2

        first = jnp.zeros_like(noise[0]) if first is None else first
        return sharding.scan(step, first, (self.transition, noise))[1]


class Timeline(NamedTuple):
    """The B blocks of a grid of N rows."""

    steps: Array  # (B,)
    rows: Array  # (B,), the row whose parameters hold
    backward: bool = False  # whether the steps lead into the past

    @classmethod
    def of(cls, network: Network, steps: Array) -> "Timeline":
        """That of the data, whose rows have these `steps` (N,)."""
        return cls(network.block_steps(as_float(steps)), network.last_rows)

    def element(self, element: Element) -> Element:
        """An `element` on the grid of rows, as one on the grid of blocks."""
        on_blocks = {k: x[self.rows] for k, x in element.parameters.items() if jnp.ndim(x)}
        return element._map_weights(lambda _: None)._with_parameters(on_blocks)

    def scales(self, elements: Sequence[Element]) -> Array:
        """What turns the working states of `elements` into those of their SDEs, (B, d)."""
        return _joined([self.element(x)._state_scale() for x in elements], len(self.steps))

    def dynamics(self, elements: Sequence[Element], network: Network, unit: Array) -> Copies:
        """The term of one field, or of `elements` that all places share. No slot reads it."""
        first, *_ = on_blocks = [self.element(element) for element in elements]
        steps = BlockTransitions(
            tuple(x._transitions(self.steps, unit, self.backward) for x in on_blocks)
        )
        ones, unread = jnp.ones_like(self.steps), jnp.zeros((len(self.steps), 0, steps.state_dim))
        if not isinstance(first, Field):
            return Copies(*steps.matrices(), ones, ones, unread, None, None, 1, False)
        length_scale = as_float(first.length_scale)
        reach, nugget = hold(length_scale), (network.station is not None) * first.nugget
        static = first.nu, len(network.anchors), bool(length_scale.ndim)
        transition, covariance = steps.matrices()
        return Copies(transition, covariance, reach * ones, nugget * ones, unread, None, *static)


def groups_of(elements: Sequence[Element | None]) -> list[list[int]]:
    """The positions of the `elements` that make up each term."""
    fields = [[k] for k, element in enumerate(elements) if isinstance(element, Field)]
    shared = [k for k, x in enumerate(elements) if x is not None and not isinstance(x, Field)]
    return [*fields, shared] if shared else fields


def observed_term(
    elements: Sequence[Element], network: Network, timeline: Timeline, unit: Array, slots: Array
) -> tuple[Copies, Array]:
    """A term as the rows in these `slots` (B, n) read it, and the variance (B, n) that it omits.

    Only inducing points omit any. `slots` names rows of the data.
    """
    term, size = timeline.dynamics(elements, network, unit), len(network.slot)
    row = in_slots(_joined([row_of(element) for element in elements], size), slots)
    term, field = dataclasses.replace(term, row=row), elements[0]
    if not isinstance(field, Field) or network.is_aligned:
        return term, jnp.zeros(slots.shape)
    if network.station is not None:
        basis = jax.nn.one_hot(in_slots(network.station, slots), term.count, dtype=row.dtype)
        return dataclasses.replace(term, basis=basis), jnp.zeros(slots.shape)
    points = in_slots(field.locations, slots)
    basis, unexplained = interpolation(term, field.nugget, network, points, term.length_scale)
    variance = (matmul(row, term.prior_covariances()) * row).sum(-1)
    return dataclasses.replace(term, basis=basis), unexplained * variance


def interpolation(
    term: Copies, nugget: Array, network: Network, points: Array, length_scales: Array
) -> tuple[Array, Array]:
    """The kriging weights (R, n, K) of `points` (R, n, D), and the share (R, n) left unexplained.

    Each of the R groups has one of the `length_scales`.
    """

    def of_group(points: Array, length_scale: Array) -> tuple[Array, Array]:
        rest = network.anchors, length_scale, nugget, network.station is not None
        kriging = Kriging.of(term.nu or 0.0, points, *rest)
        return kriging.weights, kriging.unexplained

    if term.varies:
        return jax.lax.map(lambda pair: of_group(*pair), (points, length_scales))
    weights, unexplained = of_group(points.reshape(-1, points.shape[-1]), first_of(length_scales))
    return weights.reshape(*points.shape[:2], -1), unexplained.reshape(points.shape[:2])


def gaps_of(network: Network) -> Array:
    """The distances (K, K) between the anchors."""
    return distances(network.anchors, network.anchors)


def normals_of(term: Copies, innovations: Array) -> Array:
    """A field's `innovations` (N, c), as normals (B, d, K). The rest of them have no effect."""
    shape = len(term.transition), *term.shape
    return innovations.ravel()[: np.prod(shape)].reshape(shape)


def field_states(field: Any, steps: Array, innovations: Array, unit: Array) -> Array:
    """The working states (N, d) at each row's own place, for a field on a grid."""
    network, timeline = field._network, Timeline.of(field._network, steps)
    term = observed_term([field], network, timeline, unit, network.slots)[0].factorable()
    states = unit * term.simulate(term.roots(gaps_of(network)), normals_of(term, innovations))
    states = states.mT if term.basis is None else matmul(term.basis, states.mT)
    natural = (states * timeline.scales([field])[:, None]).reshape(-1, field.state_dim)
    return natural[network.slot] / field._state_scale()


def _joined(vectors: list[Array], size: int) -> Array:
    return jnp.hstack([jnp.broadcast_to(x, (size, np.shape(x)[-1])) for x in vectors])

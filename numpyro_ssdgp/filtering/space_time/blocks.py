"""The posterior of a signal with fields at its anchors, and what other places see of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.filtering.space_time.filter import (
    State,
    Symmetric,
    Terms,
    block,
)
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.space.copies import (
    Copies,
    groups_of,
    matmul,
)
from numpyro_ssdgp.processes.split_signal import SplitSignal


class Blocks(NamedTuple):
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

    def as_drawn(self) -> "Blocks":
        """The posterior given its own draw."""
        return Blocks(self.terms, tuple(map(as_drawn, self.columns)), None, None)


def seen_through(blocks: Blocks, index: Array, bases: list[Array]) -> tuple[Array, Array]:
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


def prior_draw(term: Copies, gaps: Array, key: Any) -> Array:
    """States (B, d K) that start from zero."""
    normals = jax.random.normal(key, (len(term.transition), *term.shape))
    return term.simulate(term.factorable().roots(gaps), normals).reshape(len(normals), -1)


def grouped(parts: SplitSignal) -> list[list[Any]]:
    """The moving elements of `parts`, by the term of the state that holds them."""
    return [[parts.moving[k] for k in group] for group in groups_of(parts.moving)]


def as_drawn(columns: Array) -> Array:
    """`columns` whose mean is their draw, which is the last of them."""
    return jnp.stack([columns[..., -1]] * 2, -1)


def _spans(terms: Terms) -> list[slice]:
    ends = np.cumsum([np.prod(term.shape) for term in terms]).tolist()
    return list(map(slice, [0, *ends], ends))

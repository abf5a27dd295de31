"""The prior of a sampled signal that has a field, as a linear map of its innovations."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.space.copies import (
    Copies,
    Timeline,
    gaps_of,
    groups_of,
    normals_of,
    observed_term,
)
from numpyro_ssdgp.processes.space.network import Network


class FieldChain(eqx.Module):
    """The counterpart of `PriorChain`: the N values are `mean` + `unit` × `values(innovations)`.

    Attributes:
        terms: The signal's terms, in multiples of `unit`.
        roots: Those of each term's correlation.
        gaps: The distances between the anchors.
        slots: As in `Network`, and so are `slot` and `first_rows`.
        columns: For each term, the columns of the innovations (N, c) that are its own.
    """

    terms: tuple[Copies, ...]
    roots: tuple[Array, ...]
    gaps: Array
    slots: Array
    slot: Array
    first_rows: Array
    mean: Array
    unit: Array
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, elements: Sequence[Element], network: Network, steps: Array, mean: Array, unit: Array
    ) -> "FieldChain":
        """That of `elements` on a grid, whose innovations lie side by side."""
        timeline, gaps, groups = Timeline.of(network, steps), gaps_of(network), groups_of(elements)
        ends = [0, *itertools.accumulate(element._num_innovations for element in elements)]
        terms = tuple(
            observed_term([elements[k] for k in group], network, timeline, unit, network.slots)[
                0
            ].factorable()
            for group in groups
        )
        columns = tuple(tuple(c for k in x for c in range(ends[k], ends[k + 1])) for x in groups)
        slots, slot, firsts = map(jnp.asarray, (network.slots, network.slot, network.first_rows))
        roots = tuple(term.roots(gaps) for term in terms)
        return cls(terms, roots, gaps, slots, slot, firsts, mean, unit, columns)

    def slot_values(self, innovations: Array) -> Array:
        """What the `innovations` (N, c) give each slot, (B, n)."""
        parts = []
        for term, roots, columns in zip(self.terms, self.roots, self.columns, strict=True):
            own = innovations[:, jnp.array(columns)]
            # A shared term has innovations for each row, and moves at the first of each time.
            normals = own[self.first_rows, :, None] if term.nu is None else normals_of(term, own)
            states = term.simulate(roots, normals).reshape(len(normals), -1, 1)
            parts.append(jax.vmap(Copies.read)(term, states)[..., 0])
        return small.total(parts)

    def values(self, innovations: Array) -> Array:
        """What they give each row, (N,)."""
        return self.slot_values(innovations).ravel()[self.slot]

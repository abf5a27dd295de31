"""A signal on a grid, split into what moves at random and what its first state fixes.

Only the first kind takes room in a filter's state. Regression coefficients and a season that does
not drift are of the second, and a trend has a part of each.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.base import Element, Process
from numpyro_ssdgp.processes.readout import joint_row, row_of
from numpyro_ssdgp.sde.linear import (
    BlockTransitions,
    DenseTransitions,
    StackedTransitions,
    Transitions,
)


class SplitSignal(NamedTuple):
    """Each element's two parts, whose states add up to its own. Either may be None.

    A moving part may lack the last components of the state, and the parameters that only they need.
    """

    moving: tuple[Element | None, ...]
    fixed: tuple[Element | None, ...]

    @classmethod
    def of(cls, signal: Process, steps: Array, unit: Array) -> "SplitSignal":
        """The split for data of about the size `unit`."""
        return cls(*zip(*(element._split(steps, unit) for element in signal.elements), strict=True))

    @classmethod
    def whole(cls, signal: Process) -> "SplitSignal":
        """The split that leaves each element in one piece."""
        pairs = ((None, e) if e._is_fixed else (e, None) for e in signal.elements)
        return cls(*zip(*pairs, strict=True))

    def like(self, signal: Process) -> "SplitSignal":
        """The same split of the signal on a further grid, where its first state is given."""

        def alike(part: Element | None, element: Element) -> Element | None:
            if part is None:
                return None
            return element._with_parameters(
                dict.fromkeys(element.parameters.keys() - part.parameters)
            )

        return SplitSignal(*(tuple(map(alike, parts, signal.elements)) for parts in self))

    @property
    def elements(self) -> list[Any]:
        """One part of each element, which has its dynamics."""
        return [moving if fixed is None else fixed for moving, fixed in zip(*self, strict=True)]

    @property
    def spans(self) -> dict[int, slice]:
        """Where each moving part lies in their joint state, by its element's position."""
        return _spans(self.moving)

    @property
    def fixed_spans(self) -> dict[int, slice]:
        """Likewise for the fixed parts."""
        return _spans(self.fixed)

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """Those of `transitions`. If nothing moves, the state is one zero."""
        sizes = (
            end - start
            for part in _present(self.moving)
            for start, end in itertools.pairwise((*part._block_starts, part.state_dim))
        )
        return tuple(sizes) or (1,)

    def join(self, vectors: list[Array]) -> Array:
        """One vector (..., d) for each element, as one for the joint state of the moving parts."""
        if not self.spans:
            return jnp.zeros_like(vectors[0][..., :1])
        parts = [vectors[term][..., : span.stop - span.start] for term, span in self.spans.items()]
        return jnp.concatenate(parts, -1)

    def transitions(
        self, steps: Array, unit: Array, backward: bool = False, stack: bool = False
    ) -> Transitions:
        """The moving parts' LCD steps. With `stack`, neighbours of one kind are compiled once."""

        def of_one(element: Element) -> Transitions:
            return element._transitions(steps, unit, backward)

        terms: list[Transitions] = []
        for _, group in itertools.groupby(map(_bare, _present(self.moving)), _form):
            alike = list(group)
            if not stack or len(alike) == 1 or len(alike[0]._block_starts) > 1:
                terms += map(of_one, alike)
                continue
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *alike)
            terms.append(StackedTransitions(jax.vmap(of_one, out_axes=1)(stacked), len(alike)))
        if not terms:
            return DenseTransitions(*jnp.zeros((2, len(steps), 1, 1)))
        return terms[0] if len(terms) == 1 else BlockTransitions(tuple(terms))

    def row(self, size: int) -> Array | None:
        """The weights (T, d) of the joint state in the signal, unless its blocks just add up."""
        return joint_row(_present(self.moving), size)

    def first_scales(self, unit: Array) -> Array:
        """The standard deviations (p,) of the fixed parts' first states, in multiples of `unit`."""
        return jnp.concatenate([part._first_scales() / unit for part in _present(self.fixed)])

    def design(self, steps: Array, unit: Array) -> Array | None:
        """What a standard normal in each of those states adds to the signal, (T, p)."""
        columns = [
            part._flow(steps).advance(row_of(part)[..., None], True)[..., 0]
            for part in _present(self.fixed)
        ]
        return jnp.hstack(columns) * self.first_scales(unit) if columns else None


def num_normals(signal: Process) -> int:
    """How many standard normals a posterior draw of the signal takes at each time."""
    moving = sum(element.state_dim for element in signal.elements if not element._is_fixed)
    return (moving or 1) + sum(e.state_dim for e in signal.elements if e._has_fixed_part)


def _present(parts: tuple[Element | None, ...]) -> list[Element]:
    return [part for part in parts if part is not None]


def _spans(parts: tuple[Element | None, ...]) -> dict[int, slice]:
    spans, start = {}, 0
    for term, part in enumerate(parts):
        if part is not None:
            spans[term] = slice(start, start := start + part.state_dim)
    return spans


def _bare(element: Element) -> Element:
    return element._map_weights(lambda _: None)._with_parameters({"name": None})


def _form(element: Element) -> Any:
    leaves, structure = jax.tree.flatten(element)
    return structure, list(map(np.shape, leaves))

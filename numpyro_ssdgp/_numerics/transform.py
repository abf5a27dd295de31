"""NumPyro's contract for a transform, met once for all of the package's."""

from typing import Any, ClassVar

import jax
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import array_equiv


class BatchedTransform(Transform):
    """A bijection that keeps an event's shape, and whose parameters may have batch axes.

    A subclass names the attributes that hold its parameters in `fields`, and gives `batch_shape`.
    """

    domain = codomain = constraints.real_matrix
    fields: ClassVar[tuple[str, ...]] = ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The parameters' batch axes, which broadcast against those of a value."""
        raise NotImplementedError

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        event_dim = self.domain.event_dim
        if len(shape) < event_dim:
            raise ValueError(f"`shape` must have at least {event_dim} axes, but is {shape}.")
        return np.broadcast_shapes(shape, self.batch_shape + (1,) * event_dim)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.forward_shape(shape)

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(getattr(self, name) for name in self.fields), (self.fields, {})

    def eq(self, other: object, static: bool = False) -> Any:
        """Whether the parameters are equal. If `static`, JAX's arrays must be the same objects."""
        if _layout(self) != _layout(other):
            return False
        equal: Any = True
        for pair in zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True):
            equal &= array_equiv(*pair, static=static)
        return equal


def _layout(tree: Any) -> tuple[Any, ...]:
    return jax.tree.structure(tree), *map(np.shape, jax.tree.leaves(tree))

"""Sorted times and their steps, with the way back to the user's order."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.clock import Clock
from numpyro_ssdgp._numerics.inputs import Array, as_float, drop_column_axis, is_traced


class TimeGrid(eqx.Module):
    """The times of a series, sorted. Every field has shape (..., T).

    Attributes:
        times: The times in increasing order; dates count days from the earliest.
        steps: `times[k] - times[k - 1]`, taken before any loss of precision; `steps[0]` is 0.
        order: The user's index of each sorted point, or None if the times came sorted.
        rank: The sorted index of each of the user's points, or None likewise.
    """

    times: Array
    steps: Array
    order: Array | None = None
    rank: Array | None = None

    @classmethod
    def of(cls, t: Any, name: str = "t") -> "TimeGrid":
        """The grid of anything a user may pass as times. A grid passes through unchanged."""
        if isinstance(t, TimeGrid):
            return t
        if is_traced(t):
            return _traced_grid(t, name)
        clock = Clock.of(t, name)
        return cls.of_offsets(clock.offsets(t, name), clock.start)

    @classmethod
    def of_offsets(cls, offsets: np.ndarray, start: float = 0.0) -> "TimeGrid":
        """The grid of the concrete times `start + offsets`."""
        order = rank = None
        if np.any(np.diff(offsets) < 0):
            order = np.argsort(offsets, kind="stable")
            rank = np.argsort(order)
            offsets = np.take_along_axis(offsets, order, -1)
        return cls(start + offsets, np.diff(offsets, prepend=offsets[..., :1]), order, rank)

    @property
    def size(self) -> int:
        """The number of times, T."""
        return self.steps.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, when each series of a batch has times of its own."""
        return self.steps.shape[:-1]

    @property
    def has_repeats(self) -> bool:
        """Whether a time is known to occur twice. Traced times are not known."""
        return not is_traced(self.steps) and bool(np.any(np.asarray(self.steps)[..., 1:] == 0))

    def sort(self, values: Array, axis: int = -1) -> Array:
        """`values`, whose negative `axis` runs over the user's times, in increasing time."""
        return _permute(values, self.order, axis)

    def unsort(self, values: Array, axis: int = -1) -> Array:
        """The inverse of `sort`."""
        return _permute(values, self.rank, axis)


def _traced_grid(t: Array, name: str) -> TimeGrid:
    t = jnp.atleast_1d(jnp.asarray(t))
    t = drop_column_axis(t, len(t))
    if t.size == 0:
        raise ValueError(f"`{name}` is empty. Give at least one time.")
    order = jnp.argsort(t, axis=-1, stable=True)
    times = jnp.take_along_axis(t, order, -1)
    steps = jnp.diff(times, prepend=times[..., :1])
    return TimeGrid(as_float(times), as_float(steps), order, jnp.argsort(order, axis=-1))


def _permute(values: Array, index: Array | None, axis: int) -> Array:
    if index is None or np.ndim(values) < -axis or values.shape[axis] == 1:
        return values
    xp: Any = np if isinstance(values, np.ndarray) and not is_traced(index) else jnp
    if index.ndim == 1:
        return xp.take(values, index, axis)
    index = index.reshape(index.shape + (1,) * (-axis - 1))
    return xp.take_along_axis(*xp.broadcast_arrays(values, index), axis)

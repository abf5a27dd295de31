"""A coarser grid for the parents."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced
from numpyro_ssdgp.inputs.time_grid import TimeGrid


class Knots(NamedTuple):
    """Some of a grid's times, from the first to the last."""

    points: Array  # (K,), the sorted position of each knot
    steps: Array  # (K,)
    segment: Array  # (T,), the knot at or before each time, short of the last if there is a `share`
    share: Array | None  # (T,), how far each time is from that knot to the next

    @classmethod
    def of(cls, grid: TimeGrid, count: int) -> "Knots":
        """`count` knots, from 2 to T, on the grid of one series.

        They are evenly spaced in rank, which puts more of them where there are more data.
        """
        index = np.round(np.linspace(0, grid.size - 1, count)).astype(int)
        segment = np.minimum(np.searchsorted(index, np.arange(grid.size), "right") - 1, count - 2)
        # Summing steps within each segment keeps the precision that absolute times would lose.
        width = int(np.diff(index).max())
        position = index[:-1, None] + np.arange(width + 1)
        counted = (position > index[:-1, None]) & (position <= index[1:, None])
        xp = jnp if is_traced(grid) else np
        steps = xp.asarray(grid.steps)[np.minimum(position, grid.size - 1)]
        elapsed = xp.cumsum(xp.where(counted, steps, 0.0), axis=1)
        lengths = elapsed[:, -1]
        shares = elapsed / xp.where(lengths > 0, lengths, 1.0)[:, None]
        share = shares[segment, np.arange(grid.size) - index[segment]]
        return cls(index, xp.pad(lengths, (1, 0)), segment, share)

    @classmethod
    def at_rows(cls, grid: TimeGrid, starts: Array) -> "Knots":
        """One knot for each distinct time, whose first points are `starts`."""
        segment = jnp.zeros(grid.size, int).at[starts[1:]].set(1).cumsum()
        return cls(starts, jnp.asarray(grid.steps)[starts], segment, None)

    def spread(self, values: Array) -> Array:
        """Values at the knots (K,), interpolated linearly to every time (T,)."""
        if self.share is None:
            return values[self.segment]
        return values[:-1][self.segment] + as_float(self.share) * jnp.diff(values)[self.segment]

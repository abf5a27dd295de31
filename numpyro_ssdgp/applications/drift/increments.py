"""Sampled paths of an SDE as noisy measurements of its drift, sorted by state."""

from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inputs.arrays import Array, read_scale, read_series
from numpyro_ssdgp.inputs.time_grid import TimeGrid


class Increments(NamedTuple):
    """The K steps of all the paths, in increasing order of the state that each one leaves."""

    state: Array  # (K,)
    duration: Array  # (K,)
    velocity: Array  # (K,), the change of state over the duration


def read_increments(t: Any, y: Any, max_gap: Any) -> Increments:
    """The steps between consecutive observed values of each path, but none above `max_gap`.

    Without any step, two missing measurements stand in, and the estimate is the prior.
    """
    grid = TimeGrid.of(t)
    y = read_series(y, grid.size, "y")
    try:
        shape = np.broadcast_shapes(y.shape, grid.steps.shape)
    except ValueError:
        raise ValueError(
            f"`t` and `y` have shapes {grid.steps.shape} and {y.shape}. Give one row of times for "
            "all the paths, or one for each."
        ) from None
    values = grid.sort(np.broadcast_to(y, shape)).ravel()
    seen = np.flatnonzero(~np.isnan(values))
    within_path = np.diff(seen // grid.size) == 0
    times = np.broadcast_to(np.cumsum(grid.steps, -1), shape).ravel()
    duration, change = (np.diff(array[seen])[within_path] for array in (times, values))
    if np.any((duration == 0) & (change != 0)):
        raise ValueError(
            "`y` has two different values at one `t`, which no path of an SDE has. Give separate "
            "paths as rows of `y`, or average the values."
        )
    kept = duration > 0
    if max_gap is not None:
        longest = read_scale(max_gap, "max_gap")
        if longest.ndim or (kept.any() and longest < duration[kept].min()):
            raise ValueError("`max_gap` must be one number, no less than the shortest step of `t`.")
        kept &= duration <= longest
    if not kept.any():
        return Increments(np.zeros(2), np.ones(2), np.full(2, np.nan))
    state, duration = values[seen][:-1][within_path][kept], duration[kept]
    velocity = change[kept] / duration
    order = np.argsort(state, kind="stable")
    return Increments(state[order], duration[order], velocity[order])

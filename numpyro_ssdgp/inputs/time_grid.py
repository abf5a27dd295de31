"""Sorted times and their steps, with the way back to the user's order."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array, as_float, drop_column_axis, is_traced, nan_where
from numpyro_ssdgp.inputs.clock import Clock, coarse_spacing, integer_span, looks_wrapped
from numpyro_ssdgp.inputs.former_reading import reads_as_formerly
from numpyro_ssdgp.inputs.units import Units, unit_of

# Wrapped integers are taken to have crossed the end of their range once if they then span less.
_UNWRAPPED_SPAN = 2**28


class TimeGrid(eqx.Module):
    """The times of a series, sorted. Every field has shape (..., T).

    Attributes:
        times: The times in increasing order; dates count days from the earliest.
        steps: `times[k] - times[k - 1]`, taken before any loss of precision; `steps[0]` is 0.
        order: The user's index of each sorted point, or None if the times came sorted.
        rank: The sorted index of each of the user's points, or None likewise.
        utc_offsets: The days by which the local clock is ahead of UTC at each sorted time, or None
            unless the times are dates in a zone whose clocks can change.
    """

    times: Array
    steps: Array
    order: Array | None = None
    rank: Array | None = None
    utc_offsets: Array | None = None

    @classmethod
    def of(cls, t: Any, name: str = "t") -> "TimeGrid":
        """The grid of anything a user may pass as times. A grid passes through unchanged."""
        if isinstance(t, TimeGrid):
            return t
        if is_traced(t):
            return _traced_grid(t, name)
        clock = Clock.of(t, name)
        grid = cls.of_offsets(clock.offsets(t, name), clock.start)
        if reads_as_formerly.get():
            return grid
        return dataclasses.replace(grid, utc_offsets=clock.utc_offsets(grid.times))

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

    def times_for(self, reader: str) -> Array:
        """`times` for the user's function at `reader`, with a warning if JAX would round them."""
        dtype = jnp.result_type(float)
        known = dtype != np.float64 and not is_traced(self.times)
        if known and (spacing := coarse_spacing(np.asarray(self.times), dtype)):
            warnings.warn(
                f"`{reader}` is a function of time, but the times are so large that JAX's {dtype} "
                f"resolves only steps of {spacing:g}. Subtract the first time from `t`, or call "
                "`numpyro.enable_x64()`.",
                stacklevel=2,
            )
        return self.times

    def sort(self, values: Array, axis: int = -1) -> Array:
        """`values`, whose negative `axis` runs over the user's times, in increasing time."""
        return _permute(values, self.order, axis)

    def unsort(self, values: Array, axis: int = -1) -> Array:
        """The inverse of `sort`."""
        return _permute(values, self.rank, axis)


def units_of(t: Any, y: Any = None, y_name: str = "y") -> Units:
    """The units that a user's `t` and `y` state. Traced times and a grid state none."""
    if isinstance(t, TimeGrid) or is_traced(t):
        return Units(y=unit_of(y, y_name))
    clock = Clock.of(t)
    return Units(clock.unit, unit_of(y, y_name), clock.time_scale)


def units_to_keep(units: Units, t: Any) -> Units:
    """`units` less that of dates, which say it themselves. They then compile as numbers do."""
    is_calendar = not isinstance(t, TimeGrid) and Clock.of(t).is_calendar
    return dataclasses.replace(units, t=None) if is_calendar else units


def _traced_grid(t: Array, name: str) -> TimeGrid:
    if np.dtype(getattr(t, "dtype", float)).kind in "mM":
        raise TypeError(
            f"`{name}` holds dates or durations, which JAX cannot trace. Give it as a number of "
            "days, or drop `jit_model_args`."
        )
    t = jnp.atleast_1d(jnp.asarray(t))
    t = drop_column_axis(t, len(t))
    if t.size == 0:
        raise ValueError(f"`{name}` is empty. Give at least one time.")
    if not jnp.issubdtype(t.dtype, jnp.floating):
        return _integer_grid(t)
    times, order, rank = _sorted_by(t, t)
    steps = jnp.diff(times, prepend=times[..., :1])
    unusable = ~jnp.isfinite(times).all(-1, keepdims=True)
    if t.dtype != np.float64:
        unusable |= _merged_by_rounding(times, steps)
    times, steps = (nan_where(unusable, as_float(x)) for x in (times, steps))
    return TimeGrid(times, steps, order, rank)


def _integer_grid(t: Array) -> TimeGrid:
    """The grid of traced integers, which `jit` wraps to 32 bits unless x64 is enabled.

    Times that merely crossed the end of the range are put back in order; others are marked.
    """
    key, unusable = t, looks_wrapped(t)
    if t.dtype.itemsize == 4:
        # Flipping the top bit moves the ends of the range to its middle.
        turned = t ^ np.uint32(2**31).astype(t.dtype)
        crossed = unusable & (integer_span(turned) < _UNWRAPPED_SPAN)
        key, unusable = jnp.where(crossed, turned, t), unusable & ~crossed
    times, order, rank = _sorted_by(key, t)
    # Unsigned differences of sorted integers are exact, even where signed ones overflow.
    ticks = times.astype(f"uint{8 * t.dtype.itemsize}")
    steps = as_float(jnp.diff(ticks, prepend=ticks[..., :1]))
    times = as_float(times) + jnp.where(times < times[..., :1], 2.0**32, 0.0)
    return TimeGrid(nan_where(unusable, times), nan_where(unusable, steps), order, rank)


def _sorted_by(key: Array, t: Array) -> tuple[Array, Array, Array]:
    order = jnp.argsort(key, axis=-1, stable=True)
    return jnp.take_along_axis(t, order, -1), order, jnp.argsort(order, axis=-1)


def _merged_by_rounding(times: Array, steps: Array) -> Array:
    """Whether some sorted times coincide while the others lie a mere rounding apart, (..., 1).

    POSIX seconds end so when `jit` casts them to float32. Times that are all equal count only if
    they are too large to resolve a whole unit.
    """
    first, last = times[..., :1], times[..., -1:]
    rounding = jnp.finfo(times.dtype).eps * jnp.maximum(jnp.abs(first), jnp.abs(last))
    moves = (steps > 0).sum(-1, keepdims=True)
    crowded = jnp.where(moves > 0, last - first < 1.5 * rounding * moves, rounding > 1)
    return crowded & (moves < times.shape[-1] - 1)


def _permute(values: Array, index: Array | None, axis: int) -> Array:
    if index is None or np.ndim(values) < -axis or values.shape[axis] == 1:
        return values
    xp: Any = np if isinstance(values, np.ndarray) and not is_traced(index) else jnp
    if index.ndim == 1:
        return xp.take(values, index, axis)
    index = index.reshape(index.shape + (1,) * (-axis - 1))
    return xp.take_along_axis(*xp.broadcast_arrays(values, index), axis)

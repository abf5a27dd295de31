"""Where new times fall among a series' own, worked out on the host in float64.

Every array has the batch axes of the series' times in front, and one last axis.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from numpyro_ssdgp.inputs.buckets import bucket
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.processes.space.network import in_blocks

# Outside the data, parameters are held between the points of a lattice that the data alone fix.
# It takes this many steps of the data's typical length, and as many for each doubling of that
# length. Past its last point, some 10¹² typical steps away, nothing is renewed.
_LEVEL_SIZE = 128
_STEP_LENGTHS = 2.0 ** np.append(0, np.arange(33))
_LATTICE = np.append(0.0, np.cumsum(np.repeat(_STEP_LENGTHS, _LEVEL_SIZE)))
# A grid takes whole blocks of the lattice, so that nearby horizons share one compilation.
_BLOCK_SIZE = 128
# A short forecast takes just this many points of the lattice, and as many new times.
_SHORT = 32
# The typical step of a series that has only one time.
_LONE_STEP = 2.0**-10
# A field is read in blocks of at most this many rows.
_MOST_SLOTS = 512
# As `Clock.utc_offsets`.
_UtcOffsets = Callable[[np.ndarray], np.ndarray | None]


class Reading(eqx.Module):
    """How a signal with fields is read on a grid. See `Wanted`."""

    starts: np.ndarray
    slots: np.ndarray  # flattened, since a leading axis would pass for a batch's
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, steps: np.ndarray, position: np.ndarray, is_data: Any = False) -> "Reading":
        """For the points `position` of a grid, some of whose points may be the data's."""
        is_start = np.append(True, steps[1:] > 0)
        slots = in_blocks(np.cumsum(is_start)[position], _MOST_SLOTS)
        return cls(np.flatnonzero(is_start & ~np.asarray(is_data)), slots.ravel(), slots.shape[1])


class Inside(eqx.Module):
    """The data's times merged with the n new ones that lie in their window."""

    steps: np.ndarray  # (T + n,)
    source: np.ndarray  # (T + n,), the data point whose parameters hold
    is_data: np.ndarray  # (T + n,)
    position: np.ndarray  # (n,), of each new time in the merged grid
    edges: np.ndarray  # (2,), of the first and last data points
    wanted: np.ndarray  # (n,), which of all new times these are; it has no batch axes
    utc_offsets: np.ndarray | None  # (T + n,), as in a `TimeGrid`
    reading: Reading | None = None
    event_ndim: ClassVar[int] = 1


class Outside(eqx.Module):
    """A grid that leads away from one edge of the data, through n new times."""

    steps: np.ndarray  # (m,), from the edge, which is its first point
    source: np.ndarray  # (m,), the point of the lattice whose parameters hold
    times: np.ndarray  # (m,)
    position: np.ndarray  # (n,)
    wanted: np.ndarray  # (n,), as for `Inside`
    utc_offsets: np.ndarray | None  # (m,)
    reading: Reading | None = None
    event_ndim: ClassVar[int] = 1


class NewTimes(NamedTuple):
    """The three parts; `choice` (..., N) picks each new time's answer from theirs, concatenated."""

    inside: Inside
    before: Outside | None
    after: Outside | None
    choice: np.ndarray
    times: np.ndarray  # (..., N), as a user's function gets them

    def on_elapsed_time(self) -> "NewTimes":
        """The plan without the local clock, for a model that does not read it."""
        parts: Any = [x and dataclasses.replace(x, utc_offsets=None) for x in self[:3]]
        return self._replace(inside=parts[0], before=parts[1], after=parts[2])

    def for_series(self, series: SeriesData) -> "NewTimes":
        """The plan with a `Reading` in each part, if the `series` has a field."""
        if series.terms.network is None:
            return self
        if self.choice.ndim > 1:
            raise ValueError(
                f"`t_new` has shape {self.choice.shape}, but a `Field` needs one list of times. "
                "Give one time for each row of `locations`."
            )

        def read(part: Any) -> Any:
            reading = Reading.of(part.steps, part.position, getattr(part, "is_data", False))
            return dataclasses.replace(part, reading=reading)

        parts: list[Any] = [part and read(part) for part in self[:3]]
        return self._replace(inside=parts[0], before=parts[1], after=parts[2])


def place(
    data: np.ndarray, new: np.ndarray, start: float, utc_offsets: _UtcOffsets = lambda _: None
) -> NewTimes:
    """The plan for offsets `new` (..., N), given the offsets `data` (..., T), both from `start`."""
    batch_shape = np.broadcast_shapes(data.shape[:-1], new.shape[:-1])
    data, new = (np.broadcast_to(x, batch_shape + x.shape[-1:]) for x in (data, new))
    first, last = data.min(-1, keepdims=True), data.max(-1, keepdims=True)
    regions = [(first <= new) & (new <= last), new < first, new > last]
    # A part computes every column that any series of the batch needs from it.
    columns = [region.reshape(-1, new.shape[-1]).any(0) for region in regions]
    starts = np.cumsum([0, *map(np.sum, columns[:2])])
    choice = np.select(
        regions, [s + np.cumsum(c) - 1 for s, c in zip(starts, columns, strict=True)]
    )
    inside, before, after = map(np.flatnonzero, columns)
    return NewTimes(
        _inside(data, np.clip(new[..., inside], first, last), inside, utc_offsets),
        _outside(
            np.maximum(first - new[..., before], 0), first + start, -1, data, before, utc_offsets
        ),
        _outside(np.maximum(new[..., after] - last, 0), last + start, 1, data, after, utc_offsets),
        choice,
        start + new,
    )


def place_among(series: SeriesData, new: np.ndarray) -> NewTimes:
    """The plan for offsets `new` (..., N) on the clock of a statement's `series`."""
    return place(series.offsets, new, series.clock.start, series.clock.utc_offsets).for_series(
        series
    )


def bucketed(data: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The columns of `new`, and then repeats that give each part of its plan a standard size."""
    columns = [np.arange(new.shape[-1])]
    if data.ndim == new.ndim == 1:
        before, after = new < data.min(), new > data.max()
        for region, short in [(before, _SHORT), (after, _SHORT), (~(before | after), 0)]:
            size = len(part := np.flatnonzero(region))
            columns.append(part[-1:].repeat((short if size <= short else bucket(size)) - size))
    return np.concatenate(columns)


def _merge(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted union, its order, and the position of each input. At a tie, `old` comes first."""
    both = np.concatenate([old, new], axis=-1)
    order = np.argsort(both, kind="stable")
    return np.take_along_axis(both, order, -1), order, np.argsort(order)


def _inside(
    data: np.ndarray, new: np.ndarray, wanted: np.ndarray, utc_offsets: _UtcOffsets
) -> Inside:
    # Points that share a time may differ in their `Known` values, and each then keeps its own.
    size, is_data = data.shape[-1], np.array_equal(data, new)
    merged, order, position = _merge(data, new[..., :0] if is_data else new)
    return Inside(
        steps=np.diff(merged, prepend=merged[..., :1]),
        source=np.cumsum(order < size, axis=-1) - 1,
        is_data=order < size,
        position=position if is_data else position[..., size:],
        edges=np.sort(position[..., :size])[..., [0, -1]],
        wanted=wanted,
        utc_offsets=utc_offsets(merged),
    )


def _outside(
    distances: np.ndarray,
    edge: np.ndarray,
    direction: int,
    data: np.ndarray,
    wanted: np.ndarray,
    utc_offsets: _UtcOffsets,
) -> Outside | None:
    if distances.size == 0:
        return None
    reach, step = distances.max(-1, keepdims=True), _typical_step(data)
    # What is to spare of the last block piles up at the farthest time, where it has no effect.
    blocks = np.searchsorted(_LATTICE[::_BLOCK_SIZE], farthest := (reach / step).max())
    count = _SHORT if farthest <= _SHORT else blocks * _BLOCK_SIZE
    lattice = np.minimum(step * _LATTICE[:count], reach)
    merged, order, position = _merge(lattice, distances)
    size = lattice.shape[-1]
    return Outside(
        steps=np.diff(merged, prepend=0.0),
        source=np.take_along_axis(position, np.cumsum(order < size, axis=-1) - 1, -1),
        times=edge + direction * merged,
        position=position[..., size:],
        wanted=wanted,
        utc_offsets=utc_offsets(edge + direction * merged),
    )


def _typical_step(data: np.ndarray) -> np.ndarray:
    """The median step (..., 1) between each series' distinct times."""
    steps = np.ma.masked_equal(np.diff(np.sort(data), prepend=data.min(-1, keepdims=True)), 0)
    return np.ma.filled(np.ma.median(steps, -1, keepdims=True), _LONE_STEP)

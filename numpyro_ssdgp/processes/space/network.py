"""The places that a field's state holds, and the blocks in which the filter takes the rows.

A *block* is a fixed number of *slots*, each of which holds one row or is empty. All rows of a block
share one time. Everything here is worked out on the host, from known times and places.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array

# Unless the user says otherwise, more places than the first are reduced to the second.
_MOST_EXACT, _DEFAULT_INDUCING = 300, 100
# So are more than the second that are each seen at most this often on average, as on a route.
_FEW_VISITS = 2
# A step of the filter costs as much as this many further slots.
_OVERHEAD = 8
# A slot that belongs to one place costs this share of one that may hold any.
_ALIGNED_COST = 0.5
_LARGE = 2_000_000
# A place this near to a station, as a share of the network's extent, is that station.
_SAME = 1e-9


class Network(eqx.Module):
    """For N rows in time order, at U distinct times, in B blocks of n slots.

    Attributes:
        anchors: The K places (K, D) at which the state holds the field.
        station: Each row's anchor (N,), or None if the anchors are only inducing points.
        slots: The row (B, n) in each slot, or N for an empty one.
        slot: Each row's place (N,) among the flattened slots.
        block_time: Which of the distinct times (B,) each block has.
        starts: The first row (U,) of each time.
        is_aligned: Whether slot j always belongs to anchor j.
    """

    anchors: Array
    station: Array | None
    slots: Array
    slot: Array
    block_time: Array
    starts: Array
    is_aligned: bool = eqx.field(static=True)
    event_ndim: ClassVar[int] = 3  # None of its arrays has batch axes.

    @classmethod
    def of(cls, steps: np.ndarray, points: np.ndarray, inducing: int | None) -> "Network":
        """That of rows with these `steps` (N,) and places `points` (N, D)."""
        is_start = np.append(True, steps[1:] > 0)
        time, (anchors, station) = np.cumsum(is_start) - 1, distinct_rows(points)
        if inducing is None:
            is_many = len(anchors) > _MOST_EXACT or len(points) <= _FEW_VISITS * len(anchors)
            inducing = _DEFAULT_INDUCING if is_many else len(anchors)
        is_exact = len(anchors) <= inducing
        anchors = anchors if is_exact else spread_out(anchors, inducing)
        slots, is_aligned = in_blocks(time, 2 * len(anchors)), False
        if is_exact:
            visit = _rank_within(time * len(anchors) + station)
            _, block = np.unique(time * (visit.max() + 1) + visit, return_inverse=True)
            cost = (block.max() + 1) * (_ALIGNED_COST * len(anchors) + _OVERHEAD)
            if is_aligned := bool(cost <= len(slots) * (slots.shape[1] + _OVERHEAD)):
                slots = np.full((block.max() + 1, len(anchors)), len(time))
                slots[block, station] = np.arange(len(time))
        slot = np.argsort(slots.ravel(), kind="stable")[: len(time)]
        times = time[slots.min(1)], np.flatnonzero(is_start)
        return cls(anchors, station if is_exact else None, slots, slot, *times, is_aligned)

    @property
    def is_large(self) -> bool:
        """Whether a pass of the filter takes long enough to be given a core of its own."""
        return self.slots.size * len(self.anchors) ** 2 > _LARGE

    @property
    def first_rows(self) -> Array:
        """The first row (B,) of each block's time."""
        return self.starts[self.block_time]

    @property
    def last_rows(self) -> Array:
        """The last row (B,) of each block's time."""
        return (jnp.append(self.starts[1:], len(self.slot)) - 1)[self.block_time]

    @property
    def block(self) -> Array:
        """Each row's block (N,)."""
        return self.slot // self.slots.shape[1]

    def block_steps(self, steps: Array) -> Array:
        """The step (B,) into each block, given that (N,) into each row."""
        is_new = jnp.diff(self.block_time, prepend=0) > 0
        return jnp.where(is_new, jnp.asarray(steps)[self.first_rows], 0.0)

    def check_size(self, size: int) -> None:
        """Refuse a state of this `size` if the filter could not hold it."""
        remedy = "Give `Field` fewer `inducing` points, or a rougher `process` such as Matérn-1/2."
        limits.check("The state size of the fields", size, limits.FIELD_STATE_SIZE, remedy)
        limits.check(
            "The number of times multiplied by the square of the fields' state size",
            len(self.slots) * size**2,
            limits.STORED_NUMBERS,
            f"{remedy} Or round the times, so that more rows share each one.",
        )


class NewPlaces(eqx.Module):
    """The places of N rows at which to predict, M of which are distinct and no station."""

    index: Array  # (N,): the number of a station, or K plus that of a further place
    further: Array  # (M, D)
    event_ndim: ClassVar[int] = 2

    @classmethod
    def of(cls, network: Network, points: np.ndarray) -> "NewPlaces | None":
        """Those of the rows `points` (N, D). Inducing points tell no places apart."""
        if network.station is None:
            return None
        anchors = np.asarray(network.anchors, float)
        gap, index = KDTree(anchors).query(points, p=np.inf)
        is_further = gap > _SAME * np.ptp(anchors, axis=0).max()
        further, number = distinct_rows(points[is_further])
        index[is_further] = len(anchors) + number
        return cls(index, further)


def in_slots(values: Array, slots: Array, empty: float = 0.0) -> Array:
    """`values` (N, ...) of the rows as (B, n, ...), with this value in the `empty` slots."""
    values = jnp.asarray(values)
    return jnp.concatenate([values, jnp.full_like(values[:1], empty)])[slots]


def in_blocks(groups: np.ndarray, most: int) -> np.ndarray:
    """The slots (B, n) that take the rows of each of the `groups` (N,) at the least cost."""
    if not len(groups):
        return np.zeros((0, 1), int)
    labels, sizes = np.unique(groups, return_counts=True)
    widths = np.unique(np.minimum(sizes, most))
    costs = [np.sum(-(-sizes // width)) * (width + _OVERHEAD) for width in widths]
    width, rank = widths[np.argmin(costs)], _rank_within(groups)
    ends = np.cumsum(counts := -(-sizes // width))
    slots = np.full((ends[-1], width), len(groups))
    block = (ends - counts)[np.searchsorted(labels, groups)] + rank // width
    slots[block, rank % width] = np.arange(len(groups))
    return slots


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `points` (N, D) in sorted order, and which of them (N,) each row is."""
    order = np.lexsort(points.T[::-1])
    is_new = np.append(True, (np.diff(points[order], axis=0) != 0).any(1))[: len(points)]
    return points[order][is_new], (np.cumsum(is_new) - 1)[np.argsort(order)]


def _rank_within(groups: np.ndarray) -> np.ndarray:
    """How many earlier rows are in the same group as each row."""
    order = np.argsort(groups, kind="stable")
    ranks = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks[np.argsort(order)]


def spread_out(places: np.ndarray, count: int) -> np.ndarray:
    """`count` of the `places`, each as far as can be from those chosen before it."""
    chosen = [np.linalg.norm(places - places.mean(0), axis=1).argmin()]
    gaps = np.full(len(places), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
        chosen.append(gaps.argmax())
    return places[np.sort(chosen)]

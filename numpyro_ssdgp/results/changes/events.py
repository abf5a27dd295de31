"""From draws of the changes in one series to a few changes, each with its probability."""

from typing import NamedTuple

import numpy as np

from numpyro_ssdgp.results.changes.sampler import (
    LEVEL,
    SLOPE,
    VOLATILITY,
    Change,
    Series,
    draw_changes,
)

# A change is looked for within this share of the points from its likeliest place, or this many.
_REACH, _LEAST_REACH = 0.1, 5
# Places this near to each other count as one in the search for the likeliest.
_NEAR = 2
# How far each kind must move the series to count, as a multiple of what a step must.
_NEEDED = {LEVEL: 1.0, SLOPE: 1.5, VOLATILITY: 0.5}


class Event(NamedTuple):
    """A change as the draws have it. Its places are positions among the series' points."""

    kind: int
    position: int
    lower: int
    upper: int
    probability: float
    size: float
    before: float


def find_events(
    series: Series, count: int, tail: float, least_size: float, least_probability: float, seed: int
) -> list[Event]:
    """The changes of one series in time order, from about `count` draws."""
    draws = draw_changes(series, count, seed)
    events: list[Event] = []
    for kinds in (LEVEL, SLOPE), (VOLATILITY,):
        own = [[x for x in draw if x.kind in kinds and _counts(x, least_size)] for draw in draws]
        events += _gathered(own, len(series.t), tail, least_probability)
    # A step often comes with a bend or a new volatility. That is one change, of the first kind.
    kept: list[Event] = []
    for event in sorted(events, key=lambda event: (event.kind, -event.probability)):
        if not any(other.kind != event.kind and _coincide(other, event) for other in kept):
            kept.append(event)
    return sorted(kept, key=lambda event: event.position)


def _counts(change: Change, least_size: float) -> bool:
    moved = abs(change.size) * (change.room if change.kind == SLOPE else 1.0)
    return moved >= _NEEDED[change.kind] * least_size


def _coincide(kept: Event, event: Event) -> bool:
    is_likelier = kept.probability >= min(event.probability, 0.5)
    return is_likelier and event.lower - _NEAR <= kept.position <= event.upper + _NEAR


def _gathered(draws: list[list[Change]], size: int, tail: float, least: float) -> list[Event]:
    """Find the likeliest place, take from each draw its change nearest to it, and repeat."""
    numbers = np.repeat(np.arange(len(draws)), list(map(len, draws)))
    table = np.array([change for draw in draws for change in draw]).reshape(-1, len(Change._fields))
    kinds, positions = table[:, :2].T.astype(int)
    is_left, events = np.ones(len(table), bool), []
    reach, window = (
        max(_REACH * size, _LEAST_REACH),
        _NEAR + 1 - np.abs(np.arange(-_NEAR, _NEAR + 1)),
    )
    while is_left.any() and is_left.sum() >= least * len(draws):
        counts = np.bincount(positions[is_left], minlength=size)
        peak = np.convolve(counts, window)[_NEAR:-_NEAR].argmax()
        gaps = np.abs(positions - peak)
        near = np.flatnonzero(is_left & (gaps <= reach))
        near = near[np.argsort(gaps[near], kind="stable")]
        taken = near[np.unique(numbers[near], return_index=True)[1]]
        is_left[taken] = False
        if (probability := len(taken) / len(draws)) >= least:
            kind = int(np.bincount(kinds[taken]).argmax())
            own = taken[kinds[taken] == kind]
            lower, upper = np.quantile(positions[taken], [tail, 1 - tail], method="inverted_cdf")
            middle = np.quantile(positions[own], 0.5, method="inverted_cdf")
            places = int(np.clip(middle, lower, upper)), int(lower), int(upper)
            events.append(Event(kind, *places, probability, *np.median(table[own, 2:4], 0)))
    return events

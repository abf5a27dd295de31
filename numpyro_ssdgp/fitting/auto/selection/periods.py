"""The periods worth trying: the calendar's, customary counts of steps, and spectral peaks."""

import math
from typing import NamedTuple

import numpy as np

from numpyro_ssdgp.fitting.auto.selection.candidate import Candidate, Season
from numpyro_ssdgp.fitting.auto.selection.sample import Sample
from numpyro_ssdgp.processes.local_clock import is_local_period

# In days.
CALENDAR = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.2425}
_CALENDAR_COST, _CLEAR = 2.0, 3.0
# The cost of each usual count of steps. Short series, where it matters, are of quarters or months.
_USUAL_STEPS = {4: 3.0, 12: 2.5, 7: 5.0, 24: 5.0}
_MOST_MONTHS = 600
_OTHER_STEPS = (2, 3, 5, 6, 13, 48, 52, 365.2425 / 7, 96, 144, 168, 288, 336, 365.2425)
MAX_HARMONICS = 10
_TRIED = 2
# An unusual period must also matter at each point.
_COST_PER_POINT = 0.02
_SCREENED_POINTS = 2**16
_OVERSAMPLING, _MAX_BINS = 16, 2**21
# The ratios of a harmonic's power to the background's that the screen allows for.
_STRENGTHS = np.array([1.0, 4.0, 16.0, 100.0])[:, None]


class Proposal(NamedTuple):
    """A season, and the nats that it has to gain: about minus the log of its prior odds."""

    season: Season
    cost: float
    may_wander: bool = False  # whether a cycle of about that period is as plausible


def season_of(sample: Sample, period: float, name: str | None, days: float | None = None) -> Season:
    """With as many harmonics as the times resolve. `days` is the span, if there are dates."""
    # Months differ in length by a few per cent.
    resolved = int(1.03 * period / sample.shortest_period)
    is_local = days is not None and is_local_period(period * days)
    return Season(period, int(np.clip(resolved, 1, MAX_HARMONICS)), name, is_local=is_local)


def calendar_seasons(whole: Sample, days: float | None) -> list[Season]:
    """Those that the dates resolve and cover one and a half times, given their span in `days`."""
    span, periods = float(np.ptp(whole.t)), {k: x / days for k, x in CALENDAR.items() if days}
    return [
        season_of(whole, period, name, days)
        for name, period in periods.items()
        if 0.97 * whole.shortest_period <= period <= span / 1.5
    ]


def proposals(
    whole: Sample, sample: Sample, model: Candidate, days: float | None
) -> list[Proposal]:
    """The few likeliest further terms, for a series whose span is `days` if it has dates."""
    found = [Proposal(season, _CALENDAR_COST) for season in calendar_seasons(whole, days)]
    whole = whole.take(slice(-_SCREENED_POINTS, None))
    span, shortest = float(np.ptp(whole.t)), whole.shortest_period
    if span < 6 * whole.step:
        return []
    spacing, power = _whitened_power(whole, sample, model)
    found += _customary(whole, len(sample.t)) if days is None and whole.lattice else []
    # A free period is one of about n that could have been tried, and must repeat often.
    bins = np.arange(math.ceil(4 / span / spacing), len(power))
    if len(bins) and not model.cycle:
        scores = _screen(power, bins) - np.log(bins)  # Of two aliases, the slower is likelier.
        peak = 1 / (spacing * bins[np.argmax(scores)])
        if all(abs(1 / peak - 1 / p.season.period) > 0.1 / span for p in found):
            cost = 4 + math.log(span / shortest) + _COST_PER_POINT * len(sample.t)
            season = season_of(whole, float(peak), None)._replace(is_free=True)
            found.append(Proposal(season, cost, may_wander=True))
    taken = [j / s.period for s in model.seasons for j in range(1, s.harmonics + 1)]
    found = [p for p in found if all(abs(1 / p.season.period - f) > 1 for f in taken)]
    if model.cycle:
        found = [p for p in found if not 2 / 3 < p.season.period / model.cycle_period < 3 / 2]
    frequencies = np.array([1 / proposal.season.period for proposal in found])
    promise = _screen(power, frequencies / spacing) - [p.cost for p in found]
    # The periodogram sees the whole series, so it can settle the calendar's shortest season.
    # What follows the day usually follows the week too.
    is_daily = any(season.name == "day" for season in model.seasons)
    for (season, *_), nats in zip(found, promise, strict=True):
        if season.name and (nats > _CLEAR or (season.name == "week" and is_daily)):
            return [Proposal(season, -math.inf)]
    return [found[k] for k in np.argsort(-promise)[:_TRIED] if promise[k] > -3]


def _customary(sample: Sample, size: int) -> list[Proposal]:
    rare, long = 5 + _COST_PER_POINT * size, _COST_PER_POINT * max(size - _MOST_MONTHS, 0)
    costs = {k: cost + long for k, cost in _USUAL_STEPS.items()} | dict.fromkeys(_OTHER_STEPS, rare)
    return [
        Proposal(season_of(sample, count * sample.step, None), cost, count in _OTHER_STEPS)
        for count, cost in costs.items()
        if count * sample.step <= 1 / 2
    ]


def _whitened_power(whole: Sample, sample: Sample, model: Candidate) -> tuple[float, np.ndarray]:
    """The spacing of a periodogram, and its ratio to what `model` expects, which has mean 1."""
    left = whole.y - model.seasonal_part(sample, whole)
    weighted = model.solve(whole, left[:, None]).weights[:, 0] * model.size(whole)
    span, t = float(np.ptp(whole.t)), whole.t - whole.t[0]
    width = max(whole.shortest_period / (2 if whole.lattice else 8), span / _MAX_BINS)
    size = min(1 << math.ceil(math.log2(_OVERSAMPLING * span / width)), 2 * _MAX_BINS)
    binned = np.bincount(np.round(t / width).astype(int), weighted)
    power = np.abs(np.fft.rfft(binned, size)[: 1 + size // (2 if whole.lattice else 8)]) ** 2
    spacing = 1 / (size * width)
    probes = np.geomspace(1 / span, spacing * len(power), 20)
    waves = np.exp(2j * np.pi * sample.t[:, None] * probes).view(float)
    waves *= model.size(sample)[:, None]
    expected = (waves * model.solve(sample, waves).weights).sum(0).reshape(-1, 2).sum(1)
    expected = np.log(np.maximum(expected, 1e-300) * len(whole.t) / len(sample.t))
    frequencies = spacing * np.maximum(np.arange(len(power)), 1)
    return spacing, power / np.exp(np.interp(np.log(frequencies), np.log(probes), expected))


def _screen(power: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """About the log Bayes factor of a season with its fundamental at each of `bins`."""
    total, best = np.zeros((len(_STRENGTHS), len(bins))), np.full(len(bins), -np.inf)
    for order in range(1, MAX_HARMONICS + 1):
        index = np.round(order * bins).astype(int)
        seen = index <= 1.03 * len(power)
        ratio = power[np.minimum(index[seen], len(power) - 1)]
        total[:, seen] += ratio * _STRENGTHS / (1 + _STRENGTHS) - np.log1p(_STRENGTHS)
        best = np.maximum(best, total.max(0) - math.log(order))
    return best

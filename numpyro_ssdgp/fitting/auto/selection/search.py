"""Which parts a series supports: each is taken if it gains more nats than its cost."""

from typing import NamedTuple

import numpy as np

from numpyro_ssdgp.fitting.auto.selection.candidate import (
    MAX_LOG_GROWTH,
    MAX_LOG_SLOPE,
    Candidate,
    Season,
)
from numpyro_ssdgp.fitting.auto.selection.periods import proposals
from numpyro_ssdgp.fitting.auto.selection.sample import Sample, slow_level

_MIN_POINTS = 12
_MAX_SEASONS = 3
# A Matérn-5/2 must win clearly: one sharp burst can hide the roughness of the rest.
_LEVEL_COSTS = {0.5: (1.0, 0.0), 1.5: (4.0, 5.0), 2.5: (24.0, 25.0)}  # without and with a trend
_JUMP_COST = 2.0
# A trend pays about this much to learn its first level, which a level alone is told. A short
# series gets that back: there a trend is cheap to fit, and a return to the mean is hard to show.
_TREND_REFUND, _SHORT = 3.0, 200
_FURTHER_SEASON_COST = 4.0
# A season of a free period is at least this share as large as the level's own movements.
_LEAST_SHARE = 0.1
_GROWTH_COST = 3.0
# The ratio of the typical changes in the highest and the lowest quarter that may hide a season.
_STEEP_GROWTH = 3.0
# Drift makes every step of inference several times as slow, so it must also matter per point.
_DRIFT_COST, _DRIFT_COST_PER_POINT = 1.0, 0.005
# For the same reason it is tried only up to this many points times squared states.
_DRIFT_WORK = 200_000
_FEW_HARMONICS = (3, 6)
_HARMONICS_COST = 2.0


class Wishes(NamedTuple):
    """The parts that the user stated. None leaves one to the data."""

    trend: bool | None = None
    seasons: tuple[Season, ...] | None = None
    growth: bool | None = None
    # A signal that is sampled is a sum of its innovations, and rounding adds up in a smooth one.
    may_be_smoothest: bool = True
    shortest: float = 0.0  # the level's least length scale


def search(whole: Sample, wishes: Wishes, days: float | None) -> tuple[Candidate, Sample]:
    """The best candidate, and `whole` with the height that it grows by. See `proposals`."""
    sample, is_short = whole.shortened(), len(np.unique(whole.t)) < _MIN_POINTS
    trends = (False, True) if wishes.trend is None and not is_short else (bool(wishes.trend),)
    first = Candidate(0.5, seasons=wishes.seasons or (), shortest=wishes.shortest)
    best = _best_level(first, sample, trends, wishes)
    plain = best
    if wishes.seasons is None and not is_short:
        best = _with_seasons(plain, whole, days)
        if not best.seasons and wishes.growth is not False:
            best = _with_hidden_seasons(plain, whole, days)
    if wishes.growth or (wishes.growth is None and best.seasons):
        whole = whole._replace(height=_height(whole, best))
        sample = whole.shortened()
        grown = best._replace(grows=True).fitted(sample)
        if wishes.growth or best.grows or _gain(grown, best, sample) > _GROWTH_COST:
            best = grown
    if best is not plain:
        best = _best_level(best, sample, trends, wishes)
    for position in range(len(best.seasons)):
        best = _refined(best, position, sample, len(whole.t))
    return best, whole


def rescaled(whole: Sample, model: Candidate) -> tuple[Candidate, Sample]:
    """As `search`, with every part of `model` kept."""
    whole = whole._replace(height=_height(whole, model))
    return model.fitted(whole.shortened()), whole


def _gain(larger: Candidate, model: Candidate, sample: Sample) -> float:
    return (larger.score - model.score) / larger.overdispersion(sample)


def _best_level(
    start: Candidate, sample: Sample, trends: tuple[bool, ...], wishes: Wishes
) -> Candidate:
    """The best order of the level, with or without a trend."""

    def fitted(nu: float, trend: bool) -> Candidate:
        fresh = start._replace(nu=nu, trend=trend).without("length", "magnitude", "noise", "slope")
        return fresh.fitted(sample)

    forms = [(nu, trend) for nu in (0.5, 1.5) for trend in trends]
    found = [start] if start.logs else []
    found += [fitted(*form) for form in forms if not start.logs or form != start[:2]]
    if len(trends) > 1:  # A trend that bends as often as it may is only a second smooth level.
        found = [x for x in found if x.nu == 0.5 or x.logs.get("slope", 0.0) < MAX_LOG_SLOPE - 0.05]
    excess = max(found, key=lambda model: model.score).overdispersion(sample)

    def merit(model: Candidate) -> float:
        # Jumps look rough to a stationary model, but suit a smooth level that is deep.
        roughness = _JUMP_COST * (excess - 1) * (model.nu == 0.5)
        return model.score / excess - _LEVEL_COSTS[model.nu][model.trend] - roughness

    nu = max(found, key=merit).nu
    found = [model for model in found if model.nu == nu]
    refund = _TREND_REFUND / excess**2 if len(sample.t) <= _SHORT else 0.0
    best = max(found, key=lambda model: merit(model) + refund * model.trend)
    if nu == 1.5 and wishes.may_be_smoothest:
        return max(best, best._replace(nu=2.5).fitted(sample), key=merit)
    return best


def _with_seasons(model: Candidate, whole: Sample, days: float | None) -> Candidate:
    while len(model.seasons) < _MAX_SEASONS and (more := _with_season(model, whole, days)):
        model = more
    return model


def _with_hidden_seasons(plain: Candidate, whole: Sample, days: float | None) -> Candidate:
    """No season of one size fits a series that grows manyfold, so they are sought under growth."""
    whole = whole._replace(height=_height(whole, plain))
    changes = np.abs(np.diff(whole.y))[np.argsort(whole.height[1:], kind="stable")]
    low, *_, high = map(np.median, np.array_split(changes, 4))
    if not high > _STEEP_GROWTH * low > 0:
        return plain
    logs = plain.logs | {"growth": min(np.log(high / low), MAX_LOG_GROWTH)}
    grown = plain._replace(grows=True, logs=logs).fitted(whole.shortened())
    grown = grown._replace(logs=grown.logs | {"swell": grown.logs["growth"]})
    found = _with_seasons(grown, whole, days)
    return found if found.seasons else plain


def _with_season(model: Candidate, whole: Sample, days: float | None) -> Candidate | None:
    sample, best, most = whole.shortened(), None, 0.0
    for season, cost in proposals(whole, sample, model, days):
        # The level has stood in for the season, so it starts afresh.
        start = model if model.seasons else model.without("length", "magnitude", "noise")
        tried = start._replace(seasons=(*model.seasons, season)).fitted(sample)
        size = tried.value(f"season {len(model.seasons)}") / min(tried.value("magnitude"), 1.0)
        gain = _gain(tried, model, sample) - cost - _FURTHER_SEASON_COST * len(model.seasons)
        if gain > most and (size > _LEAST_SHARE or not season.is_free):
            best, most = tried, gain
    return best


def _refined(model: Candidate, position: int, sample: Sample, size: int) -> Candidate:
    """With the fewest harmonics that one season needs, and with any drift in its `size` points."""

    def changed(**changes: int | bool) -> Candidate:
        seasons = list(model.seasons)
        seasons[position] = seasons[position]._replace(**changes)  # type: ignore[arg-type]
        return model._replace(seasons=tuple(seasons)).fitted(sample, only_seasons=True)

    if model.seasons[position].harmonics > max(_FEW_HARMONICS):
        fewer = (changed(harmonics=count) for count in _FEW_HARMONICS)
        model = next((x for x in fewer if x.score > model.score - _HARMONICS_COST), model)
    if size * (2 * model.seasons[position].harmonics) ** 2 > _DRIFT_WORK:
        return model
    drifting = changed(drifts=True)
    cost = _DRIFT_COST + _DRIFT_COST_PER_POINT * len(sample.t)
    return drifting if _gain(drifting, model, sample) > cost else model


def _height(whole: Sample, model: Candidate) -> np.ndarray:
    """The level over whole periods of the longest season, and at least a twentieth of the span."""
    period = max((season.period for season in model.seasons), default=0.1)
    level = slow_level(whole.t, whole.y, period * np.ceil(0.05 / period))
    return (level - level.min()) / (np.ptp(level) or 1.0)

"""What priors cannot shrink: the level's order, unknown periods, and terms that are slow to fit.

A choice is made by the gain in log density at a stationary model's mode, less a cost in nats.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.fitting.auto.selection.candidate import SLOPE_SCALE, Candidate, Season
from numpyro_ssdgp.fitting.auto.selection.periods import calendar_seasons, proposals
from numpyro_ssdgp.fitting.auto.selection.sample import Sample

# A series of up to this many times gets every term. On a longer one, each must gain the cost.
SHORT, _TERM_COST = 400, 2.0
# A drifting season costs this much more for each point, since it is the slowest term by far.
_DRIFT_COST_PER_POINT = 0.005
# In points times squared states: up to the first it is always there, and past the second never.
_DRIFT_WORK = 20_000, 500_000
# Fewer times than this show neither an order nor a period.
_FEW = 12
_MAX_SEASONS = 3
# On a long series, a free period below this share of the spread, such as a hum, is left out.
_FAINT = 0.1
_FEW_HARMONICS = (3, 6)
# A Matérn-5/2 must win clearly: one sharp burst can hide the roughness of the rest.
_ORDER_COSTS = {0.5: 0.0, 1.5: 3.0, 2.5: 23.0}
_JUMP_COST, _JUMPY = 3.0, 2.0


class Wishes(NamedTuple):
    """The parts that the user stated. None leaves one to the defaults."""

    trend: bool | None = None
    seasons: tuple[Season, ...] | None = None
    growth: bool | None = None
    is_linked: bool = False  # whether the signal is sampled, under a likelihood
    shortest: float = 0.0  # the level's least length scale
    nu: float | None = None


def search(whole: Sample, wishes: Wishes, days: float | None) -> tuple[Candidate, Sample]:
    """The fitted model, and `whole` with the height that it grows by. See `proposals`."""
    times = len(np.unique(whole.t))
    is_short, seasons = times <= SHORT, wishes.seasons
    if seasons is None:
        own = calendar_seasons(whole, days) if is_short else []
        seasons = tuple(season for season in own if season.period > 1.9 * whole.step)
    trend, grows = (wish is None or bool(wish) for wish in (wishes.trend, wishes.growth))
    first = Candidate(wishes.nu or 0.5, trend, seasons, grows, shortest=wishes.shortest)
    model, whole = rescaled(whole, first)
    if times < _FEW:
        return model, whole
    model = plain = _best_order(model, whole.shortened(), wishes)
    if wishes.seasons is None and model.seasons and _is_jumpy(model, whole.shortened()):
        model, whole = rescaled(whole, model._replace(seasons=()))  # They must now gain their cost.
    while wishes.seasons is None and (more := _with_period(model, whole, days)):
        model, whole = rescaled(whole, more)
    sample = whole.shortened()
    has_jumps = not model.seasons and _is_jumpy(model, sample)
    if has_jumps or not is_short:
        model = _pruned(model, sample, wishes, has_jumps)
    if model is not plain:
        model = _best_order(model, sample, wishes)
    for position in range(len(model.seasons)):
        model = _with_fewest_harmonics(model, position, sample)
        model = _with_drift(model, position, sample, len(whole.t), wishes)
    return model, whole


def rescaled(whole: Sample, model: Candidate) -> tuple[Candidate, Sample]:
    """As `search`, with every part of `model` kept."""
    whole = whole.with_growth(max((season.period for season in model.seasons), default=None))
    return model.fitted(whole.shortened()), whole


def _gain(larger: Candidate, model: Candidate, sample: Sample) -> float:
    return (larger.score - model.score) / larger.overdispersion(sample)


def _is_jumpy(model: Candidate, sample: Sample) -> bool:
    """Jumps are the parent's to explain, and needless terms beside them would blur the signal."""
    return model.nu > 0.5 and model.overdispersion(sample) > _JUMPY


def _pruned(model: Candidate, sample: Sample, wishes: Wishes, has_jumps: bool) -> Candidate:
    """The model without the growth or the trend, if they gain less than they cost."""
    if wishes.growth is None:
        steady = model._replace(grows=False).fitted(sample)
        if has_jumps or _gain(model, steady, sample) < _TERM_COST:
            model = steady
    if wishes.trend is None:
        level = model._replace(trend=False).fitted(sample)
        # A rough level alone would send forecasts back to the mean, so doubt favours the trend.
        if _gain(model, level, sample) < (-_TERM_COST if model.nu == 0.5 else _TERM_COST):
            model = level
    return model


def _best_order(model: Candidate, sample: Sample, wishes: Wishes) -> Candidate:
    if wishes.nu:
        return model
    fresh = model.without("length", "magnitude", "noise", "slope")
    found = [model if nu == model.nu else fresh._replace(nu=nu).fitted(sample) for nu in (0.5, 1.5)]
    excess = max(found, key=lambda one: one.score).overdispersion(sample)

    def merit(one: Candidate) -> float:
        # Jumps look rough to a stationary model, but suit a smooth level that is deep.
        roughness = _JUMP_COST * (excess - 1) * (one.nu == 0.5)
        # On a long series, a rough level is slow if it needs the trend to do a smooth one's job.
        is_slow = len(sample.t) > SHORT and one.logs.get("slope", 0.0) > math.log(2 * SLOPE_SCALE)
        return one.score / excess - _ORDER_COSTS[max(one.nu, 1.5 * is_slow)] - roughness

    best = max(found, key=merit)
    # A signal that is sampled is a sum of its innovations, and rounding adds up in a smooth one.
    if best.nu == 1.5 and not wishes.is_linked:
        return max(best, best._replace(nu=2.5).fitted(sample), key=merit)
    return best


def _with_period(model: Candidate, whole: Sample, days: float | None) -> Candidate | None:
    """The model with the best further season or cycle, if any gains its cost."""
    if len(model.seasons) >= _MAX_SEASONS:
        return None
    sample, best, most = whole.shortened(), None, 0.0
    # The level has stood in for the new term, so it starts afresh.
    start = model if model.seasons else model.without("length", "magnitude", "noise")
    for season, cost, may_wander in proposals(whole, sample, model, days):
        forms = [start._replace(seasons=(*model.seasons, season))]
        forms += [start._replace(cycle=season.period)] * (may_wander and not model.cycle)
        for tried in (form.fitted(sample) for form in forms):
            is_cycle = tried.seasons == model.seasons
            size = tried.value("cycle" if is_cycle else f"season {len(model.seasons)}")
            is_faint = season.is_free and size < _FAINT and len(sample.t) > SHORT
            if not is_faint and (gain := _gain(tried, model, sample) - cost) > most:
                best, most = tried, gain
    return best


def _changed(model: Candidate, position: int, **changes: Any) -> Candidate:
    seasons = list(model.seasons)
    seasons[position] = seasons[position]._replace(**changes)
    return model._replace(seasons=tuple(seasons))


def _with_fewest_harmonics(model: Candidate, position: int, sample: Sample) -> Candidate:
    for count in _FEW_HARMONICS * (model.seasons[position].harmonics > max(_FEW_HARMONICS)):
        fewer = _changed(model, position, harmonics=count).fitted(sample, only_seasons=True)
        if model.score - fewer.score < _TERM_COST:
            return fewer
    return model


def _with_drift(
    model: Candidate, position: int, sample: Sample, size: int, wishes: Wishes
) -> Candidate:
    """The model in which one season drifts, if that is cheap or else worth its cost."""
    drifting = _changed(model, position, drifts=True)
    work = size * sum(2 * season.harmonics for season in drifting.seasons if season.drifts) ** 2
    # Drift is slower still under a likelihood, and it would cost a smooth signal its derivative.
    if work <= _DRIFT_WORK[0] and model.nu == 0.5 and not wishes.is_linked:
        return drifting
    if work > _DRIFT_WORK[1]:
        return model
    drifting = drifting.fitted(sample, only_seasons=True)
    cost = _TERM_COST + _DRIFT_COST_PER_POINT * len(sample.t)
    return drifting if _gain(drifting, model, sample) > cost else model

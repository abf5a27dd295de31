"""The default model's priors. Each has its reason in the reference page on the defaults."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from numpyro.distributions import HalfNormal, LogNormal, Normal, TruncatedNormal

from numpyro_ssdgp.distributions.floored import FlooredLogNormal
from numpyro_ssdgp.fitting.auto.choice import Choice, ModelOptions, choose
from numpyro_ssdgp.fitting.auto.regressors import regression_term, regressors_in
from numpyro_ssdgp.fitting.auto.selection.candidate import (
    DAMPING,
    DRIFT,
    FIRST_LEVEL,
    FIRST_SLOPE,
    SLOPE_SCALE,
    Candidate,
    Season,
)
from numpyro_ssdgp.fitting.auto.selection.sample import GROWTH
from numpyro_ssdgp.inputs.spread import is_constant
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.growth import Growing
from numpyro_ssdgp.processes.kinds.bands import band_table, noise_by_band
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.kinds.seasonal import Seasonal
from numpyro_ssdgp.processes.kinds.sho import SHO
from numpyro_ssdgp.processes.kinds.trend import Trend
from numpyro_ssdgp.processes.parameters import Exp, Known, Parameter

_HEIGHT_KNOTS = 33
# The periods over which the shape of a season typically changes.
_MEMORY = 30.0
_MOST_ROOM = 4.0
# Noise below this share of the spread makes the data precise.
_PRECISE = 0.002
_LINKED_SHARE = 1 / 3


def default_process(choice: Choice) -> Process:
    """A level whose log length scale is a Matérn-1/2, and the further terms of `choice`."""
    seasons = (_season(choice, position) for position in range(len(choice.model.seasons)))
    regression = regression_term(choice.regressors, choice.spread)
    return from_elements([_level(choice), *_trend(choice), *seasons, *_cycle(choice), *regression])


def settled_trend_and_seasons(choice: Choice) -> list[Element]:
    """Those of `choice` without any prior: with the search's own scales, and fixed shapes."""
    model, terms = choice.model, []
    for trend in _trend(choice):
        slope = _typical_size(choice) / choice.span
        scales = {"slope_scale": model.value("slope") * slope / math.sqrt(choice.span)}
        scales |= {"damping": DAMPING / choice.span, "drift_scale": DRIFT * slope}
        terms.append(trend._with_parameters(scales))
    for position in range(len(model.seasons)):
        scales = {"magnitude": choice.spread * model.value(f"season {position}")}
        fixed = {"period": choice.span * model.period(position), "length_scale": None}
        terms.append(_season(choice, position)._with_parameters(scales | fixed))
    return terms


def default_noise_scale(choice: Choice) -> Parameter:
    """A prior around the stationary fit's noise scale, and above what the data can show."""
    typical = max(choice.spread * choice.model.value("noise"), choice.least_noise)
    prior = FlooredLogNormal(math.log(typical), 1.5, choice.least_noise)
    # Noise that rests on its floor would use growth to get below it.
    return _growing(prior, choice) if typical > choice.least_noise else prior


def noise_scale_for(
    process: Process, grid: TimeGrid, y: np.ndarray, error_bars: Known | None, heavy_tails: bool
) -> Parameter:
    """The default noise scale beside a user's process: one prior, or one for each band."""
    parts = ModelOptions(False, {}, False, heavy_tails)
    if (table := band_table(process)) is None:
        return default_noise_scale(choose(grid, y, error_bars, parts))
    priors = {}
    for label, indicator in zip(table.source.labels, table.values.T, strict=True):
        own = np.where(indicator > 0, y, np.nan)
        # A band with too little of its own to go by takes after all of them.
        usable = np.isfinite(own).sum() > 2 and not is_constant(own[np.isfinite(own)])
        priors[label] = default_noise_scale(choose(grid, own if usable else y, error_bars, parts))
    return noise_by_band(process, priors)


def rescaled(bound: Any, chosen: tuple[str, ...]) -> FitModel:
    """A `FitModel` with the same parts, and its `chosen` fields scaled anew to its y."""
    model = bound.model
    data, fields = (model.grid, model.y, model.error_bars), {}
    heavy_tails = model.observation_model.has_heavy_tails
    if "process" in chosen:
        pinned = _candidate_of(model)
        regressors = regressors_in(model.process, model.y)
        parts = ModelOptions(heavy_tails=heavy_tails, pinned=pinned, regressors=regressors)
        choice = choose(*data, parts, model.likelihood)
        fields = {"process": default_process(choice), "noise_scale": default_noise_scale(choice)}
    elif chosen:
        fields = {"noise_scale": noise_scale_for(model.process, *data, heavy_tails)}
    arrays = {key: jax.tree.map(np.array, fields[key]) for key in chosen}
    return dataclasses.replace(bound, regression=dataclasses.replace(model, **arrays))


def _candidate_of(model: Any) -> Candidate:
    """The parts of a `RegressionModel` that has a `default_process`."""
    (level, *terms), span = model.process.elements, float(model.grid.steps.sum()) or 1.0
    seasons = []
    for term in (term for term in terms if isinstance(term, Seasonal)):
        is_free = isinstance(term.period, LogNormal)
        period = float(np.exp(term.period.loc) if is_free else term.period) / span
        drifts = term.length_scale is not None
        seasons.append(
            Season(period, term.state_dim // 2, term.name, is_free, drifts, term._is_local)
        )
    trend = any(isinstance(term, Trend) for term in terms)
    cycles = (float(np.exp(x.period.process.mean.loc)) / span for x in terms if isinstance(x, SHO))
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Growing))
    grows = any(isinstance(node, Growing) for node in nodes)
    return Candidate(level.nu, trend, tuple(seasons), grows, next(cycles, None))


def _level(choice: Choice) -> Element:
    model = choice.model
    # The times cannot tell apart length scales below their step.
    length = choice.span * max(model.value("length"), choice.sample.step / 2)
    magnitude: Parameter = choice.spread * model.value("magnitude")
    memory = 0.3 * math.sqrt(min(length, choice.span) * choice.span)
    # A larger and slower level makes changes of the same size, but does not undo its jumps.
    room = min(choice.jumpiness, _MOST_ROOM)
    magnitude, length = room * magnitude, room ** (1 / min(model.nu, 1.5)) * length
    centre: Parameter = Normal(math.log(length), 1.5)
    if model.nu == 0.5 and model.shortest and not choice.is_linked:
        # A rough level that forgot faster would be a second noise, and chains would not mix.
        low = math.log(choice.span * model.shortest)
        centre = TruncatedNormal(max(math.log(length), low + 1), 1.5, low=low)
    log_length = Matern(
        0.5,
        length_scale=_around(memory, 1.5),
        # Mass near zero suits stationary data; a heavier tail would let exact jumps run away.
        magnitude=HalfNormal(1.2),
        mean=centre,
    )
    mean: Parameter = choice.mean
    if choice.is_linked:
        # Under a log link, a few huge draws would dominate the mean of every forecast.
        highest = 3 * max(magnitude, choice.spread)
        magnitude = TruncatedNormal(magnitude, 1.2 * magnitude, low=0.0, high=highest)
        # Sparse counts say little about their mean. As a hyperparameter, it can be pooled.
        mean = Normal(mean, (2 if model.trend else 1) * choice.spread)
    else:
        magnitude = _around(magnitude, 1.5)
    # Under warping, growth would scale the level itself, and not only its changes. Only a smooth
    # level needs to be warped.
    grows = model.grows and model.nu == 0.5
    magnitude = _growing(magnitude, choice) if grows else magnitude
    return Matern(model.nu, Exp(log_length), magnitude, mean, warped=not grows)


def _typical_size(choice: Choice) -> float:
    """The size of a trend or a season, on the signal's scale.

    It is smaller under a link, where a wide prior would make forecasts of sparse data explode.
    """
    return choice.spread * (_LINKED_SHARE if choice.is_linked else 1.0)


def _trend(choice: Choice) -> list[Element]:
    if not choice.model.trend:
        return []
    slope = _typical_size(choice) / choice.span
    # On precise data, rounding in float32 would swamp the gradient for the drift's scale. A smooth
    # level's data may be far more precise than a stationary fit shows.
    is_precise = choice.model.nu > 0.5 or choice.model.value("noise") < _PRECISE
    is_fixed = is_precise and not choice.is_linked
    trend = Trend(
        _growing(HalfNormal(1.5 * SLOPE_SCALE * slope / math.sqrt(choice.span)), choice),
        damping=_around(DAMPING / choice.span, 0.7),
        initial_level=(_LINKED_SHARE if choice.is_linked else FIRST_LEVEL) * choice.spread,
        initial_slope=FIRST_SLOPE * slope,
        drift_scale=DRIFT * slope if is_fixed else HalfNormal(1.5 * DRIFT * slope),
        name="trend",
    )
    return [trend]


def _season(choice: Choice, position: int) -> Element:
    model, season = choice.model, choice.model.seasons[position]
    period: Parameter = choice.span * model.period(position)
    memory = _around(_MEMORY * period, 1.5) if season.drifts else math.inf
    if season.is_free:  # to within a small share of a turn over the whole span
        period = _around(period, 0.05 * season.period)
    unnamed = sum(earlier.name is None for earlier in model.seasons[:position])
    return Seasonal(
        period,
        _growing(HalfNormal(_typical_size(choice)), choice),
        memory,
        harmonics=season.harmonics,
        falloff=model.logs[f"falloff {position}"],
        name=season.name or f"season{unnamed + 1 if unnamed else ''}",
    )


def _cycle(choice: Choice) -> list[Element]:
    if not (model := choice.model).cycle:
        return []
    period = choice.span * model.cycle_period
    log_period = Matern(
        0.5, _around(2 * period, 0.5), HalfNormal(0.2), Normal(math.log(period), 0.2)
    )
    scales = model.value("quality"), choice.spread * model.value("cycle")
    return [SHO(Exp(log_period), *(_around(scale, 0.7) for scale in scales), name="cycle")]


def _growing(scale: Parameter, choice: Choice) -> Parameter:
    """`scale` times the envelope of the height, which goes on at the pace of its nearer half."""
    if not choice.model.grows:
        return scale
    t, (centre, spread, low, high) = choice.sample.t, GROWTH
    knots = np.linspace(t[0], t[-1], _HEIGHT_KNOTS)
    heights = np.interp(knots, t, choice.sample.height)
    rates = (heights[[0, -1]] - heights[_HEIGHT_KNOTS // 2]) / (
        choice.span * (np.ptp(t) or 1.0) / 2
    )
    growth = TruncatedNormal(centre, spread, low=low, high=high)
    return Growing(scale, growth, choice.span * knots, heights, rates)


def _around(median: float, log_spread: float) -> LogNormal:
    return LogNormal(math.log(median), log_spread)

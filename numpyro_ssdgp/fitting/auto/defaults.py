"""The default model: the parts that the search chose, with priors around their best scales."""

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
    FIRST_LEVEL,
    FIRST_SLOPE,
    Candidate,
    Season,
)
from numpyro_ssdgp.fitting.auto.selection.sample import envelope
from numpyro_ssdgp.inputs.spread import is_constant
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.kinds.bands import band_table, noise_by_band
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.kinds.seasonal import Seasonal
from numpyro_ssdgp.processes.kinds.trend import Trend
from numpyro_ssdgp.processes.parameters import Exp, Growing, Known, Parameter


def default_process(choice: Choice) -> Process:
    """A level whose log length scale is a Matérn-1/2, and the further terms of `choice`."""
    seasons = (_season(choice, position) for position in range(len(choice.model.seasons)))
    regression = regression_term(choice.regressors, choice.spread)
    return from_elements([_level(choice), *_trends(choice), *seasons, *regression])


def default_noise_scale(choice: Choice) -> Parameter:
    """A prior around the stationary fit's noise scale, and above what the data can show."""
    typical = max(choice.spread * choice.model.value("noise"), choice.least_noise)
    floor = choice.least_noise / envelope(choice.height, choice.model.logs.get("growth", 0.0)).min()
    return _growing(FlooredLogNormal(math.log(typical), 1.5, floor), choice, "growth")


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
        pinned = _candidate_of(model.process, float(model.grid.steps.sum()) or 1.0)
        regressors = regressors_in(model.process, model.y)
        parts = ModelOptions(heavy_tails=heavy_tails, pinned=pinned, regressors=regressors)
        choice = choose(*data, parts, model.likelihood)
        fields = {"process": default_process(choice), "noise_scale": default_noise_scale(choice)}
    elif chosen:
        fields = {"noise_scale": noise_scale_for(model.process, *data, heavy_tails)}
    arrays = {key: jax.tree.map(np.array, fields[key]) for key in chosen}
    return dataclasses.replace(bound, regression=dataclasses.replace(model, **arrays))


def _candidate_of(process: Any, span: float) -> Candidate:
    """The parts of a `default_process`."""
    level, *terms = process.elements
    seasons = []
    for term in (term for term in terms if isinstance(term, Seasonal)):
        is_free = isinstance(term.period, LogNormal)
        period = float(np.exp(term.period.loc) if is_free else term.period) / span
        drifts = term.length_scale is not None
        seasons.append(
            Season(period, term.state_dim // 2, term.name, is_free, drifts, term._is_local)
        )
    grows = isinstance(level.magnitude, Growing)
    return Candidate(level.nu, any(isinstance(x, Trend) for x in terms), tuple(seasons), grows)


def _level(choice: Choice) -> Element:
    model = choice.model
    # The times cannot tell apart length scales below their step.
    length = choice.span * max(model.value("length"), choice.step / 2)
    magnitude: Parameter = choice.spread * model.value("magnitude")
    log_length = Matern(
        0.5,
        length_scale=_around(0.3 * math.sqrt(min(length, choice.span) * choice.span), 1.5),
        # Mass near zero suits stationary data; a heavier tail would let exact jumps run away.
        magnitude=HalfNormal(1.2),
        mean=Normal(math.log(length), 1.5),
    )
    mean: Parameter = choice.mean
    if choice.is_linked:
        # Under a log link, a few huge draws would dominate the mean of every forecast.
        highest = 3 * max(magnitude, choice.spread)
        magnitude = TruncatedNormal(magnitude, 1.2 * magnitude, low=0.0, high=highest)
        # Sparse counts say little about their mean.
        mean = mean if model.trend else Normal(mean, choice.spread)
    else:
        magnitude = _growing(_around(magnitude, 1.5), choice, "growth")
    # Warping would scale the level itself by the envelope, and not only its changes.
    return Matern(model.nu, Exp(log_length), magnitude, mean, warped=not model.grows)


def _trends(choice: Choice) -> list[Element]:
    if not choice.model.trend:
        return []
    slope = choice.spread / choice.span
    trend = Trend(
        _around(choice.model.value("slope") * slope / math.sqrt(choice.span), 1.2),
        damping=_around(1 / choice.span, 1.5),
        initial_level=FIRST_LEVEL * choice.spread,
        initial_slope=FIRST_SLOPE * slope,
        name="trend",
    )
    return [trend]


def _season(choice: Choice, position: int) -> Element:
    model, season = choice.model, choice.model.seasons[position]
    period: Parameter = choice.span * model.period(position)
    if season.is_free:  # to within a small share of a turn over the whole span
        period = _around(period, 0.05 * season.period)
    magnitude = _around(choice.spread * model.value(f"season {position}"), 1.0)
    memory: Parameter = math.inf
    if season.drifts:
        memory = _around(choice.span * model.value(f"memory {position}"), 1.2)
    unnamed = sum(earlier.name is None for earlier in model.seasons[:position])
    return Seasonal(
        period,
        _growing(magnitude, choice, "swell"),
        memory,
        harmonics=season.harmonics,
        falloff=model.logs[f"falloff {position}"],
        name=season.name or f"season{unnamed + 1 if unnamed else ''}",
    )


def _growing(scale: Parameter, choice: Choice, key: str) -> Parameter:
    """`scale` times its envelope, which goes on at half the pace of its nearer half."""
    if not choice.model.grows:
        return scale
    values, times = envelope(choice.height, choice.model.logs[key]), choice.times
    first, last = choice.span * np.array(choice.window)
    in_order = choice.grid.sort(times), choice.grid.sort(values)
    middle, *ends = np.interp([(first + last) / 2, first, last], *in_order)
    rates = (1 - middle / np.array(ends)) / (last - first or 1.0)
    growing = Growing(values, scale, rates)
    for edge, distances in ((0, first - times), (-1, times - last)):  # where y is missing
        values = values * growing.beyond(edge, np.maximum(distances, 0.0))
    return Growing(values, scale, rates)


def _around(median: float, log_spread: float) -> LogNormal:
    return LogNormal(math.log(median), log_spread)

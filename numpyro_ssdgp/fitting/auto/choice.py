"""From a series and the user's wishes to the parts of its default model, in the user's units."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp.fitting.auto.link_scale import working_sample
from numpyro_ssdgp.fitting.auto.regressors import columns_of, less_regressors
from numpyro_ssdgp.fitting.auto.selection.candidate import Candidate
from numpyro_ssdgp.fitting.auto.selection.periods import CALENDAR, MAX_HARMONICS, season_of
from numpyro_ssdgp.fitting.auto.selection.sample import Sample
from numpyro_ssdgp.fitting.auto.selection.search import SHORT, Wishes, rescaled, search
from numpyro_ssdgp.fitting.ties import least_noise
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import read_scale
from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.inputs.fill_values import reject_fill_values
from numpyro_ssdgp.inputs.lone_points import lone_points
from numpyro_ssdgp.inputs.spread import is_constant, reject_constant
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.inputs.units import TIME, Units
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.processes.kinds.seasonal import read_period
from numpyro_ssdgp.processes.names import read_name
from numpyro_ssdgp.processes.parameters import Known
from numpyro_ssdgp.processes.weights import Weights

# Heavy tails are taken if lone points cost Gaussian noise this many nats, and this many a point.
_TAILS_COST, _TAILS_COST_PER_POINT = 10.0, 0.02
_SHORTEST_STEPS = 1.5
_UNINFORMED = Candidate(1.5, logs={"length": np.log(0.1), "magnitude": 0.0, "noise": np.log(0.2)})


class ModelOptions(NamedTuple):
    """The arguments of `fit` that shape its default model. None leaves one to the data."""

    trend: bool | None = None
    seasons: dict[str, float] | None = None  # periods by name
    growth: bool | None = None
    heavy_tails: bool | None = None
    in_days: bool = False  # whether the times are dates or durations
    nu: float | None = None  # the level's order
    pinned: Candidate | None = None  # if given, only its scales are fitted
    regressors: Weights | None = None  # whose factors are the inverse of their spreads
    locations: Table | None = None  # which ask for the space-time model
    inducing: int | None = None


class Choice(NamedTuple):
    """A fitted candidate, and what turns its units into the user's."""

    model: Candidate
    sample: Sample
    span: float
    mean: float
    spread: float
    least_noise: float
    heavy_tails: bool
    regressors: Weights | None = None
    is_linked: bool = False  # whether a likelihood puts the data on another scale than the signal
    jumpiness: float = 1.0  # how much room the level needs for its jumps; 1 if there are none


def read_parts(trend: Any, seasons: Any, growth: Any, units: Units, in_days: bool) -> ModelOptions:
    """The checked arguments of `fit`."""
    for name, value in {"trend": trend, "growth": growth}.items():
        if not (value is None or isinstance(value, bool | np.bool_)):
            raise TypeError(
                f"`{name}` must be True, False or None, not {value!r}. For priors of your own, "
                "edit `Fit.process` and pass it as `process`."
            )
    if seasons is True:
        raise TypeError(
            "`seasons` takes periods, not True. Give the periods, or leave `seasons` out to have "
            "them found from the data."
        )
    if seasons is None or seasons is False:
        return ModelOptions(trend, seasons if seasons is None else {}, growth, None, in_days)
    listed = (
        seasons if isinstance(seasons, Mapping | list | tuple) or np.ndim(seasons) else [seasons]
    )
    limits.check("The number of `seasons`", len(listed), limits.HARMONICS, "Give fewer periods.")
    if not isinstance(seasons, Mapping):
        seasons = {
            period if isinstance(period, str) else f"season{k + 1 if k else ''}": period
            for k, period in enumerate(listed)
        }
    periods = {str(read_name(n)): _read_season(x, units, in_days) for n, x in seasons.items()}
    return ModelOptions(trend, periods, growth, None, in_days)


def _read_season(period: Any, units: Units, in_days: bool) -> float:
    if not isinstance(period, str):
        return float(read_scale(units.convert(read_period(period), TIME, "seasons"), "seasons"))
    if not in_days or period not in CALENDAR:
        raise ValueError(
            f"`seasons` has {period!r}, but the only named periods are {list(CALENDAR)}, and they "
            "need dates in `t`. Give the period in the units of `t`."
        )
    return CALENDAR[period]


def choose(
    grid: TimeGrid,
    y: np.ndarray,
    error_bars: Known | None,
    parts: ModelOptions,
    likelihood: Likelihood | None = None,
) -> Choice:
    """What the series `y` (T,) supports, of the `parts` that are left open."""
    remedy = "Drop those points; only y may be missing."
    reject_fill_values(grid.unsort(grid.times), "t", remedy=remedy)
    span, y = float(grid.steps.sum()) or 1.0, grid.sort(y)
    t, given = np.cumsum(grid.steps) / span, (parts.regressors, likelihood is not None)
    local_t = t if grid.utc_offsets is None else t + (grid.utc_offsets - grid.utc_offsets[0]) / span
    zeros, ones = 0 * t, 1 + 0 * t
    points = Sample(t, y, zeros, zeros, ones, local_t, ones, columns_of(parts.regressors, grid))
    if np.isnan(y).all():
        warnings.warn(
            "Every `y` is missing, so the fit is the prior, and the default priors assume values "
            "near 0 ± 1.",
            stacklevel=4,
        )
        return Choice(_UNINFORMED, points, span, 0.0, 1.0, 0.0, bool(parts.heavy_tails), *given)
    with one_blas_thread():
        if likelihood is None:
            bars = 0.0 if error_bars is None else grid.sort(np.asarray(error_bars.values).ravel())
            whole, mean, spread, floor, heavy_tails = _standardised(points, bars, parts.heavy_tails)
            shortest = min(_SHORTEST_STEPS * whole.step, 1.0)
        else:
            whole, mean, spread, shortest = working_sample(likelihood, grid, points)
            floor, heavy_tails, parts = 0.0, False, parts._replace(growth=False, heavy_tails=False)
        seasons = _stated_seasons(parts, whole, span)
        wishes = Wishes(
            parts.trend, seasons, parts.growth, likelihood is not None, shortest, parts.nu
        )
        if parts.pinned is None:
            model, whole = search(whole, wishes, span if parts.in_days else None)
        else:
            model, whole = rescaled(whole, parts.pinned._replace(shortest=shortest))
    if model.seasons and parts.heavy_tails is None and not heavy_tails:
        left = whole.y - model.seasonal_part(whole.shortened(), whole)
        changes = np.diff(left, prepend=left[0]) / model.size(whole)
        heavy_tails = _needs_tails(lone_points(np.cumsum(changes)))
    steady = model._replace(grows=False)
    # Jumps raise the prior of the level's magnitude. A smooth level would then follow outliers too,
    # and would be slow to sample on a long series.
    is_tight = likelihood or (model.nu > 0.5 and (heavy_tails or len(whole.t) > SHORT))
    jumpiness = 1.0 if is_tight else steady.overdispersion(whole.shortened())
    return Choice(model, whole, span, mean, spread, floor, heavy_tails, *given, jumpiness)


def _standardised(
    points: Sample, bars: Any, heavy_tails: bool | None
) -> tuple[Sample, float, float, float, bool]:
    """The points that count, their mean, spread and least noise, and whether tails are heavy."""
    y, seen = points.y, ~np.isnan(points.y)
    reject_constant(y[seen], "Give both `process` and `noise_scale`.", jnp.result_type(float))
    lone = lone_points(less_regressors(points), float(np.median(bars)))
    heavy_tails = _needs_tails(lone) if heavy_tails is None else heavy_tails
    if heavy_tails and not is_constant(y[seen & (lone == 0)]):
        seen &= lone == 0
    mean, spread, floor = float(y[seen].mean()), float(y[seen].std()), least_noise(y[seen])
    known = (bars**2 + floor**2) / spread**2 + 0 * points.t
    whole = points._replace(y=(y - mean) / spread, known_variance=known).take(seen)
    return whole, mean, spread, floor, heavy_tails


def _needs_tails(lone: np.ndarray) -> bool:
    return bool(np.sum(lone**2) / 2 > _TAILS_COST + _TAILS_COST_PER_POINT * len(lone))


def _as_a_count_of_steps(period: float, step: float) -> str:
    """A remedy, if so many steps of other than a day would make a period of the calendar."""
    names = [name for name, days in CALENDAR.items() if abs(period * step / days - 1) < 0.03]
    is_other = abs(step - 1) > 0.1 and period >= 2
    return f' For {period:g} steps, give "{names[0]}".' if names and is_other else ""


def _stated_seasons(parts: ModelOptions, whole: Sample, span: float) -> Any:
    if parts.seasons is None:
        return None
    step = span * whole.step
    for name, period in parts.seasons.items():
        meant = _as_a_count_of_steps(period, step) if parts.in_days and name not in CALENDAR else ""
        if whole.lattice and 1.03 * period < span * whole.shortest_period:
            raise ValueError(
                f"`seasons` has the period {period:g}, but the times lie {step:g} apart and "
                "cannot show so short a period. Give it in the units of `t` (days for "
                f"dates).{meant}"
            )
        if meant:
            warnings.warn(
                f"`seasons` has {period:g}, which with dates means days.{meant}", stacklevel=5
            )
    days = span if parts.in_days else None
    seasons = tuple(season_of(whole, x / span, name, days) for name, x in parts.seasons.items())
    limits.check(
        "The number of harmonics in `seasons`",
        sum(season.harmonics for season in seasons),
        limits.HARMONICS,
        f"Give fewer periods, since each takes up to {MAX_HARMONICS}, or a `process` whose "
        "`Seasonal` terms have fewer `harmonics`.",
    )
    return seasons

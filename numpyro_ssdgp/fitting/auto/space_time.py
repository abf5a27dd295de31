"""The default model for data with `locations`. The reference on the defaults gives its reasons."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Beta, HalfNormal, LogNormal, Normal
from scipy import linalg
from scipy.spatial import distance

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp.distributions.floored import FlooredLogNormal
from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.auto.choice import ModelOptions, choose
from numpyro_ssdgp.fitting.auto.regressors import columns_of, regression_term
from numpyro_ssdgp.fitting.ties import least_noise
from numpyro_ssdgp.inputs.spread import is_constant, reject_constant
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.parameters import Exp, Parameter
from numpyro_ssdgp.processes.space.network import Network, distinct_rows, spread_out

# The order in space is judged on at most this many snapshots, each of at most this many rows.
_SNAPSHOTS, _SNAPSHOT_ROWS = 40, 100
# A time with fewer rows than this shares its snapshot with the following times.
_FEW_ROWS = 8
# A place that is seen this often on average is a station.
_VISITS, _MOST_CELLS = 3, 40
# No scale is taken to be less than this share of the data's spread.
_LEAST_SHARE = 0.02
_LINKED_SPREAD = 0.3


class Survey(NamedTuple):
    """Rough estimates from moments, on which the priors are centred."""

    mean: float
    spread: float
    shared: np.ndarray  # (N,) in time order: the mean of a time's rows at its first, and else NaN
    offsets: float  # the standard deviation of the places' lasting offsets
    local: float  # that of the rest
    step: float  # from one time to the next
    memory: float  # how long the rest lasts
    extent: float
    has_stations: bool
    nu: float
    reach: float  # the length scale in space
    white: float  # the share of the rest's variance that is not correlated in space

    @classmethod
    def of(cls, grid: TimeGrid, y: np.ndarray, points: np.ndarray, least: float = 0.0) -> "Survey":
        """For `y` (N,) and `points` (N, D) in time order. The spread is at `least` this."""
        if not (seen := ~np.isnan(y)).any():
            raise ValueError("Every `y` is missing. Give at least two observations.")
        if not least:
            remedy = "Give both `process` and `noise_scale`."
            reject_constant(y[seen], remedy, jnp.result_type(float))
        rows, t, y, points = (
            np.flatnonzero(seen),
            np.cumsum(grid.steps)[seen],
            y[seen],
            points[seen],
        )
        (times, firsts, time), place = np.unique(t, True, True), distinct_rows(points)[1]
        has_stations, spread = len(y) >= _VISITS * (place.max() + 1), max(float(y.std()), least)
        snapshot, offsets = _snapshots(time), np.zeros(len(y))
        cell = place if has_stations else _cells(points)
        for _ in range(3):
            offsets = _means(y - _means(y - offsets, snapshot), cell)
        rest = y - offsets - _means(y - offsets, snapshot)
        shared = np.full(grid.size, np.nan)
        shared[rows[firsts]] = _means(y - offsets, time)[firsts]
        step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        memory = math.sqrt(step * (np.ptp(t) or step))
        memory = _memory(t, rest, place, memory) if has_stations else memory
        extent = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
        lasting, local = (
            max(float(x.std()), _LEAST_SHARE * spread, least) for x in (offsets, rest)
        )
        with one_blas_thread():
            space = _in_space(rest / spread, points / extent, snapshot)
        nu, reach, white = space[0], extent * space[1], space[2]
        sizes = float(y.mean()), spread, shared, lasting, local
        return cls(*sizes, step, memory, extent, has_stations, nu, reach, white)


def space_time_model(
    grid: TimeGrid, y: np.ndarray, options: ModelOptions, is_linked: bool
) -> tuple[Process, Parameter]:
    """The default process and noise scale for `y` (N,), which is on the signal's scale."""
    locations: Any = options.locations
    y, points = grid.sort(y), grid.sort(locations.values, -2)
    columns, inducing = columns_of(options.regressors, grid), options.inducing
    seen, whole = ~np.isnan(y), y
    if columns.size and seen.any():
        y = y - columns @ np.linalg.lstsq(columns[seen], y[seen] - y[seen].mean())[0]
    survey = Survey.of(grid, y, points, _LINKED_SPREAD * is_linked)
    # Inducing points cannot hold what one place has to itself.
    is_exact = survey.has_stations and Network.of(grid.steps, points, inducing).station is not None
    moving = Field(
        locations,
        Matern(
            0.5, _around(survey.memory), _drifting(survey.local, survey, is_linked), warped=True
        ),
        _around(survey.reach),
        nu=survey.nu,
        nugget=Beta(1.0, 4.0) if is_exact else 0.0,
        inducing=inducing,
        name="field",
    )
    offsets = Field(
        locations,
        _around(survey.offsets, 1.0),
        _around(survey.extent / 4),
        nu=0.5,
        nugget=Beta(1.0, 2.0) if is_exact else 0.0,
        inducing=inducing,
        name="offset",
    )
    regression = regression_term(options.regressors, max(float(np.nanstd(whole)), survey.spread))
    terms = [*_shared_terms(grid, survey, options, is_linked), moving, offsets, *regression]
    return from_elements(terms), _drifting(_noise(survey), survey)


def noise_scale_beside(field: Field, grid: TimeGrid, y: np.ndarray) -> Parameter:
    """The default noise scale beside a user's `field`."""
    y = grid.sort(y)
    survey = Survey.of(grid, y, grid.sort(field.locations.table.values, -2))
    floor = least_noise(y[~np.isnan(y)])
    return FlooredLogNormal(math.log(max(_noise(survey), floor)), 1.5, floor)


def _noise(survey: Survey) -> float:
    """Half of the variance that is white in space is taken to be white in time too."""
    return survey.local * math.sqrt(survey.white / 2)


def _shared_terms(
    grid: TimeGrid, survey: Survey, options: ModelOptions, is_linked: bool
) -> list[Element]:
    """A rough level, and the trend and the seasons that the mean over the places would get."""
    seen = survey.shared[~np.isnan(survey.shared)]
    if is_constant(seen):
        return [Matern(0.5, _around(survey.memory), _around(survey.local), survey.mean)]
    options = options._replace(growth=False, heavy_tails=False, nu=0.5, regressors=None)
    choice = choose(grid, grid.unsort(survey.shared), None, options)._replace(is_linked=is_linked)
    length = choice.span * max(choice.model.value("length"), choice.sample.step)
    # What is noise in the mean over the places is shared by them all the same.
    size = choice.spread * math.hypot(choice.model.value("magnitude"), choice.model.value("noise"))
    level = Matern(0.5, _around(length), _around(size, 1.0), choice.mean)
    return [level, *defaults.settled_trend_and_seasons(choice)]


def _drifting(typical: float, survey: Survey, is_linked: bool = False) -> Parameter:
    """A scale whose logarithm is a Matérn-1/2."""
    memory = _around(3 * max(survey.memory, survey.step), 1.0)
    spread = HalfNormal(0.25 if is_linked else 0.5)
    return Exp(Matern(0.5, memory, spread, Normal(math.log(typical), 0.7 if is_linked else 1.0)))


def _around(median: float, log_spread: float = 1.5) -> LogNormal:
    return LogNormal(math.log(median), log_spread)


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean of each value's group."""
    return (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]


def _cells(points: np.ndarray) -> np.ndarray:
    """Groups of nearby rows, which stand in for stations. A route then passes for no season."""
    count = min(max(len(points) // (3 * _VISITS), 1), _MOST_CELLS)
    return distance.cdist(points, spread_out(points, count)).argmin(1)


def _snapshots(time: np.ndarray) -> np.ndarray:
    """Runs of rows that count as simultaneous, given the number of each row's `time`."""
    if len(time) >= _FEW_ROWS / 2 * (time[-1] + 1):
        return time
    return np.arange(len(time)) // (2 * _FEW_ROWS)


def _memory(t: np.ndarray, rest: np.ndarray, place: np.ndarray, default: float) -> float:
    """The length scale that gives the correlation of each station's successive values."""
    order = np.argsort(place, kind="stable")
    lapses, products = np.diff(t[order]), rest[order][1:] * rest[order][:-1]
    if not (rest.any() and (paired := (np.diff(place[order]) == 0) & (lapses > 0)).any()):
        return default
    correlation = np.clip(products[paired].mean() / np.mean(rest**2), 0.3, 0.99)
    return float(np.median(lapses[paired]) / -np.log(correlation))


def _in_space(rest: np.ndarray, points: np.ndarray, snapshot: np.ndarray) -> tuple[float, ...]:
    """The order, the length scale and the white share under which some snapshots are likeliest."""
    random, pairs = np.random.default_rng(0), []
    for number in random.permutation(snapshot[-1] + 1)[:_SNAPSHOTS]:
        rows = random.permutation(np.flatnonzero(snapshot == number))[:_SNAPSHOT_ROWS]
        pairs.append((distance.cdist(points[rows], points[rows]), rest[rows]))
    pairs = [(gaps, values) for gaps, values in pairs if len(values) > 2 and np.ptp(values)]

    def loss(candidate: tuple[float, ...]) -> float:
        """Each snapshot has a mean and a variance of its own."""
        (nu, reach, white), total = candidate, 0.0
        for gaps, values in pairs:
            scaled = gaps * math.sqrt(2 * nu) / reach
            matrix = (1 - white) * np.exp(-scaled) * (1 + scaled * (nu > 1)) + white * np.eye(
                len(gaps)
            )
            factor = np.linalg.cholesky(matrix)
            own, ones = linalg.solve_triangular(factor, np.c_[values, 0 * values + 1], lower=True).T
            squares = own @ own - (own @ ones) ** 2 / (ones @ ones)
            total += (len(own) - 1) * math.log(squares) + math.log(ones @ ones)
            total += 2 * np.log(np.diag(factor)).sum()
        # Where the data say little, a weak prior decides.
        return total + math.log(4 * reach) ** 2 + math.log(white / 0.1) ** 2 / 2

    candidates = itertools.product((1.5, 0.5), 2.0 ** np.arange(-5, 2), (0.01, 0.03, 0.1, 0.3, 0.6))
    return tuple(map(float, min(candidates, key=loss)))

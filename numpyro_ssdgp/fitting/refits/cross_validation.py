"""Scores on held-out points, from real refits."""

import bisect
import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_ssdgp.fitting.refits.elpd import elpd_data
from numpyro_ssdgp.fitting.refits.refitter import Refitter
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inputs.arrays import read_count, tail_of
from numpyro_ssdgp.inputs.horizon import forecast_offsets, typical_step
from numpyro_ssdgp.inputs.locations import columns_of
from numpyro_ssdgp.likelihoods import mixtures
from numpyro_ssdgp.likelihoods.pointwise import Pointwise
from numpyro_ssdgp.likelihoods.programs import MissingMethodError
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.processes.space.network import distinct_rows
from numpyro_ssdgp.results.tables import point_table

# The CRPS is twice the mean pinball loss over the levels.
_LEVELS = (np.arange(50) + 0.5) / 50
_QUANTILE_DRAWS = 200
_MIN_TRAINING_TIMES = 3
_COLUMNS = ("fold", "horizon", "y", "mean", "error", "log_density", "crps", "covered")


class CrossValidation:
    """Scores on held-out points, from `Fit.cross_validate`.

    Attributes:
        points: A table with a row for each held-out point, indexed by its time. The columns are the
            `fold`, the `horizon` in steps (for forecasts only), the observation `y`, the predictive
            `mean`, the `error` (`y` minus `mean`), the `log_density` in nats, the continuous ranked
            probability score `crps` in units of y, and whether the predictive interval `covered`
            the point. For a `Field`, it also has the coordinates.
    """

    points: pd.DataFrame

    def __init__(self, points: pd.DataFrame, num_draws: int) -> None:
        """The `points` come in the order of the user's data, which `to_arviz` keeps."""
        self.points, self._num_draws = points.sort_index(kind="stable"), num_draws
        self._log_densities = points.log_density.to_numpy()

    def __repr__(self) -> str:
        scores = ", ".join(f"{name}={score:.4g}" for name, score in self.scores.items())
        return f"CrossValidation(points={len(self.points)}, {scores})"

    @property
    def scores(self) -> pd.Series:
        """Averages over the points: `log_density`, `crps`, `mae`, `rmse` and `coverage`."""
        return _means(self.points)

    @property
    def by_horizon(self) -> pd.DataFrame:
        """A table of the `scores`, with a row for each number of steps ahead."""
        if "horizon" not in self.points:
            raise ValueError(
                "`by_horizon` needs forecasts, but these points were interpolated. Give "
                "`cross_validate` a `horizon`."
            )
        # By its values, since the times may be called "horizon" too.
        groups = self.points.groupby(self.points["horizon"].to_numpy())
        return pd.DataFrame({ahead: _means(rows) for ahead, rows in groups}).T.rename_axis(
            "horizon"
        )

    def gain_over(self, other: "CrossValidation") -> tuple[float, float]:
        """The gain in mean log density over `other`, in nats per point, and its standard error.

        The standard error assumes that the points are independent. The points of one forecast are
        not, so with a `horizon` it may be too small.
        """
        if not self.points.y.equals(other.points.y):
            raise ValueError(
                "`other` was scored on other points. Use the same data, `folds` and `horizon` for "
                "both."
            )
        gains = self.points.log_density.to_numpy() - other.points.log_density.to_numpy()
        return float(gains.mean()), float(gains.std() / np.sqrt(max(len(gains) - 1, 1)))

    def to_arviz(self) -> Any:
        """The log densities as an `ELPDData` for `az.compare`, whose table will call them LOO.

        They are in the order of your data, like those of `Fit.leave_one_out` and `az.loo`.
        """
        return elpd_data(self._log_densities, self._num_draws, None, np.nan)


class _Fold(NamedTuple):
    withheld: np.ndarray
    scored: np.ndarray
    ahead: np.ndarray | None = None


def cross_validate(
    refitter: Refitter, folds: int, horizon: Any, by: Any, probability: float
) -> CrossValidation:
    """See `Fit.cross_validate`."""
    series, tail = refitter.posterior.series[refitter.name], tail_of(probability)
    y = np.broadcast_to(np.asarray(series.y), series.shape)
    count = read_count(folds, "folds", 2 if horizon is None else 1)
    if horizon is not None and by is not None:
        raise ValueError("Give `by` or `horizon`, not both.")
    plan = list(
        _interleaved(series, y, count, by)
        if horizon is None
        else _rolling(series, y, count, horizon)
    )
    columns = columns_of(series.terms.locations, _COLUMNS)
    points, tables = point_table(columns | {"y": y}, series.labels, series.time_label), []
    with Progress("Folds", refitter.method.progress_bar, len(plan)) as progress:
        for number, (withheld, scored, ahead) in enumerate(plan):
            draws = refitter.predict(withheld, scored)
            table = points[scored.ravel()].assign(**scores_of(draws, y[scored], tail))
            if ahead is not None:
                table.insert(0, "horizon", ahead[scored])
            table.insert(0, "fold", number)
            tables.append(table)
            progress.update(1)
    refitter.warn()
    positions = np.concatenate([np.flatnonzero(fold.scored) for fold in plan])
    return CrossValidation(pd.concat(tables).iloc[np.argsort(positions)], len(draws.mean))


def scores_of(draws: Pointwise, y: np.ndarray, tail: float) -> dict[str, np.ndarray]:
    """The columns of `CrossValidation.points` for predictions of `y` (n,)."""
    some = jax.tree.map(lambda values: values[:_QUANTILE_DRAWS], draws)
    low, high, *rest = some.quantiles([tail, 1 - tail, *_LEVELS])
    mean = np.full(y.shape, np.nan)
    with contextlib.suppress(MissingMethodError):
        mean = draws.expected()[0].mean((0, 1))
    # An interval may end at a limit, which JAX has rounded.
    low, rounded, high = np.array([low, y, high], jnp.result_type(float))
    excess = y - np.array(rest)
    return {
        "mean": mean,
        "error": y - mean,
        "log_density": mixtures.log_mean(draws.log_density(y)),
        "crps": 2 * np.mean(excess * (_LEVELS[:, None] - (excess < 0)), axis=0),
        "covered": (low <= rounded) & (rounded <= high),
    }


def every_nth(series: SeriesData, y: np.ndarray, count: int) -> np.ndarray:
    """Each observed point's rank in time within its series, modulo `count`; −1 if it is missing."""
    times = np.where(np.isnan(y), np.inf, series.offsets)
    if series.terms.network is not None:  # In turn, a fold might always get the same stations.
        times = np.where(np.isnan(y), np.inf, np.random.default_rng(0).permutation(y.shape[-1]))
    return np.where(np.isnan(y), -1, np.argsort(np.argsort(times, kind="stable")) % count)


def _groups(series: SeriesData, y: np.ndarray, by: Any) -> np.ndarray:
    """The number of each point's group, among those with data; −1 if the point is missing."""
    if isinstance(by, str) and by == "location" and (table := series.terms.locations) is not None:
        by = distinct_rows(table.values)[1]
    if np.shape(by) != y.shape[-1:] or pd.isna(by).any():
        raise ValueError(
            f'`by` must be "location", for a process with a `Field`, or a label for each of the '
            f"{y.shape[-1]} points."
        )
    codes = np.broadcast_to(pd.factorize(np.asarray(by))[0], y.shape)
    return np.where(np.isnan(y), -1, np.searchsorted(np.unique(codes[~np.isnan(y)]), codes))


def _interleaved(series: SeriesData, y: np.ndarray, count: int, by: Any) -> Iterator[_Fold]:
    numbers = every_nth(series, y, count) if by is None else np.fmod(_groups(series, y, by), count)
    if numbers.max() < count - 1:
        held = "a series has at most {} points" if by is None else "`by` has {} groups with data"
        raise ValueError(
            f"`folds` is {count}, but {held.format(numbers.max() + 1)}. Lower `folds`."
        )
    return (_Fold(numbers == fold, numbers == fold) for fold in range(count))


def _rolling(series: SeriesData, y: np.ndarray, count: int, horizon: Any) -> list[_Fold]:
    """Forecasts that follow each other and end with the data. Each starts from a time with data.

    A point belongs to the nearest step of its forecast. One that follows a gap longer than the
    `horizon` is in no forecast's reach, and is not scored.
    """
    offsets, seen = np.broadcast_to(series.offsets, y.shape), ~np.isnan(y)
    times, margin = np.unique(offsets[seen]), typical_step(series.offsets) / 2
    forecast = forecast_offsets(series.clock, series.offsets, horizon)
    folds, end = list[_Fold](), len(times) - 1
    while len(folds) < count:
        origin = end
        if end > 0:
            origin = bisect.bisect(
                times, times[end] - margin, 0, end, key=lambda x: forecast(x)[-1]
            )
        if origin + 1 < _MIN_TRAINING_TIMES:
            raise ValueError(
                f"{count} `folds` with a `horizon` of {horizon} leave too few of the {len(times)} "
                "times to fit. Lower `folds` or `horizon`."
            )
        if origin < end:
            withheld, steps = offsets > times[origin], forecast(times[origin])
            ahead = 1 + np.searchsorted((steps[:-1] + steps[1:]) / 2, offsets)
            folds.insert(0, _Fold(withheld, withheld & seen & (offsets <= times[end]), ahead))
        end = min(origin, end - 1)
    return folds


def _means(points: pd.DataFrame) -> pd.Series:
    return pd.Series(
        {
            "log_density": points.log_density.mean(skipna=False),
            "crps": points.crps.mean(skipna=False),
            "mae": points.error.abs().mean(skipna=False),
            "rmse": (points.error**2).mean(skipna=False) ** 0.5,
            "coverage": points.covered.mean(),
        }
    )

"""A model with new points after its own, under the same priors."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from numpyro_ssdgp.inputs.arrays import (
    read_numbers,
    read_series,
    require_concrete,
    warn_if_misaligned,
)
from numpyro_ssdgp.inputs.columns import entries_of
from numpyro_ssdgp.inputs.covariates import read_new_tables
from numpyro_ssdgp.inputs.dates import in_zone, split_zone
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD, Units, is_from_astropy
from numpyro_ssdgp.models.joining import like, with_rows
from numpyro_ssdgp.models.own_model import snapshot
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.models.replay import Learnt, Model
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.processes.parameters import Growing, Known, read_noise_scale
from numpyro_ssdgp.processes.weights import Weights
from numpyro_ssdgp.results.posterior import Posterior


def extended(
    posterior: Posterior, name: str, t: Any, y: Any, covariates: Any, per_point: dict[str, Any]
) -> Posterior:
    """The model with the points `t` and `y` too, as yet without draws. See `Fit.update`."""
    require_concrete("update", t, y)
    warn_if_misaligned(t, y)
    series, model = posterior.series[name], posterior.model
    labels = series.clock.labels(t)
    y = Units(y=series.y_unit).convert(y, LEVEL, "y")
    y = read_series(np.reshape(y, 1) if np.ndim(y) == 0 else y, labels.shape[-1], "y")
    (old, zone), (new, _) = split_zone(series.labels, "t"), split_zone(labels, "t")
    times = in_zone(_joined(old, new, "t"), zone)
    _warn_if_given_again(series, series.clock.offsets(labels), y)
    if isinstance(model, RegressionModel):
        model = _extend_fit(model, series, times, y, covariates, per_point)
        return Posterior(model, {}, posterior.shape, times, (series.time_name, series.y_name))
    if not (covariates is None or isinstance(covariates, Mapping)):
        raise TypeError("For your own model, `covariates` is a dictionary by argument name.")
    rows = {key: value for key, value in per_point.items() if value is not None}
    rows |= covariates or {}
    longer = Posterior(_extend_own(model, series, times, y, rows), {}, posterior.shape)
    _check_arrival(longer.series[name], times, y, rows)
    return longer


def _check_arrival(series: SeriesData, times: Any, y: np.ndarray, rows: dict[str, Any]) -> None:
    """Raise unless the statement of a user's model has got the `times` and ends in `y`.

    A model may transform its data, so `y` may instead be what it is given among the `rows`.
    """
    if not _holds_times(series.labels, times):
        raise ValueError(
            "The model's statement did not get the new times `t`. Pass them to the model as they "
            "go to `observe`, or give the argument that holds them among the `covariates`."
        )
    columns = [column for table in rows.values() for _, column in entries_of(table) or ()]
    arrived = np.asarray(series.given_y)[..., -y.shape[-1] :]
    # A column may be in single precision.
    if not any(_holds_data(x, y, 1e-6) for x in (arrived, *rows.values(), *columns)):
        raise ValueError(
            f"The new rows of {list(rows)} give the model other observations than `y`. Give the "
            "same values in both."
        )


def _warn_if_given_again(series: SeriesData, offsets: np.ndarray, y: np.ndarray) -> None:
    """Times may repeat, but not with the same values for the most part."""
    old = np.asarray(series.y)
    if series.offsets.ndim > 1 or old.shape[:-1] != y.shape[:-1]:
        return
    _, before, now = np.intersect1d(series.offsets, offsets, return_indices=True)
    pairs = old[..., before], y[..., now]
    same = np.isclose(*pairs, rtol=1e-6, atol=0).sum()
    if same > np.isfinite(pairs[0] + pairs[1]).sum() / 2:
        warnings.warn(
            f"The fit already has {same} of these points, which would count twice. Give `update` "
            "only the new `t` and `y`.",
            stacklevel=4,
        )


def _joined(old: Any, new: Any, name: str) -> np.ndarray:
    if np.shape(old)[:-1] != np.shape(new)[:-1]:
        raise ValueError(
            f"`{name}` has shape {np.shape(new)}, but the fit's has {np.shape(old)}. Give the new "
            "points of every series along the last axis."
        )
    return np.concatenate([old, new], -1)


def _extend_fit(
    model: RegressionModel,
    series: SeriesData,
    times: Any,
    y: np.ndarray,
    covariates: Any,
    per_point: dict[str, Any],
) -> RegressionModel:
    size, sources = len(model.y), list(series.terms.tables)
    all_y, new = _joined(model.y, y, "y"), series.clock.offsets(times)[size:]
    if sources and covariates is None:
        raise ValueError(f"Give {' and '.join(map(str, sources))} at `t` as `covariates`.")
    tables = (
        () if covariates is None else read_new_tables(covariates, sources, sources, times[size:])
    )
    rows = {table.source: table.values for table in tables}
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Known))
    has_functions = any(isinstance(node, Known) and node.function for node in nodes)
    if has_functions and series.clock.is_dates and new.min() < 0:
        raise ValueError("`t` would move the first date, from which `Known` functions count.")

    def longer(value: Any) -> Any:
        if isinstance(value, Weights):
            return value.map_tables(lambda x: np.concatenate([x.values, rows[x.source]]))
        if isinstance(value, Growing):
            return value.extended(series.offsets, new)
        raise ValueError(
            "`process` has `Known` values, which `update` cannot continue. Make them a function of "
            "time, or call `fit` on all the data."
        )

    def known(key: str, old: Any) -> Known | None:
        """The noise scales or the error bars, if there is one for each point."""
        has_values = type(old) is Known and old.values is not None
        if (given := per_point[key]) is None:
            if has_values and np.ptp(old.values):
                raise ValueError(
                    f"The fit has a `{key}` for each point. Give that of the new ones."
                )
            return Known(np.full(len(all_y), old.values.flat[0])) if has_values else None
        if not has_values:
            raise ValueError(f"`{key}` is given, but the fit has none for each point. Drop it.")
        given = read_noise_scale(Units(y=series.y_unit).convert(given, SPREAD, key), len(y), y, key)
        pairs = (old.values, size), (getattr(given, "values", given), len(y))
        return Known(np.concatenate([np.broadcast_to(*pair) for pair in pairs]))

    fields: dict[str, Any] = {
        "noise_scale": known("noise_scale", model.noise_scale),
        "error_bars": known("yerr", model.error_bars),
    }
    fields = {key: value for key, value in fields.items() if value is not None}
    blanks: dict[str, Any] = dict.fromkeys(fields)
    bare = dataclasses.replace(model, **blanks)
    return dataclasses.replace(bare.with_points(longer, TimeGrid.of(times), all_y), **fields)


def _extend_own(
    model: Any, series: SeriesData, times: Any, y: np.ndarray, rows: dict[str, Any]
) -> Model:
    """The arguments that hold the statement's times and data grow, and those named in `rows`."""
    if isinstance(model, Learnt):
        return Learnt(_extend_own(model.fn, series, times, y, rows), model.data)
    bound = inspect.signature(model.func).bind(*model.args, **model.keywords)
    if unknown := sorted(rows.keys() - bound.arguments.keys()):
        raise ValueError(f"The model has no arguments {unknown}; it has {list(bound.arguments)}.")
    size, found = series.offsets.shape[-1], set[str]()
    for key, value in bound.arguments.items():
        if key in rows:
            bound.arguments[key] = with_rows(value, snapshot(rows[key]), size, key, times)
        elif _holds_times(value, series.labels) and "t" not in found:
            bound.arguments[key], found = like(value, times), found | {"t"}
        elif _holds_data(value, series.given_y):
            bound.arguments[key] = like(value, _joined(series.given_y, y, "y"))
            found.add("y")
        elif size > 1 and size in getattr(value, "shape", ()) and _is_over_time(value, series):
            raise ValueError(
                f"The model's argument `{key}` runs over the times. Give its new rows as "
                f"`covariates={{{key!r}: ...}}`."
            )
    if len(found) < 2 and not rows:
        raise ValueError(
            "`update` found no arguments of the model that are its times and its data. Pass those "
            "to the model as they go to `observe`, or give the new rows of the arguments that hold "
            "them by name, as `covariates={'frame': new_rows}`."
        )
    longer = functools.partial(model.func, *bound.args, **bound.kwargs)
    vars(longer).update(vars(model))
    return longer


def _is_over_time(value: Any, series: SeriesData) -> bool:
    """An array with one entry for each series may have the length of the times by chance."""
    return value.shape != series.shape[:-1]


def _holds_times(value: Any, wanted: Any) -> bool:
    if not (hasattr(value, "shape") or isinstance(value, list | tuple)):
        return False
    try:
        values, wanted = split_zone(value, "t")[0], split_zone(wanted, "t")[0]
        return np.array_equal(values.astype(wanted.dtype), wanted, equal_nan=True)
    except (TypeError, ValueError):
        return False


def _holds_data(value: Any, wanted: Any, tolerance: float = 0.0) -> bool:
    """Whether `value` has these numbers, and is missing where they are, in whatever way."""
    if not (hasattr(value, "shape") or isinstance(value, list | tuple)):
        return False
    has_unit = is_from_astropy(value, "units", "Quantity")
    has_unit |= is_from_astropy(value, "table", "Column")
    try:
        values = read_numbers(value.value if has_unit else value, "y")
    except (TypeError, ValueError):
        return False
    return values.shape == wanted.shape and np.allclose(values, wanted, tolerance, 0, True)

"""The arguments of a user's model with new points, and a check that those reach the statement."""

import functools
import inspect
from typing import Any

import numpy as np

from numpyro_ssdgp.inputs.arrays import read_numbers
from numpyro_ssdgp.inputs.columns import entries_of
from numpyro_ssdgp.inputs.dates import split_zone
from numpyro_ssdgp.inputs.units import is_from_astropy
from numpyro_ssdgp.models.joining import like, with_rows
from numpyro_ssdgp.models.new_points import joined
from numpyro_ssdgp.models.replay import Model
from numpyro_ssdgp.models.series_data import SeriesData


def with_points(
    model: Any, series: SeriesData, times: Any, y: np.ndarray, rows: dict[str, Any]
) -> Model:
    """A partial whose arguments have grown: the times, the data, and those named in `rows`."""
    bound = inspect.signature(model.func).bind(*model.args, **model.keywords)
    if unknown := sorted(rows.keys() - bound.arguments.keys()):
        raise ValueError(
            f"The model has no arguments {unknown}; it has {list(bound.arguments)}. Give new rows "
            "under their argument's name, as in `covariates={name: rows}`."
        )
    size, found = series.offsets.shape[-1], set[str]()
    for key, value in bound.arguments.items():
        if key in rows:
            bound.arguments[key] = with_rows(value, rows[key], size, key, times)
        elif _holds_times(value, series.labels) and "t" not in found:
            bound.arguments[key], found = like(value, times), found | {"t"}
        elif _holds_data(value, series.given_y):
            bound.arguments[key] = like(value, joined(series.given_y, y, "y"))
            found.add("y")
        elif size > 1 and size in getattr(value, "shape", ()) and _is_over_time(value, series):
            raise ValueError(
                f"The model's argument `{key}` has a value for each time. Give its new rows as "
                f"`covariates={{{key!r}: ...}}`."
            )
    if len(found) < 2 and not rows:
        raise ValueError(
            "`update` found no arguments of the model that hold its times and its data. Let the "
            "model take them as arguments and pass them to `observe` unchanged. Or give the new "
            "rows of each argument by name, as in `covariates={'frame': new_rows}`."
        )
    return functools.partial(model.func, *bound.args, **bound.kwargs)


def check_arrival(series: SeriesData, times: Any, y: np.ndarray, rows: dict[str, Any]) -> None:
    """Raise unless the statement of a user's model has got the `times` and ends in `y`.

    A model may transform its data, so `y` may instead be what it is given among the `rows`.
    """
    if not _holds_times(series.labels, times):
        raise ValueError(
            "The model's `observe` did not get the new times `t`. Let the model pass its times to "
            "`observe` unchanged, or give the new rows of the argument that holds them in "
            "`covariates`."
        )
    columns = [column for table in rows.values() for _, column in entries_of(table) or ()]
    arrived = np.asarray(series.given_y)[..., -y.shape[-1] :]
    # A column may be in single precision.
    if not any(_holds_data(x, y, 1e-6) for x in (arrived, *rows.values(), *columns)):
        raise ValueError(
            f"The new rows of {list(rows)} hold other observations than `y`. Give the same values "
            "in both."
        )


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

"""Coordinates in space. A table holds them as Euclidean, and less a point among them."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from numpyro_ssdgp.inputs.arrays import is_traced, read_numbers
from numpyro_ssdgp.inputs.columns import entries_of
from numpyro_ssdgp.inputs.covariates import LOCATIONS, Source, Table
from numpyro_ssdgp.inputs.fill_values import reject_fill_values
from numpyro_ssdgp.inputs.row_index import RowIndex

EARTH_RADIUS_KM = 6371.0088
_DEGREES = "degrees"
# A place is a station if it is this much nearer to it than to any other.
_ROUNDING = 1e-3


def read_locations(given: Any, geographic: bool) -> Table:
    """The argument `locations` (T, D). If `geographic`, it holds longitudes and latitudes."""
    if not isinstance(geographic, bool | np.bool_):
        raise TypeError(f"`geographic` must be True or False, not {geographic!r}.")
    names, values = _columns(given)
    values = values[:, None] if values.ndim == 1 else values
    wanted = "longitude and latitude" if geographic else "one to three coordinates"
    if values.ndim != 2 or values.shape[1] not in ((2,) if geographic else (1, 2, 3)):
        raise ValueError(
            f"`locations` has shape {values.shape}. Give it a row for each observation, with "
            f"{wanted} as its columns."
        )
    if geographic and names and _is_latitude(names[0]) and not _is_latitude(names[1]):
        names, values = names[::-1], values[:, ::-1]
    unnamed = ("longitude", "latitude") if geographic else ("x1", "x2", "x3")[: values.shape[1]]
    source = Source(
        LOCATIONS,
        tuple(names or unnamed),
        LOCATIONS,
        support=_DEGREES if geographic else None,
        is_centred=True,
    )
    points = _euclidean(values, source)
    # The median of the distinct values, unlike their mean, is subtracted without much rounding.
    origins = [float(np.median(np.unique(column))) for column in points.T]
    return Table(points - origins, source._replace(origins=tuple(origins)), RowIndex.of(given, -2))


def read_new_locations(given: Any, own: Table) -> np.ndarray:
    """The rows (M, D) of the table for places that are given as those of `own` were."""
    (names, values), source = _columns(given), own.source
    count = len(source.labels)
    are_named = all(_are_named(x) for x in (names, source.labels))
    are_angles = is_geographic(source) and any(map(_is_latitude, names))
    if names and set(source.labels) <= set(names):
        values = values[..., [names.index(label) for label in source.labels]]
    elif set(source.labels) & set(names) or (are_named and not are_angles):
        raise ValueError(
            f"`locations` has the columns {names}, but the fit's are {list(source.labels)}. Give "
            "the same columns."
        )
    elif names and is_geographic(source) and _is_latitude(names[0]):
        values = values[..., ::-1]
    if values.ndim < 2:
        values = values.reshape(-1, 1) if count == 1 else values.reshape(1, -1)
    if values.ndim != 2 or values.shape[1] != count:
        raise ValueError(
            f"`locations` has shape {values.shape}, but the fit has the {count} coordinates "
            f"{list(source.labels)}. Give a row for each place, with those as its columns."
        )
    return _snapped(_euclidean(values, source) - np.array(source.origins), own.values)


def coordinates_of(points: np.ndarray, source: Source) -> np.ndarray:
    """The user's coordinates of the rows `points` of a table."""
    points = points + np.array(source.origins)
    if not is_geographic(source):
        return points
    x, y, z = points.T
    angles = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    return np.degrees(np.column_stack(angles)).round(10)


def columns_of(table: Table | None, taken: Collection[str] = ()) -> dict[str, np.ndarray]:
    """The user's coordinates of a table's rows, by name. A name that is `taken` gets a prefix."""
    if table is None:
        return {}
    names = (f"location_{name}" if name in taken else name for name in table.source.labels)
    return dict(zip(names, coordinates_of(table.values, table.source).T, strict=True))


def is_geographic(source: Source) -> bool:
    """Whether the user gave longitudes and latitudes."""
    return source.support == _DEGREES


def _columns(given: Any) -> tuple[list[str], np.ndarray]:
    entries = entries_of(given)
    if is_traced(given if entries is None else [column for _, column in entries]):
        raise TypeError(
            "`locations` is traced by JAX, but the places must be known because they decide the "
            "size of the state. Let the model read them from a closure, or drop `jit_model_args`."
        )
    if entries is None or (np.ndim(given) == 1 and hasattr(given, "iloc")):
        names, values = [], np.asarray(read_numbers(given, "locations"), float)
        # A series is either one coordinate of every row, or one row of a table.
        if hasattr(given, "iloc") and all(isinstance(label, str) for label in given.index[:3]):
            names = list(given.index) if len(given) <= 3 else []
    else:
        names = [name for name, _ in entries]
        columns = [read_numbers(column, f"locations[{name!r}]") for name, column in entries]
        values = np.stack(np.broadcast_arrays(*columns), -1).astype(float)
    if not values.size:
        raise ValueError("`locations` is empty. Give at least one place.")
    if (unknown := np.argwhere(~np.isfinite(np.atleast_1d(values)))).size:
        raise ValueError(
            f"`locations` is NaN or infinite in row {unknown[0, 0]}. Fill the coordinate in, or "
            "drop that row."
        )
    if values.ndim == 2:
        reject_fill_values(values, "locations", -2)
    return names, values


def _snapped(points: np.ndarray, known: Any) -> np.ndarray:
    """The `points`, with each that is a rounded copy of a `known` place moved onto it."""
    if len(known := np.unique(known, axis=0)) < 2:
        return points
    gaps, nearest = KDTree(known).query(points, 2)
    is_copy = gaps[:, :1] <= _ROUNDING * gaps[:, 1:]
    return np.where(is_copy, known[nearest[:, 0]], points)


def _are_named(names: Collection[str]) -> bool:
    """Whether these are the user's own names, unlike "0" or "x1"."""
    return any(not str(name).removeprefix("x").isdigit() for name in names)


def _is_latitude(name: str) -> bool:
    return name.lower().startswith("lat")


def _euclidean(values: np.ndarray, source: Source) -> np.ndarray:
    """Points on the globe are put in space, where the distance between them is a chord in km."""
    if not is_geographic(source):
        return values
    if (np.abs(values) > [360, 90]).any():
        raise ValueError(
            "`locations` has a longitude beyond ±360 or a latitude beyond ±90. Give the longitude "
            "first and both in degrees, or drop `geographic` for coordinates on a plane."
        )
    longitude, latitude = np.radians(values[:, 0] % 360), np.radians(values[:, 1])
    across = np.cos(latitude)
    return EARTH_RADIUS_KM * np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )

"""The names of an export's variables and axes, and the axes' coordinates."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from numpyro_ssdgp._numerics.batching import batch_shape_of
from numpyro_ssdgp.inputs.dates import split_zone
from numpyro_ssdgp.inputs.locations import columns_of
from numpyro_ssdgp.models.replay import Trace, inspect_trace, statements_of
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.results.posterior import Posterior

SAMPLE_DIMS = ("chain", "draw")
SIGNAL, COEFFICIENTS = ".signal", ".coefficients"


class _Site(NamedTuple):
    """What a trace tells about the axes of a variable."""

    plates: list[Any]  # NumPyro's frames, each with `name`, `dim` and `size`
    event_ndim: int | None  # None for a deterministic site, which does not say
    may_run_over_time: bool = True


class Labels:
    """Gives each variable and axis a name of its own: xarray drops a variable named as an axis."""

    def __init__(self, posterior: Posterior, variables: list[str]) -> None:
        self._series = posterior.series
        self._sites = inspect_trace(posterior.model, lambda trace: _sites_of(trace, self._series))
        self._names: dict[Hashable, str] = {("axis", dim): dim for dim in SAMPLE_DIMS}
        for variable in variables:
            self.name(variable)
        self._terms = {
            name + term.site + COEFFICIENTS: (name, term)
            for name, series in self._series.items()
            for term in series.terms.terms
            if term.columns
        }
        self._times = {name: self._times_of(name) for name in self._series}

    def name(self, variable: str) -> str:
        """The name in the export of a site or a signal."""
        return self._claim(variable, variable)

    def array(
        self, variable: str, values: np.ndarray, shape: tuple[int, ...], per_draw: bool = True
    ) -> xr.DataArray:
        """`values` on the axes of a `variable` of `shape`, or on as many of them as it has."""
        dims = [*(SAMPLE_DIMS if per_draw else ()), *self._dims(variable, shape)][: values.ndim]
        coords: dict[str, Any] = {d: np.arange(n) for d, n in zip(dims, values.shape, strict=True)}
        if variable in self._terms:
            term = self._terms[variable][1]
            coords[dims[term.column_axis]] = list(term.columns)
        if names := self._state_names(variable):
            coords[dims[-1]] = list(names)
        for times in self._times.values():
            if times.name in coords:
                coords[str(times.name)] = times[times.name].variable
        # ArviZ takes fourth powers, which a length scale soon drives out of float32's range.
        values = values.astype(float) if values.dtype.kind == "f" else values
        return xr.DataArray(values, coords, dims)

    def constants(self) -> xr.Dataset:
        """The times that cannot be a coordinate, and the locations of any fields."""
        found = {t.name: t for t in self._times.values() if t.name not in t.dims}
        for name, series in self._series.items():
            prefix, times = f"{name}." * (len(self._series) > 1), self._times[name]
            for label, values in columns_of(series.terms.locations, self._names.values()).items():
                own = self._claim(("location", name, label), prefix + label)
                found[own] = xr.DataArray(values, times.coords, times.dims)
        return xr.Dataset(found)

    def _claim(self, key: Hashable, wish: str) -> str:
        if key not in self._names:
            wish = wish.replace("/", ".")  # `scope` joins by a slash, which ArviZ and netCDF refuse
            while wish in self._names.values():
                wish += "_"
            self._names[key] = wish
        return self._names[key]

    def _state_names(self, variable: str) -> tuple[str, ...]:
        return self._series[variable].state_names if variable in self._series else ()

    def _dims(self, variable: str, shape: tuple[int, ...]) -> list[str]:
        if self._state_names(variable):
            state = self._claim(("state", variable), f"{variable}.state")
            return [*self._dims(variable + SIGNAL, shape[:-1]), state]
        if variable in self._terms:
            name, term = self._terms[variable]
            batch = shape[: term.column_axis]
            dims = self._dims(name + SIGNAL, (*batch, self._series[name].offsets.shape[-1]))
            column = self._claim(("column", variable), f"{name}{term.site}.column")
            return [*dims[:-1], column, dims[-1]][: len(shape)]
        site = self._sites.get(variable, _Site([], 0))
        plates, last = _plates_by_axis(site, shape), len(shape) - 1
        owner = _owner(variable, shape, self._series) if site.may_run_over_time else None
        if owner is None or plates.get(last, "time") != "time":
            return self._batch_dims(variable, shape, plates)
        return [*self._batch_dims(variable, shape[:-1], plates), str(self._times[owner].dims[-1])]

    def _batch_dims(self, name: str, shape: tuple[int, ...], plates: dict[int, str]) -> list[str]:
        wishes = (plates.get(axis, f"{name}_dim_{axis}") for axis in range(len(shape)))
        return [self._claim(("axis", *axis), axis[0]) for axis in zip(wishes, shape, strict=True)]

    def _times_of(self, name: str) -> xr.DataArray:
        """A statement's times. Their last dimension is that of every variable over them."""
        shared = _share_times(list(self._series.values()))
        name = next(iter(self._series)) if shared else name
        prefix = "" if shared and "time" not in self._names else f"{name}."
        times, zone = split_zone(self._series[name].labels, "t")  # netCDF stores no time zones
        attributes = {} if zone is None else {"time_zone": "UTC"}
        label = self._claim(("time", name), f"{prefix}time")
        if times.ndim == 1 and len(np.unique(times)) == len(times):
            return xr.DataArray(times, {label: (label, times, attributes)}, [label], label)
        # ArviZ selects by label, so repeated or per-series times cannot be the index.
        point = self._claim(("point", name), f"{prefix}point")
        plates = _plates_by_axis(self._sites[name], times.shape)
        dims = [*self._batch_dims(label, times.shape[:-1], plates), point]
        return xr.DataArray(times, {point: np.arange(times.shape[-1])}, dims, label, attributes)


def _sites_of(trace: Trace, series: dict[str, SeriesData]) -> dict[str, _Site]:
    sites = {}
    for name, site in trace.items():
        if site["type"] in ("sample", "deterministic"):
            plates = [frame for frame in site.get("cond_indep_stack", ()) if frame.dim is not None]
            sites[name] = _Site(plates, site["fn"].event_dim if "fn" in site else None)
    for name, statement in statements_of(trace).items():
        terms = [f".{own}" for own in series[name].terms.names] if name in series else []
        for suffix in (SIGNAL, *statement.paths, *terms):
            sites[name + suffix] = _Site(sites[name].plates, 1)
        for prior, site in trace.items():
            if site["type"] == "sample" and prior.startswith(f"{name}."):
                per_series = np.shape(site["value"]) == batch_shape_of(statement.tree)
                sites[prior] = sites[prior]._replace(may_run_over_time=not per_series)
    return sites


def _plates_by_axis(site: _Site, shape: tuple[int, ...]) -> dict[int, str]:
    """The name of the plate along each axis that has one."""

    def placed(batch_ndim: int) -> dict[int, str]:
        axes = {batch_ndim + plate.dim: plate for plate in site.plates}
        return {k: plate.name for k, plate in axes.items() if k >= 0 and shape[k] == plate.size}

    if site.event_ndim is not None:
        return placed(len(shape) - site.event_ndim)
    # The placement that fits the most plates, and of those the one that puts them first.
    return max(map(placed, range(len(shape) + 1)), key=len)


def _owner(name: str, shape: tuple[int, ...], series: dict[str, SeriesData]) -> str | None:
    """The statement over whose times a variable's last axis runs, if that is unambiguous."""
    matching = [key for key, one in series.items() if shape[-1:] == one.offsets.shape[-1:]]
    named = [key for key in matching if name == key or name.startswith(f"{key}.")]
    if named:
        return max(named, key=len)
    return matching[0] if matching and _share_times([series[key] for key in matching]) else None


def _share_times(series: list[SeriesData]) -> bool:
    return all(np.array_equal(one.labels, series[0].labels) for one in series)

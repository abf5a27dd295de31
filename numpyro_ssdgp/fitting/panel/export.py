"""The exports of single series to ArviZ, joined into one."""

import collections
from typing import Any

import numpy as np
import xarray as xr

from numpyro_ssdgp.inputs.dates import split_zone
from numpyro_ssdgp.inputs.long_table import Groups
from numpyro_ssdgp.results.export.groups import inference_data
from numpyro_ssdgp.results.export.labels import SAMPLE_DIMS

_POINT = "point"
_JOINED = ("posterior", "sample_stats", "log_likelihood", "posterior_predictive", "observed_data")


def joined_exports(groups: Groups, fits: list[Any], exports: list[Any]) -> Any:
    """Hyperparameters get an axis of series. What runs over time lies along the table's rows."""
    name, parts = str(groups.labels.name), collections.defaultdict(list)
    for label, rows, fit, export in zip(groups.labels, groups.rows, fits, exports, strict=True):
        if export is None:
            continue
        data = fit._posterior.series["y"]
        constants = {"time": split_zone(data.labels, "t")[0], name: [label] * len(rows)}
        for key, values in constants.items():
            parts["constant_data", key].append(xr.DataArray(values, {_POINT: rows}, name=key))
        for group in (group for group in _JOINED if hasattr(export, group)):
            seen = rows if group == "posterior" else rows[~np.isnan(data.y)]
            for key, array in export[group].data_vars.items():
                parts[group, key].append(_placed(array, name, label, seen))
    datasets: dict[str, list[xr.DataArray]] = {}
    for (group, _), arrays in parts.items():
        axis = _POINT if _POINT in arrays[0].dims else name
        datasets.setdefault(group, []).append(xr.concat(arrays, axis, join="outer"))
    merged = {k: xr.merge(x, join="outer", compat="no_conflicts") for k, x in datasets.items()}
    for group, dataset in merged.items():
        in_order = [
            label for label in groups.labels if name in dataset.dims and label in dataset[name]
        ]
        dataset = dataset.sel({name: in_order}) if in_order else dataset
        merged[group] = dataset.sortby(_POINT) if _POINT in dataset.dims else dataset
    return inference_data(merged)


def _placed(array: xr.DataArray, name: str, label: Any, rows: np.ndarray) -> xr.DataArray:
    over_time = next((dim for dim in array.dims if dim in ("time", _POINT)), None)
    if over_time is None:
        return array.expand_dims({name: [label]}, len(SAMPLE_DIMS))
    array = array.drop_vars(["time", _POINT], errors="ignore")
    return array.rename({over_time: _POINT} if over_time != _POINT else {}).assign_coords(
        {_POINT: rows}
    )

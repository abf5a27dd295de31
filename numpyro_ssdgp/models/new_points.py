"""The points that `Fit.update` is given, read and checked."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inputs.arrays import read_series, require_concrete, warn_if_misaligned
from numpyro_ssdgp.inputs.dates import in_zone, split_zone
from numpyro_ssdgp.inputs.units import LEVEL, Units
from numpyro_ssdgp.models.series_data import SeriesData


class NewPoints(NamedTuple):
    """n further points of a statement that has T."""

    times: Any  # (..., T + n), the old ones and then the new
    y: np.ndarray  # (..., n)
    covariates: Any
    per_point: dict[str, Any]  # those of `yerr`, `noise_scale` and `locations` that are given

    @classmethod
    def of(
        cls, series: SeriesData, t: Any, y: Any, covariates: Any = None, **per_point: Any
    ) -> "NewPoints":
        """The arguments of `Fit.update`, for the statement that has this `series`."""
        require_concrete("update", t, y)
        warn_if_misaligned(t, y)
        labels = series.clock.labels(t)
        y = Units(y=series.y_unit).convert(y, LEVEL, "y")
        y = read_series(np.reshape(y, 1) if np.ndim(y) == 0 else y, labels.shape[-1], "y")
        (old, zone), (new, _) = split_zone(series.labels, "t"), split_zone(labels, "t")
        times = in_zone(joined(old, new, "t"), zone)
        _warn_if_given_again(series, series.clock.offsets(labels), y)
        return cls(times, y, covariates, {k: x for k, x in per_point.items() if x is not None})


def joined(old: Any, new: Any, name: str) -> np.ndarray:
    """The `old` and the `new` values of the argument `name`, along the last axis."""
    if np.shape(old)[:-1] != np.shape(new)[:-1]:
        raise ValueError(
            f"`{name}` has shape {np.shape(new)}, but the fitted data have shape {np.shape(old)}. "
            "Give the new points of every series along the last axis."
        )
    return np.concatenate([old, new], -1)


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

"""The picture of a signal with fields at one time."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import read_count
from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.inputs.locations import coordinates_of, is_geographic
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.results.plots.figures import draw_curve, member_of, own_panels, with_unit
from numpyro_ssdgp.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 100
# The grid reaches this share of the places' extent beyond them.
_MARGIN = 0.05


def plot_map(
    posterior: Posterior,
    name: str,
    time: Any,
    locations: Any,
    covariates: Any,
    component: Any,
    resolution: int,
    index: Any,
    ax: Any,
) -> "Figure":
    """See `Fit.plot_map`."""
    series = posterior.series[name]
    if (own := series.terms.locations) is None:
        raise ValueError("`plot_map` needs a process with a `Field`. Use `plot`.")
    if len(own.source.labels) > 2:
        raise ValueError(
            "`plot_map` draws one or two coordinates, but `locations` has three. Call `predict` "
            "with the points of a slice, and plot those."
        )
    if np.size(time) != 1:
        raise ValueError(f"`time` must be one time, but there are {np.size(time)}. Choose one.")
    if isinstance(time, str):
        time = pd.Timestamp(time, tz=series.clock.time_zone)
    needed = [x for x in series.terms.needed(component) if x != own.source and x.form != "values"]
    if locations is None and needed and np.ndim(covariates) + isinstance(covariates, dict) < 1:
        raise ValueError(
            f"The map needs {needed[0]} at each of its places. Give `locations` and `covariates` "
            "with a row for each place, or choose a `component` that needs none."
        )
    places = _around(own, resolution) if locations is None else locations
    offsets, labels, table = series.new_points(time if np.ndim(time) else [time], None, places)
    request = series.terms.request(component, 0, covariates, labels, False, table)
    prediction = posterior.predict(offsets, labels, name, request, _DRAWS, 0)
    member = member_of(prediction.mean.shape[:-1], index)
    points = coordinates_of(table.values, own.source)  # type: ignore[union-attr]
    stations = _stations(series, own, offsets[0], member, component is None)
    label = with_unit(str(component or series.y_name or name), series.y_unit)
    figure, axes = _panels(ax, points.shape[1])
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        band = [x[member][order] for x in prediction.interval(0.9)]
        draw_curve(axes[0], points[order, 0], prediction.mean[member][order], band, 0.9)
        axes[0].plot(stations[0][:, 0], stations[1], ".", color="0.35", label="data")
        axes[0].set(xlabel=own.source.labels[0], ylabel=label)
        axes[0].legend(frameon=False)
    else:
        layers = prediction.mean[member], prediction.std[member]
        _draw_layers(figure, axes, points, layers, stations, own, label)
    if ax is None:
        when = labels[0]
        figure.suptitle(f"{series.time_label} {_in_words(when)}", parse_math=False)
    return figure


def _around(own: Table, resolution: int) -> np.ndarray:
    """A grid over the data's places."""
    places, count = coordinates_of(own.values, own.source), read_count(resolution, "resolution", 2)
    margins = _MARGIN * np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1.0)
    ends = np.array([places.min(0) - margins, places.max(0) + margins])
    ends = np.clip(ends, [-360, -90], [360, 90]) if is_geographic(own.source) else ends
    axes = np.linspace(ends[0], ends[1], count if places.shape[1] > 1 else 5 * count).T
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))


def _stations(
    series: SeriesData, own: Table, offset: float, member: tuple[int, ...], is_whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The places with an observation at that time, and those. They are NaN for a component."""
    y = np.broadcast_to(np.nan if series.y is None else series.y, series.shape)
    y = y[member] if y.ndim > 1 else y
    now = (series.offsets == offset) & ~np.isnan(y)
    return coordinates_of(own.values[now], own.source), np.where(is_whole, y[now], np.nan)


def _panels(ax: Any, dimensions: int) -> tuple["Figure", list[Any]]:
    import matplotlib.pyplot as plt

    if ax is not None:
        return own_panels(ax)
    figure, axes = plt.subplots(
        1, dimensions, figsize=(10, 4.6), layout="compressed", squeeze=False
    )
    return figure, list(axes[0])


def _draw_layers(
    figure: "Figure",
    axes: list[Any],
    points: np.ndarray,
    layers: tuple[np.ndarray, np.ndarray],
    stations: tuple[np.ndarray, np.ndarray],
    own: Table,
    label: str,
) -> None:
    # Far from the origin, rounding would upset the triangulation.
    from matplotlib import tri

    centred = (points - points.mean(0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    is_flat = len(points) < 3 or np.linalg.matrix_rank(centred) < 2
    titles, colours = (f"mean of {label}", "standard deviation"), ("viridis", "magma")
    for panel, values, title, colour in zip(axes, layers, titles, colours, strict=False):
        if is_flat:
            image = panel.scatter(*points.T, c=values, cmap=colour)
        else:
            triangles = tri.Triangulation(*centred.T).triangles
            image = panel.tripcolor(*points.T, triangles, values, cmap=colour, shading="gouraud")
        dots: dict[str, Any] = {"color": "white"}
        if values is layers[0] and np.isfinite(stations[1]).any():
            dots = {"c": stations[1], "cmap": colour, "norm": image.norm}
        panel.scatter(*stations[0].T, s=18, edgecolors="black", linewidths=0.5, **dots)
        figure.colorbar(image, ax=panel)
        stretch = 1 / np.cos(np.radians(points[:, 1].mean())) if is_geographic(own.source) else 1
        panel.set(title=title, xlabel=own.source.labels[0], ylabel=own.source.labels[1])
        panel.set_aspect(stretch)
        panel.margins(0)


def _in_words(time: Any) -> str:
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return f"{time:g}" if isinstance(time, float) else str(time)

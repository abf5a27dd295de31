"""The picture of a fit: the data and the signal, above a panel for each parent."""

from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_ssdgp.inputs.dates import split_zone
from numpyro_ssdgp.processes.realization import NOISE
from numpyro_ssdgp.results.figures import draw_curve, label_time_axis, stacked_panels, with_unit
from numpyro_ssdgp.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 600
_DRAWS = 200
# Long series get fewer draws, so that a parent's paths hold about this many values.
_PATH_VALUES = 2**23


def plot_fit(
    posterior: Posterior,
    t_new: Any,
    site: str | None,
    component: int | None,
    probability: float,
    with_noise: bool,
    index: Any,
) -> "Figure":
    """See `Fit.plot`."""
    name = posterior.choose(site)
    series = posterior.series[name]
    if t_new is None:
        even = np.linspace(series.offsets.min(-1), series.offsets.max(-1), _CURVE_POINTS, axis=-1)
        offsets = np.concatenate([series.offsets, even], axis=-1)
    else:
        offsets = series.clock.offsets(t_new, "t_new")
    offsets = np.sort(offsets)
    draws = int(np.clip(_PATH_VALUES // offsets.size, 20, _DRAWS))
    prediction = posterior.predict(offsets, series.clock.times(offsets), name, component, draws, 0)
    batch_shape = prediction.mean.shape[:-1]
    if np.ndim(np.empty(batch_shape)[() if index is None else index]) != 0:
        raise ValueError(f"`{name}` holds a batch {batch_shape} of series. Choose one by `index`.")

    def one(values: Any) -> Any:
        if not batch_shape:
            return values
        return np.broadcast_to(values, batch_shape + values.shape[-1:])[index]

    times, parents = one(prediction.t), prediction.parents
    band = map(one, prediction.interval(probability, with_noise=with_noise))
    whole = component is None or series.num_components == 1
    drawn = name if whole else f"{name}.{component}"
    if not whole:
        shown = (f"{drawn}.", name + NOISE) if with_noise else f"{drawn}."
        parents = {parent: paths for parent, paths in parents.items() if parent.startswith(shown)}
    heights = [2.2] + [1.0] * len(parents)
    figure, axes = stacked_panels(heights, (9, 3.2 + 1.5 * len(parents)))
    top, *panels = axes
    if whole and series.y is not None:
        labels, _ = split_zone(series.labels, "t")
        top.plot(one(labels), one(series.y), ".", color="0.35", markersize=3, label="data")
    draw_curve(top, times, one(prediction.mean), band, probability, " with noise" * with_noise)
    top.set_ylabel(with_unit(drawn, series.y_unit))
    levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    for panel, (parent, paths) in zip(panels, parents.items(), strict=True):
        low, median, high = map(one, np.quantile(paths, levels, axis=0))
        panel.plot(times, median, color="C1", linewidth=1.2)
        panel.fill_between(times, low, high, color="C1", alpha=0.3, lw=0)
        panel.set_yscale("log" if low.min() > 0 and high.max() > 5 * low.min() else "linear")
        unit = series.clock.unit if parent.endswith("length_scale") else None
        panel.set_ylabel(with_unit(parent.removeprefix(f"{name}.").replace(".", "\n"), unit))
    label_time_axis(axes[-1], series.clock)
    figure.align_ylabels()
    return figure

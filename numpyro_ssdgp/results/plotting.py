"""The picture of a fit: the data and the signal, above a panel for each parent."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inputs.dates import split_zone
from numpyro_ssdgp.processes.realization import NOISE
from numpyro_ssdgp.results.figures import draw_curve, label_time_axis, stacked_panels, with_unit
from numpyro_ssdgp.results.posterior import Posterior, Series
from numpyro_ssdgp.results.request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 600
_DRAWS = 200
# Long series get fewer draws, so that a parent's paths hold about this many values.
_PATH_VALUES = 2**23


class _Curve(NamedTuple):
    offsets: np.ndarray
    request: Request
    band: str | None = None
    shown: Any = True  # the points (..., N) to draw
    data: Any = True  # the observations (..., T) that belong to it


def plot_fit(
    posterior: Posterior,
    t_new: Any,
    site: str | None,
    component: int | str | None,
    covariates: Any,
    probability: float,
    with_noise: bool,
    index: Any,
) -> "Figure":
    """See `Fit.plot`."""
    name = posterior.choose(site)
    series = posterior.series[name]
    curves, predictions = list(_curves(series, t_new, component, covariates)), {}
    for offsets, request, *_ in curves:
        if id(request) not in predictions:
            draws = int(np.clip(_PATH_VALUES // offsets.size, 20, _DRAWS))
            times = series.clock.times(offsets)
            predictions[id(request)] = posterior.predict(offsets, times, name, request, draws, 0)
    prediction = predictions[id(curves[-1].request)]
    batch_shape, parents = prediction.mean.shape[:-1], prediction.parents
    if np.ndim(np.empty(batch_shape)[() if index is None else index]) != 0:
        raise ValueError(f"`{name}` holds a batch {batch_shape} of series. Choose one by `index`.")

    def one(values: Any) -> Any:
        if not batch_shape or not np.ndim(values):
            return values
        return np.broadcast_to(values, batch_shape + values.shape[-1:])[index]

    # All curves have the same times.
    order = np.argsort(one(curves[0].offsets), kind="stable")
    times, terms = one(prediction.t)[order], series.terms.terms
    chosen = [terms[k] for k in series.terms.chosen(component)]
    whole = len(chosen) == len(terms)
    drawn = (
        name
        if whole
        else f"{name}.{component if isinstance(component, str) else chosen[0].name or component}"
    )
    if not whole:
        parents = {
            parent: paths
            for parent, paths in parents.items()
            if _owner(parent.removeprefix(name), series) in [*chosen, *[None] * with_noise]
        }
    heights = [2.2] + [1.0] * len(parents)
    figure, axes = stacked_panels(heights, (9, 3.2 + 1.5 * len(parents)))
    top, *panels = axes
    for number, curve in enumerate(curves):
        own, color = predictions[id(curve.request)], f"C{number}"
        if whole and series.y is not None:
            labels, y = (
                one(split_zone(series.labels, "t")[0]),
                one(np.where(curve.data, series.y, np.nan)),
            )
            style = {"color": color} if curve.band else {"color": "0.35", "label": "data"}
            top.plot(labels, y, ".", markersize=3, **style)
        shown = np.broadcast_to(one(curve.shown), order.shape)[order]
        mean, *band = (
            one(x)[order][shown]
            for x in (own.mean, *own.interval(probability, with_noise=with_noise))
        )
        note = " with noise" * with_noise
        draw_curve(top, times[shown], mean, band, probability, note, color, curve.band)
    top.set_ylabel(with_unit(drawn, series.y_unit))
    levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    for panel, (parent, paths) in zip(panels, parents.items(), strict=True):
        low, median, high = (one(x)[order] for x in np.quantile(paths, levels, axis=0))
        panel.plot(times, median, color="C1", linewidth=1.2)
        panel.fill_between(times, low, high, color="C1", alpha=0.3, lw=0)
        panel.set_yscale("log" if low.min() > 0 and high.max() > 5 * low.min() else "linear")
        unit = series.clock.unit if parent.endswith(("length_scale", "period")) else None
        panel.set_ylabel(with_unit(parent.removeprefix(f"{name}.").replace(".", "\n"), unit))
    label_time_axis(axes[-1], series.clock)
    figure.align_ylabels()
    return figure


def _curves(series: Series, t_new: Any, component: Any, covariates: Any) -> Iterator[_Curve]:
    """One curve, or one for each band."""
    terms, needed = series.terms, series.terms.needed(component)
    bands = [source for source in needed if source.form == "bands"]
    at_data = t_new is None and (len(bands) < len(needed) or np.ndim(covariates) > 0)
    if t_new is not None:
        offsets = series.clock.offsets(t_new, "t_new")
    else:
        even = np.linspace(series.offsets.min(-1), series.offsets.max(-1), _CURVE_POINTS, axis=-1)
        offsets = series.offsets if at_data else np.concatenate([series.offsets, even], axis=-1)
    size, own = offsets.shape[-1], terms.tables[bands[0]] if bands else None
    if own is None or (covariates is not None and len(bands) < len(needed)):
        yield _Curve(offsets, terms.request(component, 0, covariates, size, at_data))
        return
    labels = bands[0].labels
    if covariates is not None or len(bands) < len(needed):
        request = terms.request(component, 0, covariates, size, at_data)
        new: Any = request.tables[0].values if request.tables else own
        for column in np.flatnonzero(new.reshape(-1, len(labels)).any(0)).tolist():
            yield _Curve(
                offsets, request, labels[column], new[..., column] > 0, own[..., column] > 0
            )
        return
    for column, label in enumerate(labels):
        yield _Curve(
            offsets,
            terms.request(component, 0, label, size, False),
            label,
            True,
            own[..., column] > 0,
        )


def _owner(parent: str, series: Series) -> Any:
    """The term whose parent has this site, or None for one of the noise scale."""
    terms = [term for term in series.terms.terms if parent.startswith(f"{term.site}.")]
    return None if parent.startswith(NOISE) else max(terms, key=lambda term: len(term.site))

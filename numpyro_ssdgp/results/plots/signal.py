"""The pictures of a fit: the signal above its parents, and the signal term by term."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inputs.columns import entries_of
from numpyro_ssdgp.inputs.covariates import Source, Table
from numpyro_ssdgp.inputs.dates import split_zone
from numpyro_ssdgp.inputs.locations import columns_of
from numpyro_ssdgp.models.request import ONLY_UNNAMED, Request
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.processes.kinds.field import SPATIAL_LENGTH_SCALE
from numpyro_ssdgp.processes.sharing import NOISE
from numpyro_ssdgp.processes.space.network import distinct_rows
from numpyro_ssdgp.results.checks.outliers import outlier_probabilities
from numpyro_ssdgp.results.plots.figures import (
    draw_curve,
    draw_legend,
    label_time_axis,
    label_y_axis,
    member_of,
    own_panels,
    stacked_panels,
    use_log_scale,
)
from numpyro_ssdgp.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS, _PLACE_POINTS = 600, 200
_DRAWS = 200
_CHANGE_COLORS = {"level": "C3", "slope": "C2", "volatility": "C4"}
# Long series get fewer draws, so that a parent's paths hold about this many values.
_PATH_VALUES = 2**23


class _Curve(NamedTuple):
    offsets: np.ndarray
    request: Request
    band: str | None = None
    shown: Any = True  # the points (..., N) to draw
    data: Any = True  # the observations (..., T) that belong to it


class View(NamedTuple):
    """The arguments that `Fit.plot` and `Fit.plot_components` share."""

    t_new: Any
    horizon: Any
    covariates: Any
    probability: float
    index: Any
    ax: Any
    locations: Any = None


def plot_fit(
    posterior: Posterior, name: str, view: View, component: Any, with_noise: bool, changes: Any
) -> "Figure":
    """See `Fit.plot`."""
    series, drawing = posterior.series[name], Drawing(posterior, name, view, component)
    parents = drawing.last.parents
    if not drawing.is_whole:
        owners = [*drawing.terms, *[None] * with_noise]
        parents = {p: x for p, x in parents.items() if _owner(p[len(name) :], series) in owners}
    figure, axes = panels(view.ax, [2.2] + [1.0] * len(parents), 3.2 + 1.5 * len(parents))
    named = drawing.draw_signal(axes[0], with_noise)
    if changes is not None:
        if drawing.member and changes.index.nlevels > 1:
            changes = changes[[key[:-1] == drawing.member for key in changes.index]]
        _mark(axes[0], changes)
    for panel, (parent, paths) in zip(axes[1:], parents.items(), strict=False):
        drawing.draw_parent(panel, parent.removeprefix(f"{name}."), paths)
    return finished(figure, axes[: 1 + len(parents)], series, view, named)


def plot_components(posterior: Posterior, name: str, view: View) -> "Figure":
    """See `Fit.plot_components`."""
    series = posterior.series[name]
    unnamed = [k for k, term in enumerate(series.terms.terms) if term.name is None]
    components: list[Any] = [*unnamed, *series.terms.names] if len(series.terms.terms) > 1 else []
    figure, axes = panels(view.ax, [1.6] + [1.0] * len(components), 3 + 1.5 * len(components))
    if len(axes) <= len(components):
        raise ValueError(
            f"`ax` has {len(axes)} axes, but there are {1 + len(components)} panels. Give one for "
            "the signal and one for each term."
        )
    named = Drawing(posterior, name, view, None).draw_signal(axes[0], False)
    for panel, component in zip(axes[1:], components, strict=False):
        Drawing(posterior, name, view, component).draw_signal(panel, False)
        label_y_axis(panel, _panel_name(component, unnamed), series.y_unit)
    return finished(figure, axes[: 1 + len(components)], series, view, named)


def _mark(axes: Any, changes: Any) -> None:
    """A line at each change, in a band over its interval."""
    for kind, rows in changes.groupby("kind"):
        style = {"color": _CHANGE_COLORS.get(kind, "C3"), "zorder": 0}
        for number, row in enumerate(rows.itertuples()):
            axes.axvspan(row.lower, row.upper, alpha=0.15, lw=0, **style)
            label = None if number else f"change of {kind}"
            axes.axvline(row.time, linestyle="--", linewidth=1, label=label, **style)


def _panel_name(component: int | str, unnamed: list[int]) -> str:
    if isinstance(component, str):
        return component
    return ONLY_UNNAMED if len(unnamed) == 1 else f"term {component}"


def panels(ax: Any, heights: list[float], height: float) -> tuple["Figure", list[Any]]:
    """The user's axes, or else a new figure's."""
    return stacked_panels(heights, (9, height)) if ax is None else own_panels(ax)


def finished(
    figure: "Figure", axes: list[Any], series: SeriesData, view: View, named: dict[str, Any]
) -> "Figure":
    """The `figure` with its axis of time and its legend, which also lists the `named` lines."""
    label_time_axis(axes[-1], series.clock, series.time_label)
    if series.terms.locations is not None and view.ax is None:
        where = (f"{k} {x[0]:.7g}" for k, x in columns_of(_place(series, view)).items())
        axes[0].set_title(", ".join(where), loc="left", fontsize="medium", parse_math=False)
    # Above the user's own axes, a legend would run into their title or other panels.
    draw_legend(axes[0], named, inside=view.ax is not None)
    figure.align_ylabels(axes)
    return figure


class Drawing:
    """The predictions of one component of one series, for each of its curves."""

    def __init__(self, posterior: Posterior, name: str, view: View, component: Any) -> None:
        series = self.series = posterior.series[name]
        self.posterior, self.name, self.view, self.component = posterior, name, view, component
        self.curves = _curves(series, view, component)
        self.predictions: dict[int, Any] = {}
        for offsets, request, *_ in self.curves:
            if id(request) not in self.predictions:
                draws = int(np.clip(_PATH_VALUES // offsets.size, 20, _DRAWS))
                times = series.clock.times(offsets)
                self.last = posterior.predict(offsets, times, name, request, draws, 0)
                self.predictions[id(request)] = self.last
        self.member = member_of(self.last.mean.shape[:-1], view.index)
        # All curves have the same times.
        self.order = np.argsort(self.one(self.curves[0].offsets), kind="stable")
        self.times = self.one(self.last.t)[self.order]
        self.terms = [series.terms.terms[k] for k in series.terms.chosen(component)]
        self.is_whole = len(self.terms) == len(series.terms.terms)
        # Under a likelihood, even the sum of all terms is on another scale than the data.
        self.is_whole &= component is None or not series.terms.is_linked

    def one(self, values: Any) -> Any:
        """The chosen series' part of `values` (..., n)."""
        if not self.member or not np.ndim(values):
            return values
        return np.broadcast_to(values, self.last.mean.shape[:-1] + values.shape[-1:])[self.member]

    def draw_signal(self, axes: Any, with_noise: bool) -> dict[str, Any]:
        """Draw the curves. Returns the line of each band, by its label."""
        series, probability, named = self.series, self.view.probability, dict[str, Any]()
        for number, curve in enumerate(self.curves):
            own, color = self.predictions[id(curve.request)], f"C{number}"
            is_band = curve.band is not None
            if self.is_whole and series.y is not None and np.any(curve.data):
                style = {"color": color} if is_band else {"color": "0.35", "label": "data"}
                axes.plot(*self._points(curve.data), ".", markersize=3, **style)
                if (
                    not number
                    and (far := outlier_probabilities(self.posterior, self.name) > 0.5).any()
                ):
                    axes.plot(
                        *self._points(far), "o", color="C3", fillstyle="none", label="outlier"
                    )
            shown = np.broadcast_to(self.one(curve.shown), self.order.shape)[self.order]
            # Under a log link, a few extreme draws can carry the mean out of its band.
            is_skewed = series.terms.is_linked and np.any(own.mean > own.interval(0.9)[1])
            centre = own.quantile(0.5) if is_skewed else own.mean
            lines = centre, *own.interval(probability, with_noise=with_noise)
            mean, *band = (self.one(x)[self.order][shown] for x in lines)
            labels = " with noise" * with_noise, color, is_band, "median" if is_skewed else "mean"
            line = draw_curve(axes, self.times[shown], mean, band, probability, *labels)
            named |= {} if curve.band is None else {curve.band: line}
        if self.view.horizon is not None:
            end = series.clock.times(self.one(series.offsets).max(keepdims=True))[0]
            axes.axvline(end, color="0.6", linewidth=0.8, linestyle=":")
        own_name = self.component if isinstance(self.component, str) else self.terms[0].name
        term = "" if self.is_whole else f".{own_name or self.component}"
        label_y_axis(axes, (series.y_name or self.name) + term, series.y_unit)
        return named

    def draw_parent(self, axes: Any, site: str, paths: np.ndarray) -> None:
        tail = (1 - self.view.probability) / 2
        quantiles = np.quantile(paths, [tail, 0.5, 1 - tail], axis=0)
        low, median, high = (self.one(x)[self.order] for x in quantiles)
        axes.plot(self.times, median, color="C1", linewidth=1.2)
        axes.fill_between(self.times, low, high, color="C1", alpha=0.3, lw=0)
        if low.min() > 0 and high.max() > 5 * low.min():
            use_log_scale(axes, high.max() / low.min())
        unit = self.series.clock.unit if site.endswith(("length_scale", "period")) else None
        unit = None if site.endswith(SPATIAL_LENGTH_SCALE) else unit
        label_y_axis(axes, site.replace(".", "\n"), unit)

    def _points(self, chosen: Any) -> tuple[np.ndarray, np.ndarray]:
        y = np.where(chosen, np.asarray(self.series.y), np.nan)
        return self.one(split_zone(self.series.labels, "t")[0]), self.one(y)


def _offsets(series: SeriesData, view: View, pinned: bool) -> tuple[np.ndarray, Any]:
    """Where the curves are evaluated, as offsets and as times. A forecast continues the data."""
    if view.t_new is not None or pinned:
        return series.new_times(view.t_new, view.horizon)
    even = np.linspace(series.offsets.min(-1), series.offsets.max(-1), _CURVE_POINTS, axis=-1)
    ahead = [] if view.horizon is None else [series.new_times(None, view.horizon)[0]]
    offsets = np.concatenate([series.offsets, even, *ahead], axis=-1)
    return offsets, offsets  # No table of the user's has rows for these.


def _curves(series: SeriesData, view: View, component: Any) -> list[_Curve]:
    """One curve, or one for each band."""
    if series.terms.locations is not None or view.locations is not None:
        return [_at_one_place(series, view, component)]
    terms, needed = series.terms, series.terms.needed(component)
    is_used = needed or component is None or terms.noise_sources
    covariates: Any = view.covariates if is_used else None
    bands = [source for source in needed if source.form == "bands"]
    has_regressors, is_given = len(bands) < len(needed), covariates is not None
    # Regressors are known only at the data's times, or at those that the covariates are for.
    changed = [x for x in terms.constants if x.name in dict(entries_of(covariates) or ())]
    pinned = view.covariates is not None and any(
        x.form != "bands" for x in [*terms.tables, *changed]
    )
    pinned = pinned or has_regressors or np.ndim(covariates) > 0
    offsets, t = _offsets(series, view, pinned)

    def curve_for(covariates: Any) -> _Curve:
        at_data = pinned and view.t_new is view.horizon is None
        request = terms.request(component, 0, covariates, t, at_data)
        terms.check_observed(request, series.y)
        # Under another exposure, say, the curve cannot be compared with the data.
        own: Any = terms.tables | terms.constants
        values = (x for x in request.tables or () if at_data and x.source.form == "values")
        return _Curve(offsets, request, data=all(_agree(x.values, own[x.source]) for x in values))

    if not bands or terms.tables[bands[0]] is None or (is_given and has_regressors):
        curve = curve_for(covariates)
        return [_after_the_data(series, curve) if pinned and view.horizon is not None else curve]
    if is_given or has_regressors:
        return _split_by_band(series, bands[0], curve_for(covariates))
    return _for_each_band(series, bands[0], curve_for)


def _at_one_place(series: SeriesData, view: View, component: Any) -> _Curve:
    """The curve of a signal with fields. Regressors keep it to the times where they are known."""
    terms, place = series.terms, _place(series, view)
    tables: Any = terms.tables
    is_here = np.isclose(tables[place.source], place.values, 1e-9, 0).all(1)
    needed = [source for source in terms.needed(component) if source != place.source]
    covariates = view.covariates if needed or component is None else None
    if needed and covariates is view.t_new is view.horizon is None and is_here.any():
        own = tuple(Table(x[..., is_here, :], source) for source, x in tables.items())
        request = terms.request(component, 0, None, series.labels, True)
        request = dataclasses.replace(request, tables=own).among(terms.network)
        return _Curve(series.offsets[is_here], request, data=is_here)
    offsets, t = series.new_times(view.t_new, view.horizon)
    if view.t_new is covariates is None:
        even = np.linspace(series.offsets.min(), series.offsets.max(), _PLACE_POINTS)
        between = even if len(np.unique(series.offsets)) < _PLACE_POINTS / 2 else even[:0]
        offsets = t = np.unique(np.concatenate([series.offsets, between, offsets]))
    points = Table(np.repeat(place.values, len(offsets), 0), place.source)
    return _Curve(offsets, terms.request(component, 0, covariates, t, False, points), data=is_here)


def _place(series: SeriesData, view: View) -> Table:
    """The one place that `view` asks for, or else that with the most observations."""
    if view.locations is not None:
        table: Any = series.new_points(series.labels[:1], None, view.locations)[2]
        if len(table.values) > 1:
            raise ValueError(
                f"`locations` has {len(table.values)} places, but this plot shows one over time. "
                "Choose one, or use `plot_map`."
            )
        return table
    table = series.terms.locations
    places, index = distinct_rows(table.values)
    counts = 1 if series.y is None else np.isfinite(series.y).reshape(-1, len(index)).sum(0)
    return Table(places[None, np.bincount(index, counts + 0.0 * index).argmax()], table.source)


def _agree(given: np.ndarray, fitted: np.ndarray | None) -> bool:
    return fitted is None or bool(np.all((given == fitted) | np.isnan(fitted)))


def _split_by_band(series: SeriesData, bands: Source, curve: _Curve) -> list[_Curve]:
    """The points of a `curve` that belong to each band."""
    own: Any = series.terms.tables[bands]
    new = next((x.values for x in curve.request.tables or () if x.source == bands), own)
    return [
        curve._replace(
            band=label, shown=new[..., column] > 0, data=(own[..., column] > 0) & curve.data
        )
        for column, label in enumerate(bands.labels)
        if new[..., column].any()
    ]


def _for_each_band(series: SeriesData, bands: Source, curve_for: Any) -> list[_Curve]:
    """A whole curve for each band that has data, or for all if none has."""
    own: Any = series.terms.tables[bands]
    observed = series.terms.observed(bands, series.y)
    return [
        curve_for(label)._replace(band=label, data=own[..., column] > 0)
        for column, label in enumerate(bands.labels)
        if observed[..., column].any() or not observed.any()
    ]


def _after_the_data(series: SeriesData, forecast: _Curve) -> _Curve:
    """The curve over the data's own times and covariates too, unless the model computes those."""
    own: Any = series.terms.tables
    if any(values is None for values in own.values()):
        return forecast
    request, tables = forecast.request, []
    for new in request.tables or ():
        constant = series.terms.constants.get(new.source)
        old = own[new.source] if constant is None else np.full((series.shape[-1], 1), constant)
        parts = old, new.values
        batch = np.broadcast_shapes(*(x.shape[:-2] for x in parts))
        rows = [np.broadcast_to(x, batch + x.shape[-2:]) for x in parts]
        tables.append(Table(np.concatenate(rows, -2), new.source))
    offsets = np.concatenate([series.offsets, forecast.offsets], -1)
    return _Curve(offsets, dataclasses.replace(request, tables=tuple(tables)))


def _owner(parent: str, series: SeriesData) -> Any:
    """The term whose parent has this site, or None for one of the observation model."""
    terms = [term for term in series.terms.terms if parent.startswith(f"{term.site}.")]
    owner = max(terms, key=lambda term: len(term.site), default=None)
    return None if parent.startswith(NOISE) else owner

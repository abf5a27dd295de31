"""The parts that the package's figures share. Matplotlib is slow to import, so that waits."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.units import DAY

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def stacked_panels(heights: list[float], size: tuple[float, float]) -> tuple["Figure", list[Any]]:
    """A figure of `size` inches, and its panels from the top, which share their horizontal axis."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        len(heights),
        figsize=size,
        height_ratios=heights,
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    return figure, list(axes[:, 0])


def draw_curve(
    axes: Any,
    x: Any,
    mean: Any,
    band: Any,
    probability: float,
    note: str = "",
    color: str = "C0",
    is_named: bool = False,
    centre: str = "mean",
) -> Any:
    """The line of a mean or another `centre`, drawn inside its `band` (lower, upper).

    Both are labelled for the legend, unless the curve `is_named` there.
    """
    labels = (None, None) if is_named else (centre, f"{probability:.0%} interval{note}")
    (line,) = axes.plot(x, mean, color=color, linewidth=1.2, label=labels[0])
    axes.fill_between(x, *band, color=color, alpha=0.3, lw=0, label=labels[1])
    return line


def draw_legend(axes: Any, named: dict[str, Any] | None = None, inside: bool = False) -> None:
    """A legend of what `axes` holds and of the `named` lines, `inside` the panel or above it.

    The figure grows by any further rows that a legend above the panel takes.
    """
    handles, labels = axes.get_legend_handles_labels()
    # An entry's line and the gaps around it take about five font sizes.
    room, size = _points(axes)[0], _font("legend.fontsize").get_size_in_points()
    for name, line in (named or {}).items():
        line.set_label(as_text(name, room / (2 - inside) - 5 * size, "legend.fontsize"))
        handles, labels = [*handles, line], [*labels, line.get_label()]
    widths = [max(_width(row, "legend.fontsize") for row in x.split("\n")) for x in labels]
    columns = max(int((np.cumsum(np.sort(widths)[::-1] + 5 * size) < room).sum()), 1)
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderaxespad": 0}
    place = {"loc": "upper left", "fontsize": "small"} if inside else place | {"ncols": columns}
    # Matplotlib would leave out a label that begins with an underscore, so the texts come later.
    legend = axes.legend(handles, ["-"] * len(handles), **place)
    for text, label in zip(legend.texts, labels, strict=True):
        text.set_text(label)
    if not inside:
        figure = axes.figure
        beyond_one_row = legend.get_window_extent().height / figure.dpi - 2 * size / 72
        figure.set_figheight(figure.get_figheight() + max(beyond_one_row, 0))


def label_y_axis(axes: Any, label: str, unit: Any = None) -> None:
    """Name the vertical axis, in lines that are no longer than the panel is high."""
    axes.set_ylabel(as_text(with_unit(label, unit), _points(axes)[1], "axes.labelsize"))


def use_log_scale(axes: Any, ratio: float) -> None:
    """A logarithmic vertical axis with plain numbers as ticks, for values of this largest ratio."""
    from matplotlib import ticker

    axes.set_yscale("log")
    if ratio < 100:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=9))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def as_text(name: str, room: float, font: str) -> str:
    """A user's name as Matplotlib shows it unchanged, in lines of at most `room` points.

    `font` is Matplotlib's setting for its size.
    """
    from matplotlib import rcParams

    lines = []
    for row in name.split("\n"):
        lines.append("")
        for word in re.findall(r"[^ _./-]*[ _./-]|[^ _./-]+", row):
            for piece in word if _width(word.rstrip(), font) > room else [word]:
                if lines[-1] and _width((lines[-1] + piece).rstrip(), font) > room:
                    lines.append("")
                lines[-1] += piece
    text = "\n".join(map(str.rstrip, lines))
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def _font(setting: Any) -> Any:
    from matplotlib import font_manager, rcParams

    return font_manager.FontProperties(size=rcParams[setting])


def _width(text: str, font: str) -> float:
    from matplotlib.textpath import text_to_path

    return text_to_path.get_text_width_height_descent(text, _font(font), ismath=False)[0]


def _points(axes: Any) -> np.ndarray:
    """The width and height of a panel in points, before a layout has adjusted them."""
    return axes.bbox.size * 72 / axes.figure.dpi


def own_panels(ax: Any) -> tuple["Figure", list[Any]]:
    """The user's axes, one or several, and their figure."""
    axes = list(np.ravel(ax))
    if not axes or not all(hasattr(one, "fill_between") for one in axes):
        raise TypeError("`ax` must be Matplotlib axes, or a list of them from the top panel down.")
    # pandas counts such an axis in periods, and would round and mislabel our dates.
    if any(getattr(one, "freq", None) is not None for one in axes):
        raise ValueError(
            "`ax` has a period axis from pandas. Draw the fit first, or give pandas' `plot` "
            "`x_compat=True`."
        )
    return axes[0].figure, axes


def member_of(batch_shape: tuple[int, ...], index: Any) -> tuple[int, ...]:
    """The argument `index`, which chooses one series of a batch."""
    member = () if index is None else tuple(np.atleast_1d(index).tolist())
    if len(member) != len(batch_shape):
        raise ValueError(
            f"The site holds a batch of series, of shape {batch_shape}. Choose one with `index`."
        )
    return member


def unit_name(unit: Any) -> str:
    """A unit in words, or nothing."""
    return "" if unit is None else "days" if str(unit) == DAY else str(unit)


def with_unit(label: str, unit: Any) -> str:
    """An axis label, with its unit if it has one."""
    return f"{label} ({unit_name(unit)})" if unit_name(unit) else label


def label_time_axis(axes: Any, clock: Clock, label: str = "time") -> None:
    """Name the horizontal axis, and show dates concisely in their own time zone."""
    from matplotlib import dates

    zone = clock.time_zone
    scale = clock.time_scale and clock.time_scale.upper()
    label = with_unit(label, (zone or scale) if clock.is_calendar else clock.unit)
    axes.set_xlabel(as_text(label, _points(axes)[0], "axes.labelsize"))
    if clock.is_dates:
        locator = dates.AutoDateLocator(tz=zone)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))

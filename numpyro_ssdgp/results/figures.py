"""The parts that the package's figures share. Matplotlib is slow to import, so that waits."""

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
    label: str | None = None,
) -> None:
    """A mean inside its `band` (lower, upper), under a legend of all that `axes` holds.

    A curve with a `label` has that alone in the legend.
    """
    axes.plot(x, mean, color=color, linewidth=1.2, label=label or "mean")
    interval = None if label else f"{probability:.0%} interval{note}"
    axes.fill_between(x, *band, color=color, alpha=0.3, lw=0, label=interval)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderaxespad=0)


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
            f"The statement holds a batch {batch_shape}. Choose one series by `index`."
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
    axes.set_xlabel(with_unit(label, (zone or scale) if clock.is_calendar else clock.unit))
    if clock.is_dates:
        locator = dates.AutoDateLocator(tz=zone)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))

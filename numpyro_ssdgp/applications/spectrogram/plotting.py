"""The picture of a spectrogram."""

from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_ssdgp.applications.curve import Curve
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.results.plots.figures import (
    draw_curve,
    draw_legend,
    label_time_axis,
    stacked_panels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An image shows the largest value within each of at most this many runs of times.
_IMAGE_COLUMNS = 2000
_DECIBEL_RANGE = 50


def plot_spectrogram(
    t: Any,
    y: np.ndarray,
    signal: Curve,
    frequencies: np.ndarray,
    images: dict[str, np.ndarray],
    probability: float,
    decibels: bool,
) -> "Figure":
    """See `Spectrogram.plot`. Each of `images` has shape (T, N)."""
    clock = Clock.of(t)
    offsets, rows = clock.offsets(t), np.argsort(frequencies)
    order = np.argsort(offsets)
    times = (clock.times(offsets) if clock.is_dates else clock.start + offsets)[order]
    band = [end[order] for end in signal.interval(probability)]
    figure, (top, *panels) = stacked_panels([1, 2, 1.3], (9, 6))
    top.plot(times, y[order], ".", color="0.35", markersize=2, label="data")
    draw_curve(top, times, signal.mean[order], band, probability)
    draw_legend(top)
    top.set_ylabel("y")
    starts = np.arange(0, len(order), -(-len(order) // _IMAGE_COLUMNS))
    for panel, (name, values) in zip(panels, images.items(), strict=True):
        image, lowest = np.maximum.reduceat(values[order], starts).T[rows], 0.0
        if decibels:
            image, name = 20 * np.log10(np.maximum(image, np.finfo(float).tiny)), f"{name} (dB)"
            lowest = image.max() - _DECIBEL_RANGE
        edges = np.append(times[starts], times[-1]), _edges(frequencies[rows])
        figure.colorbar(
            panel.pcolormesh(*edges, image, vmin=lowest, rasterized=True), label=name, pad=0.01
        )
        panel.set_ylabel("cycles per day" if clock.is_calendar else "frequency")
    label_time_axis(panels[-1], clock)
    figure.align_ylabels()
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (centres[0] or 1.0)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2

"""The picture of an oscillating term, above its amplitude and its instantaneous frequency."""

from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_ssdgp.inputs.arrays import tail_of
from numpyro_ssdgp.results.plots.figures import draw_curve, label_y_axis, unit_name
from numpyro_ssdgp.results.plots.signal import Drawing, View, finished, panels
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.prediction.oscillation import wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_oscillation(posterior: Posterior, name: str, view: View, component: Any) -> "Figure":
    """See `Fit.plot_oscillation`."""
    series, drawing = posterior.series[name], Drawing(posterior, name, view, component)
    oscillation, tail = drawing.last._oscillation, tail_of(view.probability)
    shown = drawing.order[
        np.broadcast_to(drawing.one(drawing.curves[-1].shown), drawing.order.shape)[drawing.order]
    ]

    def of_series(draws: np.ndarray) -> np.ndarray:
        return np.moveaxis(draws, 0, -2)[drawing.member][:, shown]

    figure, axes = panels(view.ax, [1.6, 1.0, 1.0], 6.2)
    named, t = drawing.draw_signal(axes[0], False), drawing.one(oscillation.offsets)[shown]
    phase, own = of_series(oscillation.phase), of_series(oscillation.frequency).mean(0)
    curves = of_series(np.abs(oscillation.analytic)), _over_a_cycle(t, phase, own)
    per_time = unit_name(series.clock.unit).removesuffix("s" * series.clock.is_calendar)
    labels = ("amplitude", series.y_unit), ("frequency", per_time and f"per {per_time}")
    for panel, draws, label in zip(axes[1:], curves, labels, strict=False):
        low, median, high = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
        times = drawing.one(drawing.last.t)[shown]
        draw_curve(panel, times, median, (low, high), view.probability, color="C1")
        label_y_axis(panel, *label)
    return finished(figure, axes[:3], series, view, named)


def _over_a_cycle(t: np.ndarray, phase: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """The cycles per unit of time, over about one cycle around each time. A phase has no slope."""
    half = 0.5 / np.maximum(frequency, 1 / max(np.ptp(t), 1e-300))
    before = np.maximum(np.searchsorted(t, t - half, "right") - 1, 0)
    after = np.minimum(np.searchsorted(t, t + half), len(t) - 1)
    moves = phase[:, after] - phase[:, before]
    moves = np.median(moves, 0) + wrapped(moves - np.median(moves, 0))
    lapses = t[after] - t[before]
    return np.where(lapses > 0, moves / (2 * np.pi * np.where(lapses > 0, lapses, 1.0)), frequency)

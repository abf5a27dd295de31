"""The posterior of a drift function, to be evaluated at any state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_ssdgp.applications.curve import Curve
from numpyro_ssdgp.applications.drift.model import interpolate
from numpyro_ssdgp.applications.scale_learning import Scale
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.inputs.arrays import read_finite
from numpyro_ssdgp.inputs.units import LEVEL, Units
from numpyro_ssdgp.results.plots.figures import draw_curve, draw_legend, stacked_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# States are evaluated this many at a time, so that one compilation serves any number.
_CHUNK = 2048
_CURVE_POINTS = 400


class DriftEstimate:
    """The posterior of a drift function, as returned by `estimate_drift`, in the data's units.

    Attributes:
        states: The state at the start of each of the K steps that were used, in increasing order,
            of shape (K,).
        dispersion: The dispersion b, as given or estimated.
        length_scale: The prior's length scale, as given or estimated, in the units of the state.
        magnitude: The prior's standard deviation, as given or estimated, in units of the state per
            unit of time.
    """

    states: np.ndarray
    dispersion: float
    length_scale: float
    magnitude: float

    def __init__(
        self,
        states: np.ndarray,
        filtered: Moments,
        smoothed: Moments,
        scales: dict[str, Scale],
        units: Units,
    ) -> None:
        self.states, self._data_units = states, units
        self.dispersion = float(scales["dispersion"].natural)
        self.length_scale = float(scales["length_scale"].natural)
        self.magnitude = float(scales["magnitude"].natural)
        self._filtered, self._smoothed = (
            Moments(*map(np.asarray, m)) for m in (filtered, smoothed)
        )
        self._unit = scales["magnitude"].unit

    def __repr__(self) -> str:
        return (
            f"DriftEstimate(dispersion={self.dispersion:.4g}, "
            f"length_scale={self.length_scale:.4g}, magnitude={self.magnitude:.4g})"
        )

    def predict(self, x: Any) -> Curve:
        """The posterior of the drift at the states `x`, which may have any shape."""
        x = self._read(x)
        padded = np.append(x, np.zeros(_CHUNK - x.size % _CHUNK))
        chunks = np.hstack([self._moments(chunk) for chunk in padded.reshape(-1, _CHUNK)])
        mean, variance = chunks[:, : x.size].astype(float).reshape(2, *x.shape)
        return Curve(self._unit * mean, self._unit * np.sqrt(np.maximum(variance, 0)))

    def plot(self, x: Any = None, *, probability: float = 0.9) -> "Figure":
        """Plot the drift and its credible interval, above a histogram of the observed states.

        Args:
            x: The states at which to draw the drift. By default they span the observed states.
            probability: The posterior probability of the interval.
        """
        if x is None:
            x = np.linspace(self.states[0], self.states[-1], _CURVE_POINTS)
        x = np.sort(self._read(x), axis=None)
        drift = self.predict(x)
        band = drift.interval(probability)
        figure, (top, bottom) = stacked_panels([4, 1], (6.5, 4.2))
        draw_curve(top, x, drift.mean, band, probability)
        draw_legend(top)
        top.set_ylabel("drift")
        bottom.hist(self.states, 60, color="0.6")
        bottom.set(xlabel="state", ylabel="visits")
        figure.align_ylabels()
        return figure

    def _read(self, x: Any) -> np.ndarray:
        return np.asarray(read_finite(self._data_units.convert(x, LEVEL, "x"), "x"))

    def _moments(self, x: np.ndarray) -> np.ndarray:
        index = np.searchsorted(self.states, x, side="right")
        bounds = np.concatenate([[-np.inf], self.states, [np.inf]])
        gaps = np.stack([x - bounds[index], bounds[index + 1] - x]) / self.length_scale
        before = Moments(*(array.take(index - 1, 0, mode="clip") for array in self._filtered))
        after = Moments(*(array.take(index, 0, mode="clip") for array in self._smoothed))
        return np.array(interpolate(before, after, gaps, 1.0, self.magnitude / self._unit))

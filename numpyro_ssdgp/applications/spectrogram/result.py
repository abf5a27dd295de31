"""The posterior of a series' Fourier coefficients: amplitude, phase and their uncertainty."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from numpyro_ssdgp.applications.curve import Curve
from numpyro_ssdgp.applications.spectrogram.plotting import plot_spectrogram
from numpyro_ssdgp.inputs.arrays import tail_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Amplitudes, in standard deviations, at which Rice's quantiles are tabulated.
_RATIOS = np.concatenate([np.linspace(0, 5, 251), np.geomspace(5.1, 200, 100)])


@dataclass(frozen=True, eq=False, repr=False)
class Spectrogram(Curve):
    """What `spectrogram` found at T times and N frequencies, in the user's units and order.

    Attributes:
        mean: The posterior mean of the signal, (T,).
        std: Its posterior standard deviation, without the noise, (T,).
        t: The times, (T,).
        y: The observations, (T,).
        frequencies: (N,).
        coefficients: The posterior means of α and β, (T, N, 2).
        coefficient_covariance: Their posterior covariance, (T, N, 2, 2).
        length_scale: As given or learnt; so are `magnitude` and `noise_scale`.
    """

    t: Any
    y: np.ndarray
    frequencies: np.ndarray
    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    length_scale: float
    magnitude: Any
    noise_scale: Any

    def __repr__(self) -> str:
        return f"Spectrogram(times={len(self.y)}, frequencies={len(self.frequencies)})"

    @property
    def amplitude(self) -> np.ndarray:
        """A, of shape (T, N), with which a term's mean is A cos(2π f (t − min t) + φ)."""
        return np.hypot(self.coefficients[..., 0], self.coefficients[..., 1])

    @property
    def phase(self) -> np.ndarray:
        """φ, of shape (T, N), in radians from −π to π."""
        return np.arctan2(-self.coefficients[..., 1], self.coefficients[..., 0])

    @property
    def amplitude_std(self) -> np.ndarray:
        """The standard deviation (T, N) of (α, β) along their mean: the amplitude's, if small."""
        return self._std_along(-self.phase)

    @property
    def phase_std(self) -> np.ndarray:
        """The phase's standard deviation (T, N) to first order, at most a uniform phase's π/√3."""
        with np.errstate(divide="ignore", invalid="ignore"):
            first_order = self._std_along(math.pi / 2 - self.phase) / self.amplitude
        return np.fmin(first_order, math.pi / math.sqrt(3))

    def amplitude_interval(self, probability: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The ends, each (T, N), of the central interval of √(α² + β²).

        It is Rice's distribution with `amplitude_std` in every direction (folded normal at f = 0).
        That is never zero, so the interval may lie above an `amplitude` that is lost in the noise.
        """
        tail, amplitude, std = tail_of(probability), self.amplitude, self.amplitude_std
        ratio = np.divide(amplitude, std, out=np.zeros_like(std), where=std > 0)

        def quantile(level: float) -> np.ndarray:
            folded, rice = (
                np.interp(
                    ratio, _RATIOS, np.sqrt(special.chndtrix(level, size, _RATIOS**2)) - _RATIOS
                )
                for size in (1, 2)
            )
            return amplitude + std * np.where(self.frequencies == 0, folded, rice)

        return quantile(tail), quantile(1 - tail)

    def plot(self, *, probability: float = 0.9, decibels: bool = False) -> "Figure":
        """The signal with its interval, above images of the amplitude and its standard deviation.

        Args:
            probability: The mass inside the signal's interval.
            decibels: Show 20 log₁₀ of the amplitudes, over the top 50 dB.
        """
        images = {"amplitude": self.amplitude, "standard deviation": self.amplitude_std}
        return plot_spectrogram(
            self.t, self.y, self, self.frequencies, images, probability, decibels
        )

    def _std_along(self, angle: np.ndarray) -> np.ndarray:
        direction = np.stack([np.cos(angle), np.sin(angle)], -1)
        variance = np.einsum("...i,...ij,...j", direction, self.coefficient_covariance, direction)
        return np.sqrt(np.maximum(variance, 0))

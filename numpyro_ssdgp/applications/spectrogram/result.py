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
    """The result of `spectrogram` at T times and N frequencies, in the data's units and order.

    Attributes:
        mean: The posterior mean of the signal, (T,).
        std: Its posterior standard deviation, without the noise, (T,).
        t: The times, (T,).
        y: The observations, (T,).
        frequencies: The frequencies, (N,).
        coefficients: The posterior means of the coefficients α and β, (T, N, 2).
        coefficient_covariance: Their posterior covariance, (T, N, 2, 2).
        length_scale: The coefficients' length scale, as given or estimated.
        magnitude: The coefficients' prior standard deviation, as given or estimated.
        noise_scale: The noise's standard deviation, as given or estimated.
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
        """The amplitude A, of shape (T, N), at the posterior mean of the coefficients.

        The frequency f contributes A cos(2π f (t − min t) + φ) to `mean`, where φ is `phase`.
        """
        return np.hypot(self.coefficients[..., 0], self.coefficients[..., 1])

    @property
    def phase(self) -> np.ndarray:
        """The phase φ, of shape (T, N), in radians from −π to π."""
        return np.arctan2(-self.coefficients[..., 1], self.coefficients[..., 0])

    @property
    def amplitude_std(self) -> np.ndarray:
        """The posterior standard deviation of the amplitude, of shape (T, N).

        It is a first-order approximation, which is accurate when it is small beside `amplitude`.
        """
        return self._std_along(-self.phase)

    @property
    def phase_std(self) -> np.ndarray:
        """The posterior standard deviation of the phase, of shape (T, N).

        It is a first-order approximation, capped at π/√3, which is the value for a uniform phase.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            first_order = self._std_along(math.pi / 2 - self.phase) / self.amplitude
        return np.fmin(first_order, math.pi / math.sqrt(3))

    def amplitude_interval(self, probability: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each (T, N), of the amplitude's central credible interval.

        The posterior of √(α² + β²) is approximated by a Rice distribution with the scale
        `amplitude_std`, or by a folded normal at frequency 0. The lower end is always positive, so
        the interval may lie above an `amplitude` that is small beside its uncertainty.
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
        """Plot the signal, above images of the amplitude and of its standard deviation.

        Args:
            probability: The posterior probability of the interval around the signal.
            decibels: Whether to show the amplitudes in decibels (20 log₁₀), down to 50 dB below the
                largest.
        """
        images = {"amplitude": self.amplitude, "standard deviation": self.amplitude_std}
        return plot_spectrogram(
            self.t, self.y, self, self.frequencies, images, probability, decibels
        )

    def _std_along(self, angle: np.ndarray) -> np.ndarray:
        direction = np.stack([np.cos(angle), np.sin(angle)], -1)
        variance = np.einsum("...i,...ij,...j", direction, self.coefficient_covariance, direction)
        return np.sqrt(np.maximum(variance, 0))

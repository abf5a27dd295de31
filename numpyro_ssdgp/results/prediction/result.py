"""The posterior of the signal at new times: a mixture, over draws, of Gaussians."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from numpyro_ssdgp.inference.diagnostics import ConvergenceWarning
from numpyro_ssdgp.inputs.arrays import read_finite, read_scale, read_series, tail_of
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD, Units
from numpyro_ssdgp.models.replay import concatenate
from numpyro_ssdgp.results.prediction import mixtures
from numpyro_ssdgp.results.tables import point_table

# Given the names of fields of `Conditional`, yields them for every draw, in chunks.
Stream = Callable[[tuple[str, ...]], Iterator[dict[str, Any]]]

MARGINALS = ("mean", "std", "noise_scale", "jitter", "noise_df")
# A prediction keeps the marginals of as many draws as make this many values, and at least a few.
_KEPT_VALUES = 2**23
_MIN_KEPT_DRAWS = 16


class Prediction:
    """The signal's posterior at N times, in the user's units and order. Made by `Fit.predict`.

    Batch axes, if the model has any, come just before the axis of the times.

    Attributes:
        t: The times, (N,).
        mean: The posterior mean of the signal, (N,).
        std: Its posterior standard deviation, without the noise, (N,).
        draw_index: For each row of `samples` and `parents`, the posterior draw that it comes from.
            It is an increasing position among the chains × draws of `Fit.draws`, flattened.
    """

    t: Any
    mean: np.ndarray
    std: np.ndarray
    draw_index: np.ndarray

    def __init__(
        self,
        t: Any,
        name: str,
        stream: Stream,
        y_unit: Any = None,
        has_gaps: bool = False,
        derivative: int = 0,
        time_name: str = "time",
        index: np.ndarray | None = None,
    ) -> None:
        """`stream` yields the draws at `index`, whose order is random so that the first few stand
        for all. With `has_gaps`, regressors may be NaN, and the signal is unknown there."""
        self._derivative, self._time_name = derivative, time_name
        self.t, self._name, self._stream, self._units = t, name, stream, Units(y=y_unit)
        kept: list[dict[str, Any]] = []
        count, centre, first, second = 0, np.zeros(()), np.zeros(()), np.zeros(())
        for chunk in stream(MARGINALS):
            means, stds = chunk["mean"].astype(float), chunk["std"].astype(float)
            centre = centre if count else means[0]
            first = first + (means - centre).sum(0)
            second = second + ((means - centre) ** 2 + stds**2).sum(0)
            if count < _MIN_KEPT_DRAWS or count * centre.size < _KEPT_VALUES:
                kept.append(chunk)
            count += len(means)
        self.mean = centre + first / count
        self.std = np.sqrt(np.maximum(second / count - (first / count) ** 2, 0.0))
        self._kept, self._count = concatenate(iter(kept)), count
        index = np.arange(count) if index is None else index
        self._order = np.argsort(index, kind="stable")
        self.draw_index = index[self._order]
        finite = np.isfinite(self.mean + self.std)
        if not (finite.any() if has_gaps else finite.all()):
            warnings.warn(
                f"The prediction of `{name}` is not finite everywhere, so do not rely on this fit. "
                "Check the data for wild or exactly repeated values, and that the priors are in "
                "the data's units.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def __repr__(self) -> str:
        return f"Prediction({self._name!r}, shape={self.mean.shape})"

    @functools.cached_property
    def samples(self) -> np.ndarray:
        """Joint draws of the signal, (draws, N), computed on first use."""
        return concatenate(self._stream(("sample",)))["sample"][self._order]

    @functools.cached_property
    def parents(self) -> dict[str, np.ndarray]:
        """Each parent's path in natural units, (draws, N), by site name; the draws of `samples`."""
        paths = concatenate(self._stream(("parents",)))["parents"]
        return {self._name + site: path[self._order] for site, path in paths.items()}

    def interval(
        self, probability: float = 0.9, *, with_noise: bool = False, yerr: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each (N,), of the signal's central interval.

        Args:
            probability: The mass inside it, between 0 and 1.
            with_noise: Give the interval of a new observation instead.
            yerr: As for `log_density`. It implies `with_noise`.
        """
        tail = tail_of(probability)
        means, stds = self._normals(with_noise, yerr)
        return mixtures.quantile(means, stds, tail), -mixtures.quantile(-means, stds, tail)

    def quantile(self, levels: Any, *, with_noise: bool = False, yerr: Any = None) -> np.ndarray:
        """The quantiles (L, N) at `levels` (L,) between 0 and 1, or (N,) at one. See `interval`."""
        levels = read_finite(levels, "levels")
        if np.any((levels <= 0) | (levels >= 1)):
            raise ValueError(f"`levels` must lie between 0 and 1, as 0.05 does, not {levels}.")
        means, stds = self._normals(with_noise, yerr)
        found = [mixtures.quantile(means, stds, level) for level in levels.ravel()]
        return np.reshape(found, levels.shape + self.mean.shape)

    def to_dataframe(
        self, probability: float = 0.9, *, with_noise: bool = False, yerr: Any = None
    ) -> pd.DataFrame:
        """The columns `mean`, `std`, `lower` and `upper`, indexed by the times.

        The arguments are those of `interval`; with noise, `std` too is a new observation's. For a
        batch, the index has the series' positions before the times.
        """
        low, high = self.interval(probability, with_noise=with_noise, yerr=yerr)
        std = self.std
        if with_noise or yerr is not None:
            scale = self._noise_scale(self._kept, None, self._read_noise(yerr, "yerr"))
            std = np.sqrt(std**2 + mixtures.noise_variance(scale, self._kept["noise_df"]).mean(0))
        columns = {"mean": self.mean, "std": std, "lower": low, "upper": high}
        return point_table(columns, self.t, self._time_name)

    def log_density(self, y_new: Any, *, noise_scale: Any = None, yerr: Any = None) -> np.ndarray:
        """The log predictive density of each of the observations `y_new` (N,), noise included.

        A missing observation gives NaN.

        Args:
            y_new: One observation per time. A quantity is converted to the unit of the fit's y,
                and the density is per that unit.
            noise_scale: The new observations' own noise, in place of all the fit's.
            yerr: Their error bars, in place of the fit's `yerr`; its noise scale is still added.
                By default, each time has the bar of the last observation at or before it.
        """
        size = self.mean.shape[-1]
        y_new = read_series(self._units.convert(y_new, LEVEL, "y_new"), size, "y_new")
        given = self._read_noise(noise_scale, "noise_scale"), self._read_noise(yerr, "yerr")
        complete = len(self._kept["mean"]) == self._count
        total = np.full(np.broadcast_shapes(self.mean.shape, y_new.shape), -np.inf)
        for chunk in [self._kept] if complete else self._stream(MARGINALS):
            noise = np.broadcast_to(self._noise_scale(chunk, *given), chunk["std"].shape)
            # The draws go last, so that `y_new` may bring batch axes of its own.
            means, *spreads = jax.tree.map(
                lambda array: np.moveaxis(array, 0, -1).astype(float),
                (chunk["mean"], chunk["std"], noise, chunk["noise_df"]),
            )
            terms = mixtures.log_densities(y_new[..., None] - means, *spreads)
            with np.errstate(invalid="ignore"):
                total = np.logaddexp(total, special.logsumexp(terms, axis=-1))
        return total - math.log(self._count)

    def _normals(self, with_noise: bool, yerr: Any) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard deviations of a mixture for the signal, or for an observation."""
        means, stds = self._kept["mean"].astype(float), self._kept["std"].astype(float)
        if not with_noise and yerr is None:
            return means, stds
        noise = self._noise_scale(self._kept, None, self._read_noise(yerr, "yerr"))
        return mixtures.as_normals(means, stds, noise, self._kept["noise_df"])

    def _read_noise(self, scale: Any, name: str) -> np.ndarray | None:
        if scale is None:
            return None
        scale = read_scale(self._units.convert(scale, SPREAD, name), name, allow_zero=True)
        return read_series(scale, self.mean.shape[-1], name) if scale.ndim else scale

    def _noise_scale(self, chunk: dict[str, Any], given: Any, error_bars: Any) -> np.ndarray:
        """All the noise of new observations, with what the user has given in place of the fit's."""
        if given is not None:
            return given if error_bars is None else np.hypot(given, error_bars)
        if self._derivative:
            raise ValueError(
                "This is a `derivative`, which the fit's noise is not added to. Drop `with_noise`, "
                "or give `log_density` a `noise_scale`."
            )
        if chunk["noise_scale"] is None:
            raise ValueError(
                f"`{self._name}` is a latent site, so its noise is not known here. For new "
                "observations call `Fit.predictive`, or give `log_density` a `noise_scale`."
            )
        if np.isnan(chunk["jitter"]).all() and np.isfinite(self.mean).any():
            raise ValueError(
                "The noise depends on the band, which this `component` was predicted without. Give "
                "`log_density` a `noise_scale`, or predict the whole signal."
            )
        return chunk["noise_scale"] if error_bars is None else np.hypot(chunk["jitter"], error_bars)

"""The posterior of the signal at new times: a mixture, over draws, of Gaussians."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from numpyro_ssdgp.inference.diagnostics import ConvergenceWarning
from numpyro_ssdgp.inputs.arrays import read_finite, read_scale, read_series, tail_of
from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.inputs.locations import columns_of
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD, Units
from numpyro_ssdgp.likelihoods.gaussian import Gaussian
from numpyro_ssdgp.likelihoods.pointwise import Pointwise
from numpyro_ssdgp.likelihoods.programs import MissingMethodError
from numpyro_ssdgp.models.replay import concatenate
from numpyro_ssdgp.results.prediction.oscillation import Oscillation
from numpyro_ssdgp.results.tables import point_table

# Given the names of fields of `Conditional`, yields them for every draw, in chunks.
Stream = Callable[[tuple[str, ...]], Iterator[dict[str, Any]]]

MARGINALS = Pointwise._fields
# A prediction keeps the marginals of as many draws as make this many values, and at least a few.
_KEPT_VALUES = 2**23
_MIN_KEPT_DRAWS = 16


class _Moments:
    """The mean and standard deviation of a mixture of normals, whose draws come in chunks."""

    def __init__(self) -> None:
        self.count, self.centre, self.sums = 0, np.zeros(()), [np.zeros(()), np.zeros(())]

    def add(self, means: np.ndarray, stds: np.ndarray) -> None:
        self.centre = self.centre if self.count else means[0, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            powers = means - self.centre, (means - self.centre) ** 2 + stds**2
        self.sums = [old + x.mean(0).sum(0) for old, x in zip(self.sums, powers, strict=True)]
        self.count += means.shape[1]

    @property
    def mean(self) -> np.ndarray:
        return self.centre + self.sums[0] / self.count

    @property
    def std(self) -> np.ndarray:
        first, second = (total / self.count for total in self.sums)
        return np.sqrt(np.maximum(second - first**2, 0.0))


class Prediction:
    """The signal's posterior at N times, from `Fit.predict`.

    Values are in the units of your data, and in the order of the times that you asked for. If the
    model has batch axes, they come just before the time axis.

    Under a `likelihood`, the signal is shown as the expected observation, such as a rate. That goes
    for `mean`, `std`, `samples` and the intervals. A `component` stays on the signal's own scale.

    Attributes:
        t: The times, of shape (N,).
        locations: For a `Field`, the coordinates of each point, of shape (N, D). Otherwise None.
        mean: The signal's posterior mean, of shape (N,).
        std: The signal's posterior standard deviation, without the noise, of shape (N,).
        draw_index: The posterior draw behind each row of `samples` and `parents`, in increasing
            order. It indexes `Fit.draws` once the chain and draw axes are flattened into one.
    """

    t: Any
    locations: np.ndarray | None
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
        is_part: bool = False,
        seed: int = 0,
        locations: Table | None = None,
        offsets: Any = None,
        terms: Sequence[int] = (),
    ) -> None:
        """`stream` yields the draws at `index`, whose order is random so that the first few stand
        for all. With `has_gaps`, regressors may be NaN, and the signal is unknown there. The
        whole signal is shown as the expected observation, and one that `is_part` as it is."""
        self._derivative, self._time_name, self._is_part = derivative, time_name, is_part
        self.t, self._name, self._stream, self._units = t, name, stream, Units(y=y_unit)
        self._offsets, self._terms = offsets, terms
        self._coordinates = columns_of(locations, ("mean", "std", "lower", "upper"))
        coordinates = [*self._coordinates.values()]
        self.locations = np.column_stack(coordinates) if coordinates else None
        self._seed, kept, count = seed, list[dict[str, Any]](), 0
        self._moments: _Moments | MissingMethodError = _Moments()
        for chunk in stream(MARGINALS):
            try:
                if isinstance(self._moments, _Moments):
                    self._moments.add(*self._signal(chunk).expected())
            except MissingMethodError as error:  # Only what needs the mean has to fail.
                self._moments = error
            if count < _MIN_KEPT_DRAWS or count * chunk["mean"][0].size < _KEPT_VALUES:
                kept.append(chunk)
            count += len(chunk["mean"])
        self._kept, self._count = concatenate(iter(kept)), count
        self._shape = self._kept["mean"].shape[1:]
        index = np.arange(count) if index is None else index
        self._order = np.argsort(index, kind="stable")
        self.draw_index = index[self._order]
        if isinstance(self._moments, MissingMethodError):
            return
        self.mean, self.std = self._moments.mean, self._moments.std
        finite = np.isfinite(self.mean + self.std)
        if not (finite.any() if has_gaps else finite.all()):
            warnings.warn(
                f"The prediction of `{name}` is not finite everywhere, so do not rely on this "
                "fit. Check the data for extreme or exactly repeated values, and check that the "
                "priors are in the data's units.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def __getattr__(self, name: str) -> Any:
        if name in ("mean", "std") and isinstance(error := self._moments, MissingMethodError):
            raise error
        raise AttributeError(f"'Prediction' object has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"Prediction({self._name!r}, shape={self._shape})"

    @functools.cached_property
    def samples(self) -> np.ndarray:
        """Joint draws of the signal, (draws, N), computed on first use."""
        likelihood = self._kept["likelihood"]
        if self._is_part or likelihood is None or likelihood.integrates_signal:
            return concatenate(self._stream(("sample",)))["sample"][self._order]
        drawn = concatenate(self._stream(("sample", "likelihood")))
        draws = Pointwise(drawn["sample"], None, drawn["likelihood"]).in_float64()
        return draws.expected()[0][0, self._order]

    @functools.cached_property
    def replicates(self) -> np.ndarray:
        """Joint draws of new observations, (draws, N), computed on first use.

        Each row is that of `samples` with its noise. The sum of a row is one draw of the total.
        """
        self._require_noise(self._kept["likelihood"])
        parts, key = [], jax.random.key(self._seed)
        for number, drawn in enumerate(self._stream(("sample", "likelihood"))):
            own = Pointwise(drawn["sample"], None, drawn["likelihood"])
            parts.append(own.replicate(jax.random.fold_in(key, number)))
        return np.concatenate(parts)[self._order]

    @functools.cached_property
    def parents(self) -> dict[str, np.ndarray]:
        """Draws of each hyperparameter that has a parent, by site name, each of shape (draws, N).

        The link has been applied, so a length scale is in units of time. The rows match those of
        `samples`.
        """
        paths = concatenate(self._stream(("parents",)))["parents"]
        return {self._name + site: path[self._order] for site, path in paths.items()}

    @functools.cached_property
    def amplitude(self) -> np.ndarray:
        """Joint draws of the envelope of an `Oscillator` or an `SHO`, (draws, N).

        The term is its mean plus `amplitude * cos(phase)`, row by row with `samples`. It is on the
        signal's scale. If the signal has several such terms, choose one as the `component`. For a
        90% band, take `np.quantile(amplitude, [0.05, 0.95], axis=0)`.
        """
        return np.abs(self._oscillation.analytic)

    @functools.cached_property
    def phase(self) -> np.ndarray:
        """Joint draws of the phase of the same term in radians, (draws, N).

        It is 0 at a peak, and grows by 2π with each cycle. At each time all draws lie within one
        turn, so their quantiles give a band.
        """
        return self._oscillation.phase

    @functools.cached_property
    def _oscillation(self) -> Oscillation:
        drawn = concatenate(self._stream(("oscillations",)))["oscillations"]
        found = [drawn[term] for term in self._terms if term in drawn]
        if len(found) != 1 or self._derivative:
            raise ValueError(
                "An amplitude and a phase belong to one `Oscillator` or `SHO`, but this prediction "
                f"has {len(found)} such terms{' and is a derivative' * bool(self._derivative)}. "
                "Give `predict` one of them as its `component`, without a `derivative`."
            )
        value, quadrature, frequency = (x[self._order].astype(float) for x in found[0])
        return Oscillation(value + 1j * quadrature, frequency, self._offsets)

    def interval(
        self, probability: float = 0.9, *, with_noise: bool = False, yerr: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the signal's central posterior interval, each (N,).

        Args:
            probability: The probability inside the interval, between 0 and 1.
            with_noise: Whether to give the interval of a new observation instead of the signal's.
            yerr: The new observations' error bars, as in `log_density`. This implies `with_noise`.
        """
        tail = tail_of(probability)
        low, high = self._mixture(with_noise, yerr).quantiles([tail, 1 - tail])
        return low, high

    def quantile(self, levels: Any, *, with_noise: bool = False, yerr: Any = None) -> np.ndarray:
        """The signal's posterior quantiles at L `levels` between 0 and 1, of shape (L, N).

        A single level gives shape (N,). The other arguments are the same as in `interval`.
        """
        levels = read_finite(levels, "levels")
        if np.any((levels <= 0) | (levels >= 1)):
            raise ValueError(f"`levels` must lie between 0 and 1, as 0.05 does, not {levels}.")
        found = self._mixture(with_noise, yerr).quantiles(levels.ravel().tolist())
        return np.reshape(found, levels.shape + self._shape)

    def to_dataframe(
        self, probability: float = 0.9, *, with_noise: bool = False, yerr: Any = None
    ) -> pd.DataFrame:
        """A table with the columns `mean`, `std`, `lower` and `upper`, indexed by the times.

        The arguments are the same as in `interval`. With `with_noise` or `yerr`, `std` includes the
        noise too. For a batch, the index holds the position of the series and then the time. For
        a `Field`, the coordinates come before the other columns.
        """
        low, high = self.interval(probability, with_noise=with_noise, yerr=yerr)
        std = self.std
        if with_noise or yerr is not None:
            std = np.sqrt(std**2 + self._mixture(True, yerr).noise_variance().mean(0))
        columns = {"mean": self.mean, "std": std, "lower": low, "upper": high}
        return point_table(self._coordinates | columns, self.t, self._time_name)

    def log_density(self, y_new: Any, *, noise_scale: Any = None, yerr: Any = None) -> np.ndarray:
        """The log predictive density of each new observation, noise included.

        Args:
            y_new: One observation for each time, of shape (N,). A missing one gives NaN. An astropy
                quantity is converted to the unit of the fitted y, and the density is per that unit.
            noise_scale: The new observations' noise scale. It replaces both the fit's noise scale
                and the fit's error bars.
            yerr: The new observations' error bars. They replace the fit's `yerr`, and the noise
                scale is still added. By default, each time takes the error bar of the last
                observation at or before it.
        """
        size = self._shape[-1]
        y_new = read_series(self._units.convert(y_new, LEVEL, "y_new"), size, "y_new")
        if (likelihood := self._kept["likelihood"]) is not None:
            jax.tree.map(lambda values: values[0], likelihood).check(y_new, "y_new")
        given = self._read_noise(noise_scale, "noise_scale"), self._read_noise(yerr, "yerr")
        complete = len(self._kept["mean"]) == self._count
        total = np.full(np.broadcast_shapes(self._shape, y_new.shape), -np.inf)
        # `y_new` may bring batch axes of its own, which go after the draws.
        axes = tuple(range(1, 1 + total.ndim - len(self._shape)))
        for chunk in [self._kept] if complete else self._stream(MARGINALS):
            widened = jax.tree.map(lambda array: np.expand_dims(array, axes), chunk)
            terms = self._observation(widened, *given).log_density(y_new)
            with np.errstate(invalid="ignore"):
                total = np.logaddexp(total, special.logsumexp(terms, axis=0))
        return total - math.log(self._count)

    def _mixture(self, with_noise: bool, yerr: Any) -> Pointwise:
        """The kept draws of what `mean` describes, or of a new observation."""
        if with_noise or yerr is not None:
            return self._observation(self._kept, None, self._read_noise(yerr, "yerr"))
        means, stds = (x.reshape(-1, *self._shape) for x in self._signal(self._kept).expected())
        return Pointwise(means, stds, Gaussian(0.0))

    def _read_noise(self, scale: Any, name: str) -> np.ndarray | None:
        if scale is None:
            return None
        scale = read_scale(self._units.convert(scale, SPREAD, name), name, allow_zero=True)
        return read_series(scale, self._shape[-1], name) if scale.ndim else scale

    def _signal(self, chunk: dict[str, Any]) -> Pointwise:
        """Draws whose expected observation is what `mean` describes."""
        if self._is_part or chunk["likelihood"] is None:
            chunk = chunk | {"likelihood": Gaussian(np.zeros(()))}
        return Pointwise(**chunk).in_float64()

    def _observation(self, chunk: dict[str, Any], noise_scale: Any, yerr: Any) -> Pointwise:
        """New observations, with the noise that the user has given in place of the fit's."""
        draws = Pointwise(**chunk).in_float64()
        if noise_scale is None:
            self._require_noise(chunk["likelihood"])
        if noise_scale is yerr is None:
            return draws
        likelihood = chunk["likelihood"] or Gaussian(0.0)
        return draws._replace(likelihood=likelihood.with_noise(noise_scale, yerr)).in_float64()

    def _require_noise(self, likelihood: Any) -> None:
        if self._derivative:
            raise ValueError(
                "This prediction is a `derivative`, so the fit's observation noise does not "
                "apply. Drop `with_noise`, or give `log_density` a `noise_scale`."
            )
        if likelihood is None:
            raise ValueError(
                f"`{self._name}` is a latent site, so its noise is not known here. For new "
                "observations call `Fit.predictive`, or give `log_density` a `noise_scale`."
            )
        if self._is_part and not likelihood.integrates_signal:
            raise ValueError(
                "This prediction is a `component`, which is on the signal's scale and has no "
                "observations. For new observations, predict without `component`."
            )
        is_unknown = any(np.isnan(values).all() for values in likelihood.parameters.values())
        if is_unknown and np.isfinite(self._kept["mean"]).any():
            raise ValueError(
                "The noise depends on the band, but this `component` was predicted without a "
                "band. Give `log_density` a `noise_scale`, or predict the whole signal."
            )

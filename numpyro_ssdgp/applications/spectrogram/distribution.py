"""The spectrogram's model as a NumPyro distribution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp.applications.spectrogram import fourier
from numpyro_ssdgp.applications.spectrogram.coefficient_filter import accumulate
from numpyro_ssdgp.applications.spectrogram.fourier import FourierModel
from numpyro_ssdgp.distributions.noisy_series import NoisySeries
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import (
    Array,
    as_float,
    finite_or_impossible,
    is_traced,
    nan_where,
    read_finite,
    read_scale,
)
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.inputs.units import FREQUENCY, TIME

# Times count as evenly spaced if they are so but for rounding, here in steps.
_EVEN_TOLERANCE = 1e-9


def read_frequencies(frequencies: Any, length: int) -> Array:
    """Checked frequencies, of shape (..., N), for a series of `length` times."""
    frequencies = read_finite(frequencies, "frequencies")
    if frequencies.size == 0 or (not is_traced(frequencies) and frequencies.min() < 0):
        raise ValueError("`frequencies` must hold at least one frequency, and no negative one.")
    frequencies = frequencies if frequencies.ndim else frequencies[None]
    count = frequencies.shape[-1]
    limits.check(
        "The number of `frequencies`",
        count,
        limits.FREQUENCIES,
        "Space them more widely, or keep to the band of interest.",
    )
    limits.check(
        "The length of `t` times the number of `frequencies`",
        length * count,
        limits.SPECTRAL_CELLS,
        "Use fewer frequencies, or cut the series into pieces many length scales long.",
    )
    return nan_where(frequencies < 0, frequencies) if is_traced(frequencies) else frequencies


class SpectralGP(NoisySeries):
    """The distribution of y = mean + Σ [αₙ(t) cos 2πfₙt + βₙ(t) sin 2πfₙt] + noise.

    The coefficients αₙ and βₙ are Matérn-1/2 processes, and are integrated out exactly. The
    distribution is the `MarginalGP` of a sum of N `Oscillator`s, but each time costs only O(N²).
    That falls to O(N) if the times are evenly spaced, the noise is constant and nothing is missing.
    The event shape is (T,), in the order of `t`. NaN marks a missing observation.

    Args:
        t: The times, of shape (T,) or (..., T). They may be in any order, and may repeat.
        frequencies: The frequencies, of shape (..., N), in cycles per unit of `t`
            (per day for dates).
        length_scale: The length scale of all the coefficients. Its axes are batch axes.
        magnitude: The coefficients' standard deviation. It broadcasts against `frequencies`.
        noise_scale: The standard deviation of the noise. It broadcasts against y, like the scale of
            a `Normal`.
        mean: The mean of the signal. It broadcasts against y.
    """

    pytree_data_fields = ("grid", "parameters")
    pytree_aux_fields = ("_is_even",)

    def __init__(
        self,
        t: Any,
        frequencies: Any,
        length_scale: Any,
        magnitude: Any,
        noise_scale: Any,
        mean: Any = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.grid, units = TimeGrid.of(t), units_of(t)
        frequencies = units.convert(frequencies, FREQUENCY, "frequencies")
        length_scale = units.convert(length_scale, TIME, "length_scale")
        frequencies = read_frequencies(frequencies, self.grid.size)
        magnitude = read_scale(magnitude, "magnitude")
        noise_scale = read_scale(noise_scale, "noise_scale", allow_zero=True)
        size = self.grid.size
        self.parameters = (
            Event(frequencies),
            read_scale(length_scale, "length_scale"),
            Event(_along(magnitude, frequencies.shape[-1], "magnitude", "frequencies")),
            Event(self.grid.sort(_along(noise_scale, size, "noise_scale", "times"))),
            Event(self.grid.sort(_along(read_finite(mean, "mean"), size, "mean", "times"))),
        )
        self._is_even = (
            not (is_traced(self.grid) or self.grid.batch_shape)
            and noise_scale.shape[-1:] in ((), (1,))
            and fourier.even_step(np.asarray(self.grid.steps), _EVEN_TOLERANCE) is not None
        )
        batch_shape = batch_shape_of(self.grid, self.parameters)
        super().__init__(batch_shape, (size,), validate_args=validate_args)

    def log_prob(self, value: Any) -> Array:
        """The log density of `value`, of shape (..., T). Missing entries are integrated out."""
        y = self._sorted(value).value

        def even() -> Array:
            return self._map(_even_log_prob, Event(y))

        def general() -> Array:
            return self._map(_log_prob, Event(y))

        if self._is_even and is_traced(y):
            return lax.cond(jnp.isnan(y).any(), general, even)
        return even() if self._is_even and not np.isnan(y).any() else general()

    @property
    def _state_dim(self) -> int:
        return 2 * self.parameters[0].value.shape[-1]

    def _map(self, function: Callable[..., Array], *arguments: Event) -> Array:
        return _map_series(function, self.grid, *self.parameters, *arguments)

    @staticmethod
    def _sample_of(model: FourierModel, mean: Array, unit: Array, normals: Array) -> Array:
        chain = model.time_varying()
        signal = (chain.basis * accumulate(chain, jnp.sqrt(chain.renewal) * normals[:, 1:])).sum(-1)
        return mean + unit * (signal + model.noise_scale * normals[:, 0])

    @staticmethod
    def _mean_of(model: FourierModel, mean: Array, unit: Array) -> Array:
        return mean

    @staticmethod
    def _variance_of(model: FourierModel, mean: Array, unit: Array) -> Array:
        return jnp.broadcast_to(
            unit**2 * (model.variances[0].sum() + model.noise_scale**2), mean.shape
        )


def _along(value: Array, size: int, name: str, what: str) -> Array:
    if value.shape[-1:] not in ((), (1,), (size,)):
        raise ValueError(
            f"`{name}` has shape {value.shape}, but there are {size} {what}. Give one number or "
            f"one for each; for one per series, add a last axis: `{name}[..., None]`."
        )
    return value if value.ndim else value[None]


@jax.jit(static_argnums=0)
def _map_series(function: Callable[..., Array], *arguments: Any) -> Array:
    def one(grid: TimeGrid, *values: Array) -> Array:
        frequencies, length_scale, magnitude, noise_scale, mean, *rest = map(as_float, values)
        steps = as_float(grid.steps)
        # The unit keeps variances within float32's range whatever the user's units are.
        unit = lax.stop_gradient(jnp.maximum(magnitude.max(), noise_scale.max()))
        model = FourierModel(
            steps, frequencies, None, length_scale, magnitude / unit, noise_scale / unit
        )
        return function(model, jnp.broadcast_to(mean, steps.shape), unit, *rest)

    return map_batch(one, *arguments)


def _log_prob(model: FourierModel, mean: Array, unit: Array, y: Array) -> Array:
    residual, seen = (y - mean) / unit, ~jnp.isnan(y)
    standard = fourier.log_likelihood(model._replace(y=residual))
    # The filter would take a residual that is NaN for a missing observation.
    broken = jnp.any(seen & jnp.isnan(residual))
    return finite_or_impossible(nan_where(broken, standard - seen.sum() * jnp.log(unit)))


def _even_log_prob(model: FourierModel, mean: Array, unit: Array, y: Array) -> Array:
    # Under `vmap` this also runs, unused, on missing values, which must not reach the gradient.
    residual = jnp.where(jnp.isnan(y), 0.0, y - mean) / unit
    standard = fourier.even_log_likelihood(
        model._replace(y=residual, noise_scale=model.noise_scale[0])
    )
    return finite_or_impossible(standard - len(y) * jnp.log(unit))

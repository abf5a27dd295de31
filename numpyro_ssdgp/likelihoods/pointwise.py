"""The predictive distribution of each observation, under each posterior draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from numpyro_ssdgp._numerics.compiled.effort import BRIEF, jit_with
from numpyro_ssdgp.distributions.support import real_or_missing
from numpyro_ssdgp.inputs.arrays import Array, as_float, finite_or_impossible
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.likelihoods.programs import needing


class Pointwise(NamedTuple):
    """A normal signal, seen through an observation model.

    Its arrays broadcast to (draws, ..., T). `log_density` and `sample` also work on the arrays
    (..., T) of one draw under JAX.

    Attributes:
        mean: The signal's.
        std: The signal's, or None if each draw gives the signal's value.
        likelihood: With its parameters' values at the same points.
    """

    mean: Array
    std: Array | None
    likelihood: ObservationModel

    def log_density(self, y: Array) -> Array:
        """Of each of `y` under each draw, and NaN where it is missing."""
        return self.likelihood.log_density(y, *self._signal)

    def cdf(self, y: Array) -> np.ndarray:
        """The probability of at most `y` under each draw.

        If it has no closed form, each draw's value is rough, and their errors cancel in the mean.
        """
        return np.exp(self.log_tails(y)[0])

    def log_tails(self, y: Array, share: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of `cdf` and of its complement, which keep their precision far out.

        Of any probability of exactly `y`, the lower tail gets this `share`.
        """
        return self.likelihood.log_tails(y, *self._signal, share)

    def sample(self, key: Any) -> Array:
        """An independent replicate of each point."""
        return self.likelihood.sample(key, *self._signal)

    def replicate(self, key: Any) -> np.ndarray:
        """`sample` as one program, for draws on the host."""
        with needing("sample"):
            return np.asarray(jit_with(BRIEF, Pointwise.sample)(self, key))

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The expected observation, as the means and `std` (k, draws, ..., T) of k normals."""
        return self.likelihood.expected(*self._signal)

    def noise_variance(self) -> np.ndarray:
        """The variance of an observation about its expected value, under each draw."""
        return self.likelihood.noise_variance(*self._signal)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Those (L, ..., T) of the mixture over all draws."""
        return self.likelihood.quantiles(levels, *self._signal)

    def in_float64(self) -> "Pointwise":
        """On the host, where results are summed up."""
        return jax.tree.map(lambda values: np.asarray(values, float), self)

    @property
    def _signal(self) -> tuple[Array, Array | None]:
        is_zero = self.std is None and self.likelihood.integrates_signal
        return self.mean, 0 * self.mean if is_zero else self.std


class Readings(Distribution):
    """A series (T,) that is observed given its `signal`'s values. NaN is a missing observation."""

    pytree_data_fields = ("signal", "likelihood")
    support = constraints.independent(real_or_missing, 1)

    def __init__(self, signal: Array, likelihood: ObservationModel) -> None:
        self.signal, self.likelihood = signal, likelihood
        super().__init__(signal.shape[:-1], signal.shape[-1:])

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        terms = self.likelihood.log_density(as_float(value), self.signal, None)
        return jnp.where(jnp.isnan(value), 0.0, finite_or_impossible(terms)).sum(-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        signal = jnp.broadcast_to(self.signal, self.shape(sample_shape))
        return self.likelihood.sample(key, signal, None)

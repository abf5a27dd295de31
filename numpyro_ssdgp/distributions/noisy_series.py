"""What the distributions of a noisy series, with its signal integrated out, have in common."""

import abc
from collections.abc import Callable
from typing import Any

import jax
from numpyro.distributions import Distribution, constraints

from numpyro_ssdgp._numerics.batching import Event
from numpyro_ssdgp.distributions.support import real_or_missing
from numpyro_ssdgp.inputs.arrays import Array, read_series
from numpyro_ssdgp.inputs.time_grid import TimeGrid


class NoisySeries(Distribution):
    """Observations (T,) in the user's order, from functions of one series in increasing time."""

    support = constraints.independent(real_or_missing, 1)
    grid: TimeGrid

    # Static methods for `_map`. The first also takes normals (T, 1 + d), with the noise's first.
    _sample_of: Callable[..., Array]
    _mean_of: Callable[..., Array]
    _variance_of: Callable[..., Array]

    @property
    @abc.abstractmethod
    def _state_dim(self) -> int:
        """The size of the signal's state."""

    @abc.abstractmethod
    def _map(self, function: Callable[..., Array], *arguments: Event) -> Array:
        """`function` of each series' parameters and `arguments`."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape sample_shape + batch_shape + (T,)."""
        normals = jax.random.normal(key, (*self.shape(sample_shape), 1 + self._state_dim))
        return self.grid.unsort(self._map(self._sample_of, Event(normals, 2)))

    @property
    def mean(self) -> Array:
        return self.grid.unsort(self._map(self._mean_of))

    @property
    def variance(self) -> Array:
        return self.grid.unsort(self._map(self._variance_of))

    def _sorted(self, value: Any) -> Event:
        return Event(self.grid.sort(read_series(value, self.grid.size, "y")))

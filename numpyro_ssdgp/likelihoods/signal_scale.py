"""What data under a `Likelihood` say of the signal before any fit, so that priors can suit it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_ssdgp._numerics import reuse
from numpyro_ssdgp.inputs.buckets import bucket
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.parameters import typical_values
from numpyro_ssdgp.likelihoods.pseudo_observations import pseudo_observations, rough_signal

_rough_signal = reuse.jit()(rough_signal)
_pseudo_observations = reuse.jit()(pseudo_observations)


class TypicalSeries(NamedTuple):
    """Observations (T,) in time order, and a likelihood with its parameters' typical values."""

    likelihood: Likelihood
    y: np.ndarray

    @classmethod
    def of(
        cls, likelihood: Likelihood, grid: TimeGrid, y: np.ndarray, levels: Any = None
    ) -> "TypicalSeries":
        """For `y` in time order. A prior is at its median, unless `levels` has its name."""
        typical = {
            key: typical_values(value, f"y.{key}", grid, (levels or {}).get(key, 0.5))
            for key, value in likelihood.parameters.items()
        }
        return cls(likelihood.with_parameters(typical), y)

    def rough_signal(self) -> np.ndarray:
        """See the function of this name."""
        return self._call(_rough_signal)

    def pseudo_observations(self, signal: np.ndarray) -> list[np.ndarray]:
        """See the function of this name."""
        return self._call(_pseudo_observations, signal)

    def _call(self, function: Any, *arrays: np.ndarray) -> Any:
        """With missing points added, so that series of many lengths share a compilation."""
        size = len(self.y)
        padded = jax.tree.map(
            lambda x: np.pad(x, (0, bucket(size) - size), "edge"), (*self, *arrays)
        )
        padded[1][size:] = np.nan
        return jax.tree.map(lambda x: np.array(x, float)[:size], function(*padded))


def on_signal_scale(likelihood: Likelihood | None, grid: TimeGrid, y: np.ndarray) -> np.ndarray:
    """A rough estimate (T,) of the signal from each point of `y`, in the user's order."""
    if likelihood is None:
        return y
    rough = TypicalSeries.of(likelihood, grid, grid.sort(y)).rough_signal()
    return np.where(np.isnan(y), np.nan, grid.unsort(rough))

"""The distribution of noisy observations of an SDE, with its states integrated out."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp._numerics.reuse import call_compiled
from numpyro_ssdgp.distributions.support import real_or_missing
from numpyro_ssdgp.filtering.gaussian.filter import (
    DEFAULT_DISCRETIZATION,
    DEFAULT_RULE,
    GaussianFilter,
    probe,
    total_log_density,
)
from numpyro_ssdgp.filtering.gaussian.quadrature import Rule
from numpyro_ssdgp.filtering.observation import Observation
from numpyro_ssdgp.filtering.sorted_points import SortedPoints
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.sde.discretization import Discretization
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.initial import read_initial, vector_moments
from numpyro_ssdgp.sde.simulation import simulate


class FilteredSDE(dist.Distribution):
    """The distribution of noisy observations of an SDE, with the states integrated out.

    `log_prob` is a Gaussian filter's approximation of the marginal likelihood, whereas `sample`
    simulates the SDE and then the observations. If the filter fails, `log_prob` raises
    `ValueError`, or returns −inf under `jit`.

    The arguments are those of `gaussian_filter`, except that `t` and `initial` may have batch axes.
    The event shape is (T, d_y), in the order of `t`, where d_y is the size of one observation. NaN
    marks a missing value.
    """

    support = constraints.independent(real_or_missing, 2)
    pytree_data_fields = ("model", "grid", "initial")

    def __init__(
        self,
        sde: SDE,
        t: Any,
        initial: Any,
        observation: Callable[..., dist.Distribution],
        *,
        discretization: Discretization = DEFAULT_DISCRETIZATION,
        rule: Rule = DEFAULT_RULE,
        angles: Sequence[int] = (),
        covariates: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        self.grid, self.initial = TimeGrid.of(t), read_initial(initial)
        (state_size,) = self.initial.event_shape
        checked = Observation.of(observation, self.grid, state_size, covariates, angles)
        self.model = GaussianFilter(sde, checked, discretization, rule)
        super().__init__(
            jnp.broadcast_shapes(self.initial.batch_shape, self.grid.batch_shape),
            (self.grid.size, checked.size),
            validate_args=validate_args,
        )

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        model, (path_key, noise_key) = self.model, jax.random.split(key)
        paths = simulate(
            path_key, model.sde, self.grid, self.initial, model.discretization, sample_shape
        )

        def draw(key: Array, x: Array, t: Array, index: Array) -> Array:
            value = jnp.atleast_1d(model.observation.distribution(x, t, index).sample(key))
            return jnp.where(jnp.isfinite(x).all(), as_float(value), jnp.nan)

        shape = paths.shape[:-1]
        times = jnp.broadcast_to(as_float(self.grid.unsort(self.grid.times)), shape).ravel()
        indices = jnp.broadcast_to(jnp.arange(self.grid.size), shape).ravel()
        keys = jax.random.split(noise_key, times.size)
        draws = jax.vmap(draw)(keys, paths.reshape(times.size, -1), times, indices)
        return draws.reshape(*shape, -1)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        values = self.model.observation.read(value, self.grid.size, "value")
        arrays = *vector_moments(self.initial, "initial"), *SortedPoints.of(self.grid, values)
        events = map(Event, arrays, (1, 2, 1, 1, 1, 2))
        model = self.model, self.initial
        return total_log_density(call_compiled(_log_densities, probe, model, *events))


def _log_densities(model: tuple[GaussianFilter, Any], *events: Event) -> Array:
    def single(mean: Array, covariance: Array, *series: Array) -> Array:
        return model[0].forward(mean, covariance, SortedPoints(*series))[2]

    return map_batch(single, *events)

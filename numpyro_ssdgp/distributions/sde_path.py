"""The distribution of a discretised SDE's path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_ssdgp._numerics.transform import BatchedTransform
from numpyro_ssdgp.distributions.given_paths import ChecksGivenPaths
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_path
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.sde.definiteness import (
    SINGULAR,
    checked_draws,
    checked_if_predictive,
    report_failure,
)
from numpyro_ssdgp.sde.discretization import Discretization, check_model
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.initial import from_standard_normal, read_initial, to_standard_normal
from numpyro_ssdgp.sde.simulation import drive, intervals, transition, whiten


class PathTransform(BatchedTransform):
    """From standard normals to a path, both of shape (..., T, d) and in the user's order."""

    fields = ("sde", "grid", "initial", "discretization")

    def __init__(
        self, sde: SDE, grid: TimeGrid, initial: dist.Distribution, discretization: Discretization
    ) -> None:
        self.sde, self.grid, self.initial, self.discretization = sde, grid, initial, discretization

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.initial.batch_shape, self.grid.batch_shape)

    def __call__(self, x: Array) -> Array:
        noise = self.grid.sort(as_float(x), axis=-2)
        first = from_standard_normal(self.initial, noise[..., 0, :])
        paths = drive(self.sde, self.discretization, self.grid, first, noise[..., 1:, None, :])
        return checked_if_predictive(paths)

    def _inverse(self, y: Array) -> Array:
        path = self.grid.sort(as_float(y), axis=-2)
        noise, _ = self._innovations(path)
        first = to_standard_normal(self.initial, path[..., 0, :])[..., None, :]
        batch_shape = jnp.broadcast_shapes(first.shape[:-2], noise.shape[:-2])
        parts = [jnp.broadcast_to(part, batch_shape + part.shape[-2:]) for part in (first, noise)]
        return self.grid.unsort(jnp.concatenate(parts, axis=-2), axis=-2)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return dist.Normal().log_prob(x).sum((-2, -1)) - self.log_density(y)

    def log_density(self, value: Array) -> Array:
        """The log density of paths of shape (..., T, d)."""
        path = self.grid.sort(as_float(value), axis=-2)
        transitions = self._innovations(path)[1].sum(-1)
        valid = ~jnp.isnan(transitions)
        total = self.initial.log_prob(path[..., 0, :]) + jnp.where(valid, transitions, -jnp.inf)
        report_failure(valid, total, SINGULAR)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _innovations(self, path: Array) -> tuple[Array, Array]:
        """The standardised noise and the log density of each step of a sorted path."""
        check_model(self.sde, self.discretization, density=True)
        if self.grid.has_repeats:
            raise ValueError(
                "`t` repeats a time, so the path has no density. Drop the repeat, or non-centre "
                "the site with `TransformReparam`, which gives one state for both."
            )

        def single(x: Array, following: Array, t: Array, dt: Array) -> tuple[Array, Array]:
            mean, factor = transition(self.sde, self.discretization, x, t, dt)
            return whiten(factor, following - mean)

        vectorized = jnp.vectorize(single, signature="(d),(d),(),()->(d),()")
        return jax.jit(vectorized)(path[..., :-1, :], path[..., 1:, :], *intervals(self.grid))


class SDEPath(ChecksGivenPaths, dist.TransformedDistribution):
    """The distribution of an SDE's states at the times `t`, with each step taken as Gaussian.

    The event shape is (T, d), in the order of `t`. Any batch axes come from `initial` and `t`.
    `ssdgp.NUTS` samples the path in non-centred form, which works even if the covariance of a step
    is singular. NumPyro's own `NUTS` does so under `TransformReparam`.

    Args:
        sde: The equation.
        t: The times, of shape (..., T), in any order. Dates are converted to days since the
            earliest.
        initial: The state at the earliest time, as a distribution or as a fixed value of shape
            (..., d).
        discretization: The approximation of each time step, such as `TME(3)`. If it gives an
            invalid covariance, `sample` and `log_prob` raise `ValueError`. Under `jit`, `sample`
            instead warns and returns NaN, and `log_prob` returns −inf.
    """

    def __init__(
        self,
        sde: SDE,
        t: Any,
        initial: Any,
        discretization: Discretization,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_model(sde, discretization)
        grid, initial = TimeGrid.of(t), read_initial(initial)
        batch_shape = jnp.broadcast_shapes(initial.batch_shape, grid.batch_shape)
        noise = dist.Normal().expand((*batch_shape, grid.size, *initial.event_shape)).to_event(2)
        transform = PathTransform(sde, grid, initial, discretization)
        super().__init__(noise, transform, validate_args=validate_args)

    @property
    def _path(self) -> Any:
        return self.transforms[0]

    @property
    def has_rsample(self) -> bool:
        return self._path.initial.has_rsample

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        # Drawing the first state directly serves an `initial` that no transform reaches.
        path, (first_key, noise_key) = self._path, jax.random.split(key)
        first = path.initial.expand(self.batch_shape).sample(first_key, sample_shape)
        noise = jax.random.normal(noise_key, self.shape(sample_shape))[..., 1:, None, :]
        return checked_draws(drive(path.sde, path.discretization, path.grid, first, noise))

    def rsample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.sample(key, sample_shape)

    def sample_with_intermediates(
        self, key: Array, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list[Any]]:
        return self.sample(key, sample_shape), []

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        value = read_path(value, self.event_shape, "For noisy or missing data, use `FilteredSDE`.")
        return self._path.log_density(value)

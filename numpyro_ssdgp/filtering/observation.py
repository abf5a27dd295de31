"""The observation model of a filter: a function from the state to a NumPyro distribution."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.reuse import probe_distribution
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import (
    Array,
    as_float,
    read_count,
    read_finite,
    read_numbers,
    reject_infinite,
)
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.sde.equation import PytreeFunction
from numpyro_ssdgp.sde.initial import unwrap
from numpyro_ssdgp.sde.simulation import whiten


class Observation(eqx.Module):
    """A user's observation function, with what is needed to call it at each time.

    Attributes:
        function: Takes (x, t), and a row of `covariates` if there are any.
        covariates: Shape (T, ...) in the user's order, or None.
        size: The number of components of an observation, d_y.
        angles: Whether each component is an angle in radians.
    """

    function: PytreeFunction
    covariates: Array | None
    size: int = eqx.field(static=True)
    angles: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, function: Any, grid: TimeGrid, state_size: int, covariates: Any, angles: Sequence[int]
    ) -> "Observation":
        """Check a user's arguments against each other."""
        function = PytreeFunction.of(function, "observation")
        if covariates is not None:
            covariates = as_float(read_finite(covariates, "covariates"))
            if covariates.shape[:1] != (grid.size,):
                raise ValueError(
                    f"`covariates` has shape {covariates.shape}, but there are {grid.size} times. "
                    "Give one row per time."
                )

        def probe(x: Array, t: Array) -> Array:
            result = cls(function, covariates, 0, ()).distribution(x, t, 0)
            if not isinstance(result, dist.Distribution) or len(result.shape()) > 1:
                raise TypeError(
                    "`observation` must return a NumPyro distribution of a scalar or a vector, "
                    "as in `lambda x, t: dist.Normal(x[0], 0.1)`."
                )
            return jnp.zeros(result.shape())

        size = jax.eval_shape(probe, jnp.zeros(state_size), as_float(0)).size
        limits.check(
            "The size of an `observation`",
            size,
            limits.STATE_SIZE,
            "Split it into shorter vectors at the same time in `t`, and use `covariates` to tell "
            "them apart.",
        )
        indices = [read_count(index, "angles", minimum=0) for index in np.ravel(angles)]
        if any(index >= size for index in indices):
            raise ValueError(f"`angles` must hold indices below {size}, the observation's size.")
        return cls(function, covariates, size, tuple(k in indices for k in range(size)))

    def distribution(self, x: Array, t: Array, index: Array) -> dist.Distribution:
        """The distribution of the user's point `index`, given the state x at its time t."""
        if self.covariates is None:
            return self.function(x, t)
        return self.function(x, t, jnp.asarray(self.covariates)[index])

    def probe(self, sde: Any, state_size: int, x: Array) -> Any:
        """One call of each of the user's functions at a traced x (1,), for `call_compiled`."""
        state, t = jnp.broadcast_to(x, state_size), x[0]
        return sde.coefficients(state, t), probe_distribution(self.distribution(state, t, 0), x)

    def read(self, y: Any, length: int, name: str = "y") -> Array:
        """Observations of shape (..., T, d_y), with NaN for each missing entry."""
        values = read_numbers(y, name)
        if self.size == 1 and values.shape == (length,):
            values = values[:, None]
        if values.shape[-2:] != (length, self.size):
            raise ValueError(
                f"`{name}` has shape {values.shape}, but `t` and `observation` call for "
                f"{(length, self.size)}. Give one row per time, with NaN for a missing entry."
            )
        reject_infinite(values, name)
        return as_float(values)

    def nearest(self, value: Array, reference: Array) -> Array:
        """`value` with each angle moved by whole turns to within π of `reference`."""
        if not any(self.angles):
            return value
        turns = jnp.round((value - reference) / (2 * jnp.pi))
        return jnp.where(np.array(self.angles), value - 2 * jnp.pi * turns, value)

    def log_density(self, x: Array, t: Array, index: Array, y: Array) -> Array:
        """The log density of the entries of y, shape (d_y,), that are not NaN.

        It is NaN if only some are missing, unless they are independent or jointly normal.
        """
        distribution = self.distribution(x, t, index)
        inner, seen = unwrap(distribution), ~jnp.isnan(y)
        if isinstance(inner, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
            covariance = jnp.where(seen[:, None] & seen, inner.covariance_matrix, jnp.eye(len(y)))
            residual = jnp.where(seen, y - inner.mean, 0.0)
            padding = (~seen).sum() * jnp.log(2 * jnp.pi) / 2
            return whiten(small.cholesky(covariance), residual)[1] + padding
        value = jnp.where(seen, y, inner.support.feasible_like(jnp.zeros_like(y)))
        if isinstance(inner, dist.CategoricalLogits | dist.CategoricalProbs):
            value = value.astype(int)
        terms = inner.log_prob(value)
        if inner.event_dim == 0:
            return jnp.where(seen, terms, 0.0).sum()
        return jnp.where(seen.all(), terms, jnp.where(seen.any(), jnp.nan, 0.0))

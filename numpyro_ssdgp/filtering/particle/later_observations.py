"""The likelihood of later observations as a function of a linear model's state.

It is kept as one pseudo-observation with unit noise: the square-root form of the backward
information filter, in which no large terms cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.factors import triangularize
from numpyro_ssdgp.sde.simulation import whiten


class Future(NamedTuple):
    """What later observations say of the signal's state x: value = slope x + N(0, I)."""

    slope: Array  # (d, d)
    value: Array  # (d,)

    def _spread(self, covariance: Array) -> Array:
        return small.cholesky(jnp.eye(len(self.value)) + small.congruence(self.slope, covariance))

    def log_likelihood(self, state: Moments) -> Array:
        """The log density of those observations if x is distributed as `state`, less a constant."""
        residual = self.value - small.matvec(self.slope, state.mean)
        return whiten(self._spread(state.covariance), residual)[1]

    def before(self, transition: Array, covariance: Array) -> "Future":
        """The same, about the state one step earlier."""
        rows = jnp.column_stack([small.matmul(self.slope, transition), self.value])
        rows = small.solve_lower(self._spread(covariance), rows)
        return Future(rows[:, :-1], rows[:, -1])

    def including(self, slope: Array, value: Array) -> "Future":
        """With one more observation, value = slope · x + N(0, 1)."""
        rows = jnp.vstack([jnp.column_stack(self), jnp.append(slope, value)])
        rows = triangularize(rows.T).T[:-1]
        return Future(rows[:, :-1], rows[:, -1])

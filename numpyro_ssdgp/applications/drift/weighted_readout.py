"""Transitions for a filter that observes a different linear combination of the state each time."""

from typing import Self

import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.linear import Transitions


class LiftedTransitions(Transitions):
    """Those of (w · x, x), since the Kalman filter observes the first component of a state."""

    inner: Transitions  # of x, of size d
    weights: Array  # w, (T, d)

    def matrices(self) -> tuple[Array, Array]:
        transition, covariance = self.inner.matrices()
        transition = self._lift(transition)
        transition = jnp.concatenate([jnp.zeros_like(transition[..., :1]), transition], -1)
        return transition, self._lift(self._lift(covariance).mT)

    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        transition, covariance = self.inner.matrices()
        transition_gradient = transition_gradient[..., 1:]
        halfway = self._lower(covariance_gradient).mT  # The filter's gradient for Q is symmetric.
        return type(self)(
            self.inner.pull_back(self._lower(transition_gradient), self._lower(halfway)),
            small.matvec(transition, transition_gradient[..., 0, :])
            + 2 * small.matvec(covariance, halfway[..., 0, :]),
        )

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return (1 + self.inner.state_dim,)

    def _lift(self, matrix: Array) -> Array:
        """L @ matrix, where L stacks w on the identity."""
        return jnp.concatenate([small.matmul(self.weights[..., None, :], matrix), matrix], -2)

    def _lower(self, matrix: Array) -> Array:
        """Lᵀ @ matrix."""
        return matrix[..., 1:, :] + small.outer(self.weights, matrix[..., 0, :])

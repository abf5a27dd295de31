"""What the particle methods return. Draws come first and times second, as in a `Prediction`."""

import equinox as eqx
import jax.numpy as jnp

from numpyro_ssdgp.inputs.arrays import Array


class ParticleEstimate(eqx.Module):
    """N weighted draws of the state at each time, in the user's order.

    Attributes:
        particles: Shape (N, T, d). From the smoother, `particles[j]` is one joint path.
        log_weights: Normalised at each time, shape (N, T).
        log_likelihood: The logarithm of the filter's estimate of p(y); −inf if it failed.
        effective_sample_size: Of the filter's weights before resampling, shape (T,).
        valid: Shape (T,). Under `jit`, false where a failure has made the particles NaN. Outside
            `jit` a failure raises `ValueError`.
    """

    particles: Array
    log_weights: Array
    log_likelihood: Array
    effective_sample_size: Array
    valid: Array

    @property
    def mean(self) -> Array:
        """The mean of the state, shape (T, d)."""
        return self._average(self.particles)

    @property
    def std(self) -> Array:
        """The standard deviation of each component, shape (T, d)."""
        return jnp.sqrt(self._average((self.particles - self.mean[..., None, :, :]) ** 2))

    def _average(self, values: Array) -> Array:
        return (jnp.exp(self.log_weights)[..., None] * values).sum(-3)


class SignalEstimate(eqx.Module):
    """A mixture over N draws of the parents, given each of which the signal is Gaussian.

    Attributes:
        conditional_means: The signal's mean given each draw, shape (N, T), in the user's order.
        conditional_stds: Its standard deviation, without the noise, shape (N, T).
        samples: From the smoother, joint draws of the signal, shape (N, T); else None.
        parents: Each parameter that a process drives, by a path such as "length_scale", in natural
            units; shape (N, T).
        log_weights: Normalised at each time, shape (N, T).
        log_likelihood: The logarithm of the filter's unbiased estimate of p(y); −inf if it failed.
        effective_sample_size: Of the filter's weights before resampling, shape (T,).
        valid: Shape (T,). Under `jit`, false throughout if a failure has made the estimates NaN.
            Outside `jit` a failure raises `ValueError`.
    """

    conditional_means: Array
    conditional_stds: Array
    samples: Array | None
    parents: dict[str, Array]
    log_weights: Array
    log_likelihood: Array
    effective_sample_size: Array
    valid: Array

    @property
    def mean(self) -> Array:
        """The mean of the signal, shape (T,)."""
        return self._weighted(self.conditional_means, 1).sum(-2)

    @property
    def std(self) -> Array:
        """The standard deviation of the signal, shape (T,)."""
        offsets = self.conditional_means - self.mean[..., None, :]
        spreads = self._weighted(jnp.hypot(self.conditional_stds, offsets), 0.5)
        largest = jnp.maximum(spreads.max(-2), jnp.finfo(spreads.dtype).tiny)
        return largest * jnp.linalg.norm(spreads / largest[..., None, :], axis=-2)

    def _weighted(self, values: Array, power: float) -> Array:
        lost = self.log_weights == -jnp.inf
        return jnp.where(lost, 0.0, jnp.exp(power * self.log_weights) * values)

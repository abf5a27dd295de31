"""What the particle methods return. Draws come first and times second, as in a `Prediction`."""

import equinox as eqx
import jax.numpy as jnp

from numpyro_ssdgp.inputs.arrays import Array


class ParticleEstimate(eqx.Module):
    """N weighted draws of the state at each time, in the order of `t`.

    Attributes:
        particles: The draws, of shape (N, T, d). From the smoother, `particles[j]` is one joint
            path.
        log_weights: The draws' log weights, of shape (N, T), normalised at each time.
        log_likelihood: The logarithm of the filter's estimate of p(y), or −inf if it failed.
        effective_sample_size: The effective sample size of the filter's weights before resampling,
            of shape (T,).
        valid: Whether the particles at each time are usable, of shape (T,). They are NaN where it
            is false. Outside `jit`, a failure raises `ValueError` instead.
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
    """The posterior of the signal, as a mixture of N Gaussians: one for each draw of the parents.

    Attributes:
        conditional_means: The signal's mean given each draw, of shape (N, T), in the order of `t`.
        conditional_stds: The signal's standard deviation given each draw, of shape (N, T). It does
            not include the noise.
        samples: The smoother's joint draws of the signal, of shape (N, T). The filter gives None.
        parents: The draws of each hyperparameter that has a parent, after the link is applied. The
            keys are names such as "length_scale", and each value has shape (N, T).
        log_weights: The draws' log weights, of shape (N, T), normalised at each time.
        log_likelihood: The logarithm of the filter's unbiased estimate of p(y), or −inf if it
            failed.
        effective_sample_size: The effective sample size of the filter's weights before resampling,
            of shape (T,).
        valid: Whether the estimates are usable, of shape (T,). After a failure it is false at all
            times, and they are NaN. Outside `jit`, a failure raises `ValueError` instead.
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

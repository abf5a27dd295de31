"""The drift as a Matérn GP over the sorted states, under linear measurements.

The GP's working state is (a, a′/κ, a″/κ², ...). With b the dispersion and Δ a step's duration, the
velocity over the step is a + N(0, b²/Δ) by Euler's scheme, and by the Itô-1.5 scheme

    a + (a a′/2 + b² a″/4) Δ + N(0, b² (1 + a′Δ + a′²Δ²/3) / Δ).
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.filtering.gaussian.quadrature import Rule
from numpyro_ssdgp.filtering.gaussian.step import Gaussian
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman import step as kalman_step
from numpyro_ssdgp.filtering.kalman.filter import LinearModel
from numpyro_ssdgp.filtering.kalman.smoother import smoothed_moments
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.kinds.matern_transitions import MaternTransitions


class ItoTerms(NamedTuple):
    """The Itô-1.5 measurement's non-linear part, linearised. Each array leads with the K steps."""

    slope: Array  # (K, 2): a + a a′Δ/2 ≈ offset + slope · (a, a′)
    offset: Array
    error_variance: Array  # of that approximation
    inflation: Array  # the expectation of 1 + a′Δ + a′²Δ²/3

    @classmethod
    def about_zero(cls, count: int) -> "ItoTerms":
        """The terms for a drift that is known to vanish."""
        return cls(
            np.tile([1.0, 0.0], (count, 1)), np.zeros(count), np.zeros(count), np.ones(count)
        )


class DriftModel(eqx.Module):
    """The measurements. Methods take `length_scale`, `magnitude` and `dispersion` as numbers."""

    size: int = eqx.field(static=True)  # ν + 1/2
    gaps: Array  # (K,), between the sorted states; the first is ignored
    duration: Array  # (K,)
    velocity: Array  # (K,)
    ito: ItoTerms | None  # None for Euler's scheme

    def log_likelihood(self, **scales: Array) -> Array:
        """The log density of the velocities, with the drift integrated out."""
        return kalman_filter.log_likelihood(self._linear_model(**scales))

    @jax.jit
    def smooth(self, scales: dict[str, Array]) -> tuple[Moments, Moments]:
        """The filtered and the smoothed working states."""
        model = self._linear_model(**scales)
        filtered = kalman_filter.filtered_moments(model)
        return filtered, smoothed_moments(model.transitions, filtered)

    @eqx.filter_jit
    def linearize(self, rule: Rule, smoothed: Moments, length_scale: Array) -> ItoTerms:
        """The statistical linear regression of each measurement over its smoothed (a, a′)."""

        def one(about: Gaussian, duration: Array) -> ItoTerms:
            def moments(state: Array) -> tuple[Array, Array]:
                growth = state[1] * duration
                values = jnp.stack([state[0] * (1 + growth / 2), 1 + growth + growth**2 / 3])
                return values, jnp.zeros((2, 2))

            line = rule.linearize(moments, about)
            offset = line.value[0] - small.dot(line.slope[0], line.point)
            return ItoTerms(line.slope[0], offset, line.noise[0, 0], line.value[1])

        scale = jnp.stack([1.0, _rate(self.size, length_scale)])
        factor = scale[:, None] * small.cholesky(smoothed.covariance[:, :2, :2])
        return jax.vmap(one)(Gaussian(scale * smoothed.mean[:, :2], factor), self.duration)

    def _linear_model(
        self, length_scale: Array, magnitude: Array, dispersion: Array
    ) -> LinearModel:
        prior = _transitions(self.size, self.gaps, length_scale, magnitude)
        noise_variance = dispersion**2 / self.duration
        if self.ito is None:
            return LinearModel(prior, self.velocity, noise_variance)
        rate = _rate(self.size, length_scale)
        curvature = (dispersion * rate) ** 2 * self.duration / 4
        weights = jnp.stack([self.ito.slope[:, 0], rate * self.ito.slope[:, 1], curvature], -1)
        row = jnp.pad(weights, ((0, 0), (0, self.size - 3)))
        noise_variance = noise_variance * self.ito.inflation + self.ito.error_variance
        return LinearModel(prior, self.velocity - self.ito.offset, noise_variance, row)


@jax.jit
def interpolate(
    before: Moments, after: Moments, gaps: Array, length_scale: Array, magnitude: Array
) -> tuple[Array, Array]:
    """The drift's means and variances (M,) between filtered states and the next smoothed ones.

    `gaps` (2, M) holds the distances to those two; an infinite one means that there is none.
    """
    size = before.mean.shape[-1]
    matrices = _transitions(size, jnp.append(0.0, gaps), length_scale, magnitude).matrices()
    transition, covariance = (matrix[1:].reshape(2, -1, size, size) for matrix in matrices)
    here = kalman_step.predict(before, transition[0], covariance[0])
    there = kalman_step.predict(here, transition[1], covariance[1])
    gain = small.solve_psd(
        there.covariance, small.matmul(transition[1], here.covariance[..., :1])
    ).mT
    kept = jnp.eye(size)[:1] - small.matmul(gain, transition[1])
    mean = small.matvec(kept, here.mean) + small.matvec(gain, after.mean)
    variance = small.congruence(kept, here.covariance)
    variance += small.congruence(gain, covariance[1] + after.covariance)
    return mean[:, 0], variance[:, 0, 0]


def _rate(size: int, length_scale: Array) -> Array:
    return math.sqrt(2 * size - 1) / length_scale


def _transitions(
    size: int, gaps: Array, length_scale: Array, magnitude: Array
) -> MaternTransitions:
    steps = MaternTransitions.of(size, _rate(size, length_scale) * gaps, magnitude**2)
    return steps.chained(jnp.arange(len(gaps)) == 0, None, None, False)

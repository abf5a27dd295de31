"""A Fourier series with Ornstein–Uhlenbeck coefficients, put into the filters' terms.

The signal is Σ αₙ(t) cos 2πfₙt + βₙ(t) sin 2πfₙt. Seen from a frame that turns with the n-th term,
(αₙ, βₙ) is the state of an `Oscillator`, so on even steps the model is time-invariant.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp.applications.spectrogram import chandrasekhar, coefficient_filter, steady_state
from numpyro_ssdgp.applications.spectrogram.coefficient_filter import (
    CoefficientModel,
    SmoothedCoefficients,
)
from numpyro_ssdgp.inputs.arrays import Array

# Nothing is remembered after this many length scales, in either precision.
_FORGOTTEN = 40.0


class FourierModel(NamedTuple):
    """One zero-mean series in increasing time, in units that keep its variances in range."""

    steps: Array  # (T,), the first of which is ignored
    frequencies: Array  # (N,)
    y: Array  # (T,), NaN where missing
    length_scale: Array  # ()
    magnitude: Array  # () or (N,)
    noise_scale: Array  # () or (T,)

    @property
    def variances(self) -> Array:
        """The prior variances (2, N) of α and β. Frequency zero has no β."""
        variance = jnp.broadcast_to(self.magnitude**2, self.frequencies.shape)
        return jnp.stack([variance, jnp.where(self.frequencies == 0, 0.0, variance)])

    def angles(self) -> Array:
        """2π f (t − t[0]), of shape (T, N). Whole turns are dropped on the way, for precision."""

        def turn(cycles: Array, step: Array) -> tuple[Array, Array]:
            cycles = cycles + (step * self.frequencies) % 1
            return cycles % 1, cycles

        steps = self.steps.at[0].set(0.0)
        return 2 * math.pi * sharding.scan(turn, jnp.zeros_like(self.frequencies), steps)[1]

    def time_varying(self) -> CoefficientModel:
        """The model of the coefficients themselves, for any times."""
        step = jnp.minimum(self.steps / self.length_scale, _FORGOTTEN).at[0].set(_FORGOTTEN)
        angles = self.angles()
        return CoefficientModel(
            step,
            -jnp.expm1(-2 * step)[:, None] * self.variances.ravel(),
            jnp.hstack([jnp.cos(angles), jnp.sin(angles)]),
            self.y,
            jnp.broadcast_to(self.noise_scale**2, step.shape),
        )

    def time_invariant(self) -> steady_state.InvariantModel:
        """The quasi-periodic form, for even steps and one noise scale."""
        step = self.steps[-1] / self.length_scale
        return steady_state.InvariantModel(
            jnp.exp(-step) * _rotations(-2 * math.pi * self.frequencies * self.steps[-1]),
            -jnp.expm1(-2 * step) * self.variances.T[..., None] * jnp.eye(2),
            self.noise_scale**2,
        )


def even_step(steps: np.ndarray, tolerance: float) -> float | None:
    """The common step of times that lie within `tolerance` steps of an even grid, else None."""
    step = float(steps[1:].mean()) if len(steps) > 1 else 0.0
    return (
        step if step > 0 and np.abs(np.cumsum(steps[1:] - step)).max() <= tolerance * step else None
    )


def log_likelihood(model: FourierModel) -> Array:
    """log p(y) for any times, at O(N²) a step."""
    return coefficient_filter.log_likelihood(model.time_varying())


def even_log_likelihood(model: FourierModel) -> Array:
    """The same number at O(N) a step, for even steps, one noise scale and no missing value."""
    bank = chandrasekhar.OscillatorBank(
        jnp.minimum(model.steps[-1] / model.length_scale, _FORGOTTEN),
        2 * math.pi * (model.frequencies * model.steps[-1] % 1),
        model.variances[0],
        model.noise_scale**2,
    )
    return chandrasekhar.log_likelihood(bank, model.y)


@jax.jit
def smooth(model: FourierModel) -> SmoothedCoefficients:
    """The exact posterior of the coefficients."""
    return coefficient_filter.smooth(model.time_varying())


@jax.jit
def smooth_steadily(model: FourierModel) -> SmoothedCoefficients:
    """The posterior with the gains and covariances that hold far from both ends."""
    invariant, count = model.time_invariant(), len(model.frequencies)
    steady = steady_state.solve_riccati(invariant)
    states = steady_state.steady_smoother(invariant, steady, model.y)
    blocks = jnp.einsum("ninj->nij", steady.smoothed.reshape(count, 2, count, 2))
    back = _rotations(model.angles())
    return SmoothedCoefficients(
        small.matvec(back, states),
        small.congruence(back, blocks),
        states[..., 0].sum(-1),
        jnp.broadcast_to(steady.smoothed[::2, ::2].sum(), model.y.shape),
    )


def _rotations(angles: Array) -> Array:
    cosine, sine = jnp.cos(angles), jnp.sin(angles)
    return jnp.stack([cosine, -sine, sine, cosine], -1).reshape(*angles.shape, 2, 2)

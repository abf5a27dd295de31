"""The quasi-periodic element."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.angles import cos_sin
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.dynamics import StoredStep
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.sde.linear import Transitions

_IDENTITY = np.eye(2, dtype=np.float32)
_QUARTER_TURN = np.array([[0, -1], [1, 0]], dtype=np.float32)


class Oscillator(Element):
    """A quasi-periodic GP, with covariance σ² exp(−|τ|/ℓ) cos(2π f τ) at a lag τ.

    Its state holds its value and the quadrature component, which is a quarter of a cycle out of
    phase. Each hyperparameter may be given in any of the ways that `Matern` accepts.

    Args:
        frequency: The frequency f, in cycles per unit of `t` (per day for dates).
        length_scale: The time ℓ over which the amplitude and the phase change appreciably.
        magnitude: The standard deviation σ, in the units of the signal. It sets the strength of the
            random forcing, and is not the envelope. For that, see `Prediction.amplitude`.
        mean: The mean of the process.
        name: A name for this term. It appears in the names of its sample sites, and selects its
            `component` in a prediction.
    """

    frequency: Parameter
    length_scale: Parameter
    magnitude: Parameter
    mean: Parameter = 0.0

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "frequency": constraints.nonnegative,
        "length_scale": constraints.positive,
        "magnitude": constraints.positive,
    }
    _scale_parameters: ClassVar[tuple[str, ...]] = ("magnitude",)
    _is_mirrored: ClassVar[bool] = True
    state_dim: ClassVar[int] = 2
    _smoothness: ClassVar[float] = 0
    _is_periodic: ClassVar[bool] = True

    def drift_matrix(self) -> Array:
        turning = 2 * math.pi * as_float(self.frequency) * _QUARTER_TURN
        return turning - _IDENTITY / as_float(self.length_scale)

    def dispersion_matrix(self) -> Array:
        return self.magnitude * jnp.sqrt(2 / as_float(self.length_scale)) * _IDENTITY

    def initial_covariance(self) -> Array:
        return as_float(self.magnitude) ** 2 * _IDENTITY

    def transition_matrices(self, step: Array) -> StoredStep:
        lapse = as_float(step) / self.length_scale
        cosine, sine = cos_sin(as_float(step) * self.frequency)
        decay, variance = jnp.exp(-lapse), -jnp.expm1(-2 * lapse) * self.magnitude**2
        return StoredStep(Rotations(decay * cosine, decay * sine, variance))

    def _oscillation(self, states: Array) -> tuple[Array, Array]:
        return states[:, 1], self.frequency


class Rotations(Transitions):
    """Damped rotations with isotropic noise. Each array has shape (T,)."""

    cosine: Array
    sine: Array
    variance: Array

    def matrices(self) -> tuple[Array, Array]:
        cosine, sine, variance = (
            value[..., None, None] for value in (self.cosine, self.sine, self.variance)
        )
        return cosine * _IDENTITY + sine * _QUARTER_TURN, variance * _IDENTITY

    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        return type(self)(
            small.inner(transition_gradient, _IDENTITY),
            small.inner(transition_gradient, _QUARTER_TURN),
            small.inner(covariance_gradient, _IDENTITY),
        )

    def chained(self, is_first: Array, initial: Array, gain: Array | None, mirrored: bool) -> Self:
        cosine, sine = (
            jnp.where(is_first, 0.0, x if gain is None else gain * x)
            for x in (self.cosine, -self.sine if mirrored else self.sine)
        )
        return type(self)(cosine, sine, jnp.where(is_first, initial[..., 0, 0], self.variance))

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return (2,)

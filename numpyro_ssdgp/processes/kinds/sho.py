"""The stochastically driven, damped harmonic oscillator.

With the state (f, f′/ω), the scaled step x = ω Δ and the damping ζ = 1/(2Q), three numbers give a
step: F₀₀, F₀₁ and the variance Q₀₀. Each is an entire function of ζ, so nothing happens at critical
damping, and their derivatives are written out so that nothing happens to those either.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.parameters import Parameter

# Below this step, in units of the fastest rate, the closed form of Q₀₀ cancels.
_SHORT_STEP = 0.3
# After this many of the slowest decay times, nothing is remembered in either precision.
_FORGOTTEN = 800.0


class SHO(Element):
    """A damped harmonic oscillator driven by white noise, often used for the variability of stars.

    It is celerite2's `SHOTerm(rho=period, Q=quality, sigma=magnitude)`. Its state holds its value,
    and its slope multiplied by period / 2π. Each hyperparameter may be given in any of the ways
    that `Matern` accepts. If the period varies, the phase and the amplitude carry on without a
    jump.

    Args:
        period: The period of the undamped oscillator, in the units of `t` (days for dates).
        quality: The quality factor Q. Above 1/2 the process oscillates, and an oscillation dies
            away over about Q/π periods. At 1/2 the process is a Matérn-3/2.
        magnitude: The standard deviation σ, in the units of the signal. It sets the strength of the
            random forcing, and is not the envelope. For that, see `Prediction.amplitude`.
        mean: The mean of the process.
        name: A name for this term. It appears in the names of its sample sites, and selects its
            `component` in a prediction.
    """

    period: Parameter
    quality: Parameter
    magnitude: Parameter
    mean: Parameter = 0.0

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = dict.fromkeys(
        ("period", "quality", "magnitude"), constraints.positive
    )
    _scale_parameters: ClassVar[tuple[str, ...]] = ("magnitude",)
    _is_mirrored: ClassVar[bool] = True
    _forgets: ClassVar[bool] = True
    state_dim: ClassVar[int] = 2
    _smoothness: ClassVar[float] = 1
    _is_periodic: ClassVar[bool] = True

    def drift_matrix(self) -> Array:
        return 2 * math.pi / self.period * as_float([[0.0, 1.0], [-1.0, -1 / self.quality]])

    def dispersion_matrix(self) -> Array:
        strength = self.magnitude * jnp.sqrt(4 * math.pi / (self.period * self.quality))
        return strength * as_float([[0.0], [1.0]])

    def initial_covariance(self) -> Array:
        return as_float(self.magnitude) ** 2 * jnp.eye(2)

    def transition_matrices(self, step: Array) -> tuple[Array, Array]:
        damping = 0.5 / as_float(self.quality)
        forgotten = step * (2 * math.pi * _slow_rate(damping) / self.period) > _FORGOTTEN
        step = 2 * math.pi * (jnp.where(forgotten, 0.0, as_float(step)) / self.period)
        kept, moved, added = _unit_step(step, damping)
        kept, added = jnp.where(forgotten, 0.0, kept), jnp.where(forgotten, 1.0, added)
        variance, cross = as_float(self.magnitude) ** 2, 2 * damping * moved**2
        slope_added = added + 4 * damping * moved * (kept - damping * moved)
        return (
            small.two_by_two(kept, moved, -moved, kept - 2 * damping * moved),
            small.two_by_two(*(variance * entry for entry in (added, cross, cross, slope_added))),
        )

    def _oscillation(self, states: Array) -> tuple[Array, Array]:
        return -states[:, 1], 1 / self.period


def _splitting(damping: Array) -> Array:
    """√|1 − ζ²|: the frequency of the ringing, or half the gap between the two rates of decay."""
    return jnp.sqrt(jnp.abs(1 - damping)) * jnp.sqrt(1 + damping)


def _slow_rate(damping: Array) -> Array:
    return jnp.where(damping > 1, 1 / (damping + _splitting(damping)), damping)


@jax.custom_jvp
def _unit_step(step: Array, damping: Array) -> tuple[Array, Array, Array]:
    """F₀₀, F₀₁ and Q₀₀ at unit magnitude."""
    overdamped, rate, splitting = damping > 1, _slow_rate(damping), _splitting(damping)
    angle, decay, lost = splitting * step, jnp.exp(-rate * step), -jnp.expm1(-rate * step)
    sine = jnp.where(overdamped, -jnp.expm1(-2 * angle) / 2, jnp.sin(angle))
    moved = decay * jnp.where(splitting == 0, step, sine / jnp.where(splitting == 0, 1, splitting))
    kept = jnp.where(overdamped, decay, decay * jnp.cos(angle)) + rate * moved
    # Both are 1 − F₀₀² − F₀₁², arranged so that the ones cancel exactly.
    ringing = lost * (2 - lost) - 2 * damping * moved * kept
    creeping = (lost - rate * moved) * (1 + kept) - moved**2
    is_short = step * jnp.maximum(1, 2 * damping) < _SHORT_STEP
    short = _short_variance(jnp.where(is_short, step, 0.0), damping)
    return kept, moved, jnp.where(is_short, short, jnp.where(overdamped, creeping, ringing))


def _short_variance(step: Array, damping: Array) -> Array:
    """Q₀₀ = 4ζ ∫ F₀₁², by the Taylor series of F₀₁², which solves a linear ODE of third order."""
    u, square = 2 * damping * step, step**2
    weights = 4 * u * square, 2 * u**2 + 4 * square, 3 * u
    # Clenshaw's recurrence sums the series from its far end.
    sums = (0.0, 0.0, 0.0)
    for order in range(16 if step.dtype == jnp.float64 else 9, 1, -1):
        later = weights[2] * sums[0] + weights[1] * sums[1] + weights[0] * sums[2]
        sums = 1 / math.factorial(order + 1) - later, *sums[:2]
    return 4 * u * square * sums[0]


@_unit_step.defjvp
def _unit_step_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    (step, damping), (step_change, damping_change) = primals, tangents
    kept, moved, added = _unit_step(step, damping)
    # ∂F₀₀/∂ζ = exp(−ζx) x³ (sin θ − θ cos θ) / θ³, where θ² = (1 − ζ²) x².
    gap = (1 - damping) * (1 + damping)
    is_near = jnp.abs(gap * step * step) < 0.25
    near, series = jnp.where(is_near, step, 0.0), 0.0
    for k in range(7, 0, -1):
        series = 2 * k / math.factorial(2 * k + 1) - gap * near**2 * series
    far = (moved - step * (kept - damping * moved)) / jnp.where(is_near, 1.0, gap)
    kept_slope = jnp.where(is_near, jnp.exp(-damping * near) * near**3 * series, far)
    moved_slope = damping * kept_slope - step * moved
    return (kept, moved, added), (
        kept_slope * damping_change - moved * step_change,
        moved_slope * damping_change + (kept - 2 * damping * moved) * step_change,
        4 * damping * moved**2 * step_change
        - 2 * (kept * kept_slope + moved * moved_slope) * damping_change,
    )

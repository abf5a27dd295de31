"""The Matérn element, of any half-integer order."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Element, hold
from numpyro_ssdgp.processes.kinds.matern_transitions import MaternTransitions, unit_matern
from numpyro_ssdgp.processes.parameters import Parameter

# Past this order, the covariance of a short step is singular even in float64.
MAX_NU = 10.5


def _read_order(nu: Any) -> float:
    if not isinstance(nu, int | float | np.floating) or nu <= 0 or nu % 1 != 0.5:
        raise ValueError(
            f"`nu` must be a positive half-integer such as 0.5, 1.5 or 2.5, not {nu!r}: "
            "only those have a state-space form."
        )
    if nu > MAX_NU:
        raise ValueError(f"`nu` is {nu}, past the limit of {MAX_NU}. Use a lower order.")
    return float(nu)


class Matern(Element):
    """A Matérn GP, whose state is its value and its first `nu - 1/2` derivatives.

    Each parameter is a number, an array (its axes are batch axes), a NumPyro prior, a linked
    process or `Known`.

    Args:
        nu: The smoothness, a half-integer from 0.5 to 10.5.
        length_scale: ℓ, in the units of `t` (days for dates); the rate is κ = √(2ν)/ℓ.
        magnitude: σ, the standard deviation, in the units of the signal.
        mean: Added to the value. A process needs no link here.
        warped: Matters only when ℓ or σ varies. By default they are the coefficients of the SDE.
            If true, the value is mean + σ(t) z(∫dt/ℓ) for a unit Matérn z: its variance is
            exactly σ(t)², and it carries no slope out of a jump.
        name: Names the term's sites and its component.
    """

    nu: float = eqx.field(static=True, converter=_read_order)
    length_scale: Parameter
    magnitude: Parameter
    mean: Parameter = 0.0
    warped: bool = eqx.field(static=True, default=False, kw_only=True, converter=bool)

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "length_scale": constraints.positive,
        "magnitude": constraints.positive,
    }

    @property
    def state_dim(self) -> int:
        return int(self.nu + 0.5)

    def drift_matrix(self) -> Array:
        rate, size = self._rate(), self.state_dim
        last_row = jnp.stack([-math.comb(size, k) * rate ** (size - k) for k in range(size)])
        return jnp.concatenate([as_float(np.eye(size)[1:]), last_row[None]])

    def dispersion_matrix(self) -> Array:
        strength = math.sqrt(unit_matern(self.state_dim).spectral_density)
        last = as_float(np.eye(self.state_dim)[:, -1:])
        return last * strength * self.magnitude * self._rate() ** self.nu

    def initial_covariance(self) -> Array:
        scale = self.magnitude * _powers(self._rate(), self.state_dim)
        return as_float(unit_matern(self.state_dim).stationary) * jnp.outer(scale, scale)

    @property
    def _instantaneous(self) -> set[str]:
        return {"mean", "magnitude"} if self.warped else {"mean"}

    @property
    def _smoothness(self) -> float:
        return self.state_dim - 1

    def _on_own_clock(self) -> tuple[Element, Array] | None:
        if not self.warped:
            return None
        standard = {"length_scale": as_float(math.sqrt(2 * self.nu)), "magnitude": as_float(1)}
        return self._with_parameters(standard), self._rate()

    def _derivative_row(self, order: int) -> Array:
        return as_float(np.eye(self.state_dim)[order])

    def _rate(self) -> Array:
        return math.sqrt(2 * self.nu) / as_float(self.length_scale)

    # The working state is (f, f′/κ, f″/κ², ...), whose entries share one size in any time unit.

    def _transitions(
        self, steps: Array, unit: Array = 1.0, backward: bool = False
    ) -> MaternTransitions:
        rate, magnitude = hold(self._rate()), as_float(self.magnitude) / unit
        gain = stretch = None
        if self.warped and magnitude.ndim:
            gain = magnitude / hold(magnitude)
        if not self.warped and rate.ndim and self.state_dim > 1:
            stretch = hold(rate) / rate
        magnitude = magnitude if self.warped else hold(magnitude)
        return MaternTransitions.of(
            self.state_dim, rate * steps, magnitude**2, gain, stretch, backward
        )

    def _state_scale(self) -> Array:
        return _powers(self._rate() if self.warped else hold(self._rate()), self.state_dim)


def _powers(rate: Array, size: int) -> Array:
    return jnp.stack([rate**k for k in range(size)], axis=-1)

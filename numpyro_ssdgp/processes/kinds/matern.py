"""The Matérn element, of any half-integer order."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.dynamics import StoredStep, hold
from numpyro_ssdgp.processes.kinds.matern_transitions import MaternTransitions, unit_matern
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.sde.linear import Transitions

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
    _scale_parameters: ClassVar[tuple[str, ...]] = ("magnitude",)
    _is_mirrored: ClassVar[bool] = True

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

    def transition_matrices(self, step: Array) -> StoredStep:
        rate, size = self._rate(), self.state_dim
        stored = MaternTransitions.of(size, rate * step, as_float(self.magnitude) ** 2)
        return StoredStep(stored, _powers(rate, size))

    @property
    def _instantaneous(self) -> set[str]:
        return {"mean", "magnitude"} if self.warped else {"mean"}

    @property
    def _smoothness(self) -> float:
        return self.state_dim - 1

    def _on_own_clock(self) -> tuple[Self, Array] | None:
        if not self.warped:
            return None
        standard = {"length_scale": as_float(math.sqrt(2 * self.nu)), "magnitude": as_float(1)}
        return self._with_parameters(standard), self._rate()

    def _rate(self) -> Array:
        return math.sqrt(2 * self.nu) / as_float(self.length_scale)

    # The working state is (f, f′/κ, f″/κ², ...), whose entries share one size in any time unit.

    def _transitions(self, steps: Array, unit: Array = 1.0, backward: bool = False) -> Transitions:
        chain: Any = super()._transitions(steps, unit, backward)
        if self.warped or self.state_dim == 1 or not (rate := hold(self._rate())).ndim:
            return chain
        return dataclasses.replace(chain, stretch=hold(rate) / rate)

    def _state_scale(self) -> Array:
        return _powers(self._rate() if self.warped else hold(self._rate()), self.state_dim)


def _powers(rate: Array, size: int) -> Array:
    return jnp.stack([rate**k for k in range(size)], axis=-1)

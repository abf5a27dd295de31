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


def read_order(nu: Any) -> float:
    """The argument `nu`."""
    if not isinstance(nu, int | float | np.floating) or nu <= 0 or nu % 1 != 0.5:
        raise ValueError(
            f"`nu` must be a positive half-integer such as 0.5, 1.5 or 2.5, not {nu!r}. Only "
            "those Matérn GPs have a state-space form."
        )
    if nu > MAX_NU:
        raise ValueError(f"`nu` is {nu}, past the limit of {MAX_NU}. Use a lower order.")
    return float(nu)


class Matern(Element):
    """A Gaussian process with a Matérn covariance.

    Its state holds its value and its first `nu - 1/2` derivatives. Each of `length_scale`,
    `magnitude` and `mean` may be a number, an array whose axes are batch axes, or a NumPyro prior.
    To make one vary over time, give a parent process inside a link such as `Exp`, or give its
    values as `Known`.

    Args:
        nu: The smoothness ν, a half-integer from 0.5 to 10.5.
        length_scale: The length scale ℓ, in the units of `t` (days for dates). As is usual, the
            rate in the covariance's exponential is √(2ν)/ℓ.
        magnitude: The standard deviation σ, in the units of the signal.
        mean: The mean of the process. It may be negative, so its parent needs no link.
        warped: How a varying ℓ or σ acts. By default, it takes the place of the constant in the
            SDE. If `warped` is true, ℓ sets how fast time passes for a stationary Matérn, and σ
            multiplies the result. The variance is then exactly σ(t)², and the signal can level off
            at once after a jump.
        name: A name for this term. It appears in the names of its sample sites, and selects its
            `component` in a prediction.

    Examples:
        A Matérn-3/2 whose length scale varies over time, and whose magnitude has a prior:

        >>> import numpy as np
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> import numpyro_ssdgp as ssdgp
        >>> parent = ssdgp.Matern(0.5, length_scale=2.0, magnitude=1.0)
        >>> process = ssdgp.Matern(1.5, ssdgp.Exp(parent), magnitude=dist.HalfNormal(1.0))
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     f = ssdgp.latent("f", process, np.linspace(0, 10, 50))  # one draw from the prior
        >>> f.shape
        (50,)
    """

    nu: float = eqx.field(static=True, converter=read_order)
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

"""Closed-form Matérn transitions that keep relative precision on the shortest steps.

With the state (f, f′/κ, ...) of size d and the scaled step x = κ Δ,

    F = exp(-x) Σ Fⱼ xʲ,    Q / σ² = P∞ P(2d - 1, 2x) + exp(-2x) Σ Qⱼ xʲ,

where P is the regularised lower incomplete gamma function. The coefficients are exact rationals,
so the terms that P∞ - F P∞ Fᵀ would have to cancel in floating point are never formed.
"""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.linear import Transitions

# A scaled step after which nothing is remembered. exp(-x) is zero here in both precisions.
_FORGOTTEN = 800.0


class UnitMatern(NamedTuple):
    """The constants of a Matérn with κ = σ = 1."""

    spectral_density: float
    drift: np.ndarray  # A, (d, d)
    stationary: np.ndarray  # P∞, (d, d)
    transition: np.ndarray  # Fⱼ, (d, d, d)
    covariance: np.ndarray  # Qⱼ, (2d - 1, d, d)


@functools.cache
def unit_matern(size: int) -> UnitMatern:
    """The constants for a state of `size` components."""
    identity = np.eye(size, dtype=int).astype(object)
    drift = np.vstack([identity[1:], [-math.comb(size, k) for k in range(size)]])
    # A + I is nilpotent, so the series of exp((A + I) x) ends.
    transition = [identity * Fraction(1)]
    for power in range(1, size):
        transition.append(transition[-1] @ (drift + identity) / power)
    density = Fraction(
        math.factorial(size - 1) ** 2 * 2 ** (2 * size - 1), math.factorial(2 * size - 2)
    )
    # Q = Σ weights[m] P(m + 1, 2x), and P(m, u) = P(m + 1, u) + exp(-u) uᵐ / m!.
    weights = np.zeros((2 * size - 1, size, size), dtype=object)
    for i, j in np.ndindex(size, size):
        integral = density * math.factorial(i + j) / 2 ** (i + j + 1)
        weights[i + j] += integral * np.outer(transition[i][:, -1], transition[j][:, -1])
    covariance = [
        weights[:m].sum(0) * Fraction(2**m, math.factorial(m)) for m in range(2 * size - 1)
    ]
    arrays = (np.array(a, dtype=float) for a in (drift, weights.sum(0), transition, covariance))
    return UnitMatern(float(density), *arrays)


class MaternTransitions(Transitions):
    """A Matérn's steps. Each array has shape (T,); a factor that is always 1 is None."""

    step: Array  # x
    decay: Array  # exp(-x)
    renewal: Array  # P(2d - 1, 2x)
    variance: Array
    size: int = eqx.field(static=True)
    gain: Array | None = None  # multiplies the whole previous state
    stretch: Array | None = None  # its i-th power multiplies the previous i-th derivative
    backward: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, size: int, step: Array, variance: Array) -> "MaternTransitions":
        """Separate steps, each of a scaled length."""
        step = jnp.where(step > _FORGOTTEN, _FORGOTTEN, jnp.where(step < 0, jnp.nan, step))
        decay = jnp.exp(-step)
        renewal = _incomplete_gamma(2 * size - 1, 2 * step, decay**2)
        # Zeroing x where exp(-x) is zero keeps its powers from overflowing.
        step = jnp.where(decay > 0, step, 0.0)
        return cls(step, decay, renewal, jnp.broadcast_to(variance, step.shape), size)

    def chained(self, is_first: Array, initial: Array, gain: Array | None, mirrored: bool) -> Self:
        # The stationary start is a step after which nothing is remembered.
        step, decay = (jnp.where(is_first, 0.0, x) for x in (self.step, self.decay))
        renewal = jnp.where(is_first, 1.0, self.renewal)
        return type(self)(step, decay, renewal, self.variance, self.size, gain, None, mirrored)

    def matrices(self) -> tuple[Array, Array]:
        transition, covariance = self._unit_matrices()
        return transition * self._carried(), covariance * self.variance[..., None, None]

    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        # dF/dx = A F, and dQ/dx is the outer square of the noise's impulse response. These are the
        # whole derivatives in x, so none is left for `decay` and `renewal`.
        unit = unit_matern(self.size)
        transition, covariance = self._unit_matrices()
        transition_gradient = transition_gradient * self._carried()
        slope = small.matmul(self._signed(unit.drift), transition)
        response = transition[..., -1]
        growth = small.dot(response, small.matvec(covariance_gradient, response))
        by_column = small.dot(transition_gradient.mT, transition.mT)
        orders = np.arange(self.size, dtype=self.step.dtype)
        return dataclasses.replace(
            self,
            step=small.inner(transition_gradient, slope)
            + unit.spectral_density * self.variance * growth,
            decay=None,
            renewal=None,
            variance=small.inner(covariance_gradient, covariance),
            gain=None if self.gain is None else small.dot(by_column, orders**0) / self.gain,
            stretch=None if self.stretch is None else small.dot(by_column, orders) / self.stretch,
        )

    def _unit_matrices(self) -> tuple[Array, Array]:
        unit = unit_matern(self.size)
        step, decay = self.step[..., None, None], self.decay[..., None, None]
        covariance = self.renewal[..., None, None] * self._signed(unit.stationary)
        if self.size > 1:
            covariance += decay * (decay * small.polynomial(self._signed(unit.covariance), step))
        return decay * small.polynomial(self._signed(unit.transition), step), covariance

    def _carried(self) -> Array:
        """The factor (..., 1, d) on each column of F."""
        carried = jnp.ones(self.size, self.step.dtype)
        if self.gain is not None:
            carried *= self.gain[..., None]
        if self.stretch is not None:
            for derivative in range(1, self.size):
                carried *= jnp.where(np.arange(self.size) < derivative, 1, self.stretch[..., None])
        return carried[..., None, :]

    def _signed(self, matrices: np.ndarray) -> np.ndarray:
        """Constants in this direction of time: reversing it negates every odd derivative."""
        signs = (-1 if self.backward else 1) ** np.arange(self.size)
        return (np.outer(signs, signs) * matrices).astype(self.step.dtype)

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return (self.size,)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _incomplete_gamma(order: int, u: Array, exp_minus_u: Array) -> Array:
    """P(order, u) for a whole `order`, given exp(-u); some 20 times as fast as `gammainc`."""
    if order == 1:
        return -jnp.expm1(-u)
    # Above the switch P > 0.05, so its complement loses little; below, its series is short.
    switch = float(special.gammaincinv(order, 0.05))
    ratios = np.cumprod(switch / np.arange(order + 1, order + 100))
    terms = 1 + int(np.sum(ratios > jnp.finfo(u.dtype).eps / 4))
    series_terms = np.cumprod([1.0, *(1 / np.arange(order + 1, order + terms))])
    head_terms = np.cumprod([1.0, *(1 / np.arange(1, order))])
    series = _poisson(order, u, exp_minus_u) * small.polynomial(
        series_terms, jnp.minimum(u, switch)
    )
    head = exp_minus_u * small.polynomial(head_terms, jnp.where(exp_minus_u > 0, u, 0.0))
    return jnp.where(u < switch, series, 1 - head)


@_incomplete_gamma.defjvp
def _incomplete_gamma_jvp(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _incomplete_gamma(order, *primals), _poisson(order - 1, *primals) * tangents[0]


def _poisson(count: int, u: Array, exp_minus_u: Array) -> Array:
    """exp(-u) uⁿ / n! for n = `count`, without overflow in either factor."""
    if count == 0:
        return exp_minus_u
    root = math.factorial(count) ** (-1 / count)
    return exp_minus_u * (jnp.where(exp_minus_u > 0, u, 0.0) * root) ** count

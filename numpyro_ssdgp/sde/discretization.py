"""Gaussian approximations of an SDE's transition: the interface, substeps and Euler's scheme."""

import abc
import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import (
    Array,
    as_float,
    is_traced,
    nan_where,
    read_count,
    read_finite,
)
from numpyro_ssdgp.sde.definiteness import INDEFINITE, is_semidefinite, repair_covariance
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.factors import cholesky


class Discretization(eqx.Module):
    """The base class of rules that approximate the mean and covariance of an SDE's next state.

    To write your own, subclass this and define `moments`.
    """

    @abc.abstractmethod
    def moments(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        """The mean, shape (d,), and covariance, shape (d, d), of X(t + dt) given X(t) = x."""

    def split(self) -> tuple["Discretization", int]:
        """The rule for one substep and their number, for callers that take them one by one."""
        return self, 1

    def _probe(self, x: Array) -> Any:
        """See `reuse`."""
        return self.moments(SDE(lambda x, t: jnp.sin(x + t), lambda x, t: x), x, x[0], x[0])


class Scheme(Discretization):
    """A discretisation given by one approximate step, which gains from substeps."""

    substeps: int = eqx.field(static=True, default=1, kw_only=True)
    repair: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        count = read_count(self.substeps, "substeps")
        limits.check("`substeps`", count, limits.SUBSTEPS, "Use fewer, with a higher-order `TME`.")

    @abc.abstractmethod
    def _increment(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        """The mean and covariance of X(t + dt) − x in a single step."""

    def split(self) -> tuple[Discretization, int]:
        return dataclasses.replace(self, substeps=1), self.substeps

    def moments(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        """The mean, shape (..., d), and covariance, shape (..., d, d), of X(t + dt) given X(t) = x.

        `t` and `dt` broadcast against the leading axes of `x`. Substeps are combined by cubature,
        which is exact for a linear SDE. An indefinite covariance is returned as it is, with a
        warning outside `jit`. If the covariance of a substep is indefinite, the result is NaN.
        """

        def single(x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
            step = self._step if self.substeps == 1 else self._joined_steps
            increment, covariance = step(sde, x, t, dt)
            return x + increment, covariance

        # Compiled afresh, since a cache would miss a change in what the SDE's functions close over.
        vectorized = jnp.vectorize(single, signature="(d),(),()->(d),(d,d)")
        mean, covariance = jax.jit(vectorized, inline=True)(*read_point(sde, x, t), read_step(dt))
        if not is_traced(covariance) and not is_semidefinite(covariance).all():
            warnings.warn(INDEFINITE, RuntimeWarning, stacklevel=2)
        return mean, covariance

    def _step(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        increment, covariance = self._increment(sde, x, t, dt)
        covariance = repair_covariance(covariance) if self.repair else covariance
        if covariance.dtype != jnp.float64:
            covariance = nan_where(_noise_underflows(sde, x, t, dt), covariance)
        return increment, covariance

    def _joined_steps(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        size, step = len(x), dt / self.substeps

        def advance(carry: tuple[Array, Array], index: Array) -> tuple[Any, None]:
            shift, covariance = carry
            spread = size**0.5 * cholesky(covariance).T
            spread = jnp.concatenate([spread, -spread])
            increments, noises = jax.vmap(
                lambda point: self._step(sde, point, t + index * step, step)
            )(x + shift + spread)
            increment, noise = increments.mean(0), noises.mean(0)
            deviations = spread + (increments - increment)
            covariance = small.outer(deviations, deviations).mean(0) + noise
            return (shift + increment, jnp.where(is_semidefinite(noise), covariance, jnp.nan)), None

        start = jnp.zeros_like(x), jnp.zeros((size, size), x.dtype)
        return sharding.scan(advance, start, jnp.arange(self.substeps))[0]


class Euler(Scheme):
    """The Euler–Maruyama scheme, in which a step has mean x + a dt and covariance b bᵀ dt.

    Here a is the drift and b is the dispersion, both evaluated at the start of the step.

    Args:
        substeps: The number of equal parts into which each step is cut.
    """

    repair: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def _increment(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        drift, dispersion = sde.coefficients(x, t)
        return drift * dt, small.outer(dispersion.T, dispersion.T).sum(0) * dt


def _noise_underflows(sde: SDE, x: Array, t: Array, dt: Array) -> Array:
    """Whether a step's noise would move the state, but has a variance that rounds to zero."""
    noise, precision = jnp.abs(sde.coefficients(x, t)[1]).max(-1) * jnp.sqrt(dt), jnp.finfo(x.dtype)
    return jnp.any((noise < precision.tiny**0.5) & (noise > precision.eps * jnp.abs(x)))


def check_model(sde: Any, discretization: Any, *, density: bool = False) -> None:
    """Raise unless the two arguments are what their names say, and suit each other."""
    check_discretization(discretization)
    _check_sde(sde)
    sde.check_discretization(discretization, density=density)


def check_discretization(discretization: Any) -> None:
    """Raise unless the argument is a discretisation."""
    if not isinstance(discretization, Discretization):
        raise TypeError(
            f"`discretization` must be an instance such as `TME(3)`, `LCD()` or `Euler()`, got "
            f"{discretization!r}."
        )


def _check_sde(sde: Any) -> None:
    if not isinstance(sde, SDE):
        raise TypeError(f"`sde` must be an `SDE(drift, dispersion)`, got {type(sde).__name__}.")


def read_point(sde: Any, x: Any, t: Any) -> tuple[Array, Array]:
    """A checked state of shape (..., d) and time, on the device."""
    _check_sde(sde)
    return jnp.atleast_1d(as_float(read_finite(x, "x"))), as_float(read_finite(t, "t"))


def read_step(dt: Any) -> Array:
    """A checked step, on the device."""
    dt = read_finite(dt, "dt")
    if not is_traced(dt) and (dt < 0).any():
        raise ValueError(
            "`dt` is negative, but an SDE runs only forwards. Give a step of 0 or more."
        )
    return as_float(dt)

"""Derivatives, maxima and integrals of log densities that treat each entry on its own."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from numpyro_ssdgp.inputs.arrays import Array

Elementwise = Callable[[Array], Array]

# The trapezoid rule takes this many steps of this size to each side, before a sinh stretches them.
_STEPS, _STEP = 15, 0.3
_LOG_WIDTHS, _WIDTH_HALVINGS = (-16.0, 2.0), 6


def derivative(function: Elementwise) -> Elementwise:
    """That of each entry of the result, for the same entry of the argument."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def summit(function: Elementwise, like: Array, reach: float, halvings: int) -> Array:
    """Where each entry has a maximum within ±sinh(`reach`). What overflows lies beyond it."""

    def is_rising(u: Array) -> Array:
        slope = derivative(function)(jnp.sinh(u))
        return jnp.where(jnp.isfinite(slope) & (slope != 0), slope > 0, u < 0)

    return jnp.sinh(_bisect(is_rising, like, -reach, reach, halvings))


def log_expectation(log_density: Elementwise, mean: Array, std: Array) -> Array:
    """The logarithm of the density's mean over a normal argument.

    The nodes follow the integrand's own peak and width, so the result is accurate even if the
    density is far narrower than the normal, or lies far out in its tail.
    """

    def integrand(z: Array) -> Array:
        return log_density(mean + std * z) - z**2 / 2

    peak = summit(integrand, mean, 10.0, 24)
    height, sides = integrand(peak), jnp.array([-1.0, 1.0]).reshape(2, *[1] * peak.ndim)

    def is_near(log_width: Array) -> Array:
        return (integrand(peak + sides * jnp.exp(log_width)) > height - 0.5).all(0)

    width = jnp.exp(_bisect(is_near, peak, *_LOG_WIDTHS, _WIDTH_HALVINGS))

    def add(node: Array, total: Array) -> Array:
        u = (node * _STEP).astype(peak.dtype)
        term = integrand(peak + width * jnp.sinh(u)) + jnp.log(jnp.cosh(u))
        return jnp.logaddexp(total, jnp.where(jnp.isnan(term), -jnp.inf, term))

    total = jax.lax.fori_loop(-_STEPS, _STEPS + 1, add, jnp.full_like(peak, -jnp.inf))
    total += jnp.log(width * _STEP / math.sqrt(2 * math.pi))
    return jnp.where(jnp.isnan(height), jnp.nan, total)


def _bisect(is_below: Elementwise, like: Array, low: float, high: float, halvings: int) -> Array:
    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, step = state
        return point + jnp.where(is_below(point), step, -step), step / 2

    first = jnp.full_like(like, (low + high) / 2), jnp.asarray((high - low) / 4, like.dtype)
    return jax.lax.fori_loop(0, halvings, halve, first)[0]

"""The Kalman filter and its adjoint as associative scans, of logarithmic depth in T.

The filter joins `stretches`. Its tangent and its adjoint are linear recursions once the gains are
known.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.recursion import linear_recursion, moment_recursion, shift
from numpyro_ssdgp.filtering.kalman import step as kalman_step
from numpyro_ssdgp.filtering.kalman import stretches
from numpyro_ssdgp.filtering.kalman.step import Adjoint, Innovation, Moments, Readout
from numpyro_ssdgp.inputs.arrays import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def previous_moments(
    components: tuple[int, ...],
    transition: Array,
    covariance: Array,
    y: Array,
    noise_variance: Array,
    row: Array | None,
) -> Moments:
    """The filtered state before each step. Without a `row` (T, d), the `components` are read."""

    def single_step(row: Array | None, *step: Array) -> stretches.Stretch:
        return stretches.single_step(*(*step, components if row is None else row))

    steps = jax.vmap(single_step)(row, transition, covariance, y, noise_variance)
    filtered = jax.vmap(stretches.last_state)(lax.associative_scan(jax.vmap(stretches.join), steps))
    return jax.tree.map(shift, filtered)


@previous_moments.defjvp
def _previous_moments_jvp(
    components: tuple[int, ...], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Moments, Moments]:
    # Square roots have no derivative where a covariance is singular, but the moments do.
    previous = previous_moments(components, *primals)

    def step(
        transition: Array, covariance: Array, y: Array, noise: Array, row: Array | None
    ) -> tuple[Moments, Innovation]:
        predicted = kalman_step.predict(previous, transition, covariance)
        return kalman_step.update(predicted, y, noise, components if row is None else row)

    _, direct, innovation = jax.jvp(step, primals, tangents, has_aux=True)
    row = primals[-1]
    closed, score, _ = linear_terms(primals[0], innovation, components if row is None else row)
    covariance = shift(moment_recursion(closed, jnp.zeros_like(score), direct.covariance)[1])
    moved = direct.mean + small.matvec(closed, small.matvec(covariance, score))
    return previous, Moments(shift(linear_recursion(closed, moved)), covariance)


def later_adjoints(transition: Array, innovation: Innovation, readout: Readout) -> Adjoint:
    """The adjoint after each step's update."""
    closed, score, information = linear_terms(transition, innovation, readout)
    earlier = moment_recursion(closed.mT, score, information, reverse=True)
    return Adjoint(*(shift(part, reverse=True) for part in earlier))


def linear_terms(
    transition: Array, innovation: Innovation, readout: Readout
) -> tuple[Array, Array, Array]:
    """How a step with its update moves the state before it, and what it tells about that state."""
    residual, precision, gain = innovation
    seen = kalman_step.read_rows(transition.mT, readout)
    weighted = seen * precision[..., None]
    closed = transition - small.outer(gain, seen)
    return closed, weighted * residual[..., None], small.outer(weighted, seen)

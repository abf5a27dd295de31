"""The Kalman filter and its adjoint as associative scans, of logarithmic depth in T.

The filter's operator is that of Särkkä and García-Fernández, "Temporal parallelization of Bayesian
smoothers" (2021). The adjoint is a linear recursion once the gains are known.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.recursion import moment_recursion, shift
from numpyro_ssdgp.filtering.kalman import step as kalman_step
from numpyro_ssdgp.filtering.kalman.step import Adjoint, Innovation, Moments
from numpyro_ssdgp.inputs.arrays import Array


class Stretch(NamedTuple):
    """A run of steps. Given the state x before it and the observations in it, its last state is
    N(transition x + mean, covariance), and their likelihood is exp(scoreᵀx - xᵀ information x / 2).
    """

    transition: Array
    mean: Array
    covariance: Array
    score: Array
    information: Array


def single_steps(
    transition: Array, covariance: Array, y: Array, noise_variance: Array, readout: tuple[int, ...]
) -> Stretch:
    """Each step with its observation, as a stretch of its own."""
    noise = Moments(jnp.zeros_like(covariance[..., 0]), covariance)
    state, innovation = kalman_step.update(noise, y, noise_variance, readout)
    closed, score, information = _linear_terms(transition, innovation, readout)
    return Stretch(closed, *state, score, information)


def join(first: Stretch, second: Stretch) -> Stretch:
    """Two consecutive stretches as one."""
    identity = np.eye(first.mean.shape[-1], dtype=first.mean.dtype)
    # The covariance of the state between them, given the second's observations too.
    factor = small.cholesky(first.covariance)
    inner = small.cholesky(identity + small.congruence(factor.mT, second.information))
    root = small.solve_lower(inner, factor.mT)
    between = small.matmul(root.mT, root)
    surprise = second.score - small.matvec(second.information, first.mean)
    pulled = small.matmul(second.information, first.transition)
    kept = first.transition - small.matmul(between, pulled)
    return Stretch(
        small.matmul(second.transition, kept),
        small.matvec(second.transition, first.mean + small.matvec(between, surprise)) + second.mean,
        small.congruence(second.transition, between) + second.covariance,
        small.matvec(kept.mT, surprise) + first.score,
        small.matmul(kept.mT, pulled) + first.information,
    )


def previous_moments(steps: Stretch) -> Moments:
    """The filtered state before each step."""
    whole = lax.associative_scan(join, steps)
    return Moments(shift(whole.mean), shift(whole.covariance))


def later_adjoints(transition: Array, innovation: Innovation, readout: tuple[int, ...]) -> Adjoint:
    """The adjoint after each step's update."""
    closed, score, information = _linear_terms(transition, innovation, readout)
    earlier = moment_recursion(closed.mT, score, information, reverse=True)
    return Adjoint(*(shift(part, reverse=True) for part in earlier))


def _linear_terms(
    transition: Array, innovation: Innovation, readout: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """How a step with its update moves the state before it, and what it tells about that state."""
    residual, precision, gain = innovation
    seen = kalman_step.read(transition.mT, readout)
    weighted = seen * precision[..., None]
    closed = transition - small.outer(gain, seen)
    return closed, weighted * residual[..., None], small.outer(weighted, seen)

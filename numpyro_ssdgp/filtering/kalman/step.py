"""One step of the Kalman filter for a scalar observation, and one of its adjoint.

The observation is a `Readout` of the state, plus noise. A missing one is NaN. Leading axes
broadcast, so each function serves inside a loop and across time alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array

# The components of the state that add up to the signal, or the weight (..., d) of each.
Readout = tuple[int, ...] | Array


class Moments(NamedTuple):
    """A Gaussian state: mean (..., d) and covariance (..., d, d)."""

    mean: Array
    covariance: Array


class Innovation(NamedTuple):
    """What one observation tells the filter. All of it is zero for a missing one."""

    residual: Array  # the observation less its prediction
    precision: Array  # 1 / the residual's variance
    gain: Array  # (..., d)


class Adjoint(NamedTuple):
    """The Bryson–Frazier variables: the gradient and negative Hessian, with respect to the state's
    mean, of the log likelihood of the observations still to come."""

    score: Array  # (..., d)
    information: Array  # (..., d, d)


class Evidence(NamedTuple):
    """One observation, seen from all the others. C is the covariance of all of them."""

    weight: Array  # its entry of C⁻¹ y
    curvature: Array  # its entry of diag(C⁻¹)
    lever: Array  # (..., d); times the filtered covariance, a part of the readout's gradient


def read(vector: Array, readout: Readout) -> Array:
    """The `readout` of the last axis."""
    if not isinstance(readout, tuple):
        return small.dot(vector, readout)
    return small.total(vector[..., index] for index in readout)


def read_rows(matrix: Array, readout: Readout) -> Array:
    """The `readout` of each row."""
    return read(matrix, readout if isinstance(readout, tuple) else readout[..., None, :])


def indicator(readout: Readout, like: Array) -> Array:
    """`readout` as weights, with the size and dtype of the vector `like`."""
    if not isinstance(readout, tuple):
        return readout
    return np.isin(np.arange(like.shape[-1]), readout).astype(like.dtype)


def predict(state: Moments, transition: Array, covariance: Array) -> Moments:
    """The state one step later."""
    return Moments(
        small.matvec(transition, state.mean),
        small.congruence(transition, state.covariance) + covariance,
    )


def update(
    state: Moments, y: Array, noise_variance: Array, readout: Readout
) -> tuple[Moments, Innovation]:
    """The state given one more observation."""
    missing = jnp.isnan(y)
    cross = read_rows(state.covariance, readout)
    variance = jnp.where(missing, 1.0, read(cross, readout) + noise_variance)
    precision = jnp.where(missing, 0.0, 1 / variance)
    residual = jnp.where(missing, 0.0, y - read(state.mean, readout))
    gain = cross * precision[..., None]
    covariance = state.covariance - small.outer(gain, cross)
    if isinstance(readout, tuple) and readout == (0,):
        # The observed component's covariances shrink by a factor; subtracting would cancel.
        shrunk = cross * jnp.where(missing, 1.0, noise_variance * precision)[..., None]
        first = np.arange(cross.shape[-1]) == 0
        covariance = jnp.where(first[:, None], shrunk[..., None, :], covariance)
        covariance = jnp.where(first[None, :], shrunk[..., :, None], covariance)
    mean = state.mean + gain * residual[..., None]
    return Moments(mean, covariance), Innovation(residual, precision, gain)


def update_adjoint(
    adjoint: Adjoint, innovation: Innovation, readout: Readout
) -> tuple[Adjoint, Evidence]:
    """The adjoint before an update, and the observation's evidence."""
    residual, precision, gain = innovation
    observed = indicator(readout, gain)
    pull = small.matvec(adjoint.information, gain)
    weight = precision * residual - small.dot(gain, adjoint.score)
    curvature = precision + small.dot(gain, pull)
    correction = small.outer(observed, pull - curvature[..., None] * observed / 2)
    earlier = Adjoint(
        adjoint.score + weight[..., None] * observed,
        adjoint.information - (correction + correction.mT),
    )
    return earlier, Evidence(weight, curvature, pull + weight[..., None] * adjoint.score)


def predict_adjoint(adjoint: Adjoint, transition: Array) -> Adjoint:
    """The adjoint one step earlier."""
    return Adjoint(
        small.matvec(transition.mT, adjoint.score),
        small.congruence(transition.mT, adjoint.information),
    )


def transition_gradients(
    adjoint: Adjoint, previous: Moments, transition: Array
) -> tuple[Array, Array]:
    """The log likelihood's gradients for a step's F and Q, given the adjoint before its update."""
    spread = small.outer(adjoint.score, adjoint.score) - adjoint.information
    moved = small.matmul(transition, previous.covariance)
    return small.outer(adjoint.score, previous.mean) + small.matmul(spread, moved), spread / 2

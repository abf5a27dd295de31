"""The Kalman filter and smoother of a time-invariant model, at a cost per step linear in its size.

The state is B independent blocks of size d, and the first components of the blocks add up to the
signal. The observations are evenly spaced, and none is missing. Time is the leading axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.factors import product

# The doubling looks at most 2 to this power steps ahead.
_MAX_DOUBLINGS = 64


class InvariantModel(NamedTuple):
    """x[k] = F x[k − 1] + N(0, Q) and y[k] = Σ x[k][:, 0] + N(0, R), for a stable F."""

    transition: Array  # the blocks of F, (B, d, d)
    covariance: Array  # the blocks of Q, (B, d, d)
    noise_variance: Array  # R, ()


class SteadyState(NamedTuple):
    """The covariances far from both ends of a series, each (B d, B d)."""

    predicted: Array
    filtered: Array
    smoothed: Array


def solve_riccati(model: InvariantModel) -> SteadyState:
    """The fixed point of the filter's Riccati equation, by doubling. It needs no data, and R ≥ 0.

    A stretch of n steps is summed up by the response A of its last state to the state before it,
    that last state's covariance C, and the information J that it holds on the state before.
    """
    transition, covariance = _dense(model.transition), _dense(model.covariance)
    identity = jnp.eye(len(transition), dtype=transition.dtype)
    readout = identity[:: model.transition.shape[-1]].sum(0)
    cross, seen = product(covariance, readout), product(readout, transition)
    variance = product(readout, cross) + model.noise_variance
    one_step = (
        transition - jnp.outer(cross, seen) / variance,
        covariance - jnp.outer(cross, cross) / variance,
        jnp.outer(seen, seen) / variance,
    )

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, response, spread, information = state
        right = jnp.hstack([response, spread])
        moved, narrowed = jnp.hsplit(
            jnp.linalg.solve(identity + product(spread, information), right), 2
        )
        spread = spread + product(product(response, narrowed), response.T)
        information = information + product(product(response.T, information), moved)
        return count + 1, product(response, moved), _symmetric(spread), _symmetric(information)

    def remembers(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_DOUBLINGS) & (jnp.abs(state[1]).max() > jnp.finfo(cross.dtype).eps)

    _, _, filtered, information = lax.while_loop(remembers, double, (0, *one_step))
    return SteadyState(
        product(product(transition, filtered), transition.T) + covariance,
        filtered,
        _symmetric(jnp.linalg.solve(identity + product(filtered, information), filtered)),
    )


def steady_filter(model: InvariantModel, steady: SteadyState, y: Array) -> tuple[Array, Array]:
    """The filtered means (T, B, d) under the steady gain, and the residuals (T,)."""
    gain, _ = _gain(model, steady)

    def step(mean: Array, value: Array) -> tuple[Array, tuple[Array, Array]]:
        mean = small.matvec(model.transition, mean)
        residual = value - mean[:, 0].sum()
        mean = mean + gain * residual
        return mean, (mean, residual)

    return lax.scan(step, jnp.zeros_like(gain), y)[1]


def steady_smoother(model: InvariantModel, steady: SteadyState, y: Array) -> Array:
    """The smoothed means (T, B, d); exact if the first state has the covariance `predicted`."""
    gain, variance = _gain(model, steady)

    def backward(score: Array, residual: Array) -> tuple[Array, Array]:
        score = score.at[:, 0].add(residual / variance - (gain * score).sum())
        return small.matvec(model.transition.mT, score), score

    def forward(mean: Array, score: Array) -> tuple[Array, Array]:
        mean = small.matvec(model.transition, mean) + small.matvec(model.covariance, score)
        return mean, mean

    residuals = steady_filter(model, steady, y)[1]
    scores = lax.scan(backward, jnp.zeros_like(gain), residuals, reverse=True)[1]
    first = product(steady.predicted, scores[0].ravel()).reshape(gain.shape)
    return jnp.concatenate([first[None], lax.scan(forward, first, scores[1:])[1]])


def _gain(model: InvariantModel, steady: SteadyState) -> tuple[Array, Array]:
    """The gain (B, d) and the residuals' variance."""
    size = model.transition.shape[-1]
    cross = steady.predicted[:, ::size].sum(1).reshape(-1, size)
    variance = cross[:, 0].sum() + model.noise_variance
    return cross / variance, variance


def _dense(blocks: Array) -> jax.Array:
    count, size, _ = blocks.shape
    spread = blocks[:, :, None, :] * jnp.eye(count, dtype=blocks.dtype)[:, None, :, None]
    return spread.reshape(count * size, count * size)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2

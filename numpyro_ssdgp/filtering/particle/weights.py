"""Weighted particles: their limits, weights and resampling, whatever model moves them."""

import math

import jax
import jax.numpy as jnp

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_count

# Paths are drawn backwards in groups that weigh at most this many pairs of states at once.
PAIRS = 2**20


def check_size(num_particles: int, num_paths: int | None, length: int, width: int) -> None:
    """Refuse too many particles or paths, each of which keeps `width` numbers at `length` times."""
    counts = {
        "num_particles": read_count(num_particles, "num_particles"),
        "num_paths": num_paths or 0,
    }
    for name, count in counts.items():
        limits.check(
            f"The count of numbers that `{name}` would store",
            count * length * width,
            limits.STORED_NUMBERS,
            "Lower it, or use `gaussian_smoother`.",
        )
    limits.check(
        "The length of `t` times `num_particles` times `num_paths`",
        length * math.prod(counts.values()),
        limits.BACKWARD_PAIRS,
        "Lower `num_paths`, or use `gaussian_smoother`.",
    )


def uniform_log_weights(count: int) -> Array:
    """The normalised log weights of `count` equal particles."""
    return jnp.full(count, -jnp.log(as_float(count)))


def effective_sample_size(log_weights: Array) -> Array:
    """1 / Σ w² over the last axis of normalised log weights."""
    return 1 / jnp.exp(2 * log_weights).sum(-1)


def pick(log_weights: Array, uniforms: Array) -> Array:
    """The indices that draws from [0, 1) select; the log weights need not be normalised."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    # Counting down from the top never selects a zero weight at either end, however it rounds.
    remaining = jnp.maximum(1 - uniforms, jnp.finfo(cumulative.dtype).eps)
    return jnp.searchsorted(cumulative, remaining * cumulative[-1])


def resample(key: Array, log_weights: Array) -> tuple[Array, Array]:
    """Ancestors and their log weights: systematic below half the sample size, else unchanged."""
    count = len(log_weights)
    indices = jnp.arange(count)
    ancestors = pick(log_weights, (indices + jax.random.uniform(key)) / count)
    needed = effective_sample_size(log_weights) < count / 2
    return (
        jnp.where(needed, ancestors, indices),
        jnp.where(needed, -jnp.log(as_float(count)), log_weights),
    )

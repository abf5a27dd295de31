"""Runs of Kalman steps, and the associative operator that joins them.

The scan is that of Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers"
(2021), but its elements are not. Theirs are conditioned on their observations given the state
before them, which divides by a variance that vanishes with the noise and the step. Here a run keeps
d observations aside, and is conditioned only on combinations that are free of that earlier state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.filtering.kalman.step import Moments, Readout, read_rows
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.factors import triangularize


class Stretch(NamedTuple):
    """A run of steps, given the state x before it, as the vector slope x + offset + factor normals.

    Its first d entries have been observed to be zero, and the last d are the run's last state.
    """

    slope: Array  # (2d, d)
    offset: Array  # (2d,)
    factor: Array  # (2d, 2d)


def single_step(
    transition: Array, covariance: Array, y: Array, noise_variance: Array, readout: Readout
) -> Stretch:
    """One step with its observation, as a stretch."""
    size = len(transition)
    state = jnp.hstack(
        [transition, jnp.zeros((size, 1 + size), y.dtype), small.cholesky(covariance)]
    )
    error = read_rows(state.T, readout).at[size].set(-y).at[size + 1].set(jnp.sqrt(noise_variance))
    observed = jnp.where((np.arange(size)[:, None] == 0) & ~jnp.isnan(y), error, 0.0)
    rows = jnp.vstack([observed, state])
    return Stretch(rows[:, :size], rows[:, size], rows[:, size + 1 :])


def join(first: Stretch, second: Stretch) -> Stretch:
    """Two consecutive stretches as one."""
    size = first.slope.shape[1]
    earlier = jnp.column_stack([*first, jnp.zeros_like(second.factor)])
    later = small.matmul(second.slope, earlier[size:])
    later += jnp.column_stack(
        [jnp.zeros_like(first.slope), second.offset, jnp.zeros_like(first.factor), second.factor]
    )
    rows = jnp.vstack([_eliminated(jnp.vstack([earlier[:size], later[:size]])), later[size:]])
    return Stretch(rows[size:, :size], *_conditioned(rows[:, size], rows[:, size + 1 :], size))


def last_state(stretch: Stretch) -> Moments:
    """The filtered state at the end of a stretch that starts the series."""
    mean, factor = _conditioned(stretch.offset, stretch.factor, stretch.slope.shape[1])
    return Moments(mean, small.matmul(factor, factor.T))


def _eliminated(rows: Array) -> Array:
    """The 2d observed `rows` (slope, offset, factor), combined so that the first d have no slope.

    This is Gaussian elimination with complete pivoting, on rows scaled to one size.
    """
    size = len(rows) // 2
    scale = jnp.where(np.arange(rows.shape[1]) == size, 0.0, jnp.abs(rows)).max(1, keepdims=True)

    def eliminate(count: Array, rows: Array) -> Array:
        index, last = jnp.arange(2 * size)[:, None], 2 * size - 1 - count
        place = jnp.where(index <= last, jnp.abs(rows[:, :size]), -1.0).argmax()
        row, column = place // size, place % size
        pivot, rows = rows[row], jnp.where(index == row, rows[last], rows)
        shares = rows[:, column] / jnp.where(pivot[column] == 0, 1.0, pivot[column])
        reduced = (rows - small.outer(shares, pivot)).at[:, column].set(0.0)
        return jnp.where(index < last, reduced, jnp.where(index == last, pivot, rows))

    return lax.fori_loop(0, size, eliminate, rows / jnp.where(scale > 0, scale, 1.0))


def _conditioned(mean: Array, factor: Array, count: int) -> tuple[Array, Array]:
    """The mean and factor of the rest of a Gaussian vector whose first `count` entries are zero."""
    lower = triangularize(factor)
    normals = small.solve_lower(lower[:count, :count], mean[:count, None])[:, 0]
    return mean[count:] - small.matvec(lower[count:, :count], normals), lower[count:, count:]

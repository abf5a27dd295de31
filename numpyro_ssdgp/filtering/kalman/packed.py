"""Kalman steps for a large state of small independent blocks, in O(d²) and not O(d³).

The n blocks are padded to one size b. The state holds the first component of each, then the second
of each, and so on, so that F acts by b² products of whole rows. Every sum is written out and every
reused vector is fenced, which lets a step compile to plain vectorised loops.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.loop import fenced, runs_in_scalars
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.filtering.kalman.step import (
    Adjoint,
    Evidence,
    Innovation,
    Moments,
    Readout,
    indicator,
)
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.linear import Transitions

_MAX_PADDING = 2.5


def is_worth_packing(block_sizes: tuple[int, ...]) -> bool:
    """Whether blocks of these sizes are filtered faster packed."""
    size, count = sum(block_sizes), len(block_sizes)
    if is_parallel() or count < 3 or runs_in_scalars(size):
        return False
    # While a dense step is still unrolled, it beats building and padding larger blocks.
    if size <= small.UNROLL_LIMIT and max(block_sizes) > 2:
        return False
    return count * max(block_sizes) <= _MAX_PADDING * size


class PackedTransitions(eqx.Module):
    """`Transitions` in the packed order, as blocks of shape (T, b, b, n)."""

    transition: Array
    covariance: Array
    block_sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, transitions: Transitions) -> "PackedTransitions":
        """The same steps, packed."""
        size = max(transitions.block_sizes)

        def padded(run: Array) -> Array:
            extra = (0, size - run.shape[-1])
            return jnp.pad(jnp.moveaxis(run, 1, -1), [(0, 0), extra, extra, (0, 0)])

        transition, covariance = (
            jnp.concatenate([padded(run) for run in runs], -1)
            for runs in zip(*transitions.blocks(), strict=True)
        )
        return cls(transition, covariance, transitions.block_sizes)

    @property
    def state_dim(self) -> int:
        """The size b n of the padded state."""
        return max(self.block_sizes) * len(self.block_sizes)

    @property
    def readout(self) -> tuple[int, ...]:
        """The first component of each block."""
        return tuple(range(len(self.block_sizes)))

    @property
    def places(self) -> np.ndarray:
        """Where each component of the plain state lies in the packed one."""
        count = len(self.block_sizes)
        return np.concatenate([k + count * np.arange(b) for k, b in enumerate(self.block_sizes)])

    def pack(self, vectors: Array) -> Array:
        """Vectors (..., d) in the packed order."""
        source = np.zeros(self.state_dim, int)
        source[self.places] = np.arange(len(self.places))
        return jnp.where(np.isin(np.arange(len(source)), self.places), vectors[..., source], 0.0)

    def advance(self, columns: Array, transposed: bool = False) -> Array:
        """F, or its transpose, times `columns` (..., b n, q)."""
        blocks = self.transition.swapaxes(-3, -2) if transposed else self.transition
        rows = self._by_block(columns)
        terms = (
            blocks[..., k, :, None] * rows[..., k : k + 1, :, :] for k in range(blocks.shape[-2])
        )
        return small.total(terms).reshape(columns.shape)

    def outer(self, left: Array, right: Array) -> Array:
        """The blocks of `left @ right.T`, for columns (..., b n, q)."""
        left, right = self._by_block(left), self._by_block(right)
        return small.dot(left[..., :, None, :, :], right[..., None, :, :, :])

    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        """Gradients for the blocks, which are what is stored."""
        return type(self)(transition_gradient, covariance_gradient, self.block_sizes)

    def _by_block(self, columns: Array) -> Array:
        return columns.reshape(*columns.shape[:-2], -1, len(self.block_sizes), columns.shape[-1])


def combine_rows(matrix: Array, weights: Readout) -> Array:
    """`weights @ matrix`, for one matrix (d, q)."""
    if isinstance(weights, tuple):
        return small.total(matrix[k] for k in weights)
    return _row_sum(weights[:, None] * matrix)


def forward_step(
    previous: Moments, steps: PackedTransitions, y: Array, noise_variance: Array, readout: Readout
) -> tuple[Moments, Innovation]:
    """The state after one more step and its observation."""
    mean = fenced(steps.advance(previous.mean[:, None]))
    diagonal = np.eye(len(steps.block_sizes), dtype=bool)[:, None]
    added = jnp.where(diagonal, steps.covariance[:, None], 0.0).reshape(previous.covariance.shape)
    covariance = fenced(_congruence(steps, previous.covariance) + added)
    cross, missing = fenced(combine_rows(covariance, readout)), jnp.isnan(y)
    variance = jnp.where(missing, 1.0, combine_rows(cross[:, None], readout)[0] + noise_variance)
    precision = jnp.where(missing, 0.0, 1 / variance)
    residual = fenced(jnp.where(missing, 0.0, y - combine_rows(mean, readout)[0]))
    gain = fenced(cross * precision)
    state = Moments(mean[:, 0] + gain * residual, covariance - small.outer(gain, cross))
    return state, Innovation(residual, precision, gain)


def backward_step(
    adjoint: Adjoint,
    steps: PackedTransitions,
    previous: Moments,
    innovation: Innovation,
    readout: Readout,
) -> tuple[Adjoint, Evidence, PackedTransitions]:
    """The adjoint one step earlier, the observation's evidence, and the step's gradient."""
    residual, precision, gain = innovation
    observed, count = indicator(readout, gain), len(steps.block_sizes)
    pull = fenced(combine_rows(adjoint.information, gain))
    weight = fenced(precision * residual - _row_sum(gain * adjoint.score))
    curvature = fenced(precision + _row_sum(gain * pull))
    half, score = fenced(pull - curvature * observed / 2), fenced(adjoint.score + weight * observed)
    correction = small.outer(observed, half) + small.outer(half, observed)
    information = fenced(adjoint.information - correction)

    # With S = score scoreᵀ − information, the gradients are the blocks of S F P + score meanᵀ for
    # F, and of S / 2 for Q. Both S and P are symmetric, so the first is a sum over rows.
    spread = (small.outer(score, score) - information).reshape(len(score), -1, 1, count)
    moved = fenced(steps.advance(previous.covariance)).reshape(len(score), 1, -1, count)
    from_mean = score.reshape(-1, 1, count) * previous.mean.reshape(-1, count)
    by_block = spread.reshape(-1, count, len(score) // count, count)
    own = jnp.where(np.eye(count, dtype=bool)[:, None], by_block, 0.0).swapaxes(0, 1)
    gradient = steps.pull_back(_row_sum(spread * moved) + from_mean, _row_sum(own) / 2)

    earlier = steps.advance(score[:, None], True)[:, 0], _congruence(steps, information, True)
    return Adjoint(*earlier), Evidence(weight, curvature, pull + weight * adjoint.score), gradient


def _row_sum(rows: Array) -> Array:
    return small.total(rows[k] for k in range(len(rows)))


def _congruence(steps: PackedTransitions, matrix: Array, transposed: bool = False) -> Array:
    """F M Fᵀ, or Fᵀ M F."""
    blocks = steps.transition.swapaxes(0, 1) if transposed else steps.transition
    half = fenced(steps.advance(matrix, transposed)).reshape(len(matrix), *blocks.shape[1:])
    terms = (blocks[:, k] * half[:, k : k + 1] for k in range(len(blocks)))
    return small.total(terms).reshape(matrix.shape)

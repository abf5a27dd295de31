"""Exact discretisation of linear SDEs, dx = A x dt + B dW, whose coefficients hold over a step."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp.inputs.arrays import Array, as_float

# With |A| h <= 1/4, this many terms past an entry's leading one reach float64 precision.
_TAYLOR_TERMS = 14
_DOUBLING_GROUPS = _DOUBLINGS_PER_GROUP = 8


class Transitions(eqx.Module):
    """The steps x[k] = F[k] x[k - 1] + N(0, Q[k]) of a linear model; F[0] = 0 starts it.

    Every leaf has time as its leading axis. A kind stores as few numbers per step as it can, and
    the Kalman loops build each step's matrices from a slice of them.
    """

    @abc.abstractmethod
    def matrices(self) -> tuple[Array, Array]:
        """F and Q, of shape (..., d, d), by elementwise operations alone."""

    @abc.abstractmethod
    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        """Gradients for F and Q as gradients for the stored numbers, elementwise too.

        None stands for a gradient of zeros.
        """

    def chained(self, is_first: Array, initial: Array, gain: Array | None, mirrored: bool) -> Self:
        """Separate steps as a chain, which starts from the covariance `initial` where `is_first`.

        `initial` is None if the steps know their own start. Any `gain` (T,) multiplies F.
        If `mirrored`, every second state component changes sign.
        """
        raise NotImplementedError

    def blocks(self) -> list[tuple[Array, Array]]:
        """F and Q along their diagonal, as runs of n blocks of one size, each (..., n, b, b)."""
        transition, covariance = self.matrices()
        return [(transition[..., None, :, :], covariance[..., None, :, :])]

    def factor(self) -> Array:
        """A lower factor (..., d, d) of Q."""
        return _spread_out([small.cholesky(covariance) for _, covariance in self.blocks()])

    def advance(self, columns: Array, transposed: bool = False) -> Array:
        """F, or its transpose, times `columns` (..., d, q)."""
        parts, start, width = [], 0, columns.shape[-1]
        for transition, _ in self.blocks():
            count, size = transition.shape[-3:-1]
            own = columns[..., start : start + count * size, :]
            own = own.reshape(*own.shape[:-2], count, size, width)
            moved = small.matmul(transition.mT if transposed else transition, own)
            parts.append(moved.reshape(*moved.shape[:-3], count * size, width))
            start += count * size
        return jnp.concatenate(parts, -2)

    def outer(self, left: Array, right: Array) -> Array:
        """`left @ right.T` for columns (..., d, q), in the form that `pull_back` takes."""
        return small.matmul(left, right.mT)

    @property
    @abc.abstractmethod
    def block_sizes(self) -> tuple[int, ...]:
        """The state sizes of the independent terms."""

    @property
    def state_dim(self) -> int:
        """The size d of the state."""
        return sum(self.block_sizes)

    @property
    def readout(self) -> tuple[int, ...]:
        """The state components that add up to the signal: the first of each term."""
        return tuple(sum(self.block_sizes[:k]) for k in range(len(self.block_sizes)))


class DenseTransitions(Transitions):
    """Transitions stored as matrices of shape (T, d, d)."""

    transition: Array
    covariance: Array

    def matrices(self) -> tuple[Array, Array]:
        return self.transition, self.covariance

    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        return type(self)(transition_gradient, covariance_gradient)

    def chained(self, is_first: Array, initial: Array, gain: Array | None, mirrored: bool) -> Self:
        transition, covariance = self.matrices()
        if gain is not None:
            transition *= gain[..., None, None]
        if mirrored:
            signs = (-1) ** np.indices(transition.shape[-2:]).sum(0)
            transition, covariance = transition * as_float(signs), covariance * as_float(signs)
        if initial is None:
            return type(self)(transition, covariance)

        def start(is_first: Array, transition: Array, covariance: Array) -> Array:
            return type(self)(
                small.entrywise(lambda x: jnp.where(is_first, 0.0, x), transition),
                small.entrywise(lambda *xs: jnp.where(is_first, *xs), initial, covariance),
            )

        return jax.vmap(start)(is_first, transition, covariance)

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return (self.transition.shape[-1],)


class BlockTransitions(Transitions):
    """The transitions of independent terms, side by side."""

    terms: tuple[Transitions, ...]

    def matrices(self) -> tuple[Array, Array]:
        transitions, covariances = zip(*(term.matrices() for term in self.terms), strict=True)
        return block_diagonal(transitions), block_diagonal(covariances)

    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        start, gradients = 0, []
        for term in self.terms:
            block = (..., *2 * [slice(start, start + term.state_dim)])
            gradients.append(term.pull_back(transition_gradient[block], covariance_gradient[block]))
            start += term.state_dim
        return type(self)(tuple(gradients))

    def blocks(self) -> list[tuple[Array, Array]]:
        return [run for term in self.terms for run in term.blocks()]

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return tuple(size for term in self.terms for size in term.block_sizes)


class StackedTransitions(Transitions):
    """The transitions of terms of one kind. Each leaf has the terms as its axis after time."""

    stacked: Transitions
    count: int = eqx.field(static=True)

    def matrices(self) -> tuple[Array, Array]:
        transitions, covariances = self.stacked.matrices()
        return _spread_out([transitions]), _spread_out([covariances])

    def pull_back(self, transition_gradient: Array, covariance_gradient: Array) -> Self:
        size = self.stacked.state_dim
        spans = [slice(k * size, (k + 1) * size) for k in range(self.count)]
        gradients = (
            jnp.stack([gradient[..., span, span] for span in spans], -3)
            for gradient in (transition_gradient, covariance_gradient)
        )
        return type(self)(self.stacked.pull_back(*gradients), self.count)

    def chained(self, is_first: Array, initial: Array, gain: Array | None, mirrored: bool) -> Self:
        blocks = jnp.diagonal(initial.reshape(2 * (self.count, self.stacked.state_dim)), 0, 0, 2)
        gain = None if gain is None else gain[:, None]
        stacked = self.stacked.chained(is_first[:, None], blocks.T, gain, mirrored)
        return type(self)(stacked, self.count)

    def blocks(self) -> list[tuple[Array, Array]]:
        return [self.stacked.matrices()]

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return self.stacked.block_sizes * self.count


def _spread_out(runs: list[Array]) -> Array:
    """Runs of blocks (..., n, b, b) as one matrix."""

    def spread(run: Array) -> Array:
        count, size = run.shape[-3:-1]
        if count == 1:
            return run[..., 0, :, :]
        diagonal = np.eye(count, dtype=bool)[:, None, :, None]
        matrix = jnp.where(diagonal, run[..., None, :], 0.0)
        return matrix.reshape(*run.shape[:-3], count * size, count * size)

    return block_diagonal(tuple(map(spread, runs)))


def block_diagonal(blocks: tuple[Array, ...]) -> Array:
    """Matrices with equal leading axes, placed along a diagonal."""
    width, start, rows = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        end = start + block.shape[-1]
        rows.append(jnp.pad(block, [(0, 0)] * (block.ndim - 1) + [(start, width - end)]))
        start = end
    return jnp.concatenate(rows, axis=-2)


def stationary_covariance(drift: Array, diffusion: Array) -> Array:
    """The P of shape (d, d) that solves A P + P Aᵀ + B Bᵀ = 0, given A and B Bᵀ."""
    identity = jnp.eye(drift.shape[-1], dtype=drift.dtype)
    operator = jnp.kron(drift, identity) + jnp.kron(identity, drift)
    solution = jnp.linalg.solve(operator, -diffusion.ravel()).reshape(drift.shape)
    return (solution + solution.T) / 2


def discretize_linear(drift: Array, diffusion: Array, steps: Array) -> tuple[Array, Array]:
    """F = exp(A Δ) and Q = ∫ exp(A s) B Bᵀ exp(A s)ᵀ ds, given A, B Bᵀ (..., d, d) and Δ (...).

    Both come from Taylor series on a fraction of the step and repeated doubling. Doubling only
    adds covariances, so Q neither cancels on short steps nor overflows on long ones.
    """
    reach = lax.stop_gradient(4 * jnp.abs(drift).sum(-1).max(-1) * steps)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(reach, 1.0)))[..., None, None]
    fraction = steps[..., None, None] * jnp.exp2(-doublings)
    identity = np.eye(drift.shape[-1], dtype=fraction.dtype)
    scaled_drift, scaled_diffusion = jnp.broadcast_arrays(drift * fraction, diffusion * fraction)

    # F - I is carried in place of F, whose ones would swamp a slow mode's small change.
    def horner(series: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        spread = small.matmul(scaled_drift, series[1])
        change = small.matmul(scaled_drift, identity + series[0]) / power
        return (change, scaled_diffusion + (spread + spread.mT) / (power + 1)), None

    def double(series: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], None]:
        change, covariance = series
        needed = level < doublings
        longer = covariance + small.congruence(identity + change, covariance)
        change = jnp.where(needed, 2 * change + small.matmul(change, change), change)
        return (change, jnp.where(needed, longer, covariance)), None

    @jax.checkpoint
    def group(series: tuple[Array, Array], levels: Array) -> tuple[tuple[Array, Array], None]:
        needed = jnp.any(levels[0] < doublings)
        return lax.cond(
            needed, lambda: sharding.scan(double, series, levels), lambda: (series, None)
        )

    powers = np.arange(_TAYLOR_TERMS + 2 * len(identity), 0, -1, dtype=fraction.dtype)
    series, _ = sharding.scan(horner, (jnp.zeros_like(scaled_drift), scaled_diffusion), powers)
    levels = np.arange(_DOUBLING_GROUPS * _DOUBLINGS_PER_GROUP, dtype=fraction.dtype)
    (change, covariance), _ = sharding.scan(group, series, levels.reshape(_DOUBLING_GROUPS, -1))
    return identity + change, (covariance + covariance.mT) / 2

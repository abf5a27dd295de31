"""The Kalman filter over blocks, and its Bryson–Frazier adjoint.

The data are q columns that share their missing slots, and so their gains. A covariance is held term
by term, as a dictionary of its blocks (i, j) with i ≤ j.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp._numerics.compiled.loop import fenced
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.space.copies import Copies, matmul

Terms = tuple[Copies, ...]
Symmetric = dict[tuple[int, int], Array]


class BlockModel(NamedTuple):
    """A zero-mean linear model and its data. An empty slot has zero rows, data 0 and variance 1."""

    terms: Terms
    columns: Array  # (B, n, q)
    noise_variance: Array  # (B, n)
    spaces: tuple[Array, ...]  # each term's `Copies.space`


class State(NamedTuple):
    """Means (d K, q) by term, and their covariance; or the adjoint's scores and information."""

    vectors: tuple[Array, ...]
    matrix: Symmetric

    @classmethod
    def zero(cls, terms: Terms, count: int) -> "State":
        """For `count` columns."""
        sizes, dtype = [np.prod(term.shape) for term in terms], terms[0].transition.dtype
        pairs = itertools.combinations_with_replacement(range(len(terms)), 2)
        matrix = {(i, j): jnp.zeros((sizes[i], sizes[j]), dtype) for i, j in pairs}
        return cls(tuple(jnp.zeros((size, count), dtype) for size in sizes), matrix)


class Update(NamedTuple):
    """What one block tells the filter. S is the covariance of its slots given earlier blocks."""

    whitener: Array  # (n, n), the inverse of the lower factor L of S
    gains: tuple[Array, ...]  # L⁻¹ H P, by term (n, d K)
    whitened: Array  # L⁻¹ times the residuals, (n, q)

    @property
    def log_det(self) -> Array:
        """log |L⁻¹|, summed over all blocks."""
        return jnp.log(jnp.diagonal(self.whitener, 0, 1, 2)).sum()


class Forward(NamedTuple):
    """A pass of the filter."""

    filtered: State
    update: Update


class Backward(NamedTuple):
    """One block, seen from all the data. C is the covariance of one column."""

    now: Terms
    previous: State  # filtered at the block before
    filtered: State
    later: State  # the adjoint of the blocks that follow, at the filtered state
    adjoint: State  # that of this block too, at the predicted state
    weights: Array  # (n, q), its rows of C⁻¹ times the columns
    curvature: Array  # (n,), its entries of diag(C⁻¹)
    gains: tuple[Array, ...]  # S⁻¹ H P
    pulls: tuple[Array, ...]  # those times the later information

    @property
    def smoothed(self) -> tuple[Array, ...]:
        """The means given all the data."""
        moves = times(tuple(x.T for x in self.later.vectors), self.filtered.matrix)
        return tuple(mean + x.T for mean, x in zip(self.filtered.vectors, moves, strict=True))


def block(matrix: Symmetric, i: int, j: int) -> Array:
    """Any block of a symmetric matrix."""
    return matrix[i, j] if i <= j else matrix[j, i].T


def times(rows: tuple[Array, ...], matrix: Symmetric) -> tuple[Array, ...]:
    """`rows @ matrix`, for rows that are split by term."""
    return tuple(
        small.total(matmul(row, block(matrix, i, j)) for i, row in enumerate(rows))
        for j in range(len(rows))
    )


def advance(now: Terms, state: State, transposed: bool = False) -> State:
    """F m and F P Fᵀ, or the same with the transpose of F."""

    def moved(values: Array, *terms: Copies) -> Array:
        for axis, term in enumerate(terms):
            values = term.advance(values, axis, transposed)
        return values

    matrix = {(i, j): moved(x, now[i], now[j]) for (i, j), x in state.matrix.items()}
    return State(tuple(map(moved, state.vectors, now)), matrix)


def predict(now: Terms, state: State, spaces: tuple[Array, ...]) -> State:
    """The state one block later."""
    vectors, matrix = advance(now, state)
    for k, term in enumerate(now):
        correlation = term.correlation(spaces[k]) if term.varies else spaces[k]
        matrix[k, k] += _kronecker(term.covariance, correlation)
    return State(vectors, matrix)


def _kronecker(left: Array, right: Array) -> Array:
    return left[0, 0] * right if len(left) == 1 else jnp.kron(left, right)


def read(now: Terms, vectors: Any) -> Array:
    """H times `vectors` that are split by term."""
    return small.total(map(Copies.read, now, vectors))


def inverse_of(lower: Array) -> Array:
    """That of a lower triangular matrix. Solving for its transpose spares LAPACK a copy."""
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return lax.linalg.triangular_solve(lower, identity, lower=True, transpose_a=True).T


def forward_pass(model: BlockModel) -> Forward:
    """Every step of the filter."""

    def step(previous: State, inputs: tuple[Terms, Array, Array]) -> tuple[State, Forward]:
        now, columns, noise_variance = inputs
        means, matrix = predict(now, previous, model.spaces)
        terms = range(len(now))
        crosses = [read(now, (block(matrix, i, j) for i in terms)) for j in terms]
        covariance = read(now, (cross.T for cross in crosses)) + jnp.diag(noise_variance)
        whitener = inverse_of(lax.linalg.cholesky(covariance.T, symmetrize_input=False))
        whiten = functools.partial(matmul, whitener)
        gains, whitened = tuple(map(whiten, crosses)), whiten(columns - read(now, means))
        filtered = State(
            tuple(x + matmul(gain.T, whitened) for x, gain in zip(means, gains, strict=True)),
            {(i, j): x - matmul(gains[i].T, gains[j]) for (i, j), x in matrix.items()},
        )
        return filtered, Forward(filtered, Update(whitener, gains, whitened))

    first = State.zero(model.terms, model.columns.shape[-1])
    return sharding.scan(step, first, model[:3])[1]


def backward_pass(
    model: BlockModel,
    forward: Forward,
    mixing: Array,
    keep: Callable[[Backward], Any],
    total: Any = None,
) -> Any:
    """What `keep` takes from each block, for the columns times `mixing` (q, q′).

    If a `total` is given, `keep` returns a pair, whose second parts are added to that.
    """

    def filtered(index: Array) -> State:
        means, matrix = jax.tree.map(lambda x: x[index], forward.filtered)
        return State(tuple(matmul(mean, mixing) for mean in means), matrix)

    def step(carry: tuple[State, Any], inputs: tuple[Array, Terms, Update]) -> tuple[Any, Any]:
        (later, total), (index, now, (whitener, whitened_gains, whitened)) = carry, inputs
        inverse, now = whitener.T, jax.tree.map(fenced, now)
        gains = tuple(matmul(inverse, gain) for gain in whitened_gains)
        pulls = times(gains, later.matrix)
        curvature = matmul(inverse, inverse.T)
        curvature += small.total(matmul(x, gain.T) for x, gain in zip(pulls, gains, strict=True))
        weights = matmul(inverse, matmul(whitened, mixing))
        weights -= small.total(map(matmul, gains, later.vectors))
        halves = [x - term.spread(curvature).T / 2 for x, term in zip(pulls, now, strict=True)]
        adjoint = State(
            tuple(x + term.spread(weights) for x, term in zip(later.vectors, now, strict=True)),
            {
                (i, j): fenced(x - (now[i].spread(halves[j]) + now[j].spread(halves[i]).T))
                for (i, j), x in later.matrix.items()
            },
        )
        # The first step forgets its previous state, so any will do.
        states = filtered(jnp.maximum(index - 1, 0)), filtered(index), later, adjoint
        kept = keep(Backward(now, *states, weights, jnp.diagonal(curvature), gains, pulls))
        if total is not None:
            kept, total = kept[0], jax.tree.map(jnp.add, total, kept[1])
        return (advance(now, adjoint, True), total), kept

    inputs = jnp.arange(len(model.columns)), model.terms, forward.update
    first = State.zero(model.terms, mixing.shape[1]), total
    (_, total), kept = sharding.scan(step, first, inputs, reverse=True)
    return kept if total is None else (kept, total)


def gradient_of(model: BlockModel, forward: Forward, mixing: Array) -> BlockModel:
    """That of −(log |C| + Σ cᵀ C⁻¹ c) / 2, where the sum is over the columns c times `mixing`."""

    def keep(found: Backward) -> tuple[Any, Any]:
        scores, information = found.adjoint
        # A block above the diagonal stands for its mirror image too.
        spread = {
            (i, j): (matmul(scores[i], scores[j].T) - x) / (1 + (i == j))
            for (i, j), x in information.items()
        }
        _, pull_back = jax.vjp(predict, found.now, found.previous, model.spaces)
        terms, _, spaces = pull_back(State(scores, spread))
        pushes = times(found.pulls, found.filtered.matrix)
        parts = zip(terms, found.now, found.smoothed, pushes, found.gains, strict=True)
        terms = tuple(
            _with_readout(term, now, matmul(found.weights, mean.T) + push - gain)
            for term, now, mean, push, gain in parts
        )
        noise = ((found.weights**2).sum(1) - found.curvature) / 2
        return (terms, -matmul(found.weights, mixing.T), noise), spaces

    zeros = tuple(map(jnp.zeros_like, model.spaces))
    (terms, columns, noise_variance), spaces = backward_pass(model, forward, mixing, keep, zeros)
    return BlockModel(terms, columns, noise_variance, spaces)


def _with_readout(gradient: Copies, now: Copies, by_entry: Array) -> Copies:
    """`gradient` with those for the row and the basis, given that (n, d K) for the whole of H."""
    by_entry = by_entry.reshape(-1, *now.shape)
    if now.basis is not None:
        row, basis = (by_entry * now.basis[:, None]).sum(2), (by_entry * now.row[..., None]).sum(1)
        return dataclasses.replace(gradient, row=row, basis=basis)
    row = by_entry[..., 0] if now.nu is None else jnp.diagonal(by_entry, 0, 0, 2).T
    return dataclasses.replace(gradient, row=row)

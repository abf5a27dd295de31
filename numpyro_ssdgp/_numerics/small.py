"""Algebra on small matrices, unrolled into elementwise operations.

Library kernels cost microseconds per call and stop XLA from fusing a loop's body, while these
compile to straight-line code. Leading axes broadcast. Past `UNROLL_LIMIT` rows, use `jnp.linalg`.
"""

import functools
import operator
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array

UNROLL_LIMIT = 12
_ENTRYWISE_LIMIT = 4


def total(terms: Iterable[Array]) -> Array:
    """The sum of one or more terms."""
    return functools.reduce(operator.add, terms)


def polynomial(coefficients: np.ndarray, x: Array) -> Array:
    """Σ coefficients[k] xᵏ, by Horner's rule."""
    result, *lower = coefficients[::-1].astype(x.dtype)
    for coefficient in lower:
        result = result * x + coefficient
    return result


def two_by_two(*entries: Array) -> Array:
    """Matrices (..., 2, 2) from their four entries, row by row."""
    stacked = jnp.stack(jnp.broadcast_arrays(*entries), -1)
    return stacked.reshape(*stacked.shape[:-1], 2, 2)


def entrywise(function: Callable[..., Array], *matrices: Array) -> Array:
    """An elementwise `function` of matrices (d, d), applied to one entry at a time if d is small.

    XLA then hands each entry of a closed form to the filter, and never builds the matrices.
    """
    if len(matrices[0]) > _ENTRYWISE_LIMIT:
        return function(*matrices)
    entries = ([x for row in jnp.unstack(matrix) for x in jnp.unstack(row)] for matrix in matrices)
    return jnp.stack(list(map(function, *entries))).reshape(matrices[0].shape)


def dot(left: Array, right: Array) -> Array:
    """The inner product over the last axis."""
    product = left * right
    if product.shape[-1] > UNROLL_LIMIT:
        return product.sum(-1)
    return total(product[..., k] for k in range(product.shape[-1]))


def inner(left: Array, right: Array) -> Array:
    """The sum of the elementwise product of two matrices."""
    rows = dot(left, right)
    return total(rows[..., k] for k in range(rows.shape[-1]))


def outer(left: Array, right: Array) -> Array:
    """The outer product of two vectors."""
    return left[..., :, None] * right[..., None, :]


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    return dot(matrix, vector[..., None, :])


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`."""
    if left.shape[-1] > UNROLL_LIMIT:
        return jnp.matmul(left, right, precision="highest")
    return total(left[..., :, k : k + 1] * right[..., k : k + 1, :] for k in range(left.shape[-1]))


def congruence(matrix: Array, middle: Array) -> Array:
    """`matrix @ middle @ matrix.T`."""
    return matmul(matmul(matrix, middle), matrix.mT)


def cholesky(covariance: Array) -> Array:
    """A lower factor of a positive semi-definite matrix, with finite gradients.

    A direction whose variance is lost in rounding gets a column of zeros. So does one of negative
    variance: a caller whose matrix may be indefinite must check that itself.
    """
    size = covariance.shape[-1]
    if size == 1:
        lost = covariance <= 0
        return jnp.where(lost, 0.0, jnp.sqrt(jnp.where(lost, 1.0, covariance)))
    tolerance = 2 * size * jnp.finfo(covariance.dtype).eps
    remainder, columns = covariance, []
    for k in range(size):
        pivot = remainder[..., k, k : k + 1]
        lost = pivot <= tolerance * jnp.abs(covariance[..., k, k : k + 1])
        column = remainder[..., :, k] / jnp.sqrt(jnp.where(lost, 1.0, pivot))
        column = jnp.where(lost | (np.arange(size) < k), 0.0, column)
        remainder = remainder - outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=-1)


def solve_lower(factor: Array, right: Array) -> Array:
    """Solve `factor @ x = right` for a matrix x; a zero column of `factor` gives a zero row."""
    rows = []
    for k in range(factor.shape[-1]):
        pivot = factor[..., k, k : k + 1]
        row = jnp.where(pivot == 0, 0.0, right[..., k, :] / jnp.where(pivot == 0, 1.0, pivot))
        right = right - outer(factor[..., :, k], row)
        rows.append(row)
    return jnp.stack(rows, axis=-2)


def solve_psd(covariance: Array, right: Array) -> Array:
    """Solve `covariance @ x = right` for a matrix x, by a generalised inverse if singular."""
    factor = cholesky(covariance)
    halfway = solve_lower(factor, right)
    # Reversing the rows and columns of an upper factor makes it a lower one.
    return solve_lower(factor.mT[..., ::-1, ::-1], halfway[..., ::-1, :])[..., ::-1, :]

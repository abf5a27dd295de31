"""Triangular factors of covariances that may be singular, in programs that compile quickly.

A loop that calls a user's function cannot be fused into one, so unrolled algebra gains little
there and takes long to compile. These routines are loops and library calls, whatever the size. A
direction without variance gets a column of zeros, and derivatives stay finite.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from numpyro_ssdgp._numerics import sharding
from numpyro_ssdgp.inputs.arrays import Array


def product(left: Array, right: Array) -> Array:
    """`left @ right`, at full precision on every device."""
    return jnp.matmul(left, right, precision="highest")


def _invertible(factor: Array) -> tuple[Array, Array]:
    """The factor with a unit pivot in each zero column, and which columns those are."""
    lost = jnp.diagonal(factor) == 0
    return factor + jnp.diag(lost), lost


def solve(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve `factor @ x = right` or `factor.T @ x = right`; a zero column gives a zero row of x."""
    invertible, lost = _invertible(factor)
    solution = solve_triangular(invertible, right, lower=True, trans=int(transposed))
    return jnp.where(lost[:, None], 0.0, solution)


def _factor_tangent(invertible: Array, lost: Array, white_tangent: Array) -> Array:
    """dL, from the symmetric matrix L⁻¹ dP L⁻ᵀ."""
    weights = (jnp.tri(len(lost)) - jnp.eye(len(lost)) / 2) * ~lost
    return product(invertible, white_tangent * weights)


@jax.custom_jvp
def cholesky(covariance: Array) -> Array:
    """The lower factor of a semi-definite matrix of shape (d, d)."""
    rows = jnp.arange(len(covariance))
    floors = 2 * len(rows) * jnp.finfo(covariance.dtype).eps * jnp.abs(jnp.diagonal(covariance))

    def eliminate(remainder: Array, k: Array) -> tuple[Array, Array]:
        pivot = remainder[k, k]
        column = jnp.where((pivot <= floors[k]) | (rows < k), 0.0, remainder[k] / jnp.sqrt(pivot))
        return remainder - jnp.outer(column, column), column

    return sharding.scan(eliminate, covariance, rows)[1].T


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    invertible, lost = _invertible(factor)
    halfway = solve_triangular(invertible, tangents[0], lower=True)
    white = solve_triangular(invertible, halfway.T, lower=True)
    return factor, _factor_tangent(invertible, lost, white)


@jax.custom_jvp
def triangularize(wide: Array) -> Array:
    """The lower factor of `wide @ wide.T`, by modified Gram–Schmidt."""
    rows = jnp.arange(len(wide))
    floors = (4 * jnp.finfo(wide.dtype).eps) ** 2 * (wide**2).sum(-1)

    def eliminate(remainder: Array, k: Array) -> tuple[Array, Array]:
        overlaps = (remainder * remainder[k]).sum(-1)
        shares = jnp.where((overlaps[k] <= floors[k]) | (rows < k), 0.0, overlaps / overlaps[k])
        return remainder - jnp.outer(shares, remainder[k]), shares * jnp.sqrt(overlaps[k])

    return sharding.scan(eliminate, wide, rows)[1].T


@triangularize.defjvp
def _triangularize_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = triangularize(*primals)
    invertible, lost = _invertible(factor)
    basis = solve_triangular(invertible, primals[0], lower=True)
    half = product(solve_triangular(invertible, tangents[0], lower=True), basis.T)
    return factor, _factor_tangent(invertible, lost, half + half.T)

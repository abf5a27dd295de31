"""Linear recursions over time, for a state and for its mean and covariance.

Time is the leading axis. Each runs as a loop or as an associative scan, as `is_parallel` says.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.loop import scan_states
from numpyro_ssdgp._numerics.differentiable import Step, scan_from_zero
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.inputs.arrays import Array


def linear_recursion(matrices: Array, offsets: Array, *, reverse: bool = False) -> Array:
    """x[k] = matrices[k] @ x[k - 1] + offsets[k] from zero; with `reverse`, from x[k + 1].

    Shapes are (T, d, d) and (T, d). The recursion solves a block-bidiagonal system, so its
    derivative in either mode is one more recursion of the same kind.
    """

    def residual(states: Array) -> Array:
        return states - small.matvec(matrices, shift(states, reverse=reverse))

    def solve(_: object, right: Array) -> Array:
        return _run(matrices, right, reverse)

    def solve_transposed(_: object, right: Array) -> Array:
        return _run(shift(matrices, reverse=not reverse).mT, right, not reverse)

    return lax.custom_linear_solve(residual, offsets, solve, solve_transposed)


def affine_scan(step: Step, size: int, inputs: Any, *, reverse: bool = False) -> Any:
    """The outputs of a scan from zero whose `step` is affine in its state (size,)."""
    if size > 1 and not is_parallel():
        return scan_from_zero(step, (size,), reverse, inputs)
    zeros = jnp.zeros(size, jnp.result_type(*jax.tree.leaves(inputs)))
    terms = jax.jacfwd(lambda *arguments: (step(*arguments)[0],) * 2, has_aux=True)
    states = linear_recursion(*jax.vmap(terms, (None, 0))(zeros, inputs), reverse=reverse)
    return jax.vmap(step)(shift(states, reverse=reverse), inputs)[1]


def moment_recursion(
    matrices: Array,
    offsets: Array,
    covariances: Array,
    *,
    reverse: bool = False,
) -> tuple[Array, Array]:
    """The means and covariances (T, d, d) of `linear_recursion` with added noise.

    The `offsets` and the means are (T, d), or (T, d, q) for q series that share their covariances.
    """
    apply = small.matvec if offsets.ndim == 2 else small.matmul

    def step(moments: tuple[Array, Array], terms: tuple[Array, ...]) -> tuple[Array, Array]:
        matrix, offset, covariance = terms
        return (
            apply(matrix, moments[0]) + offset,
            small.congruence(matrix, moments[1]) + covariance,
        )

    def compose(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        return small.matmul(second[0], first[0]), *step((first[1], first[2]), second)

    terms = (matrices, offsets, covariances)
    if is_parallel():
        return lax.associative_scan(compose, terms, reverse=reverse)[1:]
    zeros = jnp.zeros_like(offsets[0]), jnp.zeros_like(covariances[0])
    return scan_states(step, zeros, terms, offsets.shape[1], reverse=reverse)


def shift(values: Array, *, reverse: bool = False) -> Array:
    """Each step's predecessor (successor if `reverse`), with zeros where there is none."""
    edges = (-1, 1, 0) if reverse else (1, -1, 0)
    return lax.pad(values, jnp.zeros((), values.dtype), [edges] + [(0, 0, 0)] * (values.ndim - 1))


def _run(matrices: Array, offsets: Array, reverse: bool) -> jax.Array:
    def step(state: Array, terms: tuple[Array, Array]) -> Array:
        return small.matvec(terms[0], state) + terms[1]

    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return small.matmul(second[0], first[0]), step(first[1], second)

    if is_parallel():
        return lax.associative_scan(compose, (matrices, offsets), reverse=reverse)[1]
    if offsets.shape[-1] == 1:
        # XLA vectorises what follows only if the states have no trailing axis of one.
        terms = matrices[:, 0, 0], offsets[:, 0]
        zero = jnp.zeros_like(offsets[0, 0])
        return scan_states(lambda x, a: a[0] * x + a[1], zero, terms, 1, reverse=reverse)[:, None]
    zero = jnp.zeros_like(offsets[0])
    return scan_states(step, zero, (matrices, offsets), offsets.shape[-1], reverse=reverse)

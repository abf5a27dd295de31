"""A fast loop over time whose reverse-mode derivative is one more fast loop.

JAX's own derivative of a scan keeps every intermediate of every step, and loses the mark that makes
the loop fast. This one keeps the states, and runs each step again on the way back.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics.compiled.loop import scalar_scan
from numpyro_ssdgp._numerics.sharding import varying_alike, varying_like

Step = Callable[[Any, Any], tuple[Any, Any]]


def scan_from_zero(step: Step, shape: tuple[int, ...], reverse: bool, inputs: Any) -> Any:
    """The outputs of `scalar_scan` from a state of zeros. `step` closes over no traced value."""
    # On a mesh, states, inputs and their derivatives must have one type.
    return _scan(step, shape, reverse, varying_alike(inputs))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _scan(step: Step, shape: tuple[int, ...], reverse: bool, inputs: Any) -> Any:
    return scalar_scan(step, _zeros(shape, inputs), inputs, shape[-1], reverse=reverse)[1]


@_scan.defjvp
def _scan_jvp(
    step: Step, shape: tuple[int, ...], reverse: bool, primals: tuple[Any], tangents: tuple[Any]
) -> tuple[Any, Any]:
    (inputs,) = primals
    zeros = _zeros(shape, inputs)

    def forward(state: Any, now: Any) -> tuple[Any, Any]:
        later, output = step(state, now)
        return later, (state, output)

    def backward(adjoint: Any, now: Any) -> tuple[Any, Any]:
        return jax.vjp(step, *now[:2])[1]((adjoint, now[2]))

    def pull_back(weights: Any) -> Any:
        steps = states, inputs, weights
        return scalar_scan(backward, zeros, steps, shape[-1], reverse=not reverse)[1]

    states, outputs = scalar_scan(forward, zeros, inputs, shape[-1], reverse=reverse)[1]
    _, push = jax.linearize(lambda x: lax.scan(step, zeros, x, reverse=reverse)[1], inputs)
    # A solve is JAX's one batchable way to give a linear map J a transpose of one's own. This
    # system is [[I, 0], [-J, I]]. All of its right side must be a function of the tangents.
    zero = sum(tangent[:0].sum() for tangent in jax.tree.leaves(tangents))
    return outputs, lax.custom_linear_solve(
        lambda x: (x[0], jax.tree.map(jnp.subtract, x[1], push(x[0]))),
        jax.tree.map(lambda x: x + zero, (*tangents, jax.tree.map(jnp.zeros_like, outputs))),
        lambda _, x: (x[0], jax.tree.map(jnp.add, x[1], push(x[0]))),
        lambda _, x: (jax.tree.map(jnp.add, x[0], pull_back(x[1])), x[1]),
    )[1]


def _zeros(shape: tuple[int, ...], inputs: Any) -> Any:
    leaves = jax.tree.leaves(inputs)
    return varying_like(leaves[0], jnp.zeros(shape, jnp.result_type(*leaves)))

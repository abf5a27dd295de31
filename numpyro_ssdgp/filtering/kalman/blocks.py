"""The likelihood of a long series and its gradient, a block of points at a time.

In one pass the gradient holds some twenty numbers per point, and past a few tens of megabytes it
takes longer to get that memory from the system than to compute. Here only the state between blocks
is kept, and the backward pass filters each block again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics import sharding
from numpyro_ssdgp._numerics.compiled.loop import unfused
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman.filter import LinearModel
from numpyro_ssdgp.filtering.kalman.step import Adjoint, Moments
from numpyro_ssdgp.inputs.arrays import Array

# From a pytree whose leaves have shape () or (T, ...), its model. A step may depend on the values
# at this many times before its own.
Build = Callable[[Any], LinearModel]
_CONTEXT = 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_likelihood(build: Build, block_size: int, series: Any) -> Array:
    """The log likelihood of `build(series)`, by loops, for more than `block_size` + 2 points."""
    return _filter(build, block_size, series)[0]


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(
    build: Build, block_size: int, primals: tuple[Any], tangents: tuple[Any]
) -> tuple[Array, Array]:
    (series,) = primals
    head_size, starts = _layout(series, block_size)
    value, states = _filter(build, block_size, series)

    def add_gradient(total: Any, start: Any, size: int, context: int, *ends: Any) -> Any:
        window = _window(series, start - context, size + context)
        model, pull_back = unfused(functools.partial(jax.vjp, build), window)
        _, gradient, adjoint = kalman_filter.differentiate_stretch(_after(context, model), *ends)
        (part,) = unfused(lambda f, x: f(x), pull_back, _filled(gradient, model))
        return jax.tree.map(functools.partial(_add_at, start - context), total, part), adjoint

    def step(carry: tuple[Any, Adjoint], block: tuple[Array, Moments]) -> tuple[Any, None]:
        (total, after), (start, before) = carry, block
        return add_gradient(total, start, block_size, _CONTEXT, before, after), None

    nothing_later = Adjoint(*(jnp.zeros_like(moment[0]) for moment in states))
    initial = jax.tree.map(jnp.zeros_like, series), nothing_later
    (total, adjoint), _ = sharding.scan(step, initial, (starts, states), reverse=True)
    gradient, _ = add_gradient(total, 0, head_size, 0, None, adjoint)
    return value, kalman_filter.directional_derivative(gradient, *tangents, like=value)


def _filter(build: Build, block_size: int, series: Any) -> tuple[Array, Moments]:
    """The log likelihood, and the state before each full block."""
    head_size, starts = _layout(series, block_size)

    def step(before: Moments, start: Array) -> tuple[Moments, Any]:
        window = _window(series, start - _CONTEXT, block_size + _CONTEXT)
        value, last = kalman_filter.filter_stretch(_after(_CONTEXT, unfused(build, window)), before)
        return last, (value, before)

    head_value, state = kalman_filter.filter_stretch(build(_window(series, 0, head_size)))
    _, (values, states) = sharding.scan(step, state, starts)
    return head_value + values.sum(), states


def _layout(series: Any, block_size: int) -> tuple[int, Array]:
    """The size of the first block, which takes the remainder, and where the others start."""
    size = max(len(leaf) for leaf in jax.tree.leaves(series) if leaf.ndim)
    head_size = _CONTEXT + (size - _CONTEXT) % block_size
    return head_size, jnp.arange(head_size, size, block_size)


def _window(series: Any, start: Any, size: int) -> Any:
    return jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size) if leaf.ndim else leaf, series
    )


def _after(context: int, model: LinearModel) -> LinearModel:
    return jax.tree.map(lambda leaf: leaf[context:], model)


def _filled(gradient: LinearModel, model: LinearModel) -> LinearModel:
    """`gradient` in the shape of `model`, with zeros for the context and in place of None."""

    def fill(leaf: Array, own: Array | None) -> Array:
        if own is None:
            return jnp.zeros_like(leaf)
        return jnp.pad(own, [(len(leaf) - len(own), 0)] + [(0, 0)] * (own.ndim - 1))

    return jax.tree.map(fill, model, gradient)


def _add_at(start: Any, total: Array, part: Array) -> Array:
    if not total.ndim:
        return total + part
    summed = part + lax.dynamic_slice_in_dim(total, start, len(part))
    return lax.dynamic_update_slice_in_dim(total, summed, start, 0)

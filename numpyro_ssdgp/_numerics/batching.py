"""Running a function written for one series over broadcast batch axes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.sharding import map_shards, varying_alike
from numpyro_ssdgp.inputs.time_grid import TimeGrid


class Event(eqx.Module):
    """Arrays whose last `event_ndim` axes belong to one series; the axes before are batch axes."""

    value: Any
    event_ndim: int = eqx.field(static=True, default=1)


def batch_shape_of(*trees: Any) -> tuple[int, ...]:
    """The broadcast batch shape of every array in `trees`.

    All axes of an array are batch axes, unless it sits in a `TimeGrid` or in a node that states
    its `event_ndim`.
    """
    shapes = _batch_shapes(trees)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The batch shapes {sorted(set(shapes) - {()})} of the parameters, times and data do "
            "not broadcast. The axes of an array parameter are batch axes. If its values vary "
            "over time instead, wrap them in `Known`."
        ) from None


def map_batch(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of each batch member, with the batch axes put in front of its results.

    An `Event` among the arguments is unwrapped.
    """
    batch_shape_of(arguments)  # for its check
    return map_shards(functools.partial(_map_local, function), arguments, _batch_shapes(arguments))


def _map_local(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    batch_shape = batch_shape_of(arguments)
    leaves, structure = jax.tree.flatten(varying_alike(arguments))

    def call(*member: Any) -> Any:
        unbatched = jax.tree.unflatten(structure, member)
        return function(*(a.value if isinstance(a, Event) else a for a in unbatched))

    if not batch_shape:
        return call(*leaves)
    size, axes = math.prod(batch_shape), []
    for index, own_shape in enumerate(_batch_shapes(arguments)):
        axes.append(0 if own_shape else None)
        if own_shape:
            event_shape = np.shape(leaves[index])[len(own_shape) :]
            expanded = jnp.broadcast_to(leaves[index], batch_shape + event_shape)
            leaves[index] = expanded.reshape(size, *event_shape)
    results = jax.vmap(call, in_axes=axes)(*leaves)
    return jax.tree.map(lambda result: result.reshape(batch_shape + result.shape[1:]), results)


def _event_ndim(node: Any) -> int | None:
    return 1 if isinstance(node, TimeGrid) else getattr(node, "event_ndim", None)


def _batch_shapes(tree: Any) -> list[tuple[int, ...]]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: _event_ndim(node) is not None)
    return [
        np.shape(leaf)[: max(np.ndim(leaf) - (_event_ndim(node) or 0), 0)]
        for node in nodes
        for leaf in jax.tree.leaves(node)
    ]

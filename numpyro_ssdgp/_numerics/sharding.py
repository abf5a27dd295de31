"""What JAX's types demand of arrays that are spread over a mesh of devices.

Inside `jax.shard_map`, the manual axes over which a value varies must agree between what a loop
takes and what it returns. Explicit axes, which `jax.make_mesh` gives, are turned into manual ones:
`vmap` does not carry them through every operation.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import lax

from numpyro_ssdgp.inputs.arrays import Array


def map_shards(
    function: Callable[[Any], Any], tree: Any, batch_shapes: Sequence[tuple[int, ...]]
) -> Any:
    """`function(tree)`, run by each device on its own series if a leaf is explicitly sharded.

    The leaves start with `batch_shapes`, and the results with their broadcast. A leaf that is split
    along another axis, such as time, is gathered.
    """
    leaves, structure = jax.tree.flatten(tree)
    mesh, names = None, [None] * max(map(len, batch_shapes), default=0)
    for leaf, shape in zip(leaves, batch_shapes, strict=True):
        if isinstance(leaf, jax.Array) and any(spec := jax.typeof(leaf).sharding.spec):
            placed: Any = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
            mesh = placed.sharding.mesh
            for axis, name in zip(range(-len(shape), 0), spec, strict=False):
                names[axis] = names[axis] or (None if name in names else name)
    if mesh is None:
        return function(tree)
    specs = [
        jax.P(*(names[axis] if shape[axis] > 1 else None for axis in range(-len(shape), 0)))
        for shape in batch_shapes
    ]
    on_shards = jax.shard_map(
        lambda *own: function(jax.tree.unflatten(structure, own)),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=jax.P(*names),
        axis_names=set(mesh.explicit_axes),
    )
    shardings = [jax.NamedSharding(mesh, spec) for spec in specs]
    return jax.jit(lambda *whole: on_shards(*jax.reshard(list(whole), shardings)))(*leaves)


@contextmanager
def on_constants() -> Iterator[None]:
    """A context in which operations on known values run at once, on one device."""
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with no_mesh, jax.ensure_compile_time_eval():
        yield


def varying_like(model: Any, array: Array) -> Array:
    """`array`, varying over every manual axis that `model`, an array or its type, does."""
    return _varying_over(_varying_axes(model), array)


def varying_alike(tree: Any) -> Any:
    """`tree`, with each leaf varying over every manual axis that any of them does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(tree)))
    return jax.tree.map(lambda leaf: _varying_over(axes, leaf), tree)


def scan(step: Callable[[Any, Any], Any], initial: Any, inputs: Any, **options: Any) -> Any:
    """`lax.scan`, whose state may start out equal on all shards and come to differ."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        one = jax.tree.map(lambda leaf: lax.full_like(leaf, 0, shape=np.shape(leaf)[1:]), inputs)
        while True:
            before = jax.tree.map(_varying_axes, initial)
            # Only the types of this step are used, and the compiler drops it.
            after = jax.tree.map(_varying_axes, step(initial, one)[0])
            initial = jax.tree.map(_varying_over, after, initial)
            if jax.tree.map(_varying_axes, initial) == before:
                break
    return lax.scan(step, initial, inputs, **options)


def _varying_axes(array: Array) -> frozenset[Any]:
    is_type = isinstance(array, jax.core.ShapedArray)
    return (array if is_type else jax.typeof(array)).manual_axis_type.varying


def _varying_over(axes: frozenset[Any], array: Array) -> Array:
    missing = axes and tuple(axes - _varying_axes(array))
    return lax.pcast(array, missing, to="varying") if missing else array

"""A scan that XLA's CPU back end compiles as one function.

That back end runs a loop as native code only while it judges the body small; otherwise it
dispatches every operation of every step, at 20 to 100 times the cost. Marking the call overrides
the judgement. The mark is an experimental interface, so it lives here alone and reaches only the
CPU.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_ssdgp._numerics import sharding
from numpyro_ssdgp._numerics.compiled.fallback import fast_or_plain
from numpyro_ssdgp._numerics.compiled.simplify import simplified
from numpyro_ssdgp._numerics.small import UNROLL_LIMIT

# Larger steps stay scalar only behind fences, which older back ends remove before they fuse.
_FENCES_HOLD = tuple(map(int, jax.__version__.split(".")[:2])) >= (0, 12)
_SCALAR_LIMIT = 8 if _FENCES_HOLD else 4


def compiled_scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    initial: Any,
    inputs: Any,
    state_dim: int,
    *,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` for a `step` made of elementwise operations, slices and `small` algebra.

    A marked loop cannot call a library kernel, so `step` must not use `@`, `jnp.linalg` or a
    reduction (which becomes one under a large `vmap`), nor call a user's function. `state_dim` is
    the size of its matrices: large ones do use library kernels, and their loop is left unmarked.
    """

    def scan(initial: Any, inputs: Any) -> tuple[Any, Any]:
        return sharding.scan(step, initial, inputs, reverse=reverse)

    # XLA dissolves a loop of one step, and JAX 0.10 then aborts on the marked remains.
    single = len(jax.tree.leaves(inputs)[0]) == 1
    if single or state_dim > UNROLL_LIMIT:
        return scan(initial, inputs)
    marked = functools.partial(fast_or_plain, functools.partial(_marked, scan), scan)
    # The barrier in a marked call would change the types of arguments that differ on a mesh.
    initial, inputs = sharding.varying_alike((initial, inputs))
    return lax.platform_dependent(initial, inputs, cpu=marked, default=scan)


def _marked(scan: Callable[..., Any], *arguments: Any) -> Any:
    """`scan(*arguments)` as a marked call that reads every argument it gets.

    JAX 0.10 may abort on one that is not read, and does not drop it inside a `while_loop`.
    """
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.interpreters.partial_eval import dce_jaxpr

    program, shapes = jax.make_jaxpr(scan, return_shape=True)(*arguments)
    pruned, is_read = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))
    call = jax.jit(functools.partial(jax.core.eval_jaxpr, pruned, program.consts), inline=False)
    # Without the barrier, XLA copies constants into the loop. That leaves their arguments unread,
    # and JAX 0.10 also aborts on a copy of more than a few kilobytes.
    read = lax.optimization_barrier(list(itertools.compress(jax.tree.leaves(arguments), is_read)))
    results = set_xla_metadata(call(*read), xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, kept from fusing with a slice around it and so from running one
    entry at a time."""

    def marked(*arguments: Any) -> Any:
        from jax.experimental.xla_metadata import set_xla_metadata

        return set_xla_metadata(jax.jit(function, inline=False)(*arguments), inlineable="false")

    return fast_or_plain(marked, function, *arguments)


@jax.custom_jvp
def fenced(value: Any) -> Any:
    """`value`, computed once. XLA would compute a cheap vector again for each row that uses it."""
    if _FENCES_HOLD:
        return lax.optimization_barrier(value)
    # Nothing fuses into a loop, and this one runs no step.
    return lax.fori_loop(0, lax.optimization_barrier(0), lambda _, x: x + 1, value)


fenced.defjvp(lambda primals, tangents: (fenced(*primals), tangents[0]))


def runs_in_scalars(state_dim: int) -> bool:
    """Whether `scalar_scan` writes a step of this size out in scalars."""
    return 1 < state_dim <= _SCALAR_LIMIT


def scalar_scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    initial: Any,
    inputs: Any,
    state_dim: int,
    *,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`compiled_scan`, with the step written out in scalars if the state is small.

    Scalars stay in registers and drop the zeros of a sparse model, which halves the time of a step.
    With a larger state they take too long to compile.
    """
    if not runs_in_scalars(state_dim):
        return compiled_scan(step, initial, inputs, state_dim, reverse=reverse)
    one_input = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    one_output = jax.eval_shape(step, initial, one_input)[1]

    def on_scalars(carry: Any, now: Any) -> Any:
        carry, output = step(_joined(carry, initial), _joined(now, one_input))
        return _entries(carry, initial), _entries(output, one_output)

    def simplified_step(*arguments: Any) -> Any:
        scalars, structure = jax.tree.flatten(arguments)
        return simplified(
            lambda *flat: on_scalars(*jax.tree.unflatten(structure, flat)),
            *scalars,
            fenced=_FENCES_HOLD and state_dim > 2,
        )

    columns = _entries(initial, initial), _entries(inputs, one_input)
    last, outputs = compiled_scan(simplified_step, *columns, state_dim, reverse=reverse)
    return _joined(last, initial), _joined(outputs, one_output)


def _entries(tree: Any, like: Any) -> list[list[Any]]:
    """Each leaf split along the trailing axes that its counterpart in `like` has."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(like), strict=True)
    # Flattening first undoes the reshape of `_joined`, so XLA passes columns from loop to loop.
    rows = [leaf.reshape(*leaf.shape[: leaf.ndim - one.ndim], one.size) for leaf, one in pairs]
    return [[row[..., k] for k in range(row.shape[-1])] for row in rows]


def _joined(entries: list[list[Any]], like: Any) -> Any:
    """The inverse of `_entries`."""
    pairs = zip(entries, jax.tree.leaves(like), strict=True)
    leaves = [jnp.stack(parts, -1).reshape(parts[0].shape + one.shape) for parts, one in pairs]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def scan_states(
    step: Callable[[Any, Any], Any],
    initial: Any,
    inputs: Any,
    state_dim: int,
    *,
    reverse: bool = False,
) -> Any:
    """Every state of a `compiled_scan` whose `step` returns just the next state."""

    def keep(state: Any, step_inputs: Any) -> tuple[Any, Any]:
        state = step(state, step_inputs)
        return state, state

    return compiled_scan(keep, initial, inputs, state_dim, reverse=reverse)[1]

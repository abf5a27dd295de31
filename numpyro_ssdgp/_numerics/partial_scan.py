"""A loop whose length is an argument, so that one compiled program serves short and full blocks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def partial_scan(step: Callable[[Any, Any], Any], state: Any, size: int, count: Any) -> Any:
    """The state after `count` calls of `step(state, row)`, and their outputs in `size` rows.

    `step` returns the next state and an output. The rows from `count` on are zero.
    """

    def fill(row: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, output = step(carry[0], row)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return state, jax.tree.map(put, carry[1], output)

    like = jax.eval_shape(step, state, count)[1]
    rows = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), like)
    return jax.lax.fori_loop(0, count, fill, (state, rows))

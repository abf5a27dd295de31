"""A scan that XLA's CPU back end compiles as one function.

That back end runs a loop as native code only while it judges the body small; otherwise it
dispatches every operation of every step, at 20 to 100 times the cost. Marking the call overrides
the judgement. The mark is an experimental interface, so it lives here alone, reaches only the CPU,
and is dropped where JAX lacks it.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from numpyro_ssdgp._numerics.small import UNROLL_LIMIT

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment, misc]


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
        return lax.scan(step, initial, inputs, reverse=reverse)

    def marked_scan(initial: Any, inputs: Any) -> tuple[Any, Any]:
        result = jax.jit(scan, inline=False)(initial, inputs)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    if set_xla_metadata is None or state_dim > UNROLL_LIMIT:
        return scan(initial, inputs)
    return lax.platform_dependent(initial, inputs, cpu=marked_scan, default=scan)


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

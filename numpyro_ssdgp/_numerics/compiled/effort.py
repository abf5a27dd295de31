"""How hard XLA's CPU back end works on a program, and random keys that are quick to compile."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Compiles in half the time, and runs up to five times as long.
BRIEF = (("xla_backend_optimization_level", 0),)
# Compiles a sixth faster, and runs as fast.
THRIFTY = (("xla_llvm_disable_expensive_passes", True),)
Effort = tuple[tuple[str, Any], ...]
# On a CPU, each use of JAX's default generator is a loop of its own. This one has none.
GENERATOR = "philox4x32"


def jit_with(effort: Effort, function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit` with those static arguments, for calls that are outside any other trace."""
    device = jax.default_device.value or jax.default_backend()
    on_cpu = getattr(device, "platform", device) == "cpu"
    return _jitted(effort if on_cpu and _is_known(effort) else (), function, static)


@functools.cache
def _jitted(effort: Effort, function: Callable[..., Any], static: tuple[int, ...]) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(effort))


@functools.cache
def _is_known(effort: Effort) -> bool:
    """XLA renames its options from time to time."""
    try:
        jax.jit(abs).lower(np.int32(0)).compile(dict(effort))
    except jax.errors.JaxRuntimeError:
        return False
    return True

"""The choice between loops over time and associative scans."""

from contextlib import AbstractContextManager
from typing import Any

import jax

# Part of `jax.jit`'s cache key, so that a function compiled under one choice never serves another.
_choice = jax.make_user_context(None)


def parallel_in_time(enabled: bool | None = True) -> AbstractContextManager[Any]:
    """A context that chooses how the Kalman filter, smoother and parents' recursions run.

    Associative scans take O(log T) sequential steps but several times the arithmetic, and longer to
    compile. They are the default on GPU and TPU, and loops are the default on CPU, going by
    `jax.default_device` if it is set. The choice is made when a function is traced, and the results
    agree up to rounding.

    Args:
        enabled: True for associative scans, False for loops, None for the device's default.
    """
    if enabled not in (True, False, None):
        raise TypeError(f"`enabled` must be True, False or None, not {enabled!r}.")
    return _choice(enabled)


def is_parallel() -> bool:
    """Whether to trace associative scans now."""
    if _choice.value is not None:
        return _choice.value
    # `jax.default_device` takes a device or the name of a platform.
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) != "cpu"

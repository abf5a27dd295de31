"""The choice between loops over time and associative scans."""

from contextlib import AbstractContextManager
from typing import Any

import jax

# Part of `jax.jit`'s cache key, so that a function compiled under one choice never serves another.
_choice = jax.make_user_context(None)


def parallel_in_time(enabled: bool | None = True) -> AbstractContextManager[Any]:
    """A context manager that chooses whether recursions over time run in parallel.

    It affects the Kalman filter and smoother, and the computation of the parents' paths. Each can
    run as a loop or as an associative scan, with the same result up to rounding. A scan takes only
    O(log T) sequential steps, but does several times as much arithmetic and takes longer to
    compile. By default, scans are used on a GPU or TPU and loops on a CPU, according to
    `jax.default_device` if that is set. The choice takes effect when JAX traces a function.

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

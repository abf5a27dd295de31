"""Runs of one compiled program, spread over the cores."""

import collections
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp._numerics.compiled.outside import outside_traces

# Each run may hold a gigabyte or so.
_MOST_THREADS = 4


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(program: Any, static: tuple[Any, ...], calls: Iterable[Any]) -> Iterator[Any]:
    """The jitted `program(*static, *call)` for each of the `calls`, which have the same shapes."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    count, running = min(usable_cores(), _MOST_THREADS), collections.deque[Future[Any]]()
    compiled = None

    def finished(compiled: Any, call: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), one_blas_thread():
            return jax.block_until_ready(compiled(*call))

    with ThreadPoolExecutor(count) as pool:
        for call in calls:
            with outside_traces():
                compiled = compiled or program.lower(*static, *call).compile()
            running.append(pool.submit(finished, compiled, call))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

"""Runs of one compiled program, spread over the cores."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from numpyro_ssdgp._numerics.blas import one_blas_thread

# Each run may hold a gigabyte or so.
_MOST_THREADS = 4


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(run: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map(run, items)`, for a `run` that calls a program that is compiled already."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    count, running = min(usable_cores(), _MOST_THREADS), collections.deque[Future[Any]]()

    def finished(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), one_blas_thread():
            return jax.block_until_ready(run(item))

    with ThreadPoolExecutor(count) as pool:
        for item in items:
            running.append(pool.submit(finished, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

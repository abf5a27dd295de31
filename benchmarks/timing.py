"""Interleaved timing, so that a change in the machine's load reaches every contender alike."""

import platform
import time

import jax
import numpy as np

TURN_SECONDS = 0.02


def best_seconds(calls, seconds=3.0, min_rounds=5):
    """The shortest time of each of the named `calls`, after one call each that may compile.

    They take turns. A short call is repeated within its turn, as a sampler would repeat it, so that
    it is not timed only on the caches that a slow rival has just emptied.
    """
    for call in calls.values():
        jax.block_until_ready(call())
    best, rounds, end = dict.fromkeys(calls, np.inf), 0, time.perf_counter() + seconds
    while rounds < min_rounds or time.perf_counter() < end:
        for name, call in calls.items():
            turn_end = time.perf_counter() + TURN_SECONDS
            while (start := time.perf_counter()) < turn_end:
                jax.block_until_ready(call())
                best[name] = min(best[name], time.perf_counter() - start)
        rounds += 1
    return best


def cpu_seconds(calls, rounds=15):
    """The median CPU time, over all threads, of each of the named `calls`, which take turns.

    The system counts other threads' time coarsely, so each turn repeats a call and takes the mean.
    """
    times = {name: [] for name in calls}
    for _ in range(1 + rounds):
        for name, call in calls.items():
            count, start = 0, time.process_time()
            while (spent := time.process_time() - start) < 5 * TURN_SECONDS:
                jax.block_until_ready(call())
                count += 1
            times[name].append(spent / count)
    return {name: np.median(turns[1:]) for name, turns in times.items()}


def describe_stack():
    """The versions and the device that a figure was measured on."""
    return f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}"

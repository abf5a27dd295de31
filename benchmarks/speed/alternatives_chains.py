"""One timed driver of NumPyro's NUTS kernel, so that every contender runs in the same way."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import NUTS

# As in `fit`.
TARGET_ACCEPT_PROB = 0.9
FIRST_STEP_SIZE = 0.1


class Run(NamedTuple):
    """Arrays have leading axes (chain, draw). The seconds leave out compilation."""

    positions: Any
    steps: np.ndarray
    diverging: np.ndarray
    setup_seconds: float
    draw_seconds: float
    last_states: list[Any]


def run_chains(potential, starts, num_warmup, num_draws, **settings):
    """One chain from each of `starts`, side by side in threads."""
    states, step = _compile(potential, starts, num_warmup, settings)

    def advance(state, count):
        kept = []
        for _ in range(count):
            state = step(state)
            kept.append(jax.device_get((state.z, state.num_steps, state.diverging)))
        return state, _stack(kept)

    warm, warmup_seconds = _side_by_side(lambda state: advance(state, num_warmup)[0], states)
    chains, draw_seconds = _side_by_side(lambda state: advance(state, num_draws), warm)
    last_states, kept = zip(*chains, strict=True)
    return Run(*_stack(kept), warmup_seconds, draw_seconds, list(last_states))


def seconds_per_step(potential, states, seconds):
    """The time of a leapfrog step as NUTS goes on from adapted `states`, for about `seconds`.

    It is the better of one chain on all cores, and all chains side by side.
    """
    # Shallow trees, so that a draw ends in time.
    _, step = _compile(potential, [states[0].z], 0, {"max_tree_depth": 4})

    def count_steps(state):
        steps, end = 0, time.perf_counter() + seconds / 2
        while not steps or time.perf_counter() < end:
            state = step(state)
            steps += int(state.num_steps)
        return steps

    timings = [_side_by_side(count_steps, chains) for chains in (states[:1], states)]
    return min(elapsed / sum(steps) for steps, elapsed in timings)


def _compile(potential, starts, num_warmup, settings):
    def kernel_and_state(key, start):
        kernel = NUTS(
            potential_fn=potential,
            step_size=FIRST_STEP_SIZE,
            target_accept_prob=TARGET_ACCEPT_PROB,
            **settings,
        )
        return kernel, kernel.init(key, num_warmup, start, (), {})

    def step(state):
        return kernel_and_state(state.rng_key, state.z)[0].sample(state, (), {})

    first_state = jax.jit(lambda key, start: kernel_and_state(key, start)[1])
    states = [first_state(jax.random.key(chain), start) for chain, start in enumerate(starts)]
    return jax.block_until_ready(states), jax.jit(step).lower(states[0]).compile()


def _side_by_side(function, states):
    begin = time.perf_counter()
    with ThreadPoolExecutor(len(states)) as pool:
        return list(pool.map(function, states)), time.perf_counter() - begin


def _stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

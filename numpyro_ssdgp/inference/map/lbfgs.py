"""optax's L-BFGS with a line search that survives float32, and a memory that outlives a solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from numpyro_ssdgp.inputs.arrays import Array

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=10)
_MAX_TRIALS = 25
# No coordinate moves further than this on a line search's first trial.
_FIRST_REACH = 3.0


class Iterate(NamedTuple):
    """A point of the search, with the curvature learnt on the way to it."""

    position: Array
    value: Array
    gradient: Array
    memory: Any
    evaluations: Array
    stalled: Array  # whether the last line search found no better point


class _Trial(NamedTuple):
    step: Array
    low: Array
    high: Array
    value: Array
    gradient: Array
    accepted: Array
    trials: Array


@jax.jit(static_argnames="size")
def first_iterate(size: int) -> Iterate:
    """The origin, with nothing learnt."""
    zeros = jnp.zeros(size)
    return Iterate(zeros, zeros.sum(), zeros, _DIRECTIONS.init(zeros), jnp.int32(0), jnp.bool(0))


def minimize(
    objective: Callable[[Array], Array],
    start: Iterate,
    tolerance: Array,
    reduction: Array,
    max_evaluations: Array,
) -> Iterate:
    """Descend until the largest gradient is within `tolerance`, or has shrunk by `reduction`.

    The objective may differ by a linear term from the one that led to `start`.
    """

    def advance(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        now, goal = carry
        # The first pass only evaluates the start, so that the objective is compiled once.
        first = now.evaluations == 0
        direction, memory = lax.cond(
            first,
            lambda: (jnp.zeros_like(now.gradient), now.memory),
            lambda: _DIRECTIONS.update(now.gradient, now.memory, now.position),
        )
        trial = _search(objective, now, -direction, first)
        shift = jnp.where(first, trial.gradient - now.gradient, 0.0)
        found = now.position - trial.step * direction, trial.value, trial.gradient
        position, value, gradient = optax.tree.where(trial.accepted, found, now[:3])
        memory = memory._replace(updates=memory.updates + shift)
        goal = jnp.where(first, jnp.maximum(tolerance, reduction * jnp.abs(gradient).max()), goal)
        evaluations = now.evaluations + trial.trials
        return Iterate(position, value, gradient, memory, evaluations, ~trial.accepted), goal

    def unfinished(carry: tuple[Iterate, Array]) -> Array:
        now, goal = carry
        steep = (jnp.abs(now.gradient).max() > goal) & (now.evaluations < max_evaluations)
        return (now.evaluations == 0) | (steep & ~now.stalled)

    start = start._replace(evaluations=jnp.int32(0))
    return lax.while_loop(unfinished, advance, (start, jnp.zeros_like(start.value)))[0]


def _search(
    objective: Callable[[Array], Array], now: Iterate, direction: Array, first: Array
) -> _Trial:
    """Bisection for the weak Wolfe conditions. Where rounding hides a decrease, slopes decide."""
    slope = jnp.sum(now.gradient * direction)
    rounding = 20 * jnp.finfo(slope.dtype).eps * (jnp.abs(now.value) + len(direction))

    def attempt(last: _Trial) -> _Trial:
        bisected = jnp.where(jnp.isinf(last.high), 3 * last.low, (2 * last.low + last.high) / 3)
        step = jnp.where(last.trials == 0, last.step, bisected)
        value, gradient = jax.value_and_grad(objective)(now.position + step * direction)
        new_slope, change = jnp.sum(gradient * direction), value - now.value
        lower = (change <= 1e-4 * step * slope) | (change <= rounding) & (new_slope <= -0.8 * slope)
        lower &= jnp.isfinite(value) & jnp.isfinite(new_slope)
        low, high = jnp.where(lower, step, last.low), jnp.where(lower, last.high, step)
        accepted = first | lower & (new_slope >= 0.9 * slope)
        return _Trial(step, low, high, value, gradient, accepted, last.trials + 1)

    step = jnp.minimum(1.0, _FIRST_REACH / jnp.abs(direction).max())
    start = _Trial(step, 0 * step, step + jnp.inf, *now[1:3], jnp.bool(0), jnp.int32(0))
    return lax.while_loop(lambda last: ~last.accepted & (last.trials < _MAX_TRIALS), attempt, start)

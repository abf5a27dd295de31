"""The loops of the Rao-Blackwellised particle filter and smoother, over one sorted series.

With the signal integrated out, all later observations bear on each backward choice of a parent's
state. The backward pass therefore carries a `Future` along every path.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.filtering.particle.later_observations import Future
from numpyro_ssdgp.filtering.particle.marginal_step import MarginalModel, States
from numpyro_ssdgp.filtering.particle.weights import PAIRS, pick, resample, uniform_log_weights
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.simulation import whiten


class History(NamedTuple):
    """The filter's particles. Every leaf has leading axes (T, N), except `log_density` (T,)."""

    parents: States
    signal: Moments
    log_weights: Array
    ancestors: Array  # of the particles at the next time
    log_density: Array


def take(tree: Any, index: Any) -> Any:
    """Every leaf of `tree` at `index`."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def forward(key: Array, model: MarginalModel, steps: Array, y: Array, count: int) -> History:
    """Filter `y` (T,) with `count` particles; `steps` (T,) lead to the next time."""
    sizes = model.parent_sizes()

    def normals(key: Array) -> States:
        pairs = zip(sizes.items(), jax.random.split(key, len(sizes)), strict=True)
        return {site: jax.random.normal(key, (count, size)) for (site, size), key in pairs}

    def start(normals: States) -> tuple[States, Moments]:
        parents = model.first_states(normals)
        return parents, model.at(0, parents).start()

    def step(carry: tuple[States, Moments, Array], inputs: Any) -> tuple[Any, History]:
        (parents, signal, log_weights), (key, index, dt, y) = carry, inputs

        def one(parents: States, signal: Moments) -> Any:
            instant = model.at(index, parents)
            signal, log_density = instant.update(signal, y)
            return signal, log_density, instant.advance(parents, signal, dt)

        signal, log_densities, following = jax.vmap(one)(parents, signal)
        log_weights += jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
        log_density = logsumexp(log_weights)
        log_weights -= log_density
        resample_key, noise_key = jax.random.split(key)
        ancestors, next_log_weights = resample(resample_key, log_weights)
        moves, predicted = take(following, ancestors)
        moved = {
            site: moves[site][0] + small.matvec(moves[site][1], noise)
            for site, noise in normals(noise_key).items()
        }
        log_density = jnp.where(jnp.isnan(y), 0.0, log_density)
        history = History(parents, signal, log_weights, ancestors, log_density)
        return (moved, predicted, next_log_weights), history

    keys = jax.random.split(key, len(y) + 1)
    first = *jax.vmap(start, axis_size=count)(normals(keys[0])), uniform_log_weights(count)
    return jax.lax.scan(step, first, (keys[1:], jnp.arange(len(y)), steps, y))[1]


def backward(
    key: Array, model: MarginalModel, steps: Array, y: Array, history: History, count: int
) -> tuple[States, Array]:
    """`count` joint draws (T, count, d) of the parents, and whether every choice had weights."""
    group = max(1, min(count, PAIRS // history.log_weights.shape[1]))

    def arrive(index: Array, chosen: Array, now: History, future: Future) -> Any:
        parents = take(now.parents, chosen)
        instant = model.at(index, parents)
        future = future.before(*instant.signal_step(steps[index]))
        return chosen, parents, instant.inform(future, y[index])

    def step(carry: Any, inputs: tuple[Array, Array, History]) -> tuple[Any, Any]:
        index, uniforms, now = inputs
        moves, predicted = jax.vmap(
            lambda parents, signal: model.at(index, parents).advance(parents, signal, steps[index])
        )(now.parents, now.signal)

        def choose(path: Any) -> Any:
            uniform, (following, parents, future) = path
            scores = now.log_weights + jax.vmap(future.log_likelihood)(predicted)
            for site, (mean, factor) in moves.items():
                scores += whiten(factor, parents[site] - mean)[1]
            scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
            # Nothing moves between repeated times, so the ancestor is the only choice.
            repeated = steps[index] == 0
            chosen = jnp.where(repeated, now.ancestors[following], pick(scores, uniform))
            return arrive(index, chosen, now, future), repeated | jnp.isfinite(scores.max())

        carry, valid = jax.lax.map(choose, (uniforms, carry), batch_size=group)
        return carry, (carry[1], valid.all())

    uniforms, size = jax.random.uniform(key, (len(y), count)), history.signal.mean.shape[-1]
    nothing, end = Future(jnp.zeros((size, size)), jnp.zeros(size)), take(history, -1)
    last = jax.vmap(lambda chosen: arrive(len(y) - 1, chosen, end, nothing))(
        pick(end.log_weights, uniforms[-1]).astype(end.ancestors.dtype)
    )
    earlier = take((jnp.arange(len(y)), uniforms, history), slice(-1))
    paths, valid = jax.lax.scan(step, last, earlier, reverse=True)[1]
    paths = jax.tree.map(lambda head, tail: jnp.concatenate([head, tail[None]]), paths, last[1])
    return paths, valid.all()

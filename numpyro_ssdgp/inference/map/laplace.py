"""The spread about a mode of each signal under a `Likelihood`, by Laplace's approximation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp.filtering.kalman.process_likelihood import log_likelihood
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.pseudo_observations import pseudo_observations
from numpyro_ssdgp.models.replay import Model, Trace, concatenate, map_draws, statements_of
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.statements.roles import innovations_site
from numpyro_ssdgp.statements.statement import observations_of


def signal_deviations(model: Model, mode: dict[str, np.ndarray], count: int) -> dict[str, Any]:
    """Draws (count, ...) of how far the innovations of those signals lie from the `mode`."""
    model = model if dataclasses.is_dataclass(model) else jax.tree_util.Partial(model)
    draws, points = {name: x[None] for name, x in mode.items()}, sum(x.size for x in mode.values())
    return concatenate(map_draws(_of_draw, model, draws, np.zeros(count, int), 0, points))


def _of_draw(trace: Trace, key: Any) -> dict[str, Array]:
    found = {}
    for number, (name, statement) in enumerate(statements_of(trace).items()):
        if statement.likelihood is None or statement.integrates_signal:
            continue
        tree, y = statement.tree, observations_of(trace[name])
        shape = batch_shape_of(tree)
        # Where several series observe one signal, each would move it in its own way.
        if np.broadcast_shapes(shape, y.shape[:-1]) != shape:
            raise ValueError(
                f"Several series of `{name}` observe one signal, and a MAP cannot give its spread. "
                "Put them in long format, with repeated times."
            )
        keys = jax.random.split(jax.random.fold_in(key, number), shape)
        moves, shared = map_batch(_of_series, tree, Event(tree.grid.sort(y)), keys), []
        for site, element in statement.process.named_elements(""):
            if element._is_fixed:
                found[innovations_site(name + site)] = moves[site]
            else:
                shared.append(moves[site])
        if statement.moving_site is not None:
            found[name + statement.moving_site] = jnp.concatenate(shared, -1)
    return found


def _of_series(tree: DrawnTree, y: Array, key: Any) -> dict[str, Array]:
    """Durbin and Koopman's draw: one from the prior, less what its own observations tell of it."""
    mode = tree.realize()
    own = {site: tree.innovations[site] for site, _ in mode.signal.named_elements("")}

    def values_of(innovations: dict[str, Event]) -> Array:
        return (
            dataclasses.replace(tree, innovations=tree.innovations | innovations).realize().values
        )

    noise_key, *keys = jax.random.split(key, 1 + len(own))
    pairs = zip(own.items(), keys, strict=True)
    prior = {site: Event(jax.random.normal(k, x.value.shape), 2) for (site, x), k in pairs}
    _, noise = pseudo_observations(mode.likelihood, y, mode.values)
    values, pull_back = jax.vjp(values_of, prior)
    simulated = values + noise * jax.random.normal(noise_key, y.shape) + 0 * y
    slope = jax.grad(log_likelihood, 3)(mode.signal, tree.grid.steps, noise, simulated)
    (pulls,) = pull_back(jnp.where(jnp.isnan(y), 0.0, slope))
    return {site: prior[site].value + pulls[site].value for site in own}

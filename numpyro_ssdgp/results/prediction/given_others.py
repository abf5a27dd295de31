"""Each observation as the others predict it, under one posterior draw."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp.distributions.marginal_gp import leave_one_out_moments
from numpyro_ssdgp.distributions.masking import unwrapped
from numpyro_ssdgp.filtering.kalman.process_likelihood import leave_one_out
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.gaussian import Gaussian
from numpyro_ssdgp.likelihoods.pointwise import Pointwise, Readings
from numpyro_ssdgp.likelihoods.pseudo_observations import pseudo_observations
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.statements.paths import likelihood_at_data
from numpyro_ssdgp.statements.statement import STATEMENT, observations_of


def given_others(site: dict[str, Any], only_earlier: bool = False) -> Pointwise:
    """At the site of an `observe` or a `MarginalGP`, with every array of the shape (..., T).

    A point's own weight is left out along with it. If the signal is sampled, the other points are
    replaced by pseudo-observations at the draw, and its value at the point is integrated out.
    """
    observed, statement = unwrapped(site["fn"]), site["infer"].get(STATEMENT)
    y = observations_of(site)
    if isinstance(observed, Readings):
        tree, of_series = statement.tree, functools.partial(_signal_given_others, only_earlier)
        mean, std = map_batch(of_series, tree, Event(y))
        found = Pointwise(mean, std, observed.likelihood)
    else:
        mean, std = leave_one_out_moments(observed, y, only_earlier)
        found = Pointwise(mean, std, Gaussian(0 * std))
        if statement is not None and statement.tree.points:
            noise = statement.tree.grid.unsort(observed.noise_scale.values)
            found = Pointwise(mean, _without(noise, std), likelihood_at_data(statement.tree))
    shape = jnp.broadcast_shapes(found.mean.shape, y.shape)
    return jax.tree.map(lambda values: jnp.broadcast_to(values, shape), found)


def _signal_given_others(only_earlier: bool, tree: DrawnTree, y: Array) -> tuple[Array, Array]:
    """Its mean and standard deviation (T,), in the user's order."""
    drawn, y = tree.realize(), tree.grid.sort(y)

    def given(centre: Array, only_earlier: bool) -> tuple[Array, Array, Array]:
        values, noise = pseudo_observations(drawn.likelihood, y, drawn.values, centre)
        _, mean, std = leave_one_out(drawn.signal, tree.grid.steps, noise, values, only_earlier)
        own = _without(noise, std)
        return mean, own, mean + (own / std) ** 2 * (values - mean)

    # Weights that moved with the draw would bias the mean, so they come from the smoothed signal.
    mean, std, _ = given(given(drawn.values, False)[2], only_earlier)
    return tree.grid.unsort(mean), tree.grid.unsort(std)


def _without(noise: Array, std: Array) -> Array:
    return std * jnp.sqrt(jnp.maximum(1 - (noise / std) ** 2, 0.0))

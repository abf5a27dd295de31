"""Each observation as the others predict it, under one posterior draw."""

from typing import Any

import jax
import jax.numpy as jnp

from numpyro_ssdgp.distributions.marginal_gp import leave_one_out_moments
from numpyro_ssdgp.distributions.masking import unwrapped
from numpyro_ssdgp.likelihoods.gaussian import Gaussian
from numpyro_ssdgp.likelihoods.pointwise import Pointwise, Readings
from numpyro_ssdgp.statements.paths import likelihood_at_data
from numpyro_ssdgp.statements.statement import STATEMENT, observations_of


def given_others(site: dict[str, Any], only_earlier: bool = False) -> Pointwise:
    """At the site of an `observe` or a `MarginalGP`, with every array of the shape (..., T).

    A point's own weight is left out along with it. If the signal is sampled, the draw gives its
    values, and then the other points add nothing.
    """
    observed, statement = unwrapped(site["fn"]), site["infer"].get(STATEMENT)
    y = observations_of(site)
    if isinstance(observed, Readings):
        found = Pointwise(observed.signal, None, observed.likelihood)
    else:
        mean, std = leave_one_out_moments(observed, y, only_earlier)
        found = Pointwise(mean, std, Gaussian(0 * std))
        if statement is not None and statement.tree.points:
            noise = statement.tree.grid.unsort(observed.noise_scale.values)
            std *= jnp.sqrt(jnp.maximum(1 - (noise / std) ** 2, 0.0))
            found = Pointwise(mean, std, likelihood_at_data(statement.tree))
    shape = jnp.broadcast_shapes(found.mean.shape, y.shape)
    return jax.tree.map(lambda values: jnp.broadcast_to(values, shape), found)

"""The first tilt of a signal under a `Likelihood`, which comes from the data themselves.

At any fixed normals, a tilted potential is about Laplace's approximation to the hyperparameters'
marginal. The search for a start then integrates the signal out, as it does for Gaussian noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp._numerics.compiled.effort import BRIEF, jit_with
from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.pseudo_observations import pseudo_observations, rough_signal
from numpyro_ssdgp.models.replay import FixedKey, at_unconstrained, statements_of, trace_of
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.statements.non_centred import NonCentred
from numpyro_ssdgp.statements.roles import Role
from numpyro_ssdgp.statements.statement import observations_of

# A missing point gets this share of the mean weight, since a natural step cannot start from none.
_MISSING_SHARE = 1e-4


def toward_data(potential: Potential) -> Potential:
    """An `untilted` potential with those tilts, made at the priors' values at its origin."""
    tilts = dict(potential.coordinates.tilts)
    if not potential.layout.roles.sites(Role.OBSERVED_SIGNAL) & tilts.keys():
        return potential
    with outside_traces():
        found = jax.device_get(jit_with(BRIEF, _first_tilts)(potential))
    for site, (target, scale) in found.items():
        if site in tilts and np.isfinite(target + scale).all():
            tilts[site] = tilts[site]._replace(target=target, scale=scale)
    return potential.moved(tilts=tilts)


def _first_tilts(potential: Potential) -> dict[str, Any]:
    origin, model, found = potential.layout.origin(), FixedKey(NonCentred(potential.model)), {}
    points = potential.unconstrained(origin.priors) | potential.layout.unpack_paths(origin[1])
    trace = trace_of(at_unconstrained(model, points), {})
    for name, statement in statements_of(trace).items():
        if statement.moving_site is None or not trace[name]["is_observed"]:
            continue
        site, y = name + statement.moving_site, observations_of(trace[name])
        pair = map_batch(_of_series, statement.tree, Event(statement.tree.grid.sort(y)))
        # Several series may observe one signal, and then no one of them gives its tilt.
        if pair[0].size == trace[site]["value"][..., 0].size:
            found[site] = [x.reshape(trace[site]["value"].shape[:-1]) for x in pair]
    return found


def _of_series(tree: DrawnTree, y: Array) -> tuple[Array, Array]:
    likelihood = tree.realize().likelihood
    signal = rough_signal(likelihood, y)
    values, scale = pseudo_observations(likelihood, y, signal)
    weight = _MISSING_SHARE * jnp.nan_to_num(jnp.nanmean(scale**-2 + 0 * y), nan=1.0)
    missing = jnp.isnan(y)
    return jnp.where(missing, signal, values), jnp.where(missing, weight**-0.5, scale)

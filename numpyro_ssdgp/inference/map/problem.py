"""The smooth part of a MAP problem, in coordinates where its curvature is near the identity."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from numpyro_ssdgp._numerics.batching import Event
from numpyro_ssdgp._numerics.recursion import shift
from numpyro_ssdgp.distributions.tilt import prior_innovations
from numpyro_ssdgp.inference.map import lbfgs
from numpyro_ssdgp.inference.map.path_density import path_density
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Model, Trace, is_latent, statements_of
from numpyro_ssdgp.processes.realization import Chain, PriorChain, map_chain
from numpyro_ssdgp.statements.penalties import FACTOR, PENALTY, Penalty
from numpyro_ssdgp.statements.roles import Role, Roles, innovations_site
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN

Arrays = dict[str, Array]


class Curvature(NamedTuple):
    """A path's prior chain with quadratic terms on it, in multiples of the chain's unit."""

    chain: Chain
    on_values: Array  # (..., K)
    on_differences: Array  # (...)


class Survey(NamedTuple):
    """A model at one point, by site."""

    points: Arrays  # unconstrained
    values: Arrays  # of the latent and deterministic sites
    rows: Arrays  # Φ u of each penalty
    strengths: Arrays
    curvatures: dict[str, Curvature]


class Problem(eqx.Module):
    """The objective plus ρ/2 |Φ u − target|² for each penalty, around `origin`.

    Attributes:
        origin: Every latent site's unconstrained value.
        scales: Its change per unit of a coordinate; zero holds a site fixed.
        precisions: What the data are thought to say of each value (..., K) of a path, if known.
        curvatures: Those at `origin`, which shape the coordinates of the paths.
    """

    model: Model
    joint: bool = eqx.field(static=True)
    origin: Arrays
    scales: Arrays
    precisions: Arrays
    curvatures: dict[str, Curvature] = eqx.field(default_factory=dict)

    def points(self, position: Array) -> Arrays:
        """The sites' unconstrained values at the flat coordinates `position`."""
        moves = ravel_pytree(self.origin)[1](position)
        for name, (chain, on_values, on_differences) in self.curvatures.items():
            pulls = Event(on_values), on_differences
            moves[name] = map_chain(_precondition, chain, *pulls, Event(moves[name], 2))
        return {name: self.origin[name] + self.scales[name] * moves[name] for name in moves}

    def around(self, points: Arrays, rho: Arrays) -> tuple["Problem", Survey]:
        """The problem with its origin at `points`, in coordinates that suit `rho`."""
        survey = _survey(dataclasses.replace(self, origin=points, curvatures={}), rho)
        return dataclasses.replace(self, origin=points, curvatures=survey.curvatures), survey

    @jax.jit
    def descend(
        self, start: lbfgs.Iterate, rho: Arrays, targets: Arrays, *limits: Any
    ) -> tuple[lbfgs.Iterate, Arrays]:
        """`lbfgs.minimize` within its `limits`, and the points where it ends."""

        def objective(position: Array) -> Array:
            energy, volume, trace = path_density(self.model, self.points(position), self.joint)
            penalties = penalties_of(trace).items()
            pulls = (rho[n] / 2 * jnp.sum((p.rows - targets[n]) ** 2) for n, p in penalties)
            return energy + volume + sum(pulls)

        end = lbfgs.minimize(objective, start, *limits)
        return end, self.points(end.position)

    @jax.jit(static_argnums=1)
    def shapes_paths(self, roles: Roles) -> Arrays:
        """Which entries of each site that is not a path the volume depends on."""
        paths = roles.sites(Role.INNOVATIONS)
        priors = {name: point for name, point in self.origin.items() if name not in paths}
        volume = jax.grad(lambda p: path_density(self.model, self.origin | p, self.joint).volume)
        return jax.tree.map(lambda slope: slope != 0, volume(priors))


def penalties_of(trace: Trace) -> dict[str, Penalty]:
    """The penalties of a trace, by the site that they are on."""
    return {
        name.removesuffix(FACTOR): site["infer"][PENALTY]
        for name, site in trace.items()
        if PENALTY in site.get("infer", {})
    }


@jax.jit
def _survey(problem: Problem, rho: Arrays) -> Survey:
    trace = path_density(problem.model, problem.origin, False).trace
    penalties, values, curvatures = penalties_of(trace), {}, {}
    owners = {innovations_site(owner): owner for owner in penalties}
    for name, site in trace.items():
        if is_latent(site) or site["type"] == "deterministic":
            values[name] = site["value"]
        if is_latent(site) and PRIOR_CHAIN in site["infer"]:
            chain = site["infer"][PRIOR_CHAIN]()
            unit = chain.unit
            pulls = {"values": 0 * unit, "differences": 0 * unit}
            if owner := owners.get(name):
                pulls[penalties[owner].operator] = rho[owner] * unit**2
            precision = problem.precisions.get(name, jnp.ones_like(chain.mean))
            on_values = precision + pulls["values"][..., None]
            curvatures[name] = Curvature(chain, on_values, pulls["differences"])
    for name, statement in statements_of(trace).items():
        values = {name + site: path for site, path in statement.paths.items()} | values
    rows = {name: penalty.rows for name, penalty in penalties.items()}
    strengths = {name: penalty.strength for name, penalty in penalties.items()}
    return Survey(problem.origin, values, rows, strengths, curvatures)


def _precondition(chain: Chain, on_values: Array, on_differences: Array, moves: Array) -> Array:
    """The innovations (K, d) for coordinates in which a `Curvature` is the identity."""
    if not isinstance(chain, PriorChain) or chain.factor.shape[-1] > 1:
        return prior_innovations(chain, on_values, 0 * on_values, moves)[0]
    transition, factor, *_ = chain
    # A scalar chain times Gaussian factors on its differences is another chain, tilted.
    pull = jnp.full_like(factor, on_differences).at[0].set(0.0)
    shrink, gap = 1 / jnp.sqrt(1 + pull * factor**2), 1 - transition
    feedback = pull * factor * shrink**2 * gap
    on_values = on_values + shift(pull * (shrink * gap) ** 2, reverse=True)[:, 0, 0]
    stiff = chain._replace(transition=transition + factor * feedback, factor=shrink * factor)
    innovations = prior_innovations(stiff, on_values, 0 * on_values, moves)[0]
    path = stiff.values(innovations)[:, None]
    return shrink[..., 0] * innovations + feedback[..., 0] * shift(path)

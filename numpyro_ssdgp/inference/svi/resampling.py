"""Importance resampling of each series' paths, within a guide for a plate of series.

No Gaussian fits a parent's posterior exactly, and a smoother parent fits one better. For one series
that bias is far below the posterior's width, but over a plate the gaps in the ELBO add up while the
shared scales' intervals shrink. Given the priors the series are independent, so each can pick among
several draws by their weights. With the density that is reported here, the ELBO becomes the
importance-weighted bound of every series, whose gap is several times smaller.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.distributions import Normal

from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp.inference.layout import Layout, Position, is_path
from numpyro_ssdgp.inference.potential import Potential, PseudoObservations, Sites
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Trace, is_latent, statements_of
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.statements.model_lock import model_lock
from numpyro_ssdgp.statements.paths import marginal_of, observed_parts
from numpyro_ssdgp.statements.penalties import PENALTY
from numpyro_ssdgp.statements.roles import innovations_site
from numpyro_ssdgp.statements.statement import STATEMENT, observations_of

NUM_PARTICLES = 8


@dataclasses.dataclass(frozen=True)
class Resampling:
    """The `observe` statements whose series have paths of their own, and share some value.

    Attributes:
        statements: Each one's name, with the places in its tree of the elements that have a path.
        num_particles: How many draws each series picks from.
    """

    statements: tuple[tuple[str, tuple[str, ...]], ...] = ()
    num_particles: int = NUM_PARTICLES

    @classmethod
    def of(cls, trace: Trace, num_particles: int = NUM_PARTICLES) -> "Resampling":
        """Those of a model's trace."""
        if num_particles == 1 or any(PENALTY in site.get("infer", {}) for site in trace.values()):
            return cls()
        learnt = (s for s in trace.values() if s["type"] == "param" or is_latent(s))
        sizes = [jnp.size(leaf) for site in learnt for leaf in jax.tree.leaves(site["value"])]
        found = []
        for name, statement in statements_of(trace).items():
            site, places = trace[name], tuple(statement.tree.innovations)
            is_plain = statement.integrates_signal and site["is_observed"] and site["scale"] is None
            if not (places and is_plain):
                continue
            batch = jnp.broadcast_shapes(site["fn"].batch_shape, site["value"].shape[:-1])
            paths = [trace.get(innovations_site(name + place)) for place in places]
            own = all(
                path and is_path(path) and path["value"].shape[:-2] == batch for path in paths
            )
            if own and min(sizes) < math.prod(batch):
                found.append((name, places))
        return cls(tuple(found), num_particles)

    @property
    def sites(self) -> list[str]:
        """The sites of the innovations that are picked."""
        return [innovations_site(name + x) for name, places in self.statements for x in places]

    def pick(
        self,
        trace: Trace,
        tilts: dict[str, PseudoObservations],
        layout: Layout,
        priors: Array,
        key: Any,
    ) -> dict[str, tuple[Array, Array]]:
        """The innovations of each of the `sites`, and their log density under the guide.

        `trace` has the statements at the coordinates `priors`, with any innovations.
        """
        picks: dict[str, tuple[Array, Array]] = {}
        for number, (name, places) in enumerate(self.statements):
            own = {place: tilts[innovations_site(name + place)] for place in places}
            tree, y = trace[name]["infer"][STATEMENT].tree, observations_of(trace[name])
            own_key = jax.random.fold_in(key, number)
            found = _resample(tree, y, own, layout, priors, own_key, self.num_particles)
            picks |= {innovations_site(name + place): pick for place, pick in found.items()}
        return picks

    def __call__(self, potential: Potential, position: Position) -> tuple[Array, Sites]:
        """`Potential.energy`, with picks in place of the `sites`' draws."""
        layout, tilts = potential.layout, potential.coordinates.tilts
        plain = potential.moved(tilts={n: x for n, x in tilts.items() if n not in self.sites})
        with model_lock(), handlers.trace() as trace:
            plain.energy(position)
        # The position's own normals for these sites are spare, so they seed the particles.
        normals = layout.unpack(position)
        seed = normals[self.sites[0]].sum().astype(jnp.float32).view(jnp.uint32)
        picks = self.pick(trace, tilts, layout, position.priors, jax.random.key(seed))
        moved = layout.pack(normals | {site: value for site, (value, _) in picks.items()})
        value, sites = plain.energy(position._replace(innovations=moved.innovations))
        for site, (_, log_density) in picks.items():
            value += log_density.sum() - Normal().log_prob(normals[site]).sum()
        return value, sites


@jax.jit(static_argnames=("layout", "count"))
def _resample(
    tree: DrawnTree,
    y: Array,
    tilts: dict[str, PseudoObservations],
    layout: Layout,
    priors: Array,
    key: Any,
    count: int,
) -> dict[str, tuple[Array, Array]]:
    """Each element's innovations (..., K, d), the pick of `count`, and their log density (...)."""

    def draw(key: Any) -> tuple[dict[str, Array], Array, Array]:
        drawn, log_prior, log_proposal = tree, 0.0, 0.0
        for number, site in enumerate(filter(tilts.__contains__, tree.parents_first())):
            shape = tree.innovations[site].value.shape
            normals = jax.random.normal(jax.random.fold_in(key, number), shape)
            prior = map_batch(lambda one, site=site: one.prior_chain(site), drawn)
            tilt = tilts[site].tilt(prior, layout, priors)
            value, log_det = tilt.call_with_intermediates(normals)
            innovations = drawn.innovations | {site: Event(value, 2)}
            drawn = dataclasses.replace(drawn, innovations=innovations)
            log_prior += Normal().log_prob(value).sum((-2, -1))
            log_proposal += Normal().log_prob(normals).sum((-2, -1)) - log_det
        (signal, noise_scale), _ = map_batch(observed_parts, drawn)
        log_joint = log_prior + marginal_of(tree, signal, noise_scale).log_prob(y)
        values = {site: event.value for site, event in drawn.innovations.items()}
        return values, log_joint, log_joint - log_proposal

    keys = jax.random.split(key, count + 1)
    values, log_joints, log_weights = jax.vmap(draw)(keys[1:])
    chosen = jax.random.categorical(keys[0], log_weights, axis=0)

    def pick(particles: Array) -> Array:
        index = chosen.reshape((1, *chosen.shape) + (1,) * (particles.ndim - chosen.ndim - 1))
        return jnp.take_along_axis(particles, index, 0)[0]

    # The model's own density at the pick cancels from the ELBO, and leaves the bound.
    log_density = pick(log_joints) - (jax.nn.logsumexp(log_weights, 0) - math.log(count))
    return {site: (pick(x), log_density / len(values)) for site, x in values.items()}

"""The Gauss–Markov guide as NumPyro sites, for a user's own `SVI`."""

from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Delta, Distribution, Normal, TransformedDistribution, biject_to
from numpyro.primitives import Messenger

from numpyro_ssdgp.inference.guide import (
    GUIDE_NAME,
    PREFIX,
    priors_coordinates,
    pseudo_observations,
)
from numpyro_ssdgp.inference.layout import is_path
from numpyro_ssdgp.inference.potential import Potential, PseudoObservations
from numpyro_ssdgp.inference.svi.resampling import Resampling
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Trace, is_latent
from numpyro_ssdgp.processes.realization import Chain
from numpyro_ssdgp.statements.non_centred import NonCentred
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN

_AUXILIARY = {"is_auxiliary": True}


def gauss_markov_guide(start: Potential, resampling: Resampling) -> None:
    """The guide for `start.model`, which begins close around the origin of `start`."""
    model = NonCentred(start.model)
    coordinates = priors_coordinates(start.layout, start.coordinates, numpyro.param)
    normals = start.layout.origin().priors
    if len(normals):
        standard = Normal().expand(normals.shape).to_event(1)
        normals = numpyro.sample(f"{PREFIX}_latent", standard, infer=_AUXILIARY)
        log_det = jnp.log(coordinates.scale).sum()
        numpyro.sample(f"{PREFIX}_log_det", Delta(log_det, -log_det), infer=_AUXILIARY)
    guide = _AsGuide(Potential(start.model, start.layout, coordinates), normals, resampling.sites)
    with guide:
        model()
    for name, (distribution, value, log_density) in model.rewritten.items():
        # The model's own density of the path cancels from the ELBO, and with it its rounding.
        spare = value.ndim - distribution.event_dim
        log_density = log_density.sum(tuple(range(spare, log_density.ndim)))
        log_ratio = distribution.log_prob(value) - log_density
        numpyro.sample(name, Delta(value, log_ratio, distribution.event_dim))
    if resampling.statements:
        picks = resampling.pick(
            guide.hidden, guide.tilts, start.layout, normals, numpyro.prng_key()
        )
        for name, (value, log_density) in picks.items():
            numpyro.sample(name, Delta(value, log_density, 2))


class _AsGuide(Messenger):
    """Runs a model as its guide: each latent site draws from the guide, and the rest is hidden.

    The `resampled` sites are not drawn. Their `tilts` and the `hidden` sites are kept to pick them.
    """

    def __init__(self, potential: Potential, normals: Array, resampled: list[str]) -> None:
        super().__init__()
        self.normals, self.points = normals, potential.unconstrained(normals)
        self.layout, self.last_param = potential.layout, ""
        self.resampled = resampled
        self.tilts: dict[str, PseudoObservations] = {}
        self.hidden: Trace = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" and GUIDE_NAME in msg["kwargs"]:
            msg["name"] = self.last_param = msg["kwargs"][GUIDE_NAME]
        elif is_latent(msg) and msg["name"] in self.resampled:
            self.tilts[msg["name"]] = self._observations(msg, msg["infer"][PRIOR_CHAIN]())
            msg.update(value=jnp.zeros(msg["fn"].shape()), stop=True)
        elif is_latent(msg):
            # The model's own `substitute` and `scale` are not the guide's.
            msg.update(fn=self._distribution(msg), value=None, scale=None)
        elif msg["type"] in ("deterministic", "sample"):
            msg["stop"] = True
            self.hidden[msg["name"]] = msg

    def _observations(self, site: dict[str, Any], prior: Chain) -> PseudoObservations:
        shape = site["fn"].shape()[:-1]
        return pseudo_observations(
            site["name"], shape, self.layout, prior.mean, prior.unit, self._own_param
        )

    def _distribution(self, site: dict[str, Any]) -> Distribution:
        if is_path(site):
            prior, shape = site["infer"][PRIOR_CHAIN](), site["fn"].shape()[:-1]
            observations = self._observations(site, prior)
            normals = site["fn"]
            if site["scale"] is not None:
                # A tilt can only narrow the prior, but a tempered posterior may be wider than it.
                name = f"{site['name']}{PREFIX}_width"
                width = jnp.exp(self._own_param(name, jnp.zeros((*shape[:-1], 1, 1))))
                normals = Normal(0.0, width).expand(normals.shape()).to_event(2)
            return TransformedDistribution(
                normals, observations.tilt(prior, self.layout, self.normals)
            )
        if site["name"] not in self.points:
            raise ValueError(
                f"`{site['name']}` is latent now, but was not when the guide was built. Give the "
                "model the same arguments that you gave to `svi.run`."
            )
        transform, point = biject_to(site["fn"].support), self.points[site["name"]]
        value = transform(point)
        log_det = transform.log_abs_det_jacobian(point, value)
        batch_ndim = jnp.ndim(value) - site["fn"].event_dim
        log_det = jnp.sum(log_det, tuple(range(batch_ndim, jnp.ndim(log_det))))
        return Delta(value, -log_det, site["fn"].event_dim)

    def _own_param(self, name: str, value: Any) -> Array:
        value = numpyro.param(name, value, **{GUIDE_NAME: name})
        if self.last_param != name:
            raise ValueError(
                f"A `block` in the model hides the guide's parameter `{name}`, so SVI cannot "
                "learn it. Give `block` a list of sites to `hide`, instead of a list to `expose`."
            )
        return value

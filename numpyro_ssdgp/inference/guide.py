"""A variational guide that keeps each path's correlation over time, at linear cost.

The priors' sites get one multivariate normal in unconstrained space. Given them, each path is its
own prior tilted by learnt pseudo-observations, so the guide follows the prior's scales and holds
the exact posterior of a linear-Gaussian model.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import lax
from numpyro.distributions import Delta, Distribution, Normal, TransformedDistribution, biject_to
from numpyro.primitives import Messenger

from numpyro_ssdgp.inference.potential import Potential, PseudoObservations
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.statements.replay import is_latent
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN

# `numpyro.param`, or a look-up of fitted values with the same arguments.
Param = Callable[[str, Any], Array]

# Marks a parameter that the guide declares from inside the model's handlers, with its name before
# any `scope` there.
GUIDE_NAME = "ssdgp_guide_name"

_PREFIX = "_gauss_markov"
_AUXILIARY = {"is_auxiliary": True}
_INITIAL_SCALE = 0.1
# Past this many priors' values, correlating them costs more than it is worth.
_MAX_CORRELATED = 40


def gauss_markov_guide(start: Potential) -> None:
    """The guide for `start.model`, which begins close around the origin of `start`."""
    potential, normals = _with_priors(start, numpyro.param), start.origin().priors
    if start.prior_shapes:
        standard = Normal().expand(normals.shape).to_event(1)
        normals = numpyro.sample(f"{_PREFIX}_latent", standard, infer=_AUXILIARY)
        log_det = jnp.log(potential.scale).sum()
        numpyro.sample(f"{_PREFIX}_log_det", Delta(log_det, -log_det), infer=_AUXILIARY)
    with _AsGuide(potential, normals):
        start.model()


def preconditioned(start: Potential, parameters: dict[str, Array]) -> Potential:
    """The potential in the coordinates where the fitted guide is a standard normal.

    Plain non-centring suits parents that the data say little about. Where the data pin them down,
    it leaves a long thin posterior and hundreds of NUTS steps per draw. These coordinates move from
    non-centred to centred point by point, as the guide found the data to require.
    """

    def fitted(name: str, _: Any) -> Array:
        return parameters[name]

    tilts = {
        name: _pseudo_observations(name, shape[:-1], len(start.loc), None, None, fitted)
        for name, shape in start.innovation_shapes
    }
    return dataclasses.replace(_with_priors(start, fitted), tilts=tilts)


def _with_priors(start: Potential, param: Param) -> Potential:
    size, mixing = len(start.loc), None
    if size <= _MAX_CORRELATED:
        mixing = jnp.tril(param(f"{_PREFIX}_mixing", jnp.zeros((size, size))), -1)
    return dataclasses.replace(
        start,
        loc=start.loc + start.scale * param(f"{_PREFIX}_loc", jnp.zeros(size)),
        scale=start.scale * _INITIAL_SCALE * jnp.exp(param(f"{_PREFIX}_scale", jnp.zeros(size))),
        mixing=mixing,
    )


def _pseudo_observations(
    site: str, shape: tuple[int, ...], size: int, centre: Any, unit: Any, param: Param
) -> PseudoObservations:
    """Those of one site, learnt in units of the prior's first `centre` and `unit`."""
    name = site + _PREFIX
    centre = lax.stop_gradient(param(f"{name}_centre", centre))
    unit = lax.stop_gradient(param(f"{name}_unit", unit))[..., None]
    coupling = None
    if size <= _MAX_CORRELATED:
        coupling = param(f"{name}_coupling", jnp.zeros((*shape, size)))
        coupling = unit[..., None] * _INITIAL_SCALE * coupling
    return PseudoObservations(
        target=centre + unit * param(f"{name}_target", jnp.zeros(shape)),
        scale=unit * jnp.exp(param(f"{name}_scale", jnp.zeros(shape)) / 2),
        coupling=coupling,
    )


class _AsGuide(Messenger):
    """Runs a model as its guide: each latent site draws from the guide, and the rest is hidden."""

    def __init__(self, potential: Potential, normals: Array) -> None:
        super().__init__()
        self.normals, self.points = normals, potential.unconstrained(normals)
        self.last_param = ""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" and GUIDE_NAME in msg["kwargs"]:
            msg["name"] = self.last_param = msg["kwargs"][GUIDE_NAME]
        elif is_latent(msg):
            # The model's own `substitute` and `scale` are not the guide's.
            msg.update(fn=self._distribution(msg), value=None, scale=None)
        elif msg["type"] in ("deterministic", "sample"):
            msg["stop"] = True

    def _distribution(self, site: dict[str, Any]) -> Distribution:
        if PRIOR_CHAIN in site["infer"]:
            prior, shape = site["infer"][PRIOR_CHAIN](), site["fn"].shape()[:-1]
            observations = _pseudo_observations(
                site["name"], shape, len(self.normals), prior.mean, prior.unit, self._own_param
            )
            normals = site["fn"]
            if site["scale"] is not None:
                # A tilt can only narrow the prior, but a tempered posterior may be wider than it.
                name = f"{site['name']}{_PREFIX}_width"
                width = jnp.exp(self._own_param(name, jnp.zeros((*shape[:-1], 1, 1))))
                normals = Normal(0.0, width).expand(normals.shape()).to_event(2)
            return TransformedDistribution(normals, observations.tilt(site, self.normals))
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
                f"A `block` in the model hides the guide's parameter `{name}`, so it could not be "
                "learnt. Name the sites to `hide`, and not those to `expose`."
            )
        return value

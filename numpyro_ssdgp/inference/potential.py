"""A model's negative log density, in coordinates that suit a sampler."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.distributions.tilt import Tilt
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.statements.replay import (
    SUBSAMPLED,
    Model,
    Trace,
    inspect_trace,
    is_latent,
    trace_of,
)
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Position(NamedTuple):
    """Every latent value in two flat vectors, on which a sampler's own arithmetic is cheap."""

    priors: Array  # every site but the innovations
    innovations: Array


class PseudoObservations(NamedTuple):
    """What a `Tilt` draws a path toward. The target moves with the priors' coordinates."""

    target: Array  # (..., K)
    scale: Array  # (..., K)
    coupling: Array | None  # (..., K, n)

    def tilt(self, site: dict[str, Any], priors: Array) -> Tilt:
        """The transform for a site of innovations, at the coordinates `priors` (n,)."""
        target = self.target
        if self.coupling is not None and len(priors):
            target = target + small.dot(self.coupling, priors)
        return Tilt(site["infer"][PRIOR_CHAIN](), target, self.scale)


class Potential(eqx.Module):
    """NumPyro's negative log joint density of `model`, as a function of a `Position`.

    The coordinates are only a change of variables: the posterior is the same whatever they are.

    Attributes:
        model: A pytree. Its latent sites must be continuous.
        loc: The priors' unconstrained values (n,) at the origin.
        scale: Their change (n,) per unit of a coordinate.
        mixing: If given, a strictly lower triangular matrix that correlates those coordinates.
        tilts: By site. Innovations without one are their own coordinates.
    """

    model: Model
    prior_shapes: Shapes = eqx.field(static=True)
    innovation_shapes: Shapes = eqx.field(static=True)
    loc: Array
    scale: Array
    mixing: Array | None = None
    tilts: dict[str, PseudoObservations] = eqx.field(default_factory=dict)

    @classmethod
    def of(cls, model: Model) -> "Potential":
        """The potential in NumPyro's own unconstrained coordinates."""

        def shapes(trace: Trace) -> list[Shapes]:
            _reject_unsupported(trace)
            latent = {name: site for name, site in trace.items() if is_latent(site)}
            return [
                tuple(
                    (name, biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"])))
                    for name, site in latent.items()
                    if (PRIOR_CHAIN in site["infer"]) == innovations
                )
                for innovations in (False, True)
            ]

        priors, innovations = inspect_trace(model, shapes)
        zeros = _zeros(priors)
        return cls(model, priors, innovations, zeros, zeros + 1)

    def __call__(self, position: Position) -> Array:
        return self._evaluate(position)[0]

    @jax.jit
    def value_and_gradient(self, position: Position) -> tuple[Array, Position]:
        """The potential and its gradient."""
        return jax.value_and_grad(self)(position)

    def site_values(self, position: Position) -> dict[str, Array]:
        """The values of the model's latent sites."""
        return self._evaluate(position)[1]

    def origin(self) -> Position:
        """The position of zeros, on the host."""
        return Position(_zeros(self.prior_shapes), _zeros(self.innovation_shapes))

    def moved(self, loc: Array, scale: Array) -> "Potential":
        """The potential with another `loc` and `scale`."""
        dtype = self.loc.dtype
        return dataclasses.replace(self, loc=loc.astype(dtype), scale=scale.astype(dtype))

    def unconstrained(self, priors: Array) -> dict[str, Array]:
        """The priors' unconstrained values by site, at the coordinates `priors` (n,)."""
        if self.mixing is not None:
            priors = priors + (self.mixing * priors).sum(-1)
        return _unpack(self.loc + self.scale * priors, self.prior_shapes)

    @jax.jit(static_argnames="count")
    def prior_draws(self, count: int) -> Array:
        """Unconstrained draws (count, n) of the priors' sites from their priors."""

        def draw(key: Any) -> Array:
            trace = trace_of(self.model, {}, key)
            sites = [trace[name] for name, _ in self.prior_shapes]
            return jnp.concatenate(
                [jnp.ravel(biject_to(s["fn"].support).inv(s["value"])) for s in sites]
            )

        return jax.vmap(draw)(jax.random.split(jax.random.key(0, impl="unsafe_rbg"), count))

    def _evaluate(self, position: Position) -> tuple[Array, dict[str, Array]]:
        points = self.unconstrained(position.priors)
        values = _unpack(position.innovations, self.innovation_shapes)
        log_dets = []

        def value_of(site: dict[str, Any]) -> Array | None:
            name = site["name"]
            if not is_latent(site):
                return None
            if name in points:
                transform = biject_to(site["fn"].support)
                values[name] = transform(points[name])
                log_dets.append(transform.log_abs_det_jacobian(points[name], values[name]))
            elif name in self.tilts:
                tilt = self.tilts[name].tilt(site, position.priors)
                values[name], log_det = tilt.call_with_intermediates(values[name])
                log_dets.append(log_det)
            return values[name]

        log_joint, _ = log_density(
            handlers.substitute(self.model, substitute_fn=value_of), (), {}, {}
        )
        return -(log_joint + sum(map(jnp.sum, log_dets))), values


def _reject_unsupported(trace: Trace) -> None:
    for name, site in trace.items():
        if SUBSAMPLED in site:
            raise ValueError(
                f"The plate `{name}` is subsampled, but this method needs all the data at each "
                "step. Drop its `subsample_size`, or use SVI with NumPyro's `AutoNormal`."
            )
        if is_latent(site) and site["fn"].support.is_discrete:
            raise ValueError(
                f"`{name}` is discrete and not observed, but this method needs continuous latent "
                "sites. Give it `obs`, or sum it out."
            )


def _zeros(shapes: Shapes) -> np.ndarray:
    return np.zeros(sum(math.prod(shape) for _, shape in shapes), jnp.result_type(float))


def _unpack(vector: Array, shapes: Shapes) -> dict[str, Array]:
    values, start = {}, 0
    for name, shape in shapes:
        values[name] = vector[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    return values

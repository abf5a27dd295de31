"""What `mask` and `plate` put around a site's distribution: reading it, and keeping a mask off."""

import copy
from typing import Any

import jax.numpy as jnp
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    Unit,
)
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.primitives import Messenger

from numpyro_ssdgp.inputs.arrays import Array


class Unmaskable(ExpandedDistribution):
    """A distribution that ignores `mask`. NumPyro's tools see through it, as through a plate."""

    def mask(self, mask: Any) -> "Unmaskable":  # type: ignore[override]
        return self

    def expand(self, batch_shape: Any) -> "Unmaskable":
        return Unmaskable(self, tuple(batch_shape))


@promote_batch_shape.register
def _stacked_by_scan(distribution: Unmaskable) -> Distribution:
    """NumPyro's own rule for an expansion fails if there is another one further inside."""
    if distribution.batch_shape != distribution.base_dist.batch_shape:
        return promote_batch_shape.dispatch(ExpandedDistribution)(distribution)
    stacked = promote_batch_shape(distribution.base_dist)
    return Unmaskable(stacked, stacked.batch_shape)


class KeepUnmasked(Messenger):
    """Shields the sites declared inside it from any `mask` outside.

    A masked latent site has a flat density, along which a sampler or a guide drifts without end.
    The sites that `reparam` and NUTS add for those inside pass through here too.
    """

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            msg["fn"] = Unmaskable(msg["fn"], msg["fn"].batch_shape)


def unwrapped(distribution: Distribution) -> Distribution:
    """A distribution without what `plate` and `mask` have put around it."""
    return _layers(distribution)[-1]


def innermost(distribution: Distribution) -> Distribution:
    """`unwrapped`, and without `to_event` as well."""
    while isinstance(distribution := unwrapped(distribution), Independent):
        distribution = distribution.base_dist
    return distribution


def mask_of(distribution: Distribution) -> Array | None:
    """Which members of the batch count, or None if no mask was applied."""
    mask = None
    for layer in _layers(distribution):
        if isinstance(layer, MaskedDistribution):
            # NumPyro does not expose the mask, so it is read off a constant density behind it.
            probe = copy.copy(layer)
            probe.base_dist = Unit(1.0)
            counts = probe.log_prob(jnp.zeros(layer.event_shape)) != 0
            mask = counts if mask is None else mask & counts
    return mask


def _layers(distribution: Distribution) -> list[Distribution]:
    layers = [distribution]
    while isinstance(layers[-1], ExpandedDistribution | MaskedDistribution):
        layers.append(layers[-1].base_dist)
    return layers

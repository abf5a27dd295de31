"""The density of observations of a signal with fields, and each row given the others."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.filtering.kalman import coefficients
from numpyro_ssdgp.filtering.kalman.filter import directional_derivative
from numpyro_ssdgp.filtering.kalman.observed import Observed
from numpyro_ssdgp.filtering.space_time.filter import (
    BlockModel,
    Forward,
    backward_pass,
    forward_pass,
    gradient_of,
)
from numpyro_ssdgp.inputs.arrays import Array, finite_or_impossible
from numpyro_ssdgp.processes.space.copies import Timeline, gaps_of, groups_of, observed_term
from numpyro_ssdgp.processes.space.network import Network, in_slots


def block_model(
    observed: Observed, network: Network, timeline: Timeline, slots: Array
) -> BlockModel:
    """The model whose columns are the design of the fixed parts, and then the data."""
    moving: Any = observed.parts.moving
    unit, design, y = observed.unit, observed.design(), observed.y[:, None] / observed.unit
    seen = in_slots(~jnp.isnan(observed.y), slots, False)
    terms, omitted = zip(
        *(
            observed_term([moving[k] for k in group], network, timeline, unit, slots)
            for group in groups_of(moving)
        ),
        strict=True,
    )
    columns = in_slots(y if design is None else jnp.hstack([design, y]), slots)
    noise = in_slots(jnp.broadcast_to((observed.noise_scale / unit) ** 2, len(y)), slots)
    return BlockModel(
        tuple(term.weighted(seen) for term in terms),
        jnp.where(seen[..., None], columns, 0.0),
        jnp.where(seen, noise + small.total(omitted), 1.0),
        tuple(term.space(gaps_of(network)) for term in terms),
    )


def mixing_of(whitened: Array) -> tuple[Array, Array]:
    """From the `whitened` columns (B, n, p + 1): the data's part of the log density, and a mixing.

    The mixing (p + 1, 1 + p) gives what the posterior mean of the coefficients, and each column of
    a factor of their covariance, leave for the state to explain.
    """
    added, posterior = coefficients.regress(whitened.reshape(-1, whitened.shape[-1]))
    return added, jnp.vstack([-posterior, jnp.eye(1, posterior.shape[1], dtype=posterior.dtype)])


def log_likelihood(observed: Observed, network: Network) -> Array:
    """log p(y), in multiples of the data's unit."""
    model = block_model(observed, network, Timeline.of(network, observed.steps), network.slots)
    return _log_density(model) - jnp.sum(~jnp.isnan(observed.y)) * math.log(2 * math.pi) / 2


def residuals(observed: Observed, network: Network, only_earlier: bool) -> tuple[Array, Array]:
    """Each row less its mean given the others, and its precision then; 0 and 1 if it is missing.

    With `only_earlier`, the others are the rows of the earlier slots.
    """
    model = block_model(observed, network, Timeline.of(network, observed.steps), network.slots)
    forward = forward_pass(model)
    whitener, _, whitened = forward.update
    if only_earlier:
        precision = jnp.diagonal(whitener, 0, 1, 2).ravel() ** 2
        found = coefficients.sequential_residuals(whitened.reshape(len(precision), -1), precision)
    else:
        weights, curvature = backward_pass(
            model, forward, mixing_of(whitened)[1], lambda found: (found.weights, found.curvature)
        )
        found = coefficients.given_the_rest(weights.reshape(curvature.size, -1), curvature.ravel())
    return found[0][network.slot], found[1][network.slot]


@jax.custom_jvp
def _log_density(model: BlockModel) -> Array:
    return _solved(model)[0]


def _solved(model: BlockModel) -> tuple[Array, Forward, Array]:
    forward = forward_pass(model)
    added, mixing = mixing_of(forward.update.whitened)
    return finite_or_impossible(added + forward.update.log_det), forward, mixing


@functools.partial(_log_density.defjvp, symbolic_zeros=True)
def _log_density_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    # As in `coefficients`, the gradient is a mean over the posterior of the coefficients.
    value, forward, mixing = _solved(*primals)
    gradient = gradient_of(*primals, forward, mixing)
    return value, directional_derivative(gradient, *tangents, like=value)

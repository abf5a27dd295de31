"""The distribution of the state at the first time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float, nan_where, read_finite


def read_initial(initial: Any) -> dist.Distribution:
    """A distribution of event shape (d,), from a distribution or a known state.

    The last axis of a distribution of scalars is taken to be the state's.
    """
    if not isinstance(initial, dist.Distribution):
        initial = dist.Delta(jnp.atleast_1d(as_float(read_finite(initial, "initial"))), event_dim=1)
    if initial.event_dim > 1:
        raise ValueError(
            f"`initial` has event shape {initial.event_shape}, but a state is a vector. "
            "Give a distribution of event shape (d,)."
        )
    if initial.event_dim == 0:
        initial = initial.expand(initial.batch_shape or (1,)).to_event(1)
    limits.check(
        "The state size of `initial`",
        initial.event_shape[0],
        limits.STATE_SIZE,
        "Give independent states as a batch, of shape (batch, d).",
    )
    return initial


def unwrap(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution inside any `expand` and `to_event`."""
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def vector_moments(distribution: dist.Distribution, name: str) -> tuple[Array, Array]:
    """The mean, shape (..., n), and covariance, shape (..., n, n), over the last axis."""
    inner, shape = unwrap(distribution), distribution.shape() or (1,)
    try:
        mean = jnp.broadcast_to(as_float(inner.mean), shape)
        if inner.event_dim == 0 or isinstance(inner, dist.Delta):
            covariance = jnp.broadcast_to(inner.variance, shape)[..., None] * jnp.eye(shape[-1])
        elif isinstance(inner, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
            covariance = inner.covariance_matrix
        elif hasattr(inner, "approximate_covariance"):
            covariance = inner.approximate_covariance()
        else:
            raise NotImplementedError
    except NotImplementedError:
        raise TypeError(
            f"A Gaussian filter needs the mean and covariance of `{name}`, which "
            f"{type(inner).__name__} does not give. Use a normal, or `particle_filter`."
        ) from None
    if isinstance(inner, dist.Normal):
        # Its variance would hide the sign of a scale, which NumPyro cannot check under a trace.
        covariance = nan_where(jnp.broadcast_to(inner.scale < 0, shape)[..., None], covariance)
    return mean, jnp.broadcast_to(as_float(covariance), shape + shape[-1:])


def from_standard_normal(initial: dist.Distribution, noise: Array) -> Array:
    """The draw from `initial` that standard normal `noise` of shape (..., d) stands for."""
    inner = unwrap(initial)
    if isinstance(inner, dist.Normal | dist.Delta):
        return inner.mean + jnp.sqrt(inner.variance) * noise
    if isinstance(inner, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return inner.loc + small.matvec(inner.scale_tril, noise)
    if isinstance(inner, dist.TransformedDistribution):
        transform = dist.transforms.ComposeTransform(inner.transforms)
        return transform(from_standard_normal(inner.base_dist, noise))
    try:
        margin = jnp.finfo(noise.dtype).eps
        return inner.icdf(jnp.clip(ndtr(noise), margin, 1 - margin))
    except (NotImplementedError, ImportError):
        raise TypeError(
            f"`initial` is a {type(inner).__name__}, which cannot be non-centred. Sample the first "
            "state at a site of its own, and pass that value as `initial`."
        ) from None


def is_transformable(initial: dist.Distribution) -> bool:
    """Whether `from_standard_normal` can serve for `initial`."""
    try:
        jax.eval_shape(lambda x: from_standard_normal(initial, x), jnp.zeros(initial.event_shape))
    except TypeError:
        return False
    return True


def to_standard_normal(initial: dist.Distribution, state: Array) -> Array:
    """The inverse of `from_standard_normal`."""
    inner = unwrap(initial)
    if isinstance(inner, dist.Delta):
        return jnp.zeros_like(state)
    if isinstance(inner, dist.Normal):
        return (state - inner.loc) / inner.scale
    if isinstance(inner, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return small.solve_lower(inner.scale_tril, (state - inner.loc)[..., None])[..., 0]
    if isinstance(inner, dist.TransformedDistribution):
        transform = dist.transforms.ComposeTransform(inner.transforms)
        return to_standard_normal(inner.base_dist, transform.inv(state))
    return ndtri(inner.cdf(state))

"""The compiled calls of a `Likelihood`'s distribution, which may lack some methods."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import reuse
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.likelihoods.pointwise_calculus import log_expectation


class MissingMethodError(ValueError):
    """A user's distribution lacks a method that the result needs."""


@contextlib.contextmanager
def needing(method: str) -> Any:
    """Says so if the block fails because a user's distribution lacks this `method`."""
    try:
        yield
    except NotImplementedError:
        raise MissingMethodError(
            f"This result needs the `{method}` of the likelihood's distribution, which has none. "
            f"Return a subclass that defines `{method}`. The signal itself is always available, "
            "from `predict(component='signal')`."
        ) from None


def _usable(likelihood: Any, signal: Array, unwanted: Array) -> tuple[Any, Array, Array]:
    """Both with harmless values wherever a point is `unwanted` or unknown, and where that is.

    NaN would spoil the gradient of the other points, and could keep a sampler looping.
    """
    leaves = jax.tree.leaves((likelihood, signal))
    unusable = functools.reduce(jnp.logical_or, map(jnp.isnan, leaves), unwanted)
    safe = jax.tree.map(lambda x: jnp.where(unusable, 1.0, as_float(x)), (likelihood, signal))
    return *safe, unusable


@reuse.jit()
def log_density(likelihood: Any, y: Array, mean: Array, std: Array | None) -> Array:
    """Of `y`, given the signal's `mean`, or averaged over a normal signal if it has a `std`."""
    likelihood, mean, unusable = _usable(likelihood, mean, jnp.isnan(y))
    log_prob = functools.partial(likelihood._log_prob, jnp.where(unusable, jnp.nan, as_float(y)))
    found = log_prob(mean) if std is None else log_expectation(log_prob, mean, as_float(std))
    return jnp.where(unusable, jnp.nan, found)


@reuse.jit()
def sample(likelihood: Any, key: Any, mean: Array, std: Array | None) -> Array:
    """An observation of each point."""
    # JAX draws a Poisson only with its default kind of key.
    key = jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")
    key, signal_key = jax.random.split(key)
    signal = mean if std is None else mean + std * jax.random.normal(signal_key, mean.shape)
    likelihood, signal, unusable = _usable(likelihood, signal, np.False_)
    return jnp.where(unusable, jnp.nan, as_float(likelihood._draw(key, signal)))


@reuse.jit("name")
def moment(likelihood: Any, name: str, signal: Array) -> Array:
    """The distribution's "mean" or "variance"."""
    return getattr(likelihood._distribution(signal), name)


@reuse.jit()
def cdf(likelihood: Any, y: Array, signal: Array) -> Array:
    """NumPyro's distribution function, continued outside the support."""
    distribution = likelihood._distribution(signal)
    low = getattr(distribution.support, "lower_bound", -np.inf)
    high = getattr(distribution.support, "upper_bound", np.inf)
    return jnp.where(y < low, 0.0, distribution.cdf(jnp.clip(as_float(y), low, high)))

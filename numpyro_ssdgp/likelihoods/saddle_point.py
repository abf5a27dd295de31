"""The Poisson density in Loader's saddle-point form, from which others follow.

The usual form subtracts terms of about x log x. For a count of a million, float32 then loses a
whole nat, which is enough to stall NUTS. Nothing cancels in the form here.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from numpyro_ssdgp.inputs.arrays import Array


def log_peak(xp: Any, x: Array) -> Array:
    """(x − ½) log x − x − log Γ(x), by NumPy or JAX as `xp`."""
    large, log_gamma = xp.maximum(x, 10.0), gammaln if xp is jnp else special.gammaln
    series = -np.log(2 * np.pi) / 2 - 1 / (12 * large) + 1 / (360 * large**3)
    return xp.where(x > 30, series, (x - 0.5) * xp.log(x) - x - log_gamma(x))


def log_poisson(x: Array, log_rate: Array) -> Array:
    """log(rateˣ exp(−rate) / Γ(x + 1)), for any real x ≥ 0."""
    is_zero = x == 0
    x = jnp.where(is_zero, 1.0, x)
    excess = jnp.where(is_zero, 0.0, log_rate - jnp.log(x))
    positive = log_peak(jnp, x) - jnp.log(x) / 2 - x * (jnp.expm1(excess) - excess)
    return jnp.where(is_zero, -jnp.exp(log_rate), positive)


def log_binomial(successes: Array, failures: Array, logits: Array) -> Array:
    """Two Poisson counts, given their total. Neither need be whole."""
    is_empty = successes + failures == 0
    total = jnp.where(is_empty, 1.0, successes + failures)
    both = log_poisson(successes, jnp.log(total) - jnp.logaddexp(0.0, -logits))
    both += log_poisson(failures, jnp.log(total) - jnp.logaddexp(0.0, logits))
    return jnp.where(is_empty, 0.0, both - log_peak(jnp, total) + jnp.log(total) / 2)


def log_gamma(y: Array, concentration: Array, log_mean: Array) -> Array:
    """The gamma density at y > 0."""
    excess = jnp.log(y) - log_mean
    peak = log_peak(jnp, concentration) + jnp.log(concentration) / 2
    return peak - jnp.log(y) - concentration * (jnp.expm1(excess) - excess)

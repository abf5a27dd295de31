"""Student-t noise as a scale mixture: variance s² / w, with w ~ Gamma(ν/2, ν/2) at each point."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, constraints
from scipy import special

from numpyro_ssdgp.inputs.arrays import Array, as_float

DEFAULT_DF = 4.0
_NODES = 64


class StandardLogGamma(Distribution):
    """√(ν/2) log w, which is near a standard normal whatever ν is, so that ν can be learnt."""

    arg_constraints: ClassVar[dict[str, Any]] = {"df": constraints.positive}  # type: ignore[misc]
    support = constraints.real

    def __init__(self, df: Array, *, validate_args: bool | None = None) -> None:
        self.df = df
        super().__init__(jnp.shape(df), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        half = as_float(self.df) / 2
        logs = jax.random.loggamma(key, half, self.shape(sample_shape))
        return jnp.sqrt(half) * (logs - jnp.log(half))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        half = as_float(self.df) / 2
        logs = value / jnp.sqrt(half)
        return _log_peak(jnp, half) + half * (logs - jnp.expm1(logs))

    @staticmethod
    def at_residual(sizes: np.ndarray, df: Any) -> np.ndarray:
        """About the likeliest values for residuals of these `sizes`, in noise scales."""
        return -np.sqrt(df / 2) * np.log1p(sizes**2 / df)


def log_density_with_noise(xp: Any, residual: Array, std: Array, scale: Array, df: Array) -> Array:
    """The log density of a normal of this `std` plus Student-t noise, by NumPy or JAX as `xp`.

    It is a trapezoid rule over log w, from the weights that would explain the residual alone to the
    top of their prior.
    """
    half, size = df / 2, xp.hypot(std, scale)
    residual, std, scale = residual / size, std / size, scale / size
    far = xp.log1p(residual**2 / xp.maximum(scale**2, 1e-12) / (df + 1))
    low, high = -far - 5 / xp.sqrt(half) - 6 / (half + 0.5), xp.log1p(6 / xp.sqrt(half) + 8 / half)
    step = (high - low) / (_NODES - 1)
    constant = xp.log(step / size) + xp.log(half / (2 * np.pi)) / 2 + _log_peak(xp, half)

    def add(node: Any, total: Array) -> Array:
        log_weight = low + node * step
        variance = std**2 + scale**2 * xp.exp(xp.minimum(-log_weight, 80.0))
        prior = half * (log_weight - xp.expm1(log_weight))
        return xp.logaddexp(total, prior - (residual**2 / variance + xp.log(variance)) / 2)

    total = xp.full_like(step + std, -xp.inf)
    if xp is jnp:
        return constant + jax.lax.fori_loop(0, _NODES, add, total)
    with np.errstate(invalid="ignore"):
        return constant + functools.reduce(lambda so_far, k: add(k, so_far), range(_NODES), total)


def _log_peak(xp: Any, half: Array) -> Array:
    """The log density of a `StandardLogGamma` at 0. Stirling's terms would cancel in float32."""
    large, log_gamma = xp.maximum(half, 10.0), gammaln if xp is jnp else special.gammaln
    series = -np.log(2 * np.pi) / 2 - 1 / (12 * large) + 1 / (360 * large**3)
    return xp.where(half > 30, series, (half - 0.5) * xp.log(half) - half - log_gamma(half))

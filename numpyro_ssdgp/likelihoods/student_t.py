"""Student-t noise as a scale mixture: variance s² / w, with w ~ Gamma(ν/2, ν/2) at each point."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from scipy import special, stats

from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced
from numpyro_ssdgp.inputs.lone_points import lone_points
from numpyro_ssdgp.likelihoods import mixtures
from numpyro_ssdgp.likelihoods.gaussian import Gaussian, numpy_for
from numpyro_ssdgp.likelihoods.saddle_point import log_peak
from numpyro_ssdgp.processes.parameters import Parameter, read_constant

DEFAULT_DF = 4.0
_NODES = 64
# An outlier has ten times the usual variance. With 4 degrees of freedom, it is 6 noise scales off.
_LOW_WEIGHT = 0.1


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
        return log_peak(jnp, half) + half * (logs - jnp.expm1(logs))

    @staticmethod
    def to_scipy(df: np.ndarray) -> Any:
        """The same distribution on the host, where nothing is compiled."""
        half = np.asarray(df, float) / 2
        return stats.loggamma(half, -np.sqrt(half) * np.log(half), np.sqrt(half))


class StudentT(Gaussian):
    """The signal plus Student-t noise, which is Gaussian given each point's weight w."""

    has_heavy_tails: ClassVar[bool] = True
    outlier_remedy: ClassVar[str | None] = None
    point_priors: ClassVar[dict[str, Any]] = {"noise_df": StandardLogGamma}
    unbatched: ClassVar[tuple[str, ...]] = ("yerr", "noise_df")

    def __init__(self, noise_scale: Parameter, yerr: Parameter, noise_df: Parameter) -> None:
        self.parameters = Gaussian(noise_scale, yerr).parameters | {"noise_df": noise_df}

    @property
    def df(self) -> Array:
        return self.parameters["noise_df"]

    def noise_scale(self, points: dict[str, Array] | None = None) -> Array:
        scale = super().noise_scale()
        return scale * jnp.exp(-points["noise_df"] / jnp.sqrt(2 * self.df)) if points else scale

    def first_points(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """About the likeliest values for the lone points of each series, and 0 for the others."""
        sizes = np.apply_along_axis(lone_points, -1, y)
        df = DEFAULT_DF if is_traced(self.df) else np.asarray(self.df)[..., None]
        return {"noise_df": -np.sqrt(df / 2) * np.log1p(sizes**2 / df)}

    def is_outlier(self, points: dict[str, Array]) -> Array:
        return points["noise_df"] * jnp.sqrt(2 / as_float(self.df))[..., None] < np.log(_LOW_WEIGHT)

    def log_density(self, y: Array, mean: Array, std: Array) -> Array:
        xp = numpy_for(y, mean)
        return log_density_with_noise(xp, y - mean, std, self.noise_scale(), self.df)

    def noise_variance(self, mean: Array, std: Array) -> np.ndarray:
        return super().noise_variance(mean, std) * stats.t.var(np.maximum(self.df, 2))

    def _name(self, values: dict[str, str]) -> str:
        return f"Student-t ({values['noise_df']} degrees of freedom)"

    def _spreads(self, mean: Array, std: Array) -> np.ndarray:
        half = self.df[..., :1] / 2
        weights = special.gammaincinv(half, mixtures.even_levels(mean.shape)) / half
        return np.hypot(std, self.noise_scale() / np.sqrt(np.maximum(weights, 1e-100)))

    def _standard_noise(self, key: Any, normals: Array) -> Array:
        """Bailey's polar method, from a normal pair's radius and angle."""
        square = normals**2 + jax.random.normal(jax.random.fold_in(key, 1), normals.shape) ** 2
        return normals * jnp.sqrt(self.df * jnp.expm1(square / self.df) / square)


def read_noise_df(value: Any) -> Parameter:
    """The argument `noise_df`, or None for Gaussian noise."""
    if value is None or value is False or (isinstance(value, float) and value == np.inf):
        return None
    if value is True:
        raise TypeError("`noise_df` must be a number or a prior, not True. Try 4.")
    return read_constant(value, "noise_df", constraints.positive)


def noise_model(noise_scale: Parameter, yerr: Parameter, noise_df: Parameter) -> Gaussian:
    """The kind that these arguments of `observe` ask for, once they are read."""
    if noise_df is None:
        return Gaussian(noise_scale, yerr)
    return StudentT(noise_scale, yerr, noise_df)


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
    constant = xp.log(step / size) + xp.log(half / (2 * np.pi)) / 2 + log_peak(xp, half)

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

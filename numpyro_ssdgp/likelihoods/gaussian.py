"""Gaussian noise, with any known error bars added in quadrature."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy import special

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods import mixtures
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.processes.parameters import Parameter

# Whole numbers look like small counts if there are so many, and a tenth of them are this small.
_MIN_COUNTS, _SMALL_COUNT = 10, 5


class Gaussian(ObservationModel):
    """The signal plus normal noise. The arguments are those of `observe`, already read."""

    arg_constraints: ClassVar[dict[str, Any]] = {"noise_scale": constraints.nonnegative}
    integrates_signal: ClassVar[bool] = True
    outlier_remedy: ClassVar[str | None] = "Give `noise_df=4` for Student-t noise."
    spread_remedy: ClassVar[str] = (
        "Let the noise vary, as in `noise_scale=Exp(Matern(0.5, ...))`. If it already does, give "
        "the signal's length scale a parent too, or widen the priors of the noise's parent."
    )
    unbatched: ClassVar[tuple[str, ...]] = ("yerr",)

    def __init__(self, noise_scale: Parameter, yerr: Parameter = None) -> None:
        self.parameters = {"noise_scale": noise_scale} | ({} if yerr is None else {"yerr": yerr})

    def describe(self, values: dict[str, str]) -> str:
        scale = f", scale {values['noise_scale']}" if "noise_scale" in values else ""
        return f"noise: {self._name(values)}{scale}{', and error bars' * ('yerr' in values)}"

    def data_warnings(self, y: np.ndarray) -> list[str]:
        seen = y[~np.isnan(y)]
        is_whole = len(seen) >= _MIN_COUNTS and ((seen >= 0) & (seen == np.round(seen))).all()
        if not is_whole or np.quantile(seen, 0.1) > _SMALL_COUNT:
            return []
        kind, name = "small counts", "negative_binomial"
        if seen.max() == 1:
            kind, name = "binary outcomes, or small counts", "bernoulli"
        return [
            f"The data look like {kind}, and noise that is added to a signal gives them negative "
            f'intervals. Try `likelihood="{name}"` or `likelihood="poisson"`.'
        ]

    def noise_scale(self, points: dict[str, Array] | None = None) -> Array:
        scale, bars = self.parameters["noise_scale"], self.parameters.get("yerr")
        return scale if bars is None else numpy_for(scale, bars).hypot(scale, bars)

    def with_noise(self, noise_scale: Array | None, yerr: Array | None) -> Self:
        given = {} if noise_scale is None else {"noise_scale": noise_scale}
        return self.with_parameters(self.parameters | given | {"yerr": yerr})

    def log_density(self, y: Array, mean: Array, std: Array) -> Array:
        xp = numpy_for(y, mean)
        scale = xp.hypot(std, self.noise_scale())
        return -(((y - mean) / scale) ** 2) / 2 - xp.log(scale) - math.log(2 * math.pi) / 2

    def log_tails(self, y: Array, mean: Array, std: Array, share: Any) -> tuple[Any, Any]:
        scores = (y - mean) / self._spreads(mean, std)
        below, above = (mixtures.log_mean(special.log_ndtr(x)) for x in (scores, -scores))
        return below, above

    def sample(self, key: Any, mean: Array, std: Array) -> Array:
        first, second = jax.random.normal(key, (2, *mean.shape))
        return mean + std * first + self.noise_scale() * self._standard_noise(key, second)

    def expected(self, mean: Array, std: Array) -> tuple[np.ndarray, np.ndarray]:
        return mean[None], std[None]

    def noise_variance(self, mean: Array, std: Array) -> np.ndarray:
        return np.broadcast_to(self.noise_scale() ** 2, mean.shape)

    def quantiles(self, levels: Sequence[float], mean: Array, std: Array) -> np.ndarray:
        normals = np.broadcast_arrays(mean, self._spreads(mean, std))
        means, stds = (x.reshape(-1, *x.shape[2:]) for x in normals)
        return np.array([mixtures.normal_quantile(means, stds, level) for level in levels])

    def _name(self, values: dict[str, str]) -> str:
        return "Gaussian"

    def _spreads(self, mean: Array, std: Array) -> np.ndarray:
        """Those (k, draws, ...) of k equally weighted normals that make up each draw."""
        return np.hypot(std, self.noise_scale())[None]

    def _standard_noise(self, key: Any, normals: Array) -> Array:
        return normals


def numpy_for(*arrays: Any) -> Any:
    """JAX's NumPy if any array is JAX's. On the host, NumPy itself saves a compilation."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np

"""Each observation as the others predict it, under one posterior draw."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from numpyro_ssdgp.distributions.marginal_gp import leave_one_out_moments
from numpyro_ssdgp.distributions.masking import unwrapped
from numpyro_ssdgp.distributions.noise_weights import log_density_with_noise
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.statements.statement import STATEMENT, observations_of


class Pointwise(NamedTuple):
    """A normal plus noise, which is Student-t if there is a `noise_df`. Each array is (..., T)."""

    mean: Array
    std: Array
    noise_scale: Array
    noise_df: Array | None

    @classmethod
    def given_others(cls, site: dict[str, Any], only_earlier: bool = False) -> "Pointwise":
        """At the site of a `MarginalGP`. A point's own weight is left out along with it."""
        gp, statement = unwrapped(site["fn"]), site["infer"].get(STATEMENT)
        mean, std = leave_one_out_moments(gp, observations_of(site), only_earlier)
        if statement is None or statement.tree.noise_df is None:
            return cls(mean, std, 0 * std, None)
        tree, weighted = statement.tree, gp.noise_scale.values
        noise, scale = map(tree.grid.unsort, (weighted, weighted * jnp.exp(tree.log_weights() / 2)))
        std *= jnp.sqrt(jnp.maximum(1 - (noise / std) ** 2, 0.0))
        df = as_float(tree.noise_df)[..., None]
        return cls(*jnp.broadcast_arrays(mean, std, scale, df))

    def log_density(self, y: Array) -> Array:
        """Of each of `y`."""
        if self.noise_df is None:
            return norm.logpdf(y, self.mean, jnp.hypot(self.std, self.noise_scale))
        return log_density_with_noise(jnp, as_float(y) - self.mean, *self[1:])

    def sample(self, key: Any) -> Array:
        """An independent replicate of each point."""
        first, second = jax.random.normal(key, (2, *self.mean.shape))
        if (df := self.noise_df) is not None:
            # Bailey's polar method, from a normal pair's radius and angle.
            other = jax.random.normal(jax.random.fold_in(key, 1), second.shape)
            square = second**2 + other**2
            second *= jnp.sqrt(df * jnp.expm1(square / df) / square)
        return self.mean + self.std * first + self.noise_scale * second

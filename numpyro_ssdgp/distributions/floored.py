"""Priors that are normal on the unconstrained scale of a bounded parameter."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, LogNormal, Normal, constraints

from numpyro_ssdgp.inputs.arrays import Array


class FlooredLogNormal(Distribution):
    """`floor` plus a LogNormal(`loc`, `scale`). All three are numbers."""

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real,
        "scale": constraints.positive,
        "floor": constraints.nonnegative,
    }

    def __init__(self, loc: Array, scale: Array, floor: Array) -> None:
        self.loc, self.scale, self.floor = loc, scale, floor
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return constraints.greater_than(self.floor)

    def __repr__(self) -> str:
        return f"FlooredLogNormal({self.loc:.6g}, {self.scale:.6g}, {self.floor:.6g})"

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.floor + LogNormal(self.loc, self.scale).sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return LogNormal(self.loc, self.scale, validate_args=False).log_prob(value - self.floor)

    @property
    def mean(self) -> Array:
        return self.floor + jnp.exp(self.loc + self.scale**2 / 2)


class LogitNormal(Distribution):
    """Between `low` and `high`, with a Normal(`loc`, `scale`) logit. All four are numbers."""

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real,
        "scale": constraints.positive,
        "low": constraints.real,
        "high": constraints.real,
    }

    def __init__(self, loc: Array, scale: Array, low: Array, high: Array) -> None:
        self.loc, self.scale, self.low, self.high = loc, scale, low, high
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return constraints.interval(self.low, self.high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        logit = Normal(self.loc, self.scale).sample(key, sample_shape)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(logit)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        above, below = jnp.log(value - self.low), jnp.log(self.high - value)
        normal = Normal(self.loc, self.scale, validate_args=False)
        return normal.log_prob(above - below) + jnp.log(self.high - self.low) - above - below

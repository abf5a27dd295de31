"""Scales that grow with the level of a series, as those of the default model do."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced
from numpyro_ssdgp.processes.parameters import Known, Parameter, Varying

# Up to this many, comparing a time with every knot is faster than bisection.
_FEW_KNOTS = 64


def envelope(height: Array, growth: Array) -> Array:
    """A factor that is linear in `height`, and exp(`growth`) times as large at 1 as at 0."""
    xp = np if isinstance(growth, float) else jnp
    return (1 + xp.expm1(growth) * height) * xp.exp(-growth / 2)


class Growing(Varying):
    """A `scale` times the `envelope` of a curve. `scale` and `growth` may be priors.

    All such parameters of a statement share one site for their `growth`.

    Attributes:
        times: The curve's knots (K,), counted from the first time of whichever series it serves.
        values: Its heights (K,) there. If `growth` is None, they are the envelope itself.
        rates: Its slopes (2,) leading away from the first and the last knot. If `growth` is None,
            they are relative slopes.
    """

    scale: Parameter
    growth: Parameter
    times: Array
    values: Array
    rates: Array

    def at(self, steps: Array, scale: Array, growth: Array | None) -> "Grown":
        """The parameter on sorted times with these `steps` (..., T), given the priors' draws."""
        knots, values, rates = self.times, self.values, self.rates
        # Outside a trace, NumPy spares JAX a compilation for each operation.
        xp: Any = jnp if is_traced((steps, knots)) else np
        times = xp.cumsum(steps, -1)
        if len(knots) <= _FEW_KNOTS:
            right = 1 + (knots[1:-1] < times[..., None]).sum(-1)
        else:
            right = 1 + xp.searchsorted(knots[1:-1], times)
        gaps = knots[right] - knots[right - 1]
        share = xp.clip((times - knots[right - 1]) / xp.where(gaps > 0, gaps, 1.0), 0.0, 1.0)
        factors = values[right - 1] + share * (values[right] - values[right - 1])
        if growth is not None:
            growth = as_float(growth)[..., None]
            factors, rise = envelope(factors, growth), jnp.expm1(growth)
            rates = rates * rise / (1 + rise * values[np.array([0, -1])])
        before = _continued(rates[..., :1], xp.maximum(knots[0] - times, 0.0))
        after = _continued(rates[..., 1:], xp.maximum(times - knots[-1], 0.0))
        ends = jnp.concatenate([before[..., :1], after[..., -1:]], -1)
        rates = rates * jnp.minimum(ends, 1 / ends)
        return Grown(as_float(scale)[..., None] * factors * before * after, rates)


class Grown(Known):
    """Positive `values` (..., T) in time order, which go on growing outside their times.

    `rates` (..., 2) are their relative slopes at the first and last times, leading away.
    """

    values: Array
    rates: Array

    def __init__(self, values: Array, rates: Array) -> None:
        self.values, self.function, self.rates = values, None, rates

    def beyond(self, edge: int, distances: Array) -> Array:
        """The values at `distances` (..., N) from the first (0) or the last (-1) time."""
        return self.values[..., edge, None] * _continued(self.rates[..., edge, None], distances)


def _continued(rate: Array, distances: Array) -> Array:
    """A ratio that starts from 1 at this `rate`. It rises in a line, but never falls to zero."""
    change = rate * distances
    return jnp.where(change > 0, 1 + change, 1 / (1 + jnp.abs(change)))

"""The Matérn correlation between places, and kriging under it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array, as_float

# This many length scales apart, places are uncorrelated in either precision.
_FAR = 60.0


def distances(left: Array, right: Array) -> Array:
    """Between the places `left` (..., D) and `right` (K, D), of shape (..., K)."""
    gaps = lax.stop_gradient(as_float(left)[..., None, :] - as_float(right))
    total = jnp.abs(gaps[..., 0])
    for axis in range(1, gaps.shape[-1]):
        total = jnp.hypot(total, gaps[..., axis])
    return total


def matern(nu: float, distance: Array, length_scale: Array) -> Array:
    """The correlation at a `distance`, for a half-integer order."""
    order = int(nu)
    scaled = jnp.minimum(distance * (math.sqrt(2 * nu) / length_scale), _FAR + 2 * nu)
    coefficients = [math.comb(order, k) * 2**k / math.perm(2 * order, k) for k in range(order + 1)]
    return small.polynomial(np.array(coefficients), scaled) * jnp.exp(-scaled)


def among(nu: float, gaps: Array, length_scale: Array, nugget: Array) -> Array:
    """The correlation matrix of distinct places that lie `gaps` (K, K) apart."""
    return jnp.where(
        np.eye(len(gaps), dtype=bool), 1.0, (1 - nugget) * matern(nu, gaps, length_scale)
    )


def least_nugget(count: int) -> float:
    """The nugget that lets a correlation matrix of `count` places be factored despite rounding."""
    return 4 * count * float(jnp.finfo(jnp.result_type(float)).eps)


class Kriging(NamedTuple):
    """A unit field at M further places, given its values at K anchors."""

    weights: Array  # (M, K)
    whitened: Array  # (M, K), whose products are the correlation that the anchors explain

    @classmethod
    def of(
        cls,
        nu: float,
        points: Array,
        anchors: Array,
        length_scale: Array,
        nugget: Array,
        are_stations: bool,
    ) -> "Kriging":
        """Stations have the `nugget` in their values. Inducing points hold only the rest."""
        own = jnp.maximum(nugget if are_stations else 0.0, least_nugget(len(anchors)))
        factor = jnp.linalg.cholesky(among(nu, distances(anchors, anchors), length_scale, own))
        share = 1 - own if are_stations else jnp.sqrt((1 - nugget) * (1 - own))
        cross = share * matern(nu, distances(points, anchors), length_scale)
        whitened = solve_triangular(factor, cross.T, lower=True)
        return cls(solve_triangular(factor, whitened, lower=True, trans="T").T, whitened.T)

    @property
    def unexplained(self) -> Array:
        """The variance (M,) that is left."""
        return jnp.maximum(1 - (self.whitened**2).sum(-1), 0.0)

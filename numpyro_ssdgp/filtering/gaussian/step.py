"""One step of a Gaussian filter or smoother, given a linearised model.

States carry a square root of their covariance, so variances cannot turn negative and half as many
digits are lost. Singular covariances are allowed throughout. A model may have been linearised about
any distribution, such as a smoothed one in iterated posterior linearisation.
"""

from typing import NamedTuple

import jax.numpy as jnp

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.factors import cholesky, product, solve, triangularize


class Gaussian(NamedTuple):
    """A mean, shape (d,), and a lower factor of the covariance, shape (d, d)."""

    mean: Array
    factor: Array

    @property
    def covariance(self) -> Array:
        """Shape (..., d, d)."""
        return product(self.factor, self.factor.mT)


class Linearization(NamedTuple):
    """The model z = value + slope (x − point) + N(0, noise), for x of size d and z of size n.

    `valid` tells whether the covariance that went into `noise` was semi-definite.
    """

    point: Array
    value: Array
    slope: Array
    noise: Array
    valid: Array

    def at(self, x: Array) -> Array:
        """The mean of z given x."""
        return self.value + product(self.slope, x - self.point)

    def then(self, following: "Linearization") -> "Linearization":
        """The model that passes z on through `following`."""
        return Linearization(
            self.point,
            following.at(self.value),
            product(following.slope, self.slope),
            product(product(following.slope, self.noise), following.slope.T) + following.noise,
            self.valid & following.valid,
        )


def predict(state: Gaussian, model: Linearization) -> Gaussian:
    """The distribution of z when x is distributed as `state`."""
    wide = jnp.hstack([product(model.slope, state.factor), cholesky(model.noise)])
    return Gaussian(model.at(state.mean), triangularize(wide))


def _joint_factor(state: Gaussian, slope: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The factor of z, the response of x to whitened z, and the factor of x given z."""
    size = len(noise)
    top = jnp.hstack([product(slope, state.factor), cholesky(noise)])
    joint = triangularize(jnp.vstack([top, jnp.pad(state.factor, ((0, 0), (0, size)))]))
    return joint[:size, :size], joint[size:, :size], joint[size:, size:]


def update(state: Gaussian, model: Linearization, z: Array) -> tuple[Gaussian, Array]:
    """The state given z, shape (n,), and the log density of z. NaN entries are integrated out."""
    seen = ~jnp.isnan(z)
    residual = jnp.where(seen, jnp.where(seen, z, 0.0) - model.at(state.mean), 0.0)
    # A missing entry becomes a standard normal seen at zero, whose density is left out.
    slope = jnp.where(seen[:, None], model.slope, 0.0)
    noise = jnp.where(seen[:, None] & seen, model.noise, jnp.eye(len(z)))
    factor, response, remaining = _joint_factor(state, slope, noise)
    white, pivots = solve(factor, residual[:, None])[:, 0], jnp.diagonal(factor)
    terms = white**2 / 2 + jnp.log(jnp.where(pivots > 0, pivots, jnp.nan)) + jnp.log(2 * jnp.pi) / 2
    log_density = jnp.where(seen, -terms, 0.0).sum()
    return Gaussian(state.mean + product(response, white), remaining), log_density


def smooth(filtered: Gaussian, model: Linearization, following: Gaussian) -> Gaussian:
    """The Rauch–Tung–Striebel step, from the transition `model` and the next smoothed state."""
    factor, response, remaining = _joint_factor(filtered, model.slope, model.noise)
    residual = following.mean - model.at(filtered.mean)
    moved = product(response, solve(factor, jnp.column_stack([residual, following.factor])))
    return Gaussian(
        filtered.mean + moved[:, 0], triangularize(jnp.hstack([remaining, moved[:, 1:]]))
    )

"""Rules that replace a non-linear conditional Gaussian by a linear one."""

import abc
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from numpyro_ssdgp.filtering.gaussian.step import Gaussian, Linearization
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_count
from numpyro_ssdgp.sde.definiteness import is_semidefinite
from numpyro_ssdgp.sde.factors import product, solve

# From a state of shape (d,) to the mean (n,) and covariance (n, n) of what depends on it.
ConditionalMoments = Callable[[Array], tuple[Array, Array]]


class Rule(eqx.Module):
    """A way to take expectations under a Gaussian."""

    @abc.abstractmethod
    def linearize(self, moments: ConditionalMoments, about: Gaussian) -> Linearization:
        """The linear model that best matches `moments` over the distribution `about`."""


class Extended(Rule):
    """The rule of the extended Kalman filter, which linearises a function at the mean."""

    def linearize(self, moments: ConditionalMoments, about: Gaussian) -> Linearization:
        def with_value(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, noise = moments(x)
            return value, (value, noise)

        slope, (value, noise) = jax.jacfwd(with_value, has_aux=True)(about.mean)
        return Linearization(about.mean, value, slope, noise, is_semidefinite(noise))


class Nodes(NamedTuple):
    """Points, shape (N, d), and non-negative weights, shape (N,), for a standard normal."""

    points: np.ndarray
    weights: np.ndarray


class SigmaPointRule(Rule):
    """Statistical linear regression on a weighted set of points."""

    @abc.abstractmethod
    def nodes(self, size: int) -> Nodes:
        """The rule for a standard normal of `size` components."""

    def linearize(self, moments: ConditionalMoments, about: Gaussian) -> Linearization:
        points, weights = map(as_float, self.nodes(len(about.mean)))
        values, noises = jax.vmap(moments)(about.mean + product(points, about.factor.T))
        # Averaging differences keeps the rounding of the weights away from a large common part.
        offsets = values - values[0]
        shift = product(weights, offsets)
        white_slope = product(weights * points.T, offsets - shift)
        errors = offsets - shift - product(points, white_slope)
        noise = product(weights, noises.reshape(len(weights), -1)).reshape(noises.shape[1:])
        return Linearization(
            about.mean,
            values[0] + shift,
            solve(about.factor, white_slope, transposed=True).T,
            noise + product(weights * errors.T, errors),
            is_semidefinite(noise),
        )


class Cubature(SigmaPointRule):
    """The spherical cubature rule, which is exact for polynomials up to degree 3.

    It uses 2d points for a state of d components.
    """

    def nodes(self, size: int) -> Nodes:
        axes = np.sqrt(size) * np.eye(size)
        return Nodes(np.vstack([axes, -axes]), np.full(2 * size, 0.5 / size))


class Unscented(SigmaPointRule):
    """The unscented transform, which is exact for polynomials up to degree 3.

    It uses 2d + 1 points for a state of d components.

    Args:
        kappa: The κ in the central point's weight, κ / (d + κ). With κ = 3 − d, the fourth moment
            of each component is exact. κ cannot be negative, because a covariance could then be
            indefinite.
    """

    kappa: float = eqx.field(static=True, default=1.0)

    def __check_init__(self) -> None:
        if not 0 <= self.kappa < np.inf:
            raise ValueError(
                f"`kappa` must be finite and at least 0, got {self.kappa}. A negative weight can "
                "make a covariance indefinite; use `GaussHermite()` for exact fourth moments."
            )

    def nodes(self, size: int) -> Nodes:
        axes = np.sqrt(size + self.kappa) * np.eye(size)
        weights = np.append(self.kappa, np.full(2 * size, 0.5)) / (size + self.kappa)
        return Nodes(np.vstack([np.zeros(size), axes, -axes]), weights)


class GaussHermite(SigmaPointRule):
    """Gauss–Hermite quadrature, which uses order^d points for a state of d components.

    Args:
        order: The number of points for each component, from 2 to 100. The rule is exact for
            polynomials up to degree 2·order − 1 in each component. The total number of points is
            limited to 100,000.
    """

    order: int = eqx.field(static=True, default=3)

    def __check_init__(self) -> None:
        order = read_count(self.order, "order", minimum=2)
        limits.check("`order`", order, limits.GAUSS_HERMITE_ORDER, "Use a lower one.")

    def nodes(self, size: int) -> Nodes:
        if int(self.order) ** size > limits.GAUSS_HERMITE_POINTS:
            raise ValueError(
                f"`rule` needs {self.order}^{size} points, but the limit is "
                f"{limits.GAUSS_HERMITE_POINTS:,}. Lower its order, or use `Cubature()`, which "
                f"needs {2 * size}."
            )
        points, weights = np.polynomial.hermite_e.hermegauss(self.order)
        index = np.array(list(itertools.product(range(self.order), repeat=size)))
        return Nodes(points[index], (weights / weights.sum())[index].prod(-1))

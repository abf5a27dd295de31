"""A Gauss–Markov prior tilted by a Gaussian pseudo-observation of each value.

The prior is x[k] = F[k] x[k - 1] + L[k] ε[k] with standard normal innovations ε. Times the factors
exp(-w[k] (x[k][0] - target[k])² / 2) it is again Gaussian, and so a linear map of standard normals
η. When the factors resemble the likelihood, the posterior of η is close to a standard normal
whatever the prior's scales are: that makes the map both a variational family and a preconditioner
for NUTS.

With A the map from ε to √w x[:, 0] and the Cholesky factor R of I + A Aᵀ, the map's matrix is
Andrews' square root I - Aᵀ R⁻ᵀ (R + I)⁻¹ A. The Kalman filter's variances give R, so the map takes
O(T) and factors no matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.differentiable import scan_from_zero
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp._numerics.recursion import affine_scan, linear_recursion, shift
from numpyro_ssdgp.filtering.kalman.filter import LinearModel, filtered_moments
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.linear import DenseTransitions

# A weight below this tells nothing, and the derivative of its inverse would overflow.
_NEGLIGIBLE = 1e-15


class TiltedChain(NamedTuple):
    """The prior and the pseudo-observations of one series."""

    transition: Array  # F, (T, d, d)
    factor: Array  # L, (T, d, d)
    weight: Array  # w, (T,)
    target: Array  # (T,)


def prior_innovations(chain: TiltedChain, tilted: Array) -> tuple[Array, Array]:
    """ε from η, both (T, d), and log |det dε/dη|."""
    cross, root = _filter_variances(chain)
    gain, half_gain = chain.weight / root**2, chain.weight / (root * (root + 1))
    size, shared = tilted.shape[-1], (chain.transition, cross)
    pulls = affine_scan(_toward_target, size, (*shared, gain, chain.target))
    pulls += affine_scan(_against_noise, size, (*shared, half_gain, chain.factor, tilted))
    return tilted + _spread(chain, cross, gain, pulls), -jnp.log(root).sum()


def tilted_innovations(chain: TiltedChain, prior: Array) -> tuple[Array, Array]:
    """η from ε, and again log |det dε/dη|."""
    cross, root = _filter_variances(chain)
    mean, log_det = prior_innovations(chain, jnp.zeros_like(prior))
    values = linear_recursion(chain.transition, small.matvec(chain.factor, prior - mean))[:, 0]
    gain = chain.weight / (root + 1)
    return prior - mean + _spread(chain, cross, gain / root, gain * values), log_det


def _toward_target(state: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
    transition, cross, gain, target = now
    state = small.matvec(transition, state)
    pull = gain * (target - state[0])
    return state + cross * pull, pull


def _against_noise(state: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
    transition, cross, gain, factor, normals = now
    state = small.matvec(transition, state) + small.matvec(factor, normals)
    pull = -gain * state[0]
    return state + cross * pull, pull


def _spread(chain: TiltedChain, cross: Array, gain: Array, pulls: Array) -> Array:
    """What the `pulls` (T,) on the values do to the innovations, by a smoother's backward pass."""

    def step(score: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, factor, cross, gain, pull = now
        score += _first(score) * (pull - gain * small.dot(cross, score))
        return small.matvec(transition.T, score), small.matvec(factor.T, score)

    inputs = chain.transition, chain.factor, cross, gain, pulls
    return affine_scan(step, cross.shape[-1], inputs, reverse=True)


def _filter_variances(chain: TiltedChain) -> tuple[Array, Array]:
    """Each state's covariance with its value, given the earlier factors (T, d); and diag(R)."""
    transition, factor, weight, _ = chain
    if is_parallel():
        steps = DenseTransitions(transition, small.matmul(factor, factor.mT))
        missing = weight < _NEGLIGIBLE
        data = jnp.where(missing, jnp.nan, 0 * weight), 1 / jnp.where(missing, 1.0, weight)
        previous = shift(filtered_moments(LinearModel(steps, *data)).covariance)
        _, cross = jax.vmap(_variance_step)(previous, chain[:3])
    else:
        cross = scan_from_zero(_variance_step, factor.shape[1:], False, chain[:3])
    return cross, jnp.sqrt(1 + weight * cross[:, 0])


def _variance_step(covariance: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
    transition, factor, weight = now
    covariance = small.congruence(transition, covariance) + small.matmul(factor, factor.T)
    cross = covariance[0]
    shrunk = cross / (1 + weight * cross[0])
    # The value's own covariances shrink by a factor; subtracting would cancel.
    rest = covariance - weight * small.outer(cross, shrunk)
    upper = jnp.where(_first(cross)[:, None] == 1, shrunk, rest)
    return jnp.where(np.tri(len(cross), dtype=bool), upper.T, upper), cross


def _first(like: Array) -> np.ndarray:
    return np.eye(like.shape[-1], dtype=like.dtype)[0]

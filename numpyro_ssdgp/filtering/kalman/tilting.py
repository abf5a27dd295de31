"""A Gauss–Markov prior tilted by a Gaussian pseudo-observation of each value.

The prior is x[k] = F[k] x[k - 1] + L[k] ε[k] with standard normal innovations ε. Times the factors
exp(-w[k] (x[k][0] - target[k])² / 2) it is again a Gauss–Markov chain, with innovations η of its
own. The map between η and ε is linear, triangular and O(T). When the factors resemble the
likelihood, the posterior of η is close to a standard normal whatever the prior's scales are: that
makes the map both a variational family and a preconditioner for NUTS.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.loop import scan_states
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp._numerics.recursion import linear_recursion, shift
from numpyro_ssdgp.filtering.kalman import associative
from numpyro_ssdgp.inputs.arrays import Array


class TiltedChain(NamedTuple):
    """The prior and the pseudo-observations of one series."""

    transition: Array  # F, (T, d, d)
    factor: Array  # L, (T, d, d)
    weight: Array  # w, (T,)
    target: Array  # (T,)


class _Step(NamedTuple):
    """Given the previous state x, ε = root (η + offset) - feedback x, and x moves by `closed`."""

    root: Array
    feedback: Array
    closed: Array
    inverse_root: Array


def prior_innovations(chain: TiltedChain, tilted: Array) -> tuple[Array, Array]:
    """ε from η, both (T, d), and log |det dε/dη|."""
    step, offset = _conditionals(chain)
    pushed = small.matvec(step.root, tilted + offset)
    states = linear_recursion(step.closed, small.matvec(chain.factor, pushed))
    return pushed - small.matvec(step.feedback, shift(states)), _log_det(step)


def tilted_innovations(chain: TiltedChain, prior: Array) -> tuple[Array, Array]:
    """η from ε, and again log |det dε/dη|."""
    step, offset = _conditionals(chain)
    states = linear_recursion(chain.transition, small.matvec(chain.factor, prior))
    pushed = prior + small.matvec(step.feedback, shift(states))
    return small.matvec(step.inverse_root, pushed) - offset, _log_det(step)


def _log_det(step: _Step) -> Array:
    return -jnp.log(jnp.diagonal(step.inverse_root, axis1=-2, axis2=-1)).sum()


def _first(like: Array) -> np.ndarray:
    return np.eye(like.shape[-1], dtype=like.dtype)[0]


def _conditionals(chain: TiltedChain) -> tuple[_Step, Array]:
    information = _information(chain.transition, chain.factor, chain.weight)
    step = _step(information, chain.transition, chain.factor)
    pulls = (chain.weight * chain.target)[:, None] * _first(chain.factor)
    score = linear_recursion(shift(step.closed, reverse=True).mT, pulls, reverse=True)
    return step, small.matvec(small.matmul(chain.factor, step.root).mT, score)


def _step(information: Array, transition: Array, factor: Array) -> _Step:
    """One step, given the information that this and later factors hold about its state."""
    identity = np.eye(factor.shape[-1], dtype=factor.dtype)
    lower = small.cholesky(identity + small.congruence(factor.mT, information))
    root = small.solve_lower(lower, jnp.broadcast_to(identity, lower.shape)).mT
    pull = small.matmul(small.matmul(factor.mT, information), transition)
    feedback = small.matmul(root, small.matmul(root.mT, pull))
    return _Step(root, feedback, transition - small.matmul(factor, feedback), lower.mT)


def _earlier(later: Array, inputs: tuple[Array, Array, Array]) -> Array:
    """The information about a state, from that about the next, as a sum of positive terms."""
    transition, factor, weight = inputs
    own = weight[..., None, None] * np.diag(_first(factor))
    if factor.shape[-1] == 1:  # The usual parent. Without a square root, its loop is much faster.
        return own + transition**2 * later / (1 + factor**2 * later)
    _, feedback, closed, _ = _step(later, transition, factor)
    return own + small.congruence(closed.mT, later) + small.matmul(feedback.mT, feedback)


def _next_steps(transition: Array, factor: Array, weight: Array) -> tuple[Array, Array, Array]:
    return shift(transition, reverse=True), shift(factor, reverse=True), weight


@jax.custom_jvp
def _information(transition: Array, factor: Array, weight: Array) -> Array:
    if is_parallel():
        covariance = small.matmul(factor, factor.mT)
        steps = associative.single_steps(transition, covariance, 0 * weight, 1 / weight, (0,))
        rest = jax.lax.associative_scan(lambda b, a: associative.join(a, b), steps, reverse=True)
        return shift(rest.information, reverse=True) + weight[:, None, None] * np.diag(
            _first(factor)
        )
    inputs, size = _next_steps(transition, factor, weight), factor.shape[-1]
    return scan_states(_earlier, jnp.zeros_like(factor[0]), inputs, size, reverse=True)


@_information.defjvp
def _information_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    # The tangent obeys a linear recursion, whose terms are computed outside any loop.
    information = _information(*primals)
    later = shift(information, reverse=True)
    _, direct = jax.jvp(lambda *a: _earlier(later, _next_steps(*a)), primals, tangents)
    closed = _step(later, *_next_steps(*primals)[:2]).closed.mT
    length, size = closed.shape[:2]
    both_sides = closed[:, :, None, :, None] * closed[:, None, :, None, :]
    tangent = linear_recursion(
        both_sides.reshape(length, size**2, size**2), direct.reshape(length, -1), reverse=True
    )
    return information, tangent.reshape(information.shape)

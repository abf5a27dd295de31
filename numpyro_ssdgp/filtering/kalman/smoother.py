"""The Rauch–Tung–Striebel smoother and the joint posterior sampler.

Both run the posterior's Markov chain backward in time. Its covariances are built from sums of
positive semi-definite terms, so smoothed variances stay positive under a diffuse prior in float32.
"""

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.recursion import linear_recursion, moment_recursion, shift
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.linear import Transitions


def smoothed_moments(transitions: Transitions, filtered: Moments) -> Moments:
    """Each state given all the observations."""
    return Moments(*moment_recursion(*_backward_chain(transitions, filtered), reverse=True))


def posterior_states(transitions: Transitions, filtered: Moments, normals: Array) -> Array:
    """A joint posterior draw of the states (T, d), from standard `normals` of that shape."""
    gain, offset, covariance = _backward_chain(transitions, filtered)
    noise = small.matvec(small.cholesky(covariance), normals)
    return linear_recursion(gain, offset + noise, reverse=True)


def moments_given_states(transitions: Transitions, known: Array, states: Array) -> Moments:
    """Filtered moments when the state equals `states` (T, d) at the `known` (T,) times."""
    transition, covariance = (
        jnp.where(known[:, None, None], 0.0, matrix) for matrix in transitions.matrices()
    )
    offsets = jnp.where(known[:, None], states, 0.0)
    return Moments(*moment_recursion(transition, offsets, covariance))


def _backward_chain(transitions: Transitions, filtered: Moments) -> tuple[Array, Array, Array]:
    """G, b and L such that x[k] given x[k + 1] and the data is N(G x[k + 1] + b, L)."""
    transition, covariance = (shift(matrix, reverse=True) for matrix in transitions.matrices())
    cross = small.matmul(transition, filtered.covariance)
    gain = small.solve_psd(small.matmul(cross, transition.mT) + covariance, cross).mT
    kept = np.eye(transitions.state_dim, dtype=gain.dtype) - small.matmul(gain, transition)
    spread = small.congruence(kept, filtered.covariance) + small.congruence(gain, covariance)
    return gain, small.matvec(kept, filtered.mean), spread

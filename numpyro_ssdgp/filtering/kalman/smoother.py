"""The Rauch–Tung–Striebel smoother and the joint posterior sampler.

Both run the posterior's Markov chain backward in time. Its covariances are built from sums of
positive semi-definite terms, so smoothed variances stay positive under a diffuse prior in float32.
"""

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.recursion import linear_recursion, moment_recursion, shift
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.linear import Transitions


def smoothed_moments(transitions: Transitions, filtered: Moments) -> Moments:
    """Each state given all the observations."""
    gain, kept, covariance = _backward_chain(transitions, filtered.covariance)
    offset = small.matvec(kept, filtered.mean)
    return Moments(*moment_recursion(gain, offset, covariance, reverse=True))


def smoothed_means(transitions: Transitions, covariances: Array, means: Array) -> Array:
    """The smoothed means of q series, from their filtered ones (T, d, q) and covariances."""
    gain, kept, _ = _backward_chain(transitions, covariances)
    recursion = jax.vmap(lambda offset: linear_recursion(gain, offset, reverse=True), 2, 2)
    return recursion(small.matmul(kept, means))


def posterior_states(transitions: Transitions, filtered: Moments, normals: Array) -> Array:
    """A joint posterior draw of the states (T, d), from standard `normals` of that shape."""
    gain, kept, covariance = _backward_chain(transitions, filtered.covariance)
    noise = small.matvec(small.cholesky(covariance), normals)
    return linear_recursion(gain, small.matvec(kept, filtered.mean) + noise, reverse=True)


def moments_given_states(transitions: Transitions, known: Array, states: Array) -> Moments:
    """Filtered moments when the state equals `states` (T, d) at the `known` (T,) times."""
    transition, covariance = (
        jnp.where(known[:, None, None], 0.0, matrix) for matrix in transitions.matrices()
    )
    offsets = jnp.where(known[:, None], states, 0.0)
    return Moments(*moment_recursion(transition, offsets, covariance))


def _backward_chain(transitions: Transitions, filtered: Array) -> tuple[Array, Array, Array]:
    """G, K and L such that x[k] given x[k + 1] and the data is N(G x[k + 1] + K m, L), where m is
    its filtered mean and `filtered` its covariance."""
    transition, covariance = (shift(matrix, reverse=True) for matrix in transitions.matrices())
    cross = small.matmul(transition, filtered)
    gain = small.solve_psd(small.matmul(cross, transition.mT) + covariance, cross).mT
    kept = np.eye(transitions.state_dim, dtype=gain.dtype) - small.matmul(gain, transition)
    return gain, kept, small.congruence(kept, filtered) + small.congruence(gain, covariance)

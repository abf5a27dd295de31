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


def smoothed_columns(
    transitions: Transitions, means: Array, covariances: Array, normals: Array | None
) -> Moments:
    """`smoothed_moments` for q series that share their covariances, with `means` (T, d, q).

    Standard `normals` (T, d) turn the last series' mean into a joint posterior draw.
    """
    gain, kept, covariance = _backward_chain(transitions, covariances)
    offsets = small.matmul(kept, means)
    if normals is not None:
        offsets = offsets.at[..., -1].add(small.matvec(small.cholesky(covariance), normals))
    return Moments(
        jax.vmap(lambda x: linear_recursion(gain, x, reverse=True), 2, 2)(offsets),
        moment_recursion(gain, offsets[..., 0], covariance, reverse=True)[1],
    )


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

"""Small networks of stations, and the dense covariances of fields on them."""

import numpy as np
from scipy.spatial import distance

from tests import oracles

PLACES = np.array([[0.0, 0.0], [1.0, 0.2], [0.3, 1.1], [1.4, 1.3]])
NEW_T = np.array([-0.7, 0.0, 0.4, 0.7, 0.7, 0.7, 1.9, 2.5, 3.1, 3.1, -0.7])
NEW_PLACES = np.array([[0.5, 0.5], [0.0, 0.0], [2.0, 0.1], [1.0, 0.2]])[[0, 1, 2, 0, 2, 3] * 2][:11]


def rows(layout, seed=0):
    """Times (N,), places (N, 2) and data in no order."""
    random = np.random.default_rng(seed)
    t, places = np.repeat([0.0, 0.4, 1.0, 1.3, 2.2, 2.5], 4), np.tile(PLACES, (6, 1))
    if layout == "gaps":  # A late start, missing rows, and two readings at one place and time.
        kept = [0, 1, 2, 4, 6, *range(8, 17), 18, 19, 20, 21, 23, 9]
        t, places = t[kept], places[kept]
    elif layout == "apart":  # Each station reports at times of its own.
        t = t + np.tile([0.0, 0.05, 0.11, 0.2], 6)
    elif layout == "moving":
        places = places + random.normal(0, 0.2, places.shape)
    order, y = random.permutation(len(t)), random.normal(size=len(t))
    y[[3, 7]] = np.nan
    return t[order], places[order], y


def in_space(nu, length_scale, places, others=None, nugget=0.0):
    gaps = distance.cdist(places, places if others is None else others)
    smooth = oracles.matern_kernel(nu, length_scale, 1.0, gaps.ravel(), np.zeros(1))
    return (1 - nugget) * smooth.reshape(gaps.shape) + nugget * (gaps == 0)


def assert_draws_match(samples, mean, covariance):
    spread, error = np.sqrt(np.diag(covariance)), 4.5 / np.sqrt(len(samples))
    np.testing.assert_allclose((samples.mean(0) - mean) / spread, 0, atol=error)
    found = (np.cov(samples.T) - covariance) / np.outer(spread, spread)
    np.testing.assert_allclose(found, 0, atol=1.42 * error)


def driven_covariance(nu, in_time, magnitude, in_metres, t, places, nugget=0.0):
    """That of a Matérn in time whose three scales are functions of it, held from time to time."""
    times, time = np.unique(t, return_inverse=True)
    anchors, anchor = np.unique(places, axis=0, return_inverse=True)
    count, size = len(anchors), int(nu + 0.5)
    joint = np.zeros((len(times), count * size, len(times), count * size))
    for k, now in enumerate(times):
        before = times[max(k - 1, 0)]
        coefficients = oracles.matern_coefficients(nu, in_time(before), magnitude(before))
        correlation = in_space(1.5, in_metres(before), anchors, nugget=nugget)
        if not k:
            joint[0, :, 0] = np.kron(correlation, oracles.stationary(*coefficients))
            continue
        transition, added = oracles.linear_step(*coefficients, now - before)
        transition = np.kron(np.eye(count), transition)
        joint[k, :, :k] = np.tensordot(transition, joint[k - 1, :, :k], 1)
        joint[:k, :, k] = joint[k, :, :k].transpose(1, 2, 0)
        joint[k, :, k] = transition @ joint[k - 1, :, k - 1] @ transition.T
        joint[k, :, k] += np.kron(correlation, added)
    index = time * count * size + anchor.ravel() * size
    return joint.reshape(len(times) * count * size, -1)[np.ix_(index, index)]

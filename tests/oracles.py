"""Dense, independent versions of what the package computes in linear time."""

import math

import numpy as np
from scipy import linalg, special, stats


def matern_kernel(nu, length_scale, magnitude, t, s=None):
    distance = (
        math.sqrt(2 * nu) * np.abs(np.subtract.outer(t, t if s is None else s)) / length_scale
    )
    safe = np.where(distance > 0, distance, 1.0)
    correlation = 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe)
    return magnitude**2 * np.where(distance > 0, correlation, 1.0)


def oscillator_kernel(frequency, length_scale, magnitude, t, s=None):
    lag = np.subtract.outer(t, t if s is None else s)
    return magnitude**2 * np.exp(-np.abs(lag) / length_scale) * np.cos(2 * np.pi * frequency * lag)


def matern_coefficients(nu, length_scale, magnitude):
    """A and B as the thesis gives them."""
    size, rate = int(nu + 0.5), math.sqrt(2 * nu) / length_scale
    drift = np.eye(size, k=1)
    drift[-1] = [-math.comb(size, k) * rate ** (size - k) for k in range(size)]
    dispersion = np.zeros((size, 1))
    dispersion[-1] = magnitude * math.gamma(size) * (2 * rate) ** nu / math.gamma(2 * nu) ** 0.5
    return drift, dispersion


def oscillator_coefficients(frequency, length_scale, magnitude):
    angular = 2 * np.pi * frequency
    drift = np.array([[-1 / length_scale, -angular], [angular, -1 / length_scale]])
    return drift, magnitude * np.sqrt(2 / length_scale) * np.eye(2)


def stationary(drift, dispersion):
    return linalg.solve_continuous_lyapunov(drift, -dispersion @ dispersion.T)


def linear_step(drift, dispersion, step):
    transition, covariance = linalg.expm(drift * step), stationary(drift, dispersion)
    return transition, covariance - transition @ covariance @ transition.T


def state_covariance(coefficients, t):
    """The (T, d, T, d) covariance of an SDE whose `coefficients[k]` hold from sorted t[k] on."""
    size = len(coefficients[0][0])
    joint = np.zeros((len(t), size, len(t), size))
    joint[0, :, 0] = stationary(*coefficients[0])
    for k in range(1, len(t)):
        transition, covariance = linear_step(*coefficients[k - 1], t[k] - t[k - 1])
        joint[k, :, :k] = np.tensordot(transition, joint[k - 1, :, :k], 1)
        joint[:k, :, k] = joint[k, :, :k].transpose(1, 2, 0)
        joint[k, :, k] = transition @ joint[k - 1, :, k - 1] @ transition.T + covariance
    return joint


def varying_matern_kernel(nu, length_scale, magnitude, t, warped=False):
    """The covariance at sorted times `t`, for parameters given at each of them."""
    if warped:
        clock = np.concatenate([[0], np.cumsum(np.diff(t) / length_scale[:-1])])
        return np.outer(magnitude, magnitude) * matern_kernel(nu, 1.0, 1.0, clock)
    coefficients = [
        matern_coefficients(nu, *pair) for pair in zip(length_scale, magnitude, strict=True)
    ]
    return state_covariance(coefficients, t)[:, 0, :, 0]


def log_density(covariance, y, mean=0.0):
    seen = ~np.isnan(y)
    return stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf((y - mean)[seen])


def condition(covariance, noise_variance, y, mean=0.0):
    """The mean and covariance of the signal given the entries of `y` that are not NaN."""
    seen = ~np.isnan(y)
    noisy = (covariance + np.diag(noise_variance * np.ones(len(y))))[np.ix_(seen, seen)]
    weights = np.linalg.solve(noisy, covariance[seen]).T
    return mean + weights @ (y - mean)[seen], covariance - weights @ covariance[seen]


def leave_one_out(covariance, y, mean=0.0):
    whole = log_density(covariance, y, mean)
    others = [np.where(np.arange(len(y)) == k, np.nan, y) for k in range(len(y))]
    return np.array([whole - log_density(covariance, rest, mean) for rest in others])


def finite_difference(function, x, step=1e-4):
    """The gradient by central differences of sixth order."""
    weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    return np.array(
        [
            sum(
                w * (function(x + k * step * e) - function(x - k * step * e))
                for k, w in weights.items()
            )
            / step
            for e in np.eye(len(x))
        ]
    )

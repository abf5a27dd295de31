"""Draws from an SS-DGP's prior by dense algebra in NumPy, with no code of the package."""

import numpy as np

from tests import oracles

# What the default priors are centred on here, for times from 0 to 1.
LENGTH_SCALE, MAGNITUDE, NOISE_SCALE = 0.2, 1.0, 0.05


def default_sites(random):
    """A draw of the priors in docs/reference/defaults.md, by site name less the statement's."""
    return {
        "magnitude": random.lognormal(np.log(MAGNITUDE), 1.5),
        "noise_scale": random.lognormal(np.log(NOISE_SCALE), 1.5),
        "length_scale.length_scale": random.lognormal(np.log(0.3 * LENGTH_SCALE**0.5), 1.5),
        "length_scale.magnitude": abs(random.normal(0, 1.2)),
        "length_scale.mean": random.normal(np.log(LENGTH_SCALE), 1.5),
    }


def length_scale_path(random, t, sites):
    """The exponential of a Matérn-1/2 at the times `t`."""
    scales = sites["length_scale.length_scale"], sites["length_scale.magnitude"]
    covariance = oracles.matern_kernel(0.5, *scales, t)
    return np.exp(sites["length_scale.mean"] + _gaussian(random, covariance))


def signal_covariance(t, length_scale, magnitude, warped=True):
    """That of a Matérn-3/2 at sorted times, given the path of its length scale."""
    return oracles.varying_matern_kernel(1.5, length_scale, np.full(len(t), magnitude), t, warped)


def signal_path(random, t, length_scale, magnitude, warped=True):
    """A draw with that covariance and mean zero."""
    return _gaussian(random, signal_covariance(t, length_scale, magnitude, warped))


def _gaussian(random, covariance):
    # A smooth path's covariance is too close to singular for a Cholesky factor.
    variances, directions = np.linalg.eigh(covariance)
    return directions @ (np.sqrt(variances.clip(0)) * random.normal(size=len(variances)))

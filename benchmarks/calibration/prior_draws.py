"""Draws from an SS-DGP's prior by dense algebra and SymPy, with no code of the package."""

import functools

import numpy as np
import sympy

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


@functools.cache
def _expanded_moments():
    """TME(3)'s mean and covariance for a Matérn-3/2, its slope and a Matérn-1/2 parent."""
    f, slope, u, dt, magnitude, length, spread, level = sympy.symbols("f s u dt m l v c")
    state, rate = sympy.Matrix([f, slope, u]), sympy.sqrt(3) * sympy.exp(-u - level)
    drift = slope, -(rate**2) * f - 2 * rate * slope, -u / length
    variances = 0, 4 * magnitude**2 * rate**3, 2 * spread**2 / length

    def expectation(value):
        total = value
        for power in range(1, 4):
            terms = zip(state, drift, variances, strict=True)
            value = sum(a * value.diff(x) + b * value.diff(x, 2) / 2 for x, a, b in terms)
            total += value * dt**power / sympy.factorial(power)
        return total

    mean = state.applyfunc(expectation)
    covariance = (state * state.T).applyfunc(expectation) - mean * mean.T
    covariance = covariance.applyfunc(
        lambda x: sum(x.expand().coeff(dt, k) * dt**k for k in (1, 2, 3))
    )
    return sympy.lambdify(
        [state, dt, magnitude, length, spread, level], [mean, covariance], cse=True
    )


def expanded_states(random, t, sites):
    """A path (T, 3) of that model without its means, or None if a covariance is indefinite."""
    parent = [sites[f"length_scale.{key}"] for key in ("length_scale", "magnitude", "mean")]
    u = random.normal(0, parent[1])
    scales = sites["magnitude"] * np.array([1, np.sqrt(3) * np.exp(-u - parent[2])])
    states = [np.append(random.normal(0, scales), u)]
    for step in np.diff(t):
        mean, covariance = _expanded_moments()(states[-1], step, sites["magnitude"], *parent)
        if np.linalg.eigvalsh(covariance)[0] <= 0:
            return None
        states.append(mean[:, 0] + np.linalg.cholesky(covariance) @ random.normal(size=3))
    return np.array(states)

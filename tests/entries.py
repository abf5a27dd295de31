"""One Gaussian model through every public entry, beside its dense answer.

An entry maps a `Problem` to some of the quantities that `dense` gives. Every problem has the same
shapes, so an entry compiles once per precision.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from tests import oracles

KEY = jax.random.key(0)
DRAWS = 20_000
# In cycles per length scale.
FREQUENCIES = (0.0, 0.4)


class Problem(NamedTuple):
    t: Any = np.array([0.0, 0.5, 1.25, 2.0, 3.0, 3.5])
    y: Any = np.array([0.3, -0.2, 0.9, 1.1, -0.4, 0.1])
    noise_scale: Any = np.full(6, 0.5)
    length_scale: Any = 1.0
    magnitude: Any = 1.0
    mean: Any = 0.0

    def process(self, nu=2.5):
        return ssdgp.Matern(nu, self.length_scale, self.magnitude, self.mean)

    def in_units(self, time=1.0, value=1.0, offset=0.0):
        return Problem(
            self.t * time,
            offset + self.y * value,
            self.noise_scale * value,
            self.length_scale * time,
            self.magnitude * value,
            offset + self.mean * value,
        )

    def reordered(self, order):
        return self._replace(t=self.t[order], y=self.y[order], noise_scale=self.noise_scale[order])


def smooth_kernel(t):
    return oracles.matern_kernel(2.5, 1.0, 1.0, t)


def rough_kernel(t):
    return oracles.matern_kernel(0.5, 1.0, 1.0, t)


def spectral_kernel(t):
    return sum(oracles.oscillator_kernel(f, 1.0, 1.0, t) for f in FREQUENCIES)


class Entry(NamedTuple):
    """`error` is that of Monte Carlo. A path is `y` itself: no noise, gap or repeated time."""

    run: Callable[[Problem], dict]
    kernel: Callable = smooth_kernel
    error: float = 0.0
    is_path: bool = False
    is_sde: bool = False


def dense(entry, problem):
    """The answers, in the units of `standardized`."""
    kernel = entry.kernel((problem.t - problem.t.min()) / problem.length_scale)
    y = (problem.y - problem.mean) / problem.magnitude
    noise = (problem.noise_scale / problem.magnitude) ** 2 * (not entry.is_path)
    mean, covariance = oracles.condition(kernel, noise, y)
    return {
        "log_density": 0.0
        if np.isnan(y).all()
        else oracles.log_density(kernel + np.diag(noise), y),
        "mean": mean,
        "variance": np.diag(covariance),
        "covariance": kernel,
        "draws": kernel,
    }


def standardized(results, problem):
    """An entry's results for a mean of 0 and a magnitude of 1; draws become their covariance."""
    unit, count = problem.magnitude, np.sum(~np.isnan(problem.y))
    conversions = {
        "log_density": lambda x: x + count * np.log(unit),
        "mean": lambda x: (x - problem.mean) / unit,
        "std": lambda x: (x / unit) ** 2,
        "covariance": lambda x: x / unit**2,
        "draws": lambda x: (x - problem.mean).T @ (x - problem.mean) / len(x) / unit**2,
    }
    return {
        name.replace("std", "variance"): conversions[name](np.asarray(value, float))
        for name, value in results.items()
    }


def _marginal_gp(p):
    return {"log_density": ssdgp.MarginalGP(p.process(), p.t, p.noise_scale).log_prob(p.y)}


def _observe(p):
    arguments = "y", p.process(), p.t, p.noise_scale, p.y
    return {"log_density": log_density(ssdgp.observe, arguments, {}, {})[0]}


def _dense_dgp(p):
    return {"log_density": ssdgp.DenseDGP(p.process(), p.t, p.noise_scale).log_prob(_column(p.y))}


def _spectral_gp(p):
    frequencies = [f / p.length_scale for f in FREQUENCIES]
    gp = ssdgp.SpectralGP(p.t, frequencies, p.length_scale, p.magnitude, p.noise_scale, p.mean)
    return {"log_density": gp.log_prob(p.y)}


def _column(y):
    if hasattr(y, "to_frame"):
        return y.to_frame()
    return (y if hasattr(y, "reshape") else np.asarray(y)).reshape(-1, 1)


def _sde(p, nu=2.5):
    sde = ssdgp.JointSDE(p.process(nu))
    return sde, p.t, sde.initial(0.0)


def _filter(method, p, *y, nu=2.5):
    def observation(x, t, noise_scale):
        return dist.Normal(p.mean + x[0], noise_scale)

    return method(
        *_sde(p, nu), observation, *y, discretization=ssdgp.LCD(), covariates=p.noise_scale
    )


def _filtered_sde(p):
    return {"log_density": _filter(ssdgp.FilteredSDE, p).log_prob(p.y)}


def _gaussian_filter(p):
    return {"log_density": _filter(ssdgp.gaussian_filter, p, p.y).log_likelihood}


def _smoothed_state(estimate, p):
    mean, std = p.mean + estimate.mean[:, 0], estimate.std[:, 0]
    return {"log_density": estimate.log_likelihood, "mean": mean, "std": std}


def _gaussian_smoother(p):
    return _smoothed_state(_filter(ssdgp.gaussian_smoother, p, p.y), p)


def _particle_filter(p):
    method = functools.partial(ssdgp.particle_filter, KEY, num_particles=4000)
    return {"log_density": _filter(method, p, p.y).log_likelihood}


def _particle_smoother(p):
    method = functools.partial(ssdgp.particle_smoother, KEY, num_particles=1000, num_paths=150)
    return _smoothed_state(_filter(method, p, p.y, nu=0.5), p)


def _marginal(method, p, **options):
    return method(KEY, p.process(), p.t, p.noise_scale, p.y, num_particles=2, **options)


def _marginal_filter(p):
    return {"log_density": _marginal(ssdgp.marginal_particle_filter, p).log_likelihood}


def _marginal_smoother(p):
    estimate = _marginal(ssdgp.marginal_particle_smoother, p, num_paths=2)
    return {"log_density": estimate.log_likelihood, "mean": estimate.mean, "std": estimate.std}


def _ssdgp(p):
    return {"log_density": ssdgp.SSDGP(p.process(0.5), p.t).log_prob(_column(p.y))}


def _sde_path(p):
    path = ssdgp.SDEPath(*_sde(p, 0.5), ssdgp.LCD())
    return {"log_density": path.log_prob(_column(p.y) - p.mean)}


def _latent(p):
    def draw(key):
        return handlers.seed(ssdgp.latent, key)("f", p.process(), p.t)

    return {"draws": jax.vmap(draw)(jax.random.split(KEY, DRAWS))}


def _simulate(p):
    return {"draws": p.mean + ssdgp.simulate(KEY, *_sde(p), ssdgp.LCD(), (DRAWS,))[..., 0]}


def _conditional_covariance(p):
    return {"covariance": ssdgp.conditional_covariance(p.process(), p.t)}


def _fit(p, method):
    options = {"noise_scale": p.noise_scale, "method": method, "progress_bar": False}
    prediction = ssdgp.fit(p.t, p.y, p.process(), **options).predict(p.t)
    return {"mean": prediction.mean, "std": prediction.std}


def _find_map(p):
    arguments = ssdgp.observe, "y", p.process(), p.t, p.noise_scale, p.y
    estimate = ssdgp.find_map(*arguments, progress_bar=False)
    prediction = ssdgp.Fit.from_map(estimate, *arguments).predict()
    return {"mean": prediction.mean, "std": prediction.std}


def _spectrogram(p):
    scales = {name: getattr(p, name) for name in Problem._fields[2:]}
    result = ssdgp.spectrogram(p.t, p.y, np.divide(FREQUENCIES, p.length_scale), **scales)
    return {"mean": result.mean, "std": result.std}


ENTRIES = {
    "MarginalGP": Entry(_marginal_gp),
    "observe": Entry(_observe),
    "DenseDGP": Entry(_dense_dgp),
    "SpectralGP": Entry(_spectral_gp, spectral_kernel),
    "FilteredSDE": Entry(_filtered_sde, is_sde=True),
    "gaussian_filter": Entry(_gaussian_filter, is_sde=True),
    "gaussian_smoother": Entry(_gaussian_smoother, is_sde=True),
    "particle_filter": Entry(_particle_filter, error=0.2, is_sde=True),
    "particle_smoother": Entry(_particle_smoother, rough_kernel, error=0.35, is_sde=True),
    "marginal_particle_filter": Entry(_marginal_filter),
    "marginal_particle_smoother": Entry(_marginal_smoother),
    "SSDGP": Entry(_ssdgp, rough_kernel, is_path=True),
    "SDEPath": Entry(_sde_path, rough_kernel, is_path=True, is_sde=True),
    "latent": Entry(_latent, error=0.05),
    "simulate": Entry(_simulate, error=0.05, is_sde=True),
    "conditional_covariance": Entry(_conditional_covariance),
}
PRIORS = ["latent", "simulate", "conditional_covariance"]
DENSITIES = [name for name in ENTRIES if name not in PRIORS]
TRACEABLE = list(ENTRIES)
ONE_CALL = {
    "fit-nuts": Entry(functools.partial(_fit, method="nuts")),
    "fit-svi": Entry(functools.partial(_fit, method="svi")),
    "fit-map": Entry(functools.partial(_fit, method="map")),
    "find_map": Entry(_find_map),
    "spectrogram": Entry(_spectrogram, spectral_kernel),
}
ENTRIES |= ONE_CALL
# The default tests run these in float64 and eagerly too; the others mostly traced, in float32.
QUICK = ["MarginalGP", "observe", "DenseDGP", "SpectralGP", "SSDGP", "conditional_covariance"]


@functools.cache
def _compiled(name):
    return jax.jit(ENTRIES[name].run)


def traced(name, problem, dtype="float64"):
    """The entry under `jit`, with every field of the problem traced."""
    with jax.enable_x64(dtype == "float64"):
        results = _compiled(name)(Problem(*(np.array(field, dtype) for field in problem)))
    assert all(value.dtype == dtype for value in results.values())
    return results


def eager(name, problem, dtype="float64"):
    with jax.enable_x64(dtype == "float64"):
        # JAX remembers a NumPy array's precision across `enable_x64`, so it gets a new one.
        return ENTRIES[name].run(copy.deepcopy(problem))


def assert_equals_dense(name, results, problem, dtype="float64"):
    entry = ENTRIES[name]
    tolerance, expected = (
        entry.error + (1e-8 if dtype == "float64" else 1e-3),
        dense(entry, problem),
    )
    for quantity, value in standardized(results, problem).items():
        np.testing.assert_allclose(value, expected[quantity], 0, tolerance, err_msg=quantity)


def is_marked(results):
    """Whether a failure shows: as a log density of −inf, or else as NaN."""
    if "log_density" in results:
        return results["log_density"] == -np.inf
    return all(np.isnan(value).any() for value in results.values())

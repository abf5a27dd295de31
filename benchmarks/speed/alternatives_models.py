"""`fit`'s default model as NumPyro users would write it without this package."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import tinygp
from numpyro import handlers
from numpyro.contrib.hsgp.approximation import linear_approximation
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern
from tinygp.kernels import quasisep

PATH = "y.length_scale"
INNOVATIONS = f"{PATH}.innovations"
PRIORS = [
    f"{PATH}.length_scale",
    f"{PATH}.magnitude",
    f"{PATH}.mean",
    "y.magnitude",
    "y.noise_scale",
]
# The HSGP's box, as a multiple of the data's window.
BOX = 1.2


class Problem(NamedTuple):
    """Sorted times, values with NaN where held out, and what `fit` chose for them."""

    t: np.ndarray
    y: np.ndarray
    nu: float
    mean: float
    priors: dict[str, dist.Distribution]

    @classmethod
    def of(cls, model, t, y):
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        priors = {name: trace[name]["fn"] for name in PRIORS}
        return cls(t, y, model.process.nu, float(model.process.mean), priors)

    @property
    def seen(self):
        return np.flatnonzero(~np.isnan(self.y))

    @property
    def box(self):
        return float(BOX * np.ptp(self.t) / 2)

    def sample_priors(self):
        return [numpyro.sample(name, prior) for name, prior in self.priors.items()]

    def warp(self, length):
        """∫dt/ℓ at each time, where a value of ℓ holds until the next time."""
        return jnp.cumulative_sum(np.diff(self.t) / length[:-1], include_initial=True)

    def covariance(self, left, right, magnitude):
        """The signal's, between two sets of warped times."""
        x = math.sqrt(2 * self.nu) * jnp.abs(left[:, None] - right)
        return magnitude**2 * {1.5: 1 + x, 2.5: 1 + x + x**2 / 3}[self.nu] * jnp.exp(-x)


def dense(problem):
    """The same posterior as `fit`'s, in the same non-centred coordinates, by T × T matrices."""
    t, seen = problem.t, problem.seen

    def model():
        parent_length, parent_magnitude, parent_mean, magnitude, noise = problem.sample_priors()
        normals = numpyro.sample(INNOVATIONS, dist.Normal().expand([len(t), 1]).to_event(2))
        # A Matérn-1/2 has its Cholesky factor in closed form, which spares one factorisation.
        decay = jnp.tril(jnp.exp(-np.abs(t[:, None] - t) / parent_length))
        scales = jnp.append(1.0, jnp.sqrt(-jnp.expm1(-2 * np.diff(t) / parent_length)))
        parent = parent_mean + parent_magnitude * (decay @ (scales * normals[:, 0]))
        warped = problem.warp(numpyro.deterministic(PATH, jnp.exp(parent)))[seen]
        covariance = problem.covariance(warped, warped, magnitude) + noise**2 * jnp.eye(len(seen))
        marginal = dist.MultivariateNormal(problem.mean, covariance, validate_args=False)
        numpyro.sample("y", marginal, obs=problem.y[seen])

    return model


def coefficient_scales(problem, size, length, magnitude):
    """The prior standard deviations of the HSGP's coefficients."""
    return jnp.sqrt(diag_spectral_density_matern(0.5, magnitude**2, length, problem.box, size, 1))


def hsgp(problem, size, centred):
    """The parent in `size` basis functions, and tinygp's linear-time Matérn on the warped times."""
    t, seen = problem.t, problem.seen
    basis = eigenfunctions(t - (t[0] + t[-1]) / 2, problem.box, size)
    kernel = {1.5: quasisep.Matern32, 2.5: quasisep.Matern52}[problem.nu]

    # The steps of `hsgp_matern`, with the basis made once.
    def model():
        parent_length, parent_magnitude, parent_mean, magnitude, noise = problem.sample_priors()
        scales = coefficient_scales(problem, size, parent_length, parent_magnitude)
        parent = parent_mean + linear_approximation(basis, scales, size, not centred)
        warped = problem.warp(numpyro.deterministic(PATH, jnp.exp(parent)))[seen]
        gp = tinygp.GaussianProcess(
            kernel(1.0, magnitude), warped, diag=noise**2, mean=problem.mean, assume_sorted=True
        )
        numpyro.factor("y", gp.log_probability(problem.y[seen]))

    return model


def held_out_log_density(problem, y, draw):
    """The log density of each held-out value of `y` given the seen ones, under one draw."""
    seen, held = problem.seen, np.flatnonzero(np.isnan(problem.y))
    warped, magnitude, noise = problem.warp(draw[PATH]), draw["y.magnitude"], draw["y.noise_scale"]
    own = problem.covariance(warped[seen], warped[seen], magnitude) + noise**2 * jnp.eye(len(seen))
    cross = problem.covariance(warped[seen], warped[held], magnitude)
    weights = jnp.linalg.solve(own, cross)
    mean = problem.mean + (y[seen] - problem.mean) @ weights
    variance = magnitude**2 + noise**2 - (weights * cross).sum(0)
    return dist.Normal(mean, jnp.sqrt(variance)).log_prob(y[held])

"""A linear SDE, and its exact law by dense algebra."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
import scipy.stats

from numpyro_ssdgp.sde.discretization import Discretization
from numpyro_ssdgp.sde.equation import SDE

A = np.array([[0.0, 1.0], [-2.0, -0.7]])
B = np.array([[0.0], [0.9]])
H = np.array([[1.0, 0.2], [-0.5, 1.0]])
R = np.array([[0.3, 0.1], [0.1, 0.5]])
MEAN = np.array([0.5, -0.3])
COVARIANCE = np.array([[0.6, 0.2], [0.2, 0.4]])


def fresh(array):
    """A new device array: JAX remembers a NumPy array's precision across `enable_x64`."""
    return jnp.array(array.tolist())


def linear_drift(x, t):
    return fresh(A) @ x


def linear_dispersion(x, t):
    return fresh(B)


def linear_observation(x, t):
    return dist.MultivariateNormal(fresh(H) @ x, fresh(R))


def linear_initial():
    return dist.MultivariateNormal(fresh(MEAN), fresh(COVARIANCE))


LINEAR = SDE(linear_drift, linear_dispersion)
BENES = SDE(lambda x, t: jnp.tanh(x), lambda x, t: 1.0)
STATIONARY = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)


class Exact(Discretization):
    """The exact transition of `LINEAR`, with nothing but `moments`."""

    def moments(self, sde, x, t, dt):
        decay, identity, stationary = float(np.trace(A) / 2), jnp.eye(2), fresh(STATIONARY)
        rate = float(np.sqrt(np.linalg.det(A) - decay**2))
        turn = jnp.sin(rate * dt) / rate * (fresh(A) - decay * identity)
        matrix = jnp.exp(decay * dt) * (jnp.cos(rate * dt) * identity + turn)
        return matrix @ x, stationary - matrix @ stationary @ matrix.T


def dense_prior(t, covariance=COVARIANCE):
    """The mean and covariance of the stacked states at the times t, in any order."""
    t = np.asarray(t, float) - np.min(t)
    flows = [scipy.linalg.expm(A * time) for time in t]
    marginals = [STATIONARY + flow @ (covariance - STATIONARY) @ flow.T for flow in flows]

    def block(i, j):
        return (
            scipy.linalg.expm(A * (t[i] - t[j])) @ marginals[j] if t[i] >= t[j] else block(j, i).T
        )

    points = range(len(t))
    return np.hstack([f @ MEAN for f in flows]), np.block(
        [[block(i, j) for j in points] for i in points]
    )


def dense_posterior(t, y, covariance=COVARIANCE, noise=None):
    """The marginal means, marginal covariances and log likelihood, given y with NaN for gaps."""
    size = len(t)
    mean, prior = dense_prior(t, covariance)
    seen = ~np.isnan(y.ravel())
    design = np.kron(np.eye(size), H)[seen]
    noise = np.kron(np.eye(size), R) if noise is None else noise
    total = design @ prior @ design.T + noise[np.ix_(seen, seen)]
    residual = y.ravel()[seen] - design @ mean
    gain = np.linalg.solve(total, design @ prior).T
    posterior = (prior - gain @ design @ prior).reshape(size, 2, size, 2)
    density = scipy.stats.multivariate_normal(cov=total).logpdf(residual) if seen.any() else 0.0
    return (mean + gain @ residual).reshape(size, 2), np.einsum("kikj->kij", posterior), density


def dense_filter(t, y):
    """The same given the points up to each one; of equal times, the earlier entry comes first."""
    rank = np.argsort(np.argsort(t, kind="stable"))
    fits = [dense_posterior(t, np.where((rank <= k)[:, None], y, np.nan)) for k in rank]
    return [np.array([fit[part][k] for k, fit in enumerate(fits)]) for part in (0, 1)]


def messy_series():
    """Unsorted times with a repeat; the first and last points missing, and two partly so."""
    t = np.array([0.9, 0.0, 0.4, 1.7, 0.9, 2.6, 2.0, 1.2])
    y = np.random.default_rng(0).normal(size=(8, 2))
    y[[1, 5]] = y[2, 0] = y[6, 1] = np.nan
    return t, y

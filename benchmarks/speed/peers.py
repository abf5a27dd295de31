"""Other libraries' log likelihoods for a sum of stationary Matérns, each stated in its fastest way.

Every function takes the terms as (order, length scale, magnitude), the noise scale, sorted times
and the values. Each imports its own library, so that one which is broken costs no other its row.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from scipy import linalg


def total(terms):
    return functools.reduce(operator.add, terms)


def with_celerite2(terms, noise, t, y):
    import celerite2.jax

    if any(nu > 1.5 for nu, _, _ in terms):
        raise NotImplementedError("it has no Matérn-5/2")
    kernel = total(
        celerite2.jax.terms.RealTerm(a=magnitude**2, c=1 / length)
        if nu == 0.5
        else celerite2.jax.terms.Matern32Term(sigma=magnitude, rho=length)
        for nu, length, magnitude in terms
    )
    gp = celerite2.jax.GaussianProcess(kernel)
    gp.compute(t, diag=jnp.full(len(t), noise**2), check_sorted=False)
    return gp.log_likelihood(y)


def with_tinygp(terms, noise, t, y):
    import tinygp

    kernel = _kernel(tinygp.kernels.quasisep, terms)
    return tinygp.GaussianProcess(kernel, t, diag=noise**2, assume_sorted=True).log_probability(y)


def with_smolgp(terms, noise, t, y):
    import smolgp

    # This is what `GaussianProcess.log_probability` calls, less a sort that cannot be turned off.
    variances = jnp.full((len(t), 1, 1), noise**2)
    return smolgp.solvers.kalman.KalmanLoglike(
        _kernel(smolgp.kernels, terms), t, y[:, None], variances
    )


def with_dynamax(terms, noise, t, y):
    from dynamax.linear_gaussian_ssm import inference

    units = [_unit_matern(nu) for nu, _, _ in terms]
    stationary = block_diag(*(m**2 * p for (_, _, m), (_, p) in zip(terms, units, strict=True)))
    readout = np.concatenate([np.eye(1, len(p)) for _, p in units], axis=1)

    def transition(step):
        blocks = []
        for (nu, length, _), (series, _) in zip(terms, units, strict=True):
            x = math.sqrt(2 * nu) * step / length
            blocks.append(jnp.exp(-x) * total(c * x**power for power, c in enumerate(series)))
        return block_diag(*blocks)

    # dynamax also takes functions of the index, but arrays are faster.
    transitions = jax.vmap(transition)(jnp.diff(t, prepend=t[0]))
    parameters = inference.make_lgssm_params(
        jnp.zeros(len(stationary)),
        stationary,
        transitions,
        stationary - transitions @ stationary @ transitions.mT,
        readout,
        jnp.full((1, 1), noise**2),
    )
    return inference.lgssm_filter(parameters, y[:, None]).marginal_loglik


def _kernel(module, terms):
    kinds = {0.5: module.Exp, 1.5: module.Matern32, 2.5: module.Matern52}
    return total(kinds[nu](length, magnitude) for nu, length, magnitude in terms)


def _unit_matern(nu):
    """At unit rate, the polynomial exp(x)·F(x) by its coefficients, and the covariance P∞."""
    size = round(nu + 0.5)
    drift, last = np.eye(size, k=1), np.eye(size)[-1]
    drift[-1] = [-math.comb(size, k) for k in range(size)]
    nilpotent = drift + np.eye(size)
    series = [np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(size)]
    stationary = linalg.solve_continuous_lyapunov(drift, -np.outer(last, last))
    return series, stationary / stationary[0, 0]


PEERS = {
    "celerite2": with_celerite2,
    "tinygp": with_tinygp,
    "smolgp": with_smolgp,
    "dynamax": with_dynamax,
}

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from numpyro_ssdgp import Exp, Matern
from numpyro_ssdgp.inference.map.problem import _precondition
from numpyro_ssdgp.processes.realization import PriorChain
from tests import oracles

T = np.array([0.0, 0.4, 1.0, 1.3, 2.0, 2.2])
Y = np.array([0.1, 0.2, np.nan, 1.5, -1.0, -0.8])
PROCESS = Matern(1.5, Exp(Matern(0.5, 2.0, 0.5)), 1.0)
PARENT = oracles.matern_kernel(0.5, 2.0, 0.5, T)
PRECONDITION_EACH = jax.jit(jax.vmap(_precondition, (None, None, None, 0)))
EXACT = {"method": "map", "noise_scale": 0.3, "tolerance": 1e-8, "progress_bar": False}


def marginal_objective(parent):
    signal = oracles.varying_matern_kernel(1.5, np.exp(parent), np.ones(6), T)
    return -oracles.log_density(signal + 0.09 * np.eye(6), Y) - oracles.log_density(PARENT, parent)


def thesis_objective(parent):
    """The sum of squares and log determinants over all states, at the signal's best states."""
    coefficients = [oracles.matern_coefficients(1.5, length, 1.0) for length in np.exp(parent)]
    covariance = oracles.state_covariance(coefficients, T).reshape(12, 12)
    observed = np.stack([Y, np.nan * Y], axis=1).ravel()
    states = oracles.condition(covariance, 0.09, observed)[0]
    return np.nansum((states - observed) ** 2) / 0.09 + sum(
        x @ np.linalg.solve(c, x) + np.linalg.slogdet(2 * np.pi * c)[1]
        for x, c in [(states, covariance), (parent, PARENT)]
    )


def joint_objective(parent):
    # The thesis leaves out the factor 1/2 and the noise's constant.
    return (thesis_objective(parent) + 5 * np.log(2 * np.pi * 0.09)) / 2


def test_the_marginal_mode_is_that_of_dense_algebra_with_the_smoother_around_it():
    fit = ssdgp.fit(T, Y, PROCESS, **EXACT)
    best, prediction = optimize.minimize(marginal_objective, np.zeros(6), tol=1e-9), fit.predict()
    np.testing.assert_allclose(np.log(prediction.parents["y.length_scale"][0]), best.x, atol=1e-5)
    np.testing.assert_allclose(fit.convergence.history["objective"][-1], best.fun, atol=1e-8)
    signal = oracles.varying_matern_kernel(1.5, np.exp(best.x), np.ones(6), T)
    mean, covariance = oracles.condition(signal, 0.09, Y)
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-5)
    np.testing.assert_allclose(prediction.std**2, np.diag(covariance), atol=1e-5)


@pytest.mark.slow
def test_the_joint_objective_is_the_thesis_s_with_and_without_a_penalty():
    best = optimize.minimize(joint_objective, np.zeros(6), tol=1e-9)
    plain, penalized, constant = (
        ssdgp.fit(T, Y, PROCESS, objective="joint", l1=strength, **EXACT)
        for strength in (0.0, 1.5, 1e3)
    )
    np.testing.assert_allclose(plain.sparse["y.length_scale"], best.x, atol=1e-5)
    np.testing.assert_allclose(plain.convergence.history["objective"][-1], best.fun, atol=1e-8)
    parent = penalized.sparse["y.length_scale"]
    assert 0 < np.count_nonzero(parent) < 6
    expected = joint_objective(parent) + 1.5 * np.abs(parent).sum()
    np.testing.assert_allclose(penalized.convergence.history["objective"][-1], expected, atol=1e-6)
    assert not constant.sparse["y.length_scale"].any()


def test_a_deep_tree_s_mode_is_that_of_its_paths_and_not_of_its_innovations():
    def model(y):
        states = numpyro.sample("x", ssdgp.SSDGP(Matern(0.5, 1.0, Exp(Matern(0.5, 2.0, 0.5))), T))
        numpyro.sample("y", dist.Normal(states[:, 0], 0.3), obs=y)

    def objective(x):
        signal = oracles.varying_matern_kernel(0.5, np.ones(6), np.exp(x[6:]), T)
        priors = oracles.log_density(signal, x[:6]) + oracles.log_density(PARENT, x[6:])
        return -priors - stats.norm.logpdf(y, x[:6], 0.3).sum()

    y = np.nan_to_num(Y)
    estimate = ssdgp.find_map(model, y, tolerance=1e-8, progress_bar=False)
    best = optimize.minimize(objective, np.zeros(12), tol=1e-9)
    np.testing.assert_allclose(estimate.values["x"].T.ravel(), best.x, atol=1e-5)


def test_priors_and_parameters_reach_their_modes_in_natural_units():
    def model(t, y):
        noise_scale = numpyro.param("noise", 1.0, constraint=dist.constraints.positive)
        ssdgp.observe("y", Matern(0.5, 5.0, dist.Gamma(3.0, 9.0)), t, noise_scale, y)

    def objective(x):
        covariance = oracles.matern_kernel(0.5, 5.0, x[0], T) + x[1] ** 2 * np.eye(6)
        return -oracles.log_density(covariance, Y) - stats.gamma.logpdf(x[0], 3, scale=1 / 9)

    estimate = ssdgp.find_map(model, T, y=Y, tolerance=1e-8, progress_bar=False)
    best = optimize.minimize(objective, [0.3, 1], method="Nelder-Mead", tol=1e-9).x
    np.testing.assert_allclose([estimate.values[n] for n in ("y.magnitude", "noise")], best, 1e-5)
    prediction = ssdgp.Fit.from_map(estimate, model, T, y=Y).predict()
    expected = oracles.condition(oracles.matern_kernel(0.5, 5.0, best[0], T), best[1] ** 2, Y)[0]
    np.testing.assert_allclose(prediction.mean, expected, atol=1e-5)
    with pytest.raises(ValueError, match="no value of shape"):
        ssdgp.Fit.from_map(estimate, model, T, None)


@given(st.integers(0, 1000), st.floats(0, 1e4))
def test_the_coordinates_of_a_path_undo_its_curvature(seed, pull):
    random = np.random.default_rng(seed)
    transition, factor, weight = random.uniform(0.1, 1, (3, 5))
    chain = PriorChain(transition[:, None, None], factor[:, None, None], np.zeros(5), np.ones(()))
    columns = PRECONDITION_EACH(chain, weight, np.float64(pull), np.eye(5)[..., None])[..., 0].T
    path = np.linalg.solve(np.eye(5) - np.diag(transition[1:], -1), np.diag(factor))
    changes = np.diff(path, axis=0)
    curvature = np.eye(5) + path.T * weight @ path + pull * changes.T @ changes
    np.testing.assert_allclose(columns.T @ curvature @ columns, np.eye(5), atol=1e-8)


@pytest.mark.slow
def test_a_parent_with_unknown_scales_is_sparse_on_the_rectangle(float32):
    t, y, truth = signals.three_levels(0)
    parent = Matern(0.5, 0.02, dist.LogNormal(1.0, 0.5), dist.Normal(0, 2))
    options = {"process": Matern(0.5, Exp(parent), 0.4, 0.5), "noise_scale": 0.002**0.5}
    options |= {"method": "map", "l1": 1.0, "progress_bar": False}
    fit = pickle.loads(pickle.dumps(ssdgp.fit(t, y, **options)))
    assert fit.convergence.converged
    jumps = np.flatnonzero(np.diff(truth))
    np.testing.assert_array_equal(np.flatnonzero(fit.sparse["y.length_scale"]), jumps)
    posterior = fit.to_arviz().posterior
    assert posterior["y.signal"].shape == (1, 1, 100)
    assert 1 < posterior["y.length_scale.magnitude"].item() < 8
    with pytest.warns(ssdgp.ConvergenceWarning, match="residuals.*max_steps"):
        assert not ssdgp.fit(t, y, max_steps=8, **options).convergence.converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "posterior"}, "`objective`"),
        ({"objective": "joint", "method": "svi"}, "`objective`"),
        ({"tolerance": 0}, "`tolerance`"),
        ({"max_steps": 0}, "`max_steps`"),
        ({"l1": -1.0}, "`l1`"),
        ({"l1": [0.1, 1.0]}, "score_l1"),
        ({"l1": {"y.magnitude": 1.0}}, "y.length_scale"),
        ({"l1": 1.0, "process": Matern(0.5, 1.0, 1.0)}, "there are none"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssdgp.fit(T, Y, **{"process": PROCESS} | EXACT | arguments)

import cvxpy
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import L1, Matern
from tests import oracles

T = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 15))
KERNEL = oracles.matern_kernel(0.5, 6.0, 1.0, T)
DIFFERENCES = np.diff(np.eye(15), axis=0)
EXACT = {"tolerance": 1e-8, "progress_bar": False}


def series(seed):
    return np.repeat([0.0, 1.5, 0.0], 5) + np.random.default_rng(seed).normal(0, 0.3, 15)


def convex_solution(y, prior, noise, weighted_operator):
    seen, path = ~np.isnan(y), cvxpy.Variable(15)
    fit = cvxpy.quad_form(path[seen] - y[seen], np.linalg.inv(noise[seen][:, seen]))
    smooth = (fit + cvxpy.quad_form(path, np.linalg.inv(prior))) / 2
    problem = cvxpy.Problem(cvxpy.Minimize(smooth + cvxpy.norm1(weighted_operator @ path)))
    problem.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return path.value


def assert_solves(sparse, expected):
    np.testing.assert_allclose(sparse, expected, atol=1e-5)
    np.testing.assert_array_equal(sparse == 0, np.abs(expected) < 1e-7)


def fit_parent(y, strength):
    process = Matern(0.5, 1.0, 0.2, mean=Matern(0.5, 6.0, 1.0))
    l1 = L1(strength, "differences")
    return ssdgp.fit(T, y, process, noise_scale=0.3, method="map", l1=l1, **EXACT)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.floats(0.05, 30))
def test_total_variation_of_a_parent_equals_cvxpy(seed, strength):
    y = np.where(np.arange(15) == seed % 15, np.nan, series(seed))
    noise = oracles.matern_kernel(0.5, 1.0, 0.2, T) + 0.09 * np.eye(15)
    fit = fit_parent(y, strength)
    expected = convex_solution(y, KERNEL, noise, strength * DIFFERENCES)
    assert fit.convergence.converged
    assert_solves(fit.sparse["y.mean"], np.diff(expected))


def test_no_strength_is_plain_map_and_a_large_one_gives_a_constant_parent():
    noise = oracles.matern_kernel(0.5, 1.0, 0.2, T) + 0.09 * np.eye(15)
    plain, constant = (fit_parent(series(0), s).predict().parents["y.mean"][0] for s in (0, 1e4))
    np.testing.assert_allclose(
        plain, KERNEL @ np.linalg.solve(KERNEL + noise, series(0)), atol=1e-6
    )
    assert np.ptp(constant) < 1e-6 < constant[0]


@pytest.mark.slow
def test_held_out_scores_are_those_of_separate_fits():
    process, y = Matern(0.5, 1.0, 0.2, mean=Matern(0.5, 6.0, 1.0)), series(1)
    strengths, held = [0.0, 1.0, 50.0], np.arange(15) % 5 == 2
    candidates = [L1(strength, "differences") for strength in strengths]
    scores = ssdgp.score_l1(T, y, process, candidates=candidates, noise_scale=0.3, **EXACT)
    fits = [fit_parent(np.where(held, np.nan, y), strength) for strength in strengths]
    expected = [fit.predict().log_density(y)[held].mean() for fit in fits]
    np.testing.assert_allclose(scores, expected, atol=1e-5)
    for options, message in [
        ({"num_folds": 6}, "`num_folds`"),
        ({"candidates": [1.0, *candidates]}, "only"),
    ]:
        with pytest.raises(ValueError, match=message):
            ssdgp.score_l1(T, y, process, **{"candidates": [1.0], "noise_scale": 0.3} | options)


@pytest.mark.slow
def test_a_penalised_signal_equals_cvxpy_and_keeps_the_smoother_s_spread():
    y, order = np.where(np.arange(15) == 3, np.nan, series(2)), np.arange(15) * 4 % 15
    strengths, operator = np.linspace(1, 3, 13), np.diff(DIFFERENCES, axis=0)
    options = {"noise_scale": 0.3, "method": "map", "l1": {"y": L1(strengths, operator)}}
    fit = ssdgp.fit(T[order], y[order], Matern(1.5, 3.0, 1.0), **options, **EXACT)
    prior = oracles.matern_kernel(1.5, 3.0, 1.0, T)
    expected = convex_solution(y, prior, 0.09 * np.eye(15), strengths[:, None] * operator)
    assert_solves(fit.sparse["y"], operator @ expected)
    prediction = fit.predict(T)
    np.testing.assert_allclose(prediction.mean, expected, atol=1e-5)
    spread = np.sqrt(np.diag(oracles.condition(prior, 0.09, y)[1]))
    np.testing.assert_allclose(prediction.std, spread, rtol=0.25)


def test_two_penalties_on_a_batch_dgp_equal_cvxpy():
    def model(y):
        with ssdgp.penalize({"f": L1(2.0), "g": L1(1.0, jnp.diff)}):
            values = numpyro.sample("v", ssdgp.DenseDGP(Matern(0.5, 6.0, 1.0), T))[:, 0]
            for name in "fg":
                numpyro.deterministic(name, values)
        numpyro.sample("y", dist.Normal(values, 0.3), obs=y)

    estimate = ssdgp.find_map(model, series(3), **EXACT)
    operator = np.vstack([2 * np.eye(15), DIFFERENCES])
    expected = convex_solution(series(3), KERNEL, 0.09 * np.eye(15), operator)
    assert_solves(estimate.sparse["f"], expected)
    np.testing.assert_allclose(estimate.values["v"][:, 0], expected, atol=1e-5)
    history = estimate.convergence.history
    assert history["rho"].shape == history["dual_residual"].shape == (len(history["objective"]), 2)
    assert history["primal_residual"][-1].max() <= 1e-8 < history["primal_residual"][0].min()

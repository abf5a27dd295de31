import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from numpyro_ssdgp.fitting.auto.selection import banded
from numpyro_ssdgp.fitting.auto.selection.candidate import Candidate, Season
from numpyro_ssdgp.fitting.auto.selection.sample import Sample
from tests import oracles, terms


@given(st.sampled_from([0.5, 1.5, 2.5]), st.booleans(), st.floats(-5, 2), st.integers(0, 99))
def test_the_banded_solve_is_the_dense_one(nu, has_trend, log_length, seed):
    random = np.random.default_rng(seed)
    t = np.sort(random.uniform(size=25).round(2))  # with repeats
    steps, noise, columns = (
        np.diff(t, prepend=t[0]),
        random.uniform(0.01, 0.1, 25),
        random.normal(size=(25, 3)),
    )
    chains = [banded.matern_chain(nu, steps, np.exp(log_length), np.full(25, 0.7))]
    covariance = oracles.matern_kernel(nu, np.exp(log_length), 0.7, t) + np.diag(noise)
    if has_trend:
        chains.append(banded.trend_chain(steps, np.full(25, 2.0), 4.0, 3.0, 1.5))
        chains.append(banded.cycle_chain(steps, 0.2, 3.0, 0.6))
        covariance = covariance + terms.damped_trend(t, t, t[0], 2.0, 4.0, 3.0, 1.5)
        covariance = covariance + terms.sho(t, t, 0.2, 3.0, 0.6)
    solved, log_det, *_ = banded.solve(chains, noise, columns)
    np.testing.assert_allclose(solved, np.linalg.solve(covariance, columns), 1e-6, 1e-7)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(covariance)[1], 0, 1e-7)


LOGS = {"length": -2.0, "magnitude": 0.0, "noise": -1.0, "slope": 0.5}
LOGS |= {"cycle": -0.4, "quality": 0.7, "stretch": 0.1, "swell": 0.7, "detuning 0": 0.1}


@pytest.mark.parametrize("key", LOGS)
def test_a_nearby_problem_is_solved_to_first_order(key):
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(size=25).round(2))
    sample = Sample(
        t, random.normal(size=25), np.full(25, 0.01), t, 1 + t, t, 1 + 0 * t, np.zeros((25, 0))
    )
    model = Candidate(1.5, True, (Season(0.3, 2),), True, 0.2, LOGS)
    near = model._replace(logs=LOGS | {key: LOGS[key] + 1e-5})
    solution, exact = model.solve(sample), near.solve(sample)
    gram, log_det = solution.nearby(*near._changes(sample, key))
    assert np.abs(gram - exact.gram).max() < 1e-3 * np.abs(solution.gram - exact.gram).max()
    assert log_det == exact.log_det


def test_a_season_is_integrated_out_exactly():
    t, y = np.linspace(0, 1, 30), np.random.default_rng(0).normal(size=30)
    sample = Sample(t, y, np.full(30, 0.01), 0 * t, 1 + 0 * t, t, 1 + 0 * t, np.zeros((30, 0)))
    logs = {"length": -2.0, "magnitude": 0.0, "noise": -1.0, "season 0": 0.5, "falloff 0": 2.0}
    model = Candidate(0.5, seasons=(Season(0.3, 4),), logs=logs)
    columns = model._columns(sample)
    solved, log_det, *_ = model.solve(sample, columns)
    season = terms.seasonal(t, t, 0.3, np.exp(0.5), harmonics=4)
    covariance = season + terms.matern12(t, t, np.exp(-2), 1) + (np.exp(-2) + 0.01) * np.eye(30)
    expected = -2 * stats.multivariate_normal.logpdf(y, None, covariance) - 30 * np.log(2 * np.pi)
    np.testing.assert_allclose(model._misfit(columns.T @ solved, log_det), expected)
    part = season @ np.linalg.solve(covariance, y)
    np.testing.assert_allclose(model.seasonal_part(sample, sample), part, atol=1e-9)

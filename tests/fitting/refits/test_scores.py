"""Which points are scored, in which order, and by which of ArviZ's rules."""

import arviz as az
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.fitting.refits import elpd
from numpyro_ssdgp.results.export.rounding import untied
from tests import oracles

T = np.array([3.0, 0.0, 5.0, 1.0, 4.0, 2.0])
Y = np.stack([np.sin(T), 50 + T])
COVARIANCE = oracles.matern_kernel(0.5, 3.0, 1.0, T) + 0.01 * np.eye(6)


def model(t, y):
    with numpyro.plate("series", 2), numpyro.handlers.mask(mask=np.array([True, False])):
        ssdgp.observe("y", ssdgp.Matern(0.5, 3.0, 1.0), t, 0.1, obs=y)


def pointwise(result):
    return np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)


@pytest.fixture(scope="module")
def masked():
    return ssdgp.Fit.from_map(ssdgp.find_map(model, T, Y, progress_bar=False), model, T, Y)


def test_a_masked_series_is_not_scored(masked):
    expected = oracles.leave_one_out(COVARIANCE, Y[0])
    np.testing.assert_allclose(pointwise(masked.leave_one_out()), expected)
    folds = masked.cross_validate(6, progress_bar=False)
    np.testing.assert_allclose(folds.points.log_density, expected[np.argsort(T)])


def test_folds_and_forecasts_list_their_points_in_the_order_of_the_data(masked):
    folds = masked.cross_validate(6, progress_bar=False).to_arviz()
    np.testing.assert_allclose(pointwise(folds), oracles.leave_one_out(COVARIANCE, Y[0]))
    forecasts = masked.cross_validate(3, horizon=1, progress_bar=False).to_arviz()
    up_to = [oracles.log_density(COVARIANCE, np.where(end < T, np.nan, Y[0])) for end in range(6)]
    np.testing.assert_allclose(pointwise(forecasts), [up_to[k] - up_to[k - 1] for k in (3, 5, 4)])


def test_a_masked_series_is_kept_by_a_file_and_by_an_update(masked, tmp_path):
    masked.save(tmp_path / "fit.nc")
    loaded = ssdgp.Fit.load(tmp_path / "fit.nc", model, T, Y)
    series = loaded.update([6.0], [[0.5], [56.0]], progress_bar=False)._posterior.series["y"]
    np.testing.assert_array_equal(series.y, [[*Y[0], 0.5], [np.nan] * 7])
    np.testing.assert_array_equal(series.given_y[1], [*Y[1], 56.0])


def as_arviz(terms):
    groups = {"posterior": {"x": terms[None, :, 0]}, "log_likelihood": {"y": terms[None]}}
    return az.from_dict(**groups) if elpd._is_old() else az.from_dict(groups)


@pytest.mark.parametrize("draws", [30, 100, 4000])
def test_the_limit_on_pareto_k_is_that_of_arviz(draws):
    terms = np.random.default_rng(0).uniform(size=(draws, 2))
    assert elpd.elpd_data(terms[0], draws, None, 0.0).good_k == az.loo(as_arviz(terms)).good_k


@pytest.mark.filterwarnings("ignore:The point-wise LOO is the same")
@given(
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([100, 1000, 4000]),
    st.floats(-1e3, 10),
    st.floats(0, 0.5),
)
def test_a_point_that_most_draws_agree_on_has_a_good_k(dtype, draws, level, share):
    """The other draws give it a higher density, so its weights are bounded."""
    terms = np.full((draws, 2), level, dtype)
    terms[: int(share * draws), 1] += np.linspace(0.01, 0.1, int(share * draws))
    expected = np.log(draws) - special.logsumexp(-terms.astype(float), 0)
    margin = 2e-7 * max(abs(level), 1)
    found = az.loo(as_arviz(untied(terms)), pointwise=True)
    np.testing.assert_allclose(pointwise(found), expected, rtol=0, atol=margin)
    assert found.pareto_k.max() < found.good_k
    assert elpd.smoothed_weights(terms.T)[1].max() < found.good_k


def test_terms_without_ties_and_impossible_ones_are_left_alone():
    terms = np.stack([np.linspace(-2, -1, 50), np.full(50, -np.inf)], 1)
    np.testing.assert_array_equal(untied(terms), terms)


def test_too_few_draws_for_a_tail_call_for_a_refit():
    assert elpd.smoothed_weights(np.linspace(-2, -1, 24)[None])[1] == np.inf


def test_arviz_leaves_out_the_points_of_a_fit_with_nothing_to_infer():
    options = {"noise_scale": 0.1, "num_chains": 1, "num_samples": 50, "progress_bar": False}
    fit = ssdgp.fit(T, Y[0], ssdgp.Matern(0.5, 3.0, 1.0), **options)
    found = az.loo(fit.to_arviz(), pointwise=True)
    np.testing.assert_allclose(pointwise(found), oracles.leave_one_out(COVARIANCE, Y[0]))
    assert not found.warning

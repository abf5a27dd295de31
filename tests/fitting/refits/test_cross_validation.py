import warnings

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import stats

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.refits.cross_validation import CrossValidation, _rolling
from numpyro_ssdgp.inputs.units import Units
from numpyro_ssdgp.models.series_data import SeriesData
from tests import terms
from tests.bound import bind
from tests.compilations import compilations

T = np.random.default_rng(0).permutation(20) / 2
Y = np.where(T == 3, np.nan, np.sin(T) + 0.2 * np.random.default_rng(1).normal(size=20))
PROCESS = ssdgp.Matern(1.5, 2.0, 1.0)
COVARIANCE = np.asarray(terms.matern32(T, T, 2.0, 1.0)) + 0.04 * np.eye(20)
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")


def dense(time, given):
    (k,) = np.flatnonzero(time == T)
    mean, variance = terms.condition(
        COVARIANCE, np.where(given, Y, np.nan), COVARIANCE[[k]], COVARIANCE[k, k]
    )
    return stats.norm(mean[0], variance[0, 0] ** 0.5)


@pytest.fixture(scope="module")
def exact():
    return terms.exact_fit(T, Y, PROCESS, 0.2, progress_bar=False)


def test_folds_score_as_dense_algebra_does(exact):
    points = exact.cross_validate(3, probability=0.5).points
    assert points.index.tolist() == sorted(T[T != 3])
    assert points.fold.tolist() == [k % 3 for k in range(19)]
    for time, row in points.iterrows():
        normal = dense(time, ~np.isin(T, points.index[points.fold == row.fold]))
        z = (row.y - normal.mean()) / normal.std()
        crps = normal.std() * (
            z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
        )
        np.testing.assert_allclose(
            [row.log_density, row.error], [normal.logpdf(row.y), z * normal.std()]
        )
        assert row.crps == pytest.approx(crps, 0.01)
        assert row.covered == (abs(z) < 0.6745)


def test_a_horizon_that_is_a_length_spans_no_more_across_a_gap(exact):
    points = exact.cross_validate(4, horizon=2.0).points
    assert points.index[points.fold == 0].tolist() == [2.0, 2.5, 3.5]
    assert points.fold.value_counts()[[1, 2, 3]].tolist() == [4, 4, 4]


@pytest.mark.parametrize("horizon", [3, "3 months"])
def test_a_gap_counts_as_steps_ahead(horizon):
    t, y = pd.date_range("2018-01-01", periods=60, freq="MS"), np.ones(60)
    y[[44, *range(46, 58)]] = np.nan
    folds = _rolling(SeriesData.of(t, Units(), (None, None)), y, 2, horizon)
    found = [(np.flatnonzero(f.scored).tolist(), f.ahead[f.scored].tolist()) for f in folds]
    assert found == [([43, 45], [1, 3]), ([59], [1])]
    assert [np.argmax(fold.withheld) for fold in folds] == [43, 59]


def test_a_weekend_is_no_step_ahead_but_a_missing_row_is():
    t, y = pd.bdate_range("2024-01-01", periods=32).delete(30), np.ones(31)
    (fold,) = _rolling(SeriesData.of(t, Units(), (None, None)), y, 1, 4)
    assert t[fold.scored].day_name().tolist() == ["Thursday", "Friday", "Tuesday"]
    assert fold.ahead[fold.scored].tolist() == [1, 2, 4]


def test_the_times_may_be_called_horizon():
    scores = dict.fromkeys(["log_density", "crps", "error", "covered"], np.arange(4.0))
    points = pd.DataFrame({"horizon": [1, 2, 1, 2], **scores}).rename_axis("horizon")
    assert CrossValidation(points, 1).by_horizon.crps.to_dict() == {1: 1.0, 2: 2.0}


def test_forecasts_see_only_the_past_and_arviz_compares_them(exact):
    found = exact.cross_validate(2, horizon=3)
    assert found.points.horizon.tolist() == [1, 2, 3] * 2
    for time, row in found.points.iterrows():
        assert row.log_density == pytest.approx(
            dense(time, time - row.horizon / 2 >= T).logpdf(row.y)
        )
    assert found.by_horizon.index.tolist() == [1, 2, 3]
    other = terms.exact_fit(T, Y, PROCESS, 9.0, progress_bar=False).cross_validate(2, horizon=3)
    assert found.gain_over(other)[0] == pytest.approx(
        found.scores.log_density - other.scores.log_density
    )
    with warnings.catch_warnings(action="ignore"):  # of so few points
        ranking = az.compare({"wide": other.to_arviz(), "right": found.to_arviz()})
    assert ranking.index.tolist() == ["right", "wide"]
    assert "elpd" in str(found.to_arviz())
    with pytest.raises(ValueError, match="other points"):
        found.gain_over(exact.cross_validate(2))


def test_leave_one_out_of_an_exact_fit_is_dense_algebra(exact):
    loo = exact.leave_one_out()
    expected = [dense(t, t != T).logpdf(y) for t, y in zip(T, Y, strict=True) if t != 3]
    np.testing.assert_allclose(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "`folds` must be at least 2"),
        ({"folds": 50}, "`folds` is 50"),
        ({"horizon": 4}, "too few"),
        ({"k": 3}, r"no options \['k'\]"),
    ],
)
def test_bad_arguments_are_named(exact, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        exact.cross_validate(**arguments)


def test_default_priors_are_scaled_without_the_withheld_points():
    index = np.arange(72)
    y = (50 + index) * (1 + 0.3 * np.sin(index * np.pi / 6)) + np.random.default_rng(0).normal(
        size=72
    )
    parts = {"trend": True, "growth": True, "seasons": 12, "noise_df": False}
    models = [bind(index, y * np.where(index < 60, 1, x), **parts) for x in (1, 1.02)]
    assert str(models[0].model.process) != str(models[1].model.process)
    models = [model.withholding("y", index >= 60, False) for model in models]
    one, other = (defaults.rescaled(model, ("process", "noise_scale")).model for model in models)
    np.testing.assert_equal(jax.tree.leaves(one), jax.tree.leaves(other))
    assert jax.tree.structure(one) == jax.tree.structure(models[0].model)


@pytest.mark.slow
def test_the_deep_part_helps_on_jumps_and_refits_compile_nothing(float32):
    t, y, _ = signals.three_levels(0)
    fit = ssdgp.fit(t, y, method="svi", progress_bar=False)
    fit.predict()
    with compilations() as names:
        deep = fit.cross_validate(2)
    assert names == []
    stationary = fit.cross_validate(2, stationary=True)
    assert (deep.points.log_density - stationary.points.log_density).median() > 0.3


@pytest.mark.slow
def test_an_own_model_under_a_plate_is_refitted():
    def model(t, y):
        magnitude = numpyro.sample("magnitude", dist.LogNormal(0.0, 1e-3))
        with numpyro.plate("series", 2):
            ssdgp.observe("y", ssdgp.Matern(1.5, 2.0, magnitude), t, 0.2, y)

    y = np.stack([Y, -Y])
    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), T, y)
    fit = ssdgp.Fit.from_mcmc(mcmc, T, y)
    found = fit.cross_validate(1, horizon=2, num_samples=50).points
    expected = [dense(t, T < 9).logpdf(Y[t == T][0]) for t in (9, 9.5)]
    np.testing.assert_allclose(found.log_density, expected * 2, atol=0.01)
    with compilations() as names:
        fit.cross_validate(3, num_samples=50)
    assert names == []
    assert fit.leave_one_out().n_data_points == 38
    assert fit.residuals().one_step.shape == (2, 20)
    assert fit.summary().table.loc["magnitude", "r_hat"] < 1.2


def test_what_has_no_meaning_says_so():
    def model():
        numpyro.sample(
            "counts", dist.Poisson(jax.numpy.exp(ssdgp.latent("f", PROCESS, T))), obs=np.ones(20)
        )

    estimate = ssdgp.MAPEstimate({"f.innovations": np.zeros((20, 2))}, {}, (), None)
    fit = ssdgp.Fit.from_map(estimate, model)
    for call in (
        fit.residuals,
        fit.cross_validate,
        fit.leave_one_out,
        lambda: fit.update([11], [1]),
    ):
        with pytest.raises(ValueError, match="`f` is latent"):
            call()
    assert "no residuals" in str(fit.summary())


@pytest.mark.slow
def test_an_overconfident_map_warns(float32):
    random, t = np.random.default_rng(0), np.arange(210.0)
    steps = np.repeat(random.normal(size=30), 7) + 0.02 * random.normal(size=len(t))
    process = ssdgp.Matern(0.5, ssdgp.Exp(ssdgp.Matern(0.5, 1.0, 3.0, 6.0)), 1.0)
    with pytest.warns(ssdgp.ConvergenceWarning, match="overconfident"):
        fit = ssdgp.fit(t, steps, process, noise_scale=0.02, method="map", progress_bar=False)
    assert "overconfident" in str(fit.summary())
    with pytest.raises(ValueError, match="Use `cross_validate`"):
        fit.leave_one_out()

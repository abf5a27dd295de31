import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import signal

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.results.checks.patterns import find_patterns
from tests import terms

T = np.arange(200.0)
SMOOTH = ssdgp.Matern(1.5, 60.0, 1.0)
FACTOR = np.linalg.cholesky(terms.matern32(T, T, 60.0, 1.0) + 1e-10 * np.eye(200))


def simulated(kind, seed):
    level, white = np.random.default_rng(seed).normal(size=(2, 200))
    noise = {
        "true": white,
        "correlated": signal.lfilter([0.8], [1, -0.6], white),
        "spread changes": white * np.where(T < 100, 0.45, 1.35),
        "repeat about every": 0.7 * white + np.sin(2 * np.pi * T / 7),
        "too far off": white + 9 * (T == 50),
    }
    return np.asarray(FACTOR) @ level + 0.3 * noise[kind]


def test_residuals_are_those_of_dense_algebra(schedule):
    random = np.random.default_rng(0)
    t, y = random.uniform(0, 9, 15), random.normal(size=15)
    y[4] = np.nan
    process = ssdgp.Matern(1.5, 2.0, 1.0) + ssdgp.Seasonal(3.0, 0.7, harmonics=2)
    covariance = terms.matern32(t, t, 2.0, 1.0) + terms.seasonal(t, t, 3.0, 0.7, harmonics=2)
    covariance = np.asarray(covariance) + 0.09 * np.eye(15)
    found = terms.exact_fit(t, y, process, 0.3).residuals()

    def standardised(k, given):
        mean, variance = terms.condition(
            covariance, np.where(given, y, np.nan), covariance[[k]], covariance[k, k]
        )
        return (y[k] - mean[0]) / variance[0, 0] ** 0.5

    np.testing.assert_allclose(found.one_step, [standardised(k, t < t[k]) for k in range(15)], 1e-7)
    np.testing.assert_allclose(
        found.leave_one_out, [standardised(k, t != t[k]) for k in range(15)], 1e-7
    )
    assert found.to_dataframe().index.tolist() == t.tolist()
    figure = found.plot()
    assert len(figure.axes) == 3
    plt.close(figure)


@pytest.mark.parametrize(
    "kind", ["correlated", "spread changes", "repeat about every", "too far off"]
)
def test_each_fault_is_flagged_as_itself(kind):
    found = (terms.exact_fit(T, simulated(kind, k), SMOOTH, 0.3).residuals() for k in range(5))
    assert sum(any(kind in text for text in one.warnings) for one in found) >= 4


@pytest.mark.parametrize("size", [25, 100, 1000])
def test_the_residuals_of_a_true_model_are_rarely_flagged(size):
    residuals = np.random.default_rng(0).normal(size=(300, size))
    assert np.mean([bool(find_patterns(np.arange(size), one, "", "")) for one in residuals]) < 0.03


@pytest.mark.parametrize(
    ("truths", "faults", "misses"),
    [
        pytest.param(2, 1, 0, marks=pytest.mark.slow),
        pytest.param(20, 5, 1, marks=pytest.mark.study),
    ],
)
def test_the_summary_of_a_learnt_model_flags_faults_and_spares_the_truth(truths, faults, misses):
    process = ssdgp.Matern(1.5, dist.LogNormal(4.0, 0.3), dist.LogNormal(0.0, 0.5))

    def flags(kind, seed):
        fit = ssdgp.fit(T, simulated(kind, seed), process, method="svi", progress_bar=False)
        return " ".join(fit.summary().warnings)

    assert sum(bool(flags("true", seed)) for seed in range(truths)) <= misses
    for kind in ("correlated", "spread changes", "repeat about every"):
        assert sum(kind not in flags(kind, seed) for seed in range(faults)) <= misses


def test_a_summary_has_the_tree_the_units_and_the_warnings():
    dates = pd.date_range("2024", periods=200)
    parent = ssdgp.Exp(ssdgp.Matern(0.5, 50.0, 0.1, 4.0))
    process = ssdgp.Matern(1.5, parent, 1.0) + ssdgp.Matern(
        0.5, dist.LogNormal(5, 0.1), 0.1, name="slow"
    )
    fit = ssdgp.fit(
        dates, simulated("repeat about every", 0), process, method="svi", progress_bar=False
    )
    summary = fit.summary(0.5)
    row, draws = summary.table.loc["y.slow.length_scale"], fit.draws["y.slow.length_scale"]
    np.testing.assert_allclose(
        row[["lower", "median", "upper"]].tolist(), np.quantile(draws, [0.25, 0.5, 0.75])
    )
    assert row.unit == "days"
    text = str(summary)
    for part in ("├─ slow: Matern(nu 0.5", "│  └─ length_scale from", "no ESS"):
        assert part in text
    assert float(text.split("repeat about every ")[1].split()[0]) == pytest.approx(7, 0.01)
    assert len(text.splitlines()) < 24
    assert "<table" in summary._repr_html_()

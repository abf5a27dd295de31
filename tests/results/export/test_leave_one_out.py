"""ArviZ's checks on the export, against dense algebra and quadrature over the one unknown."""

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Matern
from tests import oracles
from tests.bound import given_fit

T, NOISE, SHAPE = np.array([0.0, 2.0, 1.0, 3.0, 4.5, 5.0, 6.0, 8.0]), 0.2, (2, 2000)
KERNEL = oracles.matern_kernel(0.5, 2.0, 1.0, T)
FULL = np.random.default_rng(0).multivariate_normal(0 * T, KERNEL + NOISE**2 * np.eye(8), 3)
GAPS = np.where(np.eye(3, 8, 1, dtype=bool), np.nan, FULL)
CASES = {
    "complete": {"y": FULL[0]},
    "missing": {"y": GAPS[0]},
    "plate": {"y": FULL[:2]},
    "plate and second site, missing": {"y": GAPS[:2], "z": GAPS[2]},
}
SCALES = np.exp(np.linspace(-2, 2, 201))
IS_OLD = az.__version__.startswith("0.")
needs_arviz_1 = pytest.mark.skipif(IS_OLD, reason="ArviZ 0.23 has only `loo_pit`")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def model(data):
    process = Matern(0.5, 2.0, numpyro.sample("scale", dist.LogNormal(0, 0.5)))
    for name, y in data.items():
        if y.ndim == 1:
            ssdgp.observe(name, process, T, NOISE, y)
        else:
            with numpyro.plate("series", len(y)):
                ssdgp.observe(name, process, T, NOISE, y)


def log_weights(data):
    rows = np.concatenate([np.atleast_2d(y) for y in data.values()])
    covariances = (scale**2 * KERNEL + NOISE**2 * np.eye(8) for scale in SCALES)
    evidence = [sum(oracles.log_density(c, row) for row in rows) for c in covariances]
    return evidence + stats.norm.logpdf(np.log(SCALES), 0, 0.5)


def mixtures(data, name):
    """The observed points, and the weights, means and spreads (scales, points) without each."""
    rows, parts = np.atleast_2d(data[name]), []
    for row, k in np.argwhere(~np.isnan(rows)):
        others = np.where(np.arange(8) == k, np.nan, rows[row])
        given = [oracles.condition(scale**2 * KERNEL, NOISE**2, others) for scale in SCALES]
        parts.append([(mean[k], np.sqrt(cov[k, k] + NOISE**2)) for mean, cov in given])
    y, (mean, std) = rows[~np.isnan(rows)], np.transpose(parts)
    weights = special.softmax(log_weights(data)[:, None] - stats.norm.logpdf(y, mean, std), 0)
    return y, weights, mean, std


def exact_fit(data):
    weights = special.softmax(log_weights(data))
    levels = np.random.default_rng(0).uniform(size=SHAPE)
    scales = np.interp(levels, np.cumsum(weights) - weights / 2, SCALES)
    return given_fit(lambda: model(data), {"scale": scales}, SHAPE, "exact")


@pytest.fixture(
    scope="module",
    params=[n if n == "missing" else pytest.param(n, marks=pytest.mark.slow) for n in CASES],
)
def case(request):
    data = CASES[request.param]
    return exact_fit(data).to_arviz(), {name: mixtures(data, name) for name in data}


def test_pit_and_elpd(case):
    export, expected = case
    for name, (y, weights, mean, std) in expected.items():
        pit = az.loo_pit(export, y=name) if IS_OLD else az.loo_pit(export)[name]
        exact = (weights * stats.norm.cdf(y, mean, std)).sum(0)
        np.testing.assert_allclose(np.ravel(pit), exact, atol=0.035)  # four standard errors
        loo = az.loo(export, var_name=name)
        exact = np.log((weights * stats.norm.pdf(y, mean, std)).sum(0)).sum()
        np.testing.assert_allclose(loo.elpd_loo if IS_OLD else loo.elpd, exact, atol=0.1)


@needs_arviz_1
def test_expectations_metrics_and_scores(case):
    export, expected = case
    for name, (y, weights, mean, std) in expected.items():
        centre = (weights * mean).sum(0)
        found = az.loo_expectations(export, var_name=name)[0]
        np.testing.assert_allclose(np.ravel(found), centre, atol=0.08)
        rmse = az.loo_metrics(export, var_name=name, round_to="none").mean
        np.testing.assert_allclose(rmse, np.sqrt(np.mean((y - centre) ** 2)), rtol=0.03)

        x = np.linspace(-8, 8, 1601)[:, None]
        cdf = (weights * special.ndtr((x[:, None] - mean) / std)).sum(1)
        crps = 0.01 * ((cdf - (x >= y)) ** 2).sum(0).mean()
        score = az.loo_score(export, var_name=name, round_to="none").mean
        np.testing.assert_allclose(-score, crps, rtol=0.03)

        shares = np.random.default_rng(0).dirichlet(np.ones(len(y)), 4000)
        residual, total = (shares @ v**2 - (shares @ v) ** 2 for v in (y - centre, y))
        r2 = az.loo_r2(export, var_name=name, summary=False)
        np.testing.assert_allclose(np.median(r2), np.median(1 - residual / total), atol=0.05)


@pytest.mark.slow
def test_plots_draw(case):
    export, expected = case
    for name in expected:
        if IS_OLD:
            axes = [
                az.plot_loo_pit(export, y=name),
                az.plot_ppc(export, var_names=name, num_pp_samples=5),
            ]
            figures = [np.ravel(axis)[0].figure for axis in axes]
        else:
            plots = az.plot_loo_pit, az.plot_ppc_dist, az.plot_ppc_pit, az.plot_ppc_tstat
            drawn = [plot(export, var_names=[name]) for plot in (*plots, az.plot_ppc_interval)]
            drawn.append(az.plot_loo_interval(export))  # It fails on a choice among several sites.
            figures = [collection.viz["figure"].item() for collection in drawn]
        for figure in figures:
            assert figure.axes[0].has_data()
            plt.close(figure)


@pytest.mark.slow
def test_joint_replicates_are_the_signal_plus_noise():
    export = exact_fit(CASES["plate"]).to_arviz(joint=True)
    noise = export.posterior_predictive["y"] - export.posterior["y.signal"]
    assert noise.shape == (*SHAPE, 2, 8)
    np.testing.assert_allclose(noise.std(), NOISE, rtol=0.02)


@pytest.mark.slow
def test_a_penalised_signal_is_conditioned_on_like_a_parent():
    def penalised():
        with ssdgp.penalize({"y": ssdgp.L1(1.0, "differences")}):
            ssdgp.observe("y", Matern(0.5, 2.0, 1.0), T, NOISE, FULL[0])

    sites = numpyro.infer.Predictive(penalised, num_samples=3)(jax.random.key(0))
    draws = {name: np.asarray(x)[None] for name, x in sites.items() if "innovations" in name}
    export = given_fit(penalised, draws, (1, 3)).to_arviz()
    expected = stats.norm.logpdf(FULL[0], export.posterior["y.signal"], NOISE)
    np.testing.assert_allclose(export.log_likelihood["y"], expected)

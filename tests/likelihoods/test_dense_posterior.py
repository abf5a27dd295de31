"""A user's own likelihood for counts, against importance sampling from the dense prior."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.models.own_model import OwnModel
from numpyro_ssdgp.results.posterior import Posterior

T, Y = np.array([0.0, 1.0, 1.5, 2.5, 3.0, 4.0]), np.array([3, 0, np.nan, 4, 7, 2])
SHUFFLE = np.array([3, 0, 5, 1, 4, 2])
NEW, Y_NEW = np.array([0.5, 2.5, 6.0]), np.array([1.0, 5.0, 9.0])
SEEN, COUNTS, DRAWS, SIZE = ~np.isnan(Y), np.arange(200.0), 4000, 0.5
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")


def counts(f, exposure):
    return dist.Poisson(exposure * np.e**f)


def exposure(t):
    return 2 + t / 2


def model(t, y=None):
    likelihood = ssdgp.Likelihood(counts, exposure=ssdgp.Known(exposure))
    ssdgp.observe("y", ssdgp.Matern(0.5, 2.0, SIZE), t, obs=y, likelihood=likelihood)


def factor(t):
    return np.linalg.cholesky(
        SIZE**2 * np.exp(-np.abs(t[:, None] - t) / 2) + 1e-12 * np.eye(len(t))
    )


class Dense:
    """Prior draws at `T` and `NEW`, which the data weigh."""

    def __init__(self):
        self.normals = np.random.default_rng(0).normal(size=(200_000, 9))
        self.signal = self.normals @ factor(np.append(T, NEW)).T
        self.rates = exposure(np.append(T, NEW)) * np.exp(self.signal)
        self.terms = np.where(SEEN, stats.poisson.logpmf(Y, self.rates[:, :6]), 0.0)

    def weights(self, without=()):
        return special.softmax(np.delete(self.terms, list(without), 1).sum(1))

    def probabilities(self, point, without=()):
        """Of each of `COUNTS`, from a fine histogram of the rate."""
        weights, edges = np.histogram(self.rates[:, point], 4000, weights=self.weights(without))
        return stats.poisson.pmf(COUNTS[:, None], (edges[1:] + edges[:-1]) / 2) @ weights


@pytest.fixture(scope="module")
def dense():
    return Dense()


@pytest.fixture(scope="module")
def fit(dense):
    picks = np.random.default_rng(1).choice(len(dense.normals), DRAWS, p=dense.weights())
    draws = {"y.innovations": dense.normals[None, picks, :6, None]}
    bound = OwnModel.of(model, (T[SHUFFLE], Y[SHUFFLE]), {})
    return ssdgp.Fit(Posterior(bound, draws, (1, DRAWS)), "nuts", {})


def test_the_density_leaves_out_missing_points_and_a_parameter_may_follow_a_process():
    own, parent = np.random.default_rng(0).normal(size=(2, 6))
    sites = {"y.innovations": own[:, None], "y.exposure.innovations": parent[:, None]}
    varying = ssdgp.Exp(ssdgp.Matern(0.5, 2.0, SIZE))

    def driven():
        process, own = ssdgp.Matern(0.5, 2.0, SIZE), ssdgp.Likelihood(counts, exposure=varying)
        ssdgp.observe("y", process, T[SHUFFLE], obs=Y[SHUFFLE], likelihood=own)

    terms = stats.poisson.logpmf(Y, np.exp(factor(T) @ (own + parent)))
    expected = terms[SEEN].sum() + stats.norm.logpdf([own, parent]).sum()
    np.testing.assert_allclose(log_density(driven, (), {}, sites)[0], expected)


@pytest.mark.slow
def test_predictions_describe_the_rate_and_new_counts(fit, dense):
    found, weights, rates = fit.predict(NEW, num_samples=DRAWS), dense.weights(), dense.rates[:, 6:]
    mean = weights @ rates
    variance = weights @ (rates - mean) ** 2
    np.testing.assert_allclose([found.mean, found.samples.mean(0)], [mean, mean], 0.03)
    np.testing.assert_allclose(found.std**2, variance, 0.1)
    np.testing.assert_allclose(weights @ (rates < found.interval(0.8)[1]), 0.9, 0, 0.02)
    np.testing.assert_allclose(
        found.to_dataframe(with_noise=True)["std"] ** 2, variance + mean, 0.1
    )
    masses = np.array([dense.probabilities(point) for point in (6, 7, 8)])
    expected = np.log(masses[range(3), Y_NEW.astype(int)])
    np.testing.assert_allclose(found.log_density(Y_NEW), expected, 0, 0.03)
    for level in (0.1, 0.5, 0.9):
        counts = found.quantile(level, with_noise=True)
        assert (np.sum(masses * (counts[:, None] > COUNTS), 1) < level + 0.01).all()
        assert (np.sum(masses * (counts[:, None] >= COUNTS), 1) > level - 0.01).all()
    signal = fit.predict(NEW, component=0, num_samples=DRAWS).mean
    np.testing.assert_allclose(signal, weights @ dense.signal[:, 6:], 0, 0.03)
    for replicates in fit.predictive(NEW, num_samples=DRAWS)["y"], found.replicates:
        np.testing.assert_allclose(np.mean(replicates <= 3, 0), masses[:, :4].sum(1), 0, 0.03)
    total = weights @ (rates.sum(1) - mean.sum()) ** 2 + mean.sum()
    assert found.replicates.sum(1).var() == pytest.approx(total, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi", "map"])
def test_each_method_finds_the_posterior(method, dense):
    likelihood, run = ssdgp.likelihoods.Poisson(exposure(T)[SHUFFLE]), {"progress_bar": False}
    process = ssdgp.Matern(0.5, 2.0, SIZE)
    fit = ssdgp.fit(T[SHUFFLE], Y[SHUFFLE], process, likelihood=likelihood, method=method, **run)
    found = fit.predict(NEW, covariates={"exposure": exposure(NEW)}, num_samples=DRAWS)
    weights, rates = dense.weights(), dense.rates[:, 6:]
    np.testing.assert_allclose(found.mean, weights @ rates, 0.04)
    np.testing.assert_allclose(found.std**2, weights @ rates**2 - (weights @ rates) ** 2, 0.25)


def test_residuals_and_leave_one_out_terms(fit, dense):
    residuals, share = fit.residuals(), np.random.default_rng(0).uniform(size=6)
    terms = fit.to_arviz().log_likelihood["y"][0]
    for k, point in enumerate(SHUFFLE):
        if SEEN[point]:
            masses, count = dense.probabilities(point, [point]), int(Y[point])
            level = masses[:count].sum() + share[k] * masses[count]
            assert stats.norm.cdf(residuals.leave_one_out[k]) == pytest.approx(level, abs=0.04)
            left_out = np.log(DRAWS) - special.logsumexp(-terms.sel(time=T[point]))
            assert left_out == pytest.approx(np.log(masses[count]), abs=0.02)
    for point in np.flatnonzero(SEEN):
        masses, count = dense.probabilities(point, range(point, 6)), int(Y[point])
        k = np.argsort(SHUFFLE)[point]
        level = masses[:count].sum() + share[k] * masses[count]
        assert stats.norm.cdf(residuals.one_step[k]) == pytest.approx(level, abs=0.04)
    scores = [np.log(dense.probabilities(k, [k])[int(Y[k])]) for k in np.flatnonzero(SEEN)]
    loo = fit.leave_one_out(method="svi", progress_bar=False)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(sum(scores), 0.02)
    assert "likelihood: counts(exposure known)" in fit.summary().model


@pytest.mark.slow
def test_cross_validation_scores_refits(fit, dense):
    points = fit.cross_validate(folds=2, method="svi", progress_bar=False).points
    for time, row in points.iterrows():
        fold = np.searchsorted(T, points.index[points.fold == row.fold])
        masses = dense.probabilities(np.searchsorted(T, time), fold)
        assert row["mean"] == pytest.approx(masses @ COUNTS, 0.1)
        assert row.log_density == pytest.approx(np.log(masses[int(row.y)]), abs=0.15)
        assert row.crps == pytest.approx(np.sum((masses.cumsum() - (row.y <= COUNTS)) ** 2), 0.15)

"""Priors that are learnt from many series."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.distributions.floored import LogitNormal
from numpyro_ssdgp.fitting.auto.pooling import learn_population, pooled
from tests.bound import bind


def model_of(size, magnitude=1.0):
    return bind([0.0, 1.0], [size, -size], ssdgp.Matern(0.5, 1.0, magnitude), dist.LogNormal(0, 2))


def test_the_population_is_that_of_the_conjugate_hierarchical_model():
    """Each series measures its log noise scale with a known error, so its posterior is normal."""
    random, sizes = np.random.default_rng(0), np.linspace(-2, 2, 60)
    measured = random.normal(0.5 + 0.7 * sizes, np.hypot(0.4, 0.3))
    variance = 1 / (1 / 0.3**2 + 1 / 2**2)
    logs = stats.norm.ppf(
        (np.arange(400) + 0.5) / 400, variance * measured[:, None] / 0.09, variance**0.5
    )
    draws = ({"y.noise_scale": np.exp(row)} for row in logs)
    population = learn_population(
        list(zip((model_of(x).model for x in np.exp(sizes)), draws, strict=True))
    )
    line = stats.linregress(sizes, measured)
    spread = np.sqrt(np.var(measured - line.slope * sizes) - 0.3**2)
    prior = pooled(model_of(np.e), population).model.noise_scale
    assert prior.loc == pytest.approx(line.intercept + line.slope, abs=0.03)
    assert prior.scale == pytest.approx(spread, 0.1)


@pytest.mark.parametrize(
    "prior", [dist.HalfNormal(1.0), dist.LogNormal(), dist.TruncatedNormal(1, 1, low=0.0, high=3.0)]
)
def test_a_pooled_prior_keeps_its_support_and_has_the_populations_moments(prior):
    new = pooled(model_of(1.0, prior), {"y.magnitude": [-0.4, 0.0, 0.5, 0.0, 0.0]}).model.process
    points = np.linspace(-8, 6, 2001)
    transform = dist.biject_to(prior.support)
    log_slopes = transform.log_abs_det_jacobian(points, transform(points))
    density = np.exp(new.magnitude.log_prob(transform(points)) + log_slopes)
    moments = [integrate.trapezoid(density * (points + 0.4) ** k, points) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 0.25], atol=1e-4)


def test_draws_of_a_logit_normal_have_a_normal_logit():
    draws = np.asarray(LogitNormal(0.3, 0.7, -2.0, 4.0).sample(jax.random.key(0), (2000,)))
    assert stats.kstest(np.log((draws + 2) / (4 - draws)), stats.norm(0.3, 0.7).cdf).pvalue > 0.01


@pytest.mark.slow
def test_short_series_of_counts_borrow_from_long_ones(float32, tmp_path):
    random, sizes = np.random.default_rng(0), [60] * 8 + [4] * 4
    rows = pd.concat(pd.DataFrame({"k": k, "t": np.arange(n)}) for k, n in enumerate(sizes))
    counts = random.negative_binomial(3, 3 / 23, len(rows))
    options = {"likelihood": "negative_binomial", "trend": False, "progress_bar": False}
    fits = [ssdgp.fit(rows.t, counts, series=rows.k, pool=x, **options) for x in (False, True)]
    alone, shared = (np.log(fit.draws["y.concentration"][0, :, 8:] / 3) for fit in fits)
    assert np.sqrt(np.mean(shared**2)) < np.sqrt(np.mean(alone**2)) / 2
    fits[1].save(tmp_path / "fit.nc")
    loaded = ssdgp.Fit.load(tmp_path / "fit.nc")
    assert str(loaded.process[9]) == str(fits[1].process[9]) != str(fits[0].process[9])
    # A refit scales the defaults to its own data, and then pools them again.
    scores = [fit[9].cross_validate(2).scores.log_density for fit in (fits[1], loaded, fits[0])]
    assert scores[0] == pytest.approx(scores[1])
    assert scores[0] > scores[2]

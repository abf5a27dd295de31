"""What `fit` and `observe` refuse of a likelihood and its data, before they fit anything."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Likelihood, likelihoods
from numpyro_ssdgp.models.replay import inspect_trace

T, PROCESS = np.array([3.0, 0.0, 1.0, 2.0]), ssdgp.Matern(0.5, 2.0, 1.0)
ZEROS = {"y.innovations": np.zeros((4, 1))}


def observed(likelihood, y, t=T, process=PROCESS, **options):
    return lambda: ssdgp.observe("y", process, t, obs=y, likelihood=likelihood, **options)


@pytest.mark.parametrize(
    ("likelihood", "third", "remedy"),
    [
        ("poisson", -1, "cannot be negative"),
        ("negative_binomial", 1.5, "whole number"),
        ("bernoulli", 2, "Binomial"),
        (likelihoods.Binomial([3, 3, 2, 3]), 3, "more than its number of trials"),
        (likelihoods.Poisson([1, 1, 0, 1]), 1, "`exposure` is zero"),
        ("gamma", 0, "HurdleGamma"),
        ("lognormal", -2, "positive values"),
        (likelihoods.HurdleGamma(), -0.1, "cannot be negative"),
        (likelihoods.Censored(0.5), 0.4, "below its `lower` limit"),
        (likelihoods.Censored(upper=[5, 5, 2, 5]), 3, "above its `upper` limit"),
        (Likelihood(lambda f: dist.Geometric(logits=f)), 0.5, "support of GeometricLogits"),
        (Likelihood(lambda f, n: dist.Binomial(n, logits=f), n=[3, 3, 2, 3]), 3, "support"),
    ],
)
def test_an_impossible_value_is_named_by_its_row(likelihood, third, remedy):
    y = [1, np.nan, third, 1]
    with pytest.raises(ValueError, match=f"`y` is {third} in row 2.*{remedy}"):
        ssdgp.fit(T, y, likelihood=likelihood)
    with pytest.raises(ValueError, match=rf"`obs` is {third} in row 2 of series \[0\]"):
        observed(likelihood, [y, y])()


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: "normal", {}, "must be one of"),
        (lambda: likelihoods.Poisson, {}, r"Call it: `Poisson\(\)`"),
        (lambda: dist.Poisson(1.0), {}, r"Use `Likelihood\(function\)`"),
        (lambda: "poisson", {"noise_scale": 0.1}, "`noise_scale` applies to noise"),
        (lambda: "poisson", {"growth": True}, "`growth` applies to noise"),
        (lambda: likelihoods.Poisson([1, -1, 1, 1]), {}, "`exposure` is -1 in row 1"),
        (lambda: likelihoods.Poisson([1, np.nan, 1, 1]), {}, "NaN in row 1"),
        (lambda: likelihoods.Poisson([1, 1, 1]), {}, "`exposure` have 3 rows"),
        (lambda: likelihoods.Poisson(None), {}, "`exposure` is None"),
        (lambda: likelihoods.Binomial([1, 1.5, 1, 1]), {}, "`trials` is 1.5 in row 1"),
        (lambda: likelihoods.Binomial(dist.Poisson(3)), {}, "`trials` must be known"),
        (lambda: likelihoods.NegativeBinomial(PROCESS), {}, "Wrap it in a link"),
        (lambda: likelihoods.Censored(), {}, "needs a `lower` limit"),
        (lambda: Likelihood(jnp.exp), {}, "must return a NumPyro distribution"),
        (lambda: Likelihood(lambda f: dist.Poisson(T * jnp.exp(f))), {}, "by keyword"),
        (
            lambda: Likelihood(lambda f, magnitude: dist.Normal(f), magnitude=1),
            {},
            "share its site",
        ),
    ],
)
def test_a_wrong_likelihood_is_refused(build, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssdgp.fit(T, [1, 0, 1, 1], None if options else PROCESS, likelihood=build(), **options)


def test_a_function_may_not_close_over_a_sampled_value():
    def model():
        scale = numpyro.sample("scale", dist.HalfNormal())
        observed(Likelihood(lambda f: dist.Normal(f, scale)), np.ones(4))()

    with pytest.raises(ValueError, match="any sampled value, by keyword"):
        inspect_trace(model, len)


def test_exposures_are_matched_by_date_and_may_be_zero_or_missing():
    dates, y = pd.date_range("2020-01-01", periods=4), np.array([2, 0, np.nan, 5])
    exposure = pd.Series([1.5, 0.0, np.nan, 3.0], dates)[::-1]
    found = log_density(observed(likelihoods.Poisson(exposure), y, dates), (), {}, ZEROS)[0]
    expected = stats.poisson.logpmf([2, 5], [1.5, 3.0]).sum() + 4 * stats.norm.logpdf(0)
    assert found == pytest.approx(expected)


def test_one_parent_may_drive_the_signal_and_the_dispersion():
    parent = ssdgp.Exp(ssdgp.Matern(0.5, 2.0, 1.0))
    model = observed(likelihoods.Gamma(parent), np.ones(4), process=ssdgp.Matern(0.5, 1.0, parent))
    sites = inspect_trace(model, set)
    assert "y.concentration" in sites
    assert {x for x in sites if "innovations" in x} == {"y.innovations", "y.magnitude.innovations"}

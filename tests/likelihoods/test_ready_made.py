"""Each ready-made likelihood against SciPy, and the numbers that all likelihoods share."""

import jax
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import likelihoods
from numpyro_ssdgp.likelihoods.pointwise import Pointwise

F = np.array([-1.0, 0.3, 1.2])
WET = 1 - 2 ** -((np.exp(F) / 1.5) ** 0.6)


class Piled:
    """A continuous distribution of SciPy's that has weight `share`, with masses at some values."""

    def __init__(self, base, share, low, high, masses):
        self.base, self.share, self.low, self.high, self.masses = base, share, low, high, masses

    def logpdf(self, y):
        inside = self.share * self.base.pdf(y)
        return np.log(np.select([y == self.low, y == self.high], self.masses, inside))

    def cdf(self, y):
        between = self.share * (self.base.cdf(y) - self.base.cdf(self.low)) + self.masses[0]
        return np.select([y < self.low, y >= self.high], [0.0, 1.0], between)

    def moment(self, order):
        def integrand(y):
            return y**order * self.share * self.base.pdf(y)

        ends = self.low**order * self.masses[0] + min(self.high, 1e3) ** order * self.masses[1]
        return integrate.quad_vec(integrand, self.low, self.high, epsrel=1e-10)[0] + ends


NORMAL = stats.norm(F, 0.8)
# Each likelihood, SciPy's distribution at the signal F, and an observation at each of its values.
CASES = {
    "poisson": (likelihoods.Poisson(2.5), stats.poisson(2.5 * np.exp(F)), [0, 3, 40]),
    "negative binomial": (
        likelihoods.NegativeBinomial(1.7, 2.0),
        stats.nbinom(1.7, 1.7 / (1.7 + 2 * np.exp(F))),
        [0, 3, 40],
    ),
    "binomial": (likelihoods.Binomial(7), stats.binom(7, special.expit(F)), [0, 3, 7]),
    "bernoulli": (likelihoods.Bernoulli(), stats.bernoulli(special.expit(F)), [0, 1, 0]),
    "gamma": (likelihoods.Gamma(2.2), stats.gamma(2.2, 0, np.exp(F) / 2.2), [0.1, 3, 9]),
    "lognormal": (likelihoods.LogNormal(0.4), stats.lognorm(0.4, 0, np.exp(F)), [0.1, 3, 9]),
    "hurdle": (
        likelihoods.HurdleGamma(1.3, 1.5, 0.6),
        Piled(stats.gamma(1.3, 0, np.exp(F) / WET / 1.3), WET, 0, np.inf, [1 - WET, 0 * WET]),
        [0, 0.2, 9],
    ),
    "censored": (
        likelihoods.Censored(-0.5, 1.5, 0.8),
        Piled(NORMAL, 1.0, -0.5, 1.5, [NORMAL.cdf(-0.5), NORMAL.sf(1.5)]),
        [-0.5, 0.2, 1.5],
    ),
}


def at_signal(likelihood, count=1):
    return Pointwise(np.tile(F, (count, 1)), None, likelihood).in_float64()


@pytest.mark.parametrize("name", CASES)
def test_densities_tails_moments_and_quantiles(name):
    (likelihood, peer, y), levels = CASES[name], np.array([0.03, 0.5, 0.97])
    draws, y = at_signal(likelihood), np.array(y, float)
    is_discrete = hasattr(peer, "logpmf") and hasattr(peer.dist, "pmf")
    np.testing.assert_allclose(
        draws.log_density(y)[0], (peer.logpmf if is_discrete else peer.logpdf)(y)
    )
    for share, level in ((1.0, peer.cdf(y)), (0.0, peer.cdf(y - 1e-9))):
        tails = np.exp(draws.log_tails(y, share))[:, 0]
        np.testing.assert_allclose(tails, [level, 1 - level], atol=1e-8)
    np.testing.assert_allclose(draws.expected()[0].ravel(), peer.moment(1))
    np.testing.assert_allclose(draws.noise_variance()[0], peer.moment(2) - peer.moment(1) ** 2)
    found = draws.quantiles(levels)
    assert (peer.cdf(found) >= levels[:, None] - 1e-12).all()
    assert (peer.cdf(found - 1e-3) < levels[:, None]).all()
    if isinstance(peer, Piled):
        assert found[0, 0] == peer.low


@pytest.mark.parametrize("name", CASES)
def test_replicates_have_the_distribution(name):
    likelihood, peer, y = CASES[name]
    drawn = at_signal(likelihood, 20_000).replicate(jax.random.key(0))
    for edge in np.array(y, float), peer.moment(1):
        np.testing.assert_allclose(np.mean(drawn <= edge, 0), peer.cdf(edge), atol=0.015)


@given(
    count=st.integers(0, 10**7),
    off=st.floats(-4, 4),
    size=st.floats(-2, 8).map(lambda x: float(np.float32(10**x))),
)
def test_large_counts_keep_their_precision_in_float32(count, off, size):
    signal = np.float32(np.log(count + 1) + off / np.sqrt(min(count, size) + 1))
    with mpmath.workdps(40):
        rate, r = mpmath.exp(float(signal)), mpmath.mpf(size)
        shared = count * mpmath.log(rate) - mpmath.loggamma(count + 1)
        ways = mpmath.loggamma(count + r) - mpmath.loggamma(r)
        overdispersed = shared + ways + r * mpmath.log(r) - (count + r) * mpmath.log(r + rate)
    cases = (
        (likelihoods.Poisson(), shared - rate),
        (likelihoods.NegativeBinomial(size), overdispersed),
    )
    with jax.enable_x64(False):
        for likelihood, expected in cases:
            found = Pointwise(signal, None, likelihood).log_density(np.float32(count))
            assert found == pytest.approx(float(expected), 1e-3, 0.03)


def test_replicates_of_a_large_count_have_its_variance(float32):
    draws = Pointwise(np.full(100_000, np.log(1e6)), None, likelihoods.Poisson())
    assert draws.replicate(jax.random.key(0)).astype(float).var() == pytest.approx(1e6, 0.015)


@pytest.mark.parametrize(
    ("likelihood", "log_density", "points"),
    [
        (
            likelihoods.Poisson(),
            lambda y, f: stats.poisson.logpmf(y, np.exp(f)),
            [(0, 1, 3), (1e6, 13.7, 0.1), (300, 1, 0.5), (4, 1, 1e-3)],
        ),
        (
            ssdgp.Likelihood(lambda f: dist.StudentT(4, f, 0.05)),
            lambda y, f: stats.t.logpdf(y, 4, f, 0.05),
            [(0.5, 0, 1), (-1, 0, 0.01), (0, 0, 0.05), (3, 0, 2)],
        ),
    ],
)
def test_the_signal_is_integrated_out_of_narrow_and_distant_densities(
    likelihood, log_density, points
):
    z, (y, mean, std) = np.linspace(-12, 12, 200_001)[:, None], np.transpose(points)
    terms = log_density(y, mean + std * z) + stats.norm.logpdf(z)
    expected = special.logsumexp(terms, 0) + np.log(z[1] - z[0])
    found = Pointwise(mean, std, likelihood).log_density(y)
    np.testing.assert_allclose(found, expected, 0, 2e-3)


def test_a_distribution_without_a_cdf_gets_one_from_samples():
    own = ssdgp.Likelihood(lambda f: dist.BinomialLogits(f, 7))
    peer, y = CASES["binomial"][1:]
    np.testing.assert_allclose(
        at_signal(own, 5000).cdf(np.array(y)).mean(0), peer.cdf(y), atol=0.02
    )
    np.testing.assert_array_equal(at_signal(own, 2000).quantiles([0.3])[0], peer.ppf(0.3))

"""The sampler of changes against dense algebra and enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from numpyro_ssdgp.results.changes import events, sampler
from numpyro_ssdgp.results.changes.sampler import LEVEL, SLOPE, VOLATILITY, Change, Series
from numpyro_ssdgp.results.changes.whitening import Whitener


def noise_covariance(t, scale, length_scale, ratio):
    """In multiples of the median variance of a one-step prediction."""
    stationary = ratio / (1 - np.exp(-2 * np.median(np.diff(t)) / length_scale))
    factor = np.linalg.cholesky(stationary * np.exp(-np.abs(t[:, None] - t) / length_scale)) * scale
    covariance = factor @ factor.T + np.diag(scale**2)
    return covariance / np.median((np.diag(np.linalg.cholesky(covariance)) / scale) ** 2)


@given(st.integers(0, 99), st.floats(0.02, 3.0), st.floats(1e-3, 30.0))
def test_the_whitener_equals_a_dense_factor(seed, length_scale, ratio):
    random = np.random.default_rng(seed)
    t, pair = np.sort(random.uniform(size=12)), random.normal(size=(12, 2))
    scale, weights = random.uniform(0.5, 2, (2, 12))
    whitener = Whitener.of(t, scale, length_scale, ratio)
    factor = np.linalg.cholesky(noise_covariance(t, scale, length_scale, ratio))
    matrix = np.diag(factor)[:, None] * np.linalg.inv(factor)
    np.testing.assert_allclose(whitener.variance, np.diag(factor) ** 2, rtol=1e-8)
    np.testing.assert_allclose(whitener.innovations(pair), matrix @ pair, atol=1e-8)
    np.testing.assert_allclose(whitener.transposed(pair), matrix.T @ pair, atol=1e-8)
    cut = np.array([matrix[:, k:] @ pair[k:] for k in range(12)])
    expected = np.einsum("kia,i,kib->abk", cut, weights, cut)[[0, 0, 1], [0, 1, 1]]
    np.testing.assert_allclose(
        whitener.products_from_each_point(pair, weights), expected, atol=1e-7
    )


def test_steps_and_bends_have_their_enumerated_probabilities():
    """Ten points leave room for at most two steps and one bend."""
    random = np.random.default_rng(0)
    t, scale = np.sort(random.uniform(size=10)), random.uniform(0.7, 1.4, 10)
    y = 1.5 * (np.arange(10) >= 4) + 0.4 * random.normal(size=10)
    chain = sampler._Chain(Series(t, y[None], scale, 0.0), random, True)
    chain.variance = np.full(10, 0.2)
    length, ratio = chain.lengths[chain.noise[0]], sampler._RATIOS[chain.noise[1]]
    line = 9 + 16 * np.outer(t - 0.5, t - 0.5) + 0.2 * noise_covariance(t, scale, length, ratio)
    columns = {(LEVEL, k): 1.5 * (t >= t[k]) for k in range(3, 8)}
    columns |= {(SLOPE, k): 10 * np.maximum(t - t[k], 0) for k in range(4, 7)}
    logs = {}
    for chosen in itertools.chain(*(itertools.combinations(columns, m) for m in range(4))):
        pairs = itertools.combinations(chosen, 2)
        if any(a[0] == b[0] and b[1] - a[1] < 3 + a[0] for a, b in pairs):
            continue
        prior = special.factorial(len(chosen)) * np.prod([0.3, 0.95, 0.95][: len(chosen)])
        bends = sum(kind for kind, _ in chosen)
        prior *= special.beta(0.6 + len(chosen) - bends, 0.3 + bends) / 10 ** len(chosen)
        covariance = line + sum(np.outer(columns[x], columns[x]) for x in chosen)
        logs[chosen] = np.log(prior) + stats.multivariate_normal(cov=covariance).logpdf(y)
    seen = dict.fromkeys(logs, 0)
    for _ in range(12_000):
        chain.move_a_change()
        seen[tuple(sorted(chain.changes))] += 1 / 12_000
    np.testing.assert_allclose(list(seen.values()), special.softmax(list(logs.values())), atol=0.02)


def test_changes_of_volatility_have_their_integrated_probabilities():
    squares = (np.random.default_rng(1).normal(size=20) * np.repeat([0.5, 1.5], 10)) ** 2
    series = Series(np.linspace(0, 1, 20), np.zeros((1, 20)), np.ones(20), 1.0)
    chain, seen = sampler._Chain(series, np.random.default_rng(0), False), np.zeros(20)

    def evidence(part):
        def likelihood(variance):
            return stats.norm.pdf(part**0.5, 0, variance**0.5).prod()

        return stats.invgamma(2, scale=2).expect(likelihood, epsabs=0)

    odds = np.zeros(20)
    odds[8:13] = [0.2 / 20 * evidence(squares[:k]) * evidence(squares[k:]) for k in range(8, 13)]
    odds[0] = evidence(squares)
    for _ in range(12_000):
        chain._move_a_break(np.append(0, np.cumsum(squares)))
        seen[sum(chain.breaks)] += 1 / 12_000
    np.testing.assert_allclose(seen, odds / odds.sum(), atol=0.02)


def test_a_scale_that_follows_the_data_does_not_hide_a_step():
    """Pseudo-observations of large counts have such a scale."""
    y = 0.35 * np.random.default_rng(0).normal(size=150) - 2.0 * (np.arange(150) >= 120)
    series = Series(np.linspace(0, 1, 150), y[None], np.exp(-0.04 * y), 1e-3)
    (event,) = events.find_events(series, 100, 0.05, 0.2, 0.5, 0)
    assert (event.position, event.size) == (120, pytest.approx(-2, abs=0.2))


def test_a_row_has_the_share_of_the_draws_that_have_its_change():
    """All draws have a step near 20, and 70% another at 26. Few have one at 80."""
    draws = [
        [Change(LEVEL, 19 + k % 3, 2.0, 0.0, 1.0)]
        + [Change(LEVEL if k % 10 else SLOPE, 26, -1.0, 0.0, 1.0)] * (k < 70)
        + [Change(VOLATILITY, 80, 1.0, 0.0, 1.0)] * (k < 20)
        for k in range(100)
    ]
    found = sorted(events._gathered(draws, 100, 0.05, 0.5), key=lambda event: event.position)
    assert [event[:4] for event in found] == [(LEVEL, 20, 19, 21), (LEVEL, 26, 26, 26)]
    np.testing.assert_allclose([event[4:6] for event in found], [(1.0, 2.0), (0.7, -1.0)])

"""The sampler of changes against dense algebra and enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from numpyro_ssdgp.results.changes import events, sampler
from numpyro_ssdgp.results.changes.jumps import Explanation, Jumps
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


def ten_points():
    """They leave room for at most two steps and one bend."""
    random = np.random.default_rng(0)
    t, scale = np.sort(random.uniform(size=10)), random.uniform(0.7, 1.4, 10)
    y = 1.5 * (np.arange(10) >= 4) + 0.4 * random.normal(size=10)
    return sampler._Chain(Series(t, y[None], scale, 0.0), random, sampler._Start(noise=(3, 5)))


def sets_of_changes(t):
    """Each set that is allowed, with its prior odds and the covariance that it adds."""
    columns = {(LEVEL, k): 1.5 * (t >= t[k]) for k in range(3, 8)}
    columns |= {(SLOPE, k): 10 * np.maximum(t - t[k], 0) for k in range(4, 7)}
    for chosen in itertools.chain(*(itertools.combinations(columns, m) for m in range(4))):
        pairs = itertools.combinations(chosen, 2)
        if any(a[0] == b[0] and b[1] - a[1] < 3 + a[0] for a, b in pairs):
            continue
        prior = special.factorial(len(chosen)) * np.prod([0.3, 0.95, 0.95][: len(chosen)])
        bends = sum(kind for kind, _ in chosen)
        prior *= special.beta(0.6 + len(chosen) - bends, 0.3 + bends) / 10 ** len(chosen)
        yield chosen, prior, sum(np.outer(columns[x], columns[x]) for x in chosen)


def test_steps_and_bends_have_their_enumerated_probabilities():
    chain = ten_points()
    chain.variance, (t, (y,), scale, _) = np.full(10, 0.2), chain.series
    length, ratio = chain.lengths[chain.noise[0]], sampler._RATIOS[chain.noise[1]]
    line = 9 + 16 * np.outer(t - 0.5, t - 0.5) + 0.2 * noise_covariance(t, scale, length, ratio)
    logs = {
        chosen: np.log(prior) + stats.multivariate_normal(cov=line + added).logpdf(y)
        for chosen, prior, added in sets_of_changes(t)
    }
    seen = dict.fromkeys(logs, 0)
    for _ in range(12_000):
        chain.move_a_change()
        seen[tuple(sorted(chain.changes))] += 1 / 12_000
    np.testing.assert_allclose(list(seen.values()), special.softmax(list(logs.values())), atol=0.02)


def test_jumps_alone_reach_the_enumerated_probabilities():
    """The proposals are uneven, and the variance is integrated over a grid."""
    chain = ten_points()
    chain.noise, (t, (y,), scale, _) = None, chain.series
    backgrounds = {"flat": (0.6, 9.0), "line": (0.3, 9 + 16 * np.outer(t - 0.5, t - 0.5))}
    logs, visited, expected = np.linspace(-5, 2, 22), [], {}
    for (chosen, prior, added), form in itertools.product(sets_of_changes(t), backgrounds):
        share, background = backgrounds[form]
        covariances = background + added + np.exp(logs)[:, None, None] * np.diag(scale**2)
        densities = [stats.multivariate_normal(cov=x).pdf(y) for x in covariances]
        expected[chosen, form] = prior * share * sum(densities)
        centres = [-3, -2.3, -1.6, -1.5, -0.7, 0.0] * (1 + 5 * (len(chosen) < 2))
        visited += [Explanation(chosen, None, (form, 0), centre) for centre in centres]
    jumps, seen = Jumps(visited, 10), dict.fromkeys(expected, 0)
    for _ in range(20_000):
        chain.jump(jumps)
        seen[tuple(chain.changes), chain.background[0]] += 1 / 20_000
    shares = np.array(list(expected.values())) / sum(expected.values())
    np.testing.assert_allclose(list(seen.values()), shares, atol=0.03)


def test_chains_do_not_stay_with_the_explanation_that_they_found_first():
    """A staircase and a smooth wave nearly fit these two bends."""
    t = np.arange(200)
    y = 0.25 * np.clip(t - 70, 0, 50) + np.random.default_rng(0).normal(size=200)
    series = Series(t / 199, (y[None] - y.mean()) / y.std(), np.ones(200), 1e-3)
    for seed in range(4):
        found = events.find_events(series, 200, 0.05, 0.2, 0.2, seed)
        np.testing.assert_allclose([event.position for event in found], [70, 120], atol=3)
        assert min(event.probability for event in found) > 0.85


def test_changes_of_volatility_have_their_integrated_probabilities():
    squares = (np.random.default_rng(1).normal(size=20) * np.repeat([0.5, 1.5], 10)) ** 2
    series = Series(np.linspace(0, 1, 20), np.zeros((1, 20)), np.ones(20), 1.0)
    chain, seen = sampler._Chain(series, np.random.default_rng(0), sampler._Start()), np.zeros(20)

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

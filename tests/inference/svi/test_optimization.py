"""The natural-gradient fit of the guide, against dense algebra and quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.layout import Group, Layout
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.autoguide import bind
from numpyro_ssdgp.inference.svi.draws import draw_sites
from numpyro_ssdgp.inference.svi.optimization import run_svi
from tests import oracles

T = np.array([0.0, 0.3, 0.3, 1.0, 1.2, 2.5])
SERIES, NOISE = 45, 0.05


def fitted(model, *arguments):
    start = stationary_start(untilted(Potential.of(bind(model, *arguments))))
    return run_svi(start, 20_000, 0)


def test_a_gaussian_hierarchy_is_found_exactly_in_tens_of_iterations():
    def model(y):
        level, slope = numpyro.sample("line", dist.Normal(0, 2).expand([2]).to_event(1))
        with numpyro.plate("series", SERIES):
            offset = numpyro.sample("offset", dist.Normal(level, 0.7))
            f = ssdgp.latent("f", ssdgp.Matern(1.5, 1.0, 0.5), T)
            numpyro.sample(
                "y", dist.Normal(f + offset[:, None] + slope * T, NOISE).to_event(1), obs=y
            )

    own = oracles.matern_kernel(1.5, 1.0, 0.5, T) + 0.7**2 + NOISE**2 * np.eye(len(T))
    design = np.tile(np.vander(T, 2, True), (SERIES, 1))
    covariance = np.kron(np.eye(SERIES), own) + 4 * design @ design.T
    y = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(design))
    run = fitted(model, y.reshape(SERIES, -1))
    assert run.converged
    assert len(run.potential.layout.groups) == 2
    assert len(run.losses) < 50 * 16
    evidence = stats.multivariate_normal(cov=covariance).logpdf(y)
    np.testing.assert_allclose(-run.losses[-16:], evidence, atol=0.5)
    gain = 4 * np.linalg.solve(covariance, design).T
    spread = np.sqrt(np.diag(4 * (np.eye(2) - gain @ design)))
    line = draw_sites(run, 2000, 0)[0]["line"][0]
    np.testing.assert_allclose((line.mean(0) - gain @ y) / spread, 0, atol=0.1)
    np.testing.assert_allclose(line.std(0), spread, rtol=0.06)


def test_a_path_reaches_data_that_lie_thousands_of_its_standard_deviations_away():
    t = np.arange(30.0)
    counts = np.round(np.exp(9 + 2 * np.sin(t / 3) + 4 * (t > 20)))

    def model():
        f = ssdgp.latent("f", ssdgp.Matern(0.5, 5.0, 2.0, mean=9.0), t)
        numpyro.sample("y", dist.Poisson(jnp.exp(f)), obs=counts)

    run = fitted(model)
    assert run.converged
    assert len(run.losses) < 70 * 16
    innovations = draw_sites(run, 1000, 0)[0]["f.innovations"][0, ..., 0]
    f = 9 + innovations @ np.linalg.cholesky(oracles.matern_kernel(0.5, 5.0, 2.0, t)).T
    # With such counts the prior is negligible, and each rate has a gamma posterior.
    scores = (f - special.digamma(counts)) * np.sqrt(counts)
    np.testing.assert_allclose(scores.mean(0), 0, atol=0.15)
    np.testing.assert_allclose(scores.std(0), 1, atol=0.1)


@pytest.mark.parametrize(("wall", "is_trusted"), [(2.7, True), (1.0, False)])
def test_no_draw_is_kept_where_the_model_is_impossible(wall, is_trusted):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x > wall, -jnp.inf, 0.0))

    draws, report = draw_sites(fitted(model), 1000, 0)
    assert draws["x"].max() <= wall
    assert abs(draws["x"].mean() - stats.truncnorm(-np.inf, wall).mean()) < 0.1
    assert report.converged == is_trusted
    assert ("no finite density" in report.message) != is_trusted


def test_a_hierarchical_scale_is_not_lost_in_the_neck_of_its_funnel():
    y = np.random.default_rng(0).normal(0, np.hypot(1.0, 1.0), 30)

    def model():
        spread = numpyro.sample("spread", dist.HalfNormal(2))
        members = numpyro.sample("members", dist.Normal(0, spread).expand([30]).to_event(1))
        numpyro.sample("y", dist.Normal(members, 1).to_event(1), obs=y)

    grid = np.linspace(0, 4, 400)
    logs = stats.norm.logpdf(y[:, None], 0, np.hypot(grid, 1)).sum(0) - grid**2 / 8
    low, high = np.interp([0.05, 0.95], special.softmax(logs).cumsum(), grid)
    assert low < np.median(draw_sites(fitted(model), 500, 0)[0]["spread"]) < high


def test_rare_extreme_draws_do_not_unsettle_the_other_priors():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([14]).to_event(1))
        numpyro.factor("steep", -jnp.exp(6 * (x[-1] - 1.5)))

    def loss(guide):
        """The negative ELBO of a normal guide for the last value, but for a constant."""
        mean, spread = guide
        steep = np.exp(6 * (mean - 1.5) + 18 * spread**2)
        return (mean**2 + spread**2) / 2 - np.log(abs(spread)) + steep

    mean, spread = optimize.minimize(loss, [0, 0.5], method="Nelder-Mead").x
    start = stationary_start(untilted(Potential.of(bind(model))))
    for seed in range(10):
        run = run_svi(start, 20_000, seed)
        x = draw_sites(run, 2000, 0)[0]["x"][0]
        assert run.converged
        assert len(run.losses) < 40 * 28
        # Few draws reach the steep side, so the last value is known only roughly.
        np.testing.assert_allclose([x[:, -1].mean(), x[:, -1].std()], [mean, spread], atol=0.25)
        np.testing.assert_allclose(x[:, :-1].mean(0), 0, atol=0.12)
        np.testing.assert_allclose(x[:, :-1].std(0), 1, atol=0.1)


@given(st.lists(st.sampled_from([(), (2,), (3, 1), (3, 2)]), min_size=1, unique=True), st.data())
def test_the_matrix_among_sources_does_what_the_weights_do(batches, data):
    batches.sort(key=lambda batch: (np.prod(batch), len(batch)))
    sizes = [data.draw(st.sampled_from([1, 3, 42])) for _ in batches]
    layout = Layout(
        tuple(Group(b, ((str(b), (*b, n)),)) for b, n in zip(batches, sizes, strict=True))
    )
    random = np.random.default_rng(0)
    priors = random.normal(size=layout.origin().priors.shape)
    weights = [
        random.normal(size=(*g.shape, layout.num_sources(g.batch_shape))) for g in layout.groups
    ]
    mapped = [
        np.einsum("...mk,...k->...m", w, layout.sources(priors, g.batch_shape)).ravel()
        for g, w in zip(layout.groups, weights, strict=True)
    ]
    for batch in [*batches, (3, 2)]:
        found = layout.among_sources(weights, batch) @ layout.sources(priors, batch)[..., None]
        expected = layout.sources(np.concatenate(mapped), batch)
        np.testing.assert_allclose(found[..., 0] - expected, 0, atol=1e-12)

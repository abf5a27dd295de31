import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, autoguide

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Fit, Matern
from tests import oracles

T, Y, KEY = np.array([0.0, 1.0, 2.5]), np.array([0.5, 1.5, 1.0]), jax.random.key(0)
PRECISION = np.linalg.inv(oracles.matern_kernel(0.5, 1.0, 1.0, T) + 0.09 * np.eye(3))
LEVEL_STD = (1 + PRECISION.sum()) ** -0.5
LEVEL_MEAN = LEVEL_STD**2 * PRECISION.sum(0) @ Y


def model(noise_scale=0.3):
    ssdgp.observe("y", Matern(0.5, 1.0, 1.0, dist.Normal()), T, noise_scale, Y)


def svi_of(guide, model=model, **options):
    return SVI(model, guide, numpyro.optim.Adam(0.05), Trace_ELBO(**options))


def test_a_laplace_guide_has_its_spread_for_the_arguments_given():
    svi = svi_of(autoguide.AutoLaplaceApproximation(model))
    svi.init(KEY, 5.0)
    fit = Fit.from_svi(svi, {"auto_loc": np.array([LEVEL_MEAN])}, num_samples=10_000)
    level = fit.draws["y.mean"]
    np.testing.assert_allclose([level.mean(), level.std()], [LEVEL_MEAN, LEVEL_STD], atol=0.02)
    with pytest.raises(ValueError, match="only its mode"):
        Fit.from_svi(svi_of(lambda: svi.guide()), {"auto_loc": np.zeros(1)})


def test_a_fresh_guide_reads_only_its_own_parameters_and_keeps_no_tracer():
    svi = svi_of(autoguide.AutoDiagonalNormal(model))
    own = {"auto_loc": np.array([3.0]), "auto_scale": np.array([1e-6])}
    np.testing.assert_allclose(Fit.from_svi(svi, own).draws["y.mean"], 3, atol=1e-4)
    assert np.isfinite(svi.get_params(svi.init(KEY))["auto_loc"]).all()
    for others, message in [
        ({}, "lacks the parameters.*auto_loc"),
        (own | {"auto_cov_factor": np.ones((1, 1))}, "auto_cov_factor.*neither"),
        (own | {"auto_scale": np.ones(2)}, r"`auto_scale` of shape \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            Fit.from_svi(svi, others)


@pytest.mark.slow
def test_mutable_state_and_complex_parameters_reach_the_fit_and_its_file(tmp_path):
    def stateful():
        state = numpyro.primitives.mutable("state", {"inner": {"level": 0.0}, "key": KEY})
        turn = numpyro.param("turn", jnp.array(1j))
        level = state["inner"]["level"] + turn.imag + jax.random.normal(state["key"])
        state["inner"]["level"] = level + 1
        ssdgp.observe("y", Matern(0.5, 1.0, 1.0, level), T, 0.3, Y)

    svi, parameters = svi_of(lambda: None, stateful), {"turn": jnp.array(1 + 2j)}
    with pytest.raises(ValueError, match="mutable state"):
        Fit.from_svi(svi, parameters)
    state = {"state": {"inner": {"level": jnp.array(5.0)}, "key": jax.random.key(1)}}
    result = numpyro.infer.svi.SVIRunResult(
        parameters, numpyro.infer.svi.SVIState(None, state, KEY), None
    )
    fit = Fit.from_svi(svi, result, num_samples=2)
    fit.save(tmp_path / "fit.nc")
    for one in fit, Fit.load(tmp_path / "fit.nc", stateful):
        expected = 7 + jax.random.normal(jax.random.key(1))
        np.testing.assert_allclose(one.predict([100.0]).mean, expected)


def test_a_guide_with_several_samples_a_call_gives_one_each():
    def guide():
        numpyro.sample("y.mean", dist.Normal(2.0, 1e-6).expand([4]))

    fit = Fit.from_svi(svi_of(guide, multi_sample_guide=True), {}, num_samples=3)
    np.testing.assert_allclose(fit.draws["y.mean"], np.full((1, 3), 2), atol=1e-4)


def pair(subsample_size=None):
    with numpyro.plate("series", 2, subsample_size=subsample_size):
        ssdgp.observe(
            "y",
            Matern(0.5, 1.0, dist.LogNormal(), dist.Normal()),
            T,
            0.3,
            numpyro.subsample(jnp.array([Y, -Y]), 1),
        )


def listed(model):
    guide = autoguide.AutoGuideList(model)
    for kind, site in (
        (autoguide.AutoNormal, "y.magnitude"),
        (autoguide.AutoLaplaceApproximation, "y.mean"),
    ):
        part = handlers.block(handlers.seed(model, 0), expose=[site, "y", "series"])
        guide.append(kind(part, prefix=site))
    return guide


# One of each way to draw. A flow stands for the guides that transform one Gaussian vector.
GUIDES = {
    "AutoNormal": autoguide.AutoNormal,
    "AutoDelta": autoguide.AutoDelta,
    "AutoIAFNormal": functools.partial(autoguide.AutoIAFNormal, num_flows=1),
    "AutoGuideList": listed,
    "AutoSemiDAIS": lambda model: autoguide.AutoSemiDAIS(model, model, K=1),
    "AutoSurrogateLikelihoodDAIS": lambda m: autoguide.AutoSurrogateLikelihoodDAIS(m, m, K=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GUIDES)
def test_each_family_of_guides_gives_the_draws_of_its_sample_posterior(name):
    svi = svi_of(GUIDES[name](pair), pair)
    result = svi.run(KEY, 100, progress_bar=False)
    expected = svi.guide.sample_posterior(KEY, result.params, sample_shape=(4000,))
    for site, draws in Fit.from_svi(svi, result, num_samples=4000).draws.items():
        found, theirs = (
            np.quantile(x, [0.2, 0.5, 0.8], axis=0) for x in (draws[0], expected[site])
        )
        assert (np.abs(found - theirs) <= 0.12 * (theirs[2] - theirs[0]) + 1e-9).all()


@pytest.mark.slow
def test_the_remedy_for_a_subsampled_semi_dais_guide_works():
    part = functools.partial(pair, 1)
    svi = svi_of(GUIDES["AutoSemiDAIS"](part), part)
    parameters = svi.get_params(svi.init(KEY))
    with pytest.raises(ValueError, match="without `subsample_size`"):
        Fit.from_svi(svi, parameters)
    fit = Fit.from_svi(svi_of(GUIDES["AutoSemiDAIS"](pair), pair), parameters, num_samples=3)
    assert fit.draws["y.mean"].shape == (1, 3, 2)


@pytest.mark.slow
def test_a_laplace_guide_away_from_a_peak_is_refused():
    def valley():
        model()
        numpyro.factor("bend", numpyro.sample("x", dist.Normal()) ** 2)

    with pytest.raises(ValueError, match="not at a peak"):
        Fit.from_svi(
            svi_of(autoguide.AutoLaplaceApproximation(valley), valley), {"auto_loc": np.zeros(2)}
        )

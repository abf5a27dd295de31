"""A field that is sampled, under `latent` or a likelihood, against dense algebra."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.distributions.tilt import Tilt
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN
from tests import oracles, stations
from tests.stations import NEW_PLACES, NEW_T, assert_draws_match, in_space

NORMAL = ssdgp.Likelihood(lambda f: dist.Normal(f, 0.4))


def process_of(places):
    field = ssdgp.Field(places, ssdgp.Matern(1.5, 0.9, 1.3), 1.1, nugget=0.2, name="field")
    level = ssdgp.Matern(0.5, 2.0, 0.5, 0.3, name="level")
    return level + field + ssdgp.Field(places, 0.7, 1.6, name="offset")


def covariance_of(t, places):
    field = oracles.matern_kernel(1.5, 0.9, 1.3, t) * in_space(1.5, 1.1, places, nugget=0.2)
    return oracles.matern_kernel(0.5, 2.0, 0.5, t) + field + 0.49 * in_space(1.5, 1.6, places)


@pytest.mark.slow
def test_the_tilt_is_the_exact_posterior_of_its_pseudo_observations():
    t, places, _ = stations.rows("gaps")
    t, places = np.sort(t, kind="stable"), places[np.argsort(t, kind="stable")]
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        ssdgp.observe("y", process_of(places), t, likelihood=NORMAL)
    site, random = trace["y.level.innovations"], np.random.default_rng(0)
    chain, normals = site["infer"][PRIOR_CHAIN](), site["value"]
    target, scale = random.normal(size=len(t)), random.uniform(0.2, 2, len(t))
    tilt = Tilt(chain, target, scale)

    @jax.jit
    def measure(normals):
        def values(x):
            return chain.mean + chain.unit * chain.values(tilt(x))

        innovations, log_det = tilt.call_with_intermediates(normals)
        maps = jax.jacfwd(values)(normals).reshape(len(t), -1), jax.jacfwd(tilt)(normals)
        return values(0 * normals), *maps, log_det, tilt.inv(innovations)

    mean, root, whole, log_det, back = measure(normals)
    expected = oracles.condition(covariance_of(t, places), scale**2, target, 0.3)
    np.testing.assert_allclose(mean, expected[0], atol=1e-9)
    np.testing.assert_allclose(root @ root.T, expected[1], atol=1e-9)
    assert log_det == pytest.approx(np.linalg.slogdet(whole.reshape(normals.size, -1))[1])
    np.testing.assert_allclose(back, normals, atol=1e-9)


def expected_at_new_points(t, places, y):
    every = np.append(t, NEW_T), np.vstack([places, NEW_PLACES])
    longer, new = np.append(y, np.full(len(NEW_T), np.nan)), slice(len(t), None)
    mean, covariance = oracles.condition(covariance_of(*every), 0.16, longer, 0.3)
    return mean[new], covariance[new, new]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "layout"), [("svi", "gaps"), ("map", "apart")])
def test_a_normal_likelihood_gives_the_posterior_of_gaussian_noise(method, layout):
    t, places, y = stations.rows(layout)
    options = {"num_samples": 2000} if method == "svi" else {}
    fit = ssdgp.fit(t, y, process_of(places), likelihood=NORMAL, method=method, **options)
    found = fit.predict(NEW_T, locations=NEW_PLACES, component="signal", num_samples=2000)
    assert_draws_match(found.samples, *expected_at_new_points(t, places, y))


@pytest.mark.slow
def test_a_latent_field_in_a_model_of_ones_own():
    t, places, y = stations.rows("gaps")

    def model(t, places, y=None):
        f = ssdgp.latent("f", process_of(places), t)
        seen = True if y is None else ~np.isnan(y)
        observed = None if y is None else np.nan_to_num(y)
        numpyro.sample("y", dist.Normal(f, 0.4).mask(seen), obs=observed)

    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=200, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), t, places, y)
    draws = ssdgp.Fit.from_mcmc(mcmc, t, places, y).predictive(NEW_T, NEW_PLACES, num_samples=600)
    assert_draws_match(draws["f"], *expected_at_new_points(t, places, y))

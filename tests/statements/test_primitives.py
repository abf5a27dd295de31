import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Matern
from tests import oracles

T = np.array([0.0, 0.9, 0.3, 0.5, 1.4, 2.0, 2.1])
Y = np.array([0.2, np.nan, -0.4, 0.1, 1.0, 0.7, 0.9])
ORDER = np.argsort(T)


def deep_signal():
    log_length = Matern(0.5, dist.LogNormal(0, 0.3), 0.5, mean=-0.5)
    return Matern(1.5, Exp(log_length), dist.HalfNormal(1))


def values_of(model, seed=0):
    """The value of every site in one run, compiled as a whole."""

    def run():
        trace = handlers.trace(handlers.seed(model, seed)).get_trace()
        return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}

    return jax.device_get(jax.jit(run)())


def test_observe_names_its_sites_by_path_and_has_the_right_density():
    def model():
        ssdgp.observe("y", deep_signal(), T, Exp(Matern(0.5, 1.0, 0.3, mean=-1.0)), obs=Y)

    values = values_of(model)
    latent = {
        name: value for name, value in values.items() if name.count(".") == 2 or "mag" in name
    }
    assert set(values) - set(latent) == {"y", "y.length_scale", "y.noise_scale"}
    assert set(latent) == {
        "y.magnitude",
        "y.length_scale.length_scale",
        "y.length_scale.innovations",
        "y.noise_scale.innovations",
    }
    parent = oracles.matern_kernel(0.5, values["y.length_scale.length_scale"], 0.5, T[ORDER])
    path = -0.5 + np.linalg.cholesky(parent) @ values["y.length_scale.innovations"][:, 0]
    np.testing.assert_allclose(values["y.length_scale"][ORDER], np.exp(path))
    kernel = oracles.varying_matern_kernel(
        1.5, np.exp(path), np.full(7, values["y.magnitude"]), T[ORDER]
    )
    expected = (
        oracles.log_density(kernel + np.diag(values["y.noise_scale"][ORDER] ** 2), Y[ORDER])
        + stats.halfnorm.logpdf(values["y.magnitude"])
        + stats.lognorm.logpdf(values["y.length_scale.length_scale"], 0.3)
        + sum(stats.norm.logpdf(v).sum() for name, v in latent.items() if "innovations" in name)
    )
    np.testing.assert_allclose(jax.jit(lambda: log_density(model, (), {}, latent)[0])(), expected)


def test_knots_carry_the_parent_and_are_interpolated():
    values = values_of(lambda: ssdgp.observe("y", deep_signal(), T, 0.1, obs=Y, knots=3))
    knots = T[ORDER][[0, 3, 6]]
    parent = oracles.matern_kernel(0.5, values["y.length_scale.length_scale"], 0.5, knots)
    path = -0.5 + np.linalg.cholesky(parent) @ values["y.length_scale.innovations"][:, 0]
    np.testing.assert_allclose(values["y.length_scale"], np.exp(np.interp(T, knots, path)))


@pytest.mark.parametrize("statement", ["observe", "latent"])
def test_under_plate_and_scope(statement):
    def model():
        with handlers.scope(prefix="left"), numpyro.plate("series", len(T)):
            if statement == "observe":
                ssdgp.observe("y", deep_signal(), T, dist.HalfNormal(1))
            else:
                ssdgp.latent("y", deep_signal(), T)

    values = values_of(model)
    assert values["left/y"].shape == values["left/y.length_scale"].shape == (7, 7)
    assert values["left/y.magnitude"].shape == (7,)
    assert len(np.unique(values["left/y.length_scale"])) == 49


def test_series_under_a_plate_are_each_as_if_alone():
    y = np.stack([Y, np.where(T < 1, Y, np.nan)])

    def model(y):
        with numpyro.plate("series", len(y)):
            ssdgp.observe("y", deep_signal(), T, dist.HalfNormal(1), obs=y)

    values = values_of(lambda: model(y))
    latent = {name: value for name, value in values.items() if name not in ("y", "y.length_scale")}
    density = jax.jit(lambda y, latent: log_density(model, (y,), {}, latent)[0])
    alone = [density(y[k : k + 1], {n: v[k : k + 1] for n, v in latent.items()}) for k in range(2)]
    np.testing.assert_allclose(density(y, latent), sum(alone))


def test_prior_draws_have_the_kernel_s_covariance_also_at_repeated_times():
    t, count = np.array([0.0, 1.0, 2.0, 1.0]), 20_000

    def model():
        process = Matern(2.5, 1.5, 1.0, mean=2.0) + ssdgp.Oscillator(0.3, 2.0, 0.5)
        ssdgp.latent("f", process, t)
        ssdgp.observe("y", process, t, 0.5)

    draws = Predictive(model, num_samples=count)(jax.random.key(0))
    kernel = oracles.matern_kernel(2.5, 1.5, 1.0, t) + oracles.oscillator_kernel(0.3, 2.0, 0.5, t)
    np.testing.assert_allclose(draws["f"][:, 1], draws["f"][:, 3])
    np.testing.assert_allclose(draws["f"].mean(0), 2.0, atol=0.04)
    np.testing.assert_allclose(np.cov(draws["f"].T), kernel, atol=0.06)
    np.testing.assert_allclose(np.cov(draws["y"].T), kernel + 0.25 * np.eye(4), atol=0.06)


@pytest.mark.slow
def test_latent_under_nuts_agrees_with_importance_sampling():
    t, y = np.array([0.0, 0.5, 1.5]), np.array([0, 3, 5])

    def likelihood(f):
        return dist.Poisson(jnp.exp(f))

    def model():
        numpyro.sample("y", likelihood(ssdgp.latent("f", Matern(1.5, 1.0, 1.0), t)), obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    kernel = oracles.matern_kernel(1.5, 1.0, 1.0, t)
    prior = np.random.default_rng(0).multivariate_normal(np.zeros(3), kernel, 200_000)
    expected = jax.nn.softmax(likelihood(prior).log_prob(y).sum(1)) @ prior
    np.testing.assert_allclose(mcmc.get_samples()["f"].mean(0), expected, atol=0.08)


def test_missing_error_bars_are_allowed_where_y_is_missing():
    def density(noise_scale):
        return log_density(
            lambda: ssdgp.observe("y", Matern(0.5, 1.0, 1.0), T, noise_scale, Y), (), {}, {}
        )[0]

    np.testing.assert_allclose(density(np.where(np.isnan(Y), np.nan, 0.2)), density(0.2))
    with pytest.raises(ValueError, match="`noise_scale` contains NaN"):
        density(np.where(T == 0, np.nan, 0.2))


def test_predictive_at_another_number_of_times_redraws_the_paths():
    def model(t):
        ssdgp.observe("y", deep_signal(), t, 0.1)

    draws = {"y.magnitude": np.full(2, 1e-9), "y.length_scale.innovations": np.zeros((2, 7, 1))}
    with pytest.warns(UserWarning, match=r"drawn from its prior.*Fit.predict"):
        simulated = Predictive(model, draws)(jax.random.key(0), np.arange(300.0))
    assert simulated["y"].shape == simulated["y.length_scale"].shape == (2, 300)
    np.testing.assert_allclose(simulated["y"].std(), 0.1, rtol=0.15)
    np.testing.assert_allclose(np.log(simulated["y.length_scale"]).std(), 0.5, rtol=0.2)


def test_a_mask_drops_whole_series_and_never_single_points():
    def density(mask, y):
        model = handlers.mask(lambda: ssdgp.observe("y", Matern(0.5, 1.0, 1.0), T, 0.2, y), mask)
        return log_density(model, (), {}, {})[0]

    both = np.stack([Y, 2 * Y])
    np.testing.assert_allclose(density(np.array([True, False]), both), density(True, Y))
    with pytest.raises(ValueError, match=r"`mask`.*NaN"):
        density(T > 1, Y)


def test_bad_arguments_are_named():
    parent = Matern(0.5, 1.0, 1.0)
    for call, message in [
        (lambda: ssdgp.observe("y", parent, T, 0.1, obs=Y[1:]), "`obs` has shape"),
        (lambda: ssdgp.observe("y", parent, T, Matern(0.5, 1.0, 1.0)), "`noise_scale`.*Exp"),
        (lambda: ssdgp.observe("y", parent, T, Exp(parent)), "second process"),
        (lambda: ssdgp.observe("y", parent, T, None), "`noise_scale`"),
        (lambda: ssdgp.latent("f", Exp(parent), T), "`process` must be a process"),
        (lambda: ssdgp.latent(parent, "f", T), "`name`"),
        (lambda: ssdgp.latent("f", parent, T, knots=1), "`knots`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()

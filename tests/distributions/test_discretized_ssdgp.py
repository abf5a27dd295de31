"""`SSDGP`, `latent` and `FilteredSDE` on a tree's joint SDE."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_median
from numpyro.infer.reparam import TransformReparam
from scipy import optimize, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import LCD, SSDGP, TME, Exp, Matern

T = np.array([0.1, 0.0, 0.25, 0.3])
KEY = jax.random.key(0)


def deep(magnitude=0.8):
    return Matern(1.5, Exp(Matern(0.5, 1.0, 0.3, mean=0.5)), magnitude, mean=2.0)


def written_out(magnitude):
    def drift(x, t):
        rate = 3**0.5 * jnp.exp(-x[2])
        return jnp.array([x[1], -(rate**2) * (x[0] - 2) - 2 * rate * x[1], 0.5 - x[2]])

    def dispersion(x, t):
        return jnp.array([0, 2 * magnitude * (3**0.5 * jnp.exp(-x[2])) ** 1.5, 0.3 * 2**0.5])

    return ssdgp.SDE(drift, dispersion)


@pytest.mark.slow
def test_a_batch_has_the_density_of_the_equation_written_out():
    sizes = np.array([0.8, 1.5])

    @jax.jit
    def run(distribution):
        states = distribution.sample(KEY)
        ordered = states[:, np.argsort(T)]
        moments = jax.vmap(
            lambda size, x: TME(3).moments(written_out(size), x, 0.0, np.diff(np.sort(T)))
        )(sizes, ordered[:, :-1])
        return distribution.log_prob(states), sizes, ordered, *moments

    results = jax.device_get(run(SSDGP(deep(sizes), T, TME(3))))
    for actual, size, x, means, covariances in zip(*results, strict=True):
        first = stats.norm([2, 0, 0.5], [size, size * 3**0.5 * np.exp(-x[0, 2]), 0.3]).logpdf(x[0])
        steps = map(stats.multivariate_normal.logpdf, x[1:], means, covariances)
        assert_allclose(actual, first.sum() + sum(steps), 1e-9)


def test_latent_keeps_its_sites_and_draws_the_states_of_ssdgp_in_float32(float32):
    def sites(discretization):
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            ssdgp.latent("f", deep(dist.LogNormal()), np.sort(T), discretization=discretization)
        return {name: site["value"] for name, site in trace.items()}

    @jax.jit
    def run():
        drawn = sites(TME(3))
        normals = jnp.hstack([drawn["f.innovations"], drawn["f.length_scale.innovations"]])
        distribution = SSDGP(deep(drawn["f.magnitude"]), np.sort(T), TME(3))
        return drawn, distribution.transforms[0](normals)

    drawn, states = jax.device_get(run())
    under_lcd = jax.eval_shape(lambda: sites(LCD()))
    assert jax.tree.map(np.shape, drawn) == jax.tree.map(np.shape, under_lcd)
    assert drawn["f"].dtype == np.float32
    assert_allclose(drawn["f"], states[:, 0], 1e-5)
    assert_allclose(drawn["f.length_scale"], np.exp(states[:, 2]), 1e-5)


def test_too_long_a_step_is_reported():
    distribution = SSDGP(Matern(0.5, 0.01, 1.0), T, TME(2))
    with pytest.raises(ValueError, match=r"indefinite.*substeps"):
        distribution.sample(KEY)
    with pytest.raises(ValueError, match="no density"):
        distribution.log_prob(np.zeros((4, 1)))
    assert jax.jit(distribution.log_prob)(np.zeros((4, 1))) == -np.inf


TIMES = np.linspace(0, 1, 21)
DATA = 2 + 0.7 * np.sin(3 * TIMES) + 0.1 * np.random.default_rng(0).normal(size=21)


def exact_posterior():
    """The signal's mean and standard deviation under LCD, from which TME-3 differs little."""
    estimate = ssdgp.marginal_particle_smoother(KEY, deep(), TIMES, 0.1, DATA, num_paths=300)
    return np.array(estimate.mean), np.array(estimate.std)


def nuts(model):
    kernel = NUTS(model, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=200, progress_bar=False)
    mcmc.run(KEY)
    return mcmc


@pytest.mark.slow
def test_latent_under_nuts_predicts_and_exports():
    def model():
        signal = ssdgp.latent("f", deep(), TIMES, discretization=TME(3))
        numpyro.sample("y", dist.Normal(signal, 0.1), obs=DATA)

    mcmc, (mean, std) = nuts(model), exact_posterior()
    fit, draws = ssdgp.Fit.from_mcmc(mcmc), mcmc.get_samples()["f"]
    assert_allclose((draws.mean(0) - mean) / std, 0, atol=0.4)
    prediction = fit.predict(np.append(TIMES, [0.52, 1.2]))
    assert_allclose(prediction.mean[:21], draws.mean(0), atol=1e-6)
    assert_allclose(prediction.mean[21], np.interp(0.52, TIMES, mean), atol=std[10] / 2)
    assert prediction.std[22] > prediction.std[20]
    assert_allclose(fit.to_arviz().posterior["f"][0], draws, atol=1e-6)


def non_centred(discretization):
    def model():
        states = numpyro.sample("x", SSDGP(deep(), TIMES, discretization))
        numpyro.sample("y", dist.Normal(states[:, 0], 0.1), obs=DATA)

    return handlers.reparam(model, {"x": TransformReparam()})


@pytest.mark.slow
def test_svi_finds_the_same_guide_as_under_lcd():
    # A mean-field guide is biased here under any scheme, so the posterior is not the reference.
    @jax.jit(static_argnums=0)
    def fitted(discretization):
        model = non_centred(discretization)
        guide = autoguide.AutoNormal(model, init_loc_fn=init_to_median)
        svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.03, 5000)), Trace_ELBO())
        normals = svi.run(KEY, 5000, progress_bar=False).params["x_base_auto_loc"]
        return SSDGP(deep(), TIMES, discretization).transforms[0](normals)[:, 0]

    assert_allclose(fitted(TME(3)), fitted(LCD()), atol=0.01)


@pytest.mark.slow
def test_filtered_sde_learns_the_parameters_of_a_deep_process():
    t, truth = np.linspace(0, 30, 600), np.log([1.0, 0.8, 0.05])

    def observations(logs):
        length, size, noise = jnp.exp(logs)
        sde = ssdgp.JointSDE(Matern(1.5, Exp(Matern(0.5, 3.0, 0.3, jnp.log(length))), size))

        def observation(x, t):
            return dist.Normal(sde.signal(x, t), noise)

        return ssdgp.FilteredSDE(sde, t, sde.initial(t), observation, discretization=LCD())

    y = jax.jit(lambda: observations(truth).sample(KEY))()

    loss = jax.jit(jax.value_and_grad(lambda logs: -observations(logs).log_prob(y)))
    best = optimize.minimize(loss, np.full(3, -1.0), jac=True).x
    curvature = optimize.approx_fprime(best, lambda logs: np.array(loss(logs)[1]), 1e-5)
    std = np.sqrt(np.diag(np.linalg.inv(curvature)))
    assert np.all(std < 0.4)
    assert_allclose((best - truth) / std, 0, atol=3)

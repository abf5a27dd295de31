import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from numpyro.infer import HMC, MCMC, NUTS
from numpyro.infer.gibbs import DiscreteGibbs, Gibbs
from scipy import special, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Fit, Matern
from tests import oracles

T, Y, KEY = np.array([0.0, 1.0, 2.5]), np.array([0.5, 1.5, 1.0]), jax.random.key(0)
KERNEL = oracles.matern_kernel(0.5, 1.0, 1.0, T)

pytestmark = pytest.mark.filterwarnings("error:The run's last draw")


def model():
    ssdgp.observe("y", Matern(0.5, 1.0, dist.LogNormal()), T, 0.3, Y)


def switching():
    level = numpyro.sample("k", dist.Bernoulli(0.5))
    ssdgp.observe("y", Matern(0.5, 1.0, dist.LogNormal(), 1.0 * level), T, 0.3, Y)


def subsampled():
    magnitude = numpyro.sample("y.magnitude", dist.LogNormal())
    with numpyro.plate("series", 4, subsample_size=2):
        y = numpyro.subsample(jnp.array([Y] * 4), 1)
        ssdgp.observe("y", Matern(0.5, 1.0, magnitude), T, 0.3, y)


def mcmc_of(kernel, **options):
    return MCMC(kernel, **{"num_warmup": 6, "num_samples": 6, "progress_bar": False} | options)


# One for each layout of a kernel's state. The later tests read Barker's and the discrete kernels.
KERNELS = {
    "sa": (lambda: infer.SA(model), {"num_chains": 2, "chain_method": "sequential"}),
    "aies": (lambda: infer.AIES(model), {"num_chains": 4, "chain_method": "vectorized"}),
    "mixed": (lambda: infer.MixedHMC(HMC(switching, trajectory_length=1.0)), {}),
    "ecs": (lambda: infer.HMCECS(HMC(subsampled)), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_read_after_its_run_and_not_before(name):
    kernel, options = KERNELS[name]
    mcmc = mcmc_of(kernel(), thinning=2, **options)
    for collect_warmup in (False, True):
        mcmc.warmup(KEY, collect_warmup=collect_warmup)
        with pytest.raises(ValueError, match="only warmed up"):
            Fit.from_mcmc(mcmc)
    mcmc.run(KEY)
    mcmc.post_warmup_state = mcmc.last_state
    fit = Fit.from_mcmc(mcmc)
    assert fit.draws["y.magnitude"].shape == (mcmc.num_chains, 3)
    samples = jax.device_get(mcmc.get_samples())
    pairs = zip(
        samples["y.magnitude"], samples.get("k", np.zeros(3 * mcmc.num_chains)), strict=True
    )
    means = [oracles.condition(s**2 * KERNEL, 0.09, Y, k)[0] for s, k in pairs]
    np.testing.assert_allclose(np.atleast_2d(fit.predict().mean)[-1], np.mean(means, 0))


@pytest.mark.slow
def test_a_postprocess_function_of_the_user_s_is_undone_or_refused():
    def run(function):
        mcmc = mcmc_of(infer.BarkerMH(model), postprocess_fn=function)
        mcmc.run(KEY)
        return Fit.from_mcmc(mcmc).draws["y.magnitude"]

    constrained = run(lambda z: jax.tree.map(jnp.exp, z))
    np.testing.assert_allclose(run(lambda z: z), constrained)
    with pytest.raises(ValueError, match="`postprocess_fn`"):
        run(lambda z: jax.tree.map(jnp.square, z))


@pytest.mark.slow
@pytest.mark.parametrize("prefix", ["", "hmc_state.", "block_states.1."])
def test_a_saturated_depth_and_divergences_reach_arviz(prefix):
    options = {"max_tree_depth": (5, 2), "step_size": 0.4, "adapt_step_size": False}
    kernel = NUTS(switching if prefix else model, dense_mass=True, **options)
    if prefix == "hmc_state.":
        kernel = infer.DiscreteHMCGibbs(kernel)
    elif prefix:
        kernel = Gibbs([(DiscreteGibbs(switching), ["k"]), (kernel, None)])
    mcmc = mcmc_of(kernel, num_samples=50, num_chains=2, chain_method=jax.vmap)
    mcmc.run(KEY, extra_fields=(f"{prefix}num_steps", f"{prefix}diverging"))
    data = Fit.from_mcmc(mcmc).to_arviz()
    saturated = mcmc.get_extra_fields(True)[f"{prefix}num_steps"] == 3
    assert 0 < saturated.mean() < 1
    np.testing.assert_array_equal(data.sample_stats["reached_max_treedepth"], saturated)
    if hasattr(az, "diagnose"):
        found = az.diagnose(data, return_diagnostics=True)[1]
        assert found["treedepth"]["n_max"] == saturated.sum()
        assert found["divergent"]["total_samples"] == 100


def enumerated(y=Y):
    marked = {"enumerate": "parallel"}
    shift = numpyro.sample("shift", dist.Normal(0, 1e-3))
    level = numpyro.sample("level", dist.Bernoulli(0.4), infer=marked)
    ssdgp.observe("y", Matern(0.5, 1.0, 1.0, shift + level), T, 0.3, y)
    with numpyro.plate("point", 2):
        wild = numpyro.sample("wild", dist.Bernoulli(0.1 + 0.7 * level), infer=marked)
        numpyro.sample("z", dist.Normal(0, 1.0 + 2 * wild), obs=np.array([0.0, 2.0]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mcmc", "svi"])
def test_enumerated_sites_have_their_joint_posterior(method):
    pytest.importorskip("funsor")
    if method == "mcmc":
        mcmc = mcmc_of(infer.BarkerMH(enumerated), num_warmup=200, num_samples=4000)
        mcmc.run(KEY)
        fit = Fit.from_mcmc(mcmc)
        with warnings.catch_warnings(record=True, action="always") as caught:
            Fit.from_mcmc(mcmc, Y + 1)
        assert any("not this model's posterior" in str(w.message) for w in caught)
    else:
        guide = lambda: numpyro.sample("shift", dist.Normal(0, 1e-3))  # noqa: E731
        svi = infer.SVI(enumerated, guide, numpyro.optim.SGD(0.1), infer.TraceEnum_ELBO())
        fit = Fit.from_svi(svi, {}, num_samples=4000)

    level, *wild = states = np.indices((2, 2, 2)).reshape(3, -1)
    log_joint = stats.bernoulli.logpmf(level, 0.4)
    log_joint += [oracles.log_density(KERNEL + 0.09 * np.eye(3), Y, k) for k in level]
    for k, z in zip(wild, [0.0, 2.0], strict=True):
        log_joint += stats.bernoulli.logpmf(k, 0.1 + 0.7 * level) + stats.norm.logpdf(
            z, 0, 1 + 2 * k
        )
    codes = 4 * fit.draws["level"][0] + fit.draws["wild"][0] @ [2, 1]
    exact = special.softmax(log_joint)
    np.testing.assert_allclose(np.bincount(codes, minlength=8) / 4000, exact, atol=0.03)
    np.testing.assert_allclose(
        fit.predict([99.0], num_samples=4000).mean, exact @ states[0], atol=0.03
    )

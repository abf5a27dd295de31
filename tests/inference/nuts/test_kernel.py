import pickle
import subprocess
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, HMCGibbs, init_to_value
from numpyro.infer.util import potential_energy

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Matern
from tests import oracles

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")

KEY = jax.random.key(0)
T = np.array([0.0, 0.4, 1.0, 1.0, 1.7, 2.5, 3.0, 4.2])
X = np.array([1.0, -1.0, 0.5, 2.0, 0.0, -0.5, 1.5, 1.0])
Y = np.array([0.9, -0.7, 1.4, 2.9, 1.0, -0.4, 0.6, 0.2])
FIELDS = ("num_steps", "potential_energy", "energy", "accept_prob", "adapt_state.step_size")


def linear(t, y):
    """A latent path and a regressor, tightly observed. Its posterior is a known Gaussian."""
    slope = numpyro.sample("slope", dist.Normal())
    path = ssdgp.latent("f", Matern(0.5, 2.0, 1.0), t)
    numpyro.sample("y", dist.Normal(path + slope * X, 0.05), obs=y)


def exact_moments(y):
    """Of the path and then the slope."""
    prior = np.eye(len(T) + 1)
    prior[:-1, :-1] = oracles.matern_kernel(0.5, 2.0, 1.0, T)
    design = np.column_stack([np.eye(len(T)), X])
    gain = np.linalg.solve(design @ prior @ design.T + 0.05**2 * np.eye(len(T)), design @ prior).T
    return gain @ y, np.sqrt(np.diag(prior - gain @ design @ prior))


def assert_exact(mcmc, y=Y):
    samples = mcmc.get_samples(group_by_chain=True)
    draws = np.concatenate([samples["f"], samples["slope"][..., None]], -1)
    mean, std = exact_moments(y)
    size = effective_sample_size(draws).clip(max=draws[..., 0].size)
    assert size.min() > 0.15 * draws[..., 0].size
    assert np.abs((draws.mean((0, 1)) - mean) / std * np.sqrt(size)).max() < 4
    np.testing.assert_allclose(draws.std((0, 1)), std, rtol=0.2)


def sampler(model, num_samples=600, kernel=ssdgp.NUTS, options=None, **how):
    kernel = kernel(model, **options or {})
    return MCMC(kernel, num_warmup=200, num_samples=num_samples, progress_bar=False, **how)


@pytest.fixture(scope="module")
def run():
    mcmc = sampler(linear, num_chains=2, chain_method="sequential")
    mcmc.run(KEY, T, Y, extra_fields=FIELDS)
    return mcmc


def test_the_posterior_is_the_exact_one_in_few_steps(run):
    assert_exact(run)
    assert run.get_extra_fields()["num_steps"].mean() < 12


def test_sites_and_energies_are_the_model_s_own(run, capsys):
    samples, fields = run.get_samples(), run.get_extra_fields()
    assert set(samples) == {"slope", "f", "f.innovations"}
    assert set(fields) == {"diverging", *FIELDS}
    draw = {name: samples[name][7] for name in ("slope", "f.innovations")}
    energy = jax.jit(lambda z: potential_energy(linear, (T, Y), {}, z))(draw)
    np.testing.assert_allclose(fields["potential_energy"][7], energy)
    run.print_summary()
    assert "f.innovations[7,0]" in capsys.readouterr().out
    assert set(az.from_numpyro(run).posterior.data_vars) == set(samples)


def test_a_fit_comes_from_the_run(run):
    fit = ssdgp.Fit.from_mcmc(run, T, Y)
    assert fit.method == "nuts"
    assert not fit.statistics["reached_max_treedepth"].any()
    np.testing.assert_allclose(fit.predict().mean, exact_moments(Y)[0][:-1], atol=0.02)


@slow
def test_a_fit_from_a_bad_run_warns_as_fit_does():
    mcmc = MCMC(ssdgp.NUTS(linear, step_size=1e3), num_warmup=0, num_samples=8, progress_bar=False)
    mcmc.run(KEY, T, Y)
    with pytest.warns(ssdgp.ConvergenceWarning) as caught:
        ssdgp.Fit.from_mcmc(mcmc, T, Y)
    assert [str(w.message)[:18] for w in caught] == ["8 of 8 draws diver", "The chains have no"]


@slow
def test_a_pickled_run_goes_on(run):
    mcmc = pickle.loads(pickle.dumps(run))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.post_warmup_state.rng_key, T, Y)
    assert_exact(mcmc)
    assert not np.array_equal(mcmc.get_samples()["slope"], run.get_samples()["slope"])


@slow
def test_chains_in_one_program_warm_up_apart_and_thin():
    mcmc = sampler(linear, 1200, num_chains=2, chain_method="vectorized", thinning=2)
    mcmc.warmup(KEY, T, Y)
    mcmc.run(jax.random.key(1), T, Y)
    assert mcmc.get_samples(group_by_chain=True)["slope"].shape == (2, 600)
    assert_exact(mcmc)


@slow
def test_parallel_chains_with_and_without_a_progress_bar():
    script = """
import os, jax
[os.environ.pop(name, "") for name in ("CI", "PYTEST_XDIST_WORKER")]
jax.config.update("jax_num_cpu_devices", 2)
from tests.inference.nuts.test_kernel import *
for bar in False, True:
    mcmc = MCMC(ssdgp.NUTS(linear), num_warmup=200, num_samples=600, num_chains=2, progress_bar=bar)
    mcmc.run(KEY, T, Y, extra_fields=["num_steps"])
    assert_exact(mcmc)
    assert mcmc.chain_method == "parallel"
    assert mcmc.get_extra_fields()["num_steps"].mean() < 12
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@slow
@pytest.mark.parametrize("jit_model_args", [False, True])
def test_each_run_follows_its_own_data(jit_model_args, caplog):
    mcmc = sampler(linear, jit_model_args=jit_model_args)
    for y in [Y, 3 - 2 * Y, Y[::-1].copy()][: 2 + jit_model_args]:
        caplog.clear()
        with jax.log_compiles():
            mcmc.run(KEY, T, y, extra_fields=["num_steps"])
        assert_exact(mcmc, y)
        assert mcmc.get_extra_fields()["num_steps"].mean() < 12
    compiled = [record for record in caplog.records if "compilation of jit(_ev" in record.message]
    assert bool(compiled) != jit_model_args


@slow
@pytest.mark.parametrize("given_as", ["init_params", "init_strategy"])
def test_a_chain_starts_where_it_is_told(given_as):
    values = {"slope": jnp.array(0.7), "f.innovations": jnp.linspace(-1, 1, len(T))[:, None]}
    options = {"init_strategy": init_to_value(values=values)} if given_as == "init_strategy" else {}
    state = ssdgp.NUTS(linear, **options).init(KEY, 10, None if options else values, (T, Y), {})
    for name, value in values.items():
        np.testing.assert_allclose(state.z[name], value, atol=1e-8)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {
            "dense_mass": True,
            "find_heuristic_step_size": True,
            "max_tree_depth": (5, 8),
            "forward_mode_differentiation": True,
        },
        {"adapt_mass_matrix": False, "adapt_step_size": False, "step_size": 0.5},
    ],
)
def test_numpyro_s_options_apply(options):
    mcmc = sampler(linear, options=options)
    mcmc.run(KEY, T, Y, extra_fields=["adapt_state.step_size"])
    assert_exact(mcmc)
    if "step_size" in options:
        assert (mcmc.get_extra_fields()["adapt_state.step_size"] == 0.5).all()


@pytest.mark.slow
def test_without_a_process_it_is_numpyro_s_kernel():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=1.0)

    runs = [sampler(model, 5, kernel) for kernel in (ssdgp.NUTS, numpyro.infer.NUTS)]
    for mcmc in runs:
        mcmc.run(KEY)
    np.testing.assert_array_equal(*(mcmc.get_samples()["x"] for mcmc in runs))


@slow
def test_traced_data_are_sampled_rightly_with_a_warning():
    @jax.jit
    def slopes(y):
        mcmc = sampler(linear, 1500)
        mcmc.run(KEY, T, y)
        return mcmc.get_samples()["slope"]

    with pytest.warns(UserWarning, match="data are traced"):
        drawn = slopes(Y)
    mean, std = (moment[-1] for moment in exact_moments(Y))
    assert abs(drawn.mean() - mean) < 0.3 * std


@slow
def test_it_serves_within_gibbs():
    def model(t, y):
        numpyro.sample("other", dist.Normal())
        linear(t, y)

    def conditional(rng_key, gibbs_sites, hmc_sites):
        return {"other": jax.random.normal(rng_key)}

    kernel = HMCGibbs(ssdgp.NUTS(model), conditional, ["other"])
    mcmc = MCMC(kernel, num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(KEY, T, Y)
    mean, std = (moment[-1] for moment in exact_moments(Y))
    assert abs(mcmc.get_samples()["slope"].mean() - mean) < 0.3 * std


def deep(parent_nu=0.5, magnitude=1.0):
    return Matern(1.5, Exp(Matern(parent_nu, 2.0, dist.HalfNormal(0.7))), magnitude, warped=True)


def scoped_and_conditioned():
    with handlers.condition(data={"a/y.noise_scale": 0.3}), handlers.scope(prefix="a"):
        ssdgp.observe("y", deep(1.5), T, dist.HalfNormal(1), obs=Y, knots=4)
    with handlers.scope(prefix="b"):
        rate = jnp.exp(ssdgp.latent("f", Matern(0.5, 1.0, dist.HalfNormal(1)), T))
        numpyro.sample("counts", dist.Poisson(rate), obs=np.arange(8))


def many_series():
    magnitude = numpyro.sample("magnitude", dist.LogNormal(0, 0.5))
    y = Y + np.random.default_rng(0).normal(size=(25, len(T)))
    with numpyro.plate("series", len(y)):
        ssdgp.observe("y", deep(magnitude=magnitude), T, dist.LogNormal(-1, 0.3), obs=y)


def unusual_priors():
    level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
    shares = numpyro.sample("shares", dist.Dirichlet(3 * np.ones(3)))
    upper = numpyro.sample("upper", dist.Uniform(0.5, 1.0))
    noise = numpyro.sample("noise", dist.Uniform(0.2, upper))
    process = Matern(0.5, 3 * shares[0], Exp(Matern(0.5, 2.0, 0.5)), level)
    ssdgp.observe("y", process, T, noise, obs=Y)


def scanned():
    magnitude = numpyro.sample("magnitude", dist.LogNormal(0, 0.5))

    def one(_, y):
        ssdgp.observe("y", Matern(0.5, Exp(Matern(0.5, 2.0, 0.5)), magnitude), T, 0.5, obs=y)
        return None, None

    scan(one, None, jnp.stack([Y, -Y]))


def enumerated():
    wide = numpyro.sample("wide", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    path = ssdgp.latent("f", Matern(0.5, 1.0, 1.0), T)
    numpyro.sample("y", dist.Normal(path[0], 0.5 + wide), obs=1.0)


@pytest.mark.parametrize(
    "model",
    [pytest.param(model, marks=slow) for model in (unusual_priors, scanned, enumerated)]
    + [pytest.param(x, marks=pytest.mark.study) for x in (scoped_and_conditioned, many_series)],
)
def test_any_model_has_the_posterior_of_numpyro_s_kernel(model):
    if model is enumerated:
        pytest.importorskip("funsor")
    kernels, options = (ssdgp.NUTS, numpyro.infer.NUTS), {"target_accept_prob": 0.9}
    runs = [sampler(model, 2000, kernel, options) for kernel in kernels]
    for mcmc in runs:
        mcmc.run(KEY)
    ours, theirs = (jax.device_get(mcmc.get_samples(group_by_chain=True)) for mcmc in runs)
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, theirs)
    for name in ours:
        # The share of draws under the other's quantiles tests the spread too, whatever the tails.
        for level in 0.15, 0.5, 0.85:
            below = [
                1.0 * (x[name] < np.quantile(theirs[name], level, (0, 1))) for x in (ours, theirs)
            ]
            variance = sum(
                level * (1 - level) / effective_sample_size(x).clip(1, 2000) for x in below
            )
            assert np.abs((below[0] - below[1]).mean((0, 1)) / np.sqrt(variance)).max() < 5, name


def test_a_mistaken_model_is_named():
    with pytest.raises(TypeError, match="`model` must be a NumPyro model"):
        ssdgp.NUTS(Matern(0.5, 1.0, 1.0))

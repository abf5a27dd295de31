"""A plain `SSDGP` site under each method, and the results that come of it."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, SVI, Predictive, Trace_ELBO, init_to_median, init_to_value
from numpyro.infer.reparam import TransformReparam
from numpyro.infer.util import potential_energy
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import LCD, SSDGP, TME, Euler, Exp, Matern
from tests import oracles

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")

KEY = jax.random.key(0)
T = np.array([0.0, 0.4, 1.0, 0.7, 1.7, 2.5])
X = np.array([1.0, -1.0, 0.5, 2.0, 0.0, -0.5])
Y = np.array([0.9, -0.7, 1.4, 2.9, 1.0, -0.4])


def linear(t, y=None):
    slope = numpyro.sample("slope", dist.Normal())
    x = numpyro.sample("x", SSDGP(Matern(1.5, 2.0, 1.0), t))
    numpyro.sample("y", dist.Normal(x[:, 0] + slope * X, 0.05), obs=y)


def exact():
    """The mean and the spread of the signal and then the slope, and the log evidence."""
    prior = np.eye(7)
    prior[:-1, :-1] = oracles.matern_kernel(1.5, 2.0, 1.0, T)
    design = np.column_stack([np.eye(6), X])
    marginal = design @ prior @ design.T + 0.05**2 * np.eye(6)
    gain = np.linalg.solve(marginal, design @ prior).T
    evidence = stats.multivariate_normal(cov=marginal).logpdf(Y)
    return gain @ Y, np.sqrt(np.diag(prior - gain @ design @ prior)), evidence


def assert_exact(draws, size=None):
    values = np.concatenate([draws["x"][..., 0], draws["slope"][..., None]], -1)
    size = effective_sample_size(values).clip(max=values.shape[1]) if size is None else size
    assert np.min(size) > 100
    mean, std, _ = exact()
    assert np.abs((values.mean((0, 1)) - mean) / std * np.sqrt(size)).max() < 4
    assert_allclose(values.std((0, 1)), std, rtol=0.2)


def sample(kernel, *args, num_samples=600):
    mcmc = MCMC(kernel, num_warmup=200, num_samples=num_samples, progress_bar=False)
    mcmc.run(KEY, *args, extra_fields=["num_steps"])
    return mcmc


@pytest.fixture(scope="module")
def run():
    return sample(ssdgp.NUTS(linear), T, Y)


def test_nuts_gives_the_exact_posterior_under_the_site_s_name_in_few_steps(run):
    draws = run.get_samples(group_by_chain=True)
    assert jax.tree.map(np.shape, draws) == {"slope": (1, 600), "x": (1, 600, 6, 2)}
    assert_exact(draws)
    assert run.get_extra_fields()["num_steps"].mean() < 16


@slow
def test_a_state_s_energy_and_gradient_are_the_model_s_own(run):
    state = run.last_state
    energy = jax.jit(jax.value_and_grad(lambda z: potential_energy(linear, (T, Y), {}, z)))
    jax.tree.map(assert_allclose, (state.potential_energy, state.z_grad), energy(state.z))
    start = ssdgp.NUTS(linear, init_strategy=init_to_value(values={"x": state.z["x"]}))
    assert_allclose(start.init(KEY, 10, None, (T, Y), {}).z["x"], state.z["x"], atol=1e-8)


def test_the_fit_predicts_exports_and_is_saved(run, tmp_path):
    fit, draws = ssdgp.Fit.from_mcmc(run, T, Y), run.get_samples()
    assert list(fit.summary().table.index) == ["slope"]
    data = fit.to_arviz()
    assert data.posterior["x"].dims == ("chain", "draw", "time", "x.state")
    assert_allclose(data.posterior["x"].sel({"x.state": "signal[1]"})[0], draws["x"][..., 1])
    assert_allclose(data.posterior["x.signal"][0], draws["x"][..., 0])
    terms = stats.norm.logpdf(Y, draws["x"][..., 0] + np.outer(draws["slope"], X), 0.05)
    assert_allclose(data.log_likelihood["y"][0], terms)
    fit.save(tmp_path / "fit.nc")
    loaded = ssdgp.Fit.load(tmp_path / "fit.nc", linear, T, Y)
    rate, last = np.sqrt(3) / 2, np.asarray(draws["x"][:, -1])
    ahead = np.exp(-rate) * ((1 + rate) * last[:, 0] + last[:, 1])
    assert_allclose(loaded.predict([3.5], num_samples=600).mean, ahead.mean(), 1e-6)


@slow
def test_the_guide_holds_the_exact_posterior_and_evidence():
    guide = ssdgp.AutoGaussMarkov(linear)
    svi = SVI(linear, guide, optax.adam(optax.cosine_decay_schedule(0.05, 4000)), Trace_ELBO(4))
    result = svi.run(KEY, 4000, T, Y, progress_bar=False)
    assert_allclose(-result.losses[-300:].mean(), exact()[2], atol=0.15)
    assert_exact(ssdgp.Fit.from_svi(svi, result, T, Y, num_samples=400).draws, 400)


def deep(scheme, y):
    parent = Matern(0.5, 2.0, numpyro.sample("spread", dist.LogNormal(-1.0, 0.3)), 0.5)
    process = Matern(1.5, Exp(parent), numpyro.sample("magnitude", dist.LogNormal(0, 0.3)))
    x = numpyro.sample("x", SSDGP(process, T / 3, scheme))
    numpyro.sample("y", dist.Normal(x[:, 0], 0.5), obs=y)
    numpyro.sample("of_parent", dist.Normal(x[3, -1], 0.3), obs=0.0)


def assert_same_posterior(ours, theirs):
    for name in ours.keys() & theirs.keys():
        for level in 0.15, 0.5, 0.85:
            limit = np.quantile(theirs[name], level, (0, 1))
            below = [1.0 * (np.asarray(x[name]) < limit) for x in (ours, theirs)]
            sizes = [effective_sample_size(x).clip(1, x.shape[1]) for x in below]
            error = np.sqrt(level * (1 - level) * (1 / sizes[0] + 1 / sizes[1]))
            assert min(size.min() for size in sizes) > 200, name
            assert np.abs((below[0].mean((0, 1)) - below[1].mean((0, 1))) / error).max() < 4.5, name


@pytest.mark.parametrize(
    "scheme",
    [pytest.param(LCD(), marks=pytest.mark.study), pytest.param(TME(3), marks=slow)],
    ids=["LCD", "TME"],
)
def test_it_agrees_with_numpyro_s_kernel_under_the_manual_s_one_line(scheme):
    ours = sample(ssdgp.NUTS(deep), scheme, Y, num_samples=2000)
    non_centred = numpyro.handlers.reparam(deep, config={"x": TransformReparam()})
    theirs = sample(
        numpyro.infer.NUTS(non_centred, init_strategy=init_to_median), scheme, Y, num_samples=4000
    )
    assert_same_posterior(ours.get_samples(True), theirs.get_samples(True))
    exported = ssdgp.Fit.from_mcmc(theirs, scheme, Y).to_arviz(thin=100).posterior
    assert set(exported) == {"spread", "magnitude", "x", "x.signal", "x.length_scale"}
    assert_allclose(exported["x.length_scale"][0], np.exp(theirs.get_samples()["x"][::100, :, 2]))


def several():
    well = ssdgp.SDE(lambda x, t: x - x**3, lambda x, t: 0.7)
    path = numpyro.sample("well", ssdgp.SDEPath(well, T / 3, dist.Normal(), Euler()))
    with numpyro.plate("series", 2), numpyro.handlers.reparam(config={"x": TransformReparam()}):
        process = Matern(0.5, 1.0, numpyro.sample("magnitude", dist.LogNormal(0, 0.3)))
        x = numpyro.sample("x", SSDGP(process, T / 3, Euler()))
    rate = jax.numpy.exp(x[..., 0] + path[:, 0])
    numpyro.sample("y", dist.Poisson(rate), obs=np.arange(12).reshape(2, 6) % 4)


@slow
def test_several_sites_in_a_plate_and_reparameterised_have_numpyro_s_posterior():
    ours, theirs = (
        sample(kernel(several), num_samples=3000).get_samples(True)
        for kernel in (ssdgp.NUTS, numpyro.infer.NUTS)
    )
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, theirs)
    assert_same_posterior(ours, theirs)


@slow
def test_a_penalised_parent_has_the_mode_and_the_zeros_that_latent_gives():
    t = np.linspace(0, 1, 24)
    y = (t > 0.5) + 0.05 * np.random.default_rng(0).normal(size=24)

    def model(is_site):
        process = Matern(0.5, 1.0, Exp(Matern(0.5, 0.05, 1.5, -1.5)))
        with ssdgp.penalize({"x.magnitude": ssdgp.L1(2.0)}):
            f = (
                numpyro.sample("x", SSDGP(process, t))[:, 0]
                if is_site
                else ssdgp.latent("x", process, t)
            )
        numpyro.sample("y", dist.Normal(f, 0.05), obs=y)

    found, expected = (ssdgp.find_map(model, x, progress_bar=False) for x in (True, False))
    sparse = found.sparse["x.magnitude"]
    assert (sparse == 0).sum() > 18
    assert sparse.argmax() == 11
    assert_allclose(sparse, expected.sparse["x.magnitude"], atol=0.01)
    assert_allclose(found.values["x"][:, 1], sparse - 1.5, atol=0.01)
    prediction = ssdgp.Fit.from_map(found, model, True).predict()
    assert_allclose(prediction.mean, expected.values["x"], atol=0.01)


def test_a_prior_draw_that_fails_under_jit_is_reported_with_the_remedy():
    def model():
        numpyro.sample(
            "x", SSDGP(Matern(0.5, numpyro.sample("l", dist.Uniform(0.1, 9)), 1.0), T, TME(2))
        )

    with pytest.warns(RuntimeWarning, match="hold NaN.*`substeps`"):
        draws = jax.device_get(Predictive(model, num_samples=50, parallel=True)(KEY))
    # The variance of a step is 2h(1 − h) at this order, where h is the step over the length scale.
    assert (np.isnan(draws["x"]).any((1, 2)) == (draws["l"] < 0.8)).all()


def test_the_columns_are_read_by_name():
    parent = Matern(0.5, 1.0, 0.5)
    prior = SSDGP(
        Matern(1.5, Exp(parent), 1.0) + ssdgp.Seasonal(2.0, 1.0, 5.0, harmonics=1, name="day"), T
    )
    assert prior.state_names == ["signal", "signal[1]", "length_scale", "day", "day[1]"]
    states = np.random.default_rng(0).normal(size=(2, 6, 5))
    signal, parents = jax.jit(lambda x: (prior.signal(x), prior.parents(x)))(states)
    assert_allclose(signal, states[..., 0] + states[..., 3])
    assert_allclose(parents["length_scale"], np.exp(states[..., 2]))

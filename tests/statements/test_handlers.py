"""`observe` and `latent` under NumPyro's handlers and tools, against dense Gaussian algebra."""

import functools
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density, potential_energy
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import L1, Exp, Matern
from tests import oracles

T = np.array([0.0, 0.9, 0.3, 1.4, 2.0])
Y = np.array([0.2, np.nan, -0.4, 1.0, 0.7])
BOTH, FIRST = np.stack([Y, 3 - Y]), np.array([True, False])
ORDER, RANK = np.argsort(T), np.argsort(np.argsort(T))
NORMALS = np.random.default_rng(0).normal(size=(2, len(T), 1))
LEVEL, INNOVATIONS = "y.mean.mean", "y.mean.innovations"
DRAW = {LEVEL: 0.4, INNOVATIONS: NORMALS[0]}
DRAWS = {LEVEL: np.array([0.4, -0.7]), INNOVATIONS: NORMALS}

SIGNAL, TREND = oracles.matern_kernel(0.5, 1.0, 0.5, T), oracles.matern_kernel(0.5, 2.0, 1.0, T)
NOISE_VARIANCE = 0.25
NOISY, PRIOR = SIGNAL + NOISE_VARIANCE * np.eye(len(T)), SIGNAL + TREND + 4


def gaussian(y=Y, t=T):
    """A prior, a parent and a signal, which are jointly Gaussian."""
    trend = Matern(0.5, 2.0, 1.0, mean=dist.Normal(1.0, 2.0))
    return ssdgp.observe("y", Matern(0.5, 1.0, 0.5, mean=trend), t, 0.5, y)


def hidden():
    return ssdgp.latent("f", Matern(0.5, 2.0, 1.0, mean=3.0), T)


def masked():
    with numpyro.plate("series", 2), handlers.mask(mask=FIRST):
        gaussian(BOTH)


def subsampled():
    with numpyro.plate("series", 2, subsample_size=1):
        gaussian(numpyro.subsample(BOTH, event_dim=1))


def path_of(level, normals, kernel=TREND):
    return level + (np.linalg.cholesky(kernel[np.ix_(ORDER, ORDER)]) @ normals[:, 0])[RANK]


def dense_prior(level, normals):
    return stats.norm.logpdf(level, 1, 2) + stats.norm.logpdf(normals).sum()


def dense_likelihood(level, normals, y=Y):
    return oracles.log_density(NOISY, y, path_of(level, normals))


def dense_signal(level, normals, y=Y):
    return oracles.condition(SIGNAL, NOISE_VARIANCE, y, path_of(level, normals))[0]


AT_DRAW = 0.4, NORMALS[0]
LOG_PRIOR, LOG_LIKELIHOOD = dense_prior(*AT_DRAW), dense_likelihood(*AT_DRAW)


def density(model, values):
    return jax.jit(lambda: log_density(handlers.seed(model, 0), (), {}, values)[0])()


def fit_at(model, values):
    """The fit whose every draw is `values`."""

    def guide():
        for name, value in values.items():
            numpyro.sample(name, dist.Delta(jnp.asarray(value)))

    return ssdgp.Fit.from_svi(SVI(model, guide, optax.sgd(0.1), Trace_ELBO()), {}, num_samples=2)


DECENTRED = {f"{LEVEL}_decentered": (0.4 - 1) / 2, INNOVATIONS: NORMALS[0]}
WITHOUT_LEVEL = {INNOVATIONS: NORMALS[0]}
LEVEL_TERM = stats.norm.logpdf(0.4, 1, 2)
# Each leaves the level at 0.4 and the data at Y. The last entry is the log prior.
HANDLED = {
    "condition on data": (
        handlers.condition(functools.partial(gaussian, None), {"y": Y}),
        DRAW,
        LOG_PRIOR,
    ),
    "condition on a prior": (handlers.condition(gaussian, {LEVEL: 0.4}), WITHOUT_LEVEL, LOG_PRIOR),
    "block": (
        handlers.block(handlers.substitute(gaussian, {LEVEL: 0.4}), lambda s: s["name"] == LEVEL),
        WITHOUT_LEVEL,
        LOG_PRIOR - LEVEL_TERM,
    ),
    "do": (
        handlers.do(gaussian, {LEVEL: 0.4}),
        DRAW | {LEVEL: 5.0},
        dense_prior(5.0, NORMALS[0]),
    ),
    "reparam": (
        handlers.reparam(gaussian, {LEVEL: LocScaleReparam(0)}),
        DECENTRED,
        LOG_PRIOR + np.log(2),
    ),
}


@pytest.mark.parametrize("case", HANDLED)
def test_density_and_prediction_under_a_handler(case):
    model, values, log_prior = HANDLED[case]
    np.testing.assert_allclose(density(model, values), log_prior + LOG_LIKELIHOOD)
    np.testing.assert_allclose(fit_at(model, values).predict().mean, dense_signal(*AT_DRAW))


def test_data_given_by_condition_are_read_and_exported_like_obs():
    given = np.ma.masked_array(np.nan_to_num(Y, nan=99.0), np.isnan(Y))
    model = handlers.condition(functools.partial(gaussian, None), {"y": given, LEVEL: 0.4})
    data = fit_at(model, WITHOUT_LEVEL).to_arviz()
    assert set(data.log_likelihood.data_vars) == {"y"}
    np.testing.assert_array_equal(data.observed_data["y"], Y[~np.isnan(Y)])
    expected = oracles.leave_one_out(NOISY, Y, path_of(*AT_DRAW))
    np.testing.assert_allclose(data.log_likelihood["y"][0, 0], expected[~np.isnan(Y)])


def test_scale_multiplies_every_site():
    expected = 0.3 * (LOG_PRIOR + LOG_LIKELIHOOD)
    np.testing.assert_allclose(density(handlers.scale(gaussian, 0.3), DRAW), expected)


def test_uncondition_simulates_the_data():
    draws = Predictive(handlers.uncondition(gaussian), num_samples=20_000)(jax.random.key(0))["y"]
    np.testing.assert_allclose(draws.mean(0), 1.0, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), NOISY + TREND + 4, rtol=0.04)


def test_a_masked_series_keeps_its_prior_and_loses_its_data():
    second = -0.7, NORMALS[1]
    expected = LOG_PRIOR + LOG_LIKELIHOOD + dense_prior(*second)
    np.testing.assert_allclose(density(masked, DRAWS), expected)
    fit = fit_at(masked, DRAWS)
    prediction, data = fit.predict(), fit.to_arviz()
    np.testing.assert_allclose(prediction.mean, [dense_signal(*AT_DRAW), path_of(*second)])
    np.testing.assert_allclose(prediction.std[1], 0.5)
    terms = oracles.leave_one_out(NOISY, Y, path_of(*AT_DRAW))
    np.testing.assert_allclose(data.log_likelihood["y"][0, 0], terms[~np.isnan(Y)])
    np.testing.assert_array_equal(data.observed_data["y"], Y[~np.isnan(Y)])


@pytest.mark.slow
def test_a_masked_prior_keeps_its_jacobian_under_nuts():
    def model():
        with handlers.mask(mask=False):
            ssdgp.observe("y", Matern(0.5, 1.0, dist.LogNormal()), T, 0.5, Y)

    energy = jax.jit(lambda x: potential_energy(model, (), {}, {"y.magnitude": x}))(0.7)
    np.testing.assert_allclose(-energy, stats.norm.logpdf(0.7))


def test_a_mask_over_time_around_latent_drops_points_of_the_likelihood_alone():
    counts, seen = np.array([3, 0, 9, 30, 12]), ~np.isnan(Y)

    def model():
        with handlers.mask(mask=seen):
            numpyro.sample("y", dist.Poisson(jnp.exp(hidden())), obs=counts)

    values = {"f.innovations": NORMALS[0]}
    terms = stats.poisson.logpmf(counts, np.exp(path_of(3.0, NORMALS[0])))[seen]
    expected = terms.sum() + stats.norm.logpdf(NORMALS[0]).sum()
    np.testing.assert_allclose(density(model, values), expected)
    data = fit_at(model, values).to_arviz()
    np.testing.assert_allclose(data.log_likelihood["y"][0, 0], terms)
    np.testing.assert_array_equal(data.observed_data["y"], counts[seen])


def test_a_plate_or_a_mask_that_would_count_a_series_again_is_refused():
    def over_time():
        with numpyro.plate("time", len(T)):
            gaussian()

    def inside_a_plate():
        with numpyro.plate("series", 2, dim=-2), handlers.mask(mask=T > 1):
            gaussian(BOTH[:, None])

    column = handlers.mask(functools.partial(gaussian, BOTH), FIRST[:, None])
    for model, handler in [(over_time, "plate"), (inside_a_plate, "mask"), (column, "mask")]:
        with pytest.raises(ValueError, match=f"A `{handler}` around `y`"):
            density(model, {})


def test_a_subsample_is_scaled_up_and_its_fit_covers_every_series():
    second = {name: values[1:] for name, values in DRAWS.items()} | {"series": jnp.array([1])}
    alone = dense_prior(-0.7, NORMALS[1]) + dense_likelihood(-0.7, NORMALS[1], BOTH[1])
    np.testing.assert_allclose(density(subsampled, second), 2 * alone)
    expected = [dense_signal(*AT_DRAW), dense_signal(-0.7, NORMALS[1], BOTH[1])]
    np.testing.assert_allclose(fit_at(subsampled, DRAWS).predict().mean, expected)


def test_series_inside_scan_have_their_joint_density():
    def model():
        scan(lambda carry, y: (carry, gaussian(y)), 0.0, jnp.asarray(BOTH))

    second = dense_prior(-0.7, NORMALS[1]) + dense_likelihood(-0.7, NORMALS[1], BOTH[1])
    found = density(model, jax.tree.map(jnp.asarray, DRAWS))
    np.testing.assert_allclose(found, LOG_PRIOR + LOG_LIKELIHOOD + second)


def test_a_latent_statement_survives_handlers_on_its_innovations():
    decentred = handlers.reparam(hidden, {"f.innovations": LocScaleReparam(0)})
    fit = fit_at(decentred, {"f.innovations_decentered": NORMALS[0]})
    np.testing.assert_allclose(fit.predict().mean, path_of(3.0, NORMALS[0]))
    assert set(fit.to_arviz().posterior.data_vars) == {"f"}


@pytest.mark.parametrize("site", ["y.mean", "y.mean.mean"])
def test_a_substituted_path_is_the_one_that_the_data_see(site):
    def model():
        trend = Matern(0.5, 2.0, 1.0, mean=Matern(0.5, 1.0, 1.0))
        ssdgp.observe("y", Matern(0.5, 1.0, 0.5, mean=trend), T, 0.5, Y)

    values = {INNOVATIONS: NORMALS[0], "y.mean.mean.innovations": NORMALS[1], site: np.sin(T)}
    mean = np.sin(T) if site == "y.mean" else path_of(np.sin(T), NORMALS[0])
    expected = oracles.log_density(NOISY, Y, mean) + stats.norm.logpdf(NORMALS).sum()
    np.testing.assert_allclose(density(model, values), expected)


@pytest.mark.parametrize("statement", ["knots", "joint SDE"])
def test_a_draw_s_own_paths_change_nothing(statement):
    """`log_likelihood` and `render_model` substitute every path of a draw."""

    def model():
        signal = Matern(0.5, Exp(Matern(0.5, 9.0, Exp(Matern(0.5, 9.0, 0.1, -2.0)), 2.0)), 1.0)
        if statement == "knots":
            ssdgp.observe("y", signal, T, Exp(Matern(0.5, 1.0, 1.0)), Y, knots=3)
        else:
            f = ssdgp.latent("f", signal, T, discretization=ssdgp.Euler())
            numpyro.sample("y", dist.Normal(f), obs=T)

    @jax.jit
    def densities(key):
        log_joint, trace = log_density(handlers.seed(model, key), (), {}, {})
        draw = {name: site["value"] + 0 for name, site in trace.items()}
        deepest = {name: x for name, x in draw.items() if not name.endswith("length_scale")}
        return log_joint, [log_density(model, (), {}, given)[0] for given in (draw, deepest)]

    expected, found = densities(jax.random.key(0))
    np.testing.assert_allclose(found, expected, equal_nan=False)


@pytest.mark.parametrize("handler", [handlers.condition, handlers.do, handlers.substitute])
def test_inference_refuses_a_value_for_a_path(handler):
    for model, site, values in [(gaussian, "y.mean", DRAW), (hidden, "f", {})]:
        model = handlers.scale(handler(model, {site: np.sin(T)}), 1.0)
        for call in [functools.partial(fit_at, values=values), ssdgp.find_map]:
            with pytest.raises(ValueError, match=f"`{site}` a value.*Known"):
                call(model)


def test_the_guide_refuses_what_it_cannot_fit():
    def discrete():
        numpyro.sample("switch", dist.Bernoulli(0.5))

    for model, message in [
        (subsampled, "`series` is subsampled"),
        (discrete, "`switch` is discrete"),
        (handlers.block(hidden, expose_types=["sample"]), "`block`"),
    ]:
        with pytest.raises(ValueError, match=message):
            handlers.seed(ssdgp.AutoGaussMarkov(model), 0)()


def test_a_penalty_is_the_same_when_a_guide_is_replayed():
    def guide():
        numpyro.sample("f.innovations", dist.Delta(NORMALS[0], event_dim=2))

    model = ssdgp.penalize({"f": L1(2.0)})(hidden)
    loss = jax.jit(lambda key: Trace_ELBO().loss(key, {}, model, guide))(jax.random.key(0))
    expected = stats.norm.logpdf(NORMALS[0]).sum() - 2 * np.abs(path_of(0.0, NORMALS[0])).sum()
    np.testing.assert_allclose(-loss, expected)


@pytest.mark.parametrize("penalty_first", [True, False])
def test_a_penalty_counts_once_per_member_of_a_subsampled_plate(penalty_first):
    penalize, x = ssdgp.penalize({"x": L1(3.0), "f": L1(2.0)}), np.array([0.5, -2.0])

    def members():
        numpyro.sample("x", dist.Normal())
        hidden()

    def model():
        with numpyro.plate("series", 6, subsample_size=2):
            (members if penalty_first else penalize(members))()

    paths = [path_of(0.0, normals) for normals in NORMALS]
    log_prior = stats.norm.logpdf(x).sum() + stats.norm.logpdf(NORMALS).sum()
    expected = 3 * (log_prior - 3 * np.abs(x).sum() - 2 * np.abs(paths).sum())
    values = {"x": x, "f.innovations": NORMALS}
    np.testing.assert_allclose(
        density(penalize(model) if penalty_first else model, values), expected
    )


@pytest.mark.parametrize("with_paths", [False, True])
def test_log_likelihood_has_one_term_per_draw(with_paths):
    pairs = list(zip(DRAWS[LEVEL], NORMALS, strict=True))
    paths = {"y.mean": np.array([path_of(*pair) for pair in pairs])} if with_paths else {}
    terms = log_likelihood(gaussian, DRAWS | paths)
    np.testing.assert_allclose(terms["y"], [dense_likelihood(*pair) for pair in pairs])


def test_predictive_keeps_the_parents_and_draws_a_new_signal():
    draws = {name: np.broadcast_to(x, (20_000, *np.shape(x))) for name, x in DRAW.items()}
    y = Predictive(gaussian, draws, parallel=True)(jax.random.key(0), None)["y"]
    np.testing.assert_allclose(y.mean(0), path_of(*AT_DRAW), atol=0.02)
    np.testing.assert_allclose(np.cov(y.T), NOISY, atol=0.02)


def test_the_graph_runs_from_the_priors_through_the_path_to_the_data():
    sources = get_model_relations(gaussian)["sample_sample"]
    assert sources == {LEVEL: [], INNOVATIONS: [], "y.mean": [LEVEL, INNOVATIONS], "y": ["y.mean"]}


def test_render_model():
    pytest.importorskip("graphviz")
    source = numpyro.render_model(masked, render_distributions=True).source
    for part in ['"y.mean" -> y', "cluster_series", "y ~ MarginalGP", "y.mean.mean ~ Normal"]:
        assert part in source


def varying_energy(x):
    """NUTS's potential for a log magnitude x[0] and a length scale with the innovations x[1:]."""

    def model():
        signal = Matern(1.5, Exp(Matern(0.5, 2.0, 1.0)), dist.LogNormal())
        ssdgp.observe("y", signal, T, 0.5, Y)

    values = {"y.magnitude": x[0], "y.length_scale.innovations": x[1:, None]}
    return potential_energy(model, (), {}, values)


def dense_varying_energy(x):
    lengths, magnitudes = np.exp(path_of(0.0, x[1:, None]))[ORDER], np.full(5, np.exp(x[0]))
    kernel = oracles.varying_matern_kernel(1.5, lengths, magnitudes, T[ORDER])
    noisy = kernel + NOISE_VARIANCE * np.eye(5)
    return -oracles.log_density(noisy, Y[ORDER]) - stats.norm.logpdf(x).sum()


POINT = np.append(0.3, NORMALS[0])


@pytest.mark.parametrize("validate", [True, False])
def test_forward_mode_with_validation_on_and_off(validate):
    with numpyro.validation_enabled(validate), warnings.catch_warnings(action="error"):
        gradient = jax.jit(jax.jacfwd(varying_energy))(POINT)
    expected = oracles.finite_difference(dense_varying_energy, POINT, 1e-2)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6)


@pytest.mark.slow
def test_the_hessian_of_the_potential():
    slope = functools.partial(oracles.finite_difference, dense_varying_energy, step=1e-2)
    expected = oracles.finite_difference(slope, POINT, 1e-2)
    np.testing.assert_allclose(jax.jit(jax.hessian(varying_energy))(POINT), expected, atol=1e-6)


def posterior(y=Y, prior=PRIOR, mean=1.0):
    mean, covariance = oracles.condition(prior, NOISE_VARIANCE, y, mean)
    return mean, np.sqrt(np.diag(covariance))


def tempered(power):
    """The parents' density is raised to `power`; the signal is then conditioned as usual."""
    seen = ~np.isnan(Y)
    gain = np.linalg.solve((NOISY + TREND + 4)[np.ix_(seen, seen)], (TREND + 4)[seen]).T
    trend = (TREND + 4 - gain @ (TREND + 4)[seen]) / power
    leak = np.eye(5)
    leak[:, seen] -= np.linalg.solve(NOISY[np.ix_(seen, seen)], SIGNAL[seen]).T
    covariance = oracles.condition(SIGNAL, NOISE_VARIANCE, Y)[1] + leak @ trend @ leak.T
    return posterior()[0], np.sqrt(np.diag(covariance))


AT_LEVEL, UNOBSERVED = posterior(Y, SIGNAL + TREND, 0.4), (np.ones(5), np.sqrt(np.diag(PRIOR)))
# The mean and the standard deviation of the signal.
POSTERIORS = {
    "condition": (handlers.condition(lambda: gaussian(None), {"y": Y, LEVEL: 0.4}), AT_LEVEL),
    "substitute": (handlers.substitute(gaussian, {LEVEL: 9.0}), posterior()),
    "block": (HANDLED["block"][0], AT_LEVEL),
    "do": (HANDLED["do"][0], AT_LEVEL),
    "scope and reparam": (
        handlers.scope(handlers.reparam(gaussian, {LEVEL: LocScaleReparam()}), "left"),
        posterior(),
    ),
    "scale": (handlers.scale(gaussian, 0.1), tempered(0.1)),
    "mask": (masked, np.stack([posterior(), UNOBSERVED], 1)),
    "uncondition": (handlers.uncondition(gaussian), UNOBSERVED),
}
# Each handler runs under one method. The densities above cover what the two share.
BY_NUTS = ["substitute", "do", "uncondition"]


def assert_posterior(fit, expected):
    """Within a tenth of a standard deviation, which is over three Monte Carlo errors."""
    prediction, (mean, std) = fit.predict(num_samples=6000), expected
    np.testing.assert_allclose((prediction.mean - mean) / std, 0, atol=0.1)
    np.testing.assert_allclose(prediction.std, std, rtol=0.1)


def run_svi(model, guide, steps=10_000):
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, steps)), Trace_ELBO())
    result = svi.run(jax.random.key(0), steps, progress_bar=False)
    assert np.isfinite(result.losses).all()
    return ssdgp.Fit.from_svi(svi, result, num_samples=6000)


def run_nuts(model, *args, forward=False, num_chains=1, **options):
    kernel = NUTS(model, dense_mass=True, forward_mode_differentiation=forward)
    sizes = {"num_warmup": 500, "num_samples": 6000 // num_chains, "num_chains": num_chains}
    mcmc = MCMC(kernel, progress_bar=False, **sizes, **options)
    mcmc.run(jax.random.key(0), *args)
    return mcmc


NO_FALSE_ALARM = pytest.mark.filterwarnings("error:The run's last draw")


@pytest.mark.slow
@NO_FALSE_ALARM
@pytest.mark.parametrize("case", BY_NUTS)
def test_nuts_under_a_handler(case):
    model, expected = POSTERIORS[case]
    assert_posterior(ssdgp.Fit.from_mcmc(run_nuts(model)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in POSTERIORS if case not in BY_NUTS])
def test_the_guide_under_a_handler(case):
    model, expected = POSTERIORS[case]
    assert_posterior(run_svi(model, ssdgp.AutoGaussMarkov(model)), expected)


@pytest.mark.slow
def test_svi_on_subsamples_fits_every_series():
    fit = run_svi(subsampled, autoguide.AutoNormal(subsampled), 40_000)
    # A diagonal guide gets the means of a Gaussian right, but not its spread.
    expected = [posterior(y)[0] for y in BOTH]
    np.testing.assert_allclose(fit.predict(num_samples=6000).mean, expected, atol=0.05)


@pytest.mark.slow
@NO_FALSE_ALARM
def test_vectorized_chains_in_forward_mode():
    mcmc = run_nuts(gaussian, forward=True, num_chains=2, chain_method="vectorized")
    assert_posterior(ssdgp.Fit.from_mcmc(mcmc), posterior())


@pytest.mark.slow
def test_parallel_chains():
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from tests.statements.test_handlers import *
with warnings.catch_warnings(action="error", category=UserWarning):  # as for too few devices
    mcmc = run_nuts(gaussian, num_chains=2, chain_method="parallel")
assert_posterior(ssdgp.Fit.from_mcmc(mcmc), posterior())
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.slow
@NO_FALSE_ALARM
def test_jit_model_args_serves_a_second_series():
    mcmc, y = run_nuts(gaussian, Y, T, jit_model_args=True), np.nan_to_num(3 - Y)
    mcmc.run(jax.random.key(1), y[::-1], T[::-1])
    fit = ssdgp.Fit.from_mcmc(mcmc, y[::-1], T[::-1])
    assert_posterior(fit, np.flip(posterior(y), 1))

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from scipy import special, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Matern
from numpyro_ssdgp.inference.layout import Layout
from numpyro_ssdgp.inference.svi.method import Variational
from numpyro_ssdgp.models.replay import inspect_trace

SIZE = 60
_random = np.random.default_rng(0)
Y = _random.normal(size=(SIZE, 1)) * np.exp(1.5 * _random.normal(size=(SIZE, 1)))
COUNTS = np.arange(SIZE) > 0


def model(y):
    """Series of one point of unknown scale, whose posterior is skewed but has a quadrature."""
    variation = numpyro.sample("variation", dist.LogNormal(0, 0.5))
    with handlers.scope(prefix="a"), numpyro.plate("series", SIZE), handlers.mask(mask=COUNTS):
        noise_scale = Exp(Matern(0.5, 1.0, variation))
        ssdgp.observe("y", Matern(0.5, 1.0, 1e-3), np.zeros(1), noise_scale, obs=y)


def exact():
    """The log evidence, and the mean and spread of the log variation, by quadrature."""
    logs, normals = np.linspace(-1, 1.5, 400), np.linspace(-8, 8, 801)
    scales = np.hypot(np.exp(np.exp(logs)[:, None] * normals), 1e-3)
    terms = stats.norm.logpdf(Y[COUNTS, None], 0, scales) + stats.norm.logpdf(normals)
    joint = special.logsumexp(terms, -1, normals[1] - normals[0]).sum(0)
    joint += stats.norm.logpdf(logs, 0, 0.5) + np.log(logs[1] - logs[0])
    weights = special.softmax(joint)
    mean = weights @ logs
    return special.logsumexp(joint), mean, np.sqrt(weights @ (logs - mean) ** 2)


@pytest.mark.slow
def test_particles_close_the_gap_to_the_evidence_and_the_shared_posterior():
    evidence, mean, spread = exact()
    gaps = []
    for count in 1, 8:
        guide = ssdgp.AutoGaussMarkov(model, num_particles=count)
        svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, 8000)), Trace_ELBO())
        result = svi.run(jax.random.key(0), 8000, Y, progress_bar=False, stable_update=True)
        gaps.append(evidence + result.losses[-1500:].mean())
    assert 0 < gaps[1] < gaps[0] / 3
    fit = ssdgp.Fit.from_svi(svi, result, Y)
    refit = Variational(progress_bar=False).run(fit._posterior.bound)
    assert abs(evidence - refit.convergence.history["elbo"][-100:].mean()) < gaps[0] / 3
    for logs in np.log(fit.draws["variation"]), np.log(refit.draws["variation"]):
        assert abs(logs.mean() - mean) < 0.3 * spread
        np.testing.assert_allclose(logs.std(), spread, rtol=0.2)


@pytest.mark.slow
def test_fit_and_numpyro_s_svi_reach_the_same_posterior():
    t = np.arange(40.0)
    y = np.where(t < 20, 0.0, 1.0) + 0.1 * np.random.default_rng(0).normal(size=len(t))
    parent = Matern(0.5, 8.0, dist.HalfNormal(1.0), mean=dist.Normal(3.0, 1.0))
    process, noise = Matern(0.5, Exp(parent), dist.LogNormal(-0.5, 0.5)), dist.LogNormal(-2, 1)

    def one_series():
        ssdgp.observe("y", process, t, noise, obs=y)

    guide, rate = ssdgp.AutoGaussMarkov(one_series), optax.cosine_decay_schedule(0.03, 12_000)
    svi = SVI(one_series, guide, optax.adam(rate, b2=0.99), Trace_ELBO())
    result = svi.run(jax.random.key(0), 12_000, progress_bar=False, stable_update=True)
    theirs = ssdgp.Fit.from_svi(svi, result)
    ours = ssdgp.fit(t, y, process, noise_scale=noise, method="svi", progress_bar=False)
    elbo = ours.convergence.history["elbo"][-100:].mean()
    np.testing.assert_allclose(elbo, -result.losses[-2000:].mean(), atol=0.5)
    for name, draws in theirs.draws.items():
        shift = (ours.draws[name].mean((0, 1)) - draws.mean((0, 1))) / draws.std((0, 1))
        assert np.abs(shift).max() < 0.3, name
        np.testing.assert_allclose(ours.draws[name].std((0, 1)), draws.std((0, 1)), rtol=0.25)


def test_the_guide_s_size_is_linear_in_the_series():
    def many(size):
        shared = numpyro.sample("shared", dist.HalfNormal())
        with numpyro.plate("series", size):
            process = Matern(0.5, dist.LogNormal(0, shared), dist.HalfNormal())
            ssdgp.observe("y", process, np.arange(3.0), 1.0, obs=np.zeros((size, 3)))

    layout = inspect_trace(lambda: many(500), Layout.of)
    assert [group.shape for group in layout.groups] == [(1,), (500, 2)]
    # Each series' two values are correlated with each other and with the shared one.
    assert layout.num_sources((500,)) == 3

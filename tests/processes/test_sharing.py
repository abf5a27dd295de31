import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Known, MarginalGP, Matern, Softplus

T, Y = np.linspace(0, 2, 7), np.sin(np.arange(7.0))
NORMALS = np.random.default_rng(0).normal(size=(7, 1))


def path(scale):
    """That of a Matérn-1/2 of unit length scale."""
    return scale * np.linalg.cholesky(np.exp(-np.abs(T[:, None] - T))) @ NORMALS[:, 0]


@pytest.mark.parametrize("through_jit", [False, True])
def test_one_parent_drives_a_length_scale_another_term_and_the_noise(through_jit):
    parent = Matern(0.5, 1.0, dist.HalfNormal())
    process = Matern(0.5, Exp(parent), 1.0) + Matern(0.5, 2.0, Softplus(parent), name="b")
    values = {"y.length_scale.magnitude": 0.6, "y.length_scale.innovations": NORMALS}

    def density(process):
        # Under `jit` the process is rebuilt from its leaves, so no object occurs twice in it.
        noise_scale = 0.3 if through_jit else Exp(parent)
        value, trace = log_density(ssdgp.observe, ("y", process, T, noise_scale, Y), {}, values)
        assert {name for name, site in trace.items() if site["type"] == "sample"} == {"y", *values}
        return value

    u = path(0.6)
    known = Matern(0.5, Known(np.exp(u)), 1.0) + Matern(0.5, 2.0, Known(np.logaddexp(0, u)))
    expected = MarginalGP(known, T, 0.3 if through_jit else np.exp(u)).log_prob(Y)
    expected += stats.norm.logpdf(NORMALS).sum() + stats.halfnorm.logpdf(0.6)
    assert_allclose((jax.jit(density) if through_jit else density)(process), expected, 1e-10)


def test_a_shared_parent_is_drawn_before_all_that_it_drives():
    root = Matern(0.5, 1.0, 0.5)
    process = Matern(0.5, Exp(root), Exp(Matern(0.5, Exp(root), 0.5)))
    order = []

    def run():
        order.extend(handlers.trace(handlers.seed(ssdgp.latent, 0)).get_trace("f", process, T))

    jax.eval_shape(run)
    assert order[:3] == [f"f{site}.innovations" for site in (".length_scale", ".magnitude", "")]


@pytest.mark.slow
def test_the_joint_state_and_a_forecast_hold_the_parent_once():
    parent = Matern(0.5, 1.0, 0.5)
    process = Matern(0.5, Exp(parent), Exp(parent))
    sde, states = ssdgp.JointSDE(process), ssdgp.SSDGP(process, T).sample(jax.random.key(0))
    assert states.shape == (7, 2)
    assert_allclose(*sde.parents(states, T).values())
    u = np.exp(states[:, 1])
    expected = ssdgp.SSDGP(parent, T).log_prob(states[:, 1:])
    expected += ssdgp.SSDGP(Matern(0.5, Known(u), Known(u)), T).log_prob(states[:, :1])
    assert_allclose(ssdgp.SSDGP(process, T).log_prob(states), expected, 1e-10)
    fit = ssdgp.fit(T, Y, process, noise_scale=0.3, method="svi", progress_bar=False)
    assert list(fit.draws) == ["y.length_scale.innovations"]
    paths = fit.predict([-1.0, 1.0, 3.0]).parents
    assert_allclose(paths["y.length_scale"], paths["y.magnitude"])


def test_a_term_cannot_be_shared():
    term = Matern(0.5, 1.0, 1.0)
    for build in (
        lambda: term + term,
        lambda: term + Matern(0.5, Exp(term), 1.0),
        lambda: ssdgp.observe("y", term, T, Exp(term), Y),
    ):
        with pytest.raises(ValueError, match="only a parent can be shared"):
            build()

"""`NonCentred` is a change of variables, which a dense Jacobian checks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.reparam import TransformReparam
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import LCD, SSDGP, TME, Euler, Exp, Matern
from numpyro_ssdgp.models.replay import inspect_trace, is_latent, statements_of
from numpyro_ssdgp.statements.non_centred import NonCentred

T = np.array([0.3, 0.0, 0.45, 0.1])
slow = pytest.mark.slow


def rough(magnitude=0.8):
    return Matern(0.5, Exp(Matern(0.5, 2.0, 0.5, 0.2)), magnitude, 3.0)


def smooth(**how):
    parent = Matern(0.5, 2.0, 0.3, 0.2)
    return Matern(1.5, Exp(parent), Exp(parent), 3.0, **how)


def observed(prior, **how):
    x = numpyro.sample("x", prior, **how)
    numpyro.sample("y", dist.Normal(x[..., -1].sum(), 1.0), obs=0.3)


def in_a_plate_and_a_scope():
    with handlers.scope(prefix="a"), numpyro.plate("series", 2):
        observed(SSDGP(rough(), T))


def tempered():
    with handlers.scale(scale=0.5):
        observed(SSDGP(rough(np.array([0.5, 1.0])), T).to_event(1))


def reparameterised(scheme):
    model = handlers.reparam(observed, {"x": TransformReparam()})
    return lambda: model(SSDGP(rough(), T, scheme))


def double_well():
    sde = ssdgp.SDE(lambda x, t: x - x**3, lambda x, t: 0.5 + 0.1 * x**2)
    observed(ssdgp.SDEPath(sde, T, dist.LogNormal(), Euler()), sample_shape=(2,))


def expanded():
    observed(SSDGP(smooth(), T, TME(3)))


def warped_sum():
    observed(SSDGP(smooth(warped=True) + rough(), T, LCD(substeps=2)))


@pytest.mark.parametrize(
    "model",
    [
        in_a_plate_and_a_scope,
        pytest.param(reparameterised(Euler()), id="reparameterised"),
        double_well,
        *(pytest.param(model, marks=slow) for model in (tempered, expanded, warped_sum)),
    ],
)
def test_the_density_differs_by_the_jacobian(model):
    shapes = inspect_trace(
        NonCentred(model), lambda x: {n: s["value"].shape for n, s in x.items() if is_latent(s)}
    )
    random = np.random.default_rng(0)
    flat, unravel = ravel_pytree({n: random.normal(size=shape) for n, shape in shapes.items()})

    def own_values(flat):
        rewritten = NonCentred(model)
        density, _ = log_density(rewritten, (), {}, unravel(flat))
        own = rewritten.own_sites(unravel(flat))
        return ravel_pytree(own)[0], (own, density)

    @jax.jit
    def sides(flat):
        jacobian, (own, density) = jax.jacfwd(own_values, has_aux=True)(flat)
        given = NonCentred(model, own)
        log_density(given, (), {}, unravel(0 * flat))
        expected = log_density(model, (), {}, own)[0] + jnp.linalg.slogdet(jacobian)[1]
        return density, expected, ravel_pytree(given.implied)[0]

    density, expected, implied = sides(flat)
    assert_allclose(density, expected, 1e-9)
    assert_allclose(implied, flat, atol=1e-7)


def test_the_new_sites_are_those_of_latent():
    def names(trace):
        shapes = {n: s["value"].shape for n, s in trace.items() if is_latent(s)}
        return shapes, list(statements_of(trace))

    assert inspect_trace(NonCentred(in_a_plate_and_a_scope), names) == (
        {"a/x.length_scale.innovations": (2, 4, 1), "a/x.innovations": (2, 4, 1)},
        ["a/x"],
    )


@slow
def test_the_scheme_s_factor_survives_nearly_equal_times_in_float32():
    t = np.cumsum([0.0, 0.1, 1e-6, 0.1, 1e-5, 1e-4, 0.1])
    random = np.random.default_rng(0)
    draws = {"x.innovations": (7, 2), "x.length_scale.innovations": (7, 1)}
    draws = {name: random.normal(size=shape) for name, shape in draws.items()}

    def density():
        model = NonCentred(lambda: observed(SSDGP(smooth(), t, TME(3))))
        return jax.jit(lambda draws: log_density(model, (), {}, draws)[0])(draws)

    with jax.enable_x64(False):
        narrow = float(density())
    assert_allclose(narrow, density(), atol=0.01)

import itertools

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from numpyro_ssdgp import SHO, Known, MarginalGP, Matern, conditional_covariance
from tests import terms

RANDOM = np.random.default_rng(0)
T, Y = np.sort(RANDOM.uniform(0, 6, 12)), RANDOM.normal(size=12)
STEPS = np.array([0, 1e-9, 1e-4, 0.01, 0.29, 0.31, 1, 7, 300])
QUALITIES = np.array([1e-3, 0.1, 0.499999, 0.5, 0.500001, 0.7, 5, 1e4])


def exact_step(step, quality):
    transition = mpmath.expm(mpmath.matrix([[0, 1], [-1, -1 / mpmath.mpf(quality)]]) * step)
    return transition, mpmath.eye(2) - transition * transition.T


def steps_of(quality):
    return SHO(2 * np.pi, quality, 1.0)._transitions(jax.numpy.asarray(STEPS)).matrices()


@pytest.fixture(scope="module")
def exact():
    """F and Q, and their derivatives for the quality, each (qualities, steps, 2, 2, 2)."""
    found, change = [], mpmath.mpf(10) ** -25
    with mpmath.workdps(90):
        for quality, step in itertools.product(QUALITIES, STEPS[1:]):
            here, there = (
                exact_step(mpmath.mpf(step), mpmath.mpf(quality) + h) for h in (0, change)
            )
            slopes = [(b - a) / change for a, b in zip(here, there, strict=True)]
            found.append([[m.tolist() for m in pair] for pair in (here, slopes)])
    return np.moveaxis(np.array(found, float).reshape(len(QUALITIES), -1, 2, 2, 2, 2), 2, 0)


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-11), (False, 1e-4)])
def test_steps_keep_relative_precision_at_any_damping(exact, wide, tolerance):
    with jax.enable_x64(wide):
        transition, covariance = (
            np.array(x)[:, 1:] for x in jax.jit(jax.vmap(steps_of))(QUALITIES)
        )
    assert_allclose(transition, exact[0][:, :, 0], tolerance, tolerance)
    spreads = np.sqrt(np.diagonal(exact[0][:, :, 1], 0, -2, -1))
    size = spreads[..., None] * spreads[..., None, :]
    assert_allclose(covariance / size, exact[0][:, :, 1] / size, 0, tolerance)


def test_derivatives_of_the_steps_are_exact_through_critical_damping(exact):
    slopes = np.stack(jax.jit(jax.vmap(jax.jacfwd(steps_of)))(QUALITIES), 2)[:, 1:]
    assert_allclose(slopes[1:], exact[1][1:], 1e-7, 1e-12)
    assert_allclose(slopes[:, :3, 1, 0, 0], exact[1][:, :3, 1, 0, 0], 1e-7)


@jax.jit
@jax.value_and_grad
def ours(parameters):
    return MarginalGP(SHO(*parameters), T, 0.3).log_prob(Y)


@jax.jit
@jax.value_and_grad
def dense(parameters):
    return terms.log_density(terms.sho(T, T, *parameters) + 0.09 * np.eye(12), Y)


@given(st.floats(0.1, 30), st.floats(0.1, 0.49) | st.floats(0.51, 100), st.floats(0.1, 10))
def test_value_and_gradient_equal_dense_algebra(period, quality, magnitude):
    parameters = np.array([period, quality, magnitude])
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, 1e-7, 1e-8), ours(parameters), dense(parameters)
    )


def test_critical_damping_is_a_matern():
    value, gradient = ours(np.array([2.0, 0.5, 1.0]))
    assert_allclose(value, MarginalGP(Matern(1.5, 3**0.5 / np.pi, 1.0), T, 0.3).log_prob(Y), 1e-12)
    either_side = [dense(np.array([2.0, 0.5 + h, 1.0]))[1] for h in (-1e-4, 1e-4)]
    assert_allclose(gradient, np.mean(either_side, 0), 1e-4)


@pytest.mark.parametrize("quality", [0.2, 3.0])
def test_it_is_the_term_of_celerite2(quality):
    celerite2 = pytest.importorskip("celerite2")
    gp = celerite2.GaussianProcess(celerite2.terms.SHOTerm(rho=1.7, Q=quality, sigma=0.8))
    gp.compute(T, yerr=0.3)
    assert_allclose(ours(np.array([1.7, quality, 0.8]))[0], gp.log_likelihood(Y), 1e-10)


def test_a_period_that_varies_warps_time():
    periods = RANDOM.uniform(1, 3, 12)
    turns = np.cumsum(np.diff(T, prepend=T[0]) / np.append(1, periods[:-1]))
    found = conditional_covariance(SHO(Known(periods), 2.0, 0.8), T)
    assert_allclose(found, terms.sho(turns, turns, 1.0, 2.0, 0.8), 0, 1e-12)

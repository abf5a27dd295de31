import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from numpyro_ssdgp.sde.discretization import Euler
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.tme import TME
from tests.sde.oracles import BENES, LINEAR, A, B, Exact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def drift(x, t, lib=jnp):
    return [x[1] + t * x[0], lib.sin(x[0]) - x[1]]


def dispersion(x, t, lib=jnp):
    return [[1 + t, x[1] / 2], [x[0], 1]]


GENERAL = SDE(drift, dispersion)
X, T = sympy.Matrix(sympy.symbols("u v")), sympy.Symbol("t")
POINT = {X[0]: 0.4, X[1]: -0.7, T: 0.3}


def symbolic_powers(expression, order):
    a, b = sympy.Matrix(drift(X, T, sympy)), sympy.Matrix(dispersion(X, T))
    powers = [expression]
    for _ in range(order):
        f = powers[-1]
        spread = (b * b.T * sympy.hessian(f, X)).trace() / 2
        powers.append(sympy.expand(f.diff(T) + f.diff(X).dot(a) + spread))
    return np.array([float(f.xreplace(POINT)) / math.factorial(r) for r, f in enumerate(powers)])


@pytest.fixture(scope="module")
def symbolic_moments():
    first = [symbolic_powers(u, 4) for u in X]
    second = [
        [symbolic_powers(X[i] * X[j], 4) - np.convolve(first[i], first[j])[:5] for j in range(2)]
        for i in range(2)
    ]
    return np.array(first), np.array(second)


@pytest.mark.parametrize(("scheme", "order"), [(Euler(), 1), *[(TME(r), r) for r in range(1, 5)]])
def test_moments_equal_sympy(scheme, order, symbolic_moments):
    powers = 0.1 ** np.arange(order + 1)
    moments = scheme.moments(GENERAL, [0.4, -0.7], 0.3, 0.1)
    for actual, series in zip(moments, symbolic_moments, strict=True):
        assert_allclose(actual, series[..., : order + 1] @ powers, rtol=1e-12)


def test_expectation_and_generator_equal_sympy():
    def function(x, t):
        return x[0] ** 3 * x[1] + t**2

    series, x = symbolic_powers(function(X, T), 2), jnp.array([0.4, -0.7])
    steps = np.array([0.0, 0.1, 0.5])
    actual = TME(2).expectation(function, GENERAL, x, 0.3, steps)
    assert_allclose(actual, np.polyval(series[::-1], steps), rtol=1e-12)
    assert_allclose(jax.jit(GENERAL.generator(function))(x, 0.3), series[1], rtol=1e-12)


benes_moments = jax.jit(lambda x, dt: TME(2).moments(BENES, x, 0.0, dt))


@given(st.floats(-5, 5), st.floats(0, 10))
def test_benes_moments_are_exact_at_order_two(x, dt):
    mean, covariance = benes_moments(x, dt)
    assert_allclose(mean, [x + np.tanh(x) * dt], atol=1e-12)
    assert_allclose(covariance, [[dt + (dt / np.cosh(x)) ** 2]], atol=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_error_falls_at_the_promised_order(order):
    growth = SDE(lambda x, t: 0.7 * x, lambda x, t: 0.5 * x)
    dt = np.array([0.02, 0.01])
    mean, covariance = TME(order).moments(growth, [2.0], 0.0, dt)
    exact = 2 * np.exp(0.7 * dt)
    for error in (mean[:, 0] - exact, covariance[:, 0, 0] - exact**2 * np.expm1(0.25 * dt)):
        assert np.log2(error[0] / error[1]) == pytest.approx(order + 1, abs=0.05)


def test_euler_substeps_compose_exactly_on_a_linear_model():
    mean, covariance, matrix = np.array([1.0, 2.0]), np.zeros((2, 2)), np.eye(2) + A / 5
    actual = Euler(substeps=5).moments(LINEAR, mean, 0.0, 1.0)
    for _ in range(5):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + B @ B.T / 5
    assert_allclose(actual[0], mean, rtol=1e-12)
    assert_allclose(actual[1], covariance, rtol=1e-12)


def test_substeps_converge_and_follow_time():
    x = jnp.array([1.0, 2.0])
    actual = TME(3, substeps=100).moments(LINEAR, x, 0.0, 1.0)
    assert_allclose(actual[1], Exact().moments(LINEAR, x, 0.0, 1.0)[1], atol=1e-6)
    ramp = SDE(lambda x, t: t, lambda x, t: t)
    mean, covariance = TME(3, substeps=3).moments(ramp, 0.0, 1.0, 2.0)
    assert_allclose([mean[0], covariance[0, 0]], [(9 - 1) / 2, (27 - 1) / 3])


def test_no_cancellation_far_from_zero(float32):
    sde = SDE(lambda x, t: 1e6 - x, lambda x, t: 0.1)
    _, covariance = TME(3).moments(sde, [1e6 + 3], 0.0, 0.01)
    assert covariance.dtype == np.float32
    assert_allclose(covariance, [[-0.01 * np.expm1(-0.02) / 2]], rtol=1e-5)


class Decay(eqx.Module):
    rate: float
    link: object

    def __call__(self, x, t):
        return -self.link(self.rate) * x


def test_gradients_reach_pytrees_and_closures():
    def mean(sde):
        return TME(2).moments(sde, 1.0, 0.0, 0.1)[0][0]

    expected = -0.1 + 0.1**2
    sde = SDE(Decay(0.0, jnp.exp), lambda x, t: 1.0)
    assert_allclose(jax.tree.leaves(jax.jit(jax.grad(mean))(sde)), [expected])
    closure = jax.jacfwd(lambda rate: mean(SDE(lambda x, t: -rate * x, lambda x, t: 1.0)))
    assert_allclose(closure(1.0), expected)


def test_a_change_in_a_closure_is_seen():
    settings = {"rate": 1.0}
    sde = SDE(lambda x, t: settings["rate"], lambda x, t: 1.0)
    before = TME(2).moments(sde, 0.0, 0.0, 1.0)[0]
    settings["rate"] = 3.0
    assert_allclose(TME(2).moments(sde, 0.0, 0.0, 1.0)[0], 3 * before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TME(0), "`order`"),
        (lambda: TME(2.5), "`order`"),
        (lambda: TME(30), "limit is 5.*substeps"),
        (lambda: TME(5).moments(BENES, np.ones(40), 0.0, 1.0), "derivatives.*limit"),
        (lambda: Euler(substeps=0), "`substeps`"),
        (lambda: SDE(drift, 1.0), "`dispersion` must be a function"),
        (lambda: Euler().moments(drift, 0.0, 0.0, 1.0), "`sde`"),
        (lambda: Euler().moments(BENES, 0.0, 0.0, -1.0), "`dt`"),
        (lambda: Euler().moments(BENES, np.nan, 0.0, 1.0), "`x`"),
        (lambda: Euler().moments(GENERAL, np.ones(3), 0.0, 1.0), "`drift`"),
        (lambda: Euler().moments(SDE(drift, lambda x, t: B.T), [0, 0], 0, 1), "`dispersion`"),
        (lambda: TME(2, substeps=2).expectation(drift, BENES, 0.0, 0.0, 1.0), "`substeps`"),
        (lambda: TME(2).theta(BENES, np.ones((3, 1)), 0.0), "one state"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

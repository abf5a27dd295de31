import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled import fallback
from numpyro_ssdgp._numerics.recursion import linear_recursion, moment_recursion

RANDOM = np.random.default_rng(0)
MATRICES, OFFSETS = 0.5 * RANDOM.normal(size=(7, 3, 3)), RANDOM.normal(size=(7, 3))


@jax.jit
def factor_and_solve(covariance, right):
    return small.cholesky(covariance), small.solve_psd(covariance, right)


@given(st.integers(0, 10**6), st.integers(0, 4))
def test_semi_definite_matrices_factor_and_solve(seed, rank):
    root = np.random.default_rng(seed).normal(size=(4, 4)) * (np.arange(4) < rank)[:, None]
    covariance = root @ root.T
    factor, solution = factor_and_solve(covariance, covariance[:, :2])
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-12)
    np.testing.assert_allclose(covariance @ solution, covariance[:, :2], atol=1e-10)


def plain_recursion(matrices, offsets, reverse):
    def step(state, terms):
        return (terms[0] @ state + terms[1],) * 2

    return jax.lax.scan(step, jnp.zeros(3), (matrices, offsets), reverse=reverse)[1]


@pytest.mark.parametrize("reverse", [False, True])
def test_recursions_and_their_derivatives(reverse):
    @jax.jit(static_argnums=0)
    def results(recursion):
        def states(matrices, offsets):
            return recursion(matrices, offsets, reverse=reverse)

        gradients = jax.grad(lambda *a: jnp.sin(states(*a)).sum(), (0, 1))(MATRICES, OFFSETS)
        return jax.jvp(states, (MATRICES, OFFSETS), (MATRICES**2, OFFSETS**2)), gradients

    jax.tree.map(np.testing.assert_allclose, results(linear_recursion), results(plain_recursion))
    response = jax.jacobian(plain_recursion, 1)(MATRICES, OFFSETS, reverse).reshape(7, 3, -1)
    _, covariances = moment_recursion(
        MATRICES, OFFSETS, np.tile(np.eye(3), (7, 1, 1)), reverse=reverse
    )
    np.testing.assert_allclose(covariances, response @ response.mT)


def test_the_loop_is_marked_for_the_cpu_alone_and_runs_unmarked(monkeypatch):
    def run():
        return jax.jit(lambda offsets: linear_recursion(MATRICES, offsets))

    def module(platform):
        return jax.export.export(run(), platforms=[platform])(OFFSETS).mlir_module()

    assert "xla_cpu_small_call" in module("cpu")
    assert "xla_cpu_small_call" not in module("cuda")
    monkeypatch.setattr(fallback, "_has_failed", True)
    assert "xla_cpu_small_call" not in module("cpu")
    np.testing.assert_allclose(run()(OFFSETS), plain_recursion(MATRICES, OFFSETS, False))

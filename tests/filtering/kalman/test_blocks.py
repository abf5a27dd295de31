import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_ssdgp import Known, MarginalGP, Matern, Oscillator
from numpyro_ssdgp.filtering.kalman import process_likelihood
from tests import oracles
from tests.kinds import Spring

RANDOM = np.random.default_rng(0)
T = np.cumsum(RANDOM.uniform(0.1, 0.5, 16))
Y = np.where(np.isin(np.arange(16), [0, 3, 4, 15]), np.nan, RANDOM.normal(size=16))
PATHS = RANDOM.uniform(0.5, 2.0, (3, 16))


@pytest.fixture
def in_blocks_of(monkeypatch):
    """Gives a log density that takes the blocked route at any length, and is traced anew."""

    def make(block_size, process_of):
        monkeypatch.setattr(process_likelihood, "_BLOCK_SIZE", 0)
        monkeypatch.setattr(process_likelihood, "_MIN_BLOCK_TIMES", block_size)
        monkeypatch.setattr(process_likelihood, "_BLOCKS_FROM", 0 if block_size else 10**9)
        steps = np.diff(T, prepend=T[0])

        def log_density(paths):
            process = process_of(*np.ones((2, 16)))
            process = jax.tree.unflatten(
                jax.tree.structure(process), [*paths[:2], *jax.tree.leaves(process)[2:]]
            )
            return process_likelihood.log_likelihood(process, steps, paths[2], Y)

        return log_density

    return make


def matern(length, magnitude):
    return Matern(1.5, length, magnitude, 0.3)


@pytest.mark.parametrize("block_size", [4, 7])
def test_value_and_gradient_equal_dense_algebra(in_blocks_of, block_size):
    def dense(paths):
        kernel = oracles.varying_matern_kernel(1.5, paths[0], paths[1], T)
        return oracles.log_density(kernel + np.diag(paths[2] ** 2), Y, 0.3)

    value, gradient = jax.jit(jax.value_and_grad(in_blocks_of(block_size, matern)))(PATHS)
    np.testing.assert_allclose(value, dense(PATHS), rtol=1e-10)
    direction = np.random.default_rng(1).normal(size=PATHS.shape)
    slope = oracles.finite_difference(lambda h: dense(PATHS + h * direction), np.zeros(1))
    np.testing.assert_allclose(np.sum(gradient * direction), slope, rtol=1e-7)


def batched_gradient(function):
    return jax.vmap(jax.grad(function))(np.stack([PATHS, PATHS[::-1]]))


def curvature(function):
    return jax.jvp(jax.grad(function), (PATHS,), (PATHS[::-1],))[1]


@pytest.mark.parametrize(
    ("process_of", "transform"),
    [
        (lambda *paths: Matern(0.5, *paths, warped=True), curvature),
        pytest.param(
            lambda *paths: Oscillator(*paths, 0.7) + Matern(0.5, 2.0, 1.0),
            batched_gradient,
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda *paths: Spring(*paths, 0.7), batched_gradient, marks=pytest.mark.slow),
    ],
    ids=["warped", "sum", "own kind"],
)
def test_blocks_equal_one_pass(in_blocks_of, process_of, transform):
    whole, blocked = (
        jax.jit(lambda size=size: transform(in_blocks_of(size, process_of)))() for size in (0, 5)
    )
    np.testing.assert_allclose(blocked, whole, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200_000,), (300, 1000)])
def test_many_points_keep_no_table_of_states(shape):
    def log_prob(length, y):
        process = Matern(1.5, Known(length), 1.0)
        return MarginalGP(process, np.arange(shape[-1]), 0.1).log_prob(y).sum()

    compiled = jax.jit(jax.grad(log_prob)).lower(*2 * [jnp.ones(shape)]).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 6 * 8 * np.prod(shape)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from numpyro_ssdgp.sde import factors
from numpyro_ssdgp.sde.definiteness import first_indefinite_step, is_semidefinite, repair_covariance
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.simulation import simulate
from numpyro_ssdgp.sde.tme import TME
from tests.sde.oracles import LINEAR

DECAY = SDE(lambda x, t: -4 * x, lambda x, t: 1.0)
seeds = st.integers(0, 2**31)


@pytest.mark.parametrize("kappa", [-0.6, -0.5, 0.5, 0.501])
def test_softplus_example_is_safe_at_every_step_up_to_a_half(kappa):
    sde = SDE(lambda x, t: jax.nn.softplus(x) + kappa * x[::-1], lambda x, t: 1.0)
    x, excess = np.zeros(2), abs(kappa) - 0.5
    assert_allclose(TME(2).theta(sde, x, 0.0), [np.eye(2), [[1, 2 * kappa], [2 * kappa, 1]]])
    assert_allclose(TME(2).eigenvalue_bound(sde, x, 0.0, 3.0), 3 - 9 * excess)
    assert_allclose(TME(2).largest_safe_step(sde, x, 0.0), 1 / excess if excess else np.inf)


def test_safe_step_with_degenerate_noise():
    assert TME(2).largest_safe_step(LINEAR, np.zeros(2), 0.0) == 0
    step = TME(3).largest_safe_step(LINEAR, np.zeros(2), 0.0)
    with pytest.warns(RuntimeWarning, match="indefinite"):
        _, covariances = TME(3).moments(LINEAR, np.zeros(2), 0.0, step * np.array([0.999, 1.001]))
    assert np.sign(np.linalg.eigvalsh(covariances)[:, 0]).tolist() == [1, -1]


def test_safe_step_finds_a_narrow_window():
    terms = np.polynomial.polynomial.polyfromroots([2.0, 2.001])[:, None, None]
    assert first_indefinite_step(terms) == pytest.approx(2.0)


def test_indefinite_covariance_is_never_silent():
    def path(scheme):
        return simulate(jax.random.key(0), DECAY, [0.0, 0.1, 1.0], 1.0, scheme)

    with pytest.raises(ValueError, match=r"substeps.*order.*repair.*LCD"):
        path(TME(2))
    assert np.isnan(jax.jit(path)(TME(2))).ravel().tolist() == [False, False, True]
    assert np.isfinite(path(TME(2, repair=True))).all()
    assert np.isfinite(path(TME(2, substeps=4))).all()
    with pytest.warns(RuntimeWarning, match="indefinite"):
        assert np.isnan(TME(2, substeps=2).moments(DECAY, 1.0, 0.0, 1.0)[1])


repair, check = jax.jit(repair_covariance), jax.jit(is_semidefinite)
repair_gradient = jax.jit(jax.grad(lambda matrix: repair_covariance(matrix).sum()))


@given(seeds, st.integers(1, 3))
def test_detection_and_repair_do_not_depend_on_units(seed, rank):
    rng = np.random.default_rng(seed)
    root, scale = rng.normal(size=(3, 3)), 10 ** rng.uniform(-12, 12, 3)
    units = np.outer(scale, scale)
    good, bad = root[:, :rank] @ root[:, :rank].T, root * [1, 1, -0.5] @ root.T
    assert check(good * units)
    assert not check(bad * units)
    assert_allclose(repair(good * units), good * units, rtol=1e-12)
    assert_allclose(repair(bad * units), repair(bad) * units, rtol=1e-10)
    assert np.linalg.eigvalsh(repair(bad))[0] > 0
    for matrix in (bad, np.eye(3), np.zeros((3, 3))):
        assert np.isfinite(repair_gradient(matrix)).all()


@jax.jit
def refactored(wide, tangent):
    versions = factors.triangularize, lambda wide: factors.cholesky(wide @ wide.T)
    return [jax.jvp(version, (wide,), (tangent,)) for version in versions]


@given(seeds, st.sampled_from([None, 0, 1, 2]))
def test_factors_and_their_derivatives_reproduce_the_covariance(seed, zero_row):
    wide, tangent = np.random.default_rng(seed).normal(size=(2, 3, 5))
    if zero_row is not None:
        wide[zero_row] = tangent[zero_row] = 0
    for factor, change in refactored(wide, tangent):
        assert not jnp.triu(factor, 1).any()
        assert_allclose(factor @ factor.T, wide @ wide.T, atol=1e-12)
        difference = change @ factor.T - tangent @ wide.T
        assert_allclose(difference + difference.T, 0, atol=1e-11)

"""What must hold for any series: invariances, definite covariances and true gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Known, Matern
from tests import entries, oracles
from tests.entries import ENTRIES, TRACEABLE, Problem, standardized, traced

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
pytestmark = pytest.mark.scans_for(name=["observe"], warped=[True])
seeds = st.integers(0, 2**31)
EXACT = [name for name in TRACEABLE if not ENTRIES[name].error]


def among(names):
    return pytest.mark.parametrize("name", [n if n in entries.QUICK else slow(n) for n in names])


def random_problem(seed):
    random = np.random.default_rng(seed)
    t = np.cumsum(random.uniform(0.05, 2, 6)) - 3
    scales = np.exp(0.5 * random.normal(size=8))
    return Problem(t, random.normal(size=6), scales[:6] / 2, *scales[6:], random.normal())


def answers(name, problem, dtype="float64"):
    return standardized(traced(name, problem, dtype), problem)


def at_points(results, index):
    """The results with every axis that runs over the points taken at `index`."""
    return {key: value[np.ix_(*[index] * value.ndim)] for key, value in results.items()}


def assert_same(one, other, tolerance=1e-8):
    for key, value in one.items():
        assert np.isfinite(value).all()
        assert_allclose(value, other[key], tolerance, tolerance, err_msg=key)


@among(TRACEABLE)
@pytest.mark.usefixtures("schedule")
@given(seeds, st.permutations(range(6)))
def test_permuting_the_points_permutes_the_answer(name, seed, order):
    problem = random_problem(seed)
    assert_same(answers(name, problem.reordered(order)), at_points(answers(name, problem), order))


@among(TRACEABLE)
@pytest.mark.usefixtures("schedule")
@given(seeds, st.integers(-12, 15), st.integers(-21, 15), st.floats(-1e3, 1e3))
def test_units_and_origins_do_not_matter(name, seed, time_exponent, exponent, origin):
    problem, unit = random_problem(seed), 10.0**exponent
    moved = problem._replace(t=problem.t + origin).in_units(
        10.0**time_exponent, unit, origin * unit
    )
    assert_same(answers(name, moved), answers(name, problem), 1e-7)


@among([n for n in EXACT if not (ENTRIES[n].is_sde or n in entries.PRIORS)])
@pytest.mark.usefixtures("schedule")
@given(seeds, st.integers(-12, 15), st.integers(-21, 15))
def test_units_do_not_matter_in_float32(name, seed, time_exponent, exponent):
    problem = random_problem(seed)
    scaled = problem.in_units(10.0**time_exponent, 10.0**exponent)
    assert_same(answers(name, scaled, "float32"), answers(name, problem), 1e-3)


@among([name for name in EXACT if not ENTRIES[name].is_path])
@pytest.mark.usefixtures("schedule")
@given(seeds, st.lists(st.floats(-20, 20), min_size=2, max_size=2))
def test_missing_points_may_go_anywhere_in_a_stationary_model(name, seed, places):
    whole, kept = random_problem(seed), [0, 1, 2, 3]
    problem = whole._replace(
        t=np.append(whole.t[kept], places), y=np.append(whole.y[kept], [np.nan] * 2)
    )
    without = entries.dense(ENTRIES[name], whole.reordered(kept))
    assert_same(at_points(answers(name, problem), kept), without)


@functools.partial(jax.jit, static_argnums=0)
def varying(warped, t, y, length_scale, magnitude):
    process = Matern(1.5, Known(length_scale), Known(magnitude), warped=warped)
    process += ssdgp.Oscillator(Known(1 / length_scale), 2.0, Known(magnitude))
    density = ssdgp.MarginalGP(process, t, 0.3).log_prob(y)
    return {"log_density": density, "covariance": ssdgp.conditional_covariance(process, t)}


@pytest.mark.parametrize("warped", [False, slow(True)])
@pytest.mark.usefixtures("schedule")
@given(seeds, st.integers(0, 4), st.floats(0, 0.999))
def test_splitting_a_step_under_varying_parameters_changes_nothing(warped, seed, step, share):
    t, y, *_ = random_problem(seed)
    paths = np.exp(np.random.default_rng(seed).normal(size=(2, 6)))
    middle = t[step] + share * (t[step + 1] - t[step])
    split = np.append(t, middle), np.append(y, np.nan), *np.column_stack([paths, paths[:, step]])
    assert_same(at_points(varying(warped, *split), np.arange(6)), varying(warped, t, y, *paths))


@pytest.mark.slow
@given(seeds)
def test_substeps_of_an_exact_scheme_change_nothing(seed):
    problem = random_problem(seed)
    assert_same(standardized(in_substeps(problem), problem), answers("gaussian_smoother", problem))


@jax.jit
def in_substeps(problem):
    sde = ssdgp.JointSDE(problem.process())
    estimate = ssdgp.gaussian_smoother(
        sde,
        problem.t,
        sde.initial(problem.t),
        lambda x, t, noise_scale: dist.Normal(sde.signal(x, t), noise_scale),
        problem.y,
        discretization=ssdgp.LCD(substeps=3),
        covariates=problem.noise_scale,
    )
    return {"log_density": estimate.log_likelihood, "std": estimate.std[:, 0]}


def deep(x):
    return Matern(1.5, Exp(Matern(0.5, jnp.exp(x[0]), 0.5, x[1])), jnp.exp(x[2]))


def noisy(noise_scale):
    return lambda x, t: dist.Normal(x[0], noise_scale)


@jax.jit
def covariances(t, y, paths):
    process = Matern(2.5, Known(paths[0]), Known(paths[1]))
    sde = ssdgp.JointSDE(deep(jnp.log(paths[2]) / 4))
    problem = sde, t, sde.initial(t), noisy(paths[2, 3]), y
    return (
        ssdgp.conditional_covariance(process, t),
        ssdgp.DenseDGP(process, t).conditional_covariance(jnp.zeros((6, 1))),
        ssdgp.gaussian_smoother(*problem, discretization=ssdgp.LCD()).covariance,
    )


@pytest.mark.parametrize("dtype", [slow("float64"), "float32"])
@given(seeds, st.integers(-9, 3))
def test_covariances_stay_positive_semi_definite(dtype, seed, step_exponent):
    random = np.random.default_rng(seed)
    t = random.integers(0, 8, 6) * 10.0**step_exponent
    y = np.where(random.random(6) < 0.3, np.nan, random.normal(size=6))
    paths = np.exp(random.normal(size=(3, 6)))
    with jax.enable_x64(dtype == "float64"):
        matrices = covariances(t, y, paths)
    for matrix in (np.array(matrix, float) for matrix in matrices):
        std = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
        correlation = matrix / std[..., None] / std[..., None, :]
        assert np.linalg.eigvalsh(correlation).min() > -100 * np.finfo(dtype).eps


def observed(x, t, y):
    arguments = "y", deep(x), t, jnp.exp(x[3]), y
    return log_density(ssdgp.observe, arguments, {}, {"y.length_scale.innovations": x[4:, None]})[0]


def latent(x, t, y):
    sites = {"f.length_scale.innovations": x[4:, None], "f.innovations": x[:, None][4:] * x[2:4]}
    trace = log_density(ssdgp.latent, ("f", deep(x), t), {}, sites)[1]
    return trace["f"]["value"] @ jnp.nan_to_num(y)


def filtered(x, t, y):
    sde = ssdgp.JointSDE(deep(x))
    model = sde, t, sde.initial(t), noisy(jnp.exp(x[3]))
    return ssdgp.FilteredSDE(*model, discretization=ssdgp.LCD()).log_prob(y)


def sde_path(x, t, y):
    sde = ssdgp.SDE(lambda z, t: x[0] * jnp.tanh(z), lambda z, t: jnp.exp(x[1]))
    return ssdgp.SDEPath(sde, t, dist.Normal(x[2]), ssdgp.Euler()).log_prob(x[4:, None])


OBJECTIVES = {
    "observe": observed,
    "latent": latent,
    "FilteredSDE": filtered,
    "SDEPath": sde_path,
    "SSDGP": lambda x, t, y: ssdgp.SSDGP(deep(x), t).log_prob(x[4:, None] * x[:3]),
    "DenseDGP": lambda x, t, y: ssdgp.DenseDGP(deep(x), t, jnp.exp(x[3])).log_prob(
        jnp.column_stack([y, x[4:]])
    ),
    "SpectralGP": lambda x, t, y: ssdgp.SpectralGP(
        t, jnp.exp(x[:2]), jnp.exp(x[2]), jnp.exp(x[:2]), jnp.exp(x[3]), x[4:]
    ).log_prob(y),
}


@functools.cache
def with_gradient(name):
    return jax.jit(jax.value_and_grad(OBJECTIVES[name]))


@pytest.mark.parametrize(
    "name", [slow(n) if n in ("latent", "FilteredSDE") else n for n in OBJECTIVES]
)
@pytest.mark.usefixtures("schedule")
@given(seeds)
def test_gradients_match_finite_differences(name, seed):
    random = np.random.default_rng(seed)
    t, y, *_ = random_problem(seed).reordered(random.permutation(6))
    y[random.integers(6)] = np.nan
    if name not in ("SSDGP", "SDEPath", "DenseDGP"):
        t[0] = t[1]
    x, direction = 0.5 * random.normal(size=(2, 10))
    slope = oracles.finite_difference(
        lambda s: float(with_gradient(name)(x + s * direction, t, y)[0]), np.zeros(1)
    )
    assert np.isfinite(slope)
    assert_allclose(with_gradient(name)(x, t, y)[1] @ direction, slope[0], 1e-6, 1e-8)

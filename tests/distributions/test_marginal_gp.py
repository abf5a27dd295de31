import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Known, MarginalGP, Matern
from tests import oracles
from tests.kinds import RandomWalk, Spring

SIZE = 12
RANDOM = np.random.default_rng(0)
T = np.sort(RANDOM.uniform(0, 5, SIZE))
Y = np.where(np.isin(np.arange(SIZE), [0, 5, SIZE - 1]), np.nan, RANDOM.normal(size=SIZE))
# Length scale, magnitude, noise scale and mean, at each time.
PATHS = np.exp(0.3 * RANDOM.normal(size=(4, SIZE))) * np.array([[1.0], [1.2], [0.3], [0.2]])


def matern_case(nu, warped):
    return (
        lambda length, size, mean: Matern(
            nu, Known(length), Known(size), Known(mean), warped=warped
        ),
        lambda length, size: oracles.varying_matern_kernel(nu, length, size, T, warped),
    )


def oscillator_kernel(length, size):
    coefficients = map(oracles.oscillator_coefficients, 1 / length, length, size)
    return oracles.state_covariance(list(coefficients), T)[:, 0, :, 0]


CASES = {
    "matern-1/2": matern_case(0.5, False),
    "matern-3/2": matern_case(1.5, False),
    "matern-5/2": matern_case(2.5, False),
    "warped-5/2": matern_case(2.5, True),
    "sum": (
        lambda length, size, mean: (
            ssdgp.Oscillator(Known(1 / length), Known(length), Known(size), Known(mean))
            + Matern(1.5, 2.0, Known(size), warped=True)
        ),
        lambda length, size: (
            oscillator_kernel(length, size)
            + np.outer(size, size) * oracles.matern_kernel(1.5, 2, 1, T)
        ),
    ),
    "user-kind": (
        lambda length, size, mean: (
            Spring(Known(3**0.5 / length), 1.0, Known(size)) + Matern(0.5, 1.0, 0.5, Known(mean))
        ),
        lambda length, size: (
            oracles.varying_matern_kernel(1.5, length, size, T)
            + oracles.matern_kernel(0.5, 1, 0.5, T)
        ),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.scans_for(case=["matern-1/2", "sum"])
@pytest.mark.usefixtures("schedule")
def test_value_gradient_and_leave_one_out_equal_dense_algebra(case):
    build, kernel = CASES[case]

    def fast(paths):
        gp = MarginalGP(build(paths[0], paths[1], paths[3]), T, paths[2])
        return gp.log_prob(Y), (gp.pointwise_log_prob(Y), gp.variance)

    def covariance(paths):
        return kernel(paths[0], paths[1]) + np.diag(paths[2] ** 2)

    def dense(flat):
        paths = flat.reshape(PATHS.shape)
        return oracles.log_density(covariance(paths), Y, paths[3])

    (value, (pointwise, variance)), gradient = jax.jit(jax.value_and_grad(fast, has_aux=True))(
        PATHS
    )
    np.testing.assert_allclose(value, dense(PATHS.ravel()), 0, 1e-8)
    np.testing.assert_allclose(
        gradient.ravel(), oracles.finite_difference(dense, PATHS.ravel(), 1e-3), 0, 1e-8
    )
    np.testing.assert_allclose(
        pointwise, oracles.leave_one_out(covariance(PATHS), Y, PATHS[3]), 0, 1e-8
    )
    np.testing.assert_allclose(variance, np.diag(covariance(PATHS)), 0, 1e-8)


DERIVATIVES = {
    "forward": jax.jacfwd,
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.jacrev(jax.grad(f)),
}


@pytest.mark.slow
@pytest.mark.parametrize("derivative", DERIVATIVES)
@pytest.mark.scans_for(derivative=["forward"])
@pytest.mark.usefixtures("schedule")
def test_forward_mode_and_second_derivatives_equal_dense_algebra(derivative):
    seen = ~np.isnan(Y)

    def fast(x):
        return MarginalGP(Matern(1.5, x[0], x[1]), T, x[2]).log_prob(Y * 1.0 + x[3])

    def dense(x):
        distance = 3**0.5 * np.abs(np.subtract.outer(T[seen], T[seen])) / x[0]
        covariance = x[1] ** 2 * (1 + distance) * jnp.exp(-distance) + x[2] ** 2 * np.eye(
            seen.sum()
        )
        return jax.scipy.stats.multivariate_normal.logpdf(Y[seen] + x[3], 0 * T[seen], covariance)

    x = jnp.array([0.8, 1.1, 0.3, 0.1])
    ours, expected = (jax.jit(DERIVATIVES[derivative](f))(x) for f in (fast, dense))
    np.testing.assert_allclose(ours, expected, 0, 1e-8)


@pytest.mark.usefixtures("schedule")
def test_large_batches_and_large_states_compile():
    process = Matern(1.5, np.linspace(0.5, 2.0, 3000), 1.0)
    gradient = jax.jit(jax.grad(lambda p: MarginalGP(p, T, 0.3).log_prob(Y).sum()))(process)
    expected = oracles.finite_difference(
        lambda x: oracles.log_density(
            oracles.matern_kernel(1.5, x[0], 1, T) + 0.09 * np.eye(SIZE), Y
        ),
        np.array([2.0]),
    )
    np.testing.assert_allclose(gradient.length_scale[-1], expected[0], atol=1e-8)

    harmonics = [ssdgp.Oscillator(0.3 * k, 2.0, 1.0) for k in range(7)]
    covariance = sum(oracles.oscillator_kernel(0.3 * k, 2.0, 1.0, T) for k in range(7))
    actual = MarginalGP(sum(harmonics[1:], harmonics[0]), T, 0.3).log_prob(Y)
    np.testing.assert_allclose(actual, oracles.log_density(covariance + 0.09 * np.eye(SIZE), Y))


@pytest.mark.usefixtures("schedule")
def test_a_kind_without_a_stationary_state():
    covariance = 1 + 0.25 * np.minimum.outer(T - T[0], T - T[0]) + 0.09 * np.eye(SIZE)
    actual = MarginalGP(RandomWalk(0.5), T, 0.3).log_prob(Y)
    np.testing.assert_allclose(actual, oracles.log_density(covariance, Y))


@jax.jit
def traced(t, y, length_scale=1.0, magnitude=1.0, noise_scale=0.3):
    def log_prob(x):
        return MarginalGP(Matern(2.5, x[0], x[1]), t, x[2]).log_prob(y)

    return jax.value_and_grad(log_prob)((length_scale, magnitude, noise_scale))


def stationary_density(t, y, length_scale=1.0, magnitude=1.0, noise_scale=0.3):
    covariance = oracles.matern_kernel(2.5, length_scale, magnitude, t)
    return oracles.log_density(covariance + noise_scale**2 * np.eye(len(t)), y)


@given(st.permutations(range(SIZE)))
def test_order_does_not_matter(order):
    gp = MarginalGP(CASES["matern-3/2"][0](*PATHS[[0, 1, 3]][:, order]), T[order], PATHS[2][order])
    covariance = CASES["matern-3/2"][1](*PATHS[:2]) + np.diag(PATHS[2] ** 2)
    expected = oracles.leave_one_out(covariance, Y, PATHS[3])
    np.testing.assert_allclose(gp.pointwise_log_prob(Y[order]), expected[order], atol=1e-9)
    np.testing.assert_allclose(traced(T[order], Y[order])[0], stationary_density(T, Y))


@pytest.mark.usefixtures("schedule")
@given(st.integers(-15, 15), st.integers(-21, 15))
def test_units_do_not_matter_in_float32(time_exponent, value_exponent):
    time_unit, unit = 10.0**time_exponent, 10.0**value_exponent
    with jax.enable_x64(False):
        value, _ = traced(T * time_unit, Y * unit, time_unit, unit, 0.3 * unit)
    expected = stationary_density(T, Y) - (~np.isnan(Y)).sum() * np.log(unit)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, expected, 1e-5, 1e-3)


@pytest.mark.parametrize(
    ("t", "settings"),
    [
        (np.round(T), {}),
        (T * 1e-9, {}),
        (2450000.1 + 400 * T, {"length_scale": 0.2}),
        (T, {"noise_scale": 0.0, "length_scale": 0.3}),
    ],
    ids=["repeated", "tiny steps", "huge steps", "no noise"],
)
@pytest.mark.usefixtures("schedule")
def test_awkward_series_equal_dense_algebra(t, settings):
    value, gradient = traced(t, Y, **settings)
    np.testing.assert_allclose(value, stationary_density(t, Y, **settings), 1e-9)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.usefixtures("schedule")
def test_extreme_parameters_give_no_nan_and_no_spuriously_high_density(x64):
    # Noise of scale 0.3 bounds the density of each observation.
    bound = (~np.isnan(Y)).sum() * -np.log(0.3 * np.sqrt(2 * np.pi))
    extremes = 10.0 ** np.arange(-12, 13, 3)
    with jax.enable_x64(x64):
        values = np.array([[traced(T, Y, a, b)[0] for a in extremes] for b in extremes])
    assert (values < bound).all()
    white = oracles.log_density(0.09 * np.eye(SIZE), Y)
    np.testing.assert_allclose(values[0], white, 1e-5)


@pytest.mark.usefixtures("schedule")
def test_every_y_missing_has_log_density_zero():
    value, gradient = traced(T, np.full(SIZE, np.nan))
    assert value == 0
    assert not np.any(gradient)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "y",
    [
        [None if np.isnan(value) else value for value in Y],
        pd.Series(Y).astype("Float64"),
        np.ma.masked_array(np.nan_to_num(Y), np.isnan(Y)),
        Y[:, None],
    ],
    ids=["None", "pd.NA", "masked", "column"],
)
def test_any_spelling_of_the_data(y):
    actual = MarginalGP(Matern(2.5, 1.0, 1.0), T, 0.3, validate_args=True).log_prob(y)
    np.testing.assert_allclose(actual, stationary_density(T, Y))


def test_posix_seconds_in_float32(float32):
    t = np.arange(SIZE, dtype=float)
    actual = MarginalGP(Matern(2.5, 3.0, 1.0), 1.7e9 + t, 0.3).log_prob(Y)
    np.testing.assert_allclose(actual, stationary_density(t, Y, 3.0), 1e-5)


@pytest.mark.usefixtures("schedule")
def test_padded_series_with_their_own_times_are_each_as_if_alone():
    t = np.stack([T[::-1], np.minimum(2 * T, 2 * T[6])])
    y = np.stack([Y, np.where(np.arange(SIZE) <= 6, Y, np.nan)])
    actual = MarginalGP(
        Matern(2.5, np.array([1.0, 2.0]), 1.0), t, np.array([[0.3], [0.5]])
    ).log_prob(y)
    expected = [stationary_density(t[0], Y), stationary_density(2 * T[:7], Y[:7], 2.0, 1.0, 0.5)]
    np.testing.assert_allclose(actual, expected)


@pytest.mark.usefixtures("schedule")
def test_one_point_and_functions_of_time():
    gp = MarginalGP(
        Matern(1.5, 1.0, 2.0, mean=Known(lambda t: 3 * t)), [2.0], Known(lambda t: t / 4)
    )
    np.testing.assert_allclose(
        gp.log_prob([5.0]), oracles.log_density(np.array([[4.25]]), np.array([-1.0]))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: MarginalGP(p, [0.0, np.inf], 1.0), "`t` contains"),
        (lambda p: MarginalGP(p, [], 1.0), "`t` is empty"),
        (lambda p: MarginalGP(p, T, -1.0), "`noise_scale` must be zero or positive"),
        (lambda p: MarginalGP(p, T, np.ones(3)), "`noise_scale` has shape"),
        (lambda p: MarginalGP(T, p, 1.0), "`process`|`t`"),
        (lambda p: MarginalGP(p, T, 1.0).log_prob(Y[1:]), "`y` has shape"),
        (lambda p: MarginalGP(p, T, 1.0).log_prob(np.full(SIZE, np.inf)), "`y` contains infinite"),
        (lambda p: MarginalGP(Matern(1.5, ssdgp.Exp(p), 1.0), T, 1.0), "observe"),
        (
            lambda p: MarginalGP(Matern(1.5, Known(np.ones(3)), 1.0), T, 1.0),
            "length_scale.*3 known",
        ),
        (lambda p: MarginalGP(Matern(1.5, np.ones(2), np.ones(3)), T, 1.0), "do not broadcast"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(Matern(1.5, 1.0, 1.0))


def test_long_data_that_are_constants_of_the_program():
    # A model closes over its data, and XLA then tries to copy them into the loop.
    t = np.arange(3000.0)
    y = np.sin(t / 30)

    def log_prob(length, y):
        return MarginalGP(Matern(1.5, Known(length), 1.0), t, 0.1).log_prob(y)

    length = np.full(len(t), 30.0)
    closed = jax.jit(jax.grad(lambda length: log_prob(length, y)))(length)
    np.testing.assert_allclose(closed, jax.jit(jax.grad(log_prob))(length, y), atol=1e-10)

"""The public methods of a kind, in the built-in kinds and in a user's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import SHO, Known, MarginalGP, Matern, Oscillator, Regression, Seasonal, Trend
from numpyro_ssdgp.processes.realization import _value_first
from tests import oracles, terms
from tests.kinds import CARMA21

RANDOM = np.random.default_rng(0)
T, Y, X = np.sort(RANDOM.uniform(0, 6, 12)), RANDOM.normal(size=12), RANDOM.normal(size=12)
T[5], Y[3] = T[4], np.nan
NEW = np.array([-0.4, 3.0, 6.5])
PARAMETERS = np.array([0.8, 1.3, 0.5, 0.9])


def carma_kernel(a, b, frequency, length_scale, mix, magnitude):
    lag, turning = jnp.abs(a[:, None] - b), 2 * np.pi * frequency
    weight = (1 - mix**2) / (1 + mix**2) / (turning * length_scale)
    wave = jnp.cos(turning * lag) + weight * jnp.sin(turning * lag)
    return magnitude**2 * jnp.exp(-lag / length_scale) * wave


class Product(ssdgp.Element):
    """A Matérn-3/2 times a cosine, built on the methods of a built-in kind."""

    length_scale: object
    frequency: object

    def envelope(self):
        return Matern(1.5, self.length_scale, 1.0)

    def drift_matrix(self):
        turning = 2 * np.pi * self.frequency * np.kron(np.eye(2), [[0, -1], [1, 0]])
        return jnp.kron(self.envelope().drift_matrix(), np.eye(2)) + turning

    def dispersion_matrix(self):
        return jnp.kron(self.envelope().dispersion_matrix(), np.eye(2))

    def transition_matrices(self, step):
        transition, covariance = self.envelope().transition_matrices(step)
        cos, sin = (f(2 * np.pi * self.frequency * step) for f in (jnp.cos, jnp.sin))
        rotation = jnp.array([[cos, -sin], [sin, cos]])
        return jnp.kron(transition, rotation), jnp.kron(covariance, np.eye(2))


@pytest.mark.parametrize(
    "kind",
    [
        Matern(2.5, 0.7, 1.3),
        Oscillator(0.8, 0.7, 1.3),
        SHO(1.2, 3.0, 1.3),
        Seasonal(1.1, 1.3, 2.0, harmonics=2),
        Trend(0.7, 0.2, damping=0.5),
        Regression(np.column_stack([X, T]), 2.0).elements[0],
        CARMA21(*PARAMETERS),
    ],
    ids=lambda kind: type(kind).__name__,
)
def test_a_closed_form_is_van_loan_s_exponential_of_the_coefficients(kind):
    drift, dispersion = np.array(kind.drift_matrix()), np.array(kind.dispersion_matrix())
    blocks = np.block([[-drift, dispersion @ dispersion.T], [0 * drift, drift.T]])
    right = linalg.expm(0.3 * blocks)[:, len(drift) :]
    transition = right[len(drift) :].T
    found = jax.jit(lambda: tuple(kind.transition_matrices(0.3)))()
    assert_allclose(found, [transition, transition @ right[: len(drift)]], atol=1e-11)


@pytest.fixture(scope="module")
def value_and_gradient():
    def log_likelihood(parameters):
        return MarginalGP(CARMA21(*parameters), T, 0.3).log_prob(Y)

    return jax.jit(jax.value_and_grad(log_likelihood))(PARAMETERS)


def test_a_user_s_likelihood_and_its_gradient_equal_dense_algebra(value_and_gradient):
    def dense(parameters):
        return terms.log_density(carma_kernel(T, T, *parameters) + 0.09 * np.eye(12), Y)

    value, gradient = jax.jit(jax.value_and_grad(dense))(PARAMETERS)
    assert_allclose(value_and_gradient[0], value, 1e-11)
    assert_allclose(value_and_gradient[1], gradient, 1e-9)


def test_a_user_s_likelihood_equals_tinygp_s(value_and_gradient):
    tinygp = pytest.importorskip("tinygp", reason="tinygp is in the `test` extra")
    frequency, length_scale, mix, magnitude = PARAMETERS
    rate, seen = np.hypot(2 * np.pi * frequency, 1 / length_scale), ~np.isnan(Y)
    beta = 2 * magnitude * np.array([rate, mix]) / np.sqrt(length_scale * (1 + mix**2))

    def peer():
        kernel = tinygp.kernels.quasisep.CARMA(jnp.array([rate**2, 2 / length_scale]), beta)
        return tinygp.GaussianProcess(kernel, T[seen], diag=0.09).log_probability(Y[seen])

    assert_allclose(value_and_gradient[0], jax.jit(peer)(), 1e-9)


def test_a_user_s_kind_predicts_before_among_and_after_the_data():
    def kernel(a, b):
        return carma_kernel(a, b, *PARAMETERS)

    covariance = kernel(T, T) + terms.matern12(T, T, 2.0, 0.5) + 0.09 * np.eye(12)
    mean, spread = terms.condition(covariance, Y - 0.4, kernel(NEW, T), kernel(NEW, NEW))
    fit = terms.exact_fit(T, Y, Matern(0.5, 2.0, 0.5) + CARMA21(*PARAMETERS, 0.4), 0.3)
    terms.assert_predicts(fit.predict(NEW, component=1), mean + 0.4, spread)
    with pytest.raises(ValueError, match="too rough"):
        fit.predict(NEW, component=1, derivative=1)


def test_a_row_that_differs_at_each_point_is_multiplied_by_a_regressor():
    mix = np.linspace(-1, 2, 12)
    kind = CARMA21(0.8, 1.3, Known(mix), 0.9)
    plain = CARMA21(*PARAMETERS)
    coefficients = np.array(plain.drift_matrix()), np.array(plain.dispersion_matrix())
    rows = np.column_stack([X, X * mix]) / np.hypot(1, mix)[:, None]
    states = oracles.state_covariance(12 * [coefficients], T)
    covariance = np.einsum("si,sitj,tj->st", rows, states, rows)
    process = Regression(X, kind)
    assert_allclose(ssdgp.conditional_covariance(process, T), covariance, atol=1e-12)
    found = jax.jit(MarginalGP(process, T, 0.3).log_prob)(Y)
    assert_allclose(found, oracles.log_density(covariance + 0.09 * np.eye(12), Y), 1e-11)


def test_a_path_is_read_by_the_user_s_row():
    prior, states = ssdgp.SSDGP(CARMA21(*PARAMETERS, 0.4), NEW), RANDOM.normal(size=(3, 2))
    expected = 0.4 + (states - [0.4, 0.0]) @ [1.0, 0.5] / np.hypot(1, 0.5)
    assert_allclose(prior.signal(states), expected, 1e-12)
    assert prior.state_names == ["signal[0]", "signal[1]"]


def test_the_chain_that_the_samplers_tilt_has_the_value_first():
    rows, normals = RANDOM.normal(size=(2, 4, 3))
    chain = RANDOM.normal(size=(2, 4, 3, 3))
    turned = jax.jit(_value_first)(rows, *chain)
    state = other = np.zeros(3)
    for k in range(4):
        state = chain[0, k] @ state + chain[1, k] @ normals[k]
        other = turned[0][k] @ other + turned[1][k] @ normals[k]
        assert_allclose(other[0], rows[k] @ state, 1e-11)


def test_a_product_of_kernels_can_be_built_on_a_built_in_kind():
    kind, cosine = Product(1.3, 0.8), np.cos(2 * np.pi * 0.8 * (T[:, None] - T))
    covariance = terms.matern32(T, T, 1.3, 1.0) * cosine + 0.09 * np.eye(12)
    found = jax.jit(MarginalGP(kind, T, 0.3).log_prob)(Y)
    assert_allclose(found, terms.log_density(covariance, Y), 1e-10)
    assert kind._depends_on("length_scale", "drift_matrix")
    assert not kind._depends_on("frequency", "dispersion_matrix")


@pytest.mark.parametrize(
    ("method", "function"),
    [
        ("observation_row", lambda _: jnp.ones(3)),
        ("transition_matrices", lambda *_: (jnp.eye(2), jnp.ones(2))),
    ],
)
def test_a_result_of_the_wrong_shape_names_its_method(method, function):
    kind = type(CARMA21)("Wrong", (CARMA21,), {method: function, "__module__": __name__})
    with pytest.raises(ValueError, match=f"`{method}` of Wrong must have shape"):
        jax.eval_shape(MarginalGP(kind(*PARAMETERS), T, 0.3).log_prob, Y)


def test_a_subclass_of_a_built_in_kind_cannot_change_its_row():
    class Slope(Matern):
        def observation_row(self):
            return jnp.array([0.0, 1.0])

    with pytest.raises(TypeError, match="Subclass `Element`"):
        Slope(1.5, 1.0, 1.0)

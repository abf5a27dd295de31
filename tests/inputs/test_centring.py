"""Regressors that change little for their size keep their changes in float32."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Matern, Regression
from tests import terms

RANDOM = np.random.default_rng(4)
T, CHANGE = np.arange(16.0), RANDOM.normal(size=16)
Y = 2 * CHANGE + 0.1 * RANDOM.normal(size=16)


@given(
    st.lists(st.sampled_from([-1e9, -3e4, 0.0, 1e5, 1e7]), min_size=2, max_size=2),
    st.lists(st.sampled_from([1e-3, 1.0, 5.0, 5e7]), min_size=3, max_size=3),
)
def test_the_reflection_is_orthogonal_and_keeps_the_model(offsets, scales):
    x = np.column_stack([offsets + np.stack([CHANGE, CHANGE**2], -1), np.ones(16)])
    weights = Regression(x, scales).elements[0]._weights
    matrix = np.asarray(weights.unreflected(np.eye(3)))
    assert_allclose(matrix @ matrix.T, np.eye(3), 0, 1e-14)
    assert_allclose(weights.evaluate(), x * scales @ matrix.T, 0, 1e-14 * np.abs(x * scales).max())


def test_a_large_offset_beside_an_intercept_equals_dense_algebra(float32):
    frame = pd.DataFrame({"reading": 1e7 + CHANGE, "one": 1.0})
    process = Matern(0.5, 3.0, 0.3) + Regression(frame[:12], {"reading": 5.0, "one": 5e7})
    fit = terms.exact_fit(T[:12], Y[:12], process, 0.1)
    # The precision of the slope and of the level at a reading of 10⁷ needs no large numbers.
    x, back = np.column_stack([CHANGE, np.ones(16)]), np.array([[1, 0], [-1e7, 1]])
    kernel = 0.09 * np.exp(-np.abs(T[:, None] - T) / 3)
    inverse = np.linalg.inv(kernel[:12, :12] + 0.01 * np.eye(12))
    prior = back.T @ np.diag([5.0**-2, 5e7**-2]) @ back
    spread = np.linalg.inv(x[:12].T @ inverse @ x[:12] + prior)
    mean, gain = spread @ x[:12].T @ inverse @ Y[:12], kernel[12:, :12] @ inverse
    left = x[12:] - gain @ x[:12]
    covariance = kernel[12:, 12:] - gain @ kernel[:12, 12:] + left @ spread @ left.T
    found = fit.predict(T[12:], covariates=frame[12:])
    terms.assert_predicts(found, gain @ Y[:12] + left @ mean, covariance, 1e-4)
    draws = fit.coefficients(num_samples=400)
    terms.assert_drawn_from(draws["reading"][:, None], mean[:1], spread[:1, :1])
    assert_allclose(draws["one"], -1e7 * draws["reading"], 1e-5)


def test_without_an_intercept_beside_it_a_large_offset_draws_a_warning(float32):
    with pytest.warns(UserWarning, match="'reading' of `X` changes too little"):
        Regression({"reading": 1e7 + CHANGE}, 5.0)


def test_a_penalty_acts_on_the_coefficients_of_the_users_columns():
    x = np.column_stack([1e4 + CHANGE / 10, np.full(16, 5e3)])

    def model():
        with ssdgp.penalize({"f": ssdgp.L1(1.0)}):
            ssdgp.latent("f", Regression(x, 2.0), T)

    def run():
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        return trace["f"]["value"], trace["f.l1"]["fn"].log_prob(trace["f.l1"]["value"])

    signal, penalty = jax.jit(run)()
    assert_allclose(-penalty, np.abs(np.linalg.lstsq(x, signal)[0]).sum(), 1e-4)

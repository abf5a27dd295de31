"""A later JAX that lacks or has changed an internal costs speed and one warning, and no more."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

from numpyro_ssdgp import SDE, TME, MarginalGP, Matern
from numpyro_ssdgp._numerics.compiled import fallback
from tests import oracles

T = np.arange(9.0)
Y = np.sin(T)


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(fallback, "_has_failed", False)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize(
    ("internal", "replacement"),
    [
        ("jax.interpreters.partial_eval.dce_jaxpr", None),
        ("jax.interpreters.partial_eval.dce_jaxpr", lambda jaxpr, used: jaxpr),
        ("jax.experimental.xla_metadata.set_xla_metadata", None),
        ("jax.experimental.xla_metadata.set_xla_metadata", lambda **metadata: None),
        ("jax.core.eval_jaxpr", None),
        ("jax.make_jaxpr", lambda function: None),
    ],
)
def test_the_numbers_stay_and_one_warning_names_speed(internal, replacement, monkeypatch):
    if replacement is None:
        monkeypatch.delattr(internal)
    else:
        monkeypatch.setattr(internal, replacement)

    def dense(x):
        return oracles.log_density(oracles.matern_kernel(1.5, x[0], 1.0, T) + 0.25 * np.eye(9), Y)

    def ours(length_scale):
        return MarginalGP(Matern(1.5, length_scale, 1.0), T, 0.5).log_prob(Y)

    with pytest.warns(UserWarning, match="cannot speed up") as caught:
        value, slope = jax.jit(jax.value_and_grad(ours))(2.0)
    assert len(caught) == 1
    np.testing.assert_allclose(value, dense([2.0]), rtol=1e-10)
    np.testing.assert_allclose(slope, oracles.finite_difference(dense, np.array([2.0])), rtol=1e-5)
    with warnings.catch_warnings(action="error"):
        decay = SDE(lambda x, t: -x, lambda x, t: np.ones((1, 1)))
        mean, _ = TME(2).moments(decay, np.ones(1), 0.0, 0.1)
    np.testing.assert_allclose(mean, 1 - 0.1 + 0.1**2 / 2)


def test_an_error_of_the_caller_keeps_the_fast_way():
    with pytest.raises(ZeroDivisionError):
        fallback.fast_or_plain(lambda x: 1 / x, lambda x: 1 / x, 0)
    assert fallback.fast_or_plain(lambda: "fast", lambda: "plain") == "fast"


def test_the_package_imports_without_the_internals():
    script = """
import equinox, numpyro.infer, optax
import jax.experimental.xla_metadata, jax.extend.core, jax.interpreters.partial_eval
del jax.experimental.xla_metadata.set_xla_metadata, jax.interpreters.partial_eval.dce_jaxpr
del jax.extend.core.Literal, jax.extend.core.Primitive, jax.extend.core.primitives
import numpyro_ssdgp
"""
    subprocess.run([sys.executable, "-c", script], check=True)

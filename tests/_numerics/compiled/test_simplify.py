import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from numpyro_ssdgp._numerics.compiled.simplify import simplified

MATRIX = np.array([[0.0, 1.0, 2.0], [-1.0, 0.0, 0.5], [3.0, 0.0, 1.0]])
FUNCTIONS = {
    "products": lambda x, p: jnp.einsum("bij,jb->ib", jnp.stack([MATRIX * p] * 3), jnp.outer(x, x)),
    "moves": lambda x, p: jnp.diag(jnp.roll(x, 1))[::-1, ::2].T.reshape(-1) * p,
    "indexing": lambda x, p: x[np.array([2, 0, 0])].at[1].set(p).at[0].add(x[1]),
    "fill": lambda x, p: p * jnp.take(x, np.array([1, 7]), mode="fill", fill_value=2.0),
    "unpacking": lambda x, p: [a * b for a, b in zip(x, jnp.split(p * x, 3), strict=True)],
    "custom rules": lambda x, p: jax.nn.softplus(x * p) + jax.nn.relu(x),
    "choices": lambda x, p: jnp.where(x > 0, x / p, 0 / p - x**2) + jnp.tril(MATRIX)[1] - 0.0,
    "traced index": lambda x, p: x[jnp.argmax(x)] * jnp.interp(p, MATRIX[0], x),
    "control flow": lambda x, p: jax.lax.cond(p > 0, jnp.cumsum, jnp.sin, x * p),
    "library": lambda x, p: jnp.linalg.solve(MATRIX * p, x).astype("float32").astype(x.dtype),
    "too large": lambda x, p: jnp.sin(p * x * np.linspace(0, 1, 10_000)[:, None]).mean(0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_are_unchanged(name):
    function = FUNCTIONS[name]

    def both(x, p):
        # The parameter is closed over, as a model's parameters are.
        versions = function, lambda x, p: simplified(lambda x: function(x, p), x)
        return [jax.tree.leaves((f(x, p), jax.jacrev(f, (0, 1))(x, p))) for f in versions]

    for expected, actual in zip(*jax.jit(both)(jnp.array([0.0, -1.2, 0.7]), 1.3), strict=True):
        assert actual.dtype == expected.dtype
        assert_allclose(actual, expected, rtol=1e-12, atol=1e-15)


def test_zeros_and_repeats_are_removed():
    def wasteful(x):
        return (jnp.sin(x) + jnp.sin(x) * jnp.exp(x * 1.0)) @ np.array([1.0, 0.0, 0.0])

    program = jax.make_jaxpr(lambda x: simplified(wasteful, x))(jnp.ones(3))
    sines = [equation for equation in program.eqns if equation.primitive.name == "sin"]
    assert [equation.outvars[0].aval.shape for equation in sines] == [()]

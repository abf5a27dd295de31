import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_ssdgp._numerics.compiled.outside import outside_traces


@pytest.mark.parametrize("has_eval_context", [True, False])
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit, jax.pmap])
def test_a_program_gives_concrete_numbers_under_any_trace(transform, has_eval_context, monkeypatch):
    if not has_eval_context:
        monkeypatch.delattr(jax.core, "eval_context")
    total = jax.jit(lambda x: jax.lax.scan(lambda a, b: (a + b, None), 0.0, x)[0])

    def add_total(x):
        with outside_traces():
            found = float(total(jnp.arange(4.0)))
        return x + found

    np.testing.assert_array_equal(transform(add_total)(np.ones(1)), 7.0)

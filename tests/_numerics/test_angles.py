import jax
import numpy as np
import pytest

from numpyro_ssdgp._numerics.angles import cos_sin


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 4e-15), (False, 1e-6)])
def test_they_equal_numpy_s_after_any_number_of_turns(wide, tolerance):
    turns = np.arange(-256, 257) / 256
    with jax.enable_x64(wide):
        found = jax.jit(cos_sin)(turns + 1000)
    expected = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    np.testing.assert_allclose(found, expected, 0, tolerance)

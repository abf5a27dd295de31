import numpy as np
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.applications.scale_learning import spread_of

T = np.arange(60.0)
ROUNDED = np.where(T % 7 == 0, 0.1 + 0.2, 0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", [ssdgp.fit, ssdgp.spectrogram, ssdgp.estimate_drift])
def test_y_that_is_constant_up_to_rounding_is_constant(function):
    with pytest.raises(ValueError, match=r"`y` is constant.*0\.3, apart from rounding"):
        function(T, ROUNDED)


def test_y_that_only_float32_makes_constant_is_told_so(float32):
    error = pytest.raises(ValueError, match=r"rounding in float32.*Subtract its mean")
    with error, pytest.warns(UserWarning, match="changes too little"):
        ssdgp.fit(T, 1e9 + np.sin(T))


def test_small_changes_are_not_rounding():
    assert spread_of(1 + 1e-12 * (-1) ** T, learning=True) == pytest.approx(1e-12, 1e-3, 0)

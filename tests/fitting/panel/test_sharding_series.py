import numpy as np
import pytest

from tests import cluster
from tests.fitting.panel import spread_run


@pytest.mark.slow
@pytest.mark.parametrize("shape", cluster.SHAPES, ids=["devices", "processes"])
def test_series_that_are_spread_out_get_the_fits_of_one_device(shape, tmp_path):
    expected = spread_run.results()
    for actual in cluster.run(spread_run, tmp_path, *shape):
        np.testing.assert_allclose(actual["draws"], expected["draws"], 1e-6)
        assert actual["fitted"].tolist() == [True, True, True, False, True]
        assert actual["devices"] == 2

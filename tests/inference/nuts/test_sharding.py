import numpy as np
import pytest

from tests import cluster
from tests.inference.nuts import sharded_run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning"),
]


@pytest.fixture(scope="module")
def on_one_device():
    return sharded_run.results()


@pytest.mark.parametrize("shape", cluster.SHAPES, ids=["devices", "processes"])
def test_several_devices_or_processes_give_the_result_of_one(shape, tmp_path, on_one_device):
    for actual in cluster.run(sharded_run, tmp_path, *shape):
        np.testing.assert_allclose(actual["batch"], on_one_device["batch"], 1e-12)
        np.testing.assert_allclose(actual["draws"], on_one_device["draws"], 1e-6)
        # Each device keeps its own series, and only sums cross between them.
        assert actual["gathers"] == 0 < actual["sums"]

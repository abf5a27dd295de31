import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.inference.nuts import sharded_run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning"),
]


@pytest.fixture(scope="module")
def on_one_device():
    return sharded_run.results()


def check(folder, expected, *argument_lists):
    outputs = [folder / f"{index}.npz" for index in range(len(argument_lists))]
    runs = [
        subprocess.Popen([sys.executable, sharded_run.__file__, output, *map(str, arguments)])
        for output, arguments in zip(outputs, argument_lists, strict=True)
    ]
    try:
        assert [run.wait(timeout=150) for run in runs] == [0] * len(runs)
    finally:
        for run in runs:
            run.kill()
    for actual in map(np.load, outputs):
        np.testing.assert_allclose(actual["batch"], expected["batch"], 1e-12)
        np.testing.assert_allclose(actual["draws"], expected["draws"], 1e-6)
        # Each device keeps its own series, and only sums cross between them.
        assert actual["gathers"] == 0 < actual["sums"]


def test_several_devices_give_the_result_of_one(tmp_path, on_one_device):
    check(tmp_path, on_one_device, [2])


def test_two_processes_give_the_result_of_one(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    check(tmp_path, on_one_device, [1, port, 2, 0], [1, port, 2, 1])

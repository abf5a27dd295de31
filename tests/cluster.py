"""Scripts that run on several devices, or in several processes that `jax.distributed` joins."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

# The number of devices in each process, and the number of processes.
SHAPES = [(2, 1), (1, 2)]


def run(module, folder, devices, processes):
    """What each process of the `module` has saved. The module calls `join`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = [folder / f"{index}.npz" for index in range(processes)]
    runs = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                module.__name__,
                output,
                *map(str, (devices, port, processes, k)),
            ],
            cwd=Path(__file__).parents[1],
        )
        for k, output in enumerate(outputs)
    ]
    try:
        assert [one.wait(timeout=150) for one in runs] == [0] * processes
    finally:
        for one in runs:
            one.kill()
    return list(map(np.load, outputs))


def join():
    """Set up JAX in a process that `run` has started, and return the file for its results."""
    devices, port, processes, index = map(int, sys.argv[2:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if processes > 1:
        # Two processes can wait for each other for ever in a program that the cache supplied.
        jax.config.update("jax_enable_compilation_cache", False)
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            processes,
            index,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    return sys.argv[1]

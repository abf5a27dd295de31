import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.primitives import Messenger

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.statements import model_lock

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")

T = np.arange(20.0)
OPTIONS = {
    "map": {},
    "svi": {"max_steps": 200, "num_samples": 20},
    "nuts": {"num_warmup": 10, "num_samples": 10, "num_chains": 2},
}


def work(method, shift, seed=0):
    with jax.enable_x64(False):
        process, y = ssdgp.Matern(0.5, dist.LogNormal(2, 1), 1.0), np.sin(T / 6 + shift)
        options = OPTIONS[method] | {"method": method, "seed": seed, "progress_bar": False}
        fit = ssdgp.fit(T, y, process, noise_scale=0.1, **options)
        signal = fit.to_arviz(seed=seed).posterior["y.signal"]
        return np.append(fit.predict(seed=seed).mean, signal)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["svi", "map", "nuts"])
def test_threads_give_what_a_loop_gives(method, monkeypatch):
    # A race may pass by luck, so also check that each handler is entered within a turn.
    enter, out_of_turn = Messenger.__enter__, []

    def checked(handler):
        if not model_lock._lock._is_owned():
            out_of_turn.append((threading.current_thread(), handler))
        return enter(handler)

    monkeypatch.setattr(Messenger, "__enter__", checked)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(work, [method] * 6, range(6)))
    np.testing.assert_array_equal(together, [work(method, shift) for shift in range(6)])
    assert not out_of_turn


def test_large_seeds_work_and_differ():
    results = [work("svi", 0, seed).tobytes() for seed in (0, 2**31, 2**32, 2**32, 2**80)]
    assert results[2] == results[3]
    assert len(set(results)) == 4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_worker_is_refused_only_once_jax_has_started():
    script = """
import multiprocessing, jax, numpyro_ssdgp as ssdgp

def work():
    try:
        ssdgp.fit([0, 1], [0.1])
    except (RuntimeError, ValueError) as error:
        return str(error)

for expected in "`y` has shape", "spawn":
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert expected in pool.apply_async(work).get(timeout=60)
    jax.devices()
"""
    subprocess.run([sys.executable, "-c", script], check=True)

"""Time and peak memory of drift estimation and the spectrogram, each case in a new process."""

import argparse
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import numpyro_ssdgp as ssdgp

DRIFT_CASES = [f"{method}:{size}" for method in ("euler", "ito15") for size in (10_000, 100_000)]
ECG_CASES = ["exact", "steady", "dropped"]


def drift_call(method, size):
    """Estimate 3(x − x³) and all three scales from `size` steps of 0.01, in 100 paths."""
    generator, states = np.random.default_rng(0), [np.linspace(-1, 1, 100)]
    for noise in generator.normal(size=(size // 10, 100)):
        states.append(states[-1] + 3 * (states[-1] - states[-1] ** 3) * 0.001 + 0.001**0.5 * noise)
    paths = np.array(states[::10]).T
    t, x = 0.01 * np.arange(paths.shape[1]), np.linspace(-1.5, 1.5, 1000)
    return lambda: ssdgp.estimate_drift(t, paths, method=method).predict(x)


def ecg_call(case, path):
    """The spectrogram at 50 frequencies: with 52 scales learnt, or given and 30% dropped."""
    t, y = np.loadtxt(path, delimiter=",", skiprows=1).T
    arguments = {"method": case}
    if case == "dropped":
        y = np.where(np.random.default_rng(0).random(len(y)) < 0.3, np.nan, y)
        arguments = {"length_scale": 0.9, "magnitude": 0.05, "noise_scale": 0.01}
    return lambda: ssdgp.spectrogram(t, y, 2.0 * np.arange(50), **arguments)


def measure(case, path):
    jax.config.update("jax_enable_x64", True)
    method, _, size = case.partition(":")
    call, seconds = drift_call(method, int(size)) if size else ecg_call(case, path), []
    for _ in range(2):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 1e6 * (1 if sys.platform == "darwin" else 1024)
    print(f"{case:14}{seconds[0]:12.2f}{seconds[1]:13.2f}{megabytes:9.0f}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the ECG's CSV file, as for examples/spectrogram.py")
    parser.add_argument("--case", choices=DRIFT_CASES + ECG_CASES, help="run only this one")
    options = parser.parse_args(argv)
    if options.case in ECG_CASES and not options.data:
        parser.error("the ECG's cases need --data")
    if options.case:
        return measure(options.case, options.data)
    print(f"JAX {jax.__version__}\ncase            first call  second call  peak MB", flush=True)
    data = ["--data", options.data] if options.data else []
    for case in DRIFT_CASES + (ECG_CASES if data else []):
        subprocess.run(
            [sys.executable, "-m", "benchmarks.speed.applications", "--case", case, *data],
            check=True,
        )


if __name__ == "__main__":
    main()

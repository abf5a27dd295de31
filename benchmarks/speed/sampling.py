"""How NUTS in `fit` scales with a series' length: steps, time per effective sample, and memory.

Each fit is the default one, in a new process. The time includes compilation, the pilot and the
warm-up. The ESS and R-hat are the worst over the priors and every time of the parent's path. The
simulated series come from the default model at one step per unit of time, so that a longer series
is more of the same.

    python -m benchmarks.speed.sampling [--sizes 1000 10000 100000] [--ecg FOLDER]
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.speed.kernels import Run, mixing
from benchmarks.timing import describe_stack


def simulated(size):
    t = np.arange(float(size))
    signal = ssdgp.Matern(1.5, ssdgp.Exp(ssdgp.Matern(0.5, 50.0, 0.8, 2.5)), 1.0, warped=True)
    simulate = numpyro.handlers.seed(lambda: ssdgp.observe("y", signal, t, 0.1), 0)
    return t, np.asarray(jax.jit(simulate)())


def ecg(folder):
    table = pd.read_csv(Path(folder) / signals.RECORDINGS["ecg"][0])
    return table.t.to_numpy(), table.y.to_numpy()


def parent_path(t, draws):
    """The log length scale (chain, draw, T) of a default fit to sorted times."""
    memory, variation, level = (
        draws[f"y.length_scale.{name}"] for name in ("length_scale", "magnitude", "mean")
    )
    path = np.moveaxis(draws["y.length_scale.innovations"][..., 0], -1, 0).copy()
    for k, step in enumerate(np.diff(t), 1):
        path[k] *= np.sqrt(-np.expm1(-2 * step / memory))
        path[k] += np.exp(-step / memory) * path[k - 1]
    return np.moveaxis(level + variation * path, 0, -1)


def measure(load, argument, options):
    t, y = load(argument)
    begin, cpu_begin = time.perf_counter(), time.process_time()
    fit = ssdgp.fit(t, y, progress_bar=False, **options)
    seconds, cpu_seconds = time.perf_counter() - begin, time.process_time() - cpu_begin
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    priors = [x for site, x in fit.draws.items() if "innovations" not in site]
    size, r_hat = mixing([*priors, parent_path(t, fit.draws)])
    steps, divergences = fit.statistics["num_steps"].mean(), fit.statistics["diverging"].sum()
    run = Run(seconds, size, r_hat, steps, divergences, cpu_seconds)
    return (
        f"{len(t)} points: {run}; {seconds / size:.3g} s per effective sample, {megabytes:.0f} MB"
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="*", default=[1000, 10_000, 100_000])
    parser.add_argument("--ecg", help="the folder of the real series, to fit the whole ECG")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--warmup", type=int, default=400, help="per chain")
    parser.add_argument("--draws", type=int, default=1000, help="per chain")
    given = parser.parse_args(argv)
    options = {"num_chains": given.chains, "num_warmup": given.warmup, "num_samples": given.draws}
    print(describe_stack())
    for case in [(simulated, size) for size in given.sizes] + [(ecg, given.ecg)] * bool(given.ecg):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure, *case, options).result(), flush=True)


if __name__ == "__main__":
    main()

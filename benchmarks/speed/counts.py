"""What a likelihood costs a default fit by SVI.

- `gaussian` times compiled fits of counts, beside Gaussian fits of the same signal.
- `airline` fits the airline accidents in daily bins, on ever longer parts of the series. Each size
  runs in a process of its own, whose whole peak memory is reported.

    python -m benchmarks.speed.counts [--data FOLDER]
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import numpyro_ssdgp as ssdgp
from benchmarks.timing import describe_stack

SEEDS = 5


def timed_fit(t, y, **options):
    start = time.process_time()
    fit = ssdgp.fit(t, y, method="svi", progress_bar=False, **options)
    return time.process_time() - start, fit


def beside_gaussian(size, has_season):
    """The median CPU seconds under each likelihood. A first fit of each series compiles."""
    t, seconds = np.arange(float(size)), {}
    signal = 2 + 0.7 * np.sin(t / 25) + 0.5 * has_season * np.sin(2 * np.pi * t / 12)
    parts = {"seasons": 12 if has_season else False, "trend": has_season}
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        for likelihood, y in {
            None: random.normal(signal, 0.4),
            "poisson": random.poisson(np.exp(signal)),
            "negative_binomial": random.negative_binomial(10, 10 / (10 + np.exp(signal))),
        }.items():
            runs = [timed_fit(t, y, likelihood=likelihood, **parts)[0] for _ in range(2)]
            seconds.setdefault(likelihood, []).append(runs[1])
    return {name: np.median(runs) for name, runs in seconds.items()}


def airline(folder, share):
    dates = pd.read_csv(Path(folder) / "airline_accidents.csv", parse_dates=["date"]).date
    counts = dates.value_counts().resample("D").sum()
    counts = counts[-int(share * len(counts)) :]
    parts = {"likelihood": "poisson", "trend": False, "seasons": False}
    first, _ = timed_fit(counts.index, counts, **parts)
    seconds, fit = timed_fit(counts.index, counts, **parts)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kB on Linux
    return (
        f"{len(counts):6,} bins: {seconds:.1f} CPU s compiled ({first:.1f} at first), "
        f"{fit.convergence.steps} steps, {megabytes:.0f} MB"
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the real series, for `airline`")
    parser.add_argument("--sizes", nargs="*", type=int, default=[200, 2000])
    options = parser.parse_args(argv)
    print(describe_stack())
    # These go first, because a new process inherits its parent's peak memory.
    for share in (1 / 8, 1 / 4, 1 / 2, 1) if options.data else ():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(airline, options.data, share).result(), flush=True)
    for size in options.sizes:
        for has_season in (False, True):
            seconds = beside_gaussian(size, has_season)
            noise = seconds.pop(None)
            ratios = ", ".join(f"{name} {x / noise:.1f}×" for name, x in seconds.items())
            terms = "a level, a trend and a season" if has_season else "a level"
            print(f"{size} points, {terms}: Gaussian {noise:.2f} CPU s, {ratios}", flush=True)


if __name__ == "__main__":
    main()

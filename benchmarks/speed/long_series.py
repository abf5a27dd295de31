"""Time and peak memory of SVI and L1-regularised MAP on the whole ECG and the whole walk.

Each fit runs in a new process, with the defaults of `fit`, in float32. Every fifth point is held
out. The time includes the imports, the compilation and a prediction at every point.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

import numpyro_ssdgp as ssdgp
from benchmarks import signals

METHODS = {
    "svi": {"method": "svi"},
    "map": {"method": "map"},
    "l1": {"method": "map", "l1": 1.0},
    "total-variation": {"method": "map", "l1": ssdgp.L1(3.0, "differences")},
}


def measure(folder, series, method):
    table = pd.read_csv(folder / signals.RECORDINGS[series][0])
    training, held = signals.hold_out(table.y.to_numpy())
    fit = ssdgp.fit(table.t, training, progress_bar=False, **METHODS[method])
    score = fit.predict().log_density(table.y)[held].mean()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    zeros = [f"{(rows == 0).mean():.1%}" for rows in fit.sparse.values()]
    cost = f"{time.process_time():.0f}", f"{megabytes:.0f}"
    return series, len(table), method, *cost, f"{score:.3f}", *zeros, fit.convergence.message


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--series", nargs="+", choices=["ecg", "walk"], default=["ecg", "walk"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["svi", "l1"])
    options = parser.parse_args(argv)
    print("series | points | method | CPU seconds | peak MB | held-out score | zeros | outcome")
    for method in options.methods:
        for series in options.series:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                cells = pool.submit(measure, options.data, series, method).result()
            print(*cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()

"""Whether NUTS mixes under the default model, on series that do not need all of its terms.

R-hat is at its worst over the hyperparameters, the parents' paths and the signal.

    python -m benchmarks.accuracy.mixing [--data FOLDER] [--every 25]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.datasets import sunspots

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.accuracy.defaults import convergence
from benchmarks.timing import describe_stack


def cases(folder, every):
    """Each series' name, times and values."""
    months, random = pd.date_range("2015", periods=100, freq="MS"), np.random.default_rng(0)
    for name, t in {"numbered": np.arange(100), "monthly": months}.items():
        yield f"white noise, {name}", t, random.normal(size=100)
        yield f"random walk, {name}", t, random.normal(size=100).cumsum()
    yield "irregular cycle", *signals.irregular_cycle(0)
    table = sunspots.load_pandas().data
    yield "sunspots", table.YEAR, table.SUNACTIVITY
    if folder:
        table = pd.read_csv(Path(folder) / "competitions.csv").query("role == 'tune' and test == 0")
        for (group, name), rows in list(table.groupby(["group", "series"]))[::every]:
            yield f"{group} {name}", rows.t, rows.y


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the real series; without it they are skipped")
    parser.add_argument("--every", type=int, default=25, help="take every so many real series")
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
    print(describe_stack())
    for name, t, y in cases(options.data, options.every):
        start = time.process_time()
        fit = ssdgp.fit(t, y, progress_bar=False)
        seconds, terms = time.process_time() - start, [x.name for x in fit.process.elements[1:]]
        print(f"{name:26}{len(y):4} {seconds:4.0f} CPU s, {convergence(fit)}, {terms}", flush=True)


if __name__ == "__main__":
    main()

"""Forecasts of the last 12 months of many series, by `fit` with `series` and by AutoETS.

The scores are those of the fev benchmark. The weighted quantile loss (WQL) is the pinball loss at
the nine deciles, summed over the panel and divided by half the sum of the observations. MASE is
of the median, in units of each series' seasonal naive error. AutoETS needs statsforecast, and can
run in an environment of its own. The CPU time includes compilation and the forecast.

    python -m benchmarks.accuracy.panels --data FOLDER --panel hospital --model fit [--every 1]
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

HORIZON = PERIOD = 12
DECILES, UPPER = np.arange(1, 10) / 10, np.array([0.95, 0.99])
LEVELS = np.array([0.05, *DECILES, *UPPER])
LIKELIHOODS = {"hospital": None, "carparts": "negative_binomial"}


def by_fit(past, likelihood, pool):
    """Quantiles (levels, series, horizon), from a table that has a column for each series."""
    import numpyro_ssdgp as ssdgp

    table = past.melt(ignore_index=False).reset_index()
    options = {"series": table.variable, "likelihood": likelihood, "pool": pool}
    fit = ssdgp.fit(table.date, table.value, **options)
    print(fit.summary().model, f"\n{(fit.status.message != '').sum()} series have a message")
    return fit.predict(horizon=HORIZON).quantile(LEVELS, with_noise=True)


def by_ets(past):
    from scipy import special
    from statsforecast.models import AutoETS

    rows = []
    for _, column in past.items():
        found = AutoETS(season_length=PERIOD).forecast(column.to_numpy(float), HORIZON, level=[90])
        scale = (np.asarray(found["hi-90"]) - np.asarray(found["lo-90"])) / (
            2 * special.ndtri(0.95)
        )
        rows.append(np.asarray(found["mean"]) + scale * special.ndtri(LEVELS)[:, None])
    return np.stack(rows, 1)


def scores(quantiles, past, future):
    """For the `past` (series, T) and the `future` (series, horizon)."""
    excess, levels = future - quantiles, LEVELS[:, None, None]
    pinball = 2 * np.maximum(levels * excess, (levels - 1) * excess)
    naive = np.abs(past[:, PERIOD:] - past[:, :-PERIOD]).mean(1)
    errors = np.abs(excess[LEVELS == 0.5][0]).mean(1)
    return {
        "MASE": np.mean(errors[naive > 0] / naive[naive > 0]),
        "WQL": pinball[np.isin(LEVELS, DECILES)].mean() / future.mean(),
        "WQL at 95% and 99%": pinball[np.isin(LEVELS, UPPER)].mean() / future.mean(),
        "90% covers": np.mean((excess[0] >= 0) & (excess[LEVELS == 0.95][0] <= 0)),
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of the real series")
    parser.add_argument("--panel", choices=LIKELIHOODS, default="hospital")
    parser.add_argument("--model", choices=["fit", "pooled", "ets"], default="fit")
    parser.add_argument("--every", type=int, default=1, help="take every so many series")
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    wide = pd.read_csv(options.data / f"{options.panel}.csv", index_col="date", parse_dates=True)
    wide = wide.dropna(axis="columns").iloc[:, :: options.every]
    past, future, start = wide[:-HORIZON], wide[-HORIZON:], time.process_time()
    if options.model == "ets":
        quantiles = by_ets(past)
    else:
        quantiles = by_fit(past, LIKELIHOODS[options.panel], options.model == "pooled")
    seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kB on Linux
    found = scores(quantiles, past.to_numpy().T, future.to_numpy().T)
    print(
        f"{options.panel}, {options.model}: {wide.shape[1]} series, {seconds:.0f} CPU s, ", end=""
    )
    print(f"{megabytes:.0f} MB, " + ", ".join(f"{name} {x:.4f}" for name, x in found.items()))


if __name__ == "__main__":
    main()

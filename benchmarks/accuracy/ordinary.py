"""`fit(t, y)` on ordinary series, beside classical forecasters and a stationary GP.

A forecast is of the competition's own hold-out. CRPS and MASE are in units of each series' seasonal
naive error. The defaults were tuned on the series whose role is "tune". Scores are added to a CSV
file, so the models can run apart, and statsforecast in an environment of its own.

    python -m benchmarks.accuracy.ordinary --data FOLDER --scores scores.csv
        [--models svi nuts ets theta combined structural stationary] [--role report] [--every 1]
        [--files "M4 hourly" singles] [--tasks forecast fill]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.accuracy.ordinary_peers import FORECASTS_ONLY, PEERS
from benchmarks.accuracy.ordinary_series import GROUPS, LEVELS, cases, score

METHODS = ("svi", "nuts")
_KEYS = ["task", "file", "name", "model"]
_SHORT_NUTS = {"num_chains": 1, "num_samples": 500}


def by_peer(case, name):
    normal = stats.norm(*PEERS[name](case))
    return score(case, normal.mean(), normal.ppf(LEVELS[:, None]), normal.logpdf(case.y[case.held]))


def by_fit(case, method):
    import numpyro_ssdgp as ssdgp

    t, kept = case.t if case.dates is None else case.dates, ~case.held
    options = _SHORT_NUTS if method == "nuts" else {"num_samples": 200}
    if case.task == "fill":
        fit = ssdgp.fit(t, case.seen, method=method, progress_bar=False, **options)
    else:
        fit = ssdgp.fit(t[kept], case.y[kept], method=method, progress_bar=False, **options)
    prediction = fit.predict(t[case.held], num_samples=200)
    quantiles = prediction.quantile(LEVELS, with_noise=True)
    return score(case, prediction.mean, quantiles, prediction.log_density(case.y[case.held]))


def ratios(table, method):
    """Over each peer's CRPS, and over the mean of those of AutoETS and AutoTheta."""
    wide = table[table.task == "forecast"].pivot(index=["file", "name"], columns="model")
    peers = wide.crps[list(FORECASTS_ONLY)].assign(mean=(wide.crps.ets + wide.crps.theta) / 2)
    logs = np.log(peers.rdiv(wide.crps[method], axis=0)).astype(float)
    logs["coverage"] = wide.coverage[method]
    means = logs.groupby("file").mean()
    means.loc["all"], means.loc["error"] = logs.mean(), logs.sem()
    return means.assign(**np.exp(means[peers.columns]))


def report(scores):
    """Compare each method with the peers, on the series that it was run on."""
    scores = scores.drop_duplicates(_KEYS, keep="last")
    for method in scores.model[~scores.model.isin(PEERS)].unique():
        ran = scores.loc[scores.model == method, _KEYS[:3]]
        table = scores[scores.model.isin([method, *PEERS])].merge(ran)
        forecasts = table[table.task == "forecast"].groupby(["file", "model"])
        means = forecasts[["crps", "mase", "coverage"]].mean().assign(series=forecasts.size())
        print(f"\n{method}: forecasts\n{means.round(3)}")
        if set(FORECASTS_ONLY) <= set(table.model):
            print(
                f"\n{method}: geometric means of ratios of CRPS\n{ratios(table, method).round(3)}"
            )
        fills = table[table.task == "fill"].pivot(
            index=["file", "name"], columns="model", values="log_density"
        )
        if len(fills):
            gain = fills[method] - fills[["structural", "stationary"]].max(axis=1)
            summary = gain.groupby("file").agg(
                series="size", mean_gain="mean", losses=lambda x: (~(x >= -0.1)).sum()
            )
            print(f"\n{method}: filling in, against the better peer\n{summary.round(3)}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", required=True, help="the folder of the real series")
    parser.add_argument("--scores", type=Path, required=True, help="the CSV file to add to")
    parser.add_argument(
        "--models", nargs="*", default=["svi", *FORECASTS_ONLY], choices=[*METHODS, *PEERS]
    )
    parser.add_argument("--files", nargs="+", default=GROUPS)
    parser.add_argument("--tasks", nargs="+", default=["forecast"])
    parser.add_argument("--role", choices=["tune", "report"], default="report")
    parser.add_argument("--every", type=int, default=1, help="take every so many series")
    options = parser.parse_args(argv)
    for case in cases(options.data, options.files, options.tasks, options.role, options.every):
        for model in options.models:
            if case.task == "fill" and model in FORECASTS_ONLY:
                continue
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                found = (by_fit if model in METHODS else by_peer)(case, model)
            row = dict(zip(_KEYS, (case.task, case.file, case.name, model), strict=True))
            row |= found | {"seconds": time.perf_counter() - start}
            header = not options.scores.exists()
            pd.DataFrame([row]).to_csv(options.scores, mode="a", header=header, index=False)
    report(pd.read_csv(options.scores))


if __name__ == "__main__":
    main()

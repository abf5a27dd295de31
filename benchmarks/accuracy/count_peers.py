"""mgcv on the count and binary series: the log density and coverage of held-out points.

It needs `Rscript` on the PATH, with mgcv. It is told the periods, and counts time in points.

    python -m benchmarks.accuracy.count_peers --data FOLDER [--basis 40] [--covariance Vc]
"""

import argparse
import io
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy.count_series import FOLDS, SERIES, held_out, load


def mgcv_scores(series, held, basis=40, covariance="Vc"):
    """Each held-out point's log predictive density, and whether its 90% interval covers it.

    The model is a thin-plate smooth of time with `basis` functions, plus a cyclic smooth of the
    season where there is a period, by REML. The binomial series is the days of one year, so its
    smooth of time is cyclic.

    The prediction averages over normal draws of the coefficients, with the negative binomial's
    dispersion held at its estimate. The covariance "Vc" allows for the uncertainty of the smoothing
    parameters, and "Vp" does not. The interval runs from the 5% to the 95% quantile and includes
    both, so on small counts it holds well over 90% of the mass.
    """
    trials = 1 if series.trials is None else series.trials
    table = pd.DataFrame({"y": series.y, "trials": trials, "held": np.asarray(held, int)})
    settings = series.family, series.period or 0, series.family == "binomial", basis, covariance
    run = subprocess.run(
        ["Rscript", "--vanilla", Path(__file__).with_suffix(".R"), *map(str, settings)],
        input=table.to_csv(index=False),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    scores = pd.read_csv(io.StringIO(run.stdout))
    return scores.log_density.to_numpy(float), scores.covered.to_numpy(bool)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--basis", type=int, default=40)
    parser.add_argument("--covariance", choices=("Vc", "Vp"), default="Vc")
    options = parser.parse_args()
    for name in SERIES:
        series = load(name, options.data)
        folds = [
            mgcv_scores(series, held_out(series.y, fold), options.basis, options.covariance)
            for fold in range(FOLDS)
        ]
        print(f"{name}, {np.isfinite(series.y).sum()} points")
        for label, scores in zip(
            ("log density", "coverage"), zip(*folds, strict=True), strict=True
        ):
            each = " ".join(f"{score.mean():7.4f}" for score in scores)
            print(f"  {label:11} {np.concatenate(scores).mean():7.4f}   by fold {each}", flush=True)


if __name__ == "__main__":
    main()

"""`fit` under a likelihood, beside mgcv, BayesNewton and bssm.

- `held-out` holds out each fifth of five series in turn. mgcv needs `Rscript` on the PATH.
- `folds` scores the published folds of two series, as `bayesnewton_folds.py` does for its peer.
- `bssm` gives the posterior means of that package's reference model.
- `loo` counts the points of the polio series at which `az.loo` is unreliable.

    python -m benchmarks.accuracy.counts --data FOLDER [--studies held-out] [--method svi]
"""

import argparse
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import numpyro_ssdgp as ssdgp
from benchmarks.accuracy import count_series
from benchmarks.accuracy.count_peers import mgcv_scores
from benchmarks.timing import describe_stack


def our_scores(series, held, method):
    """The log density of each held-out point, and whether the 90% interval covers it."""
    likelihood = series.family
    if series.trials is not None:
        likelihood = ssdgp.likelihoods.Binomial(series.trials)
    seen = np.where(held, np.nan, series.y)
    found = _fit(series.t, seen, likelihood=likelihood, method=method).predict()
    low, high = found.interval(0.9, with_noise=True)
    return found.log_density(series.y)[held], ((low <= series.y) & (series.y <= high))[held]


def held_out(folder, method):
    for name in count_series.SERIES:
        series = count_series.load(name, folder)
        masks = [count_series.held_out(series.y, fold) for fold in range(count_series.FOLDS)]
        ours = np.hstack([our_scores(series, held, method) for held in masks])
        theirs = np.hstack([mgcv_scores(series, held) for held in masks])
        gains = ours[0] - theirs[0]
        print(
            f"{name:14} log density {ours[0].mean():.3f}, mgcv {theirs[0].mean():.3f}, gain "
            f"{gains.mean():.3f} ± {gains.std() / len(gains) ** 0.5:.3f}; "
            f"covers {ours[1].mean():.0%}, mgcv {theirs[1].mean():.0%}",
            flush=True,
        )


def folds(folder, method):
    coal, crash = (pd.read_csv(Path(folder) / f"{x}_folds.csv") for x in ("coal_333", "mcycle"))
    crash[["t", "y"]] = stats.zscore(crash[["t", "y"]].to_numpy())
    log_noise = ssdgp.Matern(
        1.5, dist.LogNormal(0.0, 1.0), dist.HalfNormal(2.0), mean=dist.Normal(-1.0, 2.0)
    )
    for name, table, options in (
        ("coal", coal, {"likelihood": "poisson"}),
        ("motorcycle", crash, {"noise_scale": ssdgp.Exp(log_noise)}),
    ):
        losses = []
        for fold in range(10):
            seen = table.y.where((table.fold != fold) & (table.fold >= 0))
            found = _fit(table.t, seen, method=method, **options).predict()
            losses.append(-found.log_density(table.y)[table.fold == fold].mean())
        error = np.std(losses, ddof=1) / 10**0.5
        print(f"{name:14} NLPD {np.mean(losses):.4f} ± {error:.4f}, {np.round(losses, 4)}")


def bssm_fit(folder, **options):
    """The local linear trend of Vihola, Helske and Franks (2020).

    Theirs is in discrete time, which differs little because the slope changes slowly.
    """
    table = pd.read_csv(Path(folder) / "bssm_poisson.csv")
    prior = dist.Uniform(0.0, 2 * np.log(np.maximum(table.y, 0.1)).std())
    first = {"mean": 0.0, "initial_level": 0.1**0.5, "initial_slope": 0.1**0.5}
    process = ssdgp.Trend(prior, prior, **first)
    return ssdgp.fit(table.t, table.y, process, likelihood="poisson", progress_bar=False, **options)


def bssm(folder, method):
    fit = bssm_fit(folder, method=method)
    level = fit.predict(component="signal", num_samples=4000).mean[-1]
    scales = (fit.draws[f"y.{x}_scale"].mean() for x in ("level", "slope"))
    print("level's scale {:.4f}, slope's scale {:.4f}, last level {:.3f}".format(*scales, level))


def leave_one_out(folder, method):
    series = count_series.load("polio", folder)
    fit = ssdgp.fit(series.t, series.y, likelihood=series.family, method=method, progress_bar=False)
    pareto_k = az.loo(fit.to_arviz(), pointwise=True).pareto_k.values
    print(f"polio: {np.sum(pareto_k > 0.7)} of {len(pareto_k)} Pareto k are above 0.7")


def _fit(t, y, method, **options):
    brief = {"num_chains": 1, "num_samples": 500} if method == "nuts" else {}
    return ssdgp.fit(t, y, method=method, progress_bar=False, **brief, **options)


STUDIES = {"held-out": held_out, "folds": folds, "bssm": bssm, "loo": leave_one_out}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", required=True, help="the folder of the real series")
    parser.add_argument("--method", default="nuts")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
    print(describe_stack())
    for name in options.studies:
        STUDIES[name](options.data, options.method)


if __name__ == "__main__":
    main()

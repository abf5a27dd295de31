"""Coverage of the 50% and 90% intervals of `fit`'s default model, under NUTS and SVI.

Intervals with noise are checked against held-out observations, and the signal's against the truth.
Neighbouring points err together, so a standard error comes from the spread between simulated
series, or between twenty stretches of a real one.

    python -m benchmarks.calibration.coverage [--data FOLDER] [--methods nuts svi]
        [--series prior membrane]
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.accuracy.defaults import noise_process
from benchmarks.calibration import prior_draws
from benchmarks.timing import describe_stack

PROBABILITIES = (0.5, 0.9)
REPLICATES = {"prior": 60, "rectangle": 20, "stationary": 12}
REAL = ["membrane", *signals.RECORDINGS, "motorcycle-noise"]
SERIES = [*REPLICATES, *REAL]
_STRETCHES = 20
# A shorter real series is fitted five times, so that every point is held out once.
_ONE_FOLD_FROM = 500


class Case(NamedTuple):
    """One fit's data and checks. Every array runs over all the times."""

    t: np.ndarray
    y: np.ndarray
    truth: np.ndarray | None
    held: np.ndarray  # whose y the fit does not see
    given: np.ndarray  # whose times the fit sees
    groups: dict[str, np.ndarray]  # the points that are counted together
    cluster: Any  # labels the points that may err together
    noise_scale: Any = None


def prior_case(seed):
    """A draw from the default priors: 101 times to fit, a gap of 20, and 20 more to forecast."""
    random, index = np.random.default_rng([4, seed]), np.arange(141)
    t, gap, forecast = index / 120, (index >= 50) & (index < 70), index > 120
    sites = prior_draws.default_sites(random)
    length_scale = prior_draws.length_scale_path(random, t, sites)
    truth = prior_draws.signal_path(random, t, length_scale, sites["magnitude"])
    y = truth + sites["noise_scale"] * random.normal(size=len(t))
    given = ~gap & ~forecast
    groups = {"all": given, "gap": gap, "forecast": forecast}
    return Case(t, y, truth, signals.hold_out(y)[1] | ~given, given, groups, seed)


def beside_jumps(levels):
    """The mask of the last point before each change of level, and of the first after it."""
    jumps = np.diff(levels) != 0
    return np.append(jumps, False) | np.append(False, jumps)


def simulated_case(name, seed):
    """The rectangle or the stationary series. The held-out fifth moves with the seed."""
    t, y, truth = getattr(signals, name)(seed)
    groups = {"all": np.ones(len(t), bool)}
    if name == "rectangle":
        groups["beside a jump"] = beside_jumps(truth)
    return Case(t, y, truth, np.arange(len(t)) % 5 == seed % 5, groups["all"], groups, seed)


def real_cases(name, folder):
    """The folds of a real series. "motorcycle-noise" has a process on its noise scale."""
    t, y = signals.recording(name.removesuffix("-noise"), folder)
    index, groups = np.arange(len(t)), {"all": np.ones(len(t), bool)}
    if name.startswith("motorcycle"):
        groups |= {"before impact": t < 14, "after impact": t >= 14}
    for fold in range(5) if len(t) < _ONE_FOLD_FROM else [2]:
        held = index % 5 == fold
        noise_scale = noise_process(t, y[~held]) if name.endswith("-noise") else None
        stretch = index * _STRETCHES // len(t)
        yield Case(t, y, None, held, groups["all"], groups, stretch, noise_scale)


def cases_of(name, folder):
    if name in REAL:
        return real_cases(name, folder)
    seeds = range(REPLICATES[name])
    return (prior_case(seed) if name == "prior" else simulated_case(name, seed) for seed in seeds)


def checks(case, method, seed):
    """Fit one case, and yield tables with a row for each point that an interval should cover."""
    fit = ssdgp.fit(
        case.t[case.given],
        np.where(case.held, np.nan, case.y)[case.given],
        noise_scale=case.noise_scale,
        method=method,
        seed=seed,
        num_chains=1 if method == "nuts" else None,
        num_samples=500,
        progress_bar=False,
    )
    prediction = fit.predict(case.t, seed=seed)
    targets = {"observation": (case.y, case.held)}
    if case.truth is not None:
        targets["signal"] = case.truth, True
    for target, (values, counted) in targets.items():
        for probability in PROBABILITIES:
            low, high = prediction.interval(probability, with_noise=target == "observation")
            covered = (low <= values) & (values <= high)
            table = pd.DataFrame({"covered": covered, "cluster": case.cluster})
            for group, members in case.groups.items():
                labels = {"target": target, "group": group, "probability": probability}
                yield table[members & counted].assign(**labels)


def summarize(table):
    """The share of points covered, with a standard error that allows for their clusters."""
    coverage = table.covered.mean()
    excess = (table.covered - coverage).groupby(table.cluster).sum()
    error = np.sqrt(len(excess) * excess.var()) / len(table)
    return pd.Series({"coverage": coverage, "error": error, "points": len(table)})


def study(name, method, folder=None):
    """Print and return one series' coverage, indexed by target, group and probability."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
        cases = enumerate(cases_of(name, folder))
        table = pd.concat(part for seed, case in cases for part in checks(case, method, seed))
    summary = table.groupby(["target", "group", "probability"]).apply(summarize)
    print(f"\n{name}, {method}\n{summary.round(3)}", flush=True)
    return summary


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the real series; without it they are skipped")
    parser.add_argument("--methods", nargs="+", choices=["nuts", "svi"], default=["nuts", "svi"])
    parser.add_argument("--series", nargs="+", choices=SERIES, default=SERIES)
    options = parser.parse_args(argv)
    print(describe_stack())
    for name in options.series:
        if options.data or name in (*REPLICATES, "membrane"):
            for method in options.methods:
                study(name, method, options.data)


if __name__ == "__main__":
    main()

"""`Fit.change_points` on simulated series with known changes, beside ruptures.

    python -m benchmarks.accuracy.change_points [--replicates 60] [--seed 1]
    python -m benchmarks.accuracy.change_points --real   # needs statsmodels and SSDGP_DATA

The priors were settled on seed 0, and the manual reports seed 1.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import numpyro_ssdgp as ssdgp

SIZE = 200
# A change is found if a reported one lies within so many points of it.
MARGINS = {"level": 5, "slope": 15, "volatility": 10}
# Each scenario's kind of change, and the correlation of its noise from one point to the next.
CHANGING = {
    "steps, white": ("level", 0.0),
    "steps, correlated": ("level", 0.6),
    "bends": ("slope", 0.0),
    "volatility": ("volatility", 0.0),
}
STEADY = ("white", "correlated", "persistent", "walk", "trend", "season", "outliers", "smooth")


def noise_of(random, correlation):
    shocks = random.normal(size=SIZE + 200) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)[-SIZE:]


def changing(random, kind, correlation):
    """A series with noise of unit variance, and its changes, which lie at least 25 points apart."""
    count, t = random.integers(1, 5 if kind == "level" else 3), np.arange(SIZE)
    places = np.sort(random.integers(0, SIZE - 25 * (count + 1), count)) + 25 * np.arange(
        1, count + 1
    )
    after, signs = t[:, None] >= places, random.choice([-1, 1], count)
    noise = noise_of(random, correlation)
    if kind == "level":
        return after @ (signs * random.uniform(1, 4, count)) + noise, places
    if kind == "slope":
        return (after * (t[:, None] - places)) @ (
            signs * random.uniform(0.1, 0.3, count)
        ) + noise, places
    signs = signs[0] * (-1) ** np.arange(count)
    return np.exp(after @ (signs * np.log(random.uniform(2, 4, count)))) * noise, places


def steady(random, name):
    """A series without a change."""
    t, white = np.arange(SIZE), random.normal(size=SIZE)
    return {
        "white": white,
        "correlated": noise_of(random, 0.6),
        "persistent": noise_of(random, 0.9),
        "walk": white.cumsum(),
        "trend": 0.05 * t + white,
        "season": 2 * np.sin(2 * np.pi * t / 12) + white,
        "outliers": white + np.isin(t, random.choice(t, 3)) * random.uniform(4, 10, SIZE),
        "smooth": 8 * np.convolve(random.normal(size=SIZE + 99), np.hanning(100), "valid") / 18
        + white,
    }[name]


def ours(y):
    return ssdgp.fit(
        np.arange(SIZE), y, method="svi", num_samples=100, progress_bar=False
    ).change_points(min_probability=0.1)


def peers(y, kind):
    """PELT and binary segmentation, with the cost that suits the kind and Schwarz's penalty."""
    import ruptures

    cost, parameters = {"level": ("l2", 2), "slope": ("linear", 3), "volatility": ("normal", 3)}[
        kind
    ]
    spread = 1.0 if kind == "volatility" else np.median(np.abs(np.diff(y))) / 0.954
    data = np.column_stack([y, np.ones(SIZE), np.arange(SIZE)]) if kind == "slope" else y
    penalty = parameters * spread**2 * np.log(SIZE)
    methods = {"PELT": ruptures.Pelt, "binary segmentation": ruptures.Binseg}
    return {
        name: method(model=cost, min_size=5, jump=1).fit(data).predict(pen=penalty)[:-1]
        for name, method in methods.items()
    }


def matched(found, truth, margin):
    """For each place `found`, the true change that it is the nearest to find, or −1."""
    found, matches = np.asarray(found), np.full(len(found), -1)
    for place in truth:
        gaps = np.where(matches < 0, np.abs(found - place), np.inf)
        if len(found) and gaps.min() <= margin:
            matches[gaps.argmin()] = place
    return matches


def study(replicates, seed, find=ours):
    """Print the tables, and return the F1 scores, the false alarms and every row that was found."""
    scores, alarms, rows = {}, {}, []
    for number, (name, (kind, correlation)) in enumerate(CHANGING.items()):
        counts = {}
        for replicate in range(replicates):
            y, truth = changing(np.random.default_rng([seed, number, replicate]), kind, correlation)
            table = find(y)
            listed = table[table.probability >= 0.5]
            for method, found in ({"ours": listed.time} | peers(y, kind)).items():
                hits = np.sum(matched(found, truth, MARGINS[kind]) >= 0)
                counts[method] = counts.get(method, 0) + np.array(
                    [2 * hits, len(found) + len(truth)]
                )
            # The probability is that of a change within a tenth of the series.
            table = table.sort_values("probability", ascending=False)
            truths = matched(table.time, truth, SIZE // 10)
            rows.append(table.assign(truth=truths, is_right_kind=table.kind == kind))
        scores[name] = {method: hits / total for method, (hits, total) in counts.items()}
    for number, name in enumerate(STEADY, len(CHANGING)):
        tables = [
            find(steady(np.random.default_rng([seed, number, k]), name))
            for k in range(replicates // 2)
        ]
        alarms[name] = np.mean([(table.probability >= 0.5).any() for table in tables])
        rows += [table.assign(truth=-1) for table in tables]
    scores, alarms, rows = pd.DataFrame(scores).T, pd.Series(alarms), pd.concat(rows)
    print(f"F1:\n{scores.round(3)}\n\nSeries without a change that get one: {alarms.mean():.1%}")
    print(alarms.round(2).to_dict())
    bins = pd.cut(rows.probability.to_numpy(), [0.1, 0.3, 0.5, 0.7, 0.9, 1.0], include_lowest=True)
    groups = rows.assign(is_real=rows.truth >= 0).groupby(bins, observed=True)
    print(
        groups.agg(rows=("truth", "size"), stated=("probability", "mean"), real=("is_real", "mean"))
    )
    real = rows[(rows.truth >= 0) & (rows.probability >= 0.5)]
    covered = (real.lower <= real.truth) & (real.truth <= real.upper)
    print(
        f"90% intervals cover {covered.mean():.1%} of {len(real)}",
        covered.groupby(real.kind).mean().to_dict(),
    )
    print(f"The kind is right for {real.is_right_kind.mean():.1%}")
    return scores, alarms, rows


def real_series():
    from statsmodels.datasets import nile

    flow = nile.load_pandas().data
    print(ssdgp.fit(flow.year, flow.volume, progress_bar=False).change_points())
    belts = pd.read_csv(Path(os.environ["SSDGP_DATA"]) / "seatbelts.csv", parse_dates=["date"])
    for column, likelihood in [("drivers", None), ("front", "negative_binomial"), ("rear", None)]:
        options = {"likelihood": likelihood, "method": "svi", "progress_bar": False}
        print(column, ssdgp.fit(belts.date, belts[column], **options).change_points(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--real", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    real_series() if options.real else study(options.replicates, options.seed)

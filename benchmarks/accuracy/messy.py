"""`fit(t, y)` on lone spikes and exactly repeated values, and the false seasons of its search.

python -m benchmarks.accuracy.messy [--method nuts] [--parts spikes ties seasons]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from numpyro.diagnostics import split_gelman_rubin

import numpyro_ssdgp as ssdgp
from benchmarks.timing import describe_stack
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.single import build_model

SPIKES = {17: 3.0, 58: -4.0, 93: 5.0, 141: -3.5, 176: 4.5}


def spiked(name, seed=0):
    """The times, the truth, and the noisy values: clean, with five spikes and with a sentinel."""
    t, index = np.linspace(0, 1, 200), np.arange(200)
    levels = np.array([0, 1, 0, 0.6, 0, 0.4])[index * 6 // 200]
    truth, noise = {"sine": (np.sin(4 * np.pi * t), 0.1), "rectangle": (levels, 0.045)}[name]
    y = truth + noise * np.random.default_rng(seed).normal(size=200)
    spikes = y + np.array([SPIKES.get(k, 0.0) for k in index])
    return t, truth, {"clean": y, "spikes": spikes, "sentinel": np.where(index == 77, -999, y)}


def tied():
    """Series of 120 points on which a Gaussian likelihood has no maximum."""
    random, t = np.random.default_rng(0), np.arange(120.0)
    payments = np.round(random.normal(0, 50, 120), 2) * (random.uniform(size=120) < 1 / 7)
    return {
        "set points": np.repeat([20, 22.5, 19, 21, 25, 20], 20),
        "balance": 1000 + np.cumsum(payments),
        "zeros": random.exponential(3, 120) * (random.uniform(size=120) < 0.15),
        "clipped": np.clip(1.5 * np.sin(t / 8) + 0.1 * random.normal(size=120), -1, 1),
        "line": 2 + t / 2,
    }


def r_hat(fit):
    """The worst over every latent value; NaN for one chain."""
    if len(fit.draws["y.magnitude"]) == 1:
        return np.nan
    return max(split_gelman_rubin(x.astype(float)).max() for x in fit.draws.values())


def spikes(method):
    rows = {}
    for name in ("sine", "rectangle"):
        t, truth, versions = spiked(name)
        for version, y in versions.items():
            fit = ssdgp.fit(t, y, method=method, progress_bar=False)
            rmse = np.sqrt(np.mean((fit.predict().mean - truth) ** 2))
            rows[name, version] = rmse, r_hat(fit), len(fit.outliers())
    return pd.DataFrame(rows, ["rmse", "r_hat", "outliers"]).T


def ties(method):
    rows, held = {}, np.arange(120) % 5 == 2
    for name, y in tied().items():
        fit = ssdgp.fit(
            np.arange(120), np.where(held, np.nan, y), method=method, progress_bar=False
        )
        low, high = fit.predict().interval(0.9, with_noise=True)
        finite = np.isfinite(fit.predict(horizon=10).std).all()
        rows[name] = np.mean(((low <= y) & (y <= high))[held]), r_hat(fit), float(finite)
    return pd.DataFrame(rows, ["coverage", "r_hat", "finite"]).T


def false_seasons(size, count, walks):
    """The share of `count` series of white noise, or of random `walks`, that get a season.

    Their times are numbers, since dates would bring the calendar's seasons.
    """
    noise = np.random.default_rng([size, walks, 0]).normal(size=(count, size))
    models = (
        build_model(FitInput.of(np.arange(size), y)).model
        for y in (noise.cumsum(1) if walks else noise)
    )
    return np.mean([any(isinstance(e, ssdgp.Seasonal) for e in m.process.elements) for m in models])


def seasons(_):
    index = pd.MultiIndex.from_product([(40, 120, 400), (0, 1)], names=["points", "walks"])
    return pd.Series([false_seasons(size, 50, walks) for size, walks in index], index)


PARTS = {part.__name__: part for part in (spikes, ties, seasons)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="nuts")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    print(describe_stack())
    for name in options.parts:
        print(f"\n{name}\n{PARTS[name](options.method).round(4)}", flush=True)


if __name__ == "__main__":
    main()

"""Accuracy and cost of every way to fit, on the same noise draws of the same series.

`fit` runs with its defaults. The smoothers are told the noise scale, and take the settings with the
highest likelihood on a separate draw; that search counts toward their first call.
"""

import argparse
import functools
import time
import warnings

import jax
import numpy as np

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.accuracy import smoother_accuracy as smoothers
from benchmarks.timing import describe_stack

SERIES = {
    "rectangle": (0.002**0.5, smoothers.RECTANGLE_SETTINGS),
    "sinusoid": (0.1, smoothers.SINUSOID_SETTINGS),
}
FITS = {
    "nuts": {"method": "nuts"},
    "svi": {"method": "svi"},
    "map": {"method": "map"},
    "l1-map": {"method": "map", "l1": 1.0},
}


def fitted(options, t, y):
    prediction = ssdgp.fit(t, y, progress_bar=False, **options).predict()
    return prediction.mean, prediction.std


def gaussian(t, noise_scale, settings, y):
    sde = ssdgp.JointSDE(smoothers.process(settings))
    model = smoothers.observed(sde, t, noise_scale)
    estimate = ssdgp.gaussian_smoother(*model, y, discretization=ssdgp.LCD(), rule=ssdgp.Extended())
    return (
        estimate.log_likelihood,
        sde.signal(estimate.mean, t),
        estimate.covariance[:, 0, 0] ** 0.5,
    )


def particle(t, noise_scale, settings, y):
    process = smoothers.process(settings, warped=True)
    estimate = ssdgp.marginal_particle_smoother(jax.random.key(0), process, t, noise_scale, y)
    return estimate.log_likelihood, estimate.mean, estimate.std


SMOOTHERS = {"gaussian": gaussian, "particle": particle}


def estimator(method, series):
    """A function from y to the signal's mean and standard deviation."""
    t, y, _ = getattr(signals, series)(smoothers.TUNING_SEED)
    if method in FITS:
        return functools.partial(fitted, FITS[method], t)
    noise_scale, candidates = SERIES[series]
    smooth = jax.jit(functools.partial(SMOOTHERS[method], t, noise_scale))
    best = max(candidates, key=lambda settings: np.nan_to_num(smooth(settings, y)[0], nan=-np.inf))
    return lambda y: smooth(best, y)[1:]


def report(method, series, draws):
    jax.clear_caches()
    clock, errors, covered = [time.process_time()], [], []
    estimate = estimator(method, series)
    for seed in range(draws):
        _, y, truth = getattr(signals, series)(seed)
        mean, std = map(np.asarray, estimate(y))
        clock.append(time.process_time())
        errors.append(np.sqrt(np.mean((mean - truth) ** 2)))
        covered.append(np.mean(np.abs(mean - truth) < 1.96 * std))
    first, *later = np.diff(clock)
    scores = f"{np.mean(errors):.4f}", f"{np.mean(covered):.2f}"
    print(series, method, *scores, f"{first:.0f}", f"{np.mean(later):.3f}", sep=" | ", flush=True)


def main(argv=None):
    methods = [*FITS, *SMOOTHERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", nargs="+", choices=SERIES, default=["rectangle"])
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--draws", type=int, default=5, help="noise draws, at least two")
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
    print(describe_stack())
    print("series | method | RMSE | 95% coverage | CPU seconds, first fit | later fits")
    for series in options.series:
        for method in options.methods:
            with jax.enable_x64(method in SMOOTHERS):
                report(method, series, options.draws)


if __name__ == "__main__":
    main()

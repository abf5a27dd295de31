"""How long a user waits, compilation included. Each case is a new process with an empty cache.

- first: a default fit by NUTS and a prediction at 500 points, beside a stationary tinygp model in
  float64 under NumPyro's NUTS. Both take 4 chains of 400 + 1,000 draws, but tinygp predicts
  nothing. The series are a membrane potential, a chirp with a jump and a stationary draw. Imports
  are not timed.
- cached: the membrane's fit in a second process, with JAX's persistent cache.
- lengths: sixteen fits by SVI and forecasts, of as many lengths and of one.
- update: twelve updates in a row, of five points each on 1,000 with a trend and a season, beside a
  compiled fresh fit by NUTS. These times are CPU seconds.
- monthly: a compiled default fit by SVI with a forecast, beside statsmodels' trend and season, on
  two monthly series that statsmodels ships, whole and cut to 200 points. These times are CPU
  seconds, and each is the median of three runs.

    python -m benchmarks.speed.waiting [--cases first cached lengths update monthly]
"""

import argparse
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.timing import describe_stack


def chirp():
    t = np.linspace(0, 1, 500)
    truth = np.sin(2 * np.pi * t * (1 + 7 * t)) + 2 * (t > 0.4)
    return t, truth + 0.1 * np.random.default_rng(0).normal(size=len(t))


SERIES = {
    "membrane": tuple(values[:500] for values in signals.recording("membrane")),
    "chirp": chirp(),
    "stationary": signals.stationary(0)[:2],
}


def timed(function, *arguments, clock=time.perf_counter):
    start = clock()
    function(*arguments)
    return clock() - start


def clock_and_cpu():
    return np.array([time.perf_counter(), time.process_time()])


def by_fit(t, y, cache=None):
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
    t_new = np.linspace(t[0], t[-1], 200)
    return timed(lambda: ssdgp.fit(t, y, progress_bar=False).predict(t_new), clock=clock_and_cpu)


def by_tinygp(t, y):
    numpyro.enable_x64()
    import tinygp

    def model():
        medians = {"length": 0.03 * np.ptp(t), "magnitude": y.std(), "noise": 0.2 * y.std()}
        length, magnitude, noise = (
            numpyro.sample(name, dist.LogNormal(np.log(x), 1.5)) for name, x in medians.items()
        )
        kernel = tinygp.kernels.quasisep.Matern32(length, magnitude)
        gp = tinygp.GaussianProcess(kernel, t, diag=noise**2, mean=y.mean())
        numpyro.sample("y", gp.numpyro_dist(), obs=y)

    def run():
        options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
        mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=1000, **options)
        mcmc.run(jax.random.key(0))
        jax.block_until_ready(mcmc.get_samples())

    return timed(run, clock=clock_and_cpu)


def sixteen(lengths):
    def run():
        for number, size in enumerate(lengths):
            t, y, _ = signals.stationary(number)
            fit = ssdgp.fit(t[:size], y[:size], method="svi", progress_bar=False)
            fit.predict(t[size : size + size // 20])

    return timed(run)


def updates(count=12, size=1000):
    steps, random = np.arange(size + 5 * count), np.random.default_rng(0)
    t = pd.date_range("1930", periods=len(steps), freq="MS")
    level = 0.02 * steps + np.cumsum(random.normal(0, 0.05, len(t)))
    y = level + np.sin(np.pi * steps / 6) + random.normal(0, 0.3, len(t))

    def fresh():
        return ssdgp.fit(t[:size], y[:size], trend=True, progress_bar=False)

    fit, seconds = fresh(), []
    for new in steps[size:].reshape(count, 5):
        start = time.process_time()
        fit = fit.update(t[new], y[new])
        seconds.append(time.process_time() - start)
    return np.array(seconds), timed(fresh, clock=time.process_time)


def monthly_seconds(name, size):
    import statsmodels.api as sm

    table = getattr(sm.datasets, name).load_pandas().data
    y = (table.co2.resample("MS").mean() if name == "co2" else table.iloc[:, 1:]).to_numpy().ravel()
    y = y[:size]
    t, scaled = pd.date_range("1950", periods=len(y), freq="MS"), y / np.nanstd(y)

    def own():
        fit = ssdgp.fit(t, y, method="svi", progress_bar=False)
        fit.predict(horizon=12).interval(with_noise=True)

    def peer():
        model = sm.tsa.UnobservedComponents(scaled, "local linear trend", seasonal=12)
        model.fit(disp=False).get_forecast(12).conf_int()

    seconds = [[timed(run, clock=time.process_time) for run in (own, peer)] for _ in range(4)]
    return name, len(y), *np.median(seconds[1:], 0)


def _quietly(function, *arguments):
    warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
    return function(*arguments)


def anew(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_quietly, function, *arguments).result()


def first():
    lines, ratios = [], []
    for name, series in SERIES.items():
        own, peer = anew(by_fit, *series), anew(by_tinygp, *series)
        ratios.append(own / peer)
        lines.append(
            f"{name}: {own[0]:.1f} s ({own[1]:.1f} CPU), tinygp {peer[0]:.1f} s ({peer[1]:.1f} "
            f"CPU): a ratio of {ratios[-1][0]:.2f} ({ratios[-1][1]:.2f} CPU)"
        )
    clock, cpu = np.max(ratios, axis=0)
    return "\n  ".join([f"the worst ratio is {clock:.2f} ({cpu:.2f} CPU)", *lines])


def cached():
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (anew(by_fit, *SERIES["membrane"], cache)[0] for _ in range(2))
    return f"{cold:.1f} s, and then {warm:.1f} s"


def lengths():
    varied, same = anew(sixteen, range(100, 401, 20)), anew(sixteen, [250] * 16)
    return f"{varied:.1f} s, of one length {same:.1f} s: a ratio of {varied / same:.2f}"


def update():
    seconds, fresh = anew(updates)
    first, median, mean = np.array([seconds[0], np.median(seconds), seconds.mean()]) / fresh
    ratios = f"{first:.3f} at first, {median:.3f} at the median, {mean:.3f} in all"
    return f"{seconds.round(1)} s, anew {fresh:.1f} s: a ratio of {ratios}"


def monthly():
    runs = (anew(monthly_seconds, name, size) for name in ("co2", "elnino") for size in (200, 800))
    return "; ".join(
        f"{name}, {size} points, {own:.2f} s, statsmodels {peer:.2f} s: a ratio of {own / peer:.1f}"
        for name, size, own, peer in runs
    )


CASES = {case.__name__: case for case in (first, cached, lengths, update, monthly)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args(argv)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    print(describe_stack())
    for name in options.cases:
        print(f"{name}: {CASES[name]()}", flush=True)


if __name__ == "__main__":
    main()

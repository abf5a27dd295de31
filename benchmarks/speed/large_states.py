"""Value and gradient of the log likelihood for large states, beside celerite2 and statsmodels.

Each library differentiates for every parameter, in float64. celerite2 must give our value.

    python -m benchmarks.speed.large_states [--terms 2 4 8 16] [--size 10000] [--bikes FOLDER]
"""

import argparse
import functools
import resource
import time
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import numpyro_ssdgp as ssdgp
from benchmarks.speed.peers import total
from benchmarks.timing import best_seconds, describe_stack
from numpyro_ssdgp.inputs.time_grid import TimeGrid

VAGUE = {"mean": 0.0, "initial_level": 1e3, "initial_slope": 1e3}


def compiled(function, *arguments):
    """A call for the value and gradient, and the seconds that its first use took."""
    call = functools.partial(jax.jit(jax.value_and_grad(function)), *jax.device_put(arguments))
    begin = time.perf_counter()
    jax.block_until_ready(call())
    return call, time.perf_counter() - begin


def report(label, size, ours, first, name, peer):
    seconds = best_seconds({"ours": ours, name: peer})
    print(
        f"{label}: {seconds['ours'] / size * 1e6:.2f} µs per point, "
        f"{seconds[name] / seconds['ours']:.1f}× {name}; compiled in {first:.1f} s",
        flush=True,
    )


def oscillators(count, size):
    import celerite2.jax

    def ours(parameters, grid, y):
        process = total(ssdgp.SHO(*row) for row in parameters)
        return ssdgp.MarginalGP(process, grid, 0.5).log_prob(y)

    def peer(parameters, t, y):
        term = celerite2.jax.terms.UnderdampedSHOTerm
        gp = celerite2.jax.GaussianProcess(
            total(term(rho=p, Q=q, sigma=s) for p, q, s in parameters)
        )
        gp.compute(t, diag=np.full(size, 0.25), check_sorted=False)
        return gp.log_likelihood(y)

    random = np.random.default_rng(0)
    t, y = np.cumsum(random.uniform(0.01, 0.1, size)), random.normal(size=size)
    parameters = random.uniform([0.2, 1, 0.2], [5, 10, 1], (count, 3))
    (own, first), (other, _) = (
        compiled(ours, parameters, TimeGrid.of(t), y),
        compiled(peer, parameters, t, y),
    )
    np.testing.assert_allclose(own()[0], other()[0], 1e-8)
    report(f"{count} SHOs", size, own, first, "celerite2", other)


def structural(size, drifts):
    """A local linear trend with a monthly season. The two models differ a little in their noise."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def ours(scales, grid, y):
        season = ssdgp.Seasonal(12.0, scales[3], 1 / scales[4] if drifts else np.inf)
        process = ssdgp.Trend(scales[2], scales[1], **VAGUE) + season
        return ssdgp.MarginalGP(process, grid, scales[0]).log_prob(y)

    t = np.arange(float(size))
    y = 0.01 * t + np.sin(2 * np.pi * t / 12) + 0.3 * np.random.default_rng(0).normal(size=size)
    model = UnobservedComponents(y, "lltrend", seasonal=12, stochastic_seasonal=drifts)
    scales = np.array([0.3, 0.05, 0.01, 0.7, 0.01])
    variances = scales[[0, 1, 2, 4][: 3 + drifts]] ** 2
    own, first = compiled(ours, scales, TimeGrid.of(t), y)
    label = f"trend and {'drifting' if drifts else 'fixed'} season, T = {size}"
    report(
        label,
        size,
        own,
        first,
        "statsmodels",
        lambda: (model.loglike(variances), model.score(variances)),
    )


def bikes(folder, drift):
    """All the hourly rentals by SVI, in float32."""
    table = pd.read_csv(Path(folder) / "bike_hourly.csv", parse_dates=["date"])
    weather = table[["temp", "hum", "windspeed", "weathersit"]]
    drifts = {"length_scale": dist.LogNormal(np.log(200), 1)} if drift else {}
    process = (
        ssdgp.Matern(0.5, dist.LogNormal(0, 2), dist.HalfNormal(1), dist.Normal(5, 2))
        + ssdgp.Seasonal(1.0, dist.HalfNormal(2), name="day", **drifts)
        + ssdgp.Seasonal(7.0, dist.HalfNormal(1), name="week", **drifts)
        + ssdgp.Regression(weather, 1.0, name="weather")
    )
    begin = time.perf_counter()
    fit = ssdgp.fit(table.date, np.log(table.y), process, method="svi", progress_bar=False)
    seconds = time.perf_counter() - begin
    fit.predict(num_samples=100)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    later = time.perf_counter() - begin - seconds
    print(f"bikes: fitted in {seconds:.0f} s, predicted in {later:.0f} s, {megabytes:.0f} MB")
    print(fit.convergence.message)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--terms", type=int, nargs="*", default=[2, 3, 4, 7, 11, 16])
    parser.add_argument("--size", type=int, default=10_000, help="for the oscillators")
    parser.add_argument("--months", type=int, nargs="*", default=[144, 2000])
    parser.add_argument("--bikes", help="the folder of the real series, to fit the bikes alone")
    parser.add_argument("--drift", action="store_true", help="let the bikes' seasons drift")
    options = parser.parse_args(argv)
    print(describe_stack())
    if options.bikes:
        return bikes(options.bikes, options.drift)
    jax.config.update("jax_enable_x64", True)
    for count in options.terms:
        oscillators(count, options.size)
    for size in options.months:
        for drifts in (False, True):
            structural(size, drifts)


if __name__ == "__main__":
    main()

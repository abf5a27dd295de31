"""Time and peak memory as a series grows tenfold, in float64.

Each case runs in a process of its own, whose whole peak memory is reported.

    python -m benchmarks.speed.scaling [--cases gradient prediction]
"""

import argparse
import functools
import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from benchmarks.timing import best_seconds, describe_stack
from numpyro_ssdgp.inputs.time_grid import TimeGrid


def series(size):
    t = np.arange(size, dtype=float)
    return t, np.sin(t / 30) + 0.1 * np.random.default_rng(size).normal(size=size)


def compiled_gradient(function, point, size):
    """A call of `function(point, t, y)` with its gradient. The data are arguments, as in `fit`."""
    t, y = series(size)
    arguments = jax.device_put((point, TimeGrid.of(t), y))
    return functools.partial(jax.jit(jax.value_and_grad(function)), *arguments)


def likelihood_gradient(size):
    def log_prob(paths, t, y):
        return ssdgp.MarginalGP(ssdgp.Matern(1.5, *map(ssdgp.Known, paths)), t, 0.1).log_prob(y)

    return compiled_gradient(log_prob, (np.full(size, 30.0), np.ones(size)), size)


def gradient(size):
    return f"{best_seconds({'call': likelihood_gradient(size)}, 1.0)['call'] * 1e3:.1f} ms"


def potential(size):
    """The whole gradient of a two-parent model, against that of its likelihood alone."""

    def model(t, y):
        length, magnitude = (ssdgp.Matern(0.5, dist.LogNormal(5), 0.5, mean) for mean in (3.0, 0.0))
        ssdgp.observe("y", ssdgp.Matern(1.5, ssdgp.Exp(length), ssdgp.Exp(magnitude)), t, 0.1, y)

    values, normals = {}, np.random.default_rng(0).normal(size=(size, 1))
    for parent in ("y.length_scale", "y.magnitude"):
        values |= {f"{parent}.length_scale": 100.0, f"{parent}.innovations": normals}
    whole = compiled_gradient(lambda at, *data: log_density(model, data, {}, at)[0], values, size)
    seconds = best_seconds({"whole": whole, "alone": likelihood_gradient(size)})
    return f"{seconds['whole'] / seconds['alone']:.2f}× the likelihood's gradient"


def prediction(size):
    """500 draws at `size` unsorted times before, among and after 1,000 points."""
    fit = ssdgp.fit(*series(1000), method="svi", progress_bar=False)
    t_new = np.random.default_rng(0).uniform(-300, 1300, size)
    start = time.perf_counter()
    fit.predict(t_new).interval(0.9)
    return f"{time.perf_counter() - start:.1f} s with compilation"


def jumping_series(size):
    t, y = series(size)
    return t, y + (t // 500) % 2


def svi(size):
    """A default fit to convergence, with its draws and a forecast."""
    start, cpu = time.perf_counter(), time.process_time()
    fit = ssdgp.fit(*jumping_series(size), method="svi", progress_bar=False)
    fit.predict(horizon=12, num_samples=50)
    seconds = f"{time.perf_counter() - start:.0f} s ({time.process_time() - cpu:.0f} CPU s)"
    return f"{seconds}, {stored(fit)}. {fit.convergence.message.rstrip('.')}"


def nuts(size):
    """Two short chains of bounded steps, after the whole pilot run of SVI."""
    start = time.perf_counter()
    settings = {"num_warmup": 50, "num_samples": 50, "num_chains": 2, "max_tree_depth": 6}
    with warnings.catch_warnings(category=ssdgp.ConvergenceWarning, action="ignore"):
        fit = ssdgp.fit(*jumping_series(size), **settings, progress_bar=False)
    steps = fit.statistics["num_steps"].mean()
    return f"{time.perf_counter() - start:.0f} s, {steps:.0f} steps per draw, {stored(fit)}"


def stored(fit):
    draws = fit.draws.values()
    count = np.prod(next(iter(draws)).shape[:2])
    return f"{count} draws of {sum(site.size for site in draws) // count:,} numbers"


CASES = {
    "gradient": (gradient, [10**5, 10**6]),
    "potential": (potential, [10**4, 10**5]),
    "prediction": (prediction, [10**4, 10**5]),
    "svi": (svi, [10**3, 10**4, 10**5, 10**6]),
    "nuts": (nuts, [10**4, 10**5]),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--size", type=int, help="run the first case at this size, in this process")
    options = parser.parse_args(argv)
    if options.size:
        jax.config.update("jax_enable_x64", True)
        result = CASES[options.cases[0]][0](options.size)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kB on Linux
        print(f"{options.cases[0]:11}{options.size:>10,}: {result}, {megabytes:.0f} MB")
        return
    print(describe_stack(), flush=True)
    for case in options.cases:
        for size in CASES[case][1]:
            arguments = ["--cases", case, "--size", str(size)]
            subprocess.run(
                [sys.executable, "-m", "benchmarks.speed.scaling", *arguments], check=True
            )


if __name__ == "__main__":
    main()

"""Time and peak memory at T and 10 T, in float64, and the wait for a first result.

Each case runs in a process of its own, whose whole peak memory is reported.

    python -m benchmarks.scaling [--cases gradient prediction first-fit]
"""

import argparse
import resource
import subprocess
import sys
import time

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from benchmarks.timing import best_seconds, describe_stack


def series(size):
    t = np.arange(size, dtype=float)
    return t, np.sin(t / 30) + 0.1 * np.random.default_rng(size).normal(size=size)


def likelihood_gradient(size):
    t, y = series(size)

    def log_prob(paths):
        return ssdgp.MarginalGP(ssdgp.Matern(1.5, *map(ssdgp.Known, paths)), t, 0.1).log_prob(y)

    paths = jax.device_put((np.full(size, 30.0), np.ones(size)))
    compiled = jax.jit(jax.value_and_grad(log_prob))
    return lambda: compiled(paths)


def gradient(size):
    return f"{best_seconds({'call': likelihood_gradient(size)}, 1.0)['call'] * 1e3:.1f} ms"


def potential(size):
    """The whole gradient of a two-parent model, against that of its likelihood alone."""
    t, y = series(size)

    def model():
        length, magnitude = (ssdgp.Matern(0.5, dist.LogNormal(5), 0.5, mean) for mean in (3.0, 0.0))
        ssdgp.observe("y", ssdgp.Matern(1.5, ssdgp.Exp(length), ssdgp.Exp(magnitude)), t, 0.1, y)

    values = {}
    for parent in ("y.length_scale", "y.magnitude"):
        values |= {f"{parent}.length_scale": 100.0, f"{parent}.innovations": y[:, None]}
    values = jax.device_put(values)
    whole = jax.jit(jax.value_and_grad(lambda values: log_density(model, (), {}, values)[0]))
    seconds = best_seconds({"whole": lambda: whole(values), "alone": likelihood_gradient(size)})
    return f"{seconds['whole'] / seconds['alone']:.2f}× the likelihood's gradient"


def prediction(size):
    """500 draws at `size` unsorted times before, among and after 1,000 points."""
    fit = ssdgp.fit(*series(1000), method="svi", progress_bar=False)
    t_new = np.random.default_rng(0).uniform(-300, 1300, size)
    start = time.perf_counter()
    fit.predict(t_new).interval(0.9)
    return f"{time.perf_counter() - start:.1f} s with compilation"


def first_fit(size):
    """NUTS with its defaults, in JAX's default float32, on two series of one length."""
    t, y = series(size)
    seconds = []
    with jax.enable_x64(False):
        for values in (y + (t > size / 2), y - (t > size / 3)):
            start = time.perf_counter()
            ssdgp.fit(t, values, progress_bar=False)
            seconds.append(time.perf_counter() - start)
    return "first {:.1f} s, second {:.1f} s".format(*seconds)


CASES = {
    "gradient": (gradient, [10**5, 10**6]),
    "potential": (potential, [10**4, 10**5]),
    "prediction": (prediction, [10**4, 10**5]),
    "first-fit": (first_fit, [200]),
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
            subprocess.run([sys.executable, "-m", "benchmarks.scaling", *arguments], check=True)


if __name__ == "__main__":
    main()

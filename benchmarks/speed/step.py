"""Where a step of NUTS on the default model spends its time, once everything is compiled.

Each part is a value with its gradient, and includes the parts before it. The whole step is the
difference between two runs of one chain that share their warm-up. Run it on one core.

    python -m benchmarks.speed.step [--sizes 1000 10000]
"""

import argparse
import functools
import time
import warnings

import jax
import numpy as np

import numpyro_ssdgp as ssdgp
from benchmarks.speed.kernels import mixing
from benchmarks.speed.sampling import parent_path, simulated
from benchmarks.timing import best_seconds, describe_stack
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.single import build_model
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.potential import Potential

WARMUP, DRAWS = 200, 400


@jax.jit
@jax.value_and_grad
def likelihood(length_scales, t, y):
    signal = ssdgp.Matern(1.5, ssdgp.Known(length_scales), 1.0, warped=True)
    return ssdgp.MarginalGP(signal, t, 0.1).log_prob(y)


@jax.jit
def energy(potential, position):
    return jax.value_and_grad(potential)(position)


def parts(t, y):
    plain = Potential.of(build_model(FitInput.of(t, y)).model)
    origin = plain.layout.origin()
    calls = {
        "the likelihood": (likelihood, np.full(len(t), 12.0), t, y),
        "with the parent's path": (energy, plain, origin),
        "with the change of coordinates": (energy, untilted(plain), origin),
    }
    return best_seconds(
        {name: functools.partial(f, *jax.device_put(rest)) for name, (f, *rest) in calls.items()}
    )


def chain(t, y, draws):
    start = time.process_time()
    fit = ssdgp.fit(t, y, num_chains=1, num_warmup=WARMUP, num_samples=draws, progress_bar=False)
    return fit, time.process_time() - start


def study(size):
    t, y = simulated(size)
    _, (short, before), (fit, seconds) = (chain(t, y, draws) for draws in (4, 4, DRAWS))
    steps = fit.statistics["num_steps"].sum() - short.statistics["num_steps"].sum()
    priors = [x for site, x in fit.draws.items() if "innovations" not in site]
    effective, _ = mixing([*priors, parent_path(t, fit.draws)])
    print(f"\n{size} points: {steps / DRAWS:.0f} steps a draw, an ESS of {effective:.0f}")
    print(f"{seconds:.1f} CPU s, {before:.1f} of them before the first draw")
    for name, each in (parts(t, y) | {"a whole step": (seconds - before) / steps}).items():
        print(f"{name:32}{1e9 * each / size:6.0f} ns a point", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000])
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
    print(describe_stack())
    for size in options.sizes:
        study(size)


if __name__ == "__main__":
    main()

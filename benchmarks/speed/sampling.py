"""Effective samples per second of NUTS in other coordinates, beside the plain non-centred ones.

All sample the default model from the same start. The time is that of the warm-up and the draws,
and of the pilot run of SVI where there is one, after compilation. The effective sample size is the
smallest over the priors and the parent's path.

    python -m benchmarks.speed.sampling [--data FOLDER] [--series vessel] [--variants partial knots]
"""

import argparse
import dataclasses
import time

import arviz as az
import numpy as np

from benchmarks import signals
from benchmarks.timing import describe_stack
from numpyro_ssdgp.fitting.fit import build_model
from numpyro_ssdgp.inference.guide import preconditioned
from numpyro_ssdgp.inference.nuts.sampler import NUTSSettings, run_nuts
from numpyro_ssdgp.inference.potential import Potential, PseudoObservations
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.optimization import run_svi
from numpyro_ssdgp.results.fit import Fit
from numpyro_ssdgp.results.posterior import Posterior

SETTINGS = NUTSSettings(num_warmup=400, target_accept_prob=0.9, max_tree_depth=10)
SHAPE = (2, 1000)
KNOTS = 100
SIMULATED = {"stationary": signals.stationary, "sinusoid": signals.sinusoid}


def from_the_guide(start):
    """`fit`'s choice: each point is centred as far as a pilot run of SVI finds it pinned down."""
    return preconditioned(start, run_svi(start, 4000, 0, False).parameters)


def partly_centred(start):
    """Every point is centred alike, as if its log length scale were observed to within 2."""
    ((site, shape),) = start.innovation_shapes
    level = start.unconstrained(start.origin().priors)["y.length_scale.mean"]
    target, scale = (np.full(shape[:-1], value, start.loc.dtype) for value in (level, 2.0))
    return dataclasses.replace(start, tilts={site: PseudoObservations(target, scale, None)})


# The coordinates, and the parent's knots. Knots alone change the posterior.
VARIANTS = {
    "plain": (lambda start: start, None),
    "preconditioned": (from_the_guide, None),
    "partial": (partly_centred, None),
    "knots": (lambda start: start, KNOTS),
}


def measure(t, y, coordinates, knots):
    """The worst effective sample size, the seconds, and the steps per draw."""
    start = stationary_start(Potential.of(build_model(t, y, None, None, knots)))
    run_nuts(coordinates(start), SETTINGS, (1, 1), 0, False)
    begin = time.perf_counter()
    draws, statistics = run_nuts(coordinates(start), SETTINGS, SHAPE, 0, False)
    seconds = time.perf_counter() - begin
    posterior = Fit(Posterior(start.model, draws, SHAPE, t), "nuts", {}).to_arviz().posterior
    sizes = az.ess(posterior, var_names=["~y.signal"]).data_vars.values()
    return min(float(size.min()) for size in sizes), seconds, statistics["num_steps"].mean()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the real series")
    names = ["membrane", *SIMULATED, *signals.RECORDINGS]
    parser.add_argument("--series", nargs="+", choices=names)
    others = list(VARIANTS)[1:]
    parser.add_argument("--variants", nargs="+", choices=others, default=["preconditioned"])
    options = parser.parse_args(argv)
    print(describe_stack())
    for name in options.series or [n for n in names if options.data or n not in signals.RECORDINGS]:
        series = SIMULATED[name](0) if name in SIMULATED else signals.recording(name, options.data)
        rates = {}
        for variant in ["plain", *options.variants]:
            size, seconds, steps = measure(*series[:2], *VARIANTS[variant])
            rates[variant] = size / seconds
            print(
                f"{name} {variant}: ESS {size:.0f} in {seconds:.1f} s, {steps:.0f} steps per draw, "
                f"{rates[variant] / rates['plain']:.1f}× plain",
                flush=True,
            )


if __name__ == "__main__":
    main()

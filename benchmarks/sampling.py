"""Effective samples per second of `fit`'s preconditioned NUTS, beside plain non-centred NUTS.

Both sample the default model from the same start. The time is that of the warm-up and the draws,
and of the pilot run of SVI where there is one, after compilation. The effective sample size is the
smallest over the priors and the parent's path.

    python -m benchmarks.sampling [--data FOLDER] [--series membrane vessel]
"""

import argparse
import time

import arviz as az

from benchmarks import signals
from benchmarks.timing import describe_stack
from numpyro_ssdgp.inference.fitting import build_model
from numpyro_ssdgp.inference.gauss_markov import preconditioned
from numpyro_ssdgp.inference.nuts import NUTSSettings, run_nuts
from numpyro_ssdgp.inference.posterior import Posterior
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.result import Fit
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi import run_svi

SETTINGS = NUTSSettings(num_warmup=400, target_accept_prob=0.9, max_tree_depth=10)
SHAPE = (2, 1000)


def measure(start, t, precondition):
    """The worst effective sample size, the seconds, and the steps per draw."""

    def coordinates():
        if not precondition:
            return start
        return preconditioned(start, run_svi(start, 4000, 0, False).parameters)

    run_nuts(coordinates(), SETTINGS, (1, 1), 0, False)
    begin = time.perf_counter()
    draws, statistics = run_nuts(coordinates(), SETTINGS, SHAPE, 0, False)
    seconds = time.perf_counter() - begin
    posterior = Fit(Posterior(start.model, draws, SHAPE, t), "nuts", {}).to_arviz().posterior
    sizes = az.ess(posterior, var_names=["~y.signal"]).data_vars.values()
    return min(float(size.min()) for size in sizes), seconds, statistics["num_steps"].mean()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the real series")
    parser.add_argument("--series", nargs="+", choices=["membrane", *signals.RECORDINGS])
    options = parser.parse_args(argv)
    print(describe_stack())
    for name in options.series or ["membrane", *(["vessel"] if options.data else [])]:
        t, y = signals.recording(name, options.data)
        start = stationary_start(Potential.of(build_model(t, y, None, None, None)))
        rates = []
        for label in ("plain", "preconditioned"):
            size, seconds, steps = measure(start, t, label != "plain")
            rates.append(size / seconds)
            print(f"{name} {label}: ESS {size:.0f} in {seconds:.1f} s, {steps:.0f} steps per draw")
        print(f"{name}: {rates[1] / rates[0]:.1f}× the effective samples per second", flush=True)


if __name__ == "__main__":
    main()

"""The ELBO of `AutoGaussMarkov` and of `AutoNormal` on real series, under the default model.

Both start from the same stationary fit, and get the same steps and learning rates.
"""

import argparse
import time

import jax
import numpy as np
import optax
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.single import build_model
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import stationary_start

SERIES = ["membrane", "vessel", "walk", "ecg"]


def compare(name, folder, steps):
    model = build_model(FitInput.of(*signals.recording(name, folder))).model
    start = stationary_start(Potential.of(model))
    values = start.sites(start.layout.origin()).values
    schedule = optax.cosine_decay_schedule(0.05, steps, alpha=0.01)
    for guide in (
        ssdgp.AutoGaussMarkov(model),
        AutoNormal(model, init_loc_fn=init_to_value(values=values)),
    ):
        began, svi = (
            time.process_time(),
            SVI(model, guide, optax.adam(schedule, b2=0.99), Trace_ELBO()),
        )
        losses = svi.run(jax.random.key(0), steps, progress_bar=False, stable_update=True).losses
        last = -np.asarray(losses[-500:], float)
        elbo = f"{last.mean():.1f} ± {last.std() / len(last) ** 0.5:.1f}"
        seconds = f"{time.process_time() - began:.0f}"
        print(name, type(guide).__name__, elbo, seconds, sep=" | ", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of the real series; without it they are skipped")
    parser.add_argument("--series", nargs="+", choices=SERIES, default=SERIES)
    parser.add_argument("--steps", type=int, default=4000)
    options = parser.parse_args(argv)
    print("series | guide | ELBO over the last 500 steps | CPU seconds")
    for name in options.series:
        if name == "membrane" or options.data:
            compare(name, options.data, options.steps)


if __name__ == "__main__":
    main()

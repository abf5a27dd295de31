"""Fit a spiking membrane potential by NUTS, and compare the fit with a stationary GP's.

The recording ships with matplotlib.
"""

import argparse

import arviz as az
import numpy as np
import numpyro.distributions as dist
from matplotlib import cbook

import numpyro_ssdgp as ssdgp


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="quickstart.png", help="where to save the figure")
    parser.add_argument(
        "--short", action="store_true", help="a quick check on few points and draws"
    )
    options = parser.parse_args(argv)
    sampling = {"num_warmup": 50, "num_samples": 50, "num_chains": 2} if options.short else {}

    with cbook.get_sample_data("membrane.dat") as file:
        recording = np.frombuffer(file.read(), "<f4")
    t = np.arange(800, 1800)[-100 if options.short else 0 :]
    y = recording[t]

    deep = ssdgp.fit(t, y, **sampling)
    stationary_gp = ssdgp.Matern(1.5, dist.LogNormal(3, 1), dist.HalfNormal(0.5), mean=y.mean())
    stationary = ssdgp.fit(t, y, stationary_gp, **sampling)

    results = {"SS-DGP": deep.to_arviz(), "stationary GP": stationary.to_arviz()}
    scalars = [name for name, draws in deep.draws.items() if draws.ndim == 2]
    print(az.summary(results["SS-DGP"], var_names=scalars, round_to=4).to_string(), end="\n\n")
    print(az.compare(results).to_string(), end="\n\n")

    deep.plot().savefig(options.output, dpi=100)
    print(f"Saved the figure to {options.output}")


if __name__ == "__main__":
    main()

"""Fit a spiking membrane potential by NUTS, and compare the fit with a stationary GP's.

The recording ships with matplotlib.
"""

import argparse

import numpy as np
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
    print("Data: a membrane potential that ships with matplotlib.")

    fit = ssdgp.fit(t, y, **sampling)
    # Printed whole, the summary also points out a faint hum in this recording's noise.
    summary = fit.summary()
    print(summary.model, summary.table.round(4).to_string(), sep="\n\n", end="\n\n")

    # Refits that each fill in a fifth of the points, with and without the deep part.
    deep = fit.cross_validate(method="svi")
    stationary = fit.cross_validate(method="svi", stationary=True)
    gain, error = deep.gain_over(stationary)
    print(f"SS-DGP:        {deep}\nstationary GP: {stationary}")
    print(f"The SS-DGP gains {gain:.2f} ± {error:.2f} nats per held-out point.\n")

    fit.plot().savefig(options.output, dpi=100)
    print(f"Saved the figure to {options.output}")


if __name__ == "__main__":
    main()

"""Pull a star's rotation, its flares and the instrument's steps apart, in a Kepler quarter."""

import _common as common
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import numpyro_ssdgp as ssdgp

SOURCE = """The light curve is quarter 2 of KIC 10002792 (PDCSAP flux), from NASA's Kepler archive.
Save it as a CSV with the columns t (days), y and yerr (parts per thousand)."""
PERIOD = 1.16


def read(path):
    return pd.read_csv(path)[["t", "y", "yerr"]].to_numpy().T


def simulate(rng, short):
    """A rotating star with one flare, after a day, and one step, after two."""
    t = np.arange(150 if short else 600) / 49
    y = 10 * np.sin(2 * np.pi * t / PERIOD) + 5 * (t > 2) + 8 * (t > 1) * np.exp(-30 * abs(t - 1))
    return t, rng.normal(y, 0.1), np.full(len(t), 0.1)


def ringing(period, name):
    period, quality = dist.LogNormal(np.log(period), 0.02), dist.LogNormal(np.log(100), 1)
    return ssdgp.SHO(period, quality, dist.HalfNormal(20), name=name)


def bursting(typical, memory):
    """A magnitude that is mostly near `typical`, and now and then far above it."""
    return ssdgp.Exp(ssdgp.Matern(0.5, memory, dist.HalfNormal(2), dist.Normal(np.log(typical), 1)))


def main(argv=None):
    options = common.make_parser(__doc__, "kepler.png").parse_args(argv)
    t, y, yerr = common.load(options, SOURCE, simulate, read)
    held, training = common.hold_out(y)

    # A level that remembers for weeks moves in steps, and one that forgets in an hour in flares.
    process = (
        ringing(PERIOD, "rotation")
        + ssdgp.Matern(0.5, 50.0, bursting(3.0, 0.02), name="steps")
        + ssdgp.Matern(0.5, 0.03, bursting(0.1, 0.05), name="flares")
    )
    if not options.short:  # Each term adds to the time to compile.
        process += ringing(PERIOD / 2, "harmonic")
    settings = common.effort(options, method="svi", num_samples=200)
    fit = ssdgp.fit(t, training, process, noise_scale=dist.HalfNormal(0.1), yerr=yerr, **settings)
    print(f"Period: {np.median(fit.draws['y.rotation.period']):.4f} days")

    if common.compares_with(options, "celerite2"):
        from celerite2.terms import RotationTerm, SHOTerm

        def term(sigma, period, quality, extra, share, rest, length):
            rotation = RotationTerm(sigma=sigma, period=period, Q0=quality, dQ=extra, f=share)
            return rotation + SHOTerm(sigma=rest, rho=length, Q=1 / 3)

        peer = common.celerite_scores(term, [10, PERIOD, 30, 30, 0.3, 10, 5], t, y, yerr, held)
        common.report(fit.predict().log_density(y)[held], peer, "celerite2")

    names = ["rotation", "harmonic", "steps", "flares"]
    names = [name for name in names if name != "harmonic" or not options.short]
    figure, axes = plt.subplots(1 + len(names), figsize=(9, 8), sharex=True, layout="constrained")
    axes[0].plot(t, y, ".", color="0.35", markersize=1)
    axes[0].set_ylabel("flux (ppt)")
    for panel, name in zip(axes[1:], names, strict=True):
        common.draw_band(panel, t, fit.predict(component=name))
        panel.set_ylabel(name)
    axes[-1].set_xlabel("time (days)")
    common.save(figure, options)


if __name__ == "__main__":
    main()

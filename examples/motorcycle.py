"""Fit the acceleration of a head in a motorcycle crash test, with a process on the noise scale."""

import _common as common
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp

SOURCE = """The data are `mcycle` in the R package MASS, from Silverman (1985).
Save them as a CSV with the columns t (ms) and y (g)."""


def simulate(rng, short):
    """One dip, with noise that grows tenfold at the impact."""
    t = np.linspace(2, 58, 40 if short else 133)
    return t, rng.normal(-120 * np.exp(-(((t - 21) / 5) ** 2)), np.where(t < 14, 2, 20))


def main(argv=None):
    options = common.make_parser(__doc__, "motorcycle.png").parse_args(argv)
    t, y = common.load(options, SOURCE, simulate)
    held, training = common.hold_out(y)

    signal = ssdgp.Matern(1.5, dist.LogNormal(np.log(10), 1), dist.HalfNormal(100))
    log_noise = ssdgp.Matern(
        0.5, dist.LogNormal(np.log(20), 1), dist.HalfNormal(1.5), mean=dist.Normal(np.log(10), 1)
    )
    settings = common.effort(options, num_chains=2, num_samples=500, target_accept_prob=0.95)
    fit = ssdgp.fit(t, training, signal, noise_scale=ssdgp.Exp(log_noise), **settings)

    stationary = common.stationary_gp(t, training)
    common.report(fit.predict().log_density(y)[held], stationary.log_density(y)[held])

    figure = fit.plot(t)
    top, bottom = figure.axes
    top.plot(t[held], y[held], "x", color="C3", markersize=4)
    top.set_ylabel("acceleration (g)")
    bottom.set(xlabel="time (ms)", ylabel="noise scale (g)")
    common.save(figure, options)


if __name__ == "__main__":
    main()

"""Fit a vessel's speed by MAP, with an L1 penalty that keeps the length scale's changes sparse."""

import _common as common
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp

SOURCE = """The AIS positions of New York harbour on 2020-12-08 are in
https://github.com/sandialabs/tracktable-data. Save one vessel's speed between consecutive
positions as a CSV with the columns t (s) and y (knots)."""

STRENGTHS = [0.3, 1.0, 3.0, 10.0]


def simulate(rng, short):
    """A ferry that waits, crosses at 25 knots, and waits again, every 70 minutes."""
    t = 70.0 * np.arange(60 if short else 300)
    return t, rng.normal(np.interp(t % 4200, [1200, 1400, 2800, 3000], [0, 25, 25, 0]), 0.3)


def main(argv=None):
    options = common.make_parser(__doc__, "vessel_speed.png").parse_args(argv)
    t, y = common.load(options, SOURCE, simulate)
    t = (t - t[0]) / 3600
    held, training = common.hold_out(y)

    # A penalty on its differences makes the log length scale piecewise constant.
    log_length = ssdgp.Matern(0.5, length_scale=1.0, magnitude=3.0, mean=1.0)
    signal = ssdgp.Matern(0.5, ssdgp.Exp(log_length), magnitude=12.0, mean=np.nanmean(training))
    noise_scale = dist.LogNormal(np.log(0.3), 1)
    fit = common.fit_sparse(options, t, training, signal, noise_scale, STRENGTHS, "differences")

    stationary = common.stationary_gp(t, training)
    common.report(fit.predict().log_density(y)[held], stationary.log_density(y)[held])

    figure = fit.plot(t)
    figure.axes[0].plot(t[held], y[held], "x", color="C3", markersize=3)
    figure.axes[0].set_ylabel("speed (knots)")
    figure.axes[-1].set(xlabel="time (h)", ylabel="length scale (h)")
    common.save(figure, options)


if __name__ == "__main__":
    main()

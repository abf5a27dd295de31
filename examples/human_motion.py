"""Fit a foot's acceleration as a walk begins, with L1 penalties on two parents, by MAP."""

import _common as common
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp

SOURCE = """The recording is short_walk.csv in https://github.com/xioTechnologies/Gait-Tracking.
Remove repeated rows, and save a CSV with the columns t (s) and y (z acceleration, g)."""

WINDOW = 14.5, 18.0  # In seconds: the foot is still, then takes its first strides.
STRENGTHS = [0.1, 0.3, 1.0]


def simulate(rng, short):
    """A foot at rest, with a jolt every 0.8 s from 15.1 s on."""
    t = 15 + np.arange(80) / 400 if short else np.arange(*WINDOW, 1 / 400)
    jolts = np.exp(-(((t[:, None] - np.arange(15.1, 18, 0.8)) / 0.02) ** 2)).sum(axis=1)
    return t, rng.normal(0.83 + jolts * np.sin(200 * t), 0.005)


def main(argv=None):
    options = common.make_parser(__doc__, "human_motion.png").parse_args(argv)
    t, y = common.load(options, SOURCE, simulate)
    inside = (WINDOW[0] <= t) & (t < WINDOW[1])
    t, y = t[inside], y[inside]
    held, training = common.hold_out(y)

    # The penalty holds each parent at its mean, which describes a foot at rest.
    log_length = ssdgp.Matern(0.5, length_scale=0.1, magnitude=1.5, mean=np.log(0.05))
    log_magnitude = ssdgp.Matern(0.5, length_scale=0.1, magnitude=1.5, mean=np.log(0.02))
    signal = ssdgp.Matern(
        1.5, ssdgp.Exp(log_length), ssdgp.Exp(log_magnitude), np.nanmedian(training)
    )
    noise_scale = dist.LogNormal(np.log(0.005), 1)
    fit = common.fit_sparse(options, t, training, signal, noise_scale, STRENGTHS, "values")

    stationary = common.stationary_gp(t, training)
    common.report(fit.predict().log_density(y)[held], stationary.log_density(y)[held])

    figure = fit.plot(t)
    figure.axes[0].set_ylabel("acceleration (g)")
    figure.axes[-1].set_xlabel("time (s)")
    common.save(figure, options)


if __name__ == "__main__":
    main()

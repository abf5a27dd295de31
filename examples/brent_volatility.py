"""Fit stochastic volatility to the daily returns of Brent crude oil, by SVI.

The log volatility is a process on the noise scale. The signal is the expected return.
"""

import _common as common
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp

SOURCE = """The U.S. Energy Information Administration publishes the daily Brent spot price.
Save a CSV with the columns t (days) and y (100 × the change in the log price)."""


def simulate(rng, short):
    """Returns whose volatility rises and falls about every 90 days."""
    t = np.arange(100.0 if short else 1000.0)
    return t, rng.normal(0, 2 * np.exp(np.sin(t / 15)))


def main(argv=None):
    options = common.make_parser(__doc__, "brent_volatility.png").parse_args(argv)
    t, y = common.load(options, SOURCE, simulate)
    held, training = common.hold_out(y)

    expected_return = ssdgp.Matern(0.5, 30.0, dist.HalfNormal(0.2))
    log_volatility = ssdgp.Matern(
        0.5, dist.LogNormal(np.log(60), 1), dist.HalfNormal(1), mean=dist.Normal(np.log(2), 1)
    )
    settings = common.effort(options, method="svi", num_samples=200)
    fit = ssdgp.fit(t, training, expected_return, noise_scale=ssdgp.Exp(log_volatility), **settings)

    stationary = common.stationary_gp(t, training)
    common.report(fit.predict().log_density(y)[held], stationary.log_density(y)[held])

    figure = fit.plot(t)
    top, bottom = figure.axes
    top.set_ylabel("daily return (%)")
    bottom.set(xlabel="time (days)", ylabel="volatility (%)")
    common.save(figure, options)


if __name__ == "__main__":
    main()

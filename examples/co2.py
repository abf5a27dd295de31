"""Split the weekly Mauna Loa CO₂ record, with its gaps, into a trend and a seasonal cycle."""

from importlib.util import find_spec

import _common as common
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp

SOURCE = """The file is a CSV with the columns t (decimal year) and y (ppmv, empty where missing).
If you install statsmodels, which ships the record, you need no file."""


def simulate(rng, short):
    """Monthly values with a trend, a yearly cycle and a gap of half a year."""
    years = np.arange(72 if short else 480) / 12
    y = rng.normal(315 + years + 3 * np.sin(2 * np.pi * years), 0.3)
    y[30:36] = np.nan
    return 1960 + years, y


def load(options):
    """The user's file, or else the record that statsmodels ships, or else a stand-in."""
    if options.path or find_spec("statsmodels") is None:
        return common.load(options, SOURCE, simulate)
    from statsmodels.datasets import co2

    common.announce(options, "the Mauna Loa record that ships with statsmodels")
    record = co2.load().data.co2.iloc[: 72 if options.short else None]
    years = record.index.year + (record.index.day_of_year - 1) / 365.25
    return years.to_numpy(), record.to_numpy()


def main(argv=None):
    options = common.make_parser(__doc__, "co2.png").parse_args(argv)
    t, y = load(options)
    held, training = common.hold_out(y)

    # The seasonal cycle has grown over the decades, and a parent lets it.
    amplitude = ssdgp.Matern(1.5, 50.0, dist.HalfNormal(0.3), dist.Normal(1, 1))
    process = (
        ssdgp.Trend(dist.HalfNormal(1), name="trend")
        + ssdgp.Seasonal(1.0, ssdgp.Exp(amplitude), harmonics=4, name="season")
        + ssdgp.Matern(0.5, dist.LogNormal(np.log(0.3), 1), dist.HalfNormal(1), name="irregular")
    )
    settings = common.effort(options, method="svi", knots=20, num_samples=200)
    fit = ssdgp.fit(t, training, process, noise_scale=dist.HalfNormal(1), **settings)

    stationary = common.stationary_gp(t, training)
    common.report(fit.predict().log_density(y)[held], stationary.log_density(y)[held])

    figure, axes = plt.subplots(3, figsize=(9, 6), sharex=True, layout="constrained")
    axes[0].plot(t, y, ".", color="0.5", markersize=1.5)
    for panel, name in zip(axes, ["trend", "season", "irregular"], strict=True):
        common.draw_band(panel, t, fit.predict(component=name))
        panel.vlines(t[np.isnan(y)], 0, 0.06, "C3", transform=panel.get_xaxis_transform())
        panel.set_ylabel(f"{name} (ppmv)")
    axes[-1].set_xlabel("year (red marks: missing weeks)")
    common.save(figure, options)


if __name__ == "__main__":
    main()

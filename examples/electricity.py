"""Forecast Victoria's daily demand for electricity from the season, the weather and holidays."""

import _common as common
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import numpyro_ssdgp as ssdgp

SOURCE = """The data are `vic_elec` of the R package tsibbledata, as daily means. Save them as a CSV
with the columns date, y (MW), temperature_max (°C) and holiday (0 or 1)."""


def simulate(rng, short):
    """Daily demand that rises with the heat and falls at weekends."""
    days = 120 if short else 1096
    date, heat = pd.date_range("2012", periods=days), rng.normal(22, 6, days)
    y = rng.normal(4600 + 50 * np.maximum(heat - 22, 0) - 600 * (date.day_of_week > 4), 100)
    return pd.DataFrame({"date": date, "y": y, "temperature_max": heat, "holiday": date.day == 1})


def by_statsmodels(training, x):
    """The mean and standard deviation of every observation, under the same terms."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    year = {
        "freq_seasonal": [{"period": 365.25, "harmonics": 3}],
        "stochastic_freq_seasonal": [False],
    }
    model = UnobservedComponents(
        training / 1000, "llevel", seasonal=7, autoregressive=1, exog=x.to_numpy(float),
        mle_regression=False, **year,
    )  # fmt: skip
    prediction = model.fit(disp=False, maxiter=500).get_prediction(information_set="smoothed")
    return 1000 * prediction.predicted_mean, 1000 * prediction.se_mean


def main(argv=None):
    options = common.make_parser(__doc__, "electricity.png").parse_args(argv)
    table = common.load(options, SOURCE, simulate, lambda p: pd.read_csv(p, parse_dates=["date"]))
    dates, y, degrees = table.date, table.y.to_numpy(), table.temperature_max
    x = pd.DataFrame(
        {"heat": (degrees - 22).clip(0), "cold": (22 - degrees).clip(0), "holiday": table.holiday}
    )
    past = np.arange(len(y)) < len(y) - len(y) // 12
    held, training = common.hold_out(np.where(past, y, np.nan))

    # The unusual part of the level comes in bursts: heat waves, and the Christmas holidays.
    unrest = ssdgp.Matern(0.5, dist.LogNormal(2.5, 1), dist.HalfNormal(1), dist.Normal(5, 1))
    process = (
        ssdgp.Trend(dist.HalfNormal(0.1), dist.HalfNormal(10), name="trend")
        + ssdgp.Matern(0.5, dist.LogNormal(1, 1), ssdgp.Exp(unrest), name="rest")
        + ssdgp.Seasonal(pd.Timedelta(weeks=1), dist.HalfNormal(500), name="week")
        + ssdgp.Seasonal(pd.DateOffset(years=1), dist.HalfNormal(500), harmonics=3, name="year")
        + ssdgp.Regression(x[past], {"heat": 200, "cold": 200, "holiday": 1000}, name="weather")
    )
    settings = common.effort(options, method="svi")
    fit = ssdgp.fit(dates[past], training[past], process, **settings)
    print(pd.DataFrame(fit.coefficients()).quantile([0.05, 0.5, 0.95]).round())
    prediction = fit.predict(dates, covariates=x)

    if common.compares_with(options, "statsmodels"):
        ours, peer = prediction.log_density(y), stats.norm.logpdf(y, *by_statsmodels(training, x))
        # On the first few days, statsmodels' vague start can round a variance to below zero.
        scored = held & np.isfinite(peer)
        for task, points in {"Every fifth day": scored, "The forecast": ~past}.items():
            print(task)
            common.report(ours[points], peer[points], "statsmodels")

    figure, axes = plt.subplots(4, figsize=(9, 7), height_ratios=[2, 1, 1, 1], layout="constrained")
    common.draw_band(axes[0], dates, prediction, with_noise=True)
    axes[0].plot(dates, y, ".", color="0.2", markersize=3)
    axes[0].axvline(dates[past].max(), color="C3", linewidth=1)
    axes[0].set(xlim=(dates.iloc[-len(y) // 5], dates.max()), ylabel="demand (MW), and forecast")
    axes[0].set_ylim(y.min() - 300, y[-len(y) // 5 :].max() + 500)
    for panel, name in zip(axes[1:], ["year", "weather", "rest"], strict=True):
        common.draw_band(panel, dates[past], fit.predict(component=name, num_samples=100))
        panel.set_ylabel(name)
    common.save(figure, options)


if __name__ == "__main__":
    main()

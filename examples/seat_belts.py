"""The British seat-belt law of 1983: when the casualties changed, and how many it prevented."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import effort, load, make_parser, save

import numpyro_ssdgp as ssdgp

SOURCE = """\
It is Seatbelts of R's package datasets (Harvey and Durbin, 1986). Save it as a CSV file with the
columns `date`, `front` and `rear`: the passengers killed or seriously injured each month."""
LAW = "1983-02-01"


def read(path):
    return pd.read_csv(path, parse_dates=["date"])


def simulate(rng, short):
    """The law takes a quarter off the casualties in front, and none off those behind."""
    dates = pd.date_range(end="1984-12-01", periods=60 if short else 192, freq="MS")
    traffic = np.exp(0.15 * np.sin(dates.month * np.pi / 6) + rng.normal(0, 0.05, len(dates)))
    front = rng.poisson(800 * traffic * np.where(dates >= LAW, 0.75, 1.0))
    return pd.DataFrame({"date": dates, "front": front, "rear": rng.poisson(400 * traffic)})


def main(argv=None):
    options = make_parser(__doc__, "seat_belts.png").parse_args(argv)
    table = load(options, SOURCE, simulate, read)
    # The law did not apply to the rear seats, which makes them a control.
    control, is_after = np.log(table[["rear"]]), table.date >= LAW
    settings = effort(options, method="svi", likelihood="negative_binomial")

    whole = ssdgp.fit(table.date, table.front, covariates=control, **settings)
    changes = whole.change_points(num_samples=100 if options.short else 1000)
    print(changes.round({"probability": 2, "size": 1}))

    before = ssdgp.fit(table.date, table.front.where(~is_after), covariates=control, **settings)
    after = table[is_after]
    without = before.predict(after.date, covariates=control[is_after]).replicates
    prevented = without.sum(1) - after.front.sum()
    effects = {"casualties": prevented, "per cent": 100 * prevented / without.sum(1)}
    for name, draws in effects.items():
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
        print(f"The law prevented {median:.0f} {name} (90% interval: {low:.0f} to {high:.0f}).")

    figure, axes = plt.subplots(2, figsize=(9, 6), layout="constrained")
    whole.plot(changes=changes, ax=axes[0])
    low, median, high = np.quantile(without, [0.05, 0.5, 0.95], axis=0)
    axes[1].plot(table.date[-72:], table.front[-72:], ".-", color="0.35", label="data")
    axes[1].plot(after.date, median, label="without the law")
    axes[1].fill_between(after.date, low, high, alpha=0.3, linewidth=0, label="90% interval")
    axes[1].set_ylabel("front")
    for panel in axes:
        panel.legend(loc="lower left")
    save(figure, options)


if __name__ == "__main__":
    main()

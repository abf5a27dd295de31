"""Daily PM10 at rural stations in Germany: a field in space and time, with maps."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import effort, load, make_parser, save

import numpyro_ssdgp as ssdgp

SOURCE = """\
It is DE_RB_2005 of the R package gstat (EEA AirBase; Gräler, Pebesma and Heuvelink, 2016).
Save it as a CSV file with a column `date` and a column for each station. Beside it, put a file
whose name ends in _stations.csv instead, with the columns `station`, `x_km` and `y_km`."""


def read(path):
    wide = pd.read_csv(path, parse_dates=["date"])
    stations = pd.read_csv(f"{Path(path).with_suffix('')}_stations.csv")
    return wide.melt("date", var_name="station", value_name="pm10").merge(stations, on="station")


def simulate(rng, short):
    """A plume drifts across a few stations."""
    count, days = (6, 8) if short else (30, 60)
    places = rng.uniform(0, [600, 800], (count, 2))
    day, (east, north) = np.repeat(np.arange(days), count), np.tile(places, (days, 1)).T
    plume = np.exp(-(((east - 600 * day / days) / 200) ** 2) - ((north - 400) / 300) ** 2)
    strength = 10 + 40 * np.exp(-((8 * (day / days - 0.6)) ** 2))
    columns = {"x_km": east, "y_km": north, "pm10": rng.normal(12 + strength * plume, 2)}
    return pd.DataFrame(columns | {"date": pd.Timestamp("2005-01-01") + pd.to_timedelta(day, "D")})


def main(argv=None):
    options = make_parser(__doc__, "air_quality.png").parse_args(argv)
    table = load(options, SOURCE, simulate, read)
    settings = effort(options, method="svi")
    fit = ssdgp.fit(table.date, table.pm10, locations=table[["x_km", "y_km"]], **settings)
    reach = np.median(fit.draws["y.field.spatial_length_scale"])
    print(f"The field's length scale in space is {reach:.0f} km.")

    daily = table.groupby("date").pm10.mean()
    days = daily.idxmax(), daily.sort_values().index[len(daily) // 4]
    figure, axes = plt.subplots(2, 2, figsize=(8.5, 9), layout="compressed")
    for day, row in zip(days, axes, strict=True):
        fit.plot_map(day, resolution=6 if options.short else 40, ax=row)
        row[0].set_title(f"PM10 on {day:%d %B} (µg/m³)")
    save(figure, options)


if __name__ == "__main__":
    main()

"""The real networks of stations, in long format. They are read from the folder `SSDGP_DATA`."""

import os
from pathlib import Path

import pandas as pd

COORDINATES = {"pm10": ["x_km", "y_km"], "noaa": ["lon", "lat"]}
_FILES = {"pm10": "pm10_germany", "noaa": "noaa_tmax"}


def load(name: str) -> pd.DataFrame:
    """A row for each observation, with its `date`, `station`, value `y` and coordinates."""
    folder = Path(os.environ["SSDGP_DATA"])
    wide = pd.read_csv(folder / f"{_FILES[name]}.csv", parse_dates=["date"])
    long = wide.melt("date", var_name="station", value_name="y").dropna()
    stations = pd.read_csv(folder / f"{_FILES[name]}_stations.csv")
    return long.merge(stations, on="station")

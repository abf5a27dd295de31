"""The count and binary series of the accuracy study, and their five folds."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# Each series' file, its family, and its period in points.
SERIES = {
    "polio": ("polio.csv", "negative_binomial", 12),
    "van-drivers": ("seatbelts.csv", "negative_binomial", 12),
    "campylobacter": ("campylobacter.csv", "negative_binomial", 13),
    "tokyo-rain": ("tokyo_rain.csv", "binomial", None),
    "boat-race": ("boat_race.csv", "bernoulli", None),
}
FOLDS = 5


class Series(NamedTuple):
    """Evenly spaced counts or outcomes."""

    t: np.ndarray  # dates where the file has them, or numbers
    y: np.ndarray  # NaN where missing
    family: str
    trials: np.ndarray | None
    period: int | None


def load(name, folder):
    """The series `name`, from its file in `folder`."""
    file, family, period = SERIES[name]
    table = pd.read_csv(Path(folder) / file)
    t = pd.to_datetime(table.date).to_numpy() if "date" in table else table.t.to_numpy(float)
    trials = table.trials.to_numpy(int) if family == "binomial" else None
    return Series(t, table.y.to_numpy(float), family, trials, period)


def held_out(y, fold):
    """The mask of every fifth observed point, from the one numbered `fold` (0 to 4)."""
    if fold not in range(FOLDS):
        raise ValueError(f"fold must be a whole number from 0 to {FOLDS - 1}, not {fold!r}")
    observed = ~np.isnan(y)
    return observed & ((np.cumsum(observed) - 1) % FOLDS == fold)

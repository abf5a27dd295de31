"""The ordinary series of the accuracy study, and the scores of a predictive distribution."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# The groups of `competitions.csv`, each with its own rows for tuning and for reports.
GROUPS = ("M3 monthly", "M3 quarterly", "M3 yearly", "Tourism quarterly", "Tourism yearly")
# Further competitions, each with its file and its period. All but M4 served for tuning.
COMPETITIONS = {
    "M4 hourly": ("m4_hourly_a.csv", 24),
    "M4 weekly": ("m4_weekly_a.csv", 1),
    "M3 monthly, older": ("m3_monthly_every10th.csv", 12),
    "M3 other": ("m3_no_season.csv", 1),
    "Tourism monthly": ("tourism_monthly_every3rd.csv", 12),
}
# Each file, the periods in points that the peers are told, and the points to forecast.
SINGLES = {
    "bikes": ("bike_daily.csv", (7,), 28),
    "electricity": ("vic_elec_daily.csv", (7, 365.25), 28),
    "traffic": ("traffic_speed_7578.csv", (), 48),
    "co2": ("co2_weekly.csv", (52.18,), 104),
    "kepler": ("kepler_kic10002792_q2.csv", (56.8,), 96),
}
LEVELS = (np.arange(99) + 1) / 100


class Case(NamedTuple):
    """A series, with the points that a task holds out."""

    file: str
    name: str
    task: str
    t: np.ndarray  # numbers
    dates: np.ndarray | None
    y: np.ndarray
    held: np.ndarray
    periods: tuple[float, ...]

    @property
    def seen(self):
        return np.where(self.held, np.nan, self.y)

    @property
    def scale(self):
        """The mean absolute error of the seasonal naive forecast, on the points that are seen."""
        lag = round(self.periods[0]) if self.periods else 1
        return np.nanmean(np.abs(self.seen[lag:] - self.seen[:-lag]))


def cases(folder, files, tasks, role, every=1):
    """Every so many series of each competition, and the single series. See `GROUPS` for `role`."""
    for file in files:
        for name, t, dates, y, horizon, periods in _series(Path(folder), file, role, every):
            index = np.arange(len(y))
            masks = {"forecast": index >= len(y) - horizon, "fill": index % 5 == 2}
            for task in tasks:
                yield Case(file, name, task, t, dates, y, masks[task] & ~np.isnan(y), periods)


def _series(folder, file, role, every):
    if file == "singles":
        for name, (path, periods, horizon) in SINGLES.items():
            table = pd.read_csv(folder / path)
            dates = pd.to_datetime(table.date).to_numpy() if "date" in table else None
            yield name, table.t.to_numpy(float), dates, table.y.to_numpy(float), horizon, periods
        return
    if file in GROUPS:
        rows = pd.read_csv(folder / "competitions.csv")
        rows = rows[(rows.group == file) & (rows.role == role)]
        period = int(rows.period.iloc[0])
    else:
        rows, period = pd.read_csv(folder / COMPETITIONS[file][0]), COMPETITIONS[file][1]
    for name, table in list(rows.groupby("series", sort=False))[::every]:
        t, y = table.t.to_numpy(float), table.y.to_numpy(float)
        yield name, t, None, y, table.test.sum(), (period,) * (period > 1)


def score(case, mean, quantiles, log_density):
    """The scores of a mean (N,), quantiles (99, N) at `LEVELS`, and log densities (N,)."""
    y = case.y[case.held]
    excess = y - quantiles
    pinball = np.maximum(LEVELS[:, None] * excess, (LEVELS[:, None] - 1) * excess)
    return {
        "crps": 2 * pinball.mean() / case.scale,
        "mase": np.abs(y - mean).mean() / case.scale,
        "coverage": np.mean((quantiles[4] <= y) & (y <= quantiles[94])),
        "log_density": np.mean(log_density),
    }

"""The default space-time model on real networks. The data are read from the folder `SSDGP_DATA`.

python -m benchmarks.accuracy.space_time stations    # PM10, each station left out in turn
python -m benchmarks.accuracy.space_time stretches   # PM10, ten days of single stations
python -m benchmarks.accuracy.space_time parents pm10   # or noaa
"""

import resource
import sys
import time

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import optimize
from scipy.spatial import distance

import numpyro_ssdgp as ssdgp
from benchmarks import stations

DRAWS = 50
STRETCH_DAYS, HELD_SHARE = 10, 0.1


def timed_fit(name, table, y, process=None, **options):
    """The default model unless a `process` is given. Prints what the fit took."""
    if process is None:
        options |= {"locations": table[stations.COORDINATES[name]], "geographic": name == "noaa"}
    start = time.perf_counter()
    fit = ssdgp.fit(table.date, y, process, method="svi", progress_bar=False, **options)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB. {fit.convergence.message}")
    return fit


def scores(fit, name, held):
    """Each held-out row's error, log density and whether its 90% interval covers it."""
    places = held[stations.COORDINATES[name]]
    found = fit.predict(held.date, locations=places, num_samples=DRAWS)
    (low, high), y = found.interval(with_noise=True), held.y.to_numpy()
    columns = {"error": y - found.mean, "log_density": found.log_density(y)}
    return pd.DataFrame(columns | {"covered": (low <= y) & (y <= high)})


def line(label, points):
    rmse, mae = np.sqrt(np.mean(points.error**2)), points.error.abs().mean()
    text = f"{label}: {len(points)} points, RMSE {rmse:.3f}, MAE {mae:.3f}"
    if "covered" in points:
        text += f", log density {points.log_density.mean():.3f}, covers {points.covered.mean():.1%}"
    print(text, flush=True)


def daily_kriging(table, is_held):
    """The errors of ordinary kriging from the same day, under one exponential model for all days.

    Its range and nugget maximise the restricted likelihood, with a variance for each day.
    """
    days = [
        (day[["x_km", "y_km"]].to_numpy(), day.y.to_numpy(), day.held.to_numpy())
        for _, day in table.assign(held=is_held).groupby("date")
    ]

    def correlation(logs, places):
        reach, nugget = np.exp(logs)
        return np.exp(-distance.cdist(places, places) / reach) + nugget * np.eye(len(places))

    def solved(matrix, y):
        weights, of_ones = np.linalg.solve(matrix, np.c_[y, np.ones(len(y))]).T
        mean = weights.sum() / of_ones.sum()
        return mean, weights - mean * of_ones, of_ones.sum()

    def loss(logs):
        total = 0.0
        for places, y, held in days:
            matrix = correlation(logs, places[~held])
            _, weights, precision = solved(matrix, y[~held])
            total += (len(weights) - 1) * np.log(weights @ y[~held])
            total += np.linalg.slogdet(matrix)[1] + np.log(precision)
        return total

    logs, errors = optimize.minimize(loss, np.log([300.0, 0.1]), method="Nelder-Mead").x, []
    for places, y, held in days:
        matrix = correlation(logs, places)
        mean, weights, _ = solved(matrix[np.ix_(~held, ~held)], y[~held])
        errors.append(y[held] - mean - matrix[np.ix_(held, ~held)] @ weights)
    return pd.DataFrame({"error": np.concatenate(errors)})


def leave_stations_out():
    table = stations.load("pm10")
    fit = timed_fit("pm10", table, table.y)
    options = {"by": "location", "refit": False, "num_samples": 10, "progress_bar": False}
    line("each station left out", fit.cross_validate(table.station.nunique(), **options).points)


def leave_stretches_out():
    table = stations.load("pm10")
    stretch = table.groupby(["station", table.date.dt.day_of_year // STRETCH_DAYS]).ngroup()
    is_held = (np.random.default_rng(0).uniform(size=stretch.max() + 1) < HELD_SHARE)[stretch]
    fit = timed_fit("pm10", table, table.y.where(~is_held))
    line("the default model", scores(fit, "pm10", table[is_held]))
    line("kriging each day alone", daily_kriging(table, is_held))


def compare_with_stationary(name):
    table = stations.load(name)
    is_held = np.random.default_rng(0).uniform(size=len(table)) < HELD_SHARE
    y = table.y.where(~is_held)
    deep = timed_fit(name, table, y)
    line("with parents", with_parents := scores(deep, name, table[is_held]))

    def constant(link):
        return dist.LogNormal(link.process.mean.loc, link.process.mean.scale)

    *shared, field, offsets = deep.process.elements
    in_time = ssdgp.Matern(0.5, field.process.length_scale, constant(field.process.magnitude))
    space = {"nu": field.nu, "nugget": field.nugget, "name": "field"}
    process = sum(
        shared, ssdgp.Field(field.locations, in_time, field.length_scale, **space) + offsets
    )
    flat = timed_fit(name, table, y, process, noise_scale=constant(deep.noise_scale))
    line("stationary", stationary := scores(flat, name, table[is_held]))
    gains = with_parents.log_density - stationary.log_density
    by_day = gains.groupby(table.date[is_held].to_numpy()).sum()
    error = by_day.std() * np.sqrt(len(by_day)) / len(gains)
    print(f"The parents gain {gains.mean():.3f} ± {error:.3f} nat a point.")


if __name__ == "__main__":
    studies = {
        "stations": leave_stations_out,
        "stretches": leave_stretches_out,
        "parents": compare_with_stationary,
    }
    studies[sys.argv[1]](*sys.argv[2:])

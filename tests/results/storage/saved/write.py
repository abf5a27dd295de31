"""Add a file in the current format, with its predictions: `python write.py nuts` or `map`.

Every later release must open these files, so none is ever replaced. Version 1's "nuts" is from
JAX 0.10.2 in float32, and its "map" from JAX 0.12.1 in float64. Version 2's "terms" is an
SVI fit in float32 with every kind of term, whose predictions stand in `test_storage.py`. Version
3's "default" is from JAX 0.12.1 in float32, and so is the "season" of versions 3 and 4 and
version 3's "tables".
"""

import json
import sys
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Arctan, Exp, Known, Matern, Oscillator, Softplus
from numpyro_ssdgp.results.storage.container import FORMAT_VERSION

STEPS = np.array([3, 0, 1, 7, 4, 4, 9, 12])
Y = np.array([0.2, 0.1, np.nan, 1.3, 0.4, 0.5, 1.1, 1.2])
NEW_STEPS = np.array([0, 2, 5, 11])


def by_nuts():
    """The default process, on dates that cross a change of the clocks."""
    start = pd.Timestamp("2024-03-25 00:00:00.000000001", tz="Europe/Helsinki")
    t, t_new = (start + pd.to_timedelta(steps, "D") for steps in (STEPS, NEW_STEPS))
    return ssdgp.fit(t, Y, knots=4, num_warmup=100, num_samples=2, num_chains=2), t_new


def by_map():
    """The other kinds and links, on integers that no float holds."""
    numpyro.enable_x64()
    rough = Matern(1.5, Softplus(Matern(1.5, 5.0, 1.0, 2.0)), dist.Gamma(2, 2), Known(0.1 * STEPS))
    process = rough + Oscillator(0.2, 10.0, Arctan(Matern(0.5, 4.0, 1.0, -3.0)))
    noise_scale = Exp(Matern(0.5, 3.0, 0.3, -2.0))
    l1 = {"y.0.length_scale": ssdgp.L1(0.05, "differences")}
    fit = ssdgp.fit(2**60 + STEPS, Y, process, noise_scale=noise_scale, method="map", l1=l1)
    return fit, 2**60 + NEW_STEPS


def by_default():
    """Every part of a default model: a trend, a growing season, heavy tails and names."""
    months = pd.date_range("2020-01-01", periods=42, freq="MS", name="month")
    index = np.arange(36)
    y = (50 + 3 * index) * (1 + 0.3 * np.sin(index * np.pi / 6)) + 90 * (index == 20)
    y = pd.Series(y + np.random.default_rng(0).normal(size=36), name="sales")
    parts = {"trend": True, "seasons": "year", "growth": True, "noise_df": dist.Gamma(8, 2)}
    return ssdgp.fit(months[:36], y, **parts, method="svi", num_samples=4), months[[3, 20, 35]]


def by_season():
    """A daily season on dates that cross a change of the clocks, and a forecast past the next."""
    start = pd.Timestamp("2024-03-30", tz="Europe/Helsinki")
    t, t_new = (start + pd.to_timedelta(5 * steps, "h") for steps in (STEPS, 100 * NEW_STEPS))
    process = ssdgp.Seasonal(1.0, 1.0, harmonics=2)
    return ssdgp.fit(t, Y, process, noise_scale=0.1, method="map"), t_new


DAYS = pd.date_range("2024-01-01", periods=8)


def tables():
    """Bands and regressors of each sort whose reading has changed since version 3, and code."""
    prior, shops = dist.HalfNormal(1.0), pd.Categorical([1, 2, 4, 1, 2, 4, 2, 1])
    bands = pd.Series(["a.b", "a/b", "a/b", "innovations"] * 2, DAYS[::-1])
    shared = Matern(0.5, 3.0, 1.0, Known(lambda t: t / 10))
    lagged = pd.DataFrame({"shop": shops, "x": STEPS / 10}, DAYS - pd.Timedelta(days=1))
    narrow = {"one": np.ones(8), "x.y": 1e4 + STEPS / 8, "x_y": STEPS % 2}
    return (
        ssdgp.Bands(bands, shared, offset=1.0, own={"a/b": Matern(0.5, 1.0, prior)})
        + ssdgp.Regression(lagged, [prior, 1.0], name="lagged")
        + ssdgp.Regression({"shop": shops}, Matern(0.5, 2.0, prior), name="varying")
        + ssdgp.Regression(narrow, [1.0, dist.LogNormal(-9.0, 1.0), 1.0], name="narrow")
    )


def by_tables():
    """Those tables, predicted at the data's times."""
    return ssdgp.fit(DAYS, Y, tables(), noise_scale=0.1, method="map", max_steps=20), None


def by_panel():
    """Four short series under the default model with pooled priors, of which one is constant."""
    months, random = pd.date_range("2020-01-01", periods=8, freq="MS"), np.random.default_rng(0)
    y = np.append(10 + STEPS + random.normal(size=(3, 8)), np.ones(8))
    shops = pd.Series(np.repeat(["north", "east", "west", "shut"], 8), name="shop")
    fit = ssdgp.fit(np.tile(months, 4), y, series=shops, pool=True, num_samples=4)
    return fit, months[[1, 6]]


def by_counts():
    """The default model under a likelihood, whose signal is sampled."""
    y = np.array([2, 0, np.nan, 9, 3, 5, 7, 12])
    fit = ssdgp.fit(STEPS, y, likelihood="negative_binomial", method="svi", num_samples=4)
    return fit, NEW_STEPS


PLACES = pd.DataFrame({"lon": [8.0, 9.5, 8.5, 8.0] * 2, "lat": [50.0, 50.5, 52.0, 50.0] * 2})


def by_field():
    """The default model for stations, by longitude and latitude."""
    return ssdgp.fit(STEPS // 3, Y, locations=PLACES, geographic=True, num_samples=4), None


def by_sampled_field():
    """Counts from a field with inducing points, whose length scale in space has a parent."""
    reach, y = Exp(Matern(0.5, 2.0, 0.3, 1.0)), np.array([2, 0, np.nan, 9, 3, 5, 7, 12])
    field = ssdgp.Field(PLACES, Matern(1.5, 3.0, dist.HalfNormal(1.0), 1.0), reach, inducing=2)
    return ssdgp.fit(STEPS // 3, y, field, likelihood="poisson", method="svi", num_samples=4), None


if __name__ == "__main__":
    path = Path(__file__).with_name(f"version_{FORMAT_VERSION}_{sys.argv[1]}.nc")
    if path.exists():
        sys.exit(f"{path.name} exists, and must stay as it is.")
    fit, t_new = globals()[f"by_{sys.argv[1]}"]()
    fit.save(path)
    prediction = fit.predict(t_new)
    value = 0.5 if fit.likelihood is None else 3.0
    expected = {
        "mean": prediction.mean.tolist(),
        "std": prediction.std.tolist(),
        "log_density": prediction.log_density(np.full(prediction.mean.shape, value)).tolist(),
    }
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")

"""NumPyro models as users write them, each with its arguments, for the benchmark of kernels."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from numpyro_ssdgp import Exp, Matern


def deep(length, magnitude, mean=0.0, parent_nu=0.5):
    """A warped Matérn-3/2 whose length scale varies around `length`."""
    memory = dist.LogNormal(np.log(3 * length), 1)
    parent = Matern(parent_nu, memory, dist.HalfNormal(1), dist.Normal(np.log(length), 1))
    return Matern(1.5, Exp(parent), magnitude, mean, warped=True)


def regressor(folder):
    """Victoria's daily demand for electricity: a deep level, heat and days off."""
    table = pd.read_csv(Path(folder) / "vic_elec_daily.csv", parse_dates=["date"])
    heat = np.maximum(table.temperature_max - 22, 0) / 10
    x = np.column_stack([heat, table.holiday | (table.date.dt.day_of_week > 4)])

    def model(t, x, y):
        weights = numpyro.sample("weights", dist.Normal().expand([2]).to_event(1))
        process = deep(20.0, dist.HalfNormal(1), ssdgp.Known(x @ weights))
        ssdgp.observe("y", process, t, dist.HalfNormal(0.5), obs=y)

    return model, (table.t.to_numpy(float), x, ((table.y - 4600) / 500).to_numpy())


def pinned_regressor(_):
    """The membrane potential, whose low noise pins the parent down, with a simulated regressor."""
    t, y = signals.recording("membrane")
    x = np.random.default_rng(0).normal(size=len(t))

    def model(t, x, y):
        mean = ssdgp.Known(numpyro.sample("weight", dist.Normal()) * x - 0.4)
        process = deep(10.0, dist.HalfNormal(0.3), mean)
        ssdgp.observe("y", process, t, dist.HalfNormal(0.02), obs=y)

    return model, (t, x, y + 0.05 * x)


def pinned_plate(_):
    """Six noise draws of the thesis's rectangle, which share all their priors."""
    t, y = signals.rectangle(0)[0], np.stack([signals.rectangle(seed)[1] for seed in range(6)])

    def model(t, y):
        memory = numpyro.sample("memory", dist.LogNormal(-3, 1))
        variation = numpyro.sample("variation", dist.HalfNormal(1))
        level = numpyro.sample("level", dist.Normal(-2, 1))
        magnitude = numpyro.sample("magnitude", dist.HalfNormal(1))
        noise = numpyro.sample("noise", dist.HalfNormal(0.3))
        with numpyro.plate("series", len(y)):
            signal = Matern(1.5, Exp(Matern(0.5, memory, variation, level)), magnitude, warped=True)
            ssdgp.observe("y", signal, t, noise, obs=y)

    return model, (t, y)


def plate(_):
    """Twelve series with jumps, which share a parent's priors and pool their magnitudes."""
    random = np.random.default_rng(0)
    t = np.arange(100.0)
    jumps = (random.uniform(size=(12, 100)) < 0.02) * random.normal(size=(12, 100))
    y = jumps.cumsum(1) + 0.5 * np.sin(t / 15) + 0.1 * random.normal(size=(12, 100))

    def model(t, y):
        memory = numpyro.sample("memory", dist.LogNormal(2, 1))
        variation = numpyro.sample("variation", dist.HalfNormal(1))
        level = numpyro.sample("level", dist.Normal(3, 1))
        spread = numpyro.sample("spread", dist.HalfNormal(0.5))
        noise = numpyro.sample("noise", dist.HalfNormal(0.3))
        with numpyro.plate("series", len(y)):
            length = Exp(Matern(0.5, memory, variation, level))
            signal = Matern(1.5, length, dist.LogNormal(0, spread), warped=True)
            ssdgp.observe("y", signal, t, noise, obs=y)

    return model, (t, y)


def _counts(process, t, y, likelihood="poisson"):
    def model(t, y):
        ssdgp.observe("y", process, t, obs=y, likelihood=likelihood)

    return model, (t.to_numpy(float), y.to_numpy(float))


def coal(folder):
    """Small counts: 112 years of disasters, with a parent on the log rate's length scale."""
    table = pd.read_csv(Path(folder) / "coal_disasters.csv")
    return _counts(deep(30.0, dist.HalfNormal(1)), table.t, table.y)


def bikes(folder):
    """Large counts: three weeks of hourly rentals in the second summer."""
    table = pd.read_csv(Path(folder) / "bike_hourly.csv")[13_000:13_504]
    process = Matern(1.5, dist.LogNormal(1, 1), dist.HalfNormal(2), dist.Normal(5, 2))
    return _counts(process, table.t, table.y)


def drivers(folder):
    """Overdispersed counts: 192 months of drivers killed, with a level, a trend and a season."""
    table = pd.read_csv(Path(folder) / "seatbelts.csv")
    first = {"mean": 5.0, "initial_level": 1.0, "initial_slope": 0.01}
    process = (
        Matern(0.5, dist.LogNormal(2, 1), dist.HalfNormal(0.3))
        + ssdgp.Trend(dist.LogNormal(-8, 1), **first, name="trend")
        + ssdgp.Seasonal(12.0, dist.HalfNormal(0.3), np.inf, harmonics=4, name="year")
    )
    return _counts(process, table.index, table.DriversKilled, "negative_binomial")


def binary(folder):
    """Whether each of 731 days was overcast or wet."""
    table = pd.read_csv(Path(folder) / "bike_daily.csv")
    process = Matern(0.5, dist.LogNormal(2, 1), dist.HalfNormal(2), dist.Normal(0, 2))
    return _counts(process, table.t, table.weathersit > 1, "bernoulli")


def volatility(folder):
    """Stochastic volatility of the returns on Brent crude."""
    table = pd.read_csv(Path(folder) / "brent_returns.csv")

    def model(t, y):
        process = Matern(0.5, dist.LogNormal(4, 1), dist.HalfNormal(1), dist.Normal(0.7, 1))
        numpyro.sample("y", dist.Normal(0, jnp.exp(ssdgp.latent("f", process, t))), obs=y)

    return model, (table.t.to_numpy(float), table.y.to_numpy())


def smooth_parent(_):
    """The membrane potential, with a Matérn-3/2 parent."""
    t, y = signals.recording("membrane")

    def model(t, y):
        process = deep(10.0, dist.HalfNormal(0.3), -0.4, parent_nu=1.5)
        ssdgp.observe("y", process, t, dist.HalfNormal(0.02), obs=y)

    return model, (t[:500], y[:500])


def stationary(_):
    """No path at all, where NumPyro's kernel is already good."""

    def model(t, y):
        process = Matern(1.5, dist.LogNormal(-3, 1), dist.HalfNormal(1))
        ssdgp.observe("y", process, t, dist.HalfNormal(0.5), obs=y)

    return model, signals.stationary(0)[:2]


_OBSERVED = regressor, pinned_regressor, plate, pinned_plate, smooth_parent, stationary
MODELS = {case.__name__: case for case in (*_OBSERVED, coal, bikes, drivers, binary, volatility)}


def route(is_site, discretization, _):
    """A chirp of 100 points in Gaussian noise, with one parent and four hyperparameters."""
    t = np.linspace(0, 1, 100)
    y = np.sin(2 * np.pi * t * (1 + 3 * t)) + 0.1 * np.random.default_rng(0).normal(size=len(t))

    def model(t, y):
        memory = numpyro.sample("memory", dist.LogNormal(-1, 0.5))
        parent = Matern(0.5, memory, numpyro.sample("variation", dist.HalfNormal(0.7)), -1.5)
        process = Matern(1.5, Exp(parent), numpyro.sample("magnitude", dist.LogNormal(0, 0.5)))
        if is_site:
            signal = numpyro.sample("x", ssdgp.SSDGP(process, t, discretization))[:, 0]
        else:
            signal = ssdgp.latent("x", process, t, discretization=discretization)
        numpyro.sample(
            "y", dist.Normal(signal, numpyro.sample("noise", dist.HalfNormal(0.3))), obs=y
        )

    return model, (t, y)


ROUTES = {
    f"{way}-{name}": functools.partial(route, way == "site", scheme)
    for name, scheme in {"lcd": ssdgp.LCD(), "tme": ssdgp.TME(3)}.items()
    for way in ("latent", "site")
}

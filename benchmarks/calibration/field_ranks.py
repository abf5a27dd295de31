"""One replicate of the simulation-based calibration of a `Field`. `ranks` runs the study."""

import numpy as np
import numpyro.distributions as dist
from scipy.spatial import distance

import numpyro_ssdgp as ssdgp

DAYS, GAPS = 10, [3, 9, 10, 22, 23, 24]
# The last place has no data, and the last day neither.
PLACES = np.array([[0.0, 0.0], [1.0, 0.2], [0.3, 1.1], [1.4, 1.3], [0.7, 0.6]])
# The median and the spread of the logarithm, by site.
PRIORS = {
    "length_scale": (3.0, 0.5),
    "magnitude.magnitude": (0.5, 0.3),
    "spatial_length_scale.magnitude": (0.5, 0.3),
    "noise_scale": (0.3, 0.4),
}
MEMORY, REACH = 5.0, 1.5


def _parent(random, magnitude):
    days = np.arange(DAYS + 1.0)
    correlation = np.exp(-np.abs(days[:, None] - days) / MEMORY)
    return np.exp(magnitude * np.linalg.cholesky(correlation) @ random.normal(size=DAYS + 1))


def replicate(seed, num_draws, thin):
    """Both the magnitude and the length scale in space follow parents. See `ranks`."""
    random = np.random.default_rng([7, seed])
    truth = {name: random.lognormal(np.log(median), s) for name, (median, s) in PRIORS.items()}
    magnitude = _parent(random, truth["magnitude.magnitude"])
    reach = REACH * _parent(random, truth["spatial_length_scale.magnitude"])
    field, state = [], np.zeros(len(PLACES))
    for day in range(DAYS + 1):
        held, kept = max(day - 1, 0), np.exp(-1 / truth["length_scale"]) * (day > 0)
        scaled = 3**0.5 * distance.cdist(PLACES, PLACES) / reach[held]
        noise = np.linalg.cholesky((1 + scaled) * np.exp(-scaled)) @ random.normal(size=len(PLACES))
        field.append(state := kept * state + magnitude[held] * np.sqrt(1 - kept**2) * noise)
    field = np.array(field)
    y = random.normal(field[:-1, :-1], truth["noise_scale"]).ravel()
    y[GAPS] = np.nan

    priors = {name: dist.LogNormal(np.log(median), s) for name, (median, s) in PRIORS.items()}
    in_time = ssdgp.Matern(
        0.5,
        priors["length_scale"],
        ssdgp.Exp(ssdgp.Matern(0.5, MEMORY, priors["magnitude.magnitude"])),
    )
    log_reach = ssdgp.Matern(0.5, MEMORY, priors["spatial_length_scale.magnitude"], np.log(REACH))
    process = ssdgp.Field(np.tile(PLACES[:-1], (DAYS, 1)), in_time, ssdgp.Exp(log_reach))
    run = {"seed": seed, "num_chains": 1, "num_samples": num_draws * thin, "progress_bar": False}
    t = np.repeat(np.arange(float(DAYS)), len(PLACES) - 1)
    fit = ssdgp.fit(t, y, process, noise_scale=priors["noise_scale"], **run)
    draws = {name: fit.draws[f"y.{name}"][0, ::thin] for name in PRIORS}
    points = {"in a gap": (5, 2), "at a new place": (5, 4), "ahead, at a new place": (DAYS, 4)}
    days, places = np.array(list(points.values())).T
    found = fit.predict(days, locations=PLACES[places], num_samples=num_draws, seed=seed)
    for k, (name, point) in enumerate(points.items()):
        truth[f"signal, {name}"], draws[f"signal, {name}"] = field[point], found.samples[:, k]
    for name, path in {"magnitude": magnitude, "spatial_length_scale": reach}.items():
        truth[name], draws[name] = path[5], found.parents[f"y.{name}"][:, 0]
    values = {name: np.array([truth[name], *draws[name]]) for name in truth}
    return values, fit.statistics["diverging"].mean()

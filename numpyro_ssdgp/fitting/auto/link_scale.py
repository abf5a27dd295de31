"""Data under a `Likelihood` as Gaussian pseudo-observations, which the search can read."""

import numpy as np

from numpyro_ssdgp.fitting.auto.selection.candidate import Candidate
from numpyro_ssdgp.fitting.auto.selection.sample import Sample
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.parameters import known_values
from numpyro_ssdgp.likelihoods.signal_scale import TypicalSeries

_ITERATIONS, _SHORTEST_STEPS = 3, 3
# The quantiles of their priors at which these parameters give a low dispersion.
_LOW_DISPERSION = {"concentration": 0.99, "scale": 0.01}


def working_sample(
    likelihood: Likelihood, grid: TimeGrid, points: Sample
) -> tuple[Sample, float, float, float]:
    """The observed `points` as standardised pseudo-observations.

    Also returns their mean, their spread, and the least length scale that the level may have.

    Each iteration makes pseudo-observations at the current fit, and then fits them again. A
    dispersion that has to be learnt is set low, and white noise on the signal's scale stands in for
    the rest of it. The level must then last for a few steps, or it could imitate that noise.
    """
    series = TypicalSeries.of(likelihood, grid, points.y, _LOW_DISPERSION)
    seen = ~np.isnan(points.y)
    observed = points.take(seen)
    # Rare events have a huge noise on this scale, which says nothing of the signal's size.
    most_noise = 1.0 if likelihood._is_discrete else np.inf
    is_learnt = any(known_values(x) is None for x in likelihood.parameters.values())
    shortest = is_learnt * min(_SHORTEST_STEPS * observed.step, 1.0)
    latent, model = series.rough_signal(), Candidate(0.5, shortest=shortest)
    for left in reversed(range(1 + _ITERATIONS)):
        values, scales = (x[seen] for x in series.pseudo_observations(latent))
        noise, movement = 1 / np.mean(scales**-2), latent[seen].var()
        mean = float(np.average(values, weights=1 / (scales**2 + movement)))
        spread = float(np.sqrt(movement + min(noise, most_noise)))
        sample = observed._replace(
            y=(values - mean) / spread,
            known_variance=(scales / spread) ** 2,
            noise_shares=np.full(len(values), float(is_learnt)),
        )
        if left:
            model = model.fitted(sample.shortened())
            fitted = mean + spread * model.less_known_noise(sample.shortened(), sample)
            latent[seen] += np.clip(fitted - latent[seen], -2 * spread, 2 * spread)
    return sample, mean, spread, shortest

"""Data under a `Likelihood` as Gaussian pseudo-observations, which the search can read."""

import numpy as np

from numpyro_ssdgp.fitting.auto.selection.candidate import Candidate
from numpyro_ssdgp.fitting.auto.selection.sample import Sample
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.parameters import known_values
from numpyro_ssdgp.likelihoods.signal_scale import TypicalSeries

_ITERATIONS = 3
# A pseudo-observation lies within this many of its standard deviations of the signal. The search
# assumes Gaussian noise, so a few far ones would hide a season from it.
_FARTHEST = 3.0
_LEAST_SHARE, _SHORTEST_STEPS = 1e-4, 3


def working_sample(
    likelihood: Likelihood, grid: TimeGrid, points: Sample
) -> tuple[Sample, float, float, float]:
    """The observed `points` as standardised pseudo-observations, their mean and their spread, and
    the least length scale of the level.

    They are made at a smooth fit of themselves, by iteration. If the likelihood has a parameter to
    learn, such as a dispersion, the size of their noise is left to the search. The level must then
    last for a few steps, or it could take the place of that noise.
    """
    series, seen = TypicalSeries.of(likelihood, grid, points.y), ~np.isnan(points.y)
    is_learnt = any(known_values(x) is None for x in likelihood.parameters.values())
    shortest = is_learnt * min(_SHORTEST_STEPS * points.take(seen).step, 1.0)
    signal, model = series.rough_signal(), Candidate(0.5, shortest=shortest)
    for left in reversed(range(1 + _ITERATIONS)):
        found = series.pseudo_observations(signal, _FARTHEST)
        values, variances = found[0][seen], found[1][seen] ** 2
        noise, movement = 1 / np.mean(1 / variances), signal[seen].var()
        mean = float(np.average(values, weights=1 / (variances + movement)))
        if is_learnt:
            noise *= np.mean((values - signal[seen]) ** 2 / variances) or 1.0
        # Rare events have a huge noise on this scale, which says nothing of the signal's size.
        spread = float(np.sqrt(movement + (min(noise, 1.0) if likelihood._is_discrete else noise)))
        sample = points.take(seen)._replace(
            y=(values - mean) / spread,
            known_variance=variances / spread**2 * (_LEAST_SHARE if is_learnt else 1.0),
            noise_shares=is_learnt * variances * np.mean(1 / variances),
        )
        if left:
            model = model.fitted(sample.shortened())
            smooth = mean + spread * model.signal(sample.shortened(), sample)
            signal[seen] += np.clip(smooth - signal[seen], -2 * spread, 2 * spread)
    return sample, mean, spread, shortest

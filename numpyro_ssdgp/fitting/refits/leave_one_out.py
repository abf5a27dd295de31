"""Leave-one-out by importance sampling, with refits wherever that cannot be trusted."""

import warnings
from typing import Any

import numpy as np
from scipy import special

from numpyro_ssdgp.fitting.refits.elpd import elpd_data, good_k, smoothed_weights
from numpyro_ssdgp.fitting.refits.refitter import Refitter
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods import mixtures
from numpyro_ssdgp.models.replay import Trace
from numpyro_ssdgp.results.checks.jump_neighbours import jump_neighbours
from numpyro_ssdgp.results.prediction.given_others import given_others
from numpyro_ssdgp.statements.roles import signal_site
from numpyro_ssdgp.statements.statement import observations_of

_MAX_VALUES, _MIN_DRAWS, _MAX_DRAWS = 2**24, 100, 4000


def leave_one_out(refitter: Refitter, max_refits: int) -> Any:
    """See `Fit.leave_one_out`."""
    posterior, name = refitter.posterior, refitter.name
    series = posterior.series[name]
    if signal_site(name) in posterior.draws:
        raise ValueError(
            "`leave_one_out` does not support a penalised signal. Use `cross_validate`."
        )
    count = int(np.clip(_MAX_VALUES // series.num_points, _MIN_DRAWS, _MAX_DRAWS))
    terms = posterior.at_data(_log_densities, name, count=count)
    y = np.broadcast_to(np.asarray(series.y), terms.shape[1:])
    seen = ~np.isnan(y)
    if not seen.any():
        raise ValueError(f"Every point of `{name}` is missing or masked, so none can be left out.")
    terms = terms[:, seen].T
    if np.isnan(terms).any():
        raise ValueError(
            f"Some points of `{name}` have no density under some draws, as when a `mask` depends "
            "on a sampled value. Score a model whose mask is fixed."
        )
    found, k = _weighed(terms)
    doubted = np.zeros(y.shape, bool)
    doubted[seen] = ~(k <= good_k(terms.shape[1]))
    if posterior.draws:
        doubted |= jump_neighbours(posterior, name)
    groups = _groups(doubted, np.broadcast_to(series.offsets, y.shape), max_refits)
    with Progress("Refits", refitter.method.progress_bar and bool(groups), len(groups)) as bar:
        for group in groups:
            draws = refitter.predict(group, group)
            found[group[seen]] = mixtures.log_mean(draws.log_density(y[group]))
            k[group[seen]] = 0.0
            bar.update(1)
    refitter.warn()
    within = special.logsumexp(terms.astype(float), 1) - np.log(terms.shape[1])
    return elpd_data(found, terms.shape[1], k, float(np.sum(within - found)))


def _log_densities(trace: Trace, _: Any, name: str) -> Array:
    return given_others(trace[name]).log_density(observations_of(trace[name]))


def _weighed(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's log density and Pareto k, from its `terms` (n, draws)."""
    found, k, varies = terms[:, 0].astype(float), np.zeros(len(terms)), np.ptp(terms, axis=1) > 0
    if varies.any():
        with warnings.catch_warnings(action="ignore"):  # of a high k, which is dealt with here
            weights, k[varies] = smoothed_weights(terms[varies])
        found[varies] = special.logsumexp(terms[varies] + special.log_softmax(weights, 1), 1)
    return found, k


def _groups(doubted: np.ndarray, offsets: np.ndarray, most: int) -> list[np.ndarray]:
    """One mask for each refit. Points that have to share one lie far apart in time."""
    points = np.flatnonzero(doubted)
    points = points[np.lexsort((offsets.ravel()[points], points // doubted.shape[-1]))]
    count, positions = min(len(points), most), np.arange(doubted.size).reshape(doubted.shape)
    return [np.isin(positions, points[first::count]) for first in range(count)]
